"""From settings and rows to the kind of search that they call for."""

import numpy as np

from lpsketch._core.rows import Rows
from lpsketch._core.threads import Runner
from lpsketch._kernels import loading
from lpsketch._planning.comparison import Trial
from lpsketch._planning.estimates import estimated_search, sketches_only
from lpsketch._planning.payoff import QUERIES_A_ROW, objection
from lpsketch._planning.tuning import tuned_search
from lpsketch._search import recall
from lpsketch._search.base import Search
from lpsketch._search.delegated import DelegatedSearch
from lpsketch._search.exact import ExactSearch
from lpsketch._search.settings import Settings
from lpsketch._sketch.recognition import read_layout


def plan(rows: Rows, settings: Settings, runner: Runner, *, with_cells: bool = True) -> Search:
    if settings.route == "delegated":
        runner.say("exact search by scikit-learn: the metric is not an unweighted, even p")
        return DelegatedSearch(rows, settings.delegate).checked()
    if settings.route == "sketches":
        layout = read_layout(rows.spread(8), settings.p, settings.matrices)
        runner.say(f"the input is sketches with {layout.k} components")
        return estimated_search(rows, settings, layout, str(settings.estimator), None, runner)
    if settings.route == "exact":
        runner.say("exact search, as target_recall or algorithm asks")
        return ExactSearch(rows, settings.p)
    exact = ExactSearch(rows, settings.p, may_cache=False)
    if settings.route == "cheapest" and (reason := objection(exact, settings, runner)):
        runner.say(f"exact search: {reason}")
        return ExactSearch(rows, settings.p)

    loading.expect(QUERIES_A_ROW * len(rows) * 4 * settings.n_neighbors, rows)
    rng = np.random.RandomState(settings.seed)
    indices = np.sort(rng.permutation(len(rows))[: recall.sample_size(len(rows), settings)])
    runner.say(f"tuning on the exact neighbours of {len(indices)} of {len(rows)} rows")
    depth = recall.depth_for(settings.n_neighbors)
    sample = recall.Sample.of(exact, indices, depth, runner) if len(indices) else None
    trial = Trial(rows, settings, sample, rng, runner)
    if settings.route == "estimates":
        return sketches_only(trial, sample)
    return tuned_search(trial, exact, sample, with_cells=with_cells)

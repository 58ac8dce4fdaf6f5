"""From settings and rows to the kind of search that they call for."""

import numpy as np

from lpsketch._core.rows import Rows
from lpsketch._core.threads import Runner
from lpsketch._encoders.random import Sketcher
from lpsketch._search import choices, compiled, recall
from lpsketch._search.base import Search
from lpsketch._search.delegated import DelegatedSearch
from lpsketch._search.estimated import EstimatedSearch
from lpsketch._search.exact import ExactSearch
from lpsketch._search.outlook import QUERIES_A_ROW, objection
from lpsketch._search.settings import Settings
from lpsketch._search.trial import Trial
from lpsketch._search.tuning import tuned_search
from lpsketch._sketch.layout import Layout
from lpsketch._sketch.recognition import read_layout

DEFAULT_COMPONENTS = 256


def plan(rows: Rows, settings: Settings, runner: Runner, *, with_cells: bool = True) -> Search:
    if settings.route == "delegated":
        runner.say("exact search by scikit-learn: the metric is not an unweighted, even p")
        return DelegatedSearch(rows, settings.delegate).checked()
    if settings.route == "sketches":
        layout = read_layout(rows.spread(8), settings.p, settings.matrices)
        runner.say(f"the input is sketches with {layout.k} components")
        return _estimated(rows, settings, layout, str(settings.estimator), None, runner)
    if settings.route == "exact":
        runner.say("exact search, as target_recall or algorithm asks")
        return ExactSearch(rows, settings.p)
    exact = ExactSearch(rows, settings.p, may_cache=False)
    if settings.route == "cheapest" and (reason := objection(exact, settings, runner)):
        runner.say(f"exact search: {reason}")
        return ExactSearch(rows, settings.p)

    compiled.expect(QUERIES_A_ROW * len(rows) * 4 * settings.n_neighbors, rows)
    rng = np.random.RandomState(settings.seed)
    indices = np.sort(rng.permutation(len(rows))[: recall.sample_size(len(rows), settings)])
    runner.say(f"tuning on the exact neighbours of {len(indices)} of {len(rows)} rows")
    depth = recall.depth_for(settings.n_neighbors)
    sample = recall.Sample.of(exact, indices, depth, runner) if len(indices) else None
    trial = Trial(rows, settings, sample, rng, runner)
    if settings.route == "estimates":
        return _sketches_only(trial, sample)
    return tuned_search(trial, exact, sample, with_cells=with_cells)


def _estimated(
    rows: Rows,
    settings: Settings,
    layout: Layout,
    estimator: str,
    sketcher: Sketcher | None,
    runner: Runner,
) -> EstimatedSearch:
    size = None if settings.every_pair else settings.n_candidates or "auto"
    empty = Rows(np.empty((0, layout.width)))
    search = EstimatedSearch(empty, layout, estimator, size, settings.n_neighbors, sketcher)
    return search.extended(rows[:], runner)


def _sketches_only(trial: Trial, sample: recall.Sample | None) -> Search:
    rows, settings, runner = trial.rows, trial.settings, trial.runner
    k, estimator = settings.n_components or DEFAULT_COMPONENTS, settings.estimator
    if estimator:
        sketcher = choices.fit_sketcher(rows, settings, k, False, runner)
    else:
        best = trial.best_ranking(k)
        sketcher, estimator = best.sketcher, best.estimator
    search = _estimated(rows, settings, sketcher.layout, estimator, sketcher, runner)
    share = 1.0
    if sample is not None:
        share = sample.recall_of(search, settings.n_neighbors, runner)
    search.recall = share
    runner.say(
        f"sketches only, as rerank=False asks: {k} {sketcher.transformer.projection} components, "
        f"estimator {estimator!r}, center={sketcher.transformer.center}, recall {share:.3f}"
    )
    return search

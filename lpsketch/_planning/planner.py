"""From settings and rows to the search that they call for."""

from dataclasses import replace

import numpy as np

from lpsketch._core.hashing import fingerprints
from lpsketch._core.norms import Norm
from lpsketch._core.rows import Rows
from lpsketch._core.threads import Runner
from lpsketch._planning.comparison import Comparison
from lpsketch._planning.costs import Cost
from lpsketch._planning.estimates import estimated_search, sketches_only
from lpsketch._planning.scans import plan_exact
from lpsketch._planning.settings import Settings
from lpsketch._planning.shortlists import with_shortlists
from lpsketch._search.base import Search
from lpsketch._search.copies import Copies
from lpsketch._search.delegated import DelegatedSearch
from lpsketch._search.index import RowIndex
from lpsketch._sketch.recognition import read_layout

# Equal rows are set aside if this share of a sample repeats. Fewer cost a search little.
REPEATED_SHARE, SAMPLE_ROWS, SAMPLE_VALUES = 0.02, 1000, 2**18


def plan(rows: Rows, settings: Settings, runner: Runner) -> Search:
    if settings.route == "delegated":
        runner.say("exact search by scikit-learn: the metric is not of the Minkowski family")
        return DelegatedSearch(rows, settings.delegate).checked()
    if settings.route == "sketches":
        layout = read_layout(rows.spread(8), int(settings.p), settings.matrices)
        runner.say(f"the input is sketches with {layout.k} components")
        return estimated_search(rows, settings, layout, str(settings.estimator), None, runner)
    if settings.route == "estimates":
        return sketches_only(Comparison(exact_index(rows, settings)[0], settings, runner))
    copies = Copies.none().covering(rows, runner) if _has_repeats(rows) else None
    index, exact_cost = exact_index(rows, settings, copies)
    if settings.route == "exact":
        runner.say(
            "exact search: the arguments ask for it, or for a metric that is exact by default"
        )
        return index
    return with_shortlists(index, exact_cost, settings, runner)


def exact_index(
    rows: Rows, settings: Settings, copies: Copies | None = None
) -> tuple[RowIndex, Cost]:
    """An index for exact search, and the cost of a query."""
    if settings.weights is not None and len(settings.weights) != rows.width:
        raise ValueError(
            f'metric_params["w"] has {len(settings.weights)} weights, and X has {rows.width} '
            "features. Give one weight for each feature."
        )
    index = RowIndex(rows, Norm(settings.p, settings.weights), len(rows), copies)
    n_queries = settings.queries_a_row * len(rows)
    exact_plan, cost = plan_exact(index.distinct, index.norm, settings.n_neighbors, n_queries)
    return replace(index, exact_plan=exact_plan), cost


def _has_repeats(rows: Rows) -> bool:
    size = int(np.clip(SAMPLE_VALUES / rows.values_per_row, 64, SAMPLE_ROWS))
    drawn = np.unique(np.random.RandomState(0).randint(len(rows), size=size))
    return len(np.unique(fingerprints(rows.take(drawn)))) < (1 - REPEATED_SHARE) * len(drawn)

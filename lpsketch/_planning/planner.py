"""From settings and rows to the search that they call for."""

from dataclasses import replace

import numpy as np

from lpsketch._core.hashing import fingerprints
from lpsketch._core.norms import Norm
from lpsketch._core.rows import Rows
from lpsketch._core.threads import Runner
from lpsketch._encoders.learned import LearnedEncoder
from lpsketch._kernels import loading
from lpsketch._planning import costs, encoders, schedule
from lpsketch._planning.comparison import POOL_ROWS, Choice, Comparison
from lpsketch._planning.estimates import estimated_search, sketches_only
from lpsketch._planning.sample import Sample, n_judged, sample_size
from lpsketch._planning.scans import plan_exact
from lpsketch._planning.settings import Settings
from lpsketch._search.base import Search
from lpsketch._search.copies import Copies
from lpsketch._search.delegated import DelegatedSearch
from lpsketch._search.exact import ExactSearch
from lpsketch._search.index import RowIndex
from lpsketch._search.plans import Schedule, ShortlistPlan
from lpsketch._search.shortlist import WITNESSES_A_NEIGHBOUR, ShortlistSearch
from lpsketch._sketch.estimates import PER_PAIR
from lpsketch._sketch.recognition import read_layout

# Equal rows are set aside if this share of a sample repeats. Fewer cost a search little.
REPEATED_SHARE, REPEATS_SAMPLE_ROWS, REPEATS_SAMPLE_VALUES = 0.02, 1000, 2**18
# Sketches must cost under this share of exact search, tuning included, as the model is rough.
WORTHWHILE = 0.85
# Tuning takes this many times as long as its products alone, and then a fixed time more.
TUNING_OVERHEAD, TUNING_START = 1.6, 2e8
# Beyond this p, only the largest gaps count, and the defaults do not try sketches.
HIGHEST_SKETCHED_P = 32


def plan(rows: Rows, settings: Settings, runner: Runner) -> Search:
    if settings.route == "delegated":
        runner.say("exact search by scikit-learn: the metric is not of the Minkowski family")
        return DelegatedSearch(rows, settings.delegate).checked()
    if settings.route == "sketches":
        layout = read_layout(rows.spread(8), int(settings.p), settings.matrices)
        runner.say(f"the input is sketches with {layout.k} components")
        return estimated_search(rows, settings, layout, str(settings.estimator), None, runner)
    if settings.weights is not None and len(settings.weights) != rows.width:
        raise ValueError(
            f'metric_params["w"] has {len(settings.weights)} weights, and X has {rows.width} '
            "features. Give one weight for each feature."
        )

    copies = None
    if settings.route != "estimates" and _has_repeats(rows, settings):
        copies = Copies.none().covering(rows, runner)
    index, exact_costs = exact_index(rows, settings, copies)
    n_rows, compiled = len(index.distinct), loading.available()
    budget = WORTHWHILE * exact_costs[compiled] if settings.route == "cheapest" else np.inf
    if settings.route == "exact":
        return _exact(index, "as the arguments ask", runner)
    comparing, building = _tuning_costs(index.distinct, settings, exact_costs[compiled])
    hoped = costs.Shortlisting(2, 24, costs.SCANNED_ROOTS * n_rows**0.5, 4 * settings.n_neighbors)
    if hoped.cost(rows, settings.p, compiled) + comparing + building > budget:
        return _exact(index, "it is cheap here, and sketches would not repay their tuning", runner)

    # Its pooled columns serve the tuning sample, and are then dropped.
    exact = ExactSearch(index.distinct, index.norm, index.exact_plan)
    n_sampled = sample_size(settings, n_rows)
    loading.expect(n_sampled * index.exact_plan.saving)
    shuffled = np.random.RandomState(settings.seed).permutation(n_rows)
    comparison = Comparison(exact, settings, shuffled, runner)
    if settings.route == "estimates":
        return sketches_only(comparison, _sample(comparison, n_sampled))
    learned = settings.projection in (None, "learned") and settings.estimator is None
    choice = comparison.best_learned() if learned else comparison.best_random()
    if choice.work.cost(rows, settings.p, compiled) + building > budget:
        return _exact(
            index, "the rows have too little structure for a sketch to be cheaper", runner
        )

    shortlist_plan = _shortlist_plan(index.distinct, settings, choice, exact_costs)
    loading.expect(settings.queries_a_row * len(rows) * shortlist_plan.schedule.saving)
    sample = _sample(comparison, n_sampled)
    del comparison, exact
    index = index.with_shortlists(shortlist_plan, runner)
    if sample is not None and isinstance(index.search, ShortlistSearch):
        index = index.with_schedule(schedule.tuned(index.search, sample, settings, runner))
    assert index.plan is not None
    if settings.route == "cheapest" and index.plan.schedule.size > index.plan.schedule.longest:
        index = replace(index, plan=None, sketches=None)
        return _exact(index, "it is as cheap as the shortlists that sketches need", runner)
    report = index.report()
    runner.say(
        f"sketch search, {'as it is cheapest' if budget < np.inf else 'as the arguments ask'}: "
        f"{report.n_components_} {report.projection_} components, {report.n_candidates_} candidates "
        f"at first, recall {report.recall_:.4f} for a target of {settings.target_recall}"
    )
    if index.plan.n_cells:
        runner.say(
            f"a query starts in its nearest {index.plan.schedule.n_visits} of about {index.plan.n_cells} cells"
        )
    return index


def exact_index(
    rows: Rows, settings: Settings, copies: Copies | None = None
) -> tuple[RowIndex, tuple[float, float]]:
    """An index for exact search, and the cost of its queries with NumPy and with numba."""
    index = RowIndex(rows, Norm(settings.p, settings.weights), len(rows), copies)
    n_queries = settings.queries_a_row * len(rows)
    exact_plan, spent = plan_exact(index.distinct, index.norm, settings.n_neighbors, n_queries)
    return replace(index, exact_plan=exact_plan), spent


def longest_list(rows: Rows, p: float, exact_costs: tuple[float, float]) -> int:
    """The length at which a shortlist costs as much as exact search."""
    each = costs.blended(*(costs.verifying(rows, p, compiled) for compiled in (False, True)))
    return int(min(costs.blended(*exact_costs) / each, len(rows) / 2))


def _exact(index: RowIndex, reason: str, runner: Runner) -> RowIndex:
    runner.say(f"exact search: {reason}")
    return index


def _has_repeats(rows: Rows, settings: Settings) -> bool:
    size = int(np.clip(REPEATS_SAMPLE_VALUES / rows.values_per_row, 64, REPEATS_SAMPLE_ROWS))
    drawn = np.unique(np.random.RandomState(settings.seed).randint(len(rows), size=size))
    return len(np.unique(fingerprints(rows.take(drawn)))) < (1 - REPEATED_SHARE) * len(drawn)


def _tuning_costs(rows: Rows, settings: Settings, exact_query: float) -> tuple[float, float]:
    """What comparing encoders, and then building the index, add to each expected query."""
    if settings.p > HIGHEST_SKETCHED_P and settings.route == "cheapest":
        return np.inf, np.inf
    orders, widest = encoders.learned_orders(settings.p), encoders.LEARNED_WIDTHS[-1]
    n_products = 6 * encoders.basis_rows(rows, orders[-1]) + min(POOL_ROWS, len(rows))
    comparing = n_products * sum(costs.encoding(rows, order, widest) for order in orders)
    building = len(rows) * costs.encoding(rows, orders[-1], widest // 2)
    building += sample_size(settings, len(rows)) * exact_query
    n_queries = settings.queries_a_row * len(rows)
    return (
        TUNING_START + TUNING_OVERHEAD * comparing
    ) / n_queries, TUNING_OVERHEAD * building / n_queries


def _sample(comparison: Comparison, size: int) -> Sample | None:
    """None if there is only one row."""
    if not size:
        return None
    exact, runner = comparison.exact, comparison.runner
    runner.say(f"tuning on the exact neighbours of {size} of {len(exact.stored)} rows")
    count = WITNESSES_A_NEIGHBOUR * n_judged(comparison.settings, len(exact.stored))
    return Sample.of(exact, np.sort(comparison.shuffled[:size]), count, runner)


def _shortlist_plan(
    rows: Rows, settings: Settings, choice: Choice, exact_costs: tuple[float, float]
) -> ShortlistPlan:
    encoder, target = choice.encoder, settings.target_recall
    saving = costs.saved_seconds(
        *(choice.work.cost(rows, settings.p, numba) for numba in (False, True))
    )
    if settings.n_candidates:
        start = Schedule(1, max(settings.n_candidates, settings.n_neighbors), 0, saving=saving)
    else:
        longest = longest_list(rows, settings.p, exact_costs)
        start = Schedule(
            n_judged(settings, len(rows)), len(rows), 0, schedule.spare_for(target), longest, saving
        )
    n_components, n_cells = encoder.n_components, 0
    if isinstance(encoder, LearnedEncoder):
        n_components = max(-(-len(encoder.signs) // encoders.floats_a_component(settings.p)), 1)
        n_cells = schedule.n_cells(settings, len(rows)) if len(encoder.signs) else 0
    rescorer = settings.estimator if settings.estimator in PER_PAIR else None
    return ShortlistPlan(encoder.state(), n_components, n_cells, start, rescorer, settings.seed)

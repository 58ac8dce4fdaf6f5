"""Whether shortlists pay, judged before each of the steps that they cost."""

from dataclasses import replace

import numpy as np

from lpsketch._core.rows import Rows
from lpsketch._core.threads import Runner
from lpsketch._encoders.learned import LearnedEncoder
from lpsketch._kernels import loading
from lpsketch._planning import costs, encoders, schedule
from lpsketch._planning.comparison import POOL_ROWS, Choice, Comparison
from lpsketch._planning.sample import sample_size
from lpsketch._planning.scans import MOST_TREE_COLUMNS
from lpsketch._planning.settings import Settings
from lpsketch._search.index import RowIndex
from lpsketch._search.plans import ShortlistPlan
from lpsketch._search.shortlist import ShortlistSearch
from lpsketch._sketch.estimates import PER_PAIR

# Sketches must cost under this share of exact search, tuning included, as the model is rough.
WORTHWHILE = 0.85
# Tuning takes this many times as long as its products alone, and then a fixed time more.
TUNING_OVERHEAD, TUNING_START = 1.6, 6e8
# Later attempts add about this much to a query's first.
WITH_LATER_ATTEMPTS = 1.5
# Where sketches rank badly, lists end this much longer than a pool shows, and span many cells.
LONGER_IN_FULL, SCANNED_A_CANDIDATE = 2.5, 12
# Beyond this p only the largest gaps count, and the defaults do not try sketches.
HIGHEST_SKETCHED_P = 32


def with_shortlists(
    index: RowIndex, exact: costs.Cost, settings: Settings, runner: Runner
) -> RowIndex:
    """`index` with sketches or, if the settings allow and that is as cheap, as it is."""
    rows, free, compiled = index.distinct, settings.route == "cheapest", loading.available()
    n_queries = settings.queries_a_row * len(index.stored)
    comparing, building = _tuning_costs(rows, settings, exact[compiled])
    # A sketch of narrow rows would be as long as they are.
    unsuited = settings.p > HIGHEST_SKETCHED_P or rows.width <= MOST_TREE_COLUMNS

    def loses(work: costs.Shortlisting, to_spend: float, reason: str) -> bool:
        cost = work.cost(rows, settings.p)[compiled] + to_spend / n_queries
        if lost := free and (unsuited or cost > WORTHWHILE * exact[compiled]):
            runner.say(f"exact search: {reason}")
        return lost

    hoped = costs.Shortlisting(
        2, 24, costs.SCANNED_ROOTS * len(rows) ** 0.5, 4 * settings.n_neighbors
    )
    if loses(
        hoped, comparing + building, "it is cheap here, and sketches would not repay their tuning"
    ):
        return index

    comparison = Comparison(index, settings, runner)
    learned = settings.projection in (None, "learned") and settings.estimator is None
    choice = comparison.best_learned() if learned else comparison.best_random()
    length = LONGER_IN_FULL * choice.work.length
    scanned = min(max(choice.work.n_scanned, SCANNED_A_CANDIDATE * length), len(rows))
    work = choice.work._replace(n_scanned=scanned, length=length)
    if loses(work, building, "the rows have too little structure for a sketch to use"):
        return index

    plan, sample = _plan(rows, settings, choice, exact), comparison.full_sample()
    loading.expect(n_queries * plan.schedule.saving)
    sketched = index.with_shortlists(plan, runner)
    search = sketched.engine
    assert isinstance(search, ShortlistSearch)
    start = plan.schedule if sample is None else schedule.tuned(search, sample, settings, runner)
    share = min(start.n_visits / plan.n_cells, 1) if plan.n_cells else 1
    work = choice.work._replace(
        n_scanned=WITH_LATER_ATTEMPTS * share * len(rows), length=WITH_LATER_ATTEMPTS * start.size
    )
    if loses(work, 0, "it is as cheap as the shortlists that sketches need"):
        return index

    sketched = replace(sketched, plan=plan._replace(schedule=start))
    report, cells = sketched.report(), f" in {start.n_visits} of about {plan.n_cells} cells"
    runner.say(
        f"sketch search, {'as it is cheapest' if free else 'as the arguments ask'}: "
        f"{report.n_components_} {report.projection_} components, starting with "
        f"{report.n_candidates_} candidates{cells if plan.n_cells else ''}, "
        f"recall {report.recall_:.4f} for a target of {settings.target_recall}"
    )
    return sketched


def _tuning_costs(rows: Rows, settings: Settings, exact_query: float) -> tuple[float, float]:
    """What comparing encoders costs, and then building and tuning the index."""
    orders, widest = encoders.learned_orders(settings.p), encoders.LEARNED_WIDTHS[-1]
    n_products = 6 * encoders.basis_rows(rows, orders[-1]) + min(POOL_ROWS, len(rows))
    comparing = n_products * sum(costs.encoding(rows, order, widest) for order in orders)
    building = len(rows) * np.mean([costs.encoding(rows, order, widest // 2) for order in orders])
    building += sample_size(settings, len(rows)) * exact_query
    return TUNING_START + TUNING_OVERHEAD * comparing, TUNING_OVERHEAD * float(building)


def _plan(rows: Rows, settings: Settings, choice: Choice, exact: costs.Cost) -> ShortlistPlan:
    encoder, n_components, n_cells = choice.encoder, choice.encoder.n_components, 0
    if isinstance(encoder, LearnedEncoder):
        n_components = max(-(-len(encoder.signs) // encoders.floats_a_component(settings.p)), 1)
        n_cells = schedule.n_cells(settings, len(rows)) if len(encoder.signs) else 0
    start = schedule.untuned(rows, settings, exact, choice.work.cost(rows, settings.p).saving)
    rescorer = settings.estimator if settings.estimator in PER_PAIR else None
    return ShortlistPlan(encoder.state(), n_components, n_cells, start, rescorer, settings.seed)

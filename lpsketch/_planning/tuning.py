"""Building a shortlist search, and sizing it and its cells on the tuning sample."""

from dataclasses import replace

import numpy as np

from lpsketch._core.types import Array
from lpsketch._encoders.learned import LearnedEncoder
from lpsketch._planning import costs
from lpsketch._planning.comparison import Trial
from lpsketch._planning.payoff import WORTHWHILE
from lpsketch._search import recall
from lpsketch._search.base import Search
from lpsketch._search.cells import Cells, shortlist_target
from lpsketch._search.codes import CodedRows
from lpsketch._search.exact import ExactSearch
from lpsketch._search.shortlist import ShortlistSearch
from lpsketch._sketch.estimates import PER_PAIR


def tuned_search(
    trial: Trial, exact: ExactSearch, sample: recall.Sample | None, *, with_cells: bool
) -> Search:
    """The cheapest shortlist search or, where the settings allow and it is as cheap, exact."""
    rows, settings, runner = trial.rows, trial.settings, trial.runner
    count = settings.n_neighbors
    learned = settings.projection in (None, "learned") and settings.estimator is None
    encoder, _, cost = trial.best_learned() if learned else trial.best_random()
    rescorer = settings.estimator if settings.estimator in PER_PAIR else None
    most = None
    if settings.route == "cheapest":
        budget = WORTHWHILE * costs.exact_query(rows, exact.encoder, count)
        if cost > budget:
            runner.say("exact search: no sketch that was tried reaches the target for less")
            return ExactSearch(rows, settings.p)
        scan = costs.shortlist_query(rows, settings.p, encoder.width, 0)
        most = max(1, int((budget - scan) / costs.measuring(rows)))
    coded = CodedRows.of(rows, encoder, rescorer, runner)
    search = ShortlistSearch(
        stored=rows,
        p=settings.p,
        coded=coded,
        n_neighbors=count,
        target_recall=settings.target_recall,
        n_candidates=settings.n_candidates,
        most_candidates=most,
        tuning_rows=np.empty(0, np.int64) if sample is None else sample.indices,
        ranks=np.empty((0, 0), np.int64),
    )
    if sample is not None:
        search = _measured(search, sample, trial, with_cells)
    size = search.size(count, runner)
    if most and search.is_exact_at(size):
        runner.say(f"exact search: it is as cheap as re-ranking the {size} rows that sketches need")
        return ExactSearch(rows, settings.p)
    report = search.report()
    runner.say(
        f"sketch search, {'as it is cheapest' if most else 'as the arguments ask'}: "
        f"{report.n_components_} {report.projection_} components, {size} candidates, "
        f"recall {report.recall_:.4f} for a target of {settings.target_recall}"
    )
    if search.cells:
        runner.say(f"a query scans its nearest {search.cells.reach} rows or so, cell by cell")
    return search


def _measured(
    search: ShortlistSearch, sample: recall.Sample, trial: Trial, with_cells: bool
) -> ShortlistSearch:
    """The search with its ranks and recall on the sample, and with cells where they pay."""
    coded, count, runner = search.coded, search.n_neighbors, trial.runner
    left = coded.left_of(sample, runner)
    search = replace(search, ranks=coded.ranks(sample, runner, left))
    size = search.size(count, runner)
    if search.is_exact_at(size):
        return search
    if coded.rescorer:
        return replace(search, measured_recall=sample.recall_of(search, count, runner))
    search = replace(search, measured_recall=recall.recall_at(search.ranks, count, size))
    return _in_cells(search, sample, left, trial) if with_cells else search


def _in_cells(
    search: ShortlistSearch, sample: recall.Sample, left: Array, trial: Trial
) -> ShortlistSearch:
    coded, count, target = search.coded, search.n_neighbors, search.target_recall
    if not isinstance(coded.encoder, LearnedEncoder) or search.n_candidates is not None:
        return search
    # The size that `search` will ask for once it has cells.
    size = replace(search, target_recall=shortlist_target(target)).size(count, trial.runner)
    cells = Cells.of(coded.codes[:], coded.encoder.signs, size, trial.rng)
    if cells is None or search.is_exact_at(size):
        return search
    cells, missed = cells.tuned(left, sample, count, target, size)
    if cells is None:
        return search
    share = recall.recall_at(np.where(missed, size + 1, search.ranks), count, size)
    return replace(search, cells=cells, measured_recall=share)

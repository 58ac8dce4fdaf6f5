"""The full scan, for queries too few to repay encoding the rows: every row is a candidate."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from lpsketch._core.masks import Mask
from lpsketch._core.pairs import Collector, Pairs
from lpsketch._core.rows import Rows
from lpsketch._core.search import SMALL_JOB
from lpsketch._core.threads import Runner
from lpsketch._core.types import Array, Matrix
from lpsketch._exact import costs
from lpsketch._exact.pruner import Budget, Pruner
from lpsketch._exact.refine import Refiner
from lpsketch._metrics.base import Metric

# Setting up a bound takes as long as refining this many values.
TINY_JOB = 2**13
# Rows are refined in growing steps, as each gives the thresholds that the next is screened by.
FIRST_ROWS, STEP_GROWTH, PAIRS_PER_STEP = 64, 16, 2**16


@dataclass(frozen=True, eq=False)
class FullScan(Pruner):
    stored: Rows
    metric: Metric

    def prepare(self, queries: Rows, count: int, runner: Runner) -> int:
        return runner.rows_within(16 * (self.stored.values_per_row + count) + 2**14)

    def candidates(
        self, X: Matrix, found: Collector, mask: Mask, budget: Budget
    ) -> Iterator[Pairs]:
        def refined(span: slice) -> Pairs:
            refiner, part = Refiner(self.stored, self.metric, X), found.part(slice(None))
            for pairs in _steps(X.shape[0], mask.places[span]):
                budget.runner.check_interrupt()
                refiner.offer(pairs, part)
            return part.pairs()

        if X.shape[0] * mask.count * costs.screening(self.stored, self.metric) < SMALL_JOB:
            yield from _steps(X.shape[0], mask.places)
        else:  # the queries are too few to share among the threads, so the rows are shared
            yield from budget.runner.map(refined, mask.count, mask.count)


def every_pair(n_queries: int, rows: Array) -> Pairs:
    """Row by row, so that each is fetched once."""
    if n_queries == 1:
        return Pairs(np.zeros(len(rows), np.int64), rows)
    return Pairs(np.tile(np.arange(n_queries), len(rows)), rows.repeat(n_queries))


def _steps(n_queries: int, places: Array) -> Iterator[Pairs]:
    start, step = 0, FIRST_ROWS
    while start < len(places):
        yield every_pair(n_queries, places[start : start + step])
        start, step = start + step, min(STEP_GROWTH * step, PAIRS_PER_STEP // n_queries + 1)

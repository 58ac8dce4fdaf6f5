"""Refining every row, where a bound would cost more to set up than it saves."""

import numpy as np

from lpsketch._core.norms import Norm
from lpsketch._core.rows import Rows
from lpsketch._core.threads import Runner, spans
from lpsketch._core.types import Matrix
from lpsketch._exact import costs
from lpsketch._exact.pairs import Collector
from lpsketch._exact.refine import Refiner

# Encoding the rows for a bound takes as long as refining them all for this many queries.
FEW_QUERIES = 16
# Without numba, setting up a bound takes as long as refining this many values.
TINY_JOB = 2**13
PAIRS_PER_STEP = 2**16


class FullScan:
    def __init__(self, stored: Rows, norm: Norm) -> None:
        self.stored, self.norm = stored, norm

    @staticmethod
    def suits(rows: Rows, n_queries: int, *, compiled: bool) -> bool:
        if compiled and not rows.is_sparse and n_queries <= FEW_QUERIES:
            return True
        return n_queries * len(rows) * rows.values_per_row <= TINY_JOB

    def prepare(self, queries: Rows, count: int, runner: Runner) -> int:
        return runner.rows_within(16 * (self.stored.values_per_row + count) + 2**14)

    def search(self, X: Matrix, found: Collector, runner: Runner) -> float:
        refiner, n_queries = Refiner(self.stored, self.norm, X), X.shape[0]
        for span in spans(len(self.stored), PAIRS_PER_STEP // n_queries):
            runner.check_interrupt()
            rows = np.arange(span.start, span.stop)
            refiner.offer(np.tile(np.arange(n_queries), len(rows)), rows.repeat(n_queries), found)
        return len(self.stored) * costs.refining(self.stored, self.norm.p)

"""scikit-learn's k-d tree, which stands in for ours in jobs too small to load numba."""

import numpy as np
from sklearn.neighbors import KDTree

from lpsketch._core.norms import Norm
from lpsketch._core.rows import Rows, as_dense, as_float
from lpsketch._core.threads import Runner, spans
from lpsketch._core.types import Array, Matrix
from lpsketch._exact import costs
from lpsketch._exact.bounded_scan import RowScan
from lpsketch._exact.pairs import Collector, Nearest, Pairs
from lpsketch._exact.refine import Refiner
from lpsketch._exact.tree import block_size
from lpsketch._kernels.loading import compiled_kernels

# scikit-learn's own limit for choosing a tree.
MOST_COLUMNS = 15
# The tree's distances may be off by this share, and its sums of powers underflow below this.
ROUNDING, SMALLEST_SUM = 1e-9, 1e-290
# A block of a large job refines this many pairs. A tied query refines one row in so many.
PAIRS_OF_LARGE_JOB, TIED_ONE_IN = 2**17, 8


class LibraryTree:
    """The tree lists candidates. A query whose list ends in a tie is scanned."""

    def __init__(self, stored: Rows, norm: Norm) -> None:
        self.stored, self.norm = stored, norm
        self.tree = KDTree(as_float(stored[:]), metric="minkowski", p=norm.p)
        self.scan = RowScan(stored, norm, costs.uses_products(stored, norm.p, compiled=False))
        self.smallest = SMALLEST_SUM ** (1 if norm.p == np.inf else 1 / norm.p)

    @staticmethod
    def suits(rows: Rows, norm: Norm) -> bool:
        takes_p = 1 <= norm.p <= costs.HIGHEST_SUMMED_P or norm.p == np.inf
        return (
            takes_p and norm.weights is None and rows.width <= MOST_COLUMNS and not rows.is_sparse
        )

    @staticmethod
    def usual_cost(rows: Rows, n_queries: int) -> float:
        """Of building, and of queries on uniform rows, in the unit of `costs`."""
        return 400 * rows.width * len(rows) + n_queries * 2000 * 1.7**rows.width

    def prepare(self, queries: Rows, count: int, runner: Runner) -> int:
        return block_size(self.stored, count, runner)

    def search(self, X: Matrix, found: Collector, runner: Runner) -> float:
        X = as_dense(as_float(X))
        refiner = Refiner(self.stored, self.norm, X)
        if isinstance(found, Nearest):
            self._nearest(X, refiner, found, runner)
        else:
            radii = np.maximum(found.thresholds * (1 + ROUNDING), self.smallest)
            lists = self.tree.query_radius(X, radii)
            queries = np.arange(len(X)).repeat([len(rows) for rows in lists])
            self._expect_refining(len(queries))
            refiner.offer(queries, np.concatenate(lists), found)
        return self.usual_cost(self.stored, 1)

    def _nearest(self, X: Array, refiner: Refiner, found: Nearest, runner: Runner) -> None:
        size = min(found.count + 1, len(self.stored))
        distances, rows = self.tree.query(X, size)
        # No row that the tree left out is nearer than its last, so a clear step settles a query.
        last, before = distances[:, -1], distances[:, found.count - 1]
        is_settled = (last * (1 - ROUNDING) > before) & (self.smallest < last) & (last < np.inf)
        settled, rest = np.flatnonzero(is_settled), np.flatnonzero(~is_settled)
        refiner.offer(settled.repeat(found.count), rows[settled, : found.count].ravel(), found)
        if not len(rest):
            return
        self._expect_refining(len(rest) * len(self.stored) // TIED_ONE_IN)
        for span in spans(len(rest), self.scan.block_size(Rows(X), found.count, runner)):
            scanned = Nearest(len(rest[span]), found.count)
            self.scan.search(X[rest[span]], scanned, runner)
            pairs = Pairs.of_table(*scanned.heaps)
            found.add(pairs._replace(queries=rest[span][pairs.queries]))

    def _expect_refining(self, n_pairs: int) -> None:
        """A block that refines this many pairs shows that the job is large after all."""
        compiled_kernels(is_large_job=n_pairs > PAIRS_OF_LARGE_JOB)

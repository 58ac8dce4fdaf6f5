"""scikit-learn's trees, which stand in for ours in jobs too small to load numba."""

from math import ceil

import numpy as np

from lpsketch._core.masks import Mask
from lpsketch._core.rows import Rows, as_dense, as_float
from lpsketch._core.threads import Runner
from lpsketch._core.types import Array, Matrix
from lpsketch._exact import costs
from lpsketch._exact.blocks import BlockSearch
from lpsketch._exact.pairs import Collector, Nearest
from lpsketch._exact.refine import Refiner
from lpsketch._exact.scan import Scan
from lpsketch._exact.tree import block_size
from lpsketch._kernels.loading import compiled_kernels
from lpsketch._metrics.base import Metric

# scikit-learn's own limit for choosing a tree.
MOST_COLUMNS = 15
# Twice its default, which builds sooner. The queries of a small job hardly notice.
LEAF_SIZE = 80
# The tree's distances may be off by this share.
ROUNDING = 1e-9
# A block of a large job refines this many pairs. A tied query refines one row in so many.
PAIRS_OF_LARGE_JOB, TIED_ONE_IN = 2**17, 8
# Under a mask, a list has room for this many standard deviations of its number of allowed rows.
SPARE_DEVIATIONS = 3


class LibraryTree(BlockSearch):
    """The tree lists candidates. A query whose list ends in a tie, or too soon, is abandoned."""

    def __init__(self, scan: Scan) -> None:
        self.stored, self.metric, self.fallback = scan.stored, scan.metric, scan
        assert self.metric.library_tree
        kind, arguments, self.smallest = self.metric.library_tree
        self.tree = kind(as_float(self.stored[:]), LEAF_SIZE, **arguments)

    @staticmethod
    def suits(rows: Rows, metric: Metric) -> bool:
        return bool(metric.library_tree) and rows.width <= MOST_COLUMNS and not rows.is_sparse

    @staticmethod
    def forecast(rows: Rows, mask: Mask) -> tuple[float, float]:
        """The cost of building, and that of a query on uniform rows."""
        return 400 * rows.width * len(rows), 2000 * 1.7**rows.width / mask.share

    def cost(self, n_queries: int, mask: Mask) -> float:
        """Real rows suit a tree better than uniform ones, so it is taken to beat the scan."""
        half_a_scan = costs.scan(self.stored, self.metric, compiled=False) / 2
        return min(self.forecast(self.stored, mask)[1], half_a_scan / mask.share)

    def prepare(self, queries: Rows, count: int, mask: Mask, runner: Runner) -> int:
        return block_size(self.stored, count and self._length(count, mask), runner)

    def search(self, X: Matrix, found: Collector, mask: Mask, runner: Runner) -> None:
        X = as_dense(as_float(X))
        if isinstance(found, Nearest):
            queries, rows = self._nearest(X, found, mask)
            n_refined = int(found.is_abandoned.sum()) * mask.count // TIED_ONE_IN
        else:
            radii = np.maximum(found.thresholds * (1 + ROUNDING), self.smallest)
            lists = self.tree.query_radius(X, radii)
            queries, rows = np.arange(len(X)).repeat(list(map(len, lists))), np.concatenate(lists)
            if not mask.is_full:
                queries, rows = queries[mask.allowed[rows]], rows[mask.allowed[rows]]
            n_refined = len(rows)
        # A block that refines this many pairs shows that the job is large after all.
        compiled_kernels(is_large_job=n_refined > PAIRS_OF_LARGE_JOB)
        Refiner(self.stored, self.metric, X).offer(queries, rows, found)

    def _nearest(self, X: Array, found: Nearest, mask: Mask) -> tuple[Array, Array]:
        distances, rows = self.tree.query(X, self._length(found.count, mask))
        is_allowed = mask.allowed[rows]
        is_wanted = is_allowed & (is_allowed.cumsum(axis=1) <= found.count)
        # No row that the tree left out is nearer than its last, so a clear step settles a query.
        farthest = np.where(is_wanted, distances, 0).max(axis=1)
        last = np.where(is_allowed & ~is_wanted, distances, distances[:, -1:]).min(axis=1)
        is_settled = (last * (1 - ROUNDING) > farthest) & (self.smallest < last) & (last < np.inf)
        found.is_abandoned[:] = ~is_settled | (is_wanted.sum(axis=1) < found.count)
        is_wanted[found.is_abandoned] = False
        return np.nonzero(is_wanted)[0], rows[is_wanted]

    def _length(self, count: int, mask: Mask) -> int:
        spare = SPARE_DEVIATIONS * (count * (1 - mask.share)) ** 0.5
        return min(ceil((count + 1 + spare) / mask.share), len(self.stored))

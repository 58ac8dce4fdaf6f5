"""scikit-learn's trees, which stand in for ours in jobs too small to load numba."""

from math import ceil

import numpy as np

from lpsketch._core.caching import cached_property
from lpsketch._core.masks import Mask
from lpsketch._core.rows import Rows, as_dense, as_float
from lpsketch._core.threads import Runner, spans
from lpsketch._core.types import Array, Matrix
from lpsketch._exact import costs
from lpsketch._exact.blocks import BlockSearch
from lpsketch._exact.bounded_scan import BYTES_PER_SCORE
from lpsketch._exact.pairs import Collector, Nearest
from lpsketch._exact.refine import Refiner
from lpsketch._exact.scan import Scan
from lpsketch._exact.tree import block_size
from lpsketch._exact.tree_walk import WALKED_SHARE, Boxes
from lpsketch._kernels.loading import add_overrun
from lpsketch._metrics.base import Metric

# scikit-learn's own limit for choosing a tree.
MOST_COLUMNS = 15
# Twice its default, which builds sooner. The queries of a small job hardly notice.
LEAF_SIZE = 80
# The tree's distances may be off by this share.
ROUNDING = 1e-12
# A tied query refines this many of the first rows for each neighbour, as they win where many tie,
# and as many from all over, which show whether many do.
TRIED_PER_NEIGHBOUR = 12
# Under a mask, a list has room for this many standard deviations of its number of allowed rows.
SPARE_DEVIATIONS = 3


class LibraryTree(BlockSearch):
    """The tree lists candidates. A query whose list ends in a tie, or too soon, looks again."""

    def __init__(self, scan: Scan) -> None:
        self.stored, self.metric, self.fallback = scan.stored, scan.metric, scan
        assert self.metric.library_tree
        kind, arguments, smallest = self.metric.library_tree
        self.smallest = max(smallest, self.metric.floor * (1 + ROUNDING))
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
        refiner = Refiner(self.stored, self.metric, X)
        if not isinstance(found, Nearest):
            refiner.offer(*self._within(X, found.thresholds, mask), found)
            return
        queries, rows, unsettled = self._nearest(X, found.count, mask)
        refiner.offer(queries, rows, found)
        if 2 * TRIED_PER_NEIGHBOUR * found.count > WALKED_SHARE * mask.count:
            found.is_abandoned[unsettled] = True
            return
        size = runner.rows_within(BYTES_PER_SCORE * WALKED_SHARE * len(self.stored), 2**27)
        for span in spans(len(unsettled), size):
            runner.check_interrupt()
            some = unsettled[span]
            again = self._settled(X[some], found.thresholds[some], found.count, mask)
            found.heaps.distances[some], found.heaps.rows[some] = again.heaps
            found.is_abandoned[some] = again.is_abandoned

    def _within(self, X: Array, radii: Array, mask: Mask) -> tuple[Array, Array]:
        lists = self.tree.query_radius(X, np.maximum(radii * (1 + ROUNDING), self.smallest))
        queries, rows = np.arange(len(X)).repeat(list(map(len, lists))), np.concatenate(lists)
        if mask.is_full:
            return queries, rows
        return queries[mask.allowed[rows]], rows[mask.allowed[rows]]

    def _nearest(self, X: Array, count: int, mask: Mask) -> tuple[Array, Array, Array]:
        """The queries and rows of the best pairs, and the queries that may have better ones."""
        distances, rows = self.tree.query(X, self._length(count, mask))
        is_allowed = mask.allowed[rows]
        is_wanted = is_allowed & (is_allowed.cumsum(axis=1) <= count)
        # No row that the tree left out is nearer than its last, so a clear step settles a query.
        farthest = np.where(is_wanted, distances, 0).max(axis=1)
        last = np.where(is_allowed & ~is_wanted, distances, distances[:, -1:]).min(axis=1)
        is_settled = (last * (1 - ROUNDING) > farthest) & (self.smallest < last) & (last < np.inf)
        is_settled &= is_wanted.sum(axis=1) == count
        # Where its sums overflow, the tree leaves places in a list that are not filled.
        is_wanted &= distances < np.inf
        return np.nonzero(is_wanted)[0], rows[is_wanted], np.flatnonzero(~is_settled)

    def _settled(self, X: Array, thresholds: Array, count: int, mask: Mask) -> Nearest:
        """The nearest rows, which lie within `thresholds`. Where few tie, the tree lists them."""
        found, refiner = Nearest(len(X), count), Refiner(self.stored, self.metric, X)
        found.restart(thresholds)
        n_first = TRIED_PER_NEIGHBOUR * count
        tried = np.union1d(mask.places[:n_first], mask.places[:: mask.count // n_first])
        queries, rows = np.arange(len(X)).repeat(len(tried)), np.tile(tried, len(X))
        distances = refiner.offer(queries, rows, found)
        reaches = np.maximum(thresholds * (1 + ROUNDING), self.smallest)
        shares = np.mean(distances.reshape(len(X), -1) <= reaches[:, None], axis=1)
        add_overrun(shares.sum() * mask.count * costs.LIBRARY_ROW)  # its first list met them all
        is_crowded = shares * len(tried) > 1
        lists = []
        if len(few := np.flatnonzero(~is_crowded)):
            queries, rows = self._within(X[few], thresholds[few], mask)
            lists.append((few[queries], rows))
        if len(crowded := np.flatnonzero(is_crowded)):
            lists.append(self._boxes.rivals(X, crowded, self.metric.formula, found, mask))
        found.restart(found.thresholds.copy())
        for queries, rows in lists:
            refiner.offer(queries, rows, found)
        return found

    @cached_property
    def _boxes(self) -> Boxes:
        X, order = self.tree.get_arrays()[:2]
        return Boxes.of(X, order, 2 * LEAF_SIZE)

    def _length(self, count: int, mask: Mask) -> int:
        spare = SPARE_DEVIATIONS * (count * (1 - mask.share)) ** 0.5
        return min(ceil((count + 1 + spare) / mask.share), len(self.stored))

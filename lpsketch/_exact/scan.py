"""The scan of all allowed rows. It needs no index, and answers what an index abandons."""

from weakref import WeakKeyDictionary

import numpy as np

from lpsketch._core.mappings import is_memory_mapped
from lpsketch._core.masks import Mask
from lpsketch._core.rows import Rows, as_sparse
from lpsketch._core.threads import BLOCK_BYTES, Runner
from lpsketch._core.types import Array, Matrix, State
from lpsketch._core.views import is_transformed
from lpsketch._exact import costs
from lpsketch._exact.blocks import BlockSearch
from lpsketch._exact.bounded_scan import QUERIES_PER_UNKEPT_BLOCK, BoundedScan, is_narrow
from lpsketch._exact.lonely import LonelySearch
from lpsketch._exact.pairs import Collector, Nearest, Within
from lpsketch._exact.refine import Refiner
from lpsketch._kernels.loading import compiled_kernels
from lpsketch._metrics.base import Metric

# Encoding the rows for a bound takes as long as refining them all for this many queries.
FEW_QUERIES, FEW_QUERIES_IN_NUMPY = 16, 3
# NumPy refines narrower rows too slowly for that.
FEWEST_COLUMNS_IN_NUMPY = 32
# Without numba, setting up a bound takes as long as refining this many values.
TINY_JOB = 2**13
# Rows are refined in growing steps, as each gives the thresholds that the next is screened by.
FIRST_ROWS, STEP_GROWTH, PAIRS_PER_STEP = 64, 16, 2**16
# Encoded dense rows are kept if they take under this share of the rows in float32, or these bytes.
DENSE_CACHE_SHARE, DENSE_CACHE_BYTES = 0.25, 6 * BLOCK_BYTES
# Rows are transformed as they are read to spare a copy, which their tiles would be.
VIEW_CACHE_BYTES = BLOCK_BYTES // 2


class Scan(BlockSearch):
    """A few queries refine every row. More of them first score a bound."""

    def __init__(self, stored: Rows, metric: Metric) -> None:
        self.stored, self.metric = stored, metric
        self._bounded: dict[bool, BoundedScan] = {}
        self._stored_tiles: list[State] = []
        self._lonely_searches: WeakKeyDictionary[BoundedScan, LonelySearch] = WeakKeyDictionary()

    def cost(self, n_queries: int, mask: Mask) -> float:
        return self.cost_if(compiled_kernels() is not None, n_queries, mask)

    def cost_if(self, compiled: bool, n_queries: int, mask: Mask) -> float:
        rows, metric = self.stored, self.metric
        if self._refines_all(compiled, n_queries, mask):
            return mask.count * costs.screening(rows, metric, compiled=compiled)
        n_rows = mask.count if is_narrow(mask, rows) else len(rows)
        n_values = n_rows * rows.values_per_row * (metric.n_products(rows, compiled=compiled) or 1)
        per_value = costs.READ_VALUE if 4 * n_values < self._cache_bytes() else costs.ENCODED_VALUE
        # The queries are usually split between two threads, each of which reads all rows.
        block = min(max(n_queries / 2, 1), QUERIES_PER_UNKEPT_BLOCK)
        scoring = costs.scan(rows, metric, compiled=compiled) * n_rows / len(rows)
        return scoring + per_value * n_values / block

    def prepare(self, queries: Rows, count: int, mask: Mask, runner: Runner) -> int:
        if self._refines_all(compiled_kernels() is not None, len(queries), mask):
            return runner.rows_within(16 * (self.stored.values_per_row + count) + 2**14)
        return self.bounded().narrowed(mask).prepare(queries, count, runner)

    def search(self, X: Matrix, found: Collector, mask: Mask, runner: Runner) -> None:
        refiner, compiled = Refiner(self.stored, self.metric, X), compiled_kernels() is not None
        if not self._refines_all(compiled, X.shape[0], mask):
            self._scan(X, refiner, found, mask, runner)
        elif X.shape[0] * self.cost_if(compiled, X.shape[0], mask) < costs.SMALL_JOB:
            _refine_all(refiner, mask.places, found, runner)
        else:  # the queries are too few to share among the threads, so the rows are shared
            parts = runner.map(
                lambda span: _refine_all(refiner, mask.places[span], found.fresh(), runner),
                mask.count,
                mask.count,
            )
            for part in parts:
                found.add(part.pairs())

    def build_tiles(self, runner: Runner) -> None:
        """Those of sparse rows are their inverted index, and are worth storing."""
        bounded = self.bounded()
        bounded.prepare(self.stored, 1, runner)
        self._lonely(bounded)
        if self.stored.is_sparse and not self._stored_tiles:
            self._stored_tiles = bounded.state(runner)

    def warm_up(self, X: Matrix, runner: Runner) -> None:
        """Run each loop that queries of this dtype can reach."""
        refiner = Refiner(self.stored, self.metric, X)
        for places in self.stored.first_of_each_part()[:, None]:
            found, mask = Nearest(X.shape[0], 1), Mask.only(places, len(self.stored))
            self.bounded().narrowed(mask).scan(X, refiner.offer, found, mask, runner)
            for other in found.fresh(), Within(np.zeros(X.shape[0])):
                other.add(found.pairs())
                other.result()

    def state(self) -> list[State]:
        return self._stored_tiles

    def restore(self, tiles: list[State]) -> None:
        self._stored_tiles = tiles
        if tiles:
            self.bounded().restore(tiles)

    def bounded(self) -> BoundedScan:
        rows, compiled = self.stored, compiled_kernels() is not None
        by_products = self.metric.n_products(rows, compiled=compiled) > 0
        if by_products not in self._bounded:
            bound = self.metric.bound(rows, by_products=by_products)
            self._bounded.setdefault(by_products, BoundedScan(rows, bound, self._cache_bytes()))
        return self._bounded[by_products]

    def _scan(
        self, X: Matrix, refiner: Refiner, found: Collector, mask: Mask, runner: Runner
    ) -> None:
        scan = self.bounded().narrowed(mask)
        lonely = self._lonely(scan) if found.count else None
        if not lonely or not (is_lonely := lonely.serves(as_sparse(X), found.count)).any():
            scan.scan(X, refiner.offer, found, mask, runner)
            return
        lonely.search(scan, refiner, np.flatnonzero(is_lonely), found, mask, runner)
        if len(others := np.flatnonzero(~is_lonely)):
            X, part = X[others], Nearest(len(others), found.count)
            scan.scan(X, Refiner(self.stored, self.metric, X).offer, part, mask, runner)
            pairs = part.pairs()
            found.add(pairs._replace(queries=others[pairs.queries]))

    def _lonely(self, scan: BoundedScan) -> LonelySearch | None:
        if not self.stored.is_sparse or scan.bound.head is None:
            return None
        if scan not in self._lonely_searches:
            self._lonely_searches[scan] = LonelySearch(self.metric, scan)
        return self._lonely_searches[scan]

    def _cache_bytes(self) -> float:
        rows = self.stored
        if rows.is_sparse:
            return 0 if any(map(is_memory_mapped, rows.parts)) else np.inf
        allowed = VIEW_CACHE_BYTES if is_transformed(rows) else DENSE_CACHE_BYTES
        return max(DENSE_CACHE_SHARE * 4 * len(rows) * rows.width, allowed)

    def _refines_all(self, compiled: bool, n_queries: int, mask: Mask) -> bool:
        rows = self.stored
        if n_queries * mask.count * rows.values_per_row <= TINY_JOB:
            return True
        if rows.is_sparse:
            return False
        if compiled:
            return n_queries <= FEW_QUERIES
        is_one_product = self.metric.n_products(rows, compiled=False) == 1
        has_kept_product = is_one_product and 4 * mask.count * rows.width < self._cache_bytes()
        is_wide = rows.width >= FEWEST_COLUMNS_IN_NUMPY
        return n_queries <= FEW_QUERIES_IN_NUMPY and is_wide and not has_kept_product


def _refine_all(refiner: Refiner, places: Array, found: Collector, runner: Runner) -> Collector:
    n_queries = refiner.X.shape[0]
    start, step = 0, FIRST_ROWS
    while start < len(places):
        runner.check_interrupt()
        rows = places[start : start + step]
        start, step = start + step, min(STEP_GROWTH * step, PAIRS_PER_STEP // n_queries + 1)
        if n_queries == 1:
            refiner.offer(np.zeros(len(rows), np.int64), rows, found)
        else:
            refiner.offer(np.tile(np.arange(n_queries), len(rows)), rows.repeat(n_queries), found)
    return found

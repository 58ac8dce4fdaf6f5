"""Search that misses nothing: scan with a rounding bound, then measure what it cannot exclude."""

from abc import ABC, abstractmethod

import numpy as np

from lpsketch._core.caching import cached_property
from lpsketch._core.rows import Rows, is_mapped
from lpsketch._core.threads import BLOCK_BYTES, Runner, spans
from lpsketch._core.types import Array, Matrix
from lpsketch._encoders.encoded import BoundedEncoder, Queries, Tile
from lpsketch._search.pairs import Neighbours, Pairs
from lpsketch._search.scan import BYTES_A_SCORE, Ceiling, Tiles, candidates

TILE_ROWS = 4096
# Unless tiles are kept, each block of queries encodes every stored row again, which costs
# about as much as 50 queries do.
QUERIES_A_BLOCK = {True: 256, False: 1024}
# Encoded rows are kept between calls if they fit in this share of `working_memory`.
CACHE_SHARE = 0.25
# Measuring more than this share of the rows (dense, sparse) costs more than a scan in float64.
WASTED_SHARE = {False: 1 / 16, True: 1 / 100}


class BoundedScan(ABC):
    """The true nearest rows under `measure`, which `encoder` reproduces but for rounding."""

    stored: Rows
    p: int
    may_cache = True

    @property
    @abstractmethod
    def encoder(self) -> BoundedEncoder: ...

    @abstractmethod
    def measure(self, X: Matrix, queries: Array, rows: Array) -> Array: ...

    def start(self, queries: Rows, count: int, runner: Runner) -> int:
        """Fill the cache if there is one, and return the number of queries for a block."""
        size, dtype = self._tile_rows(runner), self.encoder.dtypes[0]
        cached = self._caches(dtype, runner)
        if cached and (size, dtype, 0) not in self._cache:
            self._cache.clear()
            runner.each(lambda span: self._tile(span, dtype, runner), spans(len(self.stored), size))
        row_bytes = self._row_bytes(queries)
        return min(
            QUERIES_A_BLOCK[cached] * TILE_ROWS // size,
            runner.rows_within(row_bytes, 8 * BLOCK_BYTES),
            runner.rows_within(row_bytes + BYTES_A_SCORE * (size + 2 * count), 2**28),
        )

    def tiles(self, dtype: type, runner: Runner) -> Tiles:
        for span in spans(len(self.stored), self._tile_rows(runner)):
            yield span.start, self._tile(span, dtype, runner)

    def nearest(self, X: Matrix, count: int, runner: Runner) -> Neighbours:
        return self._search(X, count, None, self.encoder.dtypes, runner).best(count).table(count)

    def within(self, X: Matrix, radii: Array, runner: Runner) -> Pairs:
        return self._search(X, 0, radii, self.encoder.dtypes, runner)

    def _search(
        self, X: Matrix, count: int, radii: Array | None, dtypes: tuple[type, ...], runner: Runner
    ) -> Pairs:
        """The best `count`, or all within `radii`, at the first precision that is sharp enough."""
        queries, found = self.encoder.left(X, dtypes[0]), [Pairs.none()]
        limit = Ceiling(queries, count) if radii is None else self._reach(queries, radii)
        share = WASTED_SHARE[self.stored.is_sparse] if len(dtypes) > 1 else 1
        allowance = np.full(X.shape[0], 4 * count + share * len(self.stored) + 1)
        for batch in candidates(queries, self.tiles(dtypes[0], runner), limit):
            doubtful = batch.queries
            if radii is not None:
                # What lies within the radius has to be measured at any precision.
                with np.errstate(invalid="ignore"):
                    sure = limit - 4 * queries.slack
                doubtful = doubtful[~(batch.values < sure[doubtful])]
            allowance -= np.bincount(doubtful, minlength=len(allowance))
            if (allowance < 0).all():
                break
            batch = batch.where(allowance[batch.queries] >= 0).by_query()
            batch = batch._replace(values=self.measure(X, batch.queries, batch.rows))
            if radii is None:
                found = [Pairs.joined([*found, batch]).best(count)]
            else:
                found.append(batch.where(batch.values <= radii[batch.queries]))
        pairs, blurred = Pairs.joined(found), np.flatnonzero(allowance < 0)
        if not len(blurred):
            return pairs
        their_radii = None if radii is None else radii[blurred]
        again = self._search(X[blurred], count, their_radii, dtypes[1:], runner)
        again = again._replace(queries=blurred[again.queries])
        return Pairs.joined([pairs.where(allowance[pairs.queries] >= 0), again])

    def _reach(self, queries: Queries, radii: Array) -> Array:
        """The highest score that a row within each radius can have."""
        with np.errstate(over="ignore"):
            reach = (radii / self.encoder.unit * (1 + 1e-12)) ** self.p
            return (reach - queries.bias + queries.slack).astype(queries.features.dtype)

    @cached_property
    def _cache(self) -> dict[tuple[int, type, int], Tile]:
        return {}

    def _tile(self, span: slice, dtype: type, runner: Runner) -> Tile:
        key = self._tile_rows(runner), dtype, span.start
        tile = self._cache.get(key) or self.encoder.right(self.stored[span], dtype)
        if self._caches(dtype, runner):
            self._cache[key] = tile
        return tile

    def _row_bytes(self, rows: Rows) -> float:
        values = rows.values_per_row if self.stored.is_sparse else self.stored.width
        return 8 * self.encoder.width + 24 * max(values, rows.values_per_row)

    def _tile_rows(self, runner: Runner) -> int:
        size = runner.rows_within(self._row_bytes(self.stored), 8 * BLOCK_BYTES)
        size = min(size, TILE_ROWS, runner.rows_within(BYTES_A_SCORE))
        n_tiles = -(-len(self.stored) // size)
        return -(-len(self.stored) // n_tiles)

    def _caches(self, dtype: type, runner: Runner) -> bool:
        if self.stored.is_sparse:
            # Inverting sparse rows costs as much as a thousand queries, so it is always kept.
            return self.may_cache and not any(map(is_mapped, self.stored.parts))
        # A cache in float64 comes on top of the one in float32.
        needed = len(self.stored) * self.encoder.width * (4 if dtype is np.float32 else 12)
        return self.may_cache and needed <= CACHE_SHARE * runner.memory

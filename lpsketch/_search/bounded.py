"""Search that misses nothing: scan with a rounding bound, then measure what it cannot exclude."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np
from numpy.typing import DTypeLike

from lpsketch._core.rows import Rows, is_mapped
from lpsketch._core.threads import BLOCK_BYTES, Runner, spans
from lpsketch._core.types import Array, Matrix
from lpsketch._encoders.encoded import BoundedEncoder, Tile
from lpsketch._search.pairs import Neighbours, Pairs
from lpsketch._search.scan import Ceiling, candidates

TILE_ROWS = 4096
# Unless tiles are kept, each block of queries encodes every stored row again, which costs
# about as much as 50 queries do.
QUERIES_A_BLOCK = {True: 256, False: 1024}
# What a score can take in all if it becomes a candidate, as it does when all rows tie.
BYTES_A_SCORE = 64
# Encoded rows are kept between calls if they fit in this share of `working_memory`.
CACHE_SHARE = 0.25
# Measuring more than this share of all pairs costs more than a scan in float64.
MEASURED_SHARE = 1 / 12


class BoundedScan(ABC):
    """The true nearest rows under `measure`, which `encoder` reproduces but for rounding."""

    stored: Rows
    p: int
    may_cache = True
    _cache: tuple[int, list[Tile]] = (0, [])

    @property
    @abstractmethod
    def encoder(self) -> BoundedEncoder: ...

    @abstractmethod
    def measure(self, X: Matrix, queries: Array, rows: Array) -> Array: ...

    def start(self, queries: Rows, count: int, runner: Runner) -> int:
        size, dtype = self._tile_rows(runner), self.encoder.dtypes[0]
        cached = self._caches(runner)
        if cached and self._cache[0] != size:
            blocks = spans(len(self.stored), size)
            tiles = runner.each(lambda span: self.encoder.right(self.stored[span], dtype), blocks)
            self._cache = size, tiles
        row_bytes = self._row_bytes(queries) + BYTES_A_SCORE * (size + 2 * count)
        most = min(QUERIES_A_BLOCK[cached] * TILE_ROWS // size, runner.rows_within(row_bytes, 2**28))
        return min(most, runner.rows_within(self._row_bytes(queries), 8 * BLOCK_BYTES))

    def tiles(self, dtype: DTypeLike, runner: Runner) -> Iterator[tuple[int, Tile]]:
        size = self._tile_rows(runner)
        cached_size, cache = self._cache
        for number, span in enumerate(spans(len(self.stored), size)):
            if cached_size == size and cache[number].features.dtype == dtype:
                yield span.start, cache[number]
            else:
                yield span.start, self.encoder.right(self.stored[span], dtype)

    def nearest(self, X: Matrix, count: int, runner: Runner) -> Neighbours:
        for dtype in self.encoder.dtypes:
            queries, best = self.encoder.left(X, dtype), Pairs.none()
            allowance = X.shape[0] * (4 * count + MEASURED_SHARE * len(self.stored))
            for batch in candidates(queries, self.tiles(dtype, runner), Ceiling(queries, count)):
                allowance -= len(batch.rows)
                if allowance < 0 and dtype != self.encoder.dtypes[-1]:
                    break
                best = Pairs.joined([best, self._measured(X, batch)]).best(count)
            else:
                break
        return best.table(count)

    def within(self, X: Matrix, radii: Array, runner: Runner) -> Pairs:
        for dtype in self.encoder.dtypes:
            queries, found = self.encoder.left(X, dtype), [Pairs.none()]
            with np.errstate(over="ignore"):
                reach = (radii / self.encoder.unit * (1 + 1e-12)) ** self.p
                ceiling = (reach - queries.bias + queries.slack).astype(dtype)
            allowance = X.shape[0] * MEASURED_SHARE * len(self.stored)
            for batch in candidates(queries, self.tiles(dtype, runner), ceiling):
                measured = self._measured(X, batch)
                found.append(measured.where(measured.values <= radii[measured.queries]))
                allowance -= len(batch.rows) - len(found[-1].rows)
                if allowance < 0 and dtype != self.encoder.dtypes[-1]:
                    break
            else:
                break
        return Pairs.joined(found)

    def _measured(self, X: Matrix, pairs: Pairs) -> Pairs:
        return pairs._replace(values=self.measure(X, pairs.queries, pairs.rows))

    def _row_bytes(self, rows: Rows) -> float:
        values = rows.values_per_row if self.stored.is_sparse else self.stored.width
        return 8 * self.encoder.width + 24 * max(values, rows.values_per_row)

    def _tile_rows(self, runner: Runner) -> int:
        size = runner.rows_within(self._row_bytes(self.stored), 8 * BLOCK_BYTES)
        size = min(size, TILE_ROWS, runner.rows_within(BYTES_A_SCORE))
        n_tiles = -(-len(self.stored) // size)
        return -(-len(self.stored) // n_tiles)

    def _caches(self, runner: Runner) -> bool:
        if self.stored.is_sparse:
            # Inverting sparse rows costs as much as a thousand queries, so it is always kept.
            return self.may_cache and not any(map(is_mapped, self.stored.parts))
        needed = len(self.stored) * self.encoder.width * np.dtype(self.encoder.dtypes[0]).itemsize
        return self.may_cache and needed <= CACHE_SHARE * runner.memory

"""The scan that misses nothing: it verifies every row that a lower bound cannot exclude."""

from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from lpsketch._core.caching import cached_property
from lpsketch._core.rows import Rows
from lpsketch._core.threads import BLOCK_BYTES, Runner, spans
from lpsketch._core.types import Array, Matrix
from lpsketch._encoders.encoded import Bound, Queries, Tile
from lpsketch._kernels.plain import contenders, places_in_runs
from lpsketch._search.base import InBlocks
from lpsketch._search.pairs import Nearest, Neighbours, Pairs, Within

# From queries, rows and the queries' ceilings to the true value of each pair.
Measure = Callable[[Array, Array, Array], Array]

TILE_ROWS, SCORES_A_STEP = 4096, 2**20
# What a score can take in all if it becomes a candidate, as it does when all rows tie.
BYTES_A_SCORE = 64
# Unless tiles are kept, each block of queries encodes every row again, at the cost of 50 queries.
QUERIES_A_BLOCK = {True: 256, False: 1024}
# Tiles are kept between calls only if they fit in this share of `working_memory`.
CACHE_SHARE = 0.25
# Verifying more than this share of the rows (dense, sparse) costs more than a scan in float64.
WASTED_SHARE = {False: 1 / 32, True: 1 / 100}


class BoundedScan(InBlocks):
    """The true nearest rows under `measurer`, which `encoder` never overstates."""

    @property
    @abstractmethod
    def encoder(self) -> Bound: ...

    @abstractmethod
    def measurer(self, X: Matrix) -> Measure: ...

    def nearest(self, X: Matrix, count: int, runner: Runner) -> Neighbours:
        found = Nearest(X.shape[0], count)
        self._search(X, found, count, runner)
        return found.values, found.rows

    def within(self, X: Matrix, radii: Array, runner: Runner) -> Pairs:
        found = Within(radii)
        self._search(X, found, 0, runner)
        return Pairs.joined(found.lists)

    def _search(self, X: Matrix, found: Nearest | Within, count: int, runner: Runner) -> None:
        bound, measure, tiles = self.encoder, self.measurer(X), self.tile_spans(runner)
        queries, finer = bound.left(X, bound.dtypes[0]), list(bound.dtypes[1:])
        most_scores = min(SCORES_A_STEP, runner.rows_within(BYTES_A_SCORE, 2**30))

        def verify(which: Array, places: Array) -> None:
            rows = first_row + places
            found.add(Pairs(which, rows, measure(which, rows, found.ceilings)))

        for step in spans(len(tiles), most_scores // (X.shape[0] * tiles[0].stop)):
            first_row, seeds = tiles[step][0].start, _places(np.empty(0, np.intp), 1)
            while True:
                # Score.
                limits = bound.limits(queries, found.ceilings)
                scores = self._scores(queries, tiles[step], limits, runner)
                # Select. While the limits are loose, the likeliest rows go first, to tighten them.
                passed = scores <= limits[:, None]
                if (
                    count
                    and not len(seeds[0])
                    and np.count_nonzero(passed) > 3 * count * len(scores)
                ):
                    seeds = _likeliest(scores, passed, count)
                    verify(*seeds)
                    limits = bound.limits(queries, found.ceilings)
                    passed = scores <= limits[:, None]
                passed[seeds] = False
                which, places = _places(np.flatnonzero(passed), passed.shape[1])
                with np.errstate(all="ignore"):
                    room = limits[which] - scores[which, places]
                blurred = np.count_nonzero(room < 4 * queries.slack[which])
                wasted = WASTED_SHARE[self.stored.is_sparse] * scores.size + 4 * count * len(scores)
                if not finer or blurred <= wasted:
                    break
                queries = bound.left(X, finer.pop())
            if isinstance(found, Nearest):  # a later row that can at best tie has lost
                alive = (room != 0) | (first_row + places < found.rows[which, -1])
                which, places = which[alive], places[alive]
            # Verify.
            verify(which, places)

    def start(self, queries: Rows, count: int, runner: Runner) -> int:
        """Fill the cache if there is one, and return the number of queries for a block."""
        tiles, dtype = self.tile_spans(runner), self.encoder.dtypes[0]
        kept, size = self.keeps(dtype, runner), tiles[0].stop
        if kept and self._key(tiles[0], dtype) not in self._cache:
            self._cache.clear()
            runner.each(lambda span: self.tile(span, dtype, runner), tiles)
        row_bytes = self._row_bytes(queries)
        return min(
            QUERIES_A_BLOCK[kept] * TILE_ROWS // size,
            runner.rows_within(row_bytes, 4 * BLOCK_BYTES),
            runner.rows_within(row_bytes + BYTES_A_SCORE * (size + 2 * count), 2**27),
        )

    def tile_spans(self, runner: Runner) -> list[slice]:
        size = runner.rows_within(self._row_bytes(self.stored), 4 * BLOCK_BYTES)
        n_tiles = -(-len(self.stored) // min(size, TILE_ROWS, runner.rows_within(BYTES_A_SCORE)))
        return spans(len(self.stored), -(-len(self.stored) // n_tiles))

    def tile(self, span: slice, dtype: type, runner: Runner) -> Tile:
        key = self._key(span, dtype)
        tile = self._cache.get(key) or self.encoder.right(self.stored[span], dtype)
        if self.keeps(dtype, runner):
            self._cache[key] = tile
        return tile

    def cache_bytes(self, runner: Runner) -> float:
        return CACHE_SHARE * runner.memory

    def _scores(self, queries: Queries, tiles: list[slice], limits: Array, runner: Runner) -> Array:
        dtype = queries.features.dtype.type
        parts = [
            self.encoder.scores(queries, self.tile(span, dtype, runner), limits) for span in tiles
        ]
        return parts[0] if len(parts) == 1 else np.hstack(parts)

    @cached_property
    def _cache(self) -> dict[tuple[object, ...], Tile]:
        return {}

    def _key(self, span: slice, dtype: type) -> tuple[object, ...]:
        return self.encoder, span.start, span.stop, dtype

    def _row_bytes(self, rows: Rows) -> float:
        values = max(self.stored.values_per_row, rows.values_per_row)
        return 8 * self.encoder.width + (24 if self.stored.is_sparse else 10) * values

    def keeps(self, dtype: type, runner: Runner) -> bool:
        # A cache in float64 comes on top of the one in float32.
        needed = len(self.stored) * self.encoder.width * (4 if dtype is np.float32 else 12)
        return needed < self.cache_bytes(runner)


def _places(flat: Array, width: int) -> tuple[Array, Array]:
    which = flat // width
    return which, flat - which * width


def _likeliest(scores: Array, passed: Array, count: int) -> tuple[Array, Array]:
    """Each query's `count` lowest scores and a few more, among those that passed."""
    which, places = _places(contenders(scores, count), scores.shape[1])
    kept = passed[which, places] & (places_in_runs(np.bincount(which)) < 2 * count + 8)
    return which[kept], places[kept]

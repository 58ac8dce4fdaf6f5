"""The product scan and the direct scan, which score all rows by a bound in floating point."""

from collections.abc import Iterator

import numpy as np

from lpsketch._core.caching import cached_property
from lpsketch._core.masks import Mask, cached_per_mask
from lpsketch._core.pairs import Collector, Pairs
from lpsketch._core.rows import Rows, as_sparse, places_in_runs
from lpsketch._core.threads import BLOCK_BYTES, Runner, spans
from lpsketch._core.types import Array, Matrix
from lpsketch._core.views import Subset
from lpsketch._exact.pruner import Budget, Pruner
from lpsketch._exact.scan.bound import Bound, EncodedQueries, Tile
from lpsketch._exact.scan.rare_columns import RareColumns

TILE_ROWS, TILE_BYTES, SCORES_PER_STEP = 4096, 4 * BLOCK_BYTES, 2**20
# What a score can take in all if it becomes a candidate, as it does when all rows tie.
BYTES_PER_SCORE = 64
# Unless tiles are kept, each block of queries encodes every row again, at the cost of 50 queries.
QUERIES_PER_BLOCK, QUERIES_PER_UNKEPT_BLOCK = 256, 1024
# Tiles are kept between calls only if they fit in this share of `working_memory`.
CACHE_SHARE = 0.25
# Under this share, only the allowed rows are encoded and scored. Sparse ones encode slowly.
NARROWED_SHARE, SPARSE_NARROWED_SHARE = 0.9, 1 / 64
# Refining more than this share of the rows costs more than a scan in float64.
WASTED_SHARE, SPARSE_WASTED_SHARE = 1 / 32, 1 / 100
# With four groups for each score wanted, about a seventh more scores pass than are needed.
GROUPS_PER_WANTED_SCORE, LARGEST_GROUP = 4, 64


class BoundedScan(Pruner):
    """For a distance that `bound` never overstates.

    Its tiles hold the rows at `places`, or else all, and may be kept up to `cache_bytes`.
    """

    def __init__(
        self, stored: Rows, bound: Bound, cache_bytes: float = np.inf, places: Array | None = None
    ) -> None:
        self.stored = stored if places is None else Subset(stored, places)
        self.bound, self.cache_bytes, self.places = bound, cache_bytes, places
        self._tiles: dict[tuple[int, int, type], Tile] = {}

    def among(self, mask: Mask, n_queries: int = 0) -> "BoundedScan":
        """A scan of the allowed rows alone, unless they are most."""
        return self._narrowed(mask) if is_narrow(mask, self.stored) else self

    def candidates(
        self, X: Matrix, found: Collector, mask: Mask, budget: Budget
    ) -> Iterator[Pairs]:
        some = np.arange(X.shape[0])
        if found.count and self._rare_columns:
            is_rare = self._rare_columns.serves(as_sparse(X), found.count)
            if is_rare.any():
                own = some[is_rare], found.count, mask, budget.runner
                yield from self._rare_columns.candidates(self, as_sparse(X[some[is_rare]]), *own)
                X, some = X[some[~is_rare]], some[~is_rare]
        if len(some):
            yield from self._scanned(X, some, found, mask, budget.runner)

    def _scanned(
        self, X: Matrix, some: Array, found: Collector, mask: Mask, runner: Runner
    ) -> Iterator[Pairs]:
        """`X` has `some` of the collector's queries."""
        bound, tiles, count = self.bound, self.tile_spans(runner), found.count
        queries, finer = bound.encode_queries(X, bound.dtypes[0]), list(bound.dtypes[1:])
        most_scores = min(SCORES_PER_STEP, runner.rows_within(BYTES_PER_SCORE, 2**30))
        for step in spans(len(tiles), most_scores // (X.shape[0] * tiles[0].stop)):
            runner.check_interrupt()
            span, seeds = slice(tiles[step][0].start, tiles[step][-1].stop), np.empty(0, np.int64)
            scored = self.rows_in(span)
            is_allowed = mask.allowed[scored]
            while True:
                # Score.
                limits = self._limits(queries, some, found, scored[0])
                scores = self._scores(queries, tiles[step], limits, runner)
                if not is_allowed.all():  # NaN passes no limit
                    scores += np.where(is_allowed, 0, np.nan).astype(scores.dtype)
                # Select. While the limits are loose, the likeliest rows go first, to tighten them.
                passed, n_rows = scores <= limits[:, None], scores.shape[1]
                if count and not len(seeds) and np.count_nonzero(passed) > 3 * count * len(scores):
                    seeds = _likeliest(scores, passed, count)
                    yield Pairs(some[seeds // n_rows], scored[seeds % n_rows])
                    limits = self._limits(queries, some, found, scored[0])
                    passed = scores <= limits[:, None]
                passed.ravel()[seeds] = False
                flat = np.flatnonzero(passed)
                which = flat // n_rows  # several times as fast as `divmod`
                with np.errstate(all="ignore"):
                    room = limits.take(which) - scores.take(flat)
                # Score again in float64 if rounding alone lets too many rows pass.
                n_blurred = np.count_nonzero(room < 4 * queries.error.take(which))
                if not finer or n_blurred <= self._affordable(scores, count):
                    break
                queries = bound.encode_queries(X, finer.pop())
            # A row that can at best tie has lost if it comes after the row that it ties.
            rows, which = scored.take(flat - n_rows * which), some.take(which)
            if not room.all():
                can_win = (room != 0) | (rows < found.heaps.rows[which, 0])
                which, rows = which[can_win], rows[can_win]
            if len(rows):
                yield Pairs(which, rows)

    def prepare(self, queries: Rows, count: int, runner: Runner) -> int:
        tiles, dtype = self.tile_spans(runner), self.bound.dtypes[0]
        if self._keeps(dtype, runner) and (0, tiles[0].stop, dtype) not in self._tiles:
            self._tiles.clear()
            runner.each(lambda span: self.tile(span, dtype, runner), tiles)
        return self.block_size(queries, count, runner)

    def block_size(self, queries: Rows, count: int, runner: Runner) -> int:
        tile_rows, row_bytes = self.tile_spans(runner)[0].stop, self._row_bytes(queries)
        is_kept = self._keeps(self.bound.dtypes[0], runner)
        wanted = QUERIES_PER_BLOCK if is_kept else QUERIES_PER_UNKEPT_BLOCK
        return min(
            wanted * TILE_ROWS // tile_rows,
            runner.rows_within(row_bytes, 4 * BLOCK_BYTES),
            runner.rows_within(row_bytes + BYTES_PER_SCORE * (tile_rows + 2 * count), 2**27),
        )

    def tile_spans(self, runner: Runner) -> list[slice]:
        row_bytes = self._row_bytes(self.stored)
        size = min(runner.rows_within(row_bytes, TILE_BYTES), runner.rows_within(BYTES_PER_SCORE))
        if self.stored.is_sparse and (self.cache_bytes or self._tiles):
            size = int(TILE_BYTES / row_bytes) + 1  # they are an index, which every call must find
        n_tiles = -(-len(self.stored) // min(size, TILE_ROWS))
        return spans(len(self.stored), -(-len(self.stored) // n_tiles))

    def rows_in(self, span: slice) -> Array:
        """The places, among all rows of the search, of these rows of the scan."""
        return np.arange(span.start, span.stop) if self.places is None else self.places[span]

    def kept_tiles(self, runner: Runner) -> list[tuple[int, int, Tile]]:
        """Those that `prepare` keeps."""
        keys = [(span.start, span.stop, self.bound.dtypes[0]) for span in self.tile_spans(runner)]
        return [(key[0], key[1], self._tiles[key]) for key in keys if key in self._tiles]

    def restore(self, tiles: list[tuple[int, int, Tile]]) -> None:
        self._tiles |= {(start, stop, self.bound.dtypes[0]): tile for start, stop, tile in tiles}

    def tile(self, span: slice, dtype: type, runner: Runner) -> Tile:
        key = span.start, span.stop, dtype
        tile = self._tiles.get(key) or self.bound.encode_rows(self.stored[span], dtype)
        if self._keeps(dtype, runner):
            self._tiles[key] = tile
        return tile

    @cached_per_mask
    def _narrowed(self, mask: Mask) -> "BoundedScan":
        return BoundedScan(self.stored, self.bound, self.cache_bytes, mask.places)

    @cached_property
    def _rare_columns(self) -> RareColumns | None:
        has_lists = self.stored.is_sparse and self.bound.head is not None
        return RareColumns(self.stored, self.bound) if has_lists else None

    def _limits(
        self, queries: EncodedQueries, some: Array, found: Collector, first_row: int
    ) -> Array:
        """For rows from `first_row` on. They must beat a threshold that an earlier row has set."""
        thresholds = found.thresholds[some]
        limits = self.bound.limits(queries, thresholds)
        loses_ties = found.heaps.rows[some, 0] < first_row
        np.nextafter(limits, -np.inf, out=limits, where=loses_ties & (limits < np.inf))
        limits[loses_ties & (thresholds <= self.bound.floor)] = np.nan
        return limits

    def _scores(
        self, queries: EncodedQueries, tiles: list[slice], limits: Array, runner: Runner
    ) -> Array:
        dtype = queries.features.dtype.type
        parts = [self.bound.scores(queries, self.tile(s, dtype, runner), limits) for s in tiles]
        return np.ascontiguousarray(parts[0]) if len(parts) == 1 else np.hstack(parts)

    def _affordable(self, scores: Array, count: int) -> float:
        share = SPARSE_WASTED_SHARE if self.stored.is_sparse else WASTED_SHARE
        return share * scores.size + 4 * count * len(scores)

    def _row_bytes(self, rows: Rows) -> float:
        values = max(self.stored.values_per_row, rows.values_per_row)
        return 8 * self.bound.width + (24 if self.stored.is_sparse else 10) * values

    def _keeps(self, dtype: type, runner: Runner) -> bool:
        # A cache in float64 comes on top of the one in float32.
        needed = len(self.stored) * self.bound.width * (4 if dtype is np.float32 else 12)
        if self.stored.is_sparse:  # inverting them again would cost as much as a thousand queries
            return needed < self.cache_bytes
        return needed < min(CACHE_SHARE * runner.memory, self.cache_bytes)


def is_narrow(mask: Mask, rows: Rows) -> bool:
    return mask.share < (SPARSE_NARROWED_SHARE if rows.is_sparse else NARROWED_SHARE)


def _likeliest(scores: Array, passed: Array, count: int) -> Array:
    """The flat places of each query's `count` lowest scores and a few more, if they passed."""
    places = contenders(scores, count)
    is_early = places_in_runs(np.bincount(places // scores.shape[1])) < 2 * count + 8
    return places[passed.ravel()[places] & is_early]


def contenders(scores: Array, count: int) -> Array:
    """The flat places of each query's `count` lowest scores, their ties and a few more. Never NaN.

    Partitioning all scores would cost more than computing them. The `count`-th smallest of the
    minima of groups is nearly as tight. Groups interleave, so that sorted data spreads over them.
    """
    length = scores.shape[1]
    size = min(max(length // (GROUPS_PER_WANTED_SCORE * count), 1), LARGEST_GROUP)
    groups = scores[:, : length - length % size].reshape(len(scores), size, -1)
    minima = np.fmin.reduce(groups, axis=1)
    minima.partition(count - 1)
    return np.flatnonzero(scores <= np.fmin(minima[:, count - 1 : count], np.inf))

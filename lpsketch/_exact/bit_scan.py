"""The bit scan: exact distances between sets, from a bitmap of the rows for each column.

A distance follows from the sizes of two sets and their overlap. Adding up the bitmaps of the
query's columns gives its overlaps with a whole block of rows. The rows are in order of size, so
one overlap decides for a block which of them may be near enough.
"""

from typing import Any, Self

import numpy as np

from lpsketch._core.masks import Mask
from lpsketch._core.rows import Rows, as_dense, places_in_runs, row_sums
from lpsketch._core.threads import Runner
from lpsketch._core.types import Array, Matrix, State
from lpsketch._exact import costs
from lpsketch._exact.clustering import by_label
from lpsketch._exact.indexed import TRIAL_QUERIES, IndexedSearch, loops
from lpsketch._exact.pairs import Collector, Nearest, Pairs
from lpsketch._exact.scan import Scan
from lpsketch._kernels.interface import (
    BITMAP_ROWS,
    BITMAPS_PER_STEP,
    NO_ROW,
    Bitmaps,
    SetQueries,
    aligned_zeros,
)
from lpsketch._metrics.base import Metric

# Sparse rows get bitmaps only if those take at most this many bits for each stored value.
MOST_BITS_PER_VALUE = 128
# Building costs this much for each cell and for each row, in the unit of `costs`.
PACKING_CELL, PACKING_ROW = 1.0, 60
# A block of bitmaps is fetched once for this many queries.
QUERIES_PER_BITMAP = 512


class BitScan(IndexedSearch):
    name, masking_exponent = "bits", 0.2
    bitmaps: Bitmaps

    @staticmethod
    def forecast(rows: Rows, metric: Metric, runner: Runner) -> tuple[float, float]:
        if metric.set_ratio is None or rows.width > MOST_BITS_PER_VALUE * rows.values_per_row:
            return np.inf, np.inf
        sample = rows.spread(TRIAL_QUERIES)
        if not _are_sets(sample).all():
            return np.inf, np.inf
        building = len(rows) * (PACKING_CELL * rows.width + PACKING_ROW)
        return building, costs.bit_scan(rows, row_sums(sample).mean())

    @classmethod
    def build(cls, scan: Scan, runner: Runner, to_beat: float = np.inf) -> Self | None:
        def sizes_of(span: slice) -> Array:
            X = stored[span]
            return np.where(_are_sets(X), row_sums(X.astype(bool, copy=False)), -1)

        search, stored = cls(scan), scan.stored
        size = runner.rows_within(4 * stored.width + 8 * stored.values_per_row)
        sizes = runner.fill(np.empty(len(stored), np.int64), sizes_of, size)
        if sizes.min() < 0:
            return None
        # The last block is filled up with copies of the last row, which have no number.
        order = np.pad(by_label(sizes), (0, -len(stored) % BITMAP_ROWS), "edge")
        rows = order.astype(np.int64).reshape(-1, BITMAP_ROWS)
        words = aligned_zeros((len(rows), stored.width + 1, BITMAP_ROWS // 32), np.uint32)

        def write(blocks: slice) -> None:
            _pack(stored.take(rows[blocks].ravel()), words[blocks, :-1].view(np.uint8))

        runner.map(write, len(rows), size // BITMAP_ROWS + 1, "indexing")
        sizes = sizes[rows].astype(np.int32)
        rows.ravel()[len(stored) :] = NO_ROW
        search.bitmaps = Bitmaps(words, sizes, rows, rows.min(axis=1))
        return search

    def state(self) -> State:
        return self.bitmaps._asdict()

    @classmethod
    def from_state(cls, state: State, scan: Scan) -> Self:
        search = cls(scan)
        search.bitmaps = Bitmaps(**state)
        return search

    def prepare(self, queries: Rows, count: int, mask: Mask, runner: Runner) -> int:
        return min(QUERIES_PER_BITMAP, runner.rows_within(48 * (self.stored.width + count), 2**26))

    def prune(self, X: Matrix, found: Collector, mask: Mask, runner: Runner) -> float:
        assert self.metric.set_ratio
        found.is_abandoned |= ~_are_sets(X)
        queries, is_listed = self._listed(X, found.is_abandoned), not isinstance(found, Nearest)
        arguments = self.bitmaps, queries, self.metric.set_ratio, mask.allowed, found.heaps
        for pairs in loops().bit_scan(*arguments, is_listed):
            runner.check_interrupt()
            if is_listed:
                found.add(Pairs(*pairs))
        return costs.bit_scan(self.stored, queries.sizes.mean())

    def _listed(self, X: Matrix, is_skipped: Array) -> SetQueries:
        owners, members = _members(X)
        sizes = np.bincount(owners, minlength=X.shape[0]).astype(np.int64)
        length = -(-sizes.max() // BITMAPS_PER_STEP) * BITMAPS_PER_STEP
        columns = np.full((len(sizes), length), self.stored.width, np.int32)
        columns[owners, places_in_runs(sizes)] = members
        # Rows of a query's own size are likely to give it a tight threshold.
        firsts = self.bitmaps.sizes[:-1, -1].searchsorted(sizes).astype(np.int64)
        return SetQueries(columns, sizes, np.where(is_skipped, -1, firsts))


def _are_sets(X: Any) -> Array:
    """Whether each row has only zeros and ones."""
    if X.dtype == bool:
        return np.ones(X.shape[0], bool)
    return row_sums(X.astype(bool, copy=False) != X) == 0


def _members(X: Matrix) -> tuple[Array, ...]:
    """`X.nonzero()`, which is several times as slow for dense rows."""
    if isinstance(X, np.ndarray):
        return np.divmod(np.flatnonzero(X.astype(bool, copy=False)), X.shape[1])
    return X.nonzero()


def _pack(X: Matrix, out: Array) -> None:
    """Whole blocks of rows, into bytes of the shape (blocks, columns, 64)."""
    eights = as_dense(X.astype(bool, copy=False)).view(np.uint8).reshape(-1, 8, X.shape[1])
    packed = eights[:, 0].copy()
    for bit in range(1, 8):
        packed |= eights[:, bit] * np.uint8(1 << bit)
    out[:] = packed.reshape(len(out), -1, X.shape[1]).swapaxes(1, 2)

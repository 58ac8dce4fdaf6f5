"""Codes grouped into cells, so that a query scans only the cells nearest to it."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np
from scipy import sparse

from lpsketch._core.caching import cached_property
from lpsketch._core.threads import Runner, spans
from lpsketch._core.types import Array
from lpsketch._kernels.loading import kernels

# More rows or more steps for k-means hardly shorten a query's scan.
CLUSTERED_ROWS_A_CELL, LLOYD_STEPS = 36, 6
# A cell this many times the mean size, as rows of a new kind make, is split.
OVERSIZED = 1.7
# Cells are visited by the score of their centre, plus this share of what their rows add to it.
# On images, 0 and 1 each needed up to twice as many visits.
SPREAD_WEIGHT = 0.4
# Codes that are not clustered are cut into cells of this size, and a query visits them all.
PLAIN_CELL_ROWS = 2048
SCORES_A_PRODUCT = 2**17
# The compiled scan reads a whole vector at the end of the last cell.
SPARE_VALUES = 16


@dataclass(frozen=True, eq=False)
class Cells:
    """In the layout of the `lowest` kernel. A code is coordinates, then a bias."""

    codes: Array
    starts: Array
    rows: Array
    router: Array | None = None  # a code for each cell

    @classmethod
    def of(cls, table: Array, labels: Array | None = None, router: Array | None = None) -> Self:
        """From a code for each row. Empty cells are dropped."""
        labels = np.arange(len(table)) // PLAIN_CELL_ROWS if labels is None else labels
        sizes, width = np.bincount(labels), table.shape[1]
        used = np.flatnonzero(sizes)
        starts, rows = np.append(0, sizes[used].cumsum()), np.argsort(labels, kind="stable")
        codes = np.zeros(table.size + SPARE_VALUES, np.float32)
        for start, stop in pairwise(starts.tolist()):
            codes[start * width : stop * width].reshape(width, -1)[:] = table[rows[start:stop]].T
        return cls(codes, starts, rows.astype(np.uint32), None if router is None else router[used])

    @classmethod
    def clustered(cls, table: Array, signs: Array, count: int, seed: int, runner: Runner) -> Self:
        centres = _centres(table[:, :-1], count, np.random.RandomState(seed), runner)
        labels = _nearest(table[:, :-1], centres, runner)
        return cls._balanced(table, labels, centres, signs, len(table) / count, runner)

    def extended(self, new: Array, signs: Array | None, runner: Runner) -> Self:
        """With more codes, each in the nearest cell."""
        table = np.empty((len(self.rows) + len(new), new.shape[1]), np.float32)
        table[len(self.rows) :] = new
        for rows, codes in self:
            table[rows] = codes
        if self.router is None or signs is None:
            return self.of(table)
        centres = self.router[:, :-1]
        labels = np.append(self.labels, _nearest(new[:, :-1], centres, runner))
        return self._balanced(table, labels, centres, signs, len(self.rows) / len(self), runner)

    def __len__(self) -> int:
        return len(self.starts) - 1

    def __iter__(self) -> Iterator[tuple[Array, Array]]:
        """Each cell's rows, and a code for each."""
        width = (len(self.codes) - SPARE_VALUES) // len(self.rows)
        for start, stop in pairwise(self.starts.tolist()):
            codes = self.codes[start * width : stop * width]
            yield self.rows[start:stop], codes.reshape(width, -1).T

    @cached_property
    def labels(self) -> Array:
        labels = np.empty(len(self.rows), np.intp)
        labels[self.rows] = np.arange(len(self)).repeat(np.diff(self.starts))
        return labels

    def visits(self, left: Array, count: int, n_rows: int) -> Array:
        """Each query's nearest cells, in order: `count`, or as many as surely hold `n_rows`."""
        if self.router is None:
            return np.tile(np.arange(len(self)), (len(left), 1))
        count = max(count, self.enough_for(n_rows))
        everywhere = self._routes.visits(left, 0, 0)
        return self._routes.lowest(left, everywhere, min(count, len(self)))

    def enough_for(self, n_rows: int) -> int:
        """The number of cells that hold `n_rows`, whichever cells they are."""
        return int(self._fewest_rows.searchsorted(n_rows)) + 1

    def lowest(self, left: Array, visits: Array, size: int) -> Array:
        """For each query, the `size` rows of lowest score in the cells that it visits, in order."""
        return kernels().lowest(left, self.codes, self.starts, self.rows, visits, size)

    @cached_property
    def _routes(self) -> "Cells":
        assert self.router is not None
        return Cells.of(self.router)

    @cached_property
    def _fewest_rows(self) -> Array:
        return np.sort(np.diff(self.starts)).cumsum()

    @classmethod
    def _balanced(
        cls, table: Array, labels: Array, centres: Array, signs: Array, size: float, runner: Runner
    ) -> Self:
        """Split the cells that hold far more than `size` rows, and give each a code."""
        sizes, centres = np.bincount(labels), centres.copy()
        for cell in np.flatnonzero(sizes > OVERSIZED * size):
            members = np.flatnonzero(labels == cell)
            points, rng = table[members, :-1], np.random.RandomState(cell)
            parts = _centres(points, round(len(members) / size), rng, runner)
            labels[members] = len(centres) + _nearest(points, parts, runner)
            centres = np.vstack([centres, parts])
        cells = cls.of(table, labels, np.column_stack([centres, np.square(centres) @ signs]))
        assert cells.router is not None
        for code, (_, codes) in zip(cells.router, cells, strict=True):
            # The median, so that a wild row cannot hide its cell.
            scores = codes @ np.append(-2 * signs * code[:-1], np.float32(1))
            code[-1] += SPREAD_WEIGHT * (np.sort(scores)[len(scores) // 2] + code[-1])
        return cells


def _centres(points: Array, count: int, rng: np.random.RandomState, runner: Runner) -> Array:
    """k-means on a sample. The libraries' own are slower, or depend on the thread count."""
    points = points[rng.permutation(len(points))[: CLUSTERED_ROWS_A_CELL * count]]
    centres = points[:count]
    for _ in range(LLOYD_STEPS):
        labels = _nearest(points, centres, runner)
        sizes = np.bincount(labels)
        shares = (1 / sizes[labels]).astype(np.float32)
        centres = (sparse.csr_array((shares, (labels, np.arange(len(labels))))) @ points)[sizes > 0]
    return centres


def _nearest(points: Array, centres: Array, runner: Runner) -> Array:
    squares, doubled = np.square(centres).sum(axis=1), np.ascontiguousarray(-2 * centres.T)

    def label(span: slice) -> Array:
        scores = points[span] @ doubled
        scores += squares
        return scores.argmin(axis=1)

    size = max(SCORES_A_PRODUCT // len(centres), 256)
    return np.concatenate(runner.each(label, spans(len(points), size)))

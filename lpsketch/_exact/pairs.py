"""Lists of (query, row, distance), and the collectors in which a search gathers them."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from lpsketch._core.rows import places_in_runs
from lpsketch._core.types import Array
from lpsketch._kernels.interface import NO_ROW, Heaps
from lpsketch._kernels.loading import compiled_kernels, kernels


class Neighbours(NamedTuple):
    """Each of shape (queries, neighbours), nearest first."""

    distances: Array
    rows: Array

    def without(self, own: Array) -> "Neighbours":
        """Drop each query's `own` row or, where equal rows crowded it out, its last neighbour."""
        keep = self.rows != own[:, None]
        keep[keep.all(axis=1), -1] = False
        shape = len(own), self.rows.shape[1] - 1
        return Neighbours(self.distances[keep].reshape(shape), self.rows[keep].reshape(shape))

    def merged(self, other: "Neighbours", count: int) -> "Neighbours":
        """The `count` nearest of both, which have no row in common."""
        distances = np.hstack([self.distances, other.distances])
        rows = np.hstack([self.rows, other.rows])
        first = np.arange(len(rows))[:, None], np.lexsort((rows, distances))[:, :count]
        return Neighbours(distances[first], rows[first])


class Pairs(NamedTuple):
    queries: Array
    rows: Array
    distances: Array

    @classmethod
    def none(cls) -> "Pairs":
        return cls(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))

    @classmethod
    def of_table(cls, distances: Array, rows: Array) -> "Pairs":
        queries = np.arange(len(rows), dtype=np.int64).repeat(rows.shape[1])
        return cls(queries, rows.ravel(), distances.ravel())

    @classmethod
    def joined(cls, lists: Sequence["Pairs"]) -> "Pairs":
        return lists[0] if len(lists) == 1 else cls(*map(np.concatenate, zip(*lists, strict=True)))

    def where(self, which: Array) -> "Pairs":
        if which.dtype == bool and which.all():
            return self
        return Pairs(self.queries[which], self.rows[which], self.distances[which])

    def in_order(self) -> "Pairs":
        """By query, then by distance, with ties going to the lower row."""
        # Far faster than one lexsort: NumPy sorts floats in vectors, and narrow integers by radix.
        narrow = self.queries.astype(np.min_scalar_type(self.queries.max(initial=0)))
        order = self.distances.argsort()
        pairs = self.where(order[narrow[order].argsort(kind="stable")])
        is_tie = pairs.distances[1:] == pairs.distances[:-1]
        is_tie &= pairs.queries[1:] == pairs.queries[:-1]
        if is_tie.any():
            follows = np.append(False, is_tie)
            tied = np.flatnonzero(follows | np.append(is_tie, False))
            runs = np.cumsum(~follows[tied], dtype=np.int64) * (int(pairs.rows.max()) + 1)
            pairs.rows[tied] = np.sort(runs + pairs.rows[tied]) - runs
        return pairs

    def nearest(self, count: int) -> "Pairs":
        """The first `count` of each query, in order."""
        pairs = self.in_order()
        return pairs.where(places_in_runs(np.bincount(pairs.queries)) < count)

    def table(self, count: int) -> Neighbours:
        """For pairs in order that have `count` of each query."""
        return Neighbours(self.distances.reshape(-1, count), self.rows.reshape(-1, count))


class Nearest:
    """Collects each query's `count` nearest rows. Only those within `thresholds` are of use."""

    def __init__(self, n_queries: int, count: int) -> None:
        shape, self.count = (n_queries, count), count
        self.heaps = Heaps(np.full(shape, np.inf), np.full(shape, NO_ROW, np.int64))
        self.thresholds = self.heaps.distances[:, 0]

    def add(self, pairs: Pairs) -> None:
        """Take in pairs that are new. A distance of NaN stands for "too far"."""
        kernels().push(self.heaps, *pairs)

    def restart(self, thresholds: Array) -> None:
        """Forget the rows, so that they may be offered again. Enough lie within `thresholds`."""
        self.heaps.distances[:] = thresholds[:, None]
        self.heaps.rows[:] = NO_ROW

    def result(self) -> Neighbours:
        ordered = Heaps(self.heaps.distances.copy(), self.heaps.rows.copy())
        kernels().sort_heaps(ordered)
        return Neighbours(*ordered)


class Within:
    """Collects the pairs within each query's threshold."""

    count = 0

    def __init__(self, radii: Array) -> None:
        self.heaps = Heaps(np.array(radii[:, None]), np.full((len(radii), 1), NO_ROW, np.int64))
        self.thresholds = self.heaps.distances[:, 0]
        self._lists: list[Pairs] = []

    def add(self, pairs: Pairs) -> None:
        self._lists.append(pairs.where(pairs.distances <= self.thresholds[pairs.queries]))

    def result(self) -> Pairs:
        pairs, compiled = Pairs.joined(self._lists or [Pairs.none()]), compiled_kernels()
        # Estimated distances may be negative, and the buckets of the compiled sort start at zero.
        if compiled and len(pairs.rows) and pairs.distances.min() >= 0:
            order = compiled.pair_order(*pairs, self.thresholds)
            if order is not None:
                return pairs.where(order)
        return pairs.in_order()


Collector: TypeAlias = Nearest | Within

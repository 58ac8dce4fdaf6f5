"""Lists of (query, row, distance), and the collectors in which a search gathers them."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from lpsketch._core.rows import places_in_runs
from lpsketch._core.types import Array
from lpsketch._kernels.interface import NO_ROW, Found, Heaps
from lpsketch._kernels.loading import compiled_kernels, kernels

# Dropping a few pairs would copy the rest. If this share are wanted, that is left to their sort.
UNSIFTED_SHARE = 0.9


class Neighbours(NamedTuple):
    """Each of shape (queries, neighbours), nearest first."""

    distances: Array
    rows: Array

    @classmethod
    def empty(cls, shape: tuple[int, int]) -> "Neighbours":
        return cls(np.empty(shape), np.empty(shape, np.intp))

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
        return Neighbours(distances, rows).in_order().first(count)

    def in_order(self) -> "Neighbours":
        """Sorted in place: by distance, with ties going to the lower row and NaN last."""
        is_rising = self.distances[:, 1:] > self.distances[:, :-1]
        if len(mixed := np.flatnonzero(~is_rising.all(axis=1))):
            order = mixed[:, None], np.lexsort((self.rows[mixed], self.distances[mixed]))
            self.put(mixed, Neighbours(self.distances[order], self.rows[order]))
        return self

    def first(self, count: int) -> "Neighbours":
        return Neighbours(*(np.ascontiguousarray(each[:, :count]) for each in self))

    def put(self, queries: Array | slice, found: "Neighbours") -> None:
        """Replace the neighbours of some queries."""
        self.distances[queries], self.rows[queries] = found


class Pairs(Found):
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
        places = np.flatnonzero(which) if which.dtype == bool else which
        return Pairs(*(column.take(places) for column in self))

    def without(self, others: "Pairs", n_rows: int) -> "Pairs":
        """Those that are not among `others`. Neither list has a pair twice."""
        own, theirs = (pairs.queries * n_rows + pairs.rows for pairs in (self, others))
        return self.where(~np.isin(own, theirs, assume_unique=True))

    def are_within(self, radii: Array) -> Array:
        return self.distances <= (radii[0] if (radii == radii[0]).all() else radii[self.queries])

    def within(self, radii: Array) -> "Pairs":
        is_within = self.are_within(radii)
        return self if is_within.all() else self.where(is_within)

    def in_order(self, wanted: Array | slice = slice(None)) -> "Pairs":
        """By query, then by distance, with ties going to the lower row."""
        order, queries, distances = _sorted(self.queries, self.distances, wanted)
        pairs = Pairs(queries, self.rows.take(order), distances)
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


def _sorted(queries: Array, distances: Array, wanted: Array | slice) -> tuple[Array, Array, Array]:
    """The places, queries and distances of the wanted pairs, by query and then by distance.

    This is several times as fast as a lexsort. One integer holds the query, the distance's
    leading bits, and the pair's place.
    """
    n_query_bits, n_place_bits = int(queries.max(initial=1)).bit_length(), len(queries).bit_length()
    n_distance_bits = 63 - n_query_bits - n_place_bits
    keys = np.add(distances, 0.0, dtype=np.float64).view(np.int64)  # -0.0 becomes 0.0
    keys ^= (keys >> 63) & (2**63 - 1)  # these integers sort as the floats do
    keys >>= 64 - n_distance_bits
    keys += queries.astype(np.int64, copy=False) << n_distance_bits
    keys <<= n_place_bits
    keys |= np.arange(len(keys), dtype=np.int64)
    keys = keys[wanted]
    keys.sort()
    order = keys & (2**n_place_bits - 1)
    # Put right the runs of distances that those bits could not tell apart.
    keys >>= n_place_bits
    ordered = distances.take(order)
    unsorted = np.unique(keys[1:][(keys[1:] == keys[:-1]) & (ordered[1:] < ordered[:-1])])
    starts = keys.searchsorted(unsorted)
    lengths = keys.searchsorted(unsorted, "right") - starts
    places = starts.repeat(lengths) + places_in_runs(lengths)
    sources = places[np.lexsort((ordered[places], keys[places]))]
    order[places], ordered[places] = order[sources], ordered[sources]
    keys += 1 << (n_distance_bits - 1)  # which undoes the borrowing of a negative distance
    keys >>= n_distance_bits
    return order, keys, ordered


class Nearest:
    """Collects each query's `count` nearest rows. Only those within `thresholds` are of use."""

    def __init__(self, n_queries: int, count: int) -> None:
        shape, self.count = (n_queries, count), count
        self.heaps = Heaps(np.full(shape, np.inf), np.full(shape, NO_ROW, np.int64))
        self.thresholds = self.heaps.distances[:, 0]  # a view, which falls as rows are added
        self.is_abandoned = np.zeros(n_queries, bool)

    def fresh(self) -> "Nearest":
        """An empty one for the same queries."""
        return Nearest(len(self.thresholds), self.count)

    def pairs(self) -> Pairs:
        return Pairs.of_table(*self.heaps)

    def add(self, pairs: Pairs) -> None:
        """Take in pairs that are new. A distance of NaN stands for "too far"."""
        kernels().push(self.heaps, *pairs)

    def forget(self, queries: Array) -> None:
        self.heaps.distances[queries], self.heaps.rows[queries] = np.inf, NO_ROW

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
        self.is_abandoned = np.zeros(len(radii), bool)
        self._lists: list[Pairs] = []
        self._is_in_order = True

    def fresh(self) -> "Within":
        """An empty one for the same queries."""
        return Within(self.thresholds)

    def pairs(self) -> Pairs:
        return self._unsifted().within(self.thresholds)

    def add(self, pairs: Pairs) -> None:
        is_within = pairs.are_within(self.thresholds)
        is_wasteful = np.count_nonzero(is_within) < UNSIFTED_SHARE * len(is_within)
        self._lists.append(pairs.where(is_within) if is_wasteful else pairs)
        self._is_in_order = False

    def add_queries(self, pairs: Pairs) -> None:
        """All pairs of the next few queries. They are sorted now, while they are in cache."""
        self._lists.append(self._in_order(pairs))

    def result(self) -> Pairs:
        pairs = self._unsifted()
        return pairs if self._is_in_order else self._in_order(pairs)

    def _in_order(self, pairs: Pairs) -> Pairs:
        if compiled := compiled_kernels():
            return Pairs(*compiled.sort_pairs(pairs, self.thresholds))
        return pairs.in_order(pairs.are_within(self.thresholds))

    def _unsifted(self) -> Pairs:
        return Pairs.joined(self._lists or [Pairs.none()])


Collector: TypeAlias = Nearest | Within

"""What searches find, and the collectors that gather it.

A search for the m nearest rows and one for all within a radius differ only in their collector.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple, TypeAlias

import numpy as np

from lpsketch._core.rows import places_in_runs
from lpsketch._core.types import Array

NO_ROW = np.iinfo(np.int64).max
# Estimated distances keep their sign until they reach the user, so that negative ones still
# rank. This one marks a row whose sketch equals the query's, and so comes before them all.
SAME_ROW = -np.inf
# A radius is widened by this much, as its reduced form and the distances are each rounded.
RADIUS_SLACK = 1 + 1e-12


class Neighbours(NamedTuple):
    """Each of shape (queries, neighbours), nearest first."""

    distances: Array
    rows: Array

    @property
    def is_equal(self) -> Array:
        """To the query. A negative estimate is shown as zero too, but is not."""
        return (self.distances == 0) | (self.distances == SAME_ROW)

    @property
    def shown(self) -> Array:
        return np.maximum(self.distances, 0.0)

    def without(self, own: Array) -> "Neighbours":
        """Drop each query's `own` row or, where equal rows crowded it out, its last neighbour."""
        keep = self.rows != own[:, None]
        keep[keep.all(axis=1), -1] = False
        shape = len(own), self.rows.shape[1] - 1
        return Neighbours(self.distances[keep].reshape(shape), self.rows[keep].reshape(shape))

    def in_order(self) -> "Neighbours":
        """Sorted in place: by distance, with ties going to the lower row and NaN last."""
        distances, rows = self
        for has_ties in (False, True):  # the first sort is several times as fast
            is_tie = (distances[:, 1:] == distances[:, :-1]) & (rows[:, 1:] >= rows[:, :-1])
            mixed = np.flatnonzero(~(is_tie | (distances[:, 1:] > distances[:, :-1])).all(axis=1))
            if not len(mixed):
                break
            own = distances[mixed]
            order = np.lexsort((rows[mixed], own)) if has_ties else own.argsort()
            order += mixed[:, None] * rows.shape[1]
            distances[mixed], rows[mixed] = distances.take(order), rows.take(order)
        return self


class Pairs(NamedTuple):
    queries: Array
    rows: Array
    distances: Array = np.empty(0)  # candidates have none yet

    @classmethod
    def empty(cls, n_pairs: int = 0) -> "Pairs":
        return cls(np.empty(n_pairs, np.int64), np.empty(n_pairs, np.int64), np.empty(n_pairs))

    @classmethod
    def of_table(cls, distances: Array, rows: Array) -> "Pairs":
        queries = np.arange(len(rows), dtype=np.int64).repeat(rows.shape[1])
        return cls(queries, rows.ravel(), distances.ravel())

    @classmethod
    def joined(cls, lists: Sequence["Pairs"]) -> "Pairs":
        if len(lists) == 1:
            return lists[0]
        return cls(*map(np.concatenate, zip(cls.empty(), *lists, strict=True)))

    def where(self, which: Array) -> "Pairs":
        places = np.flatnonzero(which) if which.dtype == bool else which
        return Pairs(*(column.take(places) for column in self))

    def without(self, others: "Pairs", n_rows: int) -> "Pairs":
        """Those that are not among `others`. Neither list has a pair twice."""
        own, theirs = (pairs.queries * n_rows + pairs.rows for pairs in (self, others))
        return self.where(~np.isin(own, theirs, assume_unique=True))

    def within(self, radii: Array) -> "Pairs":
        own = radii[0] if (radii == radii[0]).all() else radii[self.queries]
        is_within = self.distances <= own
        return self if is_within.all() else self.where(is_within)

    def in_order(self) -> "Pairs":
        """By query, then by distance, with ties going to the lower row."""
        order, queries, distances = _sorted(self.queries, self.distances)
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


def _sorted(queries: Array, distances: Array) -> tuple[Array, Array, Array]:
    """The places, queries and distances of the pairs, by query and then by distance.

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
    """Collects each query's `count` nearest rows. Only those within `thresholds` are of use.

    `heaps` has them farthest first. The compiled loops use it as a max-heap, and sort it again.
    """

    def __init__(self, n_queries: int, count: int) -> None:
        shape, self.count = (n_queries, count), count
        self.heaps = Neighbours(np.full(shape, np.inf), np.full(shape, NO_ROW, np.int64))
        self.thresholds = self.heaps.distances[:, 0]  # a view, which falls as rows are offered

    def offer(self, pairs: Pairs) -> None:
        """Take in pairs that are new. A distance of NaN stands for "too far"."""
        pairs = pairs.within(self.thresholds)
        lengths = np.bincount(pairs.queries, minlength=len(self.thresholds))
        both = Nearest(len(lengths), lengths.max() + self.count).heaps
        order = pairs.queries.argsort(kind="stable")
        cells = pairs.queries[order] * both.rows.shape[1] + places_in_runs(lengths)
        for table, new, old in zip(both, (pairs.distances, pairs.rows), self.heaps, strict=True):
            table.ravel()[cells], table[:, -self.count :] = new[order], old[:, ::-1]
        for table, old in zip(both.in_order(), self.heaps, strict=True):
            old[:] = table[:, self.count - 1 :: -1]

    def hold(self, pairs: Pairs) -> None:
        """Take pairs that are the whole answer, in order."""
        self.heaps.distances[:, ::-1], self.heaps.rows[:, ::-1] = pairs.table(self.count)

    def pairs(self) -> Pairs:
        """All that it has, in order."""
        return Pairs.of_table(self.heaps.distances[:, ::-1], self.heaps.rows[:, ::-1])

    def part(self, queries: Array | slice) -> "Nearest":
        """An empty one for some of the queries."""
        return Nearest(len(self.thresholds[queries]), self.count)

    def put(self, queries: Array | slice, part: "Collector") -> None:
        """Take what a `part` has found for queries that have nothing here."""
        self.heaps.distances[queries], self.heaps.rows[queries] = part.heaps

    def widened(self, n_more: int, slacks: Array | float, n_rows: int) -> "Nearest":
        """An empty one that looks further, among `n_rows`: by more rows, or by a wider radius."""
        return Nearest(len(self.thresholds), min(self.count + n_more, n_rows))

    def forget(self, queries: Array) -> None:
        self.heaps.distances[queries], self.heaps.rows[queries] = np.inf, NO_ROW

    def restart(self, thresholds: Array) -> None:
        """Forget the rows, so that they may be offered again. Enough lie within `thresholds`."""
        self.heaps.distances[:], self.heaps.rows[:] = thresholds[:, None], NO_ROW


class Within:
    """Collects the pairs within each query's threshold, by the same methods."""

    count = 0

    def __init__(self, radii: Array) -> None:
        self.heaps = Neighbours(np.array(radii[:, None]), np.full((len(radii), 1), NO_ROW))
        self.thresholds = self.heaps.distances[:, 0]
        self._offered: list[Pairs] = []
        self._ordered: list[Pairs] = []

    def offer(self, pairs: Pairs) -> None:
        self._offered.append(pairs.within(self.thresholds))

    def hold(self, pairs: Pairs) -> None:
        if len(pairs.rows):
            self._ordered.append(pairs)

    def pairs(self) -> Pairs:
        lists = sorted(self._ordered, key=lambda pairs: pairs.queries[0])
        pairs = Pairs.joined(lists + self._offered)
        if self._offered or any(a.queries[-1] >= b.queries[0] for a, b in pairwise(lists)):
            pairs = pairs.in_order()
        self._offered, self._ordered = [], []
        self.hold(pairs)
        return pairs

    def part(self, queries: Array | slice) -> "Within":
        return Within(self.thresholds[queries])

    def put(self, queries: Array | slice, part: "Collector") -> None:
        """`queries` must rise."""
        pairs = part.pairs()
        own = (
            queries.start + pairs.queries if isinstance(queries, slice) else queries[pairs.queries]
        )
        self.hold(pairs._replace(queries=own))

    def widened(self, n_more: int, slacks: Array | float, n_rows: int) -> "Within":
        return Within(self.thresholds + slacks)

    def forget(self, queries: Array) -> None:
        pairs = self.pairs()
        self._ordered = []
        self.hold(pairs.where(~np.isin(pairs.queries, queries)))


Collector: TypeAlias = Nearest | Within

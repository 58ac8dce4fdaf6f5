"""Lists of (query, stored row, value), the form in which the stages of a search talk."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lpsketch._core.types import Array
from lpsketch._kernels.loading import kernels
from lpsketch._kernels.plain import NO_ROW, places_in_runs

Neighbours = tuple[Array, Array]  # distances and indices, each of shape (queries, m)

# Estimated distances keep their sign until they reach the user, so that negative ones still
# rank. This one marks a row whose sketch equals the query's, and so comes before them all.
SAME_ROW = -np.inf


def clipped(distances: Array) -> Array:
    return np.maximum(distances, 0.0)


class Pairs(NamedTuple):
    queries: Array
    rows: Array
    values: Array

    @classmethod
    def none(cls) -> "Pairs":
        return cls(np.empty(0, np.intp), np.empty(0, np.intp), np.empty(0, np.float32))

    @classmethod
    def of_table(cls, values: Array, rows: Array) -> "Pairs":
        queries = np.repeat(np.arange(len(rows)), rows.shape[1])
        return cls(queries, rows.ravel(), values.ravel())

    @classmethod
    def joined(cls, lists: Sequence["Pairs"]) -> "Pairs":
        return lists[0] if len(lists) == 1 else cls(*map(np.concatenate, zip(*lists, strict=True)))

    def where(self, which: Array) -> "Pairs":
        return Pairs(self.queries[which], self.rows[which], self.values[which])

    def in_order(self) -> "Pairs":
        """By query, then by value, with equal values going to the lower row."""
        return self.where(np.lexsort((self.rows, self.values, self._narrow_queries())))

    def best(self, count: int) -> "Pairs":
        """The first `count` of each query, in order."""
        pairs = self.in_order()
        return pairs.where(places_in_runs(np.bincount(pairs.queries)) < count)

    def table(self, count: int) -> Neighbours:
        """Values and rows, for pairs in order that have `count` of each query."""
        return self.values.reshape(-1, count), self.rows.reshape(-1, count)

    def _narrow_queries(self) -> Array:
        """NumPy sorts small integer types by radix."""
        return self.queries.astype(np.min_scalar_type(self.queries.max(initial=0)))


class Nearest:
    """Each query's `count` nearest so far, in order."""

    def __init__(self, n_queries: int, count: int) -> None:
        self.count, self.values = count, np.full((n_queries, count), np.inf)
        self.rows = np.full((n_queries, count), NO_ROW)

    @property
    def ceilings(self) -> Array:
        return self.values[:, -1]

    def add(self, pairs: Pairs) -> None:
        """Take in pairs that are new and listed by query. NaN stands for "too far"."""
        kernels().merge(self.values, self.rows, *pairs)


class Within:
    """The pairs within each query's radius so far."""

    def __init__(self, radii: Array) -> None:
        self.ceilings, self.lists = radii, [Pairs.none()]

    def add(self, pairs: Pairs) -> None:
        self.lists.append(pairs.where(pairs.values <= self.ceilings[pairs.queries]))


def matches(keys: Array, order: Array, low: Array, high: Array, most: int) -> tuple[Array, Array]:
    """Queries and rows, up to `most` each, whose key is in the query's range. Keys are sorted."""
    first = keys.searchsorted(low)
    counts = np.minimum(keys.searchsorted(high, side="right") - first, most)
    if not counts.any():
        return first[:0], first[:0]
    queries = np.repeat(np.arange(len(low)), counts)
    return queries, order[first[queries] + places_in_runs(counts)]


def without_self(neighbours: Neighbours, own: Array) -> Neighbours:
    """Drop each query's `own` index or, where equal rows crowded it out, its last neighbour."""
    distances, indices = neighbours
    keep = indices != own[:, None]
    keep[keep.all(axis=1), -1] = False
    return distances[keep].reshape(len(own), -1), indices[keep].reshape(len(own), -1)

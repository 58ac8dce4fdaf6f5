"""Finding the rows that may equal a query, by a key that equal rows share."""

from dataclasses import dataclass

import numpy as np

from lpsketch._core.masks import Mask, cached_per_mask
from lpsketch._core.rows import places_in_runs
from lpsketch._core.types import Array


@dataclass(frozen=True, eq=False)
class SortedKeys:
    keys: Array
    rows: Array

    @classmethod
    def of(cls, keys: Array) -> "SortedKeys":
        rows = np.argsort(keys, kind="stable")
        return cls(keys[rows], rows)

    def among(self, mask: Mask) -> "SortedKeys":
        return self if mask.is_full else self._allowed(mask)

    @cached_per_mask
    def _allowed(self, mask: Mask) -> "SortedKeys":
        is_allowed = mask.allowed[self.rows]
        return SortedKeys(self.keys[is_allowed], self.rows[is_allowed])

    def matches(self, low: Array, high: Array, most: int) -> tuple[Array, Array]:
        """Queries and rows, up to `most` each, whose key is in the query's range."""
        first = self.keys.searchsorted(low)
        counts = np.minimum(self.keys.searchsorted(high, side="right") - first, most)
        queries = np.arange(len(low), dtype=np.int64).repeat(counts)
        return queries, self.rows[first[queries] + places_in_runs(counts)]

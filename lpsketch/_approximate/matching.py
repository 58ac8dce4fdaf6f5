"""Finding the rows that may equal a query, by a key that equal rows share."""

from typing import NamedTuple

import numpy as np

from lpsketch._core.masks import Mask
from lpsketch._core.rows import places_in_runs
from lpsketch._core.types import Array

# Estimated distances keep their sign until they reach the user, so that negative ones still
# rank. This one marks a row whose sketch equals the query's, and so comes before them all.
SAME_ROW = -np.inf


class SortedKeys(NamedTuple):
    keys: Array
    rows: Array

    @classmethod
    def of(cls, keys: Array) -> "SortedKeys":
        rows = np.argsort(keys, kind="stable")
        return cls(keys[rows], rows)

    def among(self, mask: Mask) -> "SortedKeys":
        def allowed() -> SortedKeys:
            is_allowed = mask.allowed[self.rows]
            return SortedKeys(self.keys[is_allowed], self.rows[is_allowed])

        return self if mask.is_full else mask.derived(SortedKeys, allowed)

    def matches(self, low: Array, high: Array, most: int) -> tuple[Array, Array]:
        """Queries and rows, up to `most` each, whose key is in the query's range."""
        first = self.keys.searchsorted(low)
        counts = np.minimum(self.keys.searchsorted(high, side="right") - first, most)
        queries = np.arange(len(low), dtype=np.int64).repeat(counts)
        return queries, self.rows[first[queries] + places_in_runs(counts)]

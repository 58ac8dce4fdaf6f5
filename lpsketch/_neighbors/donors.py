"""The nearest rows that have a value in a given column, for each gap of some queries."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from lpsketch._core.pairs import Neighbours
from lpsketch._core.threads import spans
from lpsketch._core.types import Array

# A first list has this many rows for each donor that is needed, and grows by the second factor.
FIRST_LENGTH, GROWTH = 3, 4
# Listing so many more rows costs about as much as another search, on tables of 3000 to 30000 rows.
LISTED_PER_SEARCH = 64
# What a row of a list takes: in the search, and again for each gap of its query.
BYTES_PER_LISTED = 64
# The lists of a block of gaps should stay in cache.
MOST_LISTED = 2**19


class Gaps(NamedTuple):
    queries: Array  # rising
    columns: Array

    def where(self, which: Array | slice) -> "Gaps":
        return Gaps(self.queries[which], self.columns[which])


class Donors:
    """One list of a query's nearest rows serves most of its gaps. The others get a filtered search.

    `rows` are those of `search`. Columns that the same rows lack have equal numbers in `patterns`.
    """

    def __init__(self, search: Any, patterns: Array, count: int, memory: int) -> None:
        self.search, self.rows, self.patterns = search, search._fit_X, patterns
        self.count = min(count, len(self.rows))
        self.most_listed = min(memory // BYTES_PER_LISTED, MOST_LISTED)

    def of(self, X: Array, gaps: Gaps) -> Iterator[tuple[Gaps, Neighbours]]:
        """Each gap once. A column that has too few donors is filled up with distances of NaN."""
        length = min(FIRST_LENGTH * self.count, len(self.rows))
        while self._are_lists_cheaper(gaps, length):
            is_open = np.empty(len(gaps.queries), bool)
            for span in spans(len(is_open), self.most_listed // length):
                found, is_open[span] = self._from_lists(X, gaps.where(span), length)
                yield gaps.where(span).where(~is_open[span]), found
            gaps, length = gaps.where(is_open), min(GROWTH * length, len(self.rows))
        patterns = self.patterns[gaps.columns]
        for pattern in np.unique(patterns):
            own = gaps.where(patterns == pattern)
            yield own, self._filtered(X, own)

    def _are_lists_cheaper(self, gaps: Gaps, length: int) -> bool:
        """Than a filtered search for each query and pattern."""
        filtered = np.sort(gaps.queries * len(self.patterns) + self.patterns[gaps.columns])
        n_filtered = np.count_nonzero(np.diff(filtered, prepend=-1))
        n_lists = np.count_nonzero(np.diff(gaps.queries, prepend=-1))
        return bool(n_filtered > n_lists * (1 + length / LISTED_PER_SEARCH))

    def _from_lists(self, X: Array, gaps: Gaps, length: int) -> tuple[Neighbours, Array]:
        """The donors of the gaps that such lists settle, and whether each is still open."""
        queries, owners = np.unique(gaps.queries, return_inverse=True)
        distances, rows = self.search.kneighbors(X[queries], length)
        is_donor = ~np.isnan(self.rows.take(rows[owners] * X.shape[1] + gaps.columns[:, None]))
        is_open = (is_donor.sum(axis=1) < self.count) & (length < len(self.rows))
        is_donor, owners = is_donor[~is_open], owners[~is_open, None]
        places = np.argsort(~is_donor, axis=1, kind="stable")[:, : self.count]
        is_donor = np.take_along_axis(is_donor, places, axis=1)
        distances = np.where(is_donor, distances[owners, places], np.nan)
        return Neighbours(distances, rows[owners, places]), is_open

    def _filtered(self, X: Array, gaps: Gaps) -> Neighbours:
        """For gaps of one pattern."""
        queries, owners = np.unique(gaps.queries, return_inverse=True)
        among = ~np.isnan(self.rows[:, gaps.columns[0]])
        count = min(self.count, int(among.sum()))
        distances, rows = self.search.kneighbors(X[queries], count, among=among)
        return Neighbours(distances[owners], rows[owners])

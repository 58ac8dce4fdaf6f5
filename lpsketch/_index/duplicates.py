"""Equal rows. A search sees only the first of each, and its duplicates are put back afterwards."""

from typing import Any, Self

import numpy as np

from lpsketch._core.hashing import all_row_hashes, row_hashes
from lpsketch._core.masks import Mask, cached_per_mask
from lpsketch._core.pairs import Collector, Neighbours, Pairs
from lpsketch._core.rows import Rows, places_in_runs, row_sums
from lpsketch._core.search import Searching, in_blocks, settle
from lpsketch._core.threads import Runner
from lpsketch._core.types import Array

# Equal rows are set aside if this share of a sample repeats. Fewer cost a search little.
REPEATED_SHARE, SAMPLE_ROWS, SAMPLE_VALUES = 0.02, 1000, 2**18
# So do any number among fewer rows than this.
FEWEST_ROWS = 2000
# The temporaries of reworking a list of neighbours, for each of them.
BYTES_PER_NEIGHBOUR = 160


def has_repeats(rows: Rows) -> bool:
    if len(rows) < FEWEST_ROWS:
        return False
    size = int(np.clip(SAMPLE_VALUES / rows.values_per_row, 64, SAMPLE_ROWS))
    drawn = np.unique(np.random.RandomState(0).randint(len(rows), size=size, dtype=np.int64))
    return len(np.unique(row_hashes(rows.take(drawn)))) < (1 - REPEATED_SHARE) * len(drawn)


def _differ(A: Any, B: Any) -> Array:
    """Whether each row of `A` differs from that of `B`. NaN equals NaN."""
    if isinstance(A, np.ndarray):
        return ((A != B) & ~(np.isnan(A) & np.isnan(B))).any(axis=1)
    return row_sums(A != B) > 0


class Duplicates:
    """Groups of equal rows, numbered in the order of their first rows."""

    def __init__(self, originals: Array) -> None:
        self.originals = originals  # for each row, the first that equals it
        is_first = originals == np.arange(len(originals))
        self.distinct, self.groups = np.flatnonzero(is_first), (is_first.cumsum() - 1)[originals]
        self.by_group = np.argsort(originals, kind="stable")

    @classmethod
    def of(cls, rows: Rows, runner: Runner) -> Self:
        hashes = all_row_hashes(rows, runner)
        _, firsts, groups = np.unique(hashes, return_index=True, return_inverse=True)
        originals = firsts[groups]
        suspects = np.flatnonzero(originals != np.arange(len(rows)))

        def confirm(span: slice) -> None:  # unequal rows can share a hash
            some = suspects[span]
            unequal = some[_differ(rows.take(some), rows.take(originals[some]))]
            originals[unequal] = unequal

        runner.map(confirm, len(suspects), runner.rows_within(32 * rows.values_per_row))
        return cls(originals)

    @cached_per_mask
    def among(self, mask: Mask) -> "Members":
        return Members(self, mask)


class Members:
    """The allowed rows of each group. A search of the distinct rows runs under `groups`."""

    def __init__(self, duplicates: Duplicates, mask: Mask) -> None:
        self.distinct, self.n_rows = duplicates.distinct, len(mask.allowed)
        self.rows = duplicates.by_group[mask.allowed[duplicates.by_group]]
        groups = duplicates.groups[self.rows].astype(np.int64, copy=False)
        self.keys = groups * self.n_rows + self.rows  # they rise
        self.sizes = np.bincount(groups, minlength=len(self.distinct))
        self.starts, self.groups = self.sizes.cumsum() - self.sizes, Mask(self.sizes > 0)
        # Ties among groups go to the earlier first row, even if that is not allowed.
        self.has_lost_firsts = bool((self.groups.allowed > mask.allowed[self.distinct]).any())

    def search(self, inner: Searching, queries: Rows, found: Collector, runner: Runner) -> None:
        def with_members(span: slice, part: Collector) -> None:
            own = slice(*pairs.queries.searchsorted([span.start, span.stop]))
            some = Pairs(pairs.queries[own] - span.start, pairs.rows[own], pairs.distances[own])
            sizes = self.sizes[some.rows]
            if found.count:
                sizes = self._n_needed(some.table(groups.count), found.count).ravel()
            part.offer(self._listed(some, sizes))

        groups = found.widened(int(self.has_lost_firsts), 0.0, self.groups.count)
        inner(queries, groups, self.groups, runner)
        pairs, size = groups.pairs(), BYTES_PER_NEIGHBOUR * (groups.count + found.count + 1)
        in_blocks(with_members, found, runner.rows_within(size), runner.quietly(), 0)
        if self.has_lost_firsts and 0 < groups.count < self.groups.count:
            # A group that ties with the last one found may have an earlier allowed row.
            is_tied = found.thresholds == groups.thresholds
            is_tied &= found.heaps.rows[:, 0] > self.distinct[groups.heaps.rows[:, 0]]
            self._settle(inner, queries, np.flatnonzero(is_tied), found, runner)

    def _settle(
        self, inner: Searching, queries: Rows, in_doubt: Array, found: Collector, runner: Runner
    ) -> None:
        """Most groups may tie, but only those that start before a list's last row can enter it."""

        def search(queries: Rows, within: Collector, mask: Mask, runner: Runner) -> None:
            inner(queries, groups := within.part(slice(None)), mask, runner)
            pairs = groups.pairs()
            within.offer(self._listed(pairs, np.minimum(self.sizes[pairs.rows], found.count)))

        if len(in_doubt):
            allowed = self.groups.allowed & (self.distinct <= found.heaps.rows[in_doubt].max())
            settle(search, queries, in_doubt, found, Mask(allowed), runner)

    def _listed(self, pairs: Pairs, sizes: Array) -> Pairs:
        """Each pair with a group, repeated for the first `sizes` of its rows."""
        rows = self.rows[self.starts[pairs.rows].repeat(sizes) + places_in_runs(sizes)]
        return Pairs(pairs.queries.repeat(sizes), rows, pairs.distances.repeat(sizes))

    def _n_needed(self, found: Neighbours, count: int) -> Array:
        """How many rows of each group that was found are among its query's `count` nearest."""
        sizes = self.sizes[found.rows]
        last = (sizes.cumsum(axis=1) >= count).argmax(axis=1)
        cuts = np.take_along_axis(found.distances, last[:, None], axis=1)
        sizes[found.distances >= cuts] = 0
        missing, is_tied = count - sizes.sum(axis=1), found.distances == cuts
        queries, groups = np.nonzero(is_tied)[0], found.rows[is_tied]
        if len(queries) == len(missing):
            sizes[is_tied] = missing
            return sizes

        def up_to(rows: Array) -> Array:
            stops = self.keys.searchsorted(groups * self.n_rows + rows[queries], "right")
            return stops - self.starts[groups]

        # The earliest rows of the tied groups fill the rest. Bisection finds the last of them.
        low, high = np.zeros(len(missing), np.int64), np.full(len(missing), self.n_rows - 1)
        while (low < high).any():
            middle = (low + high) // 2
            is_enough = np.bincount(queries, up_to(middle)) >= missing
            low, high = np.where(is_enough, low, middle + 1), np.where(is_enough, middle, high)
        sizes[is_tied] = up_to(high)
        return sizes

"""Some consecutive rows and their search. A segment never changes, but for removing rows."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from lpsketch._core.caching import cached_property
from lpsketch._core.masks import Mask
from lpsketch._core.pairs import Collector, Pairs
from lpsketch._core.rows import Rows
from lpsketch._core.search import Search, Searching
from lpsketch._core.threads import Runner
from lpsketch._core.types import Array
from lpsketch._core.views import Subset
from lpsketch._index.duplicates import Duplicates
from lpsketch._index.mapped import MappedSearch
from lpsketch._metrics.base import Metric


@dataclass(frozen=True, eq=False)
class Segment:
    """A row's *place* counts all of `rows`. Its *number* counts only the live ones."""

    metric: Metric
    rows: Rows  # as the user gave them, or as sketches if only those are kept
    mapped: Rows  # the same under the metric's map
    duplicates: Duplicates | None
    search: Search  # of the distinct mapped rows
    removed: Array = field(default_factory=lambda: np.empty(0, np.int64))  # rising places

    def __len__(self) -> int:
        return len(self.rows) - len(self.removed)

    @cached_property
    def live(self) -> Mask:
        allowed = np.ones(len(self.rows), bool)
        allowed[self.removed] = False
        return Mask(allowed)

    def live_rows(self) -> Rows:
        return Subset(self.rows, self.live.places) if len(self.removed) else self.rows

    def allowing(self, among: Array) -> Mask:
        """The mask for a filter, which has a boolean for each number."""
        if among.all():
            return self.live
        if not len(self.removed):
            return Mask(among)
        allowed = self.live.allowed.copy()
        allowed[self.live.allowed] = among
        return Mask(allowed)

    def without(self, numbers: Array) -> Self:
        n_live_before = self.removed - np.arange(len(self.removed))
        places = numbers + n_live_before.searchsorted(numbers, "right")
        return replace(self, removed=np.sort(np.append(self.removed, places)))

    def pairs(self, queries: Rows, found: Collector, mask: Mask, runner: Runner) -> Pairs:
        """All that an empty collector gathers, with the rows' numbers."""
        if self.duplicates:
            self.duplicates.among(mask).search(self._searching, queries, found, runner)
        else:
            self._searching(queries, found, mask, runner)
        pairs = found.pairs()
        if not len(self.removed):
            return pairs
        return pairs._replace(rows=pairs.rows - self.removed.searchsorted(pairs.rows))

    def searched(self) -> Mask:
        """The search's own rows that stand for a live one."""
        return self.duplicates.among(self.live).groups if self.duplicates else self.live

    def searched_places(self, numbers: Array) -> Array:
        """Where the search has the rows of these numbers."""
        places = self.live.places[numbers] if len(self.removed) else numbers
        return self.duplicates.groups[places] if self.duplicates else places

    @cached_property
    def _searching(self) -> Searching:
        if not self.metric.changes_rows:
            return self.search.search
        rows = distinct_rows(self.rows, self.duplicates)
        mapped = MappedSearch(self.search.search, rows, self.metric)
        return mapped.search if self.metric.may_map(rows) else mapped.unmapped


def distinct_rows(rows: Rows, duplicates: Duplicates | None) -> Rows:
    return Subset(rows, duplicates.distinct) if duplicates else rows

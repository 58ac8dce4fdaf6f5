"""Some consecutive rows and their search. A segment never changes, but for removing rows."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from lpsketch._core.caching import cached_property
from lpsketch._core.masks import Mask
from lpsketch._core.rows import Rows
from lpsketch._core.threads import Runner
from lpsketch._core.types import Array
from lpsketch._core.views import Subset
from lpsketch._exact.pairs import Neighbours, Pairs
from lpsketch._exact.protocol import Answering, Search
from lpsketch._index.duplicates import Duplicates
from lpsketch._index.mapped import MappedSearch
from lpsketch._index.unmapped import UnmappedSearch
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

    def nearest(self, queries: Rows, count: int, mask: Mask, runner: Runner) -> Neighbours:
        if self.duplicates:
            found = self.duplicates.among(mask).nearest(self._answering, queries, count, runner)
        else:
            found = self._answering.nearest(queries, count, mask, runner)
        return Neighbours(found.distances, self._numbers(found.rows))

    def within(self, queries: Rows, radii: Array, mask: Mask, runner: Runner) -> Pairs:
        if self.duplicates:
            pairs = self.duplicates.among(mask).within(self._answering, queries, radii, runner)
        else:
            pairs = self._answering.within(queries, radii, mask, runner)
        return Pairs(pairs.queries, self._numbers(pairs.rows), pairs.distances)

    def searched(self) -> Mask:
        """The search's own rows that stand for a live one."""
        return self.duplicates.among(self.live).groups if self.duplicates else self.live

    def searched_places(self, numbers: Array) -> Array:
        """Where the search has the rows of these numbers."""
        places = self.live.places[numbers] if len(self.removed) else numbers
        return self.duplicates.groups[places] if self.duplicates else places

    @cached_property
    def _answering(self) -> Answering:
        if not self.metric.changes_rows:
            return self.search
        rows = distinct_rows(self.rows, self.duplicates)
        if self.metric.may_map(rows):
            return MappedSearch(self.search, rows, self.metric)
        return UnmappedSearch(rows, self.metric)

    def _numbers(self, places: Array) -> Array:
        return places - self.removed.searchsorted(places) if len(self.removed) else places


def distinct_rows(rows: Rows, duplicates: Duplicates | None) -> Rows:
    return Subset(rows, duplicates.distinct) if duplicates else rows

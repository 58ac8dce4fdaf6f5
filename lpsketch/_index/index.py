"""What an estimator holds: its rows in a few segments, each with a search."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from lpsketch._approximate.estimated import EstimatedSearch
from lpsketch._approximate.options import Report
from lpsketch._approximate.sample import recall_of
from lpsketch._approximate.search import ShortlistSearch
from lpsketch._core.masks import Mask
from lpsketch._core.rows import Rows
from lpsketch._core.threads import Runner, spans
from lpsketch._core.types import Array, Matrix
from lpsketch._core.views import Subset, chained, compacted
from lpsketch._exact.pairs import Neighbours, Pairs
from lpsketch._index import building
from lpsketch._index.delegated import DelegatedSearch
from lpsketch._index.segment import Segment
from lpsketch._index.settings import Settings
from lpsketch._metrics.base import Metric

# A segment takes in those after it when they reach this share of its own rows, which is 1/8 or 1/64
# of them all. That means a new exact index, which costs far more than adding to the sketches does.
MERGED_SHARE, MERGED_SHARE_WITH_SKETCHES = 1 / 7, 1 / 63
# A smaller segment costs a query more in calls than in distances, so it takes in any.
FEWEST_SEGMENT_ROWS = 256
# A segment drops its removed rows when they are this share of all.
MOST_REMOVED_SHARE = 1 / 2
# Shortlists are tuned afresh when the rows have grown by this factor, or when the sketches do not
# serve this share of them.
RETUNED_GROWTH, MOST_UNSKETCHED_SHARE = 2, 1 / 8


@dataclass(frozen=True, eq=False)
class Index:
    """Rows are numbered through the segments in turn. All but the first search exactly.

    Queries of None stand for the rows themselves. `among` has a boolean for each row.
    """

    settings: Settings
    segments: tuple[Segment, ...]
    n_tuned: int  # the rows that the first segment's sizes were chosen for
    is_built: bool = False  # whether the user has asked for `build_index`

    @classmethod
    def of(cls, rows: Rows, settings: Settings, runner: Runner) -> Self:
        settings = building.resolved(settings, rows)
        return cls(settings, (building.first_segment(rows, settings, runner),), len(rows))

    @property
    def metric(self) -> Metric:
        return self.settings.metric

    def __len__(self) -> int:
        return sum(map(len, self.segments))

    def rows(self) -> Rows:
        return chained([segment.live_rows() for segment in self.segments])

    def held(self) -> Rows:
        """The arrays that the rows are in, with any removed ones that those still have."""
        return Rows(*(part for segment in self.segments for part in segment.rows.parts))

    def nearest(
        self, X: Matrix | None, count: int, among: Array | None, runner: Runner
    ) -> Neighbours:
        """The nearest rows, by reduced distances. An estimated one may be negative."""
        queries = self._queries(X, runner)
        is_void = self._is_void(queries, runner)
        if not is_void.any():
            return self._nearest(queries, count, among, runner)
        rows = np.tile(self._numbers(among)[:count], (len(queries), 1))
        found = Neighbours(np.full(rows.shape, self.metric.void_distance), rows)
        if len(rest := np.flatnonzero(~is_void)):
            found.put(rest, self._nearest(Subset(queries, rest), count, among, runner))
        return found

    def shown(self, found: Neighbours) -> Neighbours:
        """With the distances that the user sees, which may be too large or small to rank by."""
        found = found._replace(distances=self.metric.distances(found.distances))
        return found.in_order() if self.metric.makes_ties else found

    def within(self, X: Matrix | None, radii: Array, among: Array | None, runner: Runner) -> Pairs:
        """The pairs within each query's radius, in order."""
        queries = self._queries(X, runner)
        is_void = self._is_void(queries, runner)
        if not is_void.any():
            return self._within(queries, radii, among, runner)
        [distance] = self.metric.distances(np.array([self.metric.void_distance]))
        numbers = self._numbers(among)
        reaching = np.flatnonzero(is_void & (radii >= distance))
        rows = np.tile(numbers, len(reaching))
        lists = [Pairs(reaching.repeat(len(numbers)), rows, np.full(len(rows), distance))]
        if len(rest := np.flatnonzero(~is_void)):
            pairs = self._within(Subset(queries, rest), radii[rest], among, runner)
            lists.append(pairs._replace(queries=rest[pairs.queries]))
        return Pairs.joined(lists).in_order()

    def built(self, runner: Runner) -> Self:
        for segment in self.segments:
            self._build(segment, runner)
        return replace(self, is_built=True)

    def extended(self, X: Matrix, runner: Runner) -> Self:
        """With a new segment, into which the small ones before it are merged."""
        self._check_may_change("partial_fit cannot extend")
        search, kept = self.segments[0].search, list(self.segments)
        X = search.kept(X, runner) if isinstance(search, EstimatedSearch) else X
        new, size = Rows(kept[0].rows.conform(X)), X.shape[0]
        merged: list[Segment] = []
        while kept and self._takes_in(kept[-1], size):
            size += len(kept[-1])
            merged.insert(0, kept.pop())
        rows = compacted(chained([*(segment.live_rows() for segment in merged), new]))
        if kept:
            last = building.exact_segment(rows, self.metric, runner)
            return self._holding([*kept, last], runner)
        return self._regrown(rows, runner)

    def without(self, numbers: Array, runner: Runner) -> Self:
        """Without the rows of these rising numbers, which are not all."""
        self._check_may_change("remove cannot shrink")
        segments, first_row = [], 0
        for segment in self.segments:
            start, stop = numbers.searchsorted([first_row, first_row + len(segment)])
            own = numbers[start:stop] - first_row
            segments.append(segment.without(own) if len(own) else segment)
            first_row += len(segment)
        return self._holding(self._purged(segments, MOST_REMOVED_SHARE, runner), runner)

    def purged(self, runner: Runner) -> Self:
        """With no removed row left in any search."""
        return self._holding(self._purged(self.segments, 0, runner), runner)

    def report(self) -> Report:
        first = self.segments[0]
        if isinstance(first.search, ShortlistSearch | EstimatedSearch):
            return first.search.report(first.searched())
        return Report("exact")

    def recall(self, runner: Runner) -> float | None:
        first = self.segments[0]
        if isinstance(first.search, ShortlistSearch):
            count = self.settings.sketching.n_neighbors
            return recall_of(first.search, count, first.searched(), runner.quietly())
        if isinstance(first.search, EstimatedSearch):
            return first.search.recall if first.live.is_full else None
        return 1.0

    def _queries(self, X: Matrix | None, runner: Runner) -> Rows:
        search = self.segments[0].search
        if X is None:
            return self.rows()
        return search.sketched(X, runner) if isinstance(search, EstimatedSearch) else Rows(X)

    def _nearest(
        self, queries: Rows, count: int, among: Array | None, runner: Runner
    ) -> Neighbours:
        found = None
        for first_row, segment, mask in self._allowed(among):
            distances, numbers = segment.nearest(queries, min(count, mask.count), mask, runner)
            part = Neighbours(distances, numbers + first_row if first_row else numbers)
            found = found.merged(part, count) if found else part
        assert found, "at least `count` rows are allowed"
        if self.settings.refines:
            reach = found.distances[:, -1]
            self.metric.check_in_range(reach)
            self.metric.check_none_lost(queries, self.metric.distances(reach), self.rows)
        return found

    def _within(self, queries: Rows, radii: Array, among: Array | None, runner: Runner) -> Pairs:
        lists, reduced = [], self.metric.reduced(radii)
        for first_row, segment, mask in self._allowed(among):
            part = segment.within(queries, reduced, mask, runner)
            lists.append(part._replace(rows=part.rows + first_row) if first_row else part)
        pairs = Pairs.joined(lists or [Pairs.none()])
        pairs = pairs.in_order() if len(lists) > 1 else pairs
        pairs = pairs._replace(distances=self.metric.distances(pairs.distances))
        if self.settings.refines:  # our searches look a little further, and these distances decide
            pairs = pairs.within(radii)
            self.metric.check_none_lost(queries, radii, self.rows)
        return pairs.in_order() if self.metric.makes_ties else pairs

    def _allowed(self, among: Array | None) -> Iterator[tuple[int, Segment, Mask]]:
        """Each segment that has an allowed row, with the number of its first row and its mask."""
        stop = 0
        for segment in self.segments:
            start, stop = stop, stop + len(segment)
            mask = segment.live if among is None else segment.allowing(among[start:stop])
            if mask.count:
                yield start, segment, mask

    def _numbers(self, among: Array | None) -> Array:
        return np.arange(len(self)) if among is None else np.flatnonzero(among)

    def _is_void(self, queries: Rows, runner: Runner) -> Array:
        if self.metric.void_distance is None:  # reading the queries may copy them
            return np.zeros(len(queries), bool)
        blocks = spans(len(queries), runner.rows_within(16 * queries.values_per_row))
        return np.concatenate([self.metric.is_void(queries[span]) for span in blocks])

    def _regrown(self, rows: Rows, runner: Runner) -> Self:
        """With one segment of `rows`, which start with those of the first."""
        settings = self.settings
        if settings.route != "shortlist" or len(rows) < RETUNED_GROWTH * self.n_tuned:
            first = building.successor(self.segments[0], rows, settings, runner)
            search = first.search
            n_unsketched = (
                len(search.sketches.unsketched) if isinstance(search, ShortlistSearch) else 0
            )
            if n_unsketched <= MOST_UNSKETCHED_SHARE * len(rows):
                return self._holding([first], runner)
        runner.say("tuning afresh, as the rows have doubled or changed in kind")
        first = building.first_segment(rows, settings, runner)
        return replace(self, n_tuned=len(rows))._holding([first], runner)

    def _takes_in(self, segment: Segment, n_rows: int) -> bool:
        if not self.settings.refines:  # such a search has nothing to build for new rows
            return True
        has_sketches = isinstance(segment.search, ShortlistSearch)
        share = MERGED_SHARE_WITH_SKETCHES if has_sketches else MERGED_SHARE
        return len(segment) < FEWEST_SEGMENT_ROWS or n_rows >= share * len(segment)

    def _purged(self, segments: Sequence[Segment], share: float, runner: Runner) -> list[Segment]:
        """The segments that have rows, each made anew if more than this share are removed."""
        result: list[Segment] = []
        for segment in filter(len, segments):
            # What the first segment has learned passes to the next, if it loses all its rows.
            earlier = segment if result else segments[0]
            if len(earlier.removed) > share * len(earlier.rows):
                rows = compacted(segment.live_rows())
                segment = building.successor(earlier, rows, self.settings, runner)
            result.append(segment)
        return result

    def _holding(self, segments: Sequence[Segment], runner: Runner) -> Self:
        if self.is_built:
            known = {id(segment.search) for segment in self.segments}
            for segment in segments:
                if id(segment.search) not in known:
                    self._build(segment, runner)
        return replace(self, segments=tuple(segments))

    def _build(self, segment: Segment, runner: Runner) -> None:
        segment.search.build_index(runner)
        if self.settings.refines:  # one query makes all that the live rows' mask needs
            segment.nearest(Rows(segment.rows[:1]), 1, segment.live, runner.quietly())

    def _check_may_change(self, refusal: str) -> None:
        search = self.segments[0].search
        if isinstance(search, DelegatedSearch) and search.is_precomputed:
            raise ValueError(f'{refusal} metric="precomputed". Call fit instead.')

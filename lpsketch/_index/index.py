"""What an estimator holds: its rows in a few segments, each with a search."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from lpsketch._core.checks import is_named
from lpsketch._core.pairs import RADIUS_SLACK, Collector, Nearest, Neighbours, Pairs, Within
from lpsketch._core.rows import Rows
from lpsketch._core.search import Report
from lpsketch._core.threads import Runner
from lpsketch._core.types import Array, Matrix
from lpsketch._core.views import chained, compacted
from lpsketch._index import building
from lpsketch._index.segment import Segment
from lpsketch._index.settings import Settings
from lpsketch._kernels.loading import retried_without_numba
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
    @retried_without_numba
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

    @retried_without_numba
    def nearest(
        self, X: Matrix | None, count: int, among: Array | None, runner: Runner
    ) -> Neighbours:
        """The nearest rows, by reduced distances. An estimated one may be negative."""
        queries = self._queries(X, runner)
        pairs = self._pairs(queries, lambda n: Nearest(len(queries), min(count, n)), among, runner)
        found = pairs.table(count)
        if self.settings.refines:
            self.metric.check_in_range(reach := found.distances[:, -1])
            self.metric.check_none_lost(queries, self.metric.distances(reach), self.rows)
        return found

    def shown(self, found: Neighbours) -> Neighbours:
        """With the distances that the user sees, which may be too large or small to rank by."""
        found = found._replace(distances=self.metric.distances(found.distances))
        return found.in_order() if self.metric.makes_ties else found

    @retried_without_numba
    def within(self, X: Matrix | None, radii: Array, among: Array | None, runner: Runner) -> Pairs:
        """The pairs within each query's radius, in order."""
        queries, refines = self._queries(X, runner), self.settings.refines
        reduced = self.metric.reduced(radii) * (RADIUS_SLACK if refines else 1)
        pairs = self._pairs(queries, lambda n: Within(reduced), among, runner)
        pairs = pairs._replace(distances=self.metric.distances(pairs.distances))
        if refines:  # the search has looked a little further, and these distances decide
            pairs = pairs.within(radii)
            self.metric.check_none_lost(queries, radii, self.rows)
        return pairs.in_order() if self.metric.makes_ties else pairs

    @retried_without_numba
    def built(self, runner: Runner) -> Self:
        return replace(self, segments=(), is_built=True)._holding(self.segments, runner)

    @retried_without_numba
    def extended(self, X: Matrix, runner: Runner) -> Self:
        """With a new segment, into which the small ones before it are merged."""
        self._check_may_change("partial_fit cannot extend")
        kept = list(self.segments)
        X = kept[0].search.as_stored(X, runner, to_keep=True)[:]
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

    @retried_without_numba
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

    @retried_without_numba
    def purged(self, runner: Runner) -> Self:
        """With no removed row left in any search."""
        return self._holding(self._purged(self.segments, 0, runner), runner)

    def report(self) -> Report:
        return self.segments[0].search.report(self.segments[0].searched())

    @retried_without_numba
    def recall(self, runner: Runner) -> float | None:
        first, count = self.segments[0], self.settings.sketching.n_neighbors
        return first.search.recall(count, first.searched(), runner.quietly())

    def _queries(self, X: Matrix | None, runner: Runner) -> Rows:
        return self.rows() if X is None else self.segments[0].search.as_stored(X, runner)

    def _pairs(
        self, queries: Rows, collector: Callable[[int], Collector], among: Any, runner: Runner
    ) -> Pairs:
        """Search each segment with a collector for its number of allowed rows, and merge them."""
        lists, stop = [], 0
        for segment in self.segments:
            start, stop = stop, stop + len(segment)
            mask = segment.live if among is None else segment.allowing(among[start:stop])
            if mask.count:
                pairs = segment.pairs(queries, collector(mask.count), mask, runner)
                lists.append(pairs._replace(rows=pairs.rows + start) if start else pairs)
        if len(lists) == 1:
            return lists[0]
        found = collector(len(self))
        found.offer(Pairs.joined(lists))
        return found.pairs()

    def _regrown(self, rows: Rows, runner: Runner) -> Self:
        """With one segment of `rows`, which start with those of the first."""
        settings = self.settings
        if settings.route != "shortlist" or len(rows) < RETUNED_GROWTH * self.n_tuned:
            first = building.successor(self.segments[0], rows, settings, runner)
            if first.search.report(first.searched()).n_unsketched <= MOST_UNSKETCHED_SHARE * len(
                rows
            ):
                return self._holding([first], runner)
        runner.say("tuning afresh, as the rows have doubled or changed in kind")
        first = building.first_segment(rows, settings, runner)
        return replace(self, n_tuned=len(rows))._holding([first], runner)

    def _takes_in(self, segment: Segment, n_rows: int) -> bool:
        if not self.settings.refines:  # such a search has nothing to build for new rows
            return True
        has_sketches = self.settings.route == "shortlist" and segment is self.segments[0]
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
            segments = [s if id(s.search) in known else self._built(s, runner) for s in segments]
        return replace(self, segments=tuple(segments))

    def _built(self, segment: Segment, runner: Runner) -> Segment:
        segment = replace(segment, search=segment.search.prepared(runner))
        if self.settings.refines:  # one query makes all that the live rows' mask needs
            segment.pairs(Rows(segment.rows[:1]), Nearest(1, 1), segment.live, runner.quietly())
        return segment

    def _check_may_change(self, refusal: str) -> None:
        if is_named(self.settings.delegate.get("metric"), "precomputed"):
            raise ValueError(f'{refusal} metric="precomputed". Call fit instead.')

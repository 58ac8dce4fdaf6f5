"""A search of mapped rows for queries that are not, with the rounding of the map put right."""

from typing import NamedTuple

import numpy as np

from lpsketch._core.masks import Mask
from lpsketch._core.pairs import Collector, Pairs
from lpsketch._core.rows import Rows, as_dense, as_float
from lpsketch._core.search import Searching, hand_over, in_blocks, settle
from lpsketch._core.threads import Runner, spans
from lpsketch._core.types import Array, Matrix
from lpsketch._core.views import Transformed
from lpsketch._metrics.base import MAPPED_BYTES, Metric


class MappedSearch(NamedTuple):
    """A pair is *blurred* if its query's slack exceeds the metric's tolerance. It is verified."""

    inner: Searching
    originals: Rows  # the rows of the search, before the map
    metric: Metric

    def search(self, queries: Rows, found: Collector, mask: Mask, runner: Runner) -> None:
        distance = self.metric.fixed_distance
        blocks = () if distance is None else spans(len(queries), self._block_rows(queries, runner))
        flags = [self.metric.has_fixed_distance(queries[span]) for span in blocks]
        if distance is None or not (is_fixed := np.concatenate(flags)).any():
            self._search(queries, found, mask, runner)
            return
        # All rows tie for such a query, so the first are its nearest.
        some = np.flatnonzero(is_fixed & (found.thresholds >= distance))
        rows = np.tile(mask.places[: found.count or None], len(some))
        owners = some.repeat(found.count or mask.count)
        found.offer(Pairs(owners, rows, np.full(len(rows), distance)))
        hand_over(self._search, queries, np.flatnonzero(~is_fixed), found, mask, runner)

    def unmapped(self, queries: Rows, found: Collector, mask: Mask, runner: Runner) -> None:
        """Takes every distance, for rows whose neighbours the map would lose."""

        def search(span: slice, part: Collector) -> None:
            X = as_dense(as_float(queries[span]))
            for tile in spans(mask.count, runner.rows_within(16 * rows.width + 64 * len(X))):
                places = mask.places[tile]
                distances = self.metric.unmapped(X, as_dense(as_float(rows.take(places))))
                part.offer(Pairs.of_table(distances, np.broadcast_to(places, distances.shape)))

        rows = self.originals
        in_blocks(search, found, runner.rows_within(2**14 + 8 * rows.width), runner, mask.count)

    def _search(self, queries: Rows, found: Collector, mask: Mask, runner: Runner) -> None:
        tolerance, mapped = self.metric.tolerance, self._mapped(queries, runner)
        if tolerance is None:
            self.inner(mapped, found, mask, runner)
            return
        # Where all pairs are blurred, one more row shows whether the last neighbour is in doubt.
        slacks = self._slacks(queries, runner)
        wider = found.widened(1 if tolerance == 0 else 0, slacks, mask.count)
        self.inner(mapped, wider, mask, runner)
        pairs, reached = wider.pairs(), wider.thresholds.copy()
        with np.errstate(invalid="ignore"):
            blurred = np.flatnonzero(slacks[pairs.queries] >= tolerance * pairs.distances)
        if not len(blurred) and wider.count == found.count:
            found.hold(pairs)
            return
        doubted = pairs.where(blurred)
        pairs.distances[blurred] = verified(self.metric, queries, self.originals, doubted, runner)
        if not found.count:
            found.offer(pairs)
            return
        distances, rows = pairs.table(wider.count).in_order()
        found.hold(Pairs.of_table(distances[:, : found.count], rows[:, : found.count]))
        if wider.count < mask.count:
            with np.errstate(invalid="ignore"):
                in_doubt = (slacks >= tolerance * found.thresholds) & (slacks > self.metric.floor)
            in_doubt &= reached <= found.thresholds + 2 * slacks
            settle(self._search, queries, np.flatnonzero(in_doubt), found, mask, runner)

    def _mapped(self, queries: Rows, runner: Runner) -> Rows:
        def mapped(X: Matrix) -> Matrix:
            return self.metric.rows(self.originals.conform(X))

        if len(queries) <= self._block_rows(queries, runner):
            return Rows(mapped(queries[:]))
        return Transformed(queries, mapped)

    def _slacks(self, queries: Rows, runner: Runner) -> Array:
        blocks = spans(len(queries), self._block_rows(queries, runner))
        return np.concatenate([self.metric.slacks(queries[s], self.originals) for s in blocks])

    def _block_rows(self, queries: Rows, runner: Runner) -> int:
        return runner.rows_within(16 * max(queries.values_per_row, self.originals.values_per_row))


def verified(metric: Metric, queries: Rows, rows: Rows, pairs: Pairs, runner: Runner) -> Array:
    """The reduced distances of blurred pairs, from queries and rows that are not mapped."""
    if not metric.verifies:
        return np.zeros(len(pairs.rows))

    def of_some(span: slice) -> Array:
        both = queries.take(pairs.queries[span]), rows.take(pairs.rows[span])
        return metric.verified(*(as_dense(as_float(X)) for X in both))

    size = runner.rows_within(64 * rows.width, MAPPED_BYTES)
    if len(pairs.rows) <= size:
        return of_some(slice(None))
    return runner.fill(np.empty(len(pairs.rows)), of_some, size)

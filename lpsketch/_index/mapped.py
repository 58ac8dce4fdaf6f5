"""A search of mapped rows for queries that are not, with the rounding of the map put right."""

from typing import NamedTuple

import numpy as np

from lpsketch._core.masks import Mask
from lpsketch._core.rows import Rows, as_dense, as_float
from lpsketch._core.threads import Runner, spans
from lpsketch._core.types import Array, Matrix
from lpsketch._core.views import Transformed
from lpsketch._exact.pairs import Neighbours, Pairs
from lpsketch._exact.protocol import Answering
from lpsketch._index.ties import settle
from lpsketch._metrics.base import MAPPED_BYTES, Metric


class MappedSearch(NamedTuple):
    """A pair is *blurred* if its query's slack exceeds the metric's tolerance. It is verified."""

    search: Answering
    originals: Rows  # the rows of the search, before the map
    metric: Metric

    def nearest(self, queries: Rows, count: int, mask: Mask, runner: Runner) -> Neighbours:
        tolerance = self.metric.tolerance
        # Where all pairs are blurred, one more row shows whether the last neighbour is in doubt.
        length = min(count + 1 if tolerance == 0 else count, mask.count)
        found = self.search.nearest(self._mapped(queries, runner), length, mask, runner)
        if tolerance is None:
            return found
        slacks = self._slacks(queries, runner)
        with np.errstate(invalid="ignore"):
            is_blurred = slacks[:, None] >= tolerance * found.distances
        if not is_blurred.any():
            return found.first(count)
        may_have_more = found.distances[:, -1] <= found.distances[:, count - 1] + 2 * slacks
        may_have_more &= slacks > self.metric.floor
        in_doubt = np.flatnonzero(is_blurred[:, count - 1] & may_have_more & (length < mask.count))
        pairs = is_blurred.nonzero()[0], found.rows[is_blurred]
        found.distances[is_blurred] = self._verified(queries, *pairs, runner)
        result = found.in_order().first(count)
        settle(result, in_doubt, queries, self.within, mask, runner)
        return result

    def within(self, queries: Rows, radii: Array, mask: Mask, runner: Runner) -> Pairs:
        tolerance, mapped = self.metric.tolerance, self._mapped(queries, runner)
        if tolerance is None:
            return self.search.within(mapped, radii, mask, runner)
        slacks = self._slacks(queries, runner)
        found = self.search.within(mapped, radii + slacks, mask, runner)
        with np.errstate(invalid="ignore"):
            blurred = np.flatnonzero(slacks[found.queries] >= tolerance * found.distances)
        if not len(blurred):
            return found
        pairs = found.queries[blurred], found.rows[blurred]
        found.distances[blurred] = self._verified(queries, *pairs, runner)
        return found.in_order()

    def _mapped(self, queries: Rows, runner: Runner) -> Rows:
        def mapped(X: Matrix) -> Matrix:
            return self.metric.rows(self.originals.conform(X))

        if len(queries) <= self._block_rows(queries, runner):
            return Rows(mapped(queries[:]))
        return Transformed(queries, mapped)

    def _slacks(self, queries: Rows, runner: Runner) -> Array:
        blocks = spans(len(queries), self._block_rows(queries, runner))
        return np.concatenate([self.metric.slacks(queries[s], self.originals) for s in blocks])

    def _verified(self, queries: Rows, which: Array, rows: Array, runner: Runner) -> Array:
        if not self.metric.verifies:
            return np.zeros(len(rows))

        def verified(span: slice) -> Array:
            pairs = queries.take(which[span]), self.originals.take(rows[span])
            return self.metric.verified(*(as_dense(as_float(X)) for X in pairs))

        size = runner.rows_within(64 * self.originals.width, MAPPED_BYTES)
        if len(rows) <= size:
            return verified(slice(None))
        return runner.fill(np.empty(len(rows)), verified, size)

    def _block_rows(self, queries: Rows, runner: Runner) -> int:
        return runner.rows_within(16 * max(queries.values_per_row, self.originals.values_per_row))

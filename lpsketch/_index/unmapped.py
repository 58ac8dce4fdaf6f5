"""Every distance from the rows themselves, for rows whose neighbours a map would lose."""

from typing import NamedTuple

import numpy as np

from lpsketch._core.masks import Mask
from lpsketch._core.rows import Rows, as_dense, as_float
from lpsketch._core.threads import Runner, spans
from lpsketch._core.types import Array
from lpsketch._exact.blocks import nearest_in_blocks, within_in_blocks
from lpsketch._exact.bounded_scan import BYTES_PER_SCORE, contenders
from lpsketch._exact.pairs import Neighbours, Pairs
from lpsketch._metrics.base import Metric


class UnmappedSearch(NamedTuple):
    rows: Rows
    metric: Metric

    def nearest(self, queries: Rows, count: int, mask: Mask, runner: Runner) -> Neighbours:
        def search(span: slice) -> Neighbours:
            distances = self._distances(queries.section(span), mask, runner)
            which, places = np.divmod(contenders(distances, count), mask.count)
            pairs = Pairs(which, mask.places[places], distances[which, places])
            return pairs.nearest(count).table(count)

        size = runner.rows_within(BYTES_PER_SCORE * mask.count + 8 * self.rows.width)
        return nearest_in_blocks(search, (len(queries), count), size, runner, mask.count)

    def within(self, queries: Rows, radii: Array, mask: Mask, runner: Runner) -> Pairs:
        def search(span: slice) -> Pairs:
            distances = self._distances(queries.section(span), mask, runner)
            which, places = np.nonzero(distances <= radii[span, None])
            return Pairs(which, mask.places[places], distances[which, places]).in_order()

        size = runner.rows_within(BYTES_PER_SCORE * mask.count + 8 * self.rows.width)
        return within_in_blocks(search, len(queries), size, runner, mask.count)

    def _distances(self, queries: Rows, mask: Mask, runner: Runner) -> Array:
        X, size = as_dense(as_float(queries[:])), runner.rows_within(16 * self.rows.width)
        tiles = (as_dense(self.rows.take(mask.places[s])) for s in spans(mask.count, size))
        return np.hstack([self.metric.unmapped(X, as_float(tile)) for tile in tiles])

"""Answers to the queries that a metric sets aside, in the distances that the user sees."""

from typing import NamedTuple

import numpy as np

from lpsketch._core.masks import Mask
from lpsketch._core.rows import Rows
from lpsketch._core.threads import Runner, spans
from lpsketch._core.types import Array
from lpsketch._core.views import Subset
from lpsketch._exact.blocks import BYTES_PER_NEIGHBOUR
from lpsketch._exact.pairs import Neighbours, Pairs
from lpsketch._index.delegated import DelegatedSearch
from lpsketch._metrics.base import Metric


def set_aside(queries: Rows, metric: Metric, stored: Rows, runner: Runner) -> Array:
    """Their numbers."""
    if not metric.sets_queries_aside:  # reading the queries may copy them
        return np.empty(0, np.intp)
    found = []
    for span in spans(len(queries), runner.rows_within(16 * queries.values_per_row)):
        if (own := metric.is_set_aside(queries[span], stored)) is not None:
            found.append(span.start + own.nonzero()[0])
    return np.concatenate(found) if found else np.empty(0, np.intp)


class VoidAnswers(NamedTuple):
    """For queries that are at one distance from all rows."""

    distance: float

    def nearest(self, queries: Rows, count: int, mask: Mask, runner: Runner) -> Neighbours:
        rows = np.tile(mask.places[:count], (len(queries), 1))
        return Neighbours(np.full(rows.shape, self.distance), rows)

    def within(self, queries: Rows, radii: Array, mask: Mask, runner: Runner) -> Pairs:
        reaching = np.flatnonzero(self.distance <= radii)
        rows = np.tile(mask.places, len(reaching))
        return Pairs(reaching.repeat(mask.count), rows, np.full(len(rows), self.distance))


class LibraryAnswers(NamedTuple):
    """scikit-learn's, but with ties going to the lower index."""

    search: DelegatedSearch

    def nearest(self, queries: Rows, count: int, mask: Mask, runner: Runner) -> Neighbours:
        found = self.search.nearest(queries, min(count + 1, mask.count), mask, runner).in_order()
        result = found.first(count)
        if count < mask.count:
            tied = np.flatnonzero(~(found.distances[:, count] > found.distances[:, count - 1]))
            for span in spans(len(tied), runner.rows_within(BYTES_PER_NEIGHBOUR * mask.count)):
                every = self.search.nearest(Subset(queries, tied[span]), mask.count, mask, runner)
                result.put(tied[span], every.in_order().first(count))
        return result

    def within(self, queries: Rows, radii: Array, mask: Mask, runner: Runner) -> Pairs:
        return self.search.within(queries, radii, mask, runner)

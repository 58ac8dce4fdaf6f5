"""Queries under a metric's map, and their answers back in the metric's own distances."""

import numpy as np

from lpsketch._core.rows import Rows
from lpsketch._core.threads import Runner, spans
from lpsketch._core.types import Array
from lpsketch._core.views import Subset, Transformed
from lpsketch._exact.pairs import Neighbours, Pairs
from lpsketch._index.metrics import MetricMap


class MappedQueries:
    """`rows` are those to search for. The others are void: all rows tie for them."""

    def __init__(self, given: Rows, metric: MetricMap, stored: Rows, runner: Runner) -> None:
        self.metric, self.n_queries = metric, len(given)
        size = runner.rows_within(16 * max(given.values_per_row, stored.values_per_row))
        blocks = spans(len(given), size)
        is_void = np.concatenate([metric.is_void(stored.conform(given[span])) for span in blocks])
        self.void, self.chosen = is_void.nonzero()[0], (~is_void).nonzero()[0]
        if len(blocks) == 1:
            mapped = Rows(metric.rows(stored.conform(given[:])))
        else:
            mapped = Transformed(given, lambda X: metric.rows(stored.conform(X)))
        self.rows = Subset(mapped, self.chosen) if len(self.void) else mapped

    def neighbours(self, found: Neighbours, among: Array | None) -> Neighbours:
        """From those of `rows`. A void query gets the first rows that are allowed."""
        shape = self.n_queries, found.rows.shape[1]
        distances, rows = np.full(shape, self.metric.void_distance), np.empty(shape, np.intp)
        distances[self.chosen] = self.metric.distances(found.distances)
        rows[self.chosen] = found.rows
        if len(self.void):
            rows[self.void] = (
                np.arange(shape[1]) if among is None else among.nonzero()[0][: shape[1]]
            )
        # The map of the distances may have made ties.
        if len(tied := (distances[:, 1:] == distances[:, :-1]).any(axis=1).nonzero()[0]):
            order = np.lexsort((rows[tied], distances[tied]))
            rows[tied] = np.take_along_axis(rows[tied], order, axis=1)
        return Neighbours(distances, rows)

    def pairs(self, found: Pairs, radii: Array, allowed: Array) -> Pairs:
        lists = [
            Pairs(self.chosen[found.queries], found.rows, self.metric.distances(found.distances))
        ]
        if len(void := self.void[self.metric.void_distance <= radii[self.void]]):
            every_row = np.tile(np.flatnonzero(allowed), (len(void), 1))
            tied = Pairs.of_table(np.full(every_row.shape, self.metric.void_distance), every_row)
            lists.append(tied._replace(queries=void[tied.queries]))
        return Pairs.joined(lists).within(radii).in_order()

"""Search under a metric that is a Minkowski distance after a map of the rows."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from lpsketch._approximate.options import Report
from lpsketch._core.rows import Rows, as_dense, is_memory_mapped
from lpsketch._core.threads import Runner
from lpsketch._core.types import Array, Matrix, State
from lpsketch._core.views import Subset, Transformed
from lpsketch._exact.pairs import Neighbours, Pairs
from lpsketch._index.metrics import MetricMap
from lpsketch._index.row_search import RowSearch


def mapped_rows(rows: Rows, metric: MetricMap, runner: Runner) -> Rows:
    """A copy if it fits in `working_memory`. Otherwise, rows are mapped each time they are read."""
    if not metric.changes_rows:
        return rows
    view = Transformed(rows, metric.rows)
    if _stays_a_view(rows, runner):
        return view
    if rows.is_sparse:
        return Rows(view[:])
    size = runner.rows_within(32 * rows.width, 2**21)
    return Rows(runner.fill(np.empty((len(rows), view.width)), lambda s: as_dense(view[s]), size))


def _stays_a_view(rows: Rows, runner: Runner) -> bool:
    too_large = 8 * len(rows) * rows.values_per_row > runner.memory and not rows.is_sparse
    return too_large or any(map(is_memory_mapped, rows.parts))


@dataclass(frozen=True, eq=False)
class MappedSearch:
    stored: Rows  # as the user gave them
    metric: MetricMap
    inner: RowSearch  # of the mapped rows

    def kneighbors(self, X: Matrix | None, count: int, runner: Runner) -> Neighbours:
        queries, chosen, n_queries = self._mapped_queries(X, runner)
        # All rows tie for a void query, so it gets the first ones.
        distances = np.full((n_queries, count), self.metric.void_distance)
        rows = np.tile(np.arange(count, dtype=np.intp), (n_queries, 1))
        if len(chosen):
            found = self.inner.nearest(queries, count, runner)
            distances[chosen], rows[chosen] = self.metric.distances(found.distances), found.rows
        # The map of the distances may have made ties.
        tied = np.flatnonzero((distances[:, 1:] == distances[:, :-1]).any(axis=1))
        rows[tied] = np.take_along_axis(rows[tied], np.lexsort((rows[tied], distances[tied])), 1)
        return Neighbours(distances, rows)

    def radius_neighbors(self, X: Matrix | None, radii: Array, runner: Runner) -> Pairs:
        queries, chosen, _ = self._mapped_queries(X, runner)
        void = np.setdiff1d(np.flatnonzero(self.metric.void_distance <= radii), chosen)
        every_row = np.tile(np.arange(len(self.stored)), (len(void), 1))
        tied = Pairs.of_table(np.full(every_row.shape, self.metric.void_distance), every_row)
        lists = [tied._replace(queries=void[tied.queries])]
        if len(chosen):
            found = self.inner.within(queries, self.metric.radii(radii[chosen]), runner)
            distances = self.metric.distances(found.distances)
            lists.append(Pairs(chosen[found.queries], found.rows, distances))
        pairs = Pairs.joined(lists)
        return pairs.within(radii).in_order()

    def extended(self, X: Matrix, runner: Runner) -> Self:
        stored, mapped = self.stored.append(X), self.inner.stored
        if not self.metric.changes_rows:
            mapped = stored
        elif isinstance(mapped, Transformed) or _stays_a_view(stored, runner):
            mapped = Transformed(stored, self.metric.rows)
        else:
            mapped = mapped.append(self.metric.rows(self.stored.conform(X)))
        return replace(self, stored=stored, inner=self.inner.grown_to(mapped, runner))

    def report(self) -> Report:
        return self.inner.report()

    def state(self) -> State:
        return self.inner.state() | {"stored": self.stored, "map": self.metric.arrays}

    def _mapped_queries(self, X: Matrix | None, runner: Runner) -> tuple[Rows, Array, int]:
        """Those that are not void, their numbers, and the number of all."""
        given = self.stored if X is None else Transformed(Rows(X), self.stored.conform)
        size = runner.rows_within(16 * max(given.values_per_row, self.stored.values_per_row))
        is_void = np.empty(len(given), bool)
        for start in range(0, len(given), size):
            is_void[start : start + size] = self.metric.is_void(given[start : start + size])
        mapped = self.inner.stored if X is None else Transformed(given, self.metric.rows)
        chosen = np.flatnonzero(~is_void)
        return Subset(mapped, chosen) if is_void.any() else mapped, chosen, len(given)

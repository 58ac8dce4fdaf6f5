"""The 8-bit scan: lower bounds on Euclidean distances, from a few principal components in bytes.

Let P be the projection of `Components`, in exact arithmetic, and let a row x be within the
threshold t of a query q. Write x' and q' for their decoded points.

1. |Pq - Px| <= s t, where s is the stretch over the unit of the scaling.
2. |x' - Px| <= e(x): the rounding of the projection, plus the error of the codes. Likewise for q.
3. So |q' - x'| <= T + e(x), with the query's *reach* T = s t + e(q). Squared and rearranged:

       |x'|^2 - e(x)^2 - 2 T e(x) - 2 q'.x'  <=  T^2 - |q'|^2

   The left side is the score, of which the first two terms are the bias. The right is the limit.
4. The product of the bytes is exact. The rest takes under 16 roundings in float32, of terms whose
   sizes add up to at most 2 (|x'|^2 + e(x)^2 + T^2 + |q'|^2). So moving each of those four squares
   by the share SLACK, in the row's favour, outweighs them. e is at least 1e-14, which outweighs
   underflow. A row that is too long for float32 has a bias of -inf. Such a query is not served.
5. A cluster's box holds the exact leading coordinates of its rows. By 1 and 2, it is within T of
   the query's computed ones.
"""

from bisect import bisect
from collections.abc import Iterator
from dataclasses import replace
from math import ceil
from typing import Self

import numpy as np

from lpsketch._core.masks import Mask
from lpsketch._core.pairs import Collector, Nearest, Pairs
from lpsketch._core.rows import Rows
from lpsketch._core.state import record
from lpsketch._core.threads import Runner
from lpsketch._core.types import Array, Matrix
from lpsketch._exact import costs
from lpsketch._exact.bytes.components import LONGEST_ROW, Components, component_cost, scoring_cost
from lpsketch._exact.bytes.index import HEAD_WIDTH, ByteIndex, Coded, coded_queries, coded_width
from lpsketch._exact.clustering import Centroids, members
from lpsketch._exact.pruner import Budget, ExactIndex
from lpsketch._exact.refine import Refiner
from lpsketch._kernels.arrays import (
    BOX_WIDTH,
    BYTE_BLOCK_ROWS,
    ERROR,
    N_FLOATS,
    POSITION_BITS,
    ROUGH_ERROR,
    Boxes,
    ByteQueries,
)
from lpsketch._kernels.loading import loops
from lpsketch._metrics.base import Metric

SLACK = 2.0**-18
# The error of a point's codes is itself computed in float32, to well within this factor.
ERROR_ROUNDING = 1.001
# The table scan is faster on narrower rows. Wider ones leave a projection's rounding no room.
FEWEST_COLUMNS, MOST_PROJECTED_COLUMNS = 32, 2**16
# The index may take this many bytes for each value and for each row.
ROOM_PER_VALUE, ROOM_PER_ROW = 1, 32
# Clusters have at least this many rows on average, and there are at most root n of them.
ROWS_PER_BOX = 384
# They may grow to this size, if their padding would leave no room for the components.
MOST_ROWS_PER_BOX = 2048
# Building costs this much for each value, each row and each column, in the unit of `costs`.
CODING_VALUE, CODING_ROW, CODING_COLUMN = 7, 1200, 2e5
# Components may cost this much for each value, and each needs so many rows to repay learning it.
# That keeps building within about twice the table scan's time.
MOST_CODING_VALUE, ROWS_PER_COMPONENT, ALWAYS_AFFORDABLE_WIDTH = 21, 32, 132
# A cluster is fetched once for this many queries.
QUERIES_PER_FETCH = 512
# The first threshold comes from nearby clusters that have so many rows, and so many seeds for each
# neighbour.
NEARBY_ROWS, SEEDED_PER_NEIGHBOUR = 1000, 1.5


@record
class ByteScan(ExactIndex):
    components: Components
    index: ByteIndex
    corners: Array  # of each cluster's box

    call_cost = 2e5

    @staticmethod
    def building_cost(rows: Rows, metric: Metric, runner: Runner) -> float | None:
        is_in_range = FEWEST_COLUMNS <= rows.width <= MOST_PROJECTED_COLUMNS
        if rows.is_sparse or metric.formula.even_order != 2 or not is_in_range:
            return None
        if len(rows) >= 2 ** (POSITION_BITS - 1) or _most_width(rows) < BOX_WIDTH:
            return None
        return len(rows) * (CODING_VALUE * rows.width + CODING_ROW) + CODING_COLUMN * rows.width

    @classmethod
    def build(cls, rows: Rows, metric: Metric, to_beat: float, runner: Runner) -> Self | None:
        affordable = int(MOST_CODING_VALUE * len(rows) * rows.width / component_cost(rows))
        affordable = max(min(affordable, len(rows) // ROWS_PER_COMPONENT), ALWAYS_AFFORDABLE_WIDTH)
        widths = max(min(_most_width(rows), affordable), 1), _most_width(rows, has_matrix=False)
        components, expected = runner.alone(
            lambda: Components.of(rows, metric, widths, loops.byte_cost)
        )
        return None if expected > to_beat else cls.of(rows, metric, components, runner)

    @classmethod
    def of(cls, rows: Rows, metric: Metric, components: Components, runner: Runner) -> Self:
        signs, size = np.ones(components.width, np.float32), runner.rows_within(32 * rows.width)
        count = _n_clusters(rows, components)
        centroids = Centroids.of(rows, lambda X: components.project(X).points, count, size, runner)
        coded, labels = Coded.empty(len(rows), components.width), np.empty(len(rows), np.int32)
        corners = np.empty((len(rows), 2, BOX_WIDTH), np.float32)

        def encode(span: slice) -> None:
            leading, points, roundings = components.project(rows[span])
            coded.write(span, _as_rows(Coded.of(points, signs), roundings))
            labels[span] = centroids.nearest(points)
            corners[span, 0] = leading - roundings[:, None]
            corners[span, 1] = leading + roundings[:, None]

        runner.map(encode, len(rows), size, "indexing")
        index = ByteIndex.of(coded, labels, Coded.of(centroids.points, signs))
        return cls(rows, metric, components, index, _boxes(corners, labels, len(centroids)))

    def among(self, mask: Mask, n_queries: int) -> Self:
        return self if mask.is_full else replace(self, index=self.index.among(mask))

    def prepare(self, queries: Rows, count: int, runner: Runner) -> int:
        query_bytes = 24 * self.stored.width + 32 * self.components.width + 200 * count + 1000
        return min(QUERIES_PER_FETCH, runner.rows_within(query_bytes, 2**26))

    def candidates(
        self, X: Matrix, found: Collector, mask: Mask, budget: Budget
    ) -> Iterator[Pairs]:
        leading, points, roundings = self.components.project(X)
        queries, coded = coded_queries(points, np.ones(points.shape[1], np.float32))
        errors = ERROR_ROUNDING * coded.floats[:, ERROR] + roundings
        if isinstance(found, Nearest):
            self._seed(X, queries, mask, found)

        visit, n_visits, n_terms = 0, len(points) * len(self.corners), 0
        while visit < n_visits:
            with np.errstate(over="ignore"):
                reaches = found.thresholds / self.components.scaling.unit
                reaches = reaches * self.components.stretch + errors
            budget.is_exceeded |= reaches > LONGEST_ROW
            reaches[budget.is_exceeded] = 0
            queries.factors[:, ERROR] = -2 * reaches
            squares = (1 + SLACK) * np.square(reaches)
            limits = (squares - (1 - SLACK) * coded.biases).astype(np.float32)
            boxes = Boxes(self.corners, leading, np.where(budget.is_exceeded, -1, squares))
            pairs, visit, n_new = loops.byte_scan(self.index.codes, queries, limits, boxes, visit)
            budget.progress, n_terms = visit / n_visits, n_terms + n_new
            yield pairs
        n_scored = n_terms / queries.values.size
        each = scoring_cost(self.stored, points.shape[1], loops.byte_cost, n_scored)
        budget.scoring = len(points) * each

    def _seed(self, X: Matrix, queries: ByteQueries, mask: Mask, found: Nearest) -> None:
        """Set the thresholds from the best rows nearby. The scan will meet those rows again."""
        index, depth = self.index, found.count / mask.share
        n_nearby = NEARBY_ROWS * max(depth / costs.USUAL_NEIGHBOURS, 1) ** 0.5 + 3 * depth
        probes = index.probes(queries, ceil(n_nearby * len(self.corners) / len(self.stored)) + 1)
        n_seeds = ceil(SEEDED_PER_NEIGHBOUR * found.count)
        seeds = index.rows_at(index.lowest(queries, probes, n_seeds))
        pairs = Pairs((seeds >= 0).nonzero()[0], seeds[seeds >= 0])
        Refiner(self.stored, self.metric, X).offer(pairs, found, rough=True)
        with np.errstate(over="ignore"):
            found.restart(found.thresholds * (1 + ROUGH_ERROR))


def _as_rows(coded: Coded, roundings: Array) -> Coded:
    errors = ERROR_ROUNDING * coded.floats[:, ERROR] + roundings
    coded.floats[:, ERROR] = np.where(errors < np.inf, errors, 0)
    squares = np.square(errors, dtype=np.float64)
    return coded._replace(biases=(1 - SLACK) * coded.biases - (1 + SLACK) * squares)


def _boxes(corners: Array, labels: Array, n_clusters: int) -> Array:
    """From the boxes of the rows to those of their clusters. An empty one is infinitely far."""
    boxes = np.empty((n_clusters, 2, BOX_WIDTH), np.float32)
    for box, rows in zip(boxes, members(labels, n_clusters), strict=True):
        lows, highs = corners.take(rows, axis=0).swapaxes(0, 1)
        box[:] = lows.min(axis=0, initial=np.inf), highs.max(axis=0, initial=-np.inf)
    return boxes


def _spare_bytes(rows: Rows, width: int, n_clusters: int, has_matrix: bool) -> int:
    """Of the index's memory, at worst: each cluster has a centroid, and a last block of one row."""
    # Besides its codes, a position has the floats, a bias and a number.
    position_bytes = coded_width(width) - HEAD_WIDTH + 4 * (N_FLOATS + 2)
    n_positions = len(rows) + BYTE_BLOCK_ROWS * (n_clusters + 1)
    matrix_bytes = 4 * rows.width * (coded_width(width) + BOX_WIDTH + 4 if has_matrix else 4)
    box_bytes = 8 * n_clusters * (BOX_WIDTH + 1)
    allowed = len(rows) * (ROOM_PER_VALUE * rows.width + ROOM_PER_ROW)
    return allowed - n_positions * position_bytes - matrix_bytes - box_bytes


def _most_width(rows: Rows, has_matrix: bool = True) -> int:
    """The most components that leave room for a few clusters."""
    widths, n_clusters = range(rows.width + 1), len(rows) // MOST_ROWS_PER_BOX + 1
    return (
        bisect(widths, 0, key=lambda width: -_spare_bytes(rows, width, n_clusters, has_matrix)) - 1
    )


def _n_clusters(rows: Rows, components: Components) -> int:
    width, has_matrix = components.width, components.matrix.ndim > 1
    counts = range(int(min(len(rows) / ROWS_PER_BOX, len(rows) ** 0.5)) + 2)
    return max(
        bisect(counts, 0, key=lambda count: -_spare_bytes(rows, width, count, has_matrix)) - 1, 1
    )

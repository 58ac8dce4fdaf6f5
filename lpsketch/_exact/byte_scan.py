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
   underflow. A row that is too long for float32 has a bias of -inf, and such a query is abandoned.
5. A cluster's box holds the exact leading coordinates of its rows. By 1 and 2, it is within T of
   the query's computed ones.
"""

from bisect import bisect
from math import ceil
from typing import Self

import numpy as np

from lpsketch._core.masks import Mask
from lpsketch._core.rows import Rows
from lpsketch._core.threads import Runner
from lpsketch._core.types import Array, Matrix, State
from lpsketch._exact import costs
from lpsketch._exact.byte_codes import HEAD_WIDTH, Coded, coded_queries, coded_width
from lpsketch._exact.byte_index import ByteIndex
from lpsketch._exact.clustering import Centroids, members
from lpsketch._exact.components import LONGEST_ROW, Components
from lpsketch._exact.indexed import IndexedSearch, loops
from lpsketch._exact.pairs import Collector, Nearest
from lpsketch._exact.refine import Refiner
from lpsketch._exact.scan import Scan
from lpsketch._kernels.interface import (
    BOX_WIDTH,
    BYTE_BLOCK_ROWS,
    ERROR,
    N_FLOATS,
    POSITION_BITS,
    ROUGH_ERROR,
    Boxes,
    ByteQueries,
)
from lpsketch._metrics.base import Metric

SLACK = 2.0**-18
# The error of a point's codes is itself computed in float32, to well within this factor.
ERROR_ROUNDING = 1.001
# Wider rows would leave the rounding of a projection no room.
MOST_PROJECTED_COLUMNS = 2**16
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
# The width and the rows refined for each neighbour that a query may hope for.
HOPED_WIDTH, HOPED_SURVIVORS = 96, 4
# A cluster is fetched once for this many queries.
QUERIES_PER_FETCH = 512
# The first threshold comes from nearby clusters that have so many rows, and so many seeds for each
# neighbour.
NEARBY_ROWS, SEEDED_PER_NEIGHBOUR = 1000, 1.5
# What a call costs beyond a scan's, in the unit of `costs`.
CALL_COST = 2e5


class ByteScan(IndexedSearch):
    name, masking_exponent = "bytes", 0.1
    components: Components
    index: ByteIndex
    corners: Array  # of each cluster's box

    @staticmethod
    def forecast(rows: Rows, metric: Metric, runner: Runner) -> tuple[float, float]:
        is_in_range = rows.width <= MOST_PROJECTED_COLUMNS and len(rows) < 2 ** (POSITION_BITS - 1)
        if rows.is_sparse or not metric.is_euclidean or not is_in_range:
            return np.inf, np.inf
        if _most_width(rows) < min(rows.width / 2, BOX_WIDTH):
            return np.inf, np.inf
        building = len(rows) * (CODING_VALUE * rows.width + CODING_ROW)
        width = min(rows.width, HOPED_WIDTH)
        hoped = costs.usual_byte_scan(rows, width, loops().byte_cost, HOPED_SURVIVORS)
        return building + CODING_COLUMN * rows.width, hoped

    @classmethod
    def build(cls, scan: Scan, runner: Runner, to_beat: float = np.inf) -> Self | None:
        search, rows = cls(scan), scan.stored
        affordable = int(MOST_CODING_VALUE * len(rows) * rows.width / costs.byte_component(rows))
        affordable = max(min(affordable, len(rows) // ROWS_PER_COMPONENT), ALWAYS_AFFORDABLE_WIDTH)
        limits = max(min(_most_width(rows), affordable), 1), loops().byte_cost
        components, expected = runner.alone(lambda: Components.of(rows, scan.metric, *limits))
        if expected > to_beat:
            return None
        signs, size = np.ones(components.width, np.float32), runner.rows_within(32 * rows.width)
        count = _n_clusters(rows, components.width)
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
        search.components, search.corners = components, _boxes(corners, labels, len(centroids))
        search.index = ByteIndex.of(coded, labels, Coded.of(centroids.points, signs))
        return search

    def state(self) -> State:
        return self.index.state() | {"components": self.components.state(), "corners": self.corners}

    @classmethod
    def from_state(cls, state: State, scan: Scan) -> Self:
        search = cls(scan)
        search.components = Components.from_state(state["components"])
        search.index, search.corners = ByteIndex.from_state(state), state["corners"]
        return search

    def cost(self, n_queries: int, mask: Mask) -> float:
        return super().cost(n_queries, mask) + CALL_COST / n_queries

    def prepare(self, queries: Rows, count: int, mask: Mask, runner: Runner) -> int:
        query_bytes = 24 * self.stored.width + 32 * self.components.width + 200 * count + 1000
        return min(QUERIES_PER_FETCH, runner.rows_within(query_bytes, 2**26))

    def prune(self, X: Matrix, found: Collector, mask: Mask, runner: Runner) -> float:
        index, refiner = self.index.among(mask), Refiner(self.stored, self.metric, X)
        leading, points, roundings = self.components.project(X)
        queries, coded = coded_queries(points, np.ones(points.shape[1], np.float32))
        errors = ERROR_ROUNDING * coded.floats[:, ERROR] + roundings
        if isinstance(found, Nearest):
            self._seed(index, queries, mask, refiner, found)

        n_wasted, n_visits = np.zeros(len(points), np.int64), len(points) * len(self.corners)
        visit = n_terms = n_refined = 0
        while visit < n_visits:
            runner.check_interrupt()
            with np.errstate(over="ignore"):
                reaches = found.thresholds / self.components.scaling.unit
                reaches = reaches * self.components.stretch + errors
            found.is_abandoned |= reaches > LONGEST_ROW
            reaches[found.is_abandoned] = 0
            # Probe, score and select.
            queries.factors[:, ERROR] = -2 * reaches
            squares = (1 + SLACK) * np.square(reaches)
            limits = (squares - (1 - SLACK) * coded.biases).astype(np.float32)
            boxes = Boxes(self.corners, leading, np.where(found.is_abandoned, -1, squares))
            scanned = loops().byte_scan(index.codes, queries, limits, boxes, visit)
            # Refine.
            distances = refiner.offer(scanned.queries, scanned.rows, found)
            visit = scanned.next_step
            n_terms, n_refined = n_terms + scanned.n_terms, n_refined + len(scanned.rows)
            if visit < n_visits:
                n_wasted += np.bincount(scanned.queries[np.isnan(distances)], minlength=len(points))
                found.is_abandoned |= self.overruns(n_wasted, visit / n_visits, 0, mask)
        n_scored = n_terms / len(points) / queries.values.shape[1]
        arguments = points.shape[1], loops().byte_cost, n_scored, n_refined / len(points)
        own_cost = costs.byte_scan(self.stored, *arguments)
        if n_abandoned := np.count_nonzero(found.is_abandoned):
            own_cost += n_abandoned / len(points) * self.fallback.cost_if(True, len(points), mask)
        return own_cost

    def _seed(
        self, index: ByteIndex, queries: ByteQueries, mask: Mask, refiner: Refiner, found: Nearest
    ) -> None:
        """Set the thresholds from the best rows nearby. The scan will meet those rows again."""
        depth = found.count / mask.share
        n_nearby = NEARBY_ROWS * max(depth / costs.USUAL_NEIGHBOURS, 1) ** 0.5 + 3 * depth
        probes = index.probes(queries, ceil(n_nearby * len(self.corners) / len(self.stored)) + 1)
        n_seeds = ceil(SEEDED_PER_NEIGHBOUR * found.count)
        seeds = index.rows_at(index.lowest(queries, probes, n_seeds))
        refiner.offer((seeds >= 0).nonzero()[0], seeds[seeds >= 0], found, rough=True)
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


def _spare_bytes(rows: Rows, width: int, n_clusters: int) -> int:
    """Of the index's memory, at worst: each cluster has a centroid, and a last block of one row."""
    # Besides its codes, a position has the floats, a bias and a number.
    position_bytes = coded_width(width) - HEAD_WIDTH + 4 * (N_FLOATS + 2)
    n_positions = len(rows) + BYTE_BLOCK_ROWS * (n_clusters + 1)
    matrix_bytes = 4 * rows.width * (coded_width(width) + BOX_WIDTH + 4)
    box_bytes = 8 * n_clusters * (BOX_WIDTH + 1)
    allowed = len(rows) * (ROOM_PER_VALUE * rows.width + ROOM_PER_ROW)
    return allowed - n_positions * position_bytes - matrix_bytes - box_bytes


def _most_width(rows: Rows) -> int:
    """The most components that leave room for a few clusters."""
    widths, n_clusters = range(rows.width + 1), len(rows) // MOST_ROWS_PER_BOX + 1
    return bisect(widths, 0, key=lambda width: -_spare_bytes(rows, width, n_clusters)) - 1


def _n_clusters(rows: Rows, width: int) -> int:
    counts = range(int(min(len(rows) / ROWS_PER_BOX, len(rows) ** 0.5)) + 2)
    return max(bisect(counts, 0, key=lambda count: -_spare_bytes(rows, width, count)) - 1, 1)

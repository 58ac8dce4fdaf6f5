"""Points as 8-bit codes, in clusters. The 8-bit scan and learned sketches both keep their rows so.

A point has a head of floats, and whole multiples of a scale for its other columns. What those stand
for is the *decoded* point. With a sign for each column, the squared distance of two decoded points
is a few products of floats and one of bytes.
"""

from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np

from lpsketch._core.caching import cached_property
from lpsketch._core.masks import Mask, cached_per_mask
from lpsketch._core.rows import aligned_zeros, places_in_runs, row_dots
from lpsketch._core.state import record
from lpsketch._core.threads import spans
from lpsketch._core.types import Array
from lpsketch._exact.clustering import by_label
from lpsketch._kernels.arrays import (
    BYTE_BLOCK_ROWS,
    CHUNK_COLUMNS,
    ERROR,
    HEAD,
    LARGEST_QUERY_CODE,
    LARGEST_ROW_CODE,
    LONGEST_LANE,
    N_FLOATS,
    NO_KEY,
    POSITION_BITS,
    QUAD,
    SCALE,
    ByteCodes,
    ByteQueries,
)
from lpsketch._kernels.loading import loops

# Leading components can be far larger than the rest, and would leave those no digits in a byte.
HEAD_WIDTH = HEAD.stop - HEAD.start
# Rounding lengthens a lane of 32 values by at most half the root of 32.
LONGEST_UNROUNDED_LANE = LONGEST_LANE - 3
# The squares of smaller values could underflow, and so hide the length of a lane.
SMALLEST_SCALE = 1e-17
# Clusters are probed by the score of their centroid, plus this share of what their rows add to it.
# On images, 0 and 1 each needed up to twice as many probes.
SPREAD_WEIGHT = 0.4
BLOCKS_PER_STEP = 256


class Coded(NamedTuple):
    values: Array  # int8 of shape (points, columns after the head)
    floats: Array  # shape (points, N_FLOATS). The error is the distance to the decoded point.
    biases: Array  # at first, each decoded point's signed sum of squares

    @classmethod
    def of(cls, points: Array, signs: Array, largest_code: int = LARGEST_ROW_CODE) -> "Coded":
        """Of float32 points whose squares are finite. Their width is a `coded_width`."""
        head, tail = points[:, :HEAD_WIDTH], points[:, HEAD_WIDTH:]
        squares = np.square(tail)
        scales = np.maximum(
            np.sqrt(squares.max(axis=1)) / largest_code,
            np.sqrt((squares @ _lanes(tail.shape[1])).max(axis=1)) / LONGEST_UNROUNDED_LANE,
        )
        scales = np.maximum(scales, SMALLEST_SCALE)[:, None]
        values = np.rint(tail / scales)
        decoded = values * scales
        errors = np.subtract(decoded, tail, out=squares)
        floats = np.empty((len(points), N_FLOATS), np.float32)
        floats[:, SCALE], floats[:, HEAD] = scales[:, 0], head
        floats[:, ERROR] = np.sqrt(row_dots(errors, errors))
        biases = np.einsum("ij,ij,j->i", head, head, signs[:HEAD_WIDTH], dtype=np.float64)
        # The squares of the codes add up exactly in float32, as no lane is long.
        signed = row_dots(values, values * signs[HEAD_WIDTH:])
        biases += signed * np.square(scales[:, 0], dtype=np.float64)
        return cls(values.astype(np.int8), floats, biases)

    @classmethod
    def empty(cls, n_points: int, width: int) -> "Coded":
        values = np.empty((n_points, width - HEAD_WIDTH), np.int8)
        return cls(values, np.empty((n_points, N_FLOATS), np.float32), np.empty(n_points))

    def decoded(self) -> Array:
        return np.hstack([self.floats[:, HEAD], self.values * self.floats[:, SCALE, None]])

    def write(self, span: slice, coded: "Coded") -> None:
        self.values[span], self.floats[span], self.biases[span] = coded

    def joined(self, other: "Coded") -> "Coded":
        return Coded(*map(np.concatenate, zip(self, other, strict=True)))


def coded_queries(points: Array, signs: Array) -> tuple[ByteQueries, Coded]:
    """A row then scores its bias, less twice its signed product with the decoded query."""
    coded = Coded.of(points * signs, signs, LARGEST_QUERY_CODE)
    lanes, factors = _lanes(coded.values.shape[1]), -2 * coded.floats
    factors[:, ERROR] = 0
    sums = np.empty((len(points), 1 + lanes.shape[1]), np.int32)
    sums[:, 1:] = coded.values @ lanes
    sums[:, 0] = sums[:, 1:].sum(axis=1)
    return ByteQueries(coded.values, sums, factors), coded


def coded_width(width: int) -> int:
    """The head and at least one quad."""
    return HEAD_WIDTH + QUAD * max(-(-(width - HEAD_WIDTH) // QUAD), 1)


def rotation(signs: Array, rng: np.random.RandomState) -> tuple[Array, Array]:
    """A map to coordinates that are of like sizes after the head, and the signs of those."""
    width = coded_width(len(signs))
    signs, matrix = np.append(signs, np.ones(width - len(signs))), np.eye(len(signs), width)
    for sign in (1, -1):
        own = HEAD_WIDTH + np.flatnonzero(signs[HEAD_WIDTH : len(matrix)] == sign)
        matrix[np.ix_(own, own)] = np.linalg.qr(rng.standard_normal((len(own), len(own))))[0]
    return matrix.astype(np.float32), signs.astype(np.float32)


@lru_cache(maxsize=16)
def _lanes(width: int) -> Array:
    """Shape (columns, lanes), with a one where a column belongs to a lane."""
    columns = np.arange(width)
    lanes = 2 * (columns // CHUNK_COLUMNS) + columns % QUAD // 2
    return (lanes[:, None] == np.arange(lanes[-1] + 1)).astype(np.float32)


@record
class ByteIndex:
    """A *position* counts through the blocks of the codes. -1 stands for none, and for no row."""

    codes: ByteCodes
    centroids: ByteCodes  # all in one cluster, and masked where their own has no row

    @classmethod
    def of(cls, coded: Coded, labels: Array, centroids: Coded) -> Self:
        """`labels` has each row's cluster, or -1 to leave the row out."""
        n_clusters, is_counted = len(centroids.values), np.isfinite(coded.biases) & (labels >= 0)
        sizes = np.bincount(labels + 1, minlength=n_clusters + 1)[1:]
        counted, divisors = labels[is_counted], np.maximum(sizes, 1)

        def means(values: Array) -> Array:
            return np.bincount(counted, values[is_counted], n_clusters) / divisors

        added = np.where(sizes, means(coded.biases) - centroids.biases, np.inf)
        centroids = centroids._replace(biases=centroids.biases + SPREAD_WEIGHT * added)
        centroids.floats[:, ERROR] = SPREAD_WEIGHT * means(coded.floats[:, ERROR])
        together = _in_blocks(centroids, np.zeros(n_clusters, np.int64), np.array([n_clusters]))
        return cls(_in_blocks(coded, labels, sizes), together)

    def contents(self, positions: Array) -> Coded:
        blocks, lanes = np.divmod(positions, BYTE_BLOCK_ROWS)
        quads = self.codes.values.view(np.int32)[blocks, :, lanes, 0]
        values = np.ascontiguousarray(quads).view(np.int8)
        return Coded(values, self.codes.floats[blocks, :, lanes], self.codes.biases.take(positions))

    def among(self, mask: Mask) -> "ByteIndex":
        return self if mask.is_full else self._masked(mask)

    @cached_property
    def n_clusters(self) -> int:
        """Those that have rows."""
        return int(np.count_nonzero(self.centroids.biases < np.inf))

    @cached_property
    def cluster_sizes(self) -> Array:
        return np.add.reduceat(
            (self.codes.biases < np.inf).sum(axis=1), self.codes.first_blocks[:-1]
        )

    def probes(self, queries: ByteQueries, count: int) -> Array:
        """Up to `count` clusters for each query, nearest first."""
        together = np.zeros((len(queries.values), 1), np.int32)
        count = max(min(count, self.n_clusters), 1)
        return np.maximum(_lowest(self.centroids, queries, together, count), 0).astype(np.int32)

    def lowest(self, queries: ByteQueries, probes: Array, count: int) -> Array:
        """The positions of each query's `count` best rows among its probes, in order."""
        return _lowest(self.codes, queries, probes, count)

    def rows_at(self, positions: Array) -> Array:
        return np.where(positions < 0, -1, self.codes.rows.take(positions))

    def clusters_at(self, positions: Array) -> Array:
        return self._clusters_of_blocks.take(positions // BYTE_BLOCK_ROWS)

    @cached_per_mask
    def _masked(self, mask: Mask) -> "ByteIndex":
        is_allowed = mask.allowed.take(self.codes.rows) & (self.codes.rows >= 0)
        is_used = np.logical_or.reduceat(is_allowed.any(axis=1), self.codes.first_blocks[:-1])
        centroids = _masked(self.centroids, is_used.take(self.centroids.rows))
        return ByteIndex(_masked(self.codes, is_allowed), centroids)

    @cached_property
    def _clusters_of_blocks(self) -> Array:
        sizes = np.diff(self.codes.first_blocks)
        return np.arange(len(sizes)).repeat(sizes)


def _lowest(codes: ByteCodes, queries: ByteQueries, probes: Array, count: int) -> Array:
    keys = loops.lowest_scores(codes, queries, probes, count)
    return np.where(keys == NO_KEY, -1, keys & (2**POSITION_BITS - 1))


def _masked(codes: ByteCodes, is_allowed: Array) -> ByteCodes:
    return codes._replace(biases=np.where(is_allowed, codes.biases, np.float32(np.inf)))


def _in_blocks(coded: Coded, labels: Array, sizes: Array) -> ByteCodes:
    n_blocks = np.maximum(-(-sizes // BYTE_BLOCK_ROWS), 1)
    first_blocks = np.append(0, n_blocks.cumsum(dtype=np.int64))
    positions = (first_blocks[:-1] * BYTE_BLOCK_ROWS).repeat(sizes) + places_in_runs(sizes)
    rows = np.full((first_blocks[-1], BYTE_BLOCK_ROWS), -1, np.int32)
    rows.put(positions, by_label(labels + 1)[len(labels) - len(positions) :])
    codes = ByteCodes(
        aligned_zeros((len(rows), coded.values.shape[1] // QUAD, BYTE_BLOCK_ROWS, QUAD), np.int8),
        aligned_zeros((len(rows), N_FLOATS, BYTE_BLOCK_ROWS), np.float32),
        np.append(coded.biases, np.inf).astype(np.float32).take(rows),
        rows,
        first_blocks,
        int(n_blocks.max()),
    )
    quads = codes.values.view(np.int32)[..., 0]
    for span in spans(len(rows), BLOCKS_PER_STEP):
        quads[span] = coded.values.view(np.int32).take(rows[span], axis=0).swapaxes(1, 2)
        codes.floats[span] = coded.floats.take(rows[span], axis=0).swapaxes(1, 2)
    return codes

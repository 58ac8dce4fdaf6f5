"""What the table scan keeps for the rows: their codes, in an order that puts near rows together."""

from dataclasses import replace
from typing import Self

import numpy as np
from scipy.cluster.hierarchy import leaves_list, linkage

from lpsketch._core.caching import cached_property
from lpsketch._core.rows import Rows, as_dense, as_float, product
from lpsketch._core.scaling import Scaling
from lpsketch._core.state import record
from lpsketch._core.threads import Runner, spans
from lpsketch._core.types import Array, Matrix
from lpsketch._exact import clustering
from lpsketch._exact.table.codes import (
    bin_edges,
    edges_beside_nan,
    empty_codes,
    pack,
    padded_width,
)
from lpsketch._kernels.arrays import BLOCK_ROWS, N_BINS, Bins, Codes
from lpsketch._kernels.formulas import Powers
from lpsketch._kernels.loading import loops
from lpsketch._metrics.base import Metric

SAMPLE_ROWS, SAMPLE_VALUES = 1024, 2**21
# Rows are clustered by this many principal components. More made no query faster.
N_COMPONENTS = 24
# Clusters have at least this many rows on average, and there are at most this many times root n.
ROWS_PER_CLUSTER, CLUSTERS_PER_ROOT = 128, 2
# Typical values are near 1. Clipping the others keeps a sentinel from drawing all clusters to it.
LARGEST_CLUSTERED_VALUE = 8
COLUMNS_PER_STEP = 128
# The columns that queries use most should stay in L2 cache for all the blocks of a tile.
TILE_BLOCKS = 16


@record
class Projection:
    """Maps rows to the few coordinates that they are clustered by."""

    scaling: Scaling
    takes_nan: bool
    components: Array | None = None

    @classmethod
    def of(cls, rows: Rows, sample: Array, metric: Metric) -> Self:
        scaling = cls(Scaling.of(rows, metric.formula.scales), metric.takes_nan)
        if rows.width <= N_COMPONENTS:
            return scaling
        centred = scaling(sample)
        centred -= centred.mean(axis=0)
        components = centred[:N_COMPONENTS].T
        for _ in range(2):
            components = np.linalg.qr(centred.T @ (centred @ components))[0]
        return replace(scaling, components=components)

    def __call__(self, X: Matrix) -> Array:
        with np.errstate(all="ignore"):
            values = as_dense(self.scaling.apply(X, np.float32))
        if self.takes_nan:
            values[np.isnan(values)] = 0
        values.clip(-LARGEST_CLUSTERED_VALUE, LARGEST_CLUSTERED_VALUE, out=values)
        return values if self.components is None else values @ self.components


@record
class TableIndex:
    bins: Bins
    codes: Codes
    projection: Projection
    centroids: Array
    first_blocks: Array  # of each cluster

    @classmethod
    def of(cls, stored: Rows, metric: Metric, runner: Runner) -> Self:
        sample_size = int(np.clip(SAMPLE_VALUES // stored.width, 256, SAMPLE_ROWS))
        sample = as_dense(stored.sample(sample_size))
        projection = runner.alone(lambda: Projection.of(stored, sample, metric))
        centroids, labels = _clusters(stored, projection, runner)
        # A cluster gets the blocks whose middles lie in it, so that none needs padding.
        ends = np.bincount(labels, minlength=len(centroids)).cumsum(dtype=np.int64)
        first_blocks = np.append(0, (ends + BLOCK_ROWS // 2) // BLOCK_ROWS)
        first_blocks[-1] = -(-len(stored) // BLOCK_ROWS)
        centroids = centroids[np.diff(first_blocks) > 0]

        order = clustering.by_label(labels)
        n_blocks = int(first_blocks[-1])
        n_tiles = -(-n_blocks // TILE_BLOCKS)
        codes = empty_codes(order, stored.width, -(-n_blocks // n_tiles))
        bins = _encode(stored, codes, sample, metric, runner)
        return cls(bins, codes, projection, centroids, np.unique(first_blocks))

    @staticmethod
    def bytes_needed(stored: Rows) -> float:
        n_clusters = len(stored) / ROWS_PER_CLUSTER
        per_column = N_BINS * (2 * _bin_dtype(stored).itemsize + 4) + 4 * N_COMPONENTS + 8
        per_row = 1.04 * (padded_width(stored.width) / 2 + 10)
        return len(stored) * per_row + stored.width * per_column + n_clusters * 4 * N_COMPONENTS

    def nearest_clusters(self, X: Matrix) -> Array:
        return ranked(self._half_squares - product(self.projection(X), self.centroids.T))

    @cached_property
    def _half_squares(self) -> Array:
        return np.square(self.centroids).sum(axis=1) / 2


def _bin_dtype(stored: Rows) -> np.dtype[np.floating]:
    return np.dtype(np.float32 if np.can_cast(stored.dtype, np.float32) else np.float64)


def _clusters(stored: Rows, projection: Projection, runner: Runner) -> tuple[Array, Array]:
    """The centroids, and each row's."""
    count = int(min(len(stored) / ROWS_PER_CLUSTER, CLUSTERS_PER_ROOT * len(stored) ** 0.5)) + 1
    size = runner.rows_within(24 * stored.width, 2**21)
    points = np.empty((len(stored), projection(stored[:1]).shape[1]), np.float32)
    runner.fill(points, lambda span: projection(stored[span]), size, "indexing")
    centroids = clustering.k_means(points, count, runner).points
    if len(centroids) > 2:  # a block, or a tile, that holds several clusters should hold like ones
        centroids = centroids[leaves_list(linkage(centroids, "ward"))]
    return centroids, clustering.Centroids(centroids, runner).assign(points, runner)


def _encode(stored: Rows, codes: Codes, sample: Array, metric: Metric, runner: Runner) -> Bins:
    """Fill in `codes`, and return each bin's lowest and highest value among all the rows."""
    width, formula = stored.width, metric.formula
    # The lower p is, the more the small differences between common values count.
    evenness = min(1 / formula.p, 2) if isinstance(formula, Powers) else 1.0
    edges_of = edges_beside_nan if metric.takes_nan else bin_edges
    column_spans = spans(width, COLUMNS_PER_STEP)
    edges = np.vstack(runner.each(lambda s: edges_of(sample[:, s], evenness), column_spans))
    step = runner.rows_within(10 * width * BLOCK_ROWS, 2**21)

    def no_bins() -> Bins:
        return Bins(np.full(edges.shape, np.inf), np.full(edges.shape, -np.inf), np.empty(0))

    def encode(X: Matrix, bins: Bins) -> Array:
        values = as_dense(as_float(X))
        return loops.encode(np.fmin(values, np.inf) if metric.takes_nan else values, edges, bins)

    def encode_tiles(tiles: slice) -> Bins:
        bins, tile_blocks = no_bins(), codes.packed.shape[2]
        for tile in range(tiles.start, tiles.stop):
            runner.check_interrupt()
            own_rows = codes.rows[tile * tile_blocks : (tile + 1) * tile_blocks]
            for blocks in spans(tile_blocks, step):
                rows = np.minimum(own_rows[blocks].ravel(), len(stored) - 1)
                values = encode(stored.take(rows), bins)
                codes.packed[tile, :width, blocks] = pack(values).swapaxes(0, 1)
        return bins

    parts = runner.each(encode_tiles, spans(len(codes.packed), len(codes.packed) // 32 + 1))
    lows = np.min([part.lows for part in parts], axis=0).astype(_bin_dtype(stored))
    highs = np.max([part.highs for part in parts], axis=0).astype(_bin_dtype(stored))
    if metric.takes_nan:
        lows[highs == np.inf] = highs[highs == np.inf] = np.nan
    sampled = encode(sample, no_bins())
    counts = np.bincount((sampled + N_BINS * np.arange(width)).ravel(), minlength=edges.size)
    return Bins(lows, highs, (counts / len(sample)).astype(np.float32).reshape(edges.shape))


def ranked(scores: Array) -> Array:
    """The places of each query's float32 scores, lowest first, with near ties in any order.

    The bits of a positive float sort as it does. With its place in the lowest bits,
    one sort of integers stands in for a far slower argsort.
    """
    mask = 2 ** scores.shape[1].bit_length() - 1
    keys = (scores - scores.min(axis=1, keepdims=True)).view(np.int32)
    keys &= ~mask
    keys |= np.arange(scores.shape[1], dtype=np.int32)
    keys.sort(axis=1)
    keys &= mask
    return keys

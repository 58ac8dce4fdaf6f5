"""8-bit codes in clusters. Both the exact 8-bit scan and learned sketches keep their rows so."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from lpsketch._core.caching import cached_property
from lpsketch._core.masks import Mask
from lpsketch._core.rows import places_in_runs
from lpsketch._core.threads import spans
from lpsketch._core.types import Array, State
from lpsketch._exact.byte_codes import Coded
from lpsketch._exact.clustering import by_label
from lpsketch._kernels.interface import (
    BYTE_BLOCK_ROWS,
    ERROR,
    N_FLOATS,
    NO_KEY,
    POSITION_BITS,
    QUAD,
    ByteCodes,
    ByteQueries,
    aligned_zeros,
)
from lpsketch._kernels.loading import kernels

# Clusters are probed by the score of their centroid, plus this share of what their rows add to it.
# On images, 0 and 1 each needed up to twice as many probes.
SPREAD_WEIGHT = 0.4
BLOCKS_PER_STEP = 256


@dataclass(frozen=True, eq=False)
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
        def masked() -> "ByteIndex":
            is_allowed = mask.allowed.take(self.codes.rows) & (self.codes.rows >= 0)
            is_used = np.logical_or.reduceat(is_allowed.any(axis=1), self.codes.first_blocks[:-1])
            centroids = _masked(self.centroids, is_used.take(self.centroids.rows))
            return replace(self, codes=_masked(self.codes, is_allowed), centroids=centroids)

        return self if mask.is_full else mask.derived(self, masked)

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

    def state(self) -> State:
        return {"codes": self.codes._asdict(), "centroids": self.centroids._asdict()}

    @classmethod
    def from_state(cls, state: State) -> Self:
        return cls(ByteCodes(**state["codes"]), ByteCodes(**state["centroids"]))

    @cached_property
    def _clusters_of_blocks(self) -> Array:
        sizes = np.diff(self.codes.first_blocks)
        return np.arange(len(sizes)).repeat(sizes)


def _lowest(codes: ByteCodes, queries: ByteQueries, probes: Array, count: int) -> Array:
    keys = kernels().lowest_scores(codes, queries, probes, count)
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

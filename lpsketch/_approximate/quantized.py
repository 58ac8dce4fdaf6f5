"""Learned sketches in 4 bits, in clusters. A query scores only the clusters nearest to it."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from lpsketch._approximate.encoders import LearnedEncoder, encode_all
from lpsketch._approximate.quantizer import Quantizer
from lpsketch._approximate.ranking import SURROUNDING_ROWS, Listed, Ranking
from lpsketch._core.caching import cached_property
from lpsketch._core.masks import Mask
from lpsketch._core.powers import row_dots
from lpsketch._core.rows import Rows, places_in_runs
from lpsketch._core.threads import Runner
from lpsketch._core.types import Array, Matrix, State
from lpsketch._exact import clustering, costs
from lpsketch._exact.codes import codes_of, empty_codes, masked, pack, unpack
from lpsketch._kernels.interface import (
    BLOCK_ROWS,
    HIGHEST_POSITION,
    HIGHEST_PROBE,
    NO_ROW,
    PROBE_SHIFT,
    Codes,
    Probes,
    Tables,
)
from lpsketch._kernels.loading import kernels
from lpsketch._sketch.basis import RESIDUAL_WEIGHT

# The number of clusters is this many times the root of the number of rows, if they can fill them.
CLUSTERS_PER_ROOT, FEWEST_ROWS_PER_CLUSTER = 2, 100
# Clusters are probed by the score of their centroid, plus this share of what their rows add to it.
# On images, 0 and 1 each needed up to twice as many probes.
SPREAD_WEIGHT = 0.4
# A new row is not served if its codes leave out this many times as much as for most of the first.
UNSERVED_ERROR, MOST = 2, 0.9
# Probing sets aside this many times the rows asked for, so that no block is scored twice.
RESERVE = 3
VALUES_PER_STEP = 2**17


@dataclass(frozen=True, eq=False)
class QuantizedSketches:
    encoder: LearnedEncoder
    quantizer: Quantizer
    centroids: Array  # as the encoder's rows: coordinates, then a bias
    spreads: Array  # the typical squared distance from each centroid to its rows
    largest_error: float
    codes: Codes
    first_blocks: Array  # of each cluster

    @classmethod
    def of(cls, vectors: Array, encoder: LearnedEncoder, seed: int, runner: Runner) -> Self:
        rng, psi = np.random.RandomState(seed), vectors[:, :-1]
        count = min(CLUSTERS_PER_ROOT * len(psi) ** 0.5, len(psi) / FEWEST_ROWS_PER_CLUSTER)
        centres = clustering.k_means(psi, int(count) + 1, rng, runner)
        used, labels = np.unique(clustering.assign(psi, centres, runner), return_inverse=True)
        centroids, spreads = _centroids(vectors, labels, centres[used], encoder)
        quantizer = Quantizer.of(vectors, encoder.signs, rng)
        values, errors = _quantized(vectors, quantizer, runner)
        largest_error = UNSERVED_ERROR * float(np.quantile(errors, MOST)) + 1e-6
        codes, first_blocks = _in_blocks(values, np.arange(len(values)), labels, len(centroids))
        return cls(encoder, quantizer, centroids, spreads, largest_error, codes, first_blocks)

    def moved_to(self, rows: Rows, known: Array, runner: Runner) -> tuple[Self, Array]:
        """As `Search.moved_to`, and the rows that the basis does not serve, which get no codes."""
        old_rows = self.codes.rows.ravel()
        is_row = old_rows != NO_ROW
        positions = np.full(max(known.max(initial=0), old_rows[is_row].max(initial=0)) + 1, -1)
        positions[old_rows[is_row]] = np.flatnonzero(is_row)
        is_served = positions[known] >= 0
        positions = positions[known[is_served]]
        values = unpack(self.codes.packed[:, : self.encoder.width, 0])[positions]
        labels = self.first_blocks.searchsorted(positions // BLOCK_ROWS, "right") - 1
        if len(rows) > len(known):
            vectors = encode_all(rows.section(slice(len(known), None)), self.encoder, runner)
            new_values, errors = _quantized(vectors, self.quantizer, runner)
            fits = errors <= self.largest_error
            new_labels = clustering.nearest_centroids(vectors[fits, :-1], self.centroids[:, :-1])
            values, labels = np.vstack([values, new_values[fits]]), np.append(labels, new_labels)
            is_served = np.append(is_served, fits)
        served = np.flatnonzero(is_served)
        codes, first_blocks = _in_blocks(values, served, labels, len(self.centroids))
        return replace(self, codes=codes, first_blocks=first_blocks), np.flatnonzero(~is_served)

    @property
    def n_blocks(self) -> int:
        return len(self.codes.rows)

    def ranking(self, X: Matrix, mask: Mask) -> Ranking:
        if mask.is_full:
            return QuantizedRanking(self, X)
        allowed = mask.derived(self, lambda: replace(self, codes=masked(self.codes, mask)))
        ranking = QuantizedRanking(allowed, X)
        around = ranking.clusters[:, : SURROUNDING_ROWS // FEWEST_ROWS_PER_CLUSTER]
        n_rows = np.maximum(self.cluster_sizes[around].sum(axis=1), 1)
        ranking.allowed_share = allowed.cluster_sizes[around].sum(axis=1) / n_rows
        return ranking

    @cached_property
    def cluster_sizes(self) -> Array:
        return np.add.reduceat((self.codes.rows != NO_ROW).sum(axis=1), self.first_blocks[:-1])

    def scoring_cost(self, n_probes: float) -> float:
        return scoring_cost(self.encoder.width, len(self.centroids), n_probes * BLOCK_ROWS)

    def score_bytes(self, n_probes: int) -> int:
        return 3 * BLOCK_ROWS * n_probes + 12 * len(self.centroids) + 100 * self.encoder.width

    def state(self) -> State:
        return {
            "kind": "quantized",
            "encoder": self.encoder.state(),
            "rotation": self.quantizer.rotation,
            "edges": self.quantizer.edges,
            "centres": self.quantizer.centres,
            "usual_residual": self.quantizer.usual_residual,
            "centroids": self.centroids,
            "spreads": self.spreads,
            "largest_error": self.largest_error,
            "codes": self.codes.packed,
            "rows": self.codes.rows,
            "first_blocks": self.first_blocks,
        }

    @classmethod
    def from_state(cls, state: State) -> Self:
        encoder = LearnedEncoder.from_state(state["encoder"])
        codes = codes_of(state["codes"], state["rows"])
        return cls(
            encoder,
            Quantizer(
                encoder.signs,
                state["rotation"],
                state["edges"],
                state["centres"],
                state["usual_residual"],
            ),
            state["centroids"],
            state["spreads"],
            state["largest_error"],
            codes,
            state["first_blocks"],
        )


class QuantizedRanking:
    allowed_share: Array | float = 1.0

    def __init__(self, sketches: QuantizedSketches, X: Matrix) -> None:
        encoder, self.sketches = sketches.encoder, sketches
        # `coordinates` are a query's quadratic form and then psi. `vectors` are -2 psi times the
        # signs and then a one, or all zeros for a query that overflows.
        coordinates = encoder.coordinates(X)
        vectors = encoder.queries_from(coordinates)
        self.is_served, psi = vectors[:, -1] != 0, vectors[:, :-1] / (-2 * encoder.signs)
        self.clusters = clustering.ranked(vectors @ sketches.centroids.T)
        # The table is scaled to the squared distance at which the nearest cluster's rows lie.
        nearest = self.clusters[:, 0]
        offsets = psi - sketches.centroids[nearest, :-1]
        near_squares = row_dots(offsets, offsets) + sketches.spreads[nearest]
        residuals = np.where(self.is_served, coordinates[:, 0] - encoder.explained(psi), 0)
        self.tables = sketches.quantizer.tables(psi, RESIDUAL_WEIGHT * residuals, near_squares)
        self.reserve, self.n_probed = np.empty((len(psi), 0), np.int64), 0

    def next_best(self, length: int, n_probes: int) -> Listed:
        codes, keys = self.sketches.codes, self.reserve
        if n_probes > self.n_probed:
            probes = Probes(self.clusters, self.sketches.first_blocks, self.n_probed, n_probes)
            count = min(RESERVE * length, (n_probes - self.n_probed) * BLOCK_ROWS)
            new = kernels().lowest_keys(codes, self.tables, probes, count)
            keys, self.n_probed = np.hstack([keys, new]), n_probes
        if length < keys.shape[1]:
            keys.partition(length)
        best, self.reserve = np.sort(keys[:, :length]), keys[:, length:]
        rows = codes.rows.take(best & HIGHEST_POSITION)
        return Listed(rows, best, (best >> PROBE_SHIFT) & HIGHEST_PROBE)

    def keep(self, queries: Array) -> None:
        if len(queries) < len(self.reserve):
            self.reserve, self.clusters = self.reserve[queries], self.clusters[queries]
            self.tables = Tables(self.tables.entries[queries], self.tables.columns[queries])


def scoring_cost(width: int, n_clusters: float, n_rows: float) -> float:
    """Of one query, in the unit of `costs`: its table, ranking the clusters, and the rows."""
    clusters = n_clusters * (4 + costs.PRODUCT_TERM * width)
    return costs.TABLE_COLUMN * width + clusters + n_rows * (0.8 + costs.LOOK_UP * width)


def _centroids(
    vectors: Array, labels: Array, centres: Array, encoder: LearnedEncoder
) -> tuple[Array, Array]:
    """The centres with their biases, and their spreads. Medians keep outliers from moving them."""
    explained = encoder.explained(centres)
    added, spreads = np.empty((2, len(centres)), np.float32)
    members = np.split(labels.argsort(kind="stable"), np.bincount(labels).cumsum()[:-1])
    for cluster, (centre, rows) in enumerate(zip(centres, members, strict=True)):
        own = vectors[rows[:: len(rows) // BLOCK_ROWS + 1]]
        scores = own[:, -1] - own[:, :-1] @ (2 * encoder.signs * centre)
        offsets = own[:, :-1] - centre
        added[cluster] = np.sort(scores)[len(own) // 2] + explained[cluster]
        spreads[cluster] = np.sort(row_dots(offsets, offsets))[len(own) // 2]
    return np.column_stack([centres, explained + SPREAD_WEIGHT * added]), spreads


def _quantized(vectors: Array, quantizer: Quantizer, runner: Runner) -> tuple[Array, Array]:
    values, errors = np.empty(vectors.shape, np.uint8), np.empty(len(vectors))

    def fill(span: slice) -> None:
        values[span], errors[span] = quantizer.encode(vectors[span])

    runner.map(fill, len(vectors), VALUES_PER_STEP // vectors.shape[1] + 1)
    return values, errors


def _in_blocks(values: Array, rows: Array, labels: Array, n_clusters: int) -> tuple[Codes, Array]:
    """The codes, with each cluster padded to whole blocks, and each cluster's first block."""
    sizes, order = np.bincount(labels, minlength=n_clusters), labels.argsort(kind="stable")
    first_blocks = np.append(0, np.maximum(-(-sizes // BLOCK_ROWS), 1).cumsum(dtype=np.int64))
    positions = (first_blocks[:-1] * BLOCK_ROWS).repeat(sizes) + places_in_runs(sizes)
    padded_rows = np.full(first_blocks[-1] * BLOCK_ROWS, NO_ROW, np.int64)
    padded_values = np.zeros((len(padded_rows), values.shape[1]), np.uint8)
    padded_rows[positions], padded_values[positions] = rows[order], values[order]
    codes = empty_codes(padded_rows, values.shape[1], 1)
    codes.packed[:, : values.shape[1], 0] = pack(padded_values)
    return codes, first_blocks

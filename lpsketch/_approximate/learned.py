"""Learned sketches in the 8-bit index. A query scores only the clusters nearest to it."""

from typing import NamedTuple, Self

import numpy as np

from lpsketch._approximate.shortlists import Shape, Shortlists, Sketches
from lpsketch._core.masks import Mask
from lpsketch._core.rows import Rows, product, row_dots, sample_places
from lpsketch._core.search import Report
from lpsketch._core.state import record, storable
from lpsketch._core.threads import BLOCK_BYTES, Runner, spans
from lpsketch._core.types import Array, Matrix
from lpsketch._core.views import Subset
from lpsketch._exact.bytes.index import ByteIndex, Coded, coded_queries, rotation
from lpsketch._exact.clustering import TRAINING_ROWS_PER_CLUSTER, Centroids, k_means
from lpsketch._kernels.arrays import ERROR, ByteQueries
from lpsketch._sketch.basis import RESIDUAL_WEIGHT, LearnedBasis

# The number of clusters is this many times the root of the number of rows, if they can fill them.
LEARNED_CLUSTERS_PER_ROOT, FEWEST_ROWS_PER_CLUSTER = 2, 100
# Typical rows have coordinates near 1. Scores of far larger ones than these could overflow.
LARGEST_COORDINATE = 1e7
# Ordinary rows are this share of all. Their box reaches this many times as far as they do.
ORDINARY_SHARE, BOX_MARGIN = 0.9, 3
# A misfit under this share of a row's squared distance to its centroid reorders no neighbours.
HARMLESS_MISFIT = 1 / 16
# A row is left unsketched if its misfit is this many times the usual one. The limit is lower for
# rows that came after the tuning, which has not seen whether their neighbours are found.
MISFIT_AT_FIT, MISFIT_WHEN_ADDED = 8, 2
# A query is not served if the error of its codes is over this share of the reach of its list, as
# in tight clumps that lie far apart. The order of the list would then owe much to rounding.
COARSEST_CODES = 0.1
# A query's surroundings are its nearest clusters.
SURROUNDING_CLUSTERS = 2
# A block of queries should end within a second or so.
SCORES_PER_BLOCK = 2**30


@storable
class Overlap(NamedTuple):
    """A pair's residuals r and s add `weight (r + s) - 2 cosine sqrt(r s)` to its score."""

    weight: float
    cosine: float

    @classmethod
    def of(cls, *, is_checked: bool) -> "Overlap":
        """A list of the user's own length ranks as the transformer's learned sketches do.

        Other lists are shorter, above all for rare rows, if like residuals attract each other.
        """
        return cls(1.0, 0.65) if is_checked else cls(RESIDUAL_WEIGHT, 0.0)


class Sketch(NamedTuple):
    """Some rows under a basis. One that overflows has no coordinates, and an infinite residual."""

    psi: Array
    residuals: Array

    @classmethod
    def of(cls, coordinates: Array, basis: LearnedBasis) -> "Sketch":
        """From the `coordinates` of this basis, or of a wider one."""
        psi, forms = coordinates[:, 1 : basis.width], coordinates[:, 0]
        with np.errstate(all="ignore"):
            fits = row_dots(psi, psi) + np.abs(forms) < LARGEST_COORDINATE**2
        if not fits.all():
            psi, forms = np.where(fits[:, None], psi, 0), np.where(fits, forms, np.inf)
        return cls(psi, forms - row_dots(psi, psi * basis.signs))

    @property
    def lengths(self) -> Array:
        """Of what the basis leaves out."""
        has_length = (self.residuals > 0) & (self.residuals < np.inf)
        return np.sqrt(np.where(has_length, self.residuals, 0))

    def scores(self, queries: Array, signs: Array, overlap: Overlap) -> Array:
        """From some of the rows to all, in floats. The codes give about the same."""
        signed, lengths = self.psi * signs, self.lengths
        scores = -2 * product(signed[queries], self.psi.T)
        scores -= 2 * overlap.cosine * np.outer(lengths[queries], lengths)
        return scores + (row_dots(signed, self.psi) + overlap.weight * self.residuals)

    def misfits(self, extents: Array) -> Array:
        """What each row has that ordinary ones lack: a residual, and whatever is outside their box.

        One corrupted cell shows in either, as the basis may have learned its column. Below p = 2,
        it makes a row far in the sketches and leaves it near in truth.
        """
        outside = np.maximum(np.abs(self.psi) - extents, 0)
        return np.abs(self.residuals) + row_dots(outside, outside)


@storable
class Coder(NamedTuple):
    """All that is learned: it gives any row its codes and its cluster."""

    basis: LearnedBasis
    rotation: Array
    signs: Array  # of the rotated coordinates
    extents: Array  # of the ordinary rows' box
    usual_misfit: float
    centroids: Array
    overlap: Overlap

    @classmethod
    def of(
        cls, rows: Rows, basis: LearnedBasis, seed: int, is_checked: bool, runner: Runner
    ) -> "Coder":
        """For a list of the user's own length, only rows that overflow are left unsketched."""
        most = len(rows) / FEWEST_ROWS_PER_CLUSTER
        count = int(min(LEARNED_CLUSTERS_PER_ROOT * len(rows) ** 0.5, most))
        sample = Subset(rows, sample_places(len(rows), TRAINING_ROWS_PER_CLUSTER * (count + 8)))
        blocks = spans(len(sample), basis.block_rows(rows, runner))
        coordinates = np.vstack(runner.each(lambda s: basis.coordinates(sample[s]), blocks))
        sketch = Sketch.of(coordinates, basis)
        extents = BOX_MARGIN * np.quantile(np.abs(sketch.psi), ORDINARY_SHARE, axis=0)
        extents = extents.astype(np.float32)
        misfits = np.nan_to_num(sketch.misfits(extents), posinf=0)
        usual = float(np.quantile(misfits, ORDINARY_SHARE, method="higher"))

        turn, signs = rotation(basis.signs, np.random.RandomState(seed))
        points = runner.alone(lambda: product(sketch.psi[misfits <= MISFIT_AT_FIT * usual], turn))
        centroids = k_means(points, count + 1, runner)
        offsets = points - centroids.points[centroids.assign(points, runner)]
        harmless = HARMLESS_MISFIT * float(np.median(row_dots(offsets, offsets)))
        usual = max(usual, harmless, 1e-6) if is_checked else np.inf
        overlap = Overlap.of(is_checked=is_checked)
        return cls(basis, turn, signs, extents, usual, centroids.points, overlap)

    def coded(self, rows: Rows, most_misfit: float, runner: Runner) -> tuple[Coded, Array]:
        """Each row's codes, and its cluster or else -1, if it is to stay unsketched."""
        coded, labels = Coded.empty(len(rows), len(self.signs)), np.empty(len(rows), np.int64)
        centroids = Centroids(self.centroids, runner)

        def encode(span: slice) -> None:
            sketch = Sketch.of(self.basis.coordinates(rows[span]), self.basis)
            points = product(sketch.psi, self.rotation)
            coded.write(span, Coded.of(points, self.signs))
            coded.biases[span] += self.overlap.weight * sketch.residuals
            coded.floats[span, ERROR] = sketch.lengths
            fits = sketch.misfits(self.extents) < most_misfit * self.usual_misfit
            labels[span] = np.where(fits, centroids.nearest(points), -1)

        # The coordinates are computed a few rows at a time, so a block holds little else.
        size = runner.rows_within(rows.dtype.itemsize * rows.values_per_row + 40 * len(self.signs))
        runner.map(encode, len(rows), max(size, self.basis.block_rows(rows, runner)), "sketching")
        return coded, labels


@record
class LearnedSketches(Sketches):
    coder: Coder
    index: ByteIndex
    unsketched: Array

    @classmethod
    def of(
        cls, rows: Rows, basis: LearnedBasis, seed: int, is_checked: bool, runner: Runner
    ) -> Self:
        coder = Coder.of(rows, basis, seed, is_checked, runner)
        return cls._holding(coder, *coder.coded(rows, MISFIT_AT_FIT, runner))

    @classmethod
    def _holding(cls, coder: Coder, coded: Coded, labels: Array) -> Self:
        index = ByteIndex.of(coded, labels, Coded.of(coder.centroids, coder.signs))
        return cls(coder, index, np.flatnonzero(labels < 0))

    def without(self, rows: Array) -> Self:
        """With these rows unsketched too."""
        coded, labels = self._contents(slice(None))
        labels[rows] = -1
        return self._holding(self.coder, coded, labels)

    @property
    def shape(self) -> Shape:
        return Shape(self.coder.basis.p, self.coder.basis.width, "learned")

    @property
    def n_clusters(self) -> int:
        return len(self.coder.centroids)

    def prepare(self, queries: Rows, length: int, n_probes: int, runner: Runner) -> int:
        n_probes = min(n_probes, self.n_clusters)
        n_scored = n_probes * self.index.codes.rows.size / self.n_clusters
        query_bytes = 48.0 * (n_probes + len(self.coder.signs)) + 2 * self.n_clusters
        size = runner.rows_within(query_bytes, 8 * BLOCK_BYTES)
        return min(size, int(SCORES_PER_BLOCK / (n_scored + 1)) + 1)

    def shortlists(
        self, X: Matrix, length: int, n_probes: int, mask: Mask, runner: Runner
    ) -> Shortlists:
        coder, index = self.coder, self.index.among(mask)
        sketch = Sketch.of(coder.basis.coordinates(X), coder.basis)
        points = product(sketch.psi, coder.rotation)
        queries, coded = coded_queries(points, coder.signs)
        queries.factors[:, ERROR] = -2 * coder.overlap.cosine * sketch.lengths
        probes = index.probes(queries, n_probes)
        positions = index.lowest(queries, probes, length)

        owners = np.arange(len(probes))[:, None]
        turns = np.zeros((len(probes), self.n_clusters), np.uint16)
        turns[owners, probes] = np.arange(probes.shape[1])
        offsets = index.contents(positions[:, -1]).decoded() - points
        is_blurred = np.square(coded.floats[:, ERROR] / COARSEST_CODES) > row_dots(offsets, offsets)
        return Shortlists(
            rows=index.rows_at(positions),
            probes=turns[owners, index.clusters_at(positions)],
            is_served=(sketch.residuals < np.inf) & ~(is_blurred & (positions[:, -1] >= 0)),
            allowed_share=1.0 if mask.is_full else self._allowed_share(queries, index),
        )

    def with_rows(self, rows: Rows, kept: Array, runner: Runner) -> Self:
        coded, labels = self._contents(kept)
        if len(rows) > len(kept):
            new = rows.section(slice(len(kept), None))
            new_coded, new_labels = self.coder.coded(new, MISFIT_WHEN_ADDED, runner)
            coded, labels = coded.joined(new_coded), np.append(labels, new_labels)
        return self._holding(self.coder, coded, labels)

    def report(self) -> Report:
        return Report("sketch", "learned")

    def _allowed_share(self, queries: ByteQueries, allowed: ByteIndex) -> Array:
        around = self.index.probes(queries, SURROUNDING_CLUSTERS)
        n_rows = np.maximum(self.index.cluster_sizes[around].sum(axis=1), 1)
        return allowed.cluster_sizes[around].sum(axis=1) / n_rows

    def _contents(self, rows: Array | slice) -> tuple[Coded, Array]:
        """What `Coder.coded` gave for these rows."""
        numbers = self.index.codes.rows.ravel()
        filled = np.flatnonzero(numbers >= 0)
        positions = np.full(len(filled) + len(self.unsketched), -1)
        positions[numbers[filled]] = filled
        positions = positions[rows]
        labels = np.where(positions < 0, -1, self.index.clusters_at(positions))
        return self.index.contents(positions), labels

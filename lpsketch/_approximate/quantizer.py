"""Learned sketches to 4-bit codes, and queries to the tables that score them."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from lpsketch._core.powers import row_dots
from lpsketch._core.types import Array
from lpsketch._exact.codes import bin_edges, padded_width
from lpsketch._kernels.interface import COLUMNS_PER_GROUP, HIGHEST_ENTRY, N_BINS, Tables
from lpsketch._sketch.basis import RESIDUAL_WEIGHT

SAMPLE_ROWS = 4096
# A near row's entries are about this large, so that a group of them seldom saturates.
NEAR_ENTRY = 6
# A negative coordinate gives near rows its largest entries, so those are held to this.
HIGHEST_NEGATIVE_ENTRY = HIGHEST_ENTRY // COLUMNS_PER_GROUP


@dataclass(frozen=True, eq=False)
class Quantizer:
    """Codes a row's coordinates and then its residual, which takes in their rounding errors."""

    signs: Array
    rotation: Array
    edges: Array
    centres: Array  # shape (columns, 16): the median of each bin
    usual_residual: float = 0.0

    @classmethod
    def of(cls, vectors: Array, signs: Array, rng: np.random.RandomState) -> Self:
        """A rotation spreads the variance, so that 16 bins serve all coordinates alike."""
        rotation = np.zeros((len(signs), len(signs)), np.float32)
        for sign in np.unique(signs):
            own = np.flatnonzero(signs == sign)
            rotation[np.ix_(own, own)] = np.linalg.qr(rng.standard_normal((len(own), len(own))))[0]
        sample = vectors[:: len(vectors) // SAMPLE_ROWS + 1]
        edges, centres = _bins(sample[:, :-1] @ rotation)
        residuals = cls(signs, rotation, edges, centres)._coded(sample)[1]
        last_edges, last_centres = _bins(residuals[:, None])
        return cls(
            signs,
            rotation,
            np.vstack([edges, last_edges]),
            np.vstack([centres, last_centres]),
            float(np.median(residuals)),
        )

    def encode(self, vectors: Array) -> tuple[Array, Array]:
        """Each row's codes, and the size of what they leave out."""
        codes, residuals, errors = self._coded(vectors)
        return np.column_stack([codes, _codes(residuals[:, None], self.edges[-1:])]), errors

    def tables(self, psi: Array, residuals: Array, near_squares: Array) -> Tables:
        """For queries with these coordinates, whose near rows are about `near_squares` away."""
        n_queries, width = psi.shape
        factors = np.sqrt(NEAR_ENTRY * max(width, 16) / (near_squares + 1e-12), dtype=np.float32)
        # Bins first, so that NumPy's inner loops run over the columns.
        terms = (psi @ self.rotation)[:, None] - np.ascontiguousarray(self.centres[:-1].T)
        terms *= factors[:, None, None]
        with np.errstate(over="ignore"):
            np.square(terms, out=terms)
            added = np.square(factors)[:, None] * self._residual_terms(residuals)
        terms -= np.minimum(terms.min(axis=1, keepdims=True), 1e30)
        is_negative = self.signs < 0
        highest = np.where(is_negative, HIGHEST_NEGATIVE_ENTRY, HIGHEST_ENTRY).astype(np.float32)
        np.minimum(terms, highest, out=terms)
        terms *= self.signs
        terms += np.where(is_negative, highest, 0) + np.float32(0.5)

        entries = np.zeros((n_queries, padded_width(width + 1), N_BINS), np.uint8)
        entries[:, :width] = terms.astype(np.uint8).swapaxes(1, 2)
        entries[:, width] = np.minimum(added + 0.5, HIGHEST_ENTRY)
        columns = np.tile(np.arange(entries.shape[1], dtype=np.int32), (n_queries, 1))
        return Tables(entries, columns)

    def _residual_terms(self, own: Array) -> Array:
        """What each bin of residuals adds for queries whose weighted residuals are `own`.

        A large residual usually makes a row far. But one as large as the query's may point the
        same way, as with two rows of a kind that the basis never learned.
        """
        centres = self.centres[-1]
        mismatch = np.square(np.sqrt(np.abs(own))[:, None] - np.sqrt(np.abs(centres)))
        terms = np.minimum(centres, self.usual_residual + mismatch / RESIDUAL_WEIGHT)
        return terms - terms.min(axis=1, keepdims=True)

    def _coded(self, vectors: Array) -> tuple[Array, Array, Array]:
        """The codes of the coordinates, the weighted residuals, and the sizes of the errors."""
        psi, width = vectors[:, :-1], len(self.signs)
        rotated = psi @ self.rotation
        codes = _codes(rotated, self.edges[:width])
        rotated -= self.centres.take(codes + N_BINS * np.arange(width, dtype=np.int32))
        residuals = vectors[:, -1] - np.square(psi) @ self.signs
        rounding = row_dots(rotated, rotated)
        return codes, residuals + RESIDUAL_WEIGHT * rounding, np.abs(residuals) + rounding


def _codes(values: Array, edges: Array) -> Array:
    codes = np.zeros(values.shape, np.uint8)
    for edge in np.ascontiguousarray(edges.T[:-1]):
        codes += (values > edge).view(np.uint8)
    return codes


def _bins(sample: Array) -> tuple[Array, Array]:
    """The edges of each column's bins, and their centres. An empty bin's is the edge below it.

    Centres are medians, as one extreme row would drag a mean away from the others in its bin.
    """
    edges = bin_edges(sample).astype(np.float32)
    bins = (_codes(sample, edges) + N_BINS * np.arange(sample.shape[1])).ravel()
    counts = np.bincount(bins, minlength=edges.size).reshape(edges.shape)
    middles = counts.cumsum(axis=1) - 1 - counts // 2
    medians = np.take_along_axis(np.sort(sample.T), middles, axis=1)
    below = np.hstack([edges[:, :1], edges[:, :-1]])
    return edges, np.where(counts, medians, below).astype(np.float32)

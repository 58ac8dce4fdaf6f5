"""Whitening by small Gram matrices that may be singular or badly scaled, many at a time."""

from typing import NamedTuple

import numpy as np

from lpsketch._core.types import Array

# Eigenvalues of a unit-diagonal Gram matrix carry about 1e-15 of rounding. Those below
# this are taken for zero: binary rows have rank 1, and zero rows rank 0.
RANK_TOLERANCE = 1e-11


def transposed(matrices: Array) -> Array:
    return np.swapaxes(matrices, -1, -2)


def ratio(numerator: Array | float, denominator: Array) -> Array:
    """The quotient, or zero where the denominator is."""
    return numerator / np.where(denominator == 0, np.inf, denominator)


def unit_diagonal(gram: Array) -> tuple[Array, Array]:
    """The Gram matrices scaled to correlations, and the norms that were divided out."""
    norms = np.sqrt(np.maximum(np.diagonal(gram, axis1=-2, axis2=-1), 0))
    return ratio(ratio(gram, norms[..., :, None]), norms[..., None, :]), norms


class Whitening(NamedTuple):
    """W G W' is the identity on the range of G, and L L' is G."""

    forward: Array  # W
    inverse: Array  # L
    eigenvalues: Array  # of G with a unit diagonal

    @classmethod
    def of(cls, gram: Array) -> "Whitening":
        correlations, norms = unit_diagonal(gram)
        eigenvalues, vectors = np.linalg.eigh(correlations)
        roots = np.sqrt(np.where(eigenvalues > RANK_TOLERANCE, eigenvalues, 0))[..., None, :]
        forward = transposed(ratio(vectors, norms[..., None] * roots))
        return cls(forward, norms[..., None] * vectors * roots, eigenvalues)

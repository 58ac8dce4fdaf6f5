"""The estimators that are one inner product: plain, difference, calibrated, and the learned one.

Two more only draw up shortlists. "rescaled" stands in for "margin". "l2" is the squared l2
distance, which the first blocks of two sketches give, and stands in for "shrunk".
"""

import numpy as np

from lpsketch._core.powers import cross_coefficients
from lpsketch._core.rows import row_dots
from lpsketch._core.types import Array
from lpsketch._sketch import learned
from lpsketch._sketch.layout import Layout
from lpsketch._sketch.whitening import RANK_TOLERANCE, Whitening, ratio, transposed


def block_dots(U: Array, V: Array) -> Array:
    """The inner products of matching blocks. Shape (rows, blocks)."""
    return np.einsum("nak,nak->na", U, V)


def cross_terms(A: Array, B: Array, layout: Layout) -> Array:
    return block_dots(layout.as_x(A), layout.as_y(B)) @ cross_coefficients(layout.p)


def same_rows(A: Array, B: Array, layout: Layout) -> Array:
    """Which pairs of sketches differ by no more than rounding."""
    if layout.learned:
        return learned.same_rows(A, B, layout)
    differences = A - B
    blocks, norms = layout.blocks(differences), layout.exact_norms(A)
    close = block_dots(blocks, blocks) <= layout.tolerance**2 * norms
    close &= np.abs(layout.exact_norms(differences)) <= layout.tolerance * norms
    return np.asarray(close.all(axis=1))


def row_keys(S: Array, layout: Layout) -> tuple[Array, Array]:
    """A number for each sketch, and how far from it that of an equal row's can be."""
    if layout.learned:
        norms, projection = np.sqrt(learned.sizes(S, layout)), S[:, 0]
    else:
        norms, projection = np.sqrt(np.abs(layout.margin(S, 2))), layout.as_x(S)[:, 0].mean(axis=1)
    return projection + norms, 3 * layout.tolerance * norms


def plain(A: Array, B: Array, layout: Layout) -> Array:
    """Eq. 9, or eq. 5 with independent matrices."""
    return layout.margin(A, layout.p) + layout.margin(B, layout.p) + cross_terms(A, B, layout)


def difference(A: Array, B: Array, layout: Layout) -> Array:
    """Eq. 14, as a quadratic form in the difference of the sketches, where less cancels."""
    differences = A - B
    return np.where(
        same_rows(A, B, layout), 0.0, -0.5 * cross_terms(differences, differences, layout)
    )


def calibrate(S: Array, layout: Layout) -> Array:
    """The nearest sketches, after whitening, whose Gram matrices are the exact ones."""
    if layout.k < layout.p - 1:
        return S
    exact = Whitening.of(layout.gram(S))
    white = exact.forward @ layout.blocks(S)
    eigenvalues, vectors = np.linalg.eigh(white @ transposed(white))
    roots = np.sqrt(np.where(eigenvalues > RANK_TOLERANCE, eigenvalues, 0))
    to_polar_factor = ratio(vectors, roots[:, None, :]) @ transposed(vectors)
    return layout.with_blocks(S, exact.inverse @ to_polar_factor @ white)


def rescale(S: Array, layout: Layout) -> Array:
    """Give each block its exact norm. `plain` then ranks nearly as the margin estimator does."""
    blocks = layout.blocks(S)
    factors = np.sqrt(ratio(layout.exact_norms(S), block_dots(blocks, blocks)))
    return layout.with_blocks(S, blocks * factors[:, :, None])


def prepare(S: Array, layout: Layout, estimator: str) -> Array:
    """Do the part of an estimator that belongs to single rows. The result is in float64."""
    S = np.asarray(S, np.float64)
    if estimator == "calibrated":
        return calibrate(S, layout)
    return rescale(S, layout) if estimator == "rescaled" else S


def formula_of(estimator: str) -> str:
    """The estimator that is left to apply to pairs of prepared sketches."""
    return {"calibrated": "difference", "rescaled": "plain"}.get(estimator, estimator)


def factor(S: Array, layout: Layout, estimator: str, *, as_x: bool) -> tuple[Array, Array]:
    """Features and biases of prepared sketches: features(x) . features(y) + both biases."""
    if layout.learned:
        return learned.factor(S, layout, as_x=as_x)
    if estimator == "l2":
        first = layout.blocks(S)[:, 0]
        return -2 * first if as_x else first, row_dots(first, first)
    exact = formula_of(estimator) == "plain"
    bias = layout.margin(S, layout.p) if exact else -0.5 * cross_terms(S, S, layout)
    features = layout.as_x(S) * cross_coefficients(layout.p)[:, None] if as_x else layout.as_y(S)
    return features.reshape(len(S), -1), bias

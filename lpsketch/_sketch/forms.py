"""Each estimator's error as a quadratic form tr(A S), and the variance that follows.

W stacks the powers of x and then of y, and S is the Gram matrix of their projections. The
unbiased estimators are such forms exactly, and the others are to first order in 1 / sqrt(k).
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import block_diag

from lpsketch._core.powers import cross_coefficients, powers
from lpsketch._core.types import Array
from lpsketch._sketch.adaptive import Weights, corrects, cross_matrix
from lpsketch._sketch.layout import Layout
from lpsketch._sketch.pairing import in_own_unit
from lpsketch._sketch.whitening import Whitening, ratio

# The share of a standard deviation that may be rounding.
MOST_ROUNDING = 1e-5


def form_variance(A: Array, W: Array, kurtosis: float) -> float:
    """k Var(tr(A S)) = 2 tr(AGAG) + (kurtosis - 3) sum_i (w_i' A w_i)^2, with G = W W'.

    This one line is eqs. 6, 8, 10 and 15. A factor of G, in place of G, halves the digits
    that cancellation takes.
    """
    if not W.size:
        return 0.0
    factor = np.asarray(np.linalg.qr(W.T, mode="r"))
    columns = np.einsum("ai,ai->i", W, A @ W)
    gaussian = 2 * np.square(factor @ A @ factor.T).sum()
    return float(np.maximum(gaussian + (kurtosis - 3) * columns @ columns, 0))


def _term_forms(G: Array, p: int, *, margins: bool) -> Iterator[tuple[list[int], Array]]:
    """The two rows of W in each cross term, and A on them. With `margins`, for Lemma 2's root."""
    for a, coefficient in enumerate(cross_coefficients(p)):
        b, A = len(G) - 1 - a, np.array([[0, 0.5], [0.5, 0]])
        if margins:
            weight = ratio(G[a, b], G[a, a] * G[b, b] + G[a, b] ** 2)
            A[0, 0], A[1, 1] = -weight * G[b, b], -weight * G[a, a]
        yield [a, b], coefficient * A


def _calibrated_form(G: Array, p: int) -> Array:
    """Calibration multiplies U by I - (S_uu - G_x) G_x^-1 / 2, to first order."""
    n, M = p - 1, cross_matrix(p)
    own = []
    for gram, cross in ((G[:n, :n], G[:n, n:]), (G[n:, n:], G[n:, :n])):
        forward = Whitening.of(gram).forward
        slope = forward.T @ (forward @ cross) @ M
        own.append(-(slope + slope.T) / 2)
    return np.block([[own[0], M], [M, own[1]]])


def _adaptive_form(G: Array, p: int) -> Array:
    n = p - 1
    u, v = Whitening.of(G[:n, :n]), Whitening.of(G[n:, n:])
    weights = Weights.of(u, v, u.forward @ G[:n, n:] @ v.forward.T, p)
    to_canonical = block_diag(weights.to_u, weights.to_v)
    return to_canonical.T @ weights.form() @ to_canonical


def scaled_variance(
    pair: Array, layout: Layout, estimator: str, kurtosis: float
) -> tuple[float, np.float64]:
    """k times the variance of `estimator` for the two rows of `pair` over a unit, and the unit."""
    if estimator == "difference":
        # It is unmoved by a shift and by columns that agree, and far less cancels without them.
        pair = pair[:, pair[0] != pair[1]]
        pair = pair - (pair.max() / 2 + pair.min() / 2) if pair.size else pair
    pair, unit = in_own_unit(pair)
    # The coefficients of the expansion sum to 2^p, so its terms are nearest 1 below 1.
    if unit < 2.0**1023:
        pair, unit = pair / 2, unit * 2
    with np.errstate(all="ignore"):
        try:
            result = _variance(pair, layout, estimator, kurtosis)
        except np.linalg.LinAlgError:
            result = np.nan
        norms = np.array([np.linalg.norm(power, axis=1) for power in powers(pair, layout.p - 1)])
        terms = np.abs(cross_coefficients(layout.p)) @ (norms[:, 0] * norms[::-1, 1])
    # A variance may truly be zero, so rounding is also held against the rows' own sums.
    if (
        not np.finfo(float).eps * terms
        <= MOST_ROUNDING * (np.sqrt(result) + np.sum(pair**layout.p))
        < np.inf
    ):
        remedy = (
            "" if estimator == "difference" else ', or estimator="difference" with shared matrices'
        )
        raise ValueError(
            f"At p={layout.p} the terms of this variance cancel or overflow beyond what float64 "
            f"can follow. Use a smaller p{remedy}."
        )
    return result, unit


def _variance(pair: Array, layout: Layout, estimator: str, kurtosis: float) -> float:
    p = layout.p
    x_powers, y_powers = (np.array(list(powers(row, p - 1))) for row in pair)
    W = np.vstack([x_powers, y_powers])
    G = W @ W.T
    if estimator in ("plain", "margin"):
        forms = _term_forms(G, p, margins=estimator == "margin")
        if layout.matrices == "independent":
            return sum(form_variance(term, W[rows], kurtosis) for rows, term in forms)
        A = np.zeros_like(G)
        for rows, term in forms:
            A[np.ix_(rows, rows)] = term
        return form_variance(A, W, kurtosis)
    if estimator == "calibrated" and layout.k >= p - 1:
        return form_variance(_calibrated_form(G, p), W, kurtosis)
    difference = form_variance(-cross_matrix(p), x_powers - y_powers, kurtosis)
    if estimator == "adaptive" and corrects(layout):
        # The estimator picks between the two by their Gaussian variances.
        A, rival = _adaptive_form(G, p), form_variance(-cross_matrix(p), x_powers - y_powers, 3)
        if form_variance(A, W, 3) < rival:
            return form_variance(A, W, kurtosis)
    return difference

"""The adaptive estimator and its standard error. docs/method.md derives the weights."""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from lpsketch._core.powers import cross_coefficients
from lpsketch._core.types import Array
from lpsketch._sketch.layout import Layout
from lpsketch._sketch.products import block_dots, difference, plain
from lpsketch._sketch.whitening import RANK_TOLERANCE, Whitening, ratio, transposed

# With fewer components than this for each power, the noise in the fitted weights made some
# pairs over 1.5 times worse than the difference estimator, which then stands in.
FEWEST_COMPONENTS_PER_POWER = 6
# The standard error is itself an estimate, and is low because the weights are fitted to the
# same sketches. These two corrections were fitted to simulations at p = 4, 6 and 8.
COMPONENTS_PER_DEGREE_OF_FREEDOM = 4
WIDENING_PER_POWER = 2.25


def cross_matrix(p: int) -> Array:
    """M, the anti-diagonal matrix for which the cross terms are 2 tr(M S_uv)."""
    return np.fliplr(np.diag(cross_coefficients(p) / 2))


class Weights(NamedTuple):
    """The best correction to "plain" for some pairs, in their canonical coordinates."""

    to_u: Array  # W_u
    to_v: Array  # W_v
    correlations: Array  # rho
    cross: Array  # T
    on_u: Array  # P
    on_v: Array  # Q

    @classmethod
    def of(cls, u: Whitening, v: Whitening, white_cross_gram: Array, p: int) -> "Weights":
        turn_u, rho, turn_v = np.linalg.svd(white_cross_gram)
        rho = np.minimum(rho, 1)
        T = 2 * transposed(u.inverse @ turn_u) @ cross_matrix(p) @ v.inverse @ transposed(turn_v)
        # P and Q by their sum and difference: both stay bounded as correlations reach one.
        rho_i, rho_j = rho[..., :, None], rho[..., None, :]
        even = (T + transposed(T)) * (rho_j + rho_i) / (4 * (1 + rho_i * rho_j))
        odd = (T - transposed(T)) * ratio(rho_j - rho_i, 4 * (1 - rho_i * rho_j))
        to_u, to_v = transposed(turn_u) @ u.forward, turn_v @ v.forward
        return cls(to_u, to_v, rho, T, even + odd, even - odd)

    def form(self) -> Array:
        """A, for which the error is that of tr(A S) in canonical coordinates."""
        return np.block([[-self.on_u, self.cross / 2], [transposed(self.cross) / 2, -self.on_v]])

    def spread(self) -> Array:
        """The square root of tr(A C A C), through a factor of C so that it cannot go negative."""
        identity = np.eye(self.correlations.shape[-1])
        along = np.sqrt((1 + self.correlations[..., None]) / 2) * identity
        across = np.sqrt((1 - self.correlations[..., None]) / 2) * identity
        factor = np.block([[along, across], [along, -across]])
        return _frobenius(transposed(factor) @ self.form() @ factor)


def corrects(layout: Layout) -> bool:
    """Whether k is large enough to fit the weights."""
    return layout.k >= FEWEST_COMPONENTS_PER_POWER * (layout.p - 1)


def _frobenius(matrices: Array) -> Array:
    """Safe from the overflow that squaring the entries would risk."""
    return np.hypot.reduce(matrices.reshape(len(matrices), -1), axis=1)


def _difference_spread(A: Array, B: Array, layout: Layout) -> Array:
    """The counterpart of `Weights.spread` for the difference estimator."""
    differences = layout.blocks(A - B)
    factor = np.asarray(np.linalg.qr(transposed(differences), mode="r"))
    return _frobenius(factor @ cross_matrix(layout.p) @ transposed(factor))


def _rounding(white: Whitening, layout: Layout) -> Array:
    """The relative error from whitening a weak direction, or from dropping one."""
    eigenvalues = np.abs(white.eigenvalues)
    amplified = ratio(4 * float(np.finfo(layout.dtype).eps), eigenvalues)
    return np.where(eigenvalues > RANK_TOLERANCE, amplified, np.sqrt(eigenvalues)).max(axis=1)


def adaptive(A: Array, B: Array, layout: Layout) -> tuple[Array, Array]:
    """The estimates for paired rows, and their standard errors as k grows large."""
    estimate, spread = difference(A, B, layout), _difference_spread(A, B, layout)
    if corrects(layout):
        U, V = layout.blocks(A), layout.blocks(B)
        S_uu, S_vv = U @ transposed(U), V @ transposed(V)
        u, v = Whitening.of(S_uu), Whitening.of(S_vv)
        weights = Weights.of(u, v, (u.forward @ U) @ transposed(v.forward @ V), layout.p)
        corrected = plain(A, B, layout)
        for to, on, known_error in (
            (weights.to_u, weights.on_u, S_uu - layout.gram(A)),
            (weights.to_v, weights.on_v, S_vv - layout.gram(B)),
        ):
            corrected -= (on * (to @ known_error @ transposed(to))).sum(axis=(1, 2))
        # Large terms cancel here. For nearly equal rows, their rounding outweighs the gain.
        sizes = np.sqrt(block_dots(U, U)) * np.sqrt(block_dots(V, V))[:, ::-1]
        rounding = _rounding(u, layout) + _rounding(v, layout)
        rounding *= sizes @ np.abs(cross_coefficients(layout.p))
        corrected_spread = np.hypot(weights.spread(), rounding)
        better = corrected_spread <= spread
        estimate = np.where(better, corrected, estimate)
        spread = np.where(better, corrected_spread, spread)
    return estimate, spread * np.sqrt(2 / layout.k)


def half_width(confidence: float, layout: Layout) -> float:
    """Half the length of an interval, in standard errors."""
    freedom = max(1, layout.k / COMPONENTS_PER_DEGREE_OF_FREEDOM)
    widening = 1 + WIDENING_PER_POWER * (layout.p - 1) / layout.k
    return float(stdtrit(freedom, (1 + confidence) / 2) * widening)


def trusted_components(p: int) -> int:
    """The smallest k at which 95% intervals stayed within about two points of that."""
    return 16 * p

"""The margin estimator (Lemma 2): each cross term by maximum likelihood, given its margins."""

import numpy as np

from lpsketch._core.powers import cross_coefficients
from lpsketch._core.types import Array
from lpsketch._sketch.layout import Layout
from lpsketch._sketch.products import block_dots
from lpsketch._sketch.whitening import ratio

# About six steps are usual. At a triple root each step removes only a third of the error.
MOST_NEWTON_STEPS = 100


def likeliest_correlation(product: Array, norms: Array) -> Array:
    """The root of Lemma 2's cubic that has the highest likelihood.

    With the margins scaled to one, `product` c is u.v, `norms` s is |u|^2 + |v|^2, and the
    cubic is t^3 - c t^2 + (s - 1) t - c. The likelihood at t beats that at -t when t has the
    sign of c. For c > 0 the cubic changes sign on (0, 1], and has only one root there, since
    its roots' sum and product are equal. Newton's method reaches that root monotonically from
    the end of the interval that lies on the root's side of the inflection at c / 3.
    """
    c, slope = np.abs(product), norms - 1

    def cubic(t: Array) -> Array:
        return ((t - c) * t + slope) * t - c

    t = np.where(cubic(np.minimum(c / 3, 1)) < 0, 1.0, 0.0)
    for _ in range(MOST_NEWTON_STEPS):
        step = ratio(cubic(t), (3 * t - 2 * c) * t + slope)
        t = t - step
        if np.abs(step).max(initial=0) < 1e-12:
            break
    return np.sign(product) * np.clip(t, 0, 1)


def _standardised(S: Array, layout: Layout, *, as_x: bool) -> tuple[Array, Array, Array]:
    """Each term's block over its exact norm, its squared length then, and the exact norm."""
    orders = 2 * np.arange(1, layout.p)
    exact = np.sqrt(np.maximum(layout.margin(S, orders if as_x else orders[::-1]), 0))
    blocks = ratio(layout.as_x(S) if as_x else layout.as_y(S), exact[:, :, None])
    return blocks, block_dots(blocks, blocks), exact


def margin(A: Array, B: Array, layout: Layout) -> Array:
    """Eq. 7, for paired rows."""
    U, u_norms, x_norms = _standardised(A, layout, as_x=True)
    V, v_norms, y_norms = _standardised(B, layout, as_x=False)
    terms = likeliest_correlation(block_dots(U, V), u_norms + v_norms) * x_norms * y_norms
    sums = layout.margin(A, layout.p) + layout.margin(B, layout.p)
    return sums + terms @ cross_coefficients(layout.p)


def margin_pairwise(A: Array, B: Array, layout: Layout) -> Array:
    """Eq. 7, for every row of `A` with every row of `B`."""
    U, u_norms, x_norms = _standardised(A, layout, as_x=True)
    V, v_norms, y_norms = _standardised(B, layout, as_x=False)
    sums = layout.margin(A, layout.p)[:, None] + layout.margin(B, layout.p)
    for a, coefficient in enumerate(cross_coefficients(layout.p)):
        t = likeliest_correlation(U[:, a] @ V[:, a].T, u_norms[:, a, None] + v_norms[:, a])
        sums += coefficient * t * np.outer(x_norms[:, a], y_norms[:, a])
    return sums

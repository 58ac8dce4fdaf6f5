"""Learned sketches: what their columns hold, and the distance between two of them.

A row is [psi | rho, zeros, n_positive, fit, p, -1], as wide as a random sketch. The first
`n_positive` coordinates count positively, and `fit` tells one basis from another. The last
column is negative, where a random sketch has a sum of even powers. At p = 2 only that column
is free, but no sign is negative there, so it holds -rho.
"""

import numpy as np

from lpsketch._core.rows import row_dots
from lpsketch._core.types import Array
from lpsketch._sketch.basis import RESIDUAL_WEIGHT
from lpsketch._sketch.layout import Layout
from lpsketch._sketch.stamps import FIT_NUMBERS

LABELS = ("n_positive", "fit", "p", "tag")
TAG = -1


def names(layout: Layout) -> list[str]:
    psi = [f"psi{j}" for j in range(layout.n_projections)]
    if layout.p == 2:
        return [*psi, "minus_residual"]
    unused = [f"unused{j}" for j in range(layout.n_margins - 1 - len(LABELS))]
    return [*psi, "residual", *unused, *LABELS]


def assemble(psi: Array, rho: Array, n_positive: int, fit: int, layout: Layout) -> Array:
    """Rows from their parts. Directions that the data lacks are zero."""
    S = np.zeros((len(psi), layout.width))
    S[:, : psi.shape[1]] = psi
    if layout.p == 2:
        S[:, -1] = -np.maximum(rho, np.finfo(layout.dtype).tiny)
    else:
        S[:, layout.n_projections] = rho
        S[:, -len(LABELS) :] = n_positive, fit, layout.p, TAG
    return S


def coordinates(S: Array, layout: Layout) -> Array:
    return S[:, : layout.n_projections]


def residuals(S: Array, layout: Layout) -> Array:
    return -S[:, -1] if layout.p == 2 else S[:, layout.n_projections]


def labels(S: Array, layout: Layout) -> Array:
    """The columns that all rows of one fit share."""
    return S[:, :0] if layout.p == 2 else S[:, -len(LABELS) :]


def labelled_layout(S: Array) -> Layout | None:
    """The layout that every row claims in its labels, if they are intact and agree on it."""
    if not len(S) or S.shape[1] <= len(LABELS):
        return None
    found = np.asarray(S[:, -len(LABELS) :], np.float64)
    p = found[0, 2]
    if not (4 <= p <= S.shape[1] and p % 2 == 0 and (found[:, 2:] == (p, TAG)).all()):
        return None
    layout = Layout.fitting(S.shape[1], int(p), "shared")
    if layout is None:
        return None
    counts = found[:, :2]
    valid = np.array_equal(counts, np.clip(counts.round(), 0, (layout.n_projections, FIT_NUMBERS)))
    return layout._replace(learned=True) if valid else None


def signs(S: Array, layout: Layout) -> Array:
    """The sign of each coordinate, for rows of one fit."""
    n_positive = layout.k if layout.p == 2 else labels(S, layout)[:, 0].max(initial=0)
    return np.where(np.arange(layout.n_projections) < n_positive, 1.0, -1.0)


def sizes(S: Array, layout: Layout) -> Array:
    """For each row, the sum that its rounding is relative to."""
    psi = coordinates(S, layout)
    return row_dots(psi, psi) + np.abs(residuals(S, layout))


def same_rows(A: Array, B: Array, layout: Layout) -> Array:
    differences, size = A - B, sizes(A, layout)
    psi = coordinates(differences, layout)
    close = row_dots(psi, psi) <= layout.tolerance**2 * size
    return close & (np.abs(residuals(differences, layout)) <= layout.tolerance * size)


def paired(A: Array, B: Array, layout: Layout) -> Array:
    """sum of s_j (psi_j(x) - psi_j(y))^2, plus alpha (rho(x) + rho(y)) unless x is y."""
    differences = coordinates(A, layout) - coordinates(B, layout)
    sums = np.einsum("ij,ij,j->i", differences, differences, signs(A, layout))
    sums += RESIDUAL_WEIGHT * (residuals(A, layout) + residuals(B, layout))
    return np.where(same_rows(A, B, layout), 0.0, sums)


def factor(S: Array, layout: Layout, *, as_x: bool) -> tuple[Array, Array]:
    """`paired` for unequal rows, as features(x) . features(y) + both biases."""
    psi = coordinates(S, layout)
    signed = psi * signs(S, layout)
    bias = row_dots(signed, psi) + RESIDUAL_WEIGHT * residuals(S, layout)
    return -2 * signed if as_x else psi, bias

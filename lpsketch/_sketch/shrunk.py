"""The shrunk estimator: "difference", drawn towards what the l2 distance predicts.

Among many noisy estimates, the smallest are the unluckiest and not the nearest. A sketch gives the
l2 distance far more surely, and shows how noisy each pair's estimate is. docs/method.md has the
formulas. Here d is the "difference" estimate, s its standard error, and q the p-th power of the l2
distance. d and s are taken as shares of q, which frees them of scale.
"""

from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from lpsketch._core.checks import require
from lpsketch._core.powers import cross_coefficients
from lpsketch._core.rows import Rows, as_dense, as_float, row_dots, sample_places
from lpsketch._core.state import storable
from lpsketch._core.threads import MEGABYTE, spans
from lpsketch._core.types import Array
from lpsketch._core.values import as_builtin
from lpsketch._sketch.differences import gram_spans, grams
from lpsketch._sketch.layout import Layout

# The l2 distance predicts d give or take this share. Twice as much classified worse on most sets.
SPREAD = 0.2
# A pair's noise counts as at least this share of the usual, as it may be small by chance.
LEAST_NOISE = 0.5
# A pair with over this many times the usual noise differs mostly in a few columns, as a rare kind
# of row does from the others, so l2 understates its distance. The prediction then rises as the
# root of the noise.
UNUSUAL_NOISE = 1.5
# Near copies are noisy too, so that rise stretches no distance by more than this factor.
MOST_STRETCH = 2**0.5
# No estimate is more than this many standard errors below d, however unlike the prior that is.
MOST_SHRINKING = 2

# A prior is learned from so many rows, each with its nearest others in a pool.
N_TEACHERS, N_NEAREST = 200, 20
PRIOR_ROWS, FEWEST_PRIOR_ROWS, PRIOR_BYTES = 2000, 200, 16 * MEGABYTE
TEACHERS_PER_STEP = 50
# Pairs this many times as noisy as the quietest share are left out. They are near copies, of which
# a crowd would otherwise set the prior for all rows. Other pairs are seldom so far apart.
NEAR_COPY_NOISE, QUIET_SHARE = 20, 0.1
# Noise can put the median of d near zero, so it counts as at least this many times the noise over
# the root of k. That kept distances nearest the truth on 31 sets, for k from 8 to 1024.
LEAST_MEDIAN = 4
# Beside the rows' squared lengths, a squared distance this small from a product is only rounding.
PRODUCT_ROUNDING = 1e-12
LARGEST_FLOAT = float(np.finfo(np.float64).max)


@storable
class Prior(NamedTuple):
    """What is usual among near pairs."""

    ratio: float  # kappa: the distance's p-th power, over q
    noise: float  # sigma: s over q


# For rows that are all equal. It trusts d unless that is as noisy as it can be large.
NO_PRIOR = Prior(1.0, 0.0)


def checked_prior(prior: Any) -> Prior:
    if prior is None:
        raise ValueError(
            'estimator="shrunk" needs a prior. Fit a neighbours estimator with this metric, which '
            "learns one, and use its metric_. Or pass prior=(kappa, sigma)."
        )
    is_sequence = isinstance(prior, tuple | list) or getattr(prior, "ndim", None) == 1
    is_pair = is_sequence and len(prior) == 2 and all(isinstance(each, Real) for each in prior)
    # Python's integers have no limit, so they are compared with the largest float.
    numbers = [as_builtin(each) for each in prior] if is_pair else [0, 0]
    valid = 0 < numbers[0] <= LARGEST_FLOAT and 0 <= numbers[1] <= LARGEST_FLOAT
    wanted = "a pair of finite numbers, the first above 0 and the second at least 0"
    require(valid, "prior", prior, wanted)
    return Prior(float(prior[0]), float(prior[1]))


def shrunk(H: Array, layout: Layout, prior: Prior) -> Array:
    """The estimate for each pair, from the Gram matrices that `grams` gives."""
    if layout.p == 2:
        return H[0, 0]
    d, s = _shares_of_q(H, layout.p, layout.k)
    d, s = np.clip(d, 0, 1), np.maximum(s, LEAST_NOISE * prior.noise)
    # Where noise outweighs the ratio, the pairs are weighed as if the ratio were as large. That
    # ranks better, and the result is then scaled down to the ratio.
    scale = max(prior.ratio, prior.noise)
    with np.errstate(over="ignore"):
        unusual = s / (UNUSUAL_NOISE * prior.noise or np.inf)
        rise = np.clip(np.sqrt(unusual), 1, MOST_STRETCH**layout.p)
        weight = 1 / (1 + np.square(s / scale / SPREAD))
        share = prior.ratio * (weight * d / scale + (1 - weight) * rise)
        share = np.clip(share, d - MOST_SHRINKING * s, 1)
        # q itself may overflow where its share does not.
        return np.minimum((H[0, 0] * share ** (2 / layout.p)) ** (layout.p // 2), LARGEST_FLOAT)


def _shares_of_q(H: Array, p: int, k: int) -> tuple[Array, Array]:
    """d = -tr(MH) and s = sqrt(2 tr(MHMH) / k), over q. Where they overflow, s is the largest."""
    with np.errstate(all="ignore"):
        scales = np.cumprod(np.broadcast_to(H[0, 0] ** -0.5, H[0].shape), axis=0)
        MH = (H * scales[:, None] * scales)[::-1] * (cross_coefficients(p) / 2)[:, None, None]
        d = -np.einsum("aan->n", MH)
        s = np.sqrt(2 / k * np.abs(np.einsum("abn,ban->n", MH, MH)))
    is_finite = np.isfinite(d) & np.isfinite(s)
    return np.where(is_finite, d, 0.0), np.where(is_finite, s, LARGEST_FLOAT / 8)


def pool_places(n_rows: int, layout: Layout) -> Array:
    """The rows that a prior is learned from. They alone would give the same one."""
    size = int(np.clip(PRIOR_BYTES / (8 * layout.k), FEWEST_PRIOR_ROWS, PRIOR_ROWS))
    return sample_places(n_rows, size)


def learned_prior(sketches: Rows, layout: Layout) -> Prior | None:
    """From near pairs of the sketches, or None if the pool holds no two that differ."""
    pool = pool_places(len(sketches), layout)
    teachers = sample_places(len(pool), N_TEACHERS)
    A = as_float(as_dense(sketches.take(pool[teachers])))
    leading = Rows(*(as_dense(part)[:, : layout.k] for part in sketches.parts))
    first, second = _near_pairs(A, as_float(as_dense(leading.take(pool))), layout)
    if not len(first):
        return None

    # A sketch for p starts with one for 4, which is far less noisy.
    orders, parts = sorted({min(layout.p, 4), layout.p}), []
    for span in gram_spans(len(first), layout):
        H = grams(A, first[span], sketches, pool[second[span]], (layout.p - 1, layout.k))
        parts.append([_shares_of_q(H[: p - 1, : p - 1], p, layout.k) for p in orders])
    shares: Array = np.concatenate(parts, axis=2)  # by order, d or s, and pair
    noises = shares[0, 1]
    is_usual = noises / NEAR_COPY_NOISE <= np.quantile(noises, QUIET_SHARE, method="lower")
    medians: Array = np.median(shares[:, :, is_usual], axis=2)

    # A norm falls as p grows, so each order's ratio limits that of the next.
    ratio, last = 1.0, 2
    for p, (d, s) in zip(orders, medians.tolist(), strict=True):
        least = s * min(LEAST_MEDIAN / layout.k**0.5, 1)
        ratio, last = min(max(d, least), ratio ** (p / last)), p
    return Prior(max(ratio, float(np.finfo(np.float64).tiny)), float(medians[-1, 1]))


def _near_pairs(A: Array, U: Array, layout: Layout) -> tuple[Array, Array]:
    """Each sketch of `A`, with the nearest of the first blocks `U` that do not equal its own."""
    V = A[:, : layout.k]
    centre = np.median(V, axis=0)
    U, V = U - centre, V - centre
    their_sizes, count = row_dots(U, U), min(N_NEAREST, len(U))
    # Twice the tolerance, as the first block's length only estimates the row's.
    equal = (2 * layout.tolerance) ** 2 * layout.margin(A, 2)
    pairs = []
    for span in spans(len(V), TEACHERS_PER_STEP):
        sizes = row_dots(V[span], V[span])[:, None] + their_sizes
        squares = sizes - 2 * V[span] @ U.T
        squares[squares <= PRODUCT_ROUNDING * sizes + equal[span, None]] = np.inf
        nearest = squares.argpartition(count - 1, axis=1)[:, :count]
        first, places = np.nonzero(np.take_along_axis(squares, nearest, axis=1) < np.inf)
        pairs.append([first + span.start, nearest[first, places]])
    first, second = np.hstack(pairs)
    return first, second

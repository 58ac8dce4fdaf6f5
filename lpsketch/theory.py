"""How accurate a sketch will be, worked out from the rows themselves.

`x` and `y` are two rows, which give a number, or two matrices of paired rows, dense or
sparse, which give an array. Equation numbers are those of Li, Mahoney and She (2010).
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtr

from lpsketch._core import checks
from lpsketch._core.types import Array
from lpsketch._sketch import limits, pairing
from lpsketch._sketch.adaptive import trusted_components
from lpsketch._sketch.forms import scaled_variance
from lpsketch._sketch.layout import Layout, resolve_estimator
from lpsketch._sketch.projections import check_projection, kurtosis, resolve_density

__all__ = ["min_components", "one_matrix_condition", "sample_complexity", "similarity", "variance"]

SAMPLED_PAIRS = 2000
# Standard errors of the sample of pairs by which `min_components` stays on the safe side.
SAFETY = 2.0
# One row this small beside the other puts their variance at the bottom of float64's range.
SMALLEST_RATIO = 1e-140


def variance(
    x: ArrayLike,
    y: ArrayLike,
    n_components: int,
    *,
    p: int = 4,
    estimator: str = "plain",
    matrices: str = "shared",
    projection: str = "gaussian",
    density: float | str = "auto",
) -> Any:
    """The variance of an estimate of ``sum(|x - y|**p)``: eqs. 6, 8, 10 and 15, for any even p.

    It is exact for "plain" and "difference". For "margin", "calibrated" and "adaptive" it
    is the leading term as k grows. The options are the transformer's and the metric's.
    A variance that float64 cannot hold, or that is lost to rounding at a high p, is refused.

    >>> from lpsketch import theory
    >>> round(theory.variance([1, 2, 0, 3, 1, 0, 2, 4], [2, 2, 1, 1, 0, 0, 3, 3], 1))
    911156
    """
    k = limits.check_components(n_components, limits.MOST_COUNTED_COMPONENTS)
    estimator = _with_variance(p, estimator, matrices)
    _check_random(projection, density)
    layout = Layout(int(p), k, matrices)

    def of_pair(pair: Array, width: int) -> float:
        kappa = kurtosis(projection, resolve_density(density, width))
        scaled, unit = scaled_variance(pair, layout, estimator, kappa)
        smaller, larger = np.sort(np.abs(pair).max(axis=1, initial=0))
        lopsided = 0 < smaller < SMALLEST_RATIO * larger
        if scaled / k < np.finfo(float).tiny and (scaled or lopsided):
            raise pairing.out_of_range("The variance, beside the rows' own sums,", "small")
        return pairing.times_power(scaled / k, unit, 2 * layout.p, "The variance")

    return pairing.each_pair(of_pair, x, y)


def similarity(x: ArrayLike, y: ArrayLike, *, p: int = 4) -> Any:
    """Eq. 17: one less the distance's share of both rows' own sums. Equal rows give 1."""
    p = limits.check_summed_p(p)

    def of_pair(pair: Array, width: int) -> float:
        if not pair.size:
            return 1.0
        pair = pair / pairing.unit_for(np.abs(pair).max(), p)
        with np.errstate(over="ignore"):
            share = np.sum((pair[0] - pair[1]) ** p) / np.sum(pair**p)
        if share == np.inf:
            raise ValueError(f"At p={p} the similarity is too far below 0 for float64. Lower p.")
        return 1 - share

    return pairing.each_pair(of_pair, x, y)


def sample_complexity(z: ArrayLike, *, p: int = 4) -> Any:
    """Eq. 19, for a row or for each of several. The k that a row needs grows with it.

    It lies between 1 and ``n_features ** (1 - 2 / p)``. A row of zeros gives 1.
    """
    p = limits.check_summed_p(p)
    Z, single = pairing.read_rows(z, "z")
    rows = (row / pairing.unit_for(np.abs(row).max(initial=0), p) for row in pairing.supports(Z))
    results = [
        np.sum(row**2) * np.sum(row ** (2 * p - 2)) / np.sum(row**p) ** 2 if row.size else 1.0
        for row in rows
    ]
    return float(results[0]) if single else np.array(results)


def one_matrix_condition(x: ArrayLike, y: ArrayLike) -> Any:
    """Whether eq. 12 of Lemma 4 holds, for rows with no negative value.

    If it does, "plain" at p = 4 is at least as accurate with one matrix as with three.
    """

    def of_pair(pair: Array, width: int) -> bool:
        if (pair < 0).any():
            raise ValueError(
                "Lemma 4 is about rows with no negative value. For others, compare "
                'variance(..., matrices="shared") with matrices="independent".'
            )
        z, _ = pairing.in_own_unit(np.sqrt(pair).prod(axis=0))
        return bool(5 * np.sum(z**3) * np.sum(z**5) >= np.sum(z**2) * np.sum(z**6))

    return pairing.each_pair(of_pair, x, y)


def min_components(
    X: ArrayLike,
    Y: ArrayLike | None = None,
    *,
    relative_error: float = 0.1,
    confidence: float = 0.95,
    root: bool = True,
    p: int = 4,
    estimator: str = "auto",
    matrices: str = "shared",
    projection: str = "gaussian",
    density: float | str = "auto",
    random_state: int | np.random.RandomState | None = 0,
) -> int:
    """The k at which a distance is within `relative_error` with probability `confidence`.

    The probability is over the projection and over the pair: two different rows of `X` or,
    with `Y`, a row of `X` and the same row of `Y`. Near neighbours need a larger k than
    random pairs, so pass them as `Y` if they are what matters. Equal rows are left out.

    With ``root=False`` the error is that of ``sum(|x - y|**p)``, about p times the distance's.
    The answer is at least 16p, below which errors are too far from normal to predict.
    """
    checks.check_share("relative_error", relative_error)
    checks.check_share("confidence", confidence)
    checks.check_flag("root", root)
    estimator = _with_variance(p, estimator, matrices)
    _check_random(projection, density)
    first, second, sampled = _sample_pairs(X, Y, checks.resolve_seed(random_state))
    layout = Layout(int(p), trusted_components(int(p)), matrices)
    kappa = kurtosis(projection, resolve_density(density, first.shape[1]))
    spreads = _relative_spreads(first, second, layout, estimator, kappa)
    allowed = -np.expm1(np.log1p(-relative_error) * (layout.p if root else 1))

    def suffices(k: int) -> bool:
        # Student's tails, and the narrower of the two sides, allow for the errors' skew.
        with np.errstate(divide="ignore", over="ignore"):
            misses = 2 * stdtr(k / 4, -allowed * np.sqrt(float(k)) / spreads)
        doubt = SAFETY * misses.std() / np.sqrt(len(misses)) if sampled else 0.0
        return bool(misses.mean() + doubt <= 1 - confidence)

    low, high = layout.k - 1, layout.k
    while not suffices(high):
        if high > 2**60:
            raise _unreachable(estimator, matrices, projection)
        low, high = high, 2 * high
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if suffices(middle) else (middle, high)
    return high


def _with_variance(p: int, estimator: str, matrices: str) -> str:
    resolved = resolve_estimator(p, estimator, matrices)
    if resolved == "shrunk":
        raise ValueError(
            'The error of estimator="shrunk" is largely a bias that depends on its prior, so it '
            'has no formula. Use estimator="difference", which it tends to as k grows.'
        )
    return resolved


def _check_random(projection: str, density: float | str) -> None:
    check_projection(projection, density)
    if projection == "learned":
        raise ValueError(
            'projection="learned" has no variance or error bars, as its error is a bias that '
            "depends on the training rows. Name a random projection, or measure a learned one "
            "with lpsketch.plot.DistanceDisplay."
        )


def _unreachable(estimator: str, matrices: str, projection: str) -> ValueError:
    """Advises only what is not in use already."""
    remedies = [
        "Leave out the nearest pairs",
        "allow a larger relative_error or a lower confidence",
    ]
    if estimator != "difference":
        shared = "" if matrices == "shared" else ' with matrices="shared"'
        remedies += [f'use estimator="difference"{shared}', "centre rows that are far from zero"]
    if projection == "sparse":
        remedies.append('use projection="gaussian"')
    return ValueError(
        f"No k reaches that error: the variance of the {estimator!r} estimate is too large beside "
        f"the distances between these rows. {', or '.join(remedies)}."
    )


def _sample_pairs(X: Any, Y: Any, seed: int) -> tuple[Any, Any, bool]:
    """Paired rows, and whether they are only some of the pairs."""
    if Y is None:
        rows = checks.check_rows(X, ensure_min_samples=2)
        first, second = pairing.random_pairs(rows.shape[0], SAMPLED_PAIRS, seed)
        return rows[first], rows[second], len(first) == SAMPLED_PAIRS
    rows, others, _ = pairing.read_pairs(X, Y)
    chosen = np.random.RandomState(seed).permutation(rows.shape[0])[:SAMPLED_PAIRS]
    return rows[chosen], others[chosen], len(chosen) < rows.shape[0]


def _relative_spreads(X: Any, Y: Any, layout: Layout, estimator: str, kappa: float) -> Array:
    """For each unequal pair, the standard deviation at k = 1 over the true sum."""
    spreads = []
    for pair in pairing.supports(X, Y):
        if (pair[0] != pair[1]).any():
            differences, difference_unit = pairing.scaled_differences(pair, layout.p)
            scaled, unit = scaled_variance(pair, layout, estimator, kappa)
            with np.errstate(all="ignore"):
                spread = np.sqrt(scaled) / np.sum(differences**layout.p)
                half = (unit / difference_unit) ** (layout.p // 2)
                spreads.append(spread * half * half if scaled else 0.0)
    if not spreads:
        raise ValueError("The rows of each pair are equal. Give some rows that differ.")
    return np.array(spreads)

"""How accurate a sketch will be, worked out from the rows themselves.

`x` and `y` are two rows, which give a number, or two matrices of paired rows, dense or
sparse, which give an array. Equation numbers are those of Li, Mahoney and She (2010).
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtr

from lpsketch._core import checks, pairing
from lpsketch._core.projections import check_projection, kurtosis, resolve_density
from lpsketch._core.types import Array
from lpsketch._sketch.adaptive import trusted_components
from lpsketch._sketch.forms import scaled_variance
from lpsketch._sketch.layout import Layout, resolve_estimator

__all__ = ["min_components", "one_matrix_condition", "sample_complexity", "similarity", "variance"]

SAMPLED_PAIRS = 2000
# Standard errors of the sample of pairs by which `min_components` stays on the safe side.
SAFETY = 2.0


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

    >>> from lpsketch import theory
    >>> round(theory.variance([1, 2, 0, 3, 1, 0, 2, 4], [2, 2, 1, 1, 0, 0, 3, 3], 1))
    911156
    """
    checks.check_count("n_components", n_components)
    estimator = resolve_estimator(p, estimator, matrices)
    check_projection(projection, density)
    layout = Layout(int(p), int(n_components), matrices)

    def of_pair(pair: Array, width: int) -> float:
        pair, unit = pairing.in_own_unit(pair)
        kappa = kurtosis(projection, resolve_density(density, width))
        scaled = scaled_variance(pair, layout, estimator, kappa) / layout.k
        return scaled and scaled * unit**layout.p * unit**layout.p

    return pairing.each_pair(of_pair, x, y)


def similarity(x: ArrayLike, y: ArrayLike, *, p: int = 4) -> Any:
    """Eq. 17: one less the distance's share of both rows' own sums. Equal rows give 1."""
    p = checks.check_even(p)

    def of_pair(pair: Array, width: int) -> float:
        pair, _ = pairing.in_own_unit(pair)
        return 1 - np.sum((pair[0] - pair[1]) ** p) / np.sum(pair**p) if pair.size else 1.0

    return pairing.each_pair(of_pair, x, y)


def sample_complexity(z: ArrayLike, *, p: int = 4) -> Any:
    """Eq. 19, for a row or for each of several. The k that a row needs grows with it.

    It lies between 1 and ``n_features ** (1 - 2 / p)``. A row of zeros gives 1.
    """
    p = checks.check_even(p)
    Z, single = pairing.read_rows(z, "z")
    rows = (pairing.in_own_unit(row)[0] for row in pairing.supports(Z))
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
    estimator = resolve_estimator(p, estimator, matrices)
    check_projection(projection, density)
    first, second, sampled = _sample_pairs(X, Y, checks.resolve_seed(random_state))
    layout = Layout(int(p), trusted_components(int(p)), matrices)
    kappa = kurtosis(projection, resolve_density(density, first.shape[1]))
    spreads = _relative_spreads(first, second, layout, estimator, kappa)
    allowed = 1 - (1 - relative_error) ** (layout.p if root else 1)

    def suffices(k: int) -> bool:
        # Student's tails, and the narrower of the two sides, allow for the errors' skew.
        with np.errstate(divide="ignore"):
            misses = 2 * stdtr(k / 4, -allowed * np.sqrt(float(k)) / spreads)
        doubt = SAFETY * misses.std() / np.sqrt(len(misses)) if sampled else 0.0
        return bool(misses.mean() + doubt <= 1 - confidence)

    low, high = layout.k - 1, layout.k
    while not suffices(high):
        if high > 2**60:
            raise ValueError(
                f"No k reaches that error with estimator={estimator!r}, as these rows are too "
                'near each other for their size. Use estimator="difference", or centre them.'
            )
        low, high = high, 2 * high
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if suffices(middle) else (middle, high)
    return high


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
        pair, _ = pairing.in_own_unit(pair)
        if true := np.sum((pair[0] - pair[1]) ** layout.p):
            spreads.append(np.sqrt(scaled_variance(pair, layout, estimator, kappa)) / true)
    if not spreads:
        raise ValueError("The rows of each pair are equal. Give some rows that differ.")
    return np.array(spreads)

"""Powers of rows, their sums, and the binomial expansion of |x - y|^p."""

from collections.abc import Iterator
from functools import cache
from math import comb

import numpy as np
from scipy import sparse

from lpsketch._core.rows import as_dense, reduce_rows, row_dots, sums_of_products, with_values
from lpsketch._core.threads import spans
from lpsketch._core.types import Array, Matrix, SameKind

# Power features are made twice as fast in steps that stay in L2 cache.
VALUES_PER_STEP = 2**16
# From this exponent on, pow is faster than repeated squaring.
MOST_SQUARED = 2**12


@cache
def cross_coefficients(p: int) -> Array:
    """c_a in (x - y)^p = x^p + y^p + sum of c_a x^a y^(p-a), for a = 1..p-1."""
    coefficients = np.array([float((-1) ** a * comb(p, a)) for a in range(1, p)])
    coefficients.flags.writeable = False
    return coefficients


def powers(X: SameKind, highest: int) -> Iterator[SameKind]:
    """X, X^2, ..., X^highest, entry by entry."""
    power = X
    yield power
    for _ in range(highest - 1):
        if isinstance(X, np.ndarray):
            power = as_dense(power) * X
        else:
            power = with_values(X, power.data * X.data)
        yield power


def raised(values: Array, exponent: int, *, overwrite: bool = False) -> Array:
    """`values ** exponent` by repeated squaring. NumPy would call pow for each entry."""
    result = values
    for digit in bin(exponent)[3:]:
        reuse = result is not values or (overwrite and not exponent & (exponent - 1))
        result = np.multiply(result, result, out=result if reuse else None)
        if digit == "1":
            result *= values
    return result


def magnitudes(values: Array, p: float, *, overwrite: bool = False) -> Array:
    """|values|^p, for finite p."""
    if p % 2:
        values, overwrite = np.abs(values, out=values if overwrite else None), True
    if p % 1 == 0 and p < MOST_SQUARED:
        return raised(values, int(p), overwrite=overwrite)
    if p in (0.5, 1.5):
        return np.sqrt(values) * values if p > 1 else np.sqrt(values, out=values)
    return np.power(values, p, out=values if overwrite else None)


def power_sums(
    X: Matrix, p: float, weights: Array | None = None, *, overwrite: bool = False
) -> Array:
    """The sum of w |x|^p over each row, for finite p."""
    if isinstance(X, np.ndarray) and weights is None and p % 2 == 0 and p < MOST_SQUARED:
        half = raised(X, int(p) // 2, overwrite=overwrite)
        return row_dots(half, half)
    terms = magnitudes(X if isinstance(X, np.ndarray) else X.data, p, overwrite=overwrite)
    if weights is not None:
        terms = weighted(terms, X, weights)
    if isinstance(X, np.ndarray):
        return sums_of_products(terms)
    return reduce_rows(np.add, terms, X.indptr)


def weighted(values: Array, X: Matrix, factors: Array) -> Array:
    """Values in the pattern of `X`, times their columns' factors. Zero times infinity is zero."""
    factors = factors[X.indices] if sparse.issparse(X) else factors
    return values * factors if factors.all() else np.where(factors, values, 0) * factors


def margins(row_powers: list[Matrix]) -> Array:
    """The sums of x^2 ... x^(2p-2), given x ... x^(p-1)."""
    orders = range(2, 2 * len(row_powers) + 1)
    return np.column_stack(
        [row_dots(row_powers[a // 2 - 1], row_powers[a - a // 2 - 1]) for a in orders]
    )


def power_features(
    X: SameKind, p: int, *, partner: bool = False, extra_columns: int = 0
) -> SameKind:
    """[x | x^2 | ... | x^(p-1)] for each row.

    With `partner`, the row whose product with y's features is the sum of all cross terms:
    the blocks come in reverse, times their coefficients. Dense rows get `extra_columns`
    more, for the caller to fill.
    """
    coefficients = cross_coefficients(p).tolist()
    if not isinstance(X, np.ndarray):
        blocks = list(powers(X, p - 1))
        if partner:
            blocks = [block * c for block, c in zip(blocks[::-1], coefficients, strict=True)]
        return sparse.hstack(blocks, format="csr")
    width = X.shape[1]
    features = np.empty((len(X), (p - 1) * width + extra_columns), X.dtype)
    for span in spans(len(X), VALUES_PER_STEP // max(width, 1)):
        for a, power in enumerate(powers(X[span], p - 1)):
            place = p - 2 - a if partner else a
            block = power * coefficients[place] if partner else power
            features[span, place * width : (place + 1) * width] = block
    return features


def root(sums: Array, p: float) -> Array:
    """The p-th root, with negative sums clipped at zero."""
    roots = np.maximum(sums, 0.0) ** (1 / p)
    if np.frexp(p)[0] != 0.5:
        # 1/p is rounded. One Newton step puts 729^(1/6) at 3, not just inside a radius of 3.
        with np.errstate(all="ignore"):
            step = roots * (sums / roots**p - 1) / p
        roots += np.where(np.abs(step) < 1e-12 * roots, step, 0.0)
    return roots

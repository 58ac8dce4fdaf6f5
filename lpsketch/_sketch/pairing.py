"""Pairs of a user's rows, for the functions that study one pair at a time."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import sparse

from lpsketch._core.checks import check_rows, check_same_width
from lpsketch._core.columns import compact
from lpsketch._core.rows import as_dense, as_float, as_sparse, stack
from lpsketch._core.types import Array, Matrix
from lpsketch._core.values import numeric

# Up to this p, the square of a sum of p-th powers of numbers below 2 is within float64.
MOST_P_FOR_BINARY_UNITS = 256


def read_rows(x: Any, name: str) -> tuple[Matrix, bool]:
    """One row or several, as a matrix, and whether it was one."""
    x = numeric(x, name)
    x = x if sparse.issparse(x) or hasattr(x, "columns") else np.asarray(x)
    single = len(x.shape) == 1
    return check_rows(x.reshape(1, -1) if single else x, name), single


def read_pairs(x: Any, y: Any) -> tuple[Matrix, Matrix, bool]:
    """Two rows, or two matrices of paired rows, and whether they were two rows."""
    (X, single_x), (Y, single_y) = read_rows(x, "x"), read_rows(y, "y")
    check_same_width(X, Y, "x", "y")
    if X.shape[0] != Y.shape[0]:
        raise ValueError(f"x has {X.shape[0]} rows and y has {Y.shape[0]}. Give as many of each.")
    return X, Y, single_x and single_y


def random_pairs(n_rows: int, n_pairs: int, seed: int) -> tuple[Array, Array]:
    """Pairs of different rows: all of them, or a sample if there are more than `n_pairs`."""
    if n_rows * (n_rows - 1) // 2 <= n_pairs:
        first, second = np.triu_indices(n_rows, 1)
        return first, second
    rng = np.random.RandomState(seed)
    first = rng.randint(n_rows, size=n_pairs)
    return first, (first + rng.randint(1, n_rows, size=n_pairs)) % n_rows


def supports(*matrices: Matrix) -> Iterator[Array]:
    """For each place, those rows of the matrices in float64, less columns where all are zero."""
    for place in range(matrices[0].shape[0]):
        rows = [as_float(X[place : place + 1]) for X in matrices]
        if any(map(sparse.issparse, rows)):
            stacked = as_sparse(stack([sparse.csr_array(row) for row in rows]))
            together = compact(stacked)[1].toarray()
        else:
            together = np.vstack([as_dense(row) for row in rows])
        yield together[:, together.any(axis=0)]


def in_own_unit(rows: Array) -> tuple[Array, np.float64]:
    """The rows over a power of two near their largest value, so that no power overflows."""
    exponent = np.frexp(np.abs(rows).max(initial=0))[1] - 1
    return np.ldexp(rows, -exponent), np.ldexp(np.float64(1), exponent)


def unit_for(largest: Any, p: int) -> Any:
    """What to divide values up to `largest` by, so that their p-th powers stay in range.

    It is a power of two, which rounds nothing, unless p is too high for that.
    """
    largest = np.where(largest > 0, largest, 1.0)
    return np.ldexp(1.0, np.frexp(largest)[1] - 1) if p <= MOST_P_FOR_BINARY_UNITS else largest


def scaled_differences(pair: Array, p: int) -> tuple[Array, Any]:
    """The differences of two rows over their `unit_for`, and that unit."""
    with np.errstate(over="ignore"):
        differences = pair[0] - pair[1]
    largest = np.abs(differences).max(initial=0)
    if largest == np.inf:
        raise out_of_range("A difference between the rows", "large")
    unit = unit_for(largest, p)
    return differences / unit, unit


def out_of_range(what: str, problem: str) -> ValueError:
    return ValueError(
        f"{what} is too {problem} for float64. Rescale the rows so that their values and "
        "differences are near 1, or use a smaller p."
    )


def times_power(scaled: Any, unit: Any, power: int, what: str) -> Any:
    """`scaled * unit**power`, unless float64 cannot hold it. Zero stays zero."""
    with np.errstate(all="ignore"):
        # In two steps, as the whole power may be out of range where the result is not.
        result = np.where(scaled == 0, 0.0, scaled * unit ** (power // 2) * unit ** -(-power // 2))
    if not np.isfinite(result).all():
        raise out_of_range(what, "large")
    # A first power loses no digit that its unit had.
    if power > 1 and ((np.abs(result) < np.finfo(float).tiny) & (scaled != 0)).any():
        raise out_of_range(what, "small")
    return result[()]


def each_pair(function: Callable[[Array, int], Any], x: Any, y: Any) -> Any:
    """`function(pair, width)`: a number for two rows, or an array for paired rows."""
    X, Y, single = read_pairs(x, y)
    results = np.array([function(pair, X.shape[1]) for pair in supports(X, Y)])
    return results[0].item() if single else results

"""True distances for chosen pairs, from differences in float64."""

from itertools import pairwise

import numpy as np
from scipy import sparse

from lpsketch._core.powers import power_sums, root
from lpsketch._core.rows import Rows, as_float, largest_magnitudes, values_per_row, with_values
from lpsketch._core.threads import spans
from lpsketch._core.types import Array, Matrix
from lpsketch._kernels import loading

# Differences held at a time. They are read three times, so they should stay in cache;
# but in smaller blocks the threads wait for each other's turn in Python.
VALUES_A_BLOCK = 2**18
# Pairs that share a query need no copies of it, if their run repays a call of its own.
VALUES_A_RUN = 4096
# Below this, a sum may have lost terms to underflow.
SMALLEST_SAFE_SUM = 1e-280
KERNEL_DTYPES = frozenset(map(np.dtype, "?bBhHiIlLqQfd"))


def distances(stored: Rows, rows: Array, X: Matrix, queries: Array, p: int) -> Array:
    """The distance from `X[queries[i]]` to `stored[rows[i]]`, for each i."""
    X = as_float(X)
    result = np.empty(len(rows))
    with np.errstate(all="ignore"):
        for part, where, local in stored.locate(rows):
            result[where] = _part_distances(part, local, X, queries[where], p)
    return result


def _part_distances(part: Matrix, rows: Array, X: Matrix, queries: Array, p: int) -> Array:
    kernels = loading.kernels()
    if kernels and p in kernels.POWERS and _suits_kernel(part):
        sums = kernels.power_sums(_read_only(part), rows, _read_only(X), queries, p)
    else:
        sums = np.empty(len(rows))
        for span in _blocks(part, X, len(rows)):
            sums[span] = power_sums(_gaps(part, rows[span], X, queries[span]), p, overwrite=True)
    result = root(sums, p)
    unsafe = np.flatnonzero(~((sums > SMALLEST_SAFE_SUM) & (sums < np.inf)))
    if len(unsafe):
        for span in _blocks(part, X, len(unsafe)):
            pairs = unsafe[span]
            result[pairs] = _scaled_norms(_gaps(part, rows[pairs], X, queries[pairs]), p)
    return result


def _suits_kernel(part: Matrix) -> bool:
    return isinstance(part, np.ndarray) and part.dtype in KERNEL_DTYPES and part.flags.c_contiguous


def _read_only(array: Array) -> Array:
    """One numba signature then serves writable arrays and read-only maps alike."""
    view = array.view(np.ndarray)
    view.flags.writeable = False
    return view


def _blocks(part: Matrix, X: Matrix, n_pairs: int) -> list[slice]:
    if sparse.issparse(part):
        return spans(n_pairs, int(VALUES_A_BLOCK / (values_per_row(part) + values_per_row(X))))
    return spans(n_pairs, VALUES_A_BLOCK // part.shape[1])


def _gaps(part: Matrix, rows: Array, X: Matrix, queries: Array) -> Matrix:
    gaps = as_float(part[rows])
    if sparse.issparse(gaps):
        return gaps - X[queries]
    edges = [0, *(np.flatnonzero(queries[1:] != queries[:-1]) + 1).tolist(), len(queries)]
    if gaps.size < VALUES_A_RUN * len(edges):
        gaps -= X[queries]
        return gaps
    for start, stop in pairwise(edges):
        gaps[start:stop] -= X[queries[start]]
    return gaps


def _scaled_norms(gaps: Matrix, p: int) -> Array:
    """The p-norm of each row, whatever its size."""
    largest = largest_magnitudes(gaps)
    units = np.where((largest > 0) & (largest < np.inf), largest, 1.0)
    if sparse.issparse(gaps):
        gaps = with_values(gaps, gaps.data / np.repeat(units, np.diff(gaps.indptr)))
    else:
        gaps /= units[:, None]
    return units * root(power_sums(gaps, p, overwrite=True), p)

"""True distances for chosen pairs, from differences in float64."""

import numpy as np

from lpsketch._core.norms import Norm
from lpsketch._core.rows import Rows, as_float
from lpsketch._core.types import Array, Matrix
from lpsketch._kernels.loading import kernels


def measures(
    stored: Rows, rows: Array, X: Matrix, queries: Array, norm: Norm, ceilings: Array | None = None
) -> Array:
    """The measure from `X[queries[i]]` to `stored[rows[i]]`, or maybe NaN above its ceiling."""
    X, result, pair_sums = as_float(X), np.empty(len(rows)), kernels().pair_sums
    ceilings = np.full(X.shape[0], np.inf) if ceilings is None else ceilings
    for part, where, local in stored.locate(rows):
        result[where] = norm.measures(*pair_sums(part, local, X, queries[where], norm, ceilings))
    return result


def distances(stored: Rows, rows: Array, X: Matrix, queries: Array, p: float) -> Array:
    return Norm(p).distances(measures(stored, rows, X, queries, Norm(p)))

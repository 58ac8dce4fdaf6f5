"""Fixed integer hashes. Stored sketches and models depend on them: they must never change."""

from functools import lru_cache

import numpy as np
from scipy import sparse

from lpsketch._core.rows import reduce_rows
from lpsketch._core.types import Array, Matrix


def mix(values: Array) -> Array:
    """One step of SplitMix64 on each of an array of uint64 values."""
    z = values + np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


def _weights(columns: Array) -> Array:
    return mix(columns.astype(np.uint64)) | np.uint64(1)


@lru_cache(maxsize=2)
def _dense_weights(width: int) -> Array:
    return _weights(np.arange(width))


def fingerprints(X: Matrix) -> Array:
    """A uint64 for each row, the same for equal rows whatever their dtype or format."""
    values = (X.data if sparse.issparse(X) else X).astype(np.float64, order="C")
    values += 0.0  # -0.0 becomes 0.0
    bits = values.view(np.uint64)
    bits ^= bits >> np.uint64(32)  # small integers have only their high bits set
    if sparse.issparse(X):
        return reduce_rows(np.add, bits * _weights(X.indices), X.indptr)
    return np.einsum("ij,j->i", bits, _dense_weights(X.shape[1]))

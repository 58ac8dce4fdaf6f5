"""Fixed integer hashes. Stored sketches and models depend on them: they must never change."""

from functools import lru_cache

import numpy as np
from scipy import sparse

from lpsketch._core.rows import Rows, reduce_rows
from lpsketch._core.threads import Runner, spans
from lpsketch._core.types import Array, Matrix

# The four passes of a hash should stay in L2 cache.
VALUES_PER_STEP = 2**15
MIX_STEP = np.uint64(0x9E3779B97F4A7C15)
MIX_FACTORS = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)


def mix(values: Array) -> Array:
    """One step of SplitMix64 on each of an array of uint64 values."""
    z = values + MIX_STEP
    z = (z ^ (z >> np.uint64(30))) * MIX_FACTORS[0]
    z = (z ^ (z >> np.uint64(27))) * MIX_FACTORS[1]
    return z ^ (z >> np.uint64(31))


def _weights(columns: Array) -> Array:
    return mix(columns.astype(np.uint64)) | np.uint64(1)


@lru_cache(maxsize=2)
def _dense_weights(width: int) -> Array:
    return _weights(np.arange(width))


def row_hashes(X: Matrix) -> Array:
    """A uint64 for each row, the same for equal rows whatever their dtype or format."""
    if sparse.issparse(X):
        return reduce_rows(np.add, _bits(X.data) * _weights(X.indices), X.indptr)
    hashes, weights = np.empty(len(X), np.uint64), _dense_weights(X.shape[1])
    for span in spans(len(X), VALUES_PER_STEP // X.shape[1]):
        hashes[span] = np.einsum("ij,j->i", _bits(X[span]), weights)
    return hashes


def all_row_hashes(rows: Rows, runner: Runner) -> Array:
    size = runner.rows_within(24 * rows.values_per_row)
    return runner.fill(np.empty(len(rows), np.uint64), lambda span: row_hashes(rows[span]), size)


def _bits(values: Array) -> Array:
    floats = values.astype(np.float64, order="C")
    if values.dtype.kind == "f":
        floats += 0.0  # -0.0 becomes 0.0
    bits = floats.view(np.uint64)
    bits ^= bits >> np.uint64(32)  # small integers have only their high bits set
    return bits

"""The Gram matrices of the differences between pairs of sketches."""

import numpy as np

from lpsketch._core.rows import CACHE_LINE, aligned_zeros
from lpsketch._core.types import Array
from lpsketch._kernels.compiled import vectors as v
from lpsketch._kernels.compiled.jit import Out, loop
from lpsketch._kernels.compiled.vectors import LANES

# Waiting for a sketch from memory takes longer than the arithmetic on it.
SKETCHES_AHEAD, PREFETCHED_BYTES = 2, 4096


def difference_grams(
    A: Array, first: Array, B: Array, second: Array, shape: tuple[int, int]
) -> Array:
    """The Gram matrix of each `A[first[i]] - B[second[i]]`, with its start cut to `shape`."""
    n_blocks, k = shape
    differences = aligned_zeros((n_blocks, -(-k // LANES) * LANES), np.float64)
    grams = np.empty((n_blocks, n_blocks, len(first)))
    _difference_grams(A, first, B, second, k, differences, grams)
    return grams


@loop
def _difference_grams(
    A: Array, first: Array, B: Array, second: Array, k: int, differences: Out, grams: Out
) -> None:
    n_blocks, padded = differences.shape
    fetched = min(n_blocks * k, PREFETCHED_BYTES // B.itemsize)
    for pair in range(len(first)):
        ahead = v.pointer(B, second[min(pair + SKETCHES_AHEAD, len(first) - 1)] * B.shape[1])
        for column in range(0, fetched, CACHE_LINE // B.itemsize):
            v.prefetch(ahead, column)
        for a in range(n_blocks):
            x = v.pointer(A, first[pair] * A.shape[1] + a * k)
            y = v.pointer(B, second[pair] * B.shape[1] + a * k)
            own = v.pointer(differences, a * padded)
            for j in range(0, k, LANES):
                theirs = v.converted(v.load_before(y, j, k), np.float64)
                v.store(own, j, v.load_before(x, j, k) - theirs)
            for b in range(a + 1):
                other, sums = v.pointer(differences, b * padded), v.filled(0.0)
                for j in range(0, k, LANES):
                    sums = sums + v.load(own, j) * v.load(other, j)
                grams[a, b, pair] = grams[b, a, pair] = v.total(sums)

"""H, the Gram matrix of the differences between two sketches' blocks, for chosen pairs.

The sketches are read in place. Gathering them first would cost ten times as much as H does.
"""

from itertools import combinations_with_replacement

import numpy as np

from lpsketch._core.powers import cross_coefficients
from lpsketch._core.rows import Rows, as_dense, as_float, row_dots
from lpsketch._core.threads import MEGABYTE, spans
from lpsketch._core.types import Array
from lpsketch._kernels.loading import has_numba, loops, retried_without_numba
from lpsketch._sketch.layout import Layout
from lpsketch._sketch.products import same_rows

# NumPy takes about a second to compare this many values of sketches, which repays loading numba.
LARGE_JOB_VALUES = 2e8


def expect_pairs(n_pairs: int, layout: Layout) -> None:
    has_numba(is_large_job=n_pairs * layout.width > LARGE_JOB_VALUES)


def gram_spans(n_pairs: int, layout: Layout) -> list[slice]:
    """Steps whose Gram matrices, and the temporaries of an estimator, stay in cache."""
    return spans(n_pairs, MEGABYTE // (32 * (layout.p - 1) ** 2))


def grams(A: Array, first: Array, B: Rows, second: Array, shape: tuple[int, int]) -> Array:
    """H of `A[first[i]]` and `B[second[i]]`. `shape` is the number of leading blocks, and k.

    The pairs are on the last axis, so that NumPy's inner loops run over them.
    """
    H, A = np.empty((shape[0], shape[0], len(first))), as_float(A)
    for part, where, places, _ in B.locate(second):
        part = as_dense(part)
        if part.dtype not in (np.float32, np.float64) or not part.flags.c_contiguous:
            part, places = as_float(part[places]), np.arange(len(places))
        own, places = first[where].astype(np.int64), places.astype(np.int64)
        H[:, :, where] = _grams(A, own, part, places, shape)
    return H


def difference_of_grams(H: Array) -> Array:
    """Eq. 14, which is -tr(MH)."""
    return np.einsum("aan,a->n", H[::-1], cross_coefficients(len(H) + 1) / -2)


def are_equal(H: Array, A: Array, first: Array, B: Rows, second: Array, layout: Layout) -> Array:
    """`same_rows` for those pairs. H rules out nearly all of them."""
    is_equal = H[0, 0] <= layout.tolerance**2 * as_float(layout.margin(A, 2))[first]
    close = np.flatnonzero(is_equal)
    for span in layout.pair_spans(len(close)):
        some = close[span]
        x, y = as_float(A[first[some]]), as_float(as_dense(B.take(second[some])))
        is_equal[some] = same_rows(x, y, layout)
    return is_equal


@retried_without_numba
def _grams(A: Array, first: Array, B: Array, second: Array, shape: tuple[int, int]) -> Array:
    if has_numba():
        return loops.difference_grams(A, first, B, second, shape)
    (n_blocks, k), H = shape, np.empty((shape[0], shape[0], len(first)))
    for span in spans(len(first), MEGABYTE // (32 * n_blocks * k)):
        differences = A[first[span], : n_blocks * k]
        differences -= B[second[span], : n_blocks * k]
        blocks = differences.reshape(-1, n_blocks, k)
        for a, b in combinations_with_replacement(range(n_blocks), 2):
            H[a, b, span] = H[b, a, span] = row_dots(blocks[:, a], blocks[:, b])
    return H

"""Compiled selection and re-ranking (extra `fast`). `loading` decides when to import this."""

import numpy as np
from numba import njit

from lpsketch._core.types import Array

POWERS = (2, 4, 6, 8)
# Rows whose lowest score is found in vector lanes before any one of them is looked at.
GROUP = 8
# Waiting for rows from memory took twice as long as the arithmetic on them.
FETCHED_TOGETHER, FETCHED_BYTES = 16, 1024
REORDER_SUMS = {"reassoc", "contract"}


@njit(inline="always")
def _replace_top(heaps: Array, query: int, key: int) -> None:
    at, size = 0, heaps.shape[1]
    while 2 * at + 1 < size:
        child = 2 * at + 1
        other = min(child + 1, size - 1)
        child += heaps[query, np.uintp(other)] > heaps[query, np.uintp(child)]
        if heaps[query, np.uintp(child)] < key:
            break
        heaps[query, np.uintp(at)] = heaps[query, np.uintp(child)]
        at = child
    heaps[query, np.uintp(at)] = key


@njit(inline="always")
def _ordered(bits: int) -> np.int32:
    """The bits of a float32, as an integer that sorts as the float does."""
    return np.int32(bits ^ ((bits >> 31) & 0x7FFFFFFF))


@njit(nogil=True, cache=True)
def empty_heaps(ceiling_bits: Array, size: int) -> Array:
    """Heaps that will take only scores up to each query's ceiling."""
    heaps = np.empty((len(ceiling_bits), size), np.int64)
    for query in range(len(heaps)):
        # Two steps up, since -0.0 and 0.0 are one step apart.
        heaps[query] = (np.int64(_ordered(ceiling_bits[query])) + 2) << 32
    return heaps


@njit(nogil=True, cache=True)
def push_scores(bits: Array, start: int, heaps: Array) -> None:
    """Offer a tile of scores, of shape (rows, queries), to each query's heap of the lowest.

    `bits` is the float32 scores viewed as int32. A heap holds (score << 32) + row, so that
    one comparison also sends ties to the lower row. Unsigned indices spare numba a test for
    negative ones, which would keep it from vectorising.
    """
    n_rows, n_queries = bits.shape
    ceiling = (heaps[:, 0] >> 32).astype(np.int32)
    lowest = np.empty(n_queries, np.int32)
    open_queries = np.empty(n_queries + 1, np.uintp)
    for first in range(0, n_rows, GROUP):
        last = min(first + GROUP, n_rows)
        lowest[:] = ceiling
        for row in range(first, last):
            scores = bits[row]
            for query in range(n_queries):
                lowest[query] = min(lowest[query], _ordered(scores[query]))
        n_open = 0
        for query in range(n_queries):
            open_queries[np.uintp(n_open)] = query
            n_open += lowest[query] < ceiling[query]
        for query in open_queries[:n_open]:
            for row in range(first, last):
                score = _ordered(bits[np.uintp(row), query])
                if score < ceiling[query]:
                    _replace_top(heaps, query, (np.int64(score) << 32) + start + row)
                    ceiling[query] = heaps[query, 0] >> 32


@njit(inline="always", fastmath=REORDER_SUMS)
def _power(gap: float, p: int) -> float:
    square = gap * gap
    half = gap if p == 2 else square if p == 4 else square * (gap if p == 6 else square)
    return half * half


@njit(nogil=True, cache=True, fastmath=REORDER_SUMS)
def power_sums(stored: Array, rows: Array, X: Array, queries: Array, p: int) -> Array:
    """The sum of (x - y)^p in float64 for each pair, for p in `POWERS`."""
    sums = np.empty(len(rows))
    last = len(rows) - 1
    for pair in range(len(rows)):
        if pair % FETCHED_TOGETHER == 0:
            # Touch each cache line of the next rows, so that their fetches overlap.
            for ahead in range(pair, min(pair + FETCHED_TOGETHER - 1, last) + 1):
                y, touched = stored[rows[ahead]], 0.0
                for i in range(0, min(len(y), FETCHED_BYTES // y.itemsize), 64 // y.itemsize):
                    touched += y[np.uintp(i)]
                sums[ahead] = touched
        x, y, total = X[queries[pair]], stored[rows[pair]], 0.0
        # The compiler lifts the tests of p out of this loop.
        for i in range(len(x)):
            total += _power(x[i] - np.float64(y[i]), p)
        sums[pair] = total
    return sums

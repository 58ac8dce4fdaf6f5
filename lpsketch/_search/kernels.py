"""Compiled selection and re-ranking (extra `fast`). `compiled` decides when to import this."""

import numpy as np
from numba import njit

from lpsketch._core.types import Array

POWERS = (2, 4, 6, 8)
# Queries compared at once, in vector lanes, before any one of them is looked at.
LANES = 32


@njit(inline="always")
def _sift(values: Array, rows: Array, query: int, size: int, value: float, row: int) -> None:
    """Put (value, row) in place of the top of a max-heap that is ordered by both."""
    at = 0
    while 2 * at + 1 < size:
        child = 2 * at + 1
        if child + 1 < size:
            left, right = values[query, child], values[query, child + 1]
            later = rows[query, child + 1] > rows[query, child]
            child += (right > left) | ((right == left) & later)
        below = values[query, child]
        if below < value or (below == value and rows[query, child] < row):
            break
        values[query, at], rows[query, at] = below, rows[query, child]
        at = child
    values[query, at], rows[query, at] = value, row


@njit(nogil=True, cache=True)
def push_scores(scores: Array, start: int, values: Array, rows: Array) -> None:
    """Offer a tile of shape (rows, queries) to each query's heap of its lowest scores."""
    n_queries, size = values.shape
    ceiling = values[:, 0].copy()
    whole = n_queries - n_queries % LANES
    for row in range(len(scores)):
        for first in range(0, n_queries, LANES):
            if first < whole:
                under = 0
                for lane in range(LANES):
                    at = np.uintp(first + lane)  # unsigned, or numba tests each for a wrap-around
                    under |= scores[row, at] < ceiling[at]
                if not under:
                    continue
            for query in range(first, min(first + LANES, n_queries)):
                if scores[row, query] < ceiling[query]:
                    _sift(values, rows, query, size, scores[row, query], start + row)
                    ceiling[query] = values[query, 0]


@njit(nogil=True, cache=True)
def sort_heaps(values: Array, rows: Array) -> None:
    for query in range(len(values)):
        for last in range(values.shape[1] - 1, 0, -1):
            value, row = values[query, last], rows[query, last]
            values[query, last], rows[query, last] = values[query, 0], rows[query, 0]
            _sift(values, rows, query, last, value, row)


@njit(nogil=True, cache=True, fastmath={"reassoc", "contract"})
def power_sums(stored: Array, rows: Array, X: Array, queries: Array, p: int) -> Array:
    """The sum of (x - y)^p in float64 for each pair, for p in `POWERS`."""
    sums = np.empty(len(rows))
    for pair in range(len(rows)):
        x, y = X[queries[pair]], stored[rows[pair]]
        total = 0.0
        # The compiler lifts the tests of p out of the loop.
        for i in range(len(x)):
            gap = x[i] - np.float64(y[i])
            square = gap * gap
            half = gap if p == 2 else square if p == 4 else square * (gap if p == 6 else square)
            total += half * half
        sums[pair] = total
    return sums

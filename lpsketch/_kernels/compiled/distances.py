"""Sums of powers of gaps, for chosen pairs."""

from typing import Any

import numpy as np

from lpsketch._core.norms import HIGHEST_UNSCALED_P, LARGEST_SAFE_SUM, SMALLEST_SAFE_SUM, Norm
from lpsketch._core.types import Array, Matrix
from lpsketch._kernels import plain
from lpsketch._kernels.compiled import vectors as v
from lpsketch._kernels.compiled.powers import (
    FRACTIONAL,
    LARGEST,
    fractional_power,
    kind_of,
    single_power,
    whole_power,
)
from lpsketch._kernels.compiled.vectors import LANES, helper, loop, read_only

DTYPES = frozenset(map(np.dtype, "?bBhHiIlLqQfd"))
VECTORS_A_CHECK = 16  # for abandoning a sum
# Waiting for a row from memory takes longer than the arithmetic on it.
PAIRS_AHEAD, BYTES_AHEAD = 2, 4096


def pair_sums(
    stored: Matrix, rows: Array, X: Matrix, queries: Array, norm: Norm, ceilings: Array
) -> tuple[Array, Array]:
    if not _is_readable(stored):
        return plain.pair_sums(stored, rows, X, queries, norm, ceilings)
    factors = np.zeros((2, 0 if norm.weights is None else X.shape[1] + LANES))
    if norm.weights is not None:
        factors[:, : X.shape[1]] = norm.weights, norm.scales
    sums, units = np.empty((2, len(rows)))
    arrays = read_only(stored, rows, X, queries, ceilings, factors)
    _pair_sums(*arrays, kind_of(norm.p), float(norm.p), sums, units)
    return sums, units


def rough_sums(stored: Matrix, rows: Array, X: Matrix, queries: Array, p: float) -> Array:
    if not _is_readable(stored) or X.shape[1] < LANES:
        return plain.rough_sums(stored, rows, X, queries, p)
    # The last vector ends at the last column, and may overlap the one before.
    unseen = (np.arange(LANES) >= -X.shape[1] % LANES).astype(np.float32)
    sums = np.empty(len(rows), np.float32)
    _rough_sums(*read_only(stored, rows, X, queries, unseen), kind_of(p), float(p), sums)
    return sums


def _is_readable(stored: Matrix) -> bool:
    return isinstance(stored, np.ndarray) and stored.dtype in DTYPES and stored.flags.c_contiguous


@helper
def _fetch_ahead(y: Any, rows: Any, pair: int, n_pairs: int, width: int, itemsize: int) -> None:
    start = rows[min(pair + PAIRS_AHEAD, n_pairs - 1)] * width
    for column in range(0, min(width, BYTES_AHEAD // itemsize), 64 // itemsize):
        v.prefetch(y, start + column)


@helper
def _rough_terms(pair: Any, column: int, kind: int, p: float) -> Any:
    x, x_at, y, y_at = pair
    own = v.load(x, x_at + column)
    gaps = v.converted(v.converted(v.load(y, y_at + column), own) - own, np.float32)
    return single_power(gaps, p) if kind == FRACTIONAL else whole_power(gaps, max(kind, 1))


@helper
def _rough_sum(pair: Any, width: int, unseen: Any, kind: int, p: float) -> float:
    first = v.masked(_rough_terms(pair, width - LANES, kind, p), unseen)
    second = v.filled(np.float32(0))
    for column in range(0, width - LANES, LANES):
        terms = _rough_terms(pair, column, kind, p)
        # Two sums by turns, so that an addition need not wait for the last.
        first, second = second, v.maximum(first, terms) if kind == LARGEST else first + terms
    return v.largest(v.maximum(first, second)) if kind == LARGEST else v.total(first + second)


@loop
def _rough_sums(
    stored: Array,
    rows: Array,
    X: Array,
    queries: Array,
    unseen: Array,
    kind: int,
    p: float,
    sums: Array,
) -> None:
    x, y, width, last = v.pointer(X), v.pointer(stored), X.shape[1], v.load(v.pointer(unseen), 0)
    for i in range(len(rows)):
        _fetch_ahead(y, v.pointer(rows), i, len(rows), width, stored.itemsize)
        pair = x, queries[i] * width, y, rows[i] * width
        if kind == 1:
            sums[i] = _rough_sum(pair, width, last, np.int64(1), p)
        elif kind == 2:
            sums[i] = _rough_sum(pair, width, last, np.int64(2), p)
        elif kind == 3:
            sums[i] = _rough_sum(pair, width, last, np.int64(3), p)
        elif kind == 4:
            sums[i] = _rough_sum(pair, width, last, np.int64(4), p)
        else:
            sums[i] = _rough_sum(pair, width, last, kind, p)


@helper
def _pair_sum(pair: Any, factors: Any, unit: float, kind: int, p: float, limit: float) -> float:
    """One pair's sum, or NaN once it is over `limit`.

    With a `unit`, the gaps are scaled by the roots of the weights and divided by it.
    """
    x, x_at, y, y_at, width, tail = pair
    weights, n_weights = factors
    sums = v.filled(0.0)
    for start in range(0, width, LANES * VECTORS_A_CHECK):
        for column in range(start, min(start + LANES * VECTORS_A_CHECK, width), LANES):
            if column + LANES <= width:
                gaps = v.converted(v.load(y, y_at + column), np.float64) - v.load(x, x_at + column)
            else:
                gaps = v.load(tail, 0)
            if unit:
                if n_weights:
                    scales = v.load(weights, n_weights + column)
                    gaps = v.masked(gaps * scales, scales)
                gaps = gaps if kind == LARGEST else gaps / unit
            if kind == LARGEST:
                sums = v.maximum(sums, v.absolute(gaps))
                continue
            terms = fractional_power(gaps, p) if kind == FRACTIONAL else whole_power(gaps, kind)
            if n_weights and not unit:
                scales = v.load(weights, column)
                terms = v.masked(terms * scales, scales)
            sums = sums + terms
        result = v.largest(sums) if kind == LARGEST else v.total(sums)
        if result > limit:
            return np.nan
    return result


@loop
def _pair_sums(
    stored: Array,
    rows: Array,
    X: Array,
    queries: Array,
    ceilings: Array,
    factors: Array,
    kind: int,
    p: float,
    sums: Array,
    units: Array,
) -> None:
    width, tail = X.shape[1], np.zeros(LANES)
    x, y, last_gaps = v.pointer(X), v.pointer(stored), v.pointer(tail)
    weighted, unweighted = (v.pointer(factors), factors.shape[1]), (v.pointer(factors), 0)
    plain_kind = 0 if factors.size else kind
    query, ceiling, limit, whole = -1, 0.0, 0.0, width - width % LANES
    for i in range(len(rows)):
        _fetch_ahead(y, v.pointer(rows), i, len(rows), width, stored.itemsize)
        if queries[i] != query:
            query = queries[i]
            ceiling = ceilings[query] * (1 + 1e-12)
            limit = max(ceiling ** max(p, 1.0), SMALLEST_SAFE_SUM)
            limit = limit if limit < LARGEST_SAFE_SUM else np.inf
        pair = x, query * width, y, rows[i] * width, width, last_gaps
        for column in range(whole, width):
            last_gaps[column - whole] = np.float64(y[pair[3] + column]) - x[pair[1] + column]
        result, unit = 0.0, 1.0
        if plain_kind == 1:
            result = _pair_sum(pair, unweighted, 0.0, np.int64(1), p, limit)
        elif plain_kind == 2:
            result = _pair_sum(pair, unweighted, 0.0, np.int64(2), p, limit)
        elif plain_kind == 3:
            result = _pair_sum(pair, unweighted, 0.0, np.int64(3), p, limit)
        elif plain_kind == 4:
            result = _pair_sum(pair, unweighted, 0.0, np.int64(4), p, limit)
        elif p <= HIGHEST_UNSCALED_P:
            result = _pair_sum(pair, weighted, 0.0, max(kind, 1) if kind > 0 else -1, p, limit)
        if p > 1 and (result <= SMALLEST_SAFE_SUM or result >= LARGEST_SAFE_SUM):
            unit = _pair_sum(pair, weighted, 1.0, np.int64(LARGEST), p, ceiling)
            if kind == LARGEST or not 0 < unit < np.inf:
                result, unit = unit, 1.0
            else:
                scaled_limit = (ceiling / unit) ** p
                result = _pair_sum(pair, weighted, unit, kind if kind > 0 else -1, p, scaled_limit)
        sums[i], units[i] = result, unit
    v.keep(tail)


CACHED = _pair_sums, _rough_sums

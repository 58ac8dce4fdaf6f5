"""Sums of powers of gaps: rough ones for all pairs, and true ones for chosen pairs."""

from typing import Any

import numpy as np

from lpsketch._core.norms import HIGHEST_UNSCALED_P, LARGEST_SAFE_SUM, SMALLEST_SAFE_SUM, Norm
from lpsketch._core.types import Array, Matrix
from lpsketch._kernels import plain
from lpsketch._kernels.compiled import vectors as v
from lpsketch._kernels.compiled.powers import fractional_power, rough_power, whole_power
from lpsketch._kernels.compiled.vectors import LANES, helper, loop, read_only

DTYPES = frozenset(map(np.dtype, "?bBhHiIlLqQfd"))
# A check for abandoning a sum costs about as much as two columns, or vectors of them.
COLUMNS_A_CHECK, VECTORS_A_CHECK = 32, 16
# Waiting for a row from memory takes longer than the arithmetic on it.
PAIRS_AHEAD, BYTES_AHEAD = 3, 1024
# Besides whole numbers, the kinds of power that have code of their own.
LARGEST, FRACTIONAL, BELOW_ONE = 0, -1, -2


def gap_sums(X: Array, Y: Array, p: float, limits: Array, order: Array) -> Array:
    sums = np.empty((len(X), len(Y) + LANES), np.float32)
    _gap_sums(*read_only(X.take(order, axis=1), Y, limits, order), _kind(p), float(p), sums)
    return sums[:, : len(Y)]


def pair_sums(
    stored: Matrix, rows: Array, X: Matrix, queries: Array, norm: Norm, ceilings: Array
) -> tuple[Array, Array]:
    if not (
        isinstance(stored, np.ndarray) and stored.dtype in DTYPES and stored.flags.c_contiguous
    ):
        return plain.pair_sums(stored, rows, X, queries, norm, ceilings)
    stored = stored.view(np.uint8) if stored.dtype == bool else stored
    factors = np.zeros((2, 0 if norm.weights is None else X.shape[1] + LANES))
    if norm.weights is not None:
        factors[:, : X.shape[1]] = norm.weights, norm.scales
    sums, units = np.empty((2, len(rows)))
    arrays = read_only(stored, rows, X, queries, ceilings, factors)
    _pair_sums(*arrays, _kind(norm.p), float(norm.p), sums, units)
    return sums, units


def _kind(p: float) -> int:
    return LARGEST if p == np.inf else int(p) if p % 1 == 0 and p < 2**20 else FRACTIONAL


@helper
def _rough_step(sums: Any, gaps: Any, kind: int, p: float) -> Any:
    if kind == LARGEST:
        return v.maximum(sums, v.absolute(gaps))
    if kind < 0:
        return sums + rough_power(gaps, p, kind == FRACTIONAL)
    return sums + whole_power(gaps, kind)


@helper
def _scan_panel(
    X: Any,
    n_queries: int,
    panel: Any,
    width: int,
    limits: Any,
    out: Any,
    at: Any,
    kind: int,
    p: float,
) -> None:
    """16 rows against all queries, four at a time, which fills the registers."""
    first, stride = at
    for i in range(0, n_queries, 4):
        j, k, m = min(i + 1, n_queries - 1), min(i + 2, n_queries - 1), min(i + 3, n_queries - 1)
        a = b = c = d = v.filled(np.float32(0))
        for start in range(0, width, COLUMNS_A_CHECK):
            for column in range(start, min(start + COLUMNS_A_CHECK, width)):
                y = v.load(panel, column * LANES)
                a = _rough_step(a, y - X[i * width + column], kind, p)
                b = _rough_step(b, y - X[j * width + column], kind, p)
                c = _rough_step(c, y - X[k * width + column], kind, p)
                d = _rough_step(d, y - X[m * width + column], kind, p)
            within = v.at_most(a, limits[i]) | v.at_most(b, limits[j])
            if not within | v.at_most(c, limits[k]) | v.at_most(d, limits[m]):
                break
        v.store(out, i * stride + first, a)
        v.store(out, j * stride + first, b)
        v.store(out, k * stride + first, c)
        v.store(out, m * stride + first, d)


@loop
def _gap_sums(
    X: Array, Y: Array, limits: Array, order: Array, kind: int, p: float, sums: Array
) -> None:
    (n_queries, width), panel = X.shape, np.zeros(X.shape[1] * LANES, np.float32)
    x, y, out, limit = v.pointer(X), v.pointer(panel), v.pointer(sums), v.pointer(limits)
    source, columns = v.pointer(Y), v.pointer(order)
    for first in range(0, len(Y), LANES):
        for column in range(width):
            for lane in range(min(LANES, len(Y) - first)):
                y[column * LANES + lane] = source[(first + lane) * width + columns[column]]
        at = first, sums.shape[1]
        # A constant kind gives each call a loop of its own, with no branch in it.
        if kind == 1:
            _scan_panel(x, n_queries, y, width, limit, out, at, np.int64(1), p)
        elif kind == 2:
            _scan_panel(x, n_queries, y, width, limit, out, at, np.int64(2), p)
        elif kind == 3:
            _scan_panel(x, n_queries, y, width, limit, out, at, np.int64(3), p)
        elif kind == 4:
            _scan_panel(x, n_queries, y, width, limit, out, at, np.int64(4), p)
        elif kind == LARGEST:
            _scan_panel(x, n_queries, y, width, limit, out, at, np.int64(LARGEST), p)
        elif kind > 4:
            _scan_panel(x, n_queries, y, width, limit, out, at, max(kind, 5), p)
        elif p < 0.9:
            _scan_panel(x, n_queries, y, width, limit, out, at, np.int64(BELOW_ONE), p)
        else:
            _scan_panel(x, n_queries, y, width, limit, out, at, np.int64(FRACTIONAL), p)
    v.keep(panel)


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
        ahead = rows[min(i + PAIRS_AHEAD, len(rows) - 1)] * width
        for column in range(0, min(width, BYTES_AHEAD // stored.itemsize), 64 // stored.itemsize):
            v.prefetch(y, ahead + column)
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


CACHED = _gap_sums, _pair_sums

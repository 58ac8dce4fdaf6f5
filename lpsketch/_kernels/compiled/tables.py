"""What the table scan looks up: a code for each value, and a table of bounds for each query."""

from typing import Any

import numpy as np

from lpsketch._core.types import Array
from lpsketch._kernels.arrays import HIGHEST_ENTRY, N_BINS, Bins, Tables
from lpsketch._kernels.compiled import vectors as v
from lpsketch._kernels.compiled.jit import Out, inlined, loop
from lpsketch._kernels.compiled.powers import Power, approximate_power, power_of
from lpsketch._kernels.compiled.ratios import ROUNDING, Quotient, quotient_of, size, term
from lpsketch._kernels.compiled.refining import SCREEN_LIMIT, screen_scale
from lpsketch._kernels.formulas import Formula, Powers

# Beyond this, a threshold times a size could overflow, so such a table rules nothing out.
HIGHEST_THRESHOLD = 1e200
# This much outweighs what underflow takes from a ratio, and one over it is finite.
SMALLEST_THRESHOLD = 1e-300


def encode(X: Array, edges: Array, bins: Bins) -> Array:
    """For each value, how many of its column's `edges` are below it. The bins are widened."""
    codes = np.empty(X.shape, np.uint8)
    _encode(X, edges, bins.lows, bins.highs, codes)
    return codes


def fill_tables(
    X: Array, bins: Bins, formula: Formula, thresholds: Array, levels: Array, tables: Tables
) -> Array:
    """Write entries such that a row within its query's threshold scores at most its level.

    Where the largest entry is taken, only a row at least that far can score the level.
    Returns what each column adds for a typical row, as a share of the threshold's score.
    """
    typical = np.zeros(tables.columns.shape, np.float32)
    inputs, outputs = (thresholds, levels, tables.columns), (tables.entries, typical)
    if not isinstance(formula, Powers):
        inputs, excesses = (
            (formula.quotients_at(thresholds), *inputs[1:]),
            np.empty(bins.lows.shape),
        )
        _fill_ratio_tables(X, *bins, *inputs, quotient_of(formula), excesses, *outputs)
        return typical
    if X.dtype != bins.lows.dtype or formula.p == np.inf:
        X = X.astype(np.float64, copy=False)
    scales = np.empty(0) if formula.weights is None else formula.scales
    _fill_tables(X, *bins, scales, *inputs, power_of(formula.p), *outputs)
    return typical


@loop
def _encode(X: Array, edges: Array, lows: Out, highs: Out, codes: Out) -> None:
    width = X.shape[1]
    for first in range(0, width, v.LANES):  # so that the bins in use stay in L1 cache
        for row in range(len(X)):
            x, out = v.pointer(X, row * width), v.pointer(codes, row * width)
            for column in range(first, min(first + v.LANES, width)):
                value, start = x[column], column * N_BINS
                own_edges = v.load(v.pointer(edges, start), 0)
                code = N_BINS - v.count_lanes(v.at_most(v.filled(value), own_edges))
                out[column] = code
                low, high = v.pointer(lows, start), v.pointer(highs, start)
                if value < low[code]:
                    low[code] = value
                if value > high[code]:
                    high[code] = value


@inlined
def _as_entries(scores: Any) -> Any:
    rounded_down = v.converted(v.minimum(scores, HIGHEST_ENTRY), np.int32)
    return v.converted(rounded_down, np.uint8)


@loop
def _fill_tables(
    X: Array,
    lows: Array,
    highs: Array,
    shares: Array,
    scales: Array,
    thresholds: Array,
    levels: Array,
    columns: Array,
    power: Power,
    entries: Out,
    typical: Out,
) -> None:
    for query in range(len(X)):
        threshold = thresholds[query]
        scale = screen_scale(threshold, power, X.itemsize)
        level = levels[query] / SCREEN_LIMIT
        table = v.pointer(entries, query * entries.shape[1] * N_BINS)
        for place in range(columns.shape[1]):
            column = columns[query, place]
            if column >= X.shape[1]:
                continue  # its entries stay zero
            own_scale = scales[column] if len(scales) else 1.0
            if not own_scale:
                continue
            value, start = v.filled(X[query, column]), column * N_BINS
            below = v.converted(v.load(v.pointer(lows, start), 0), value) - value
            above = value - v.converted(v.load(v.pointer(highs, start), 0), value)
            distances = v.maximum(v.maximum(below, above), 0)
            # This maximum turns the NaN of zero times infinity into zero.
            relative = v.maximum(distances * (own_scale * scale), 0)
            terms = approximate_power(v.converted(relative, np.float32), power)
            scores = terms * level
            if power.p == np.inf:  # here a tie with the threshold can be told, and gets the level
                shortfalls = v.maximum(v.converted(v.filled(threshold), value) - distances, 0)
                own_level = v.converted(v.filled(levels[query]), value)
                tie_scores = own_level - v.unless_zero(own_level, shortfalls)
                scores = v.maximum(scores, v.converted(tie_scores, np.float32))
            v.store(table, place * N_BINS, _as_entries(scores))
            own_shares = v.load(v.pointer(shares, start), 0)
            typical[query, place] = v.total(v.minimum(terms, 2) * own_shares)


@loop
def _fill_ratio_tables(
    X: Array,
    lows: Array,
    highs: Array,
    shares: Array,
    thresholds: Array,
    levels: Array,
    columns: Array,
    ratio: Quotient,
    excesses: Out,
    entries: Out,
    typical: Out,
) -> None:
    """A ratio is at most t if the *excesses*, term - t * size, add up to at most t * offset.

    That holds for the nearest point of a row's bins if it holds for the row. Entries must not be
    negative, so each column's least excess is taken off, there and from the allowed sum.
    """
    width = X.shape[1]
    for query in range(len(X)):
        threshold = thresholds[query] * (1 + ROUNDING) + SMALLEST_THRESHOLD
        if threshold > HIGHEST_THRESHOLD:
            continue  # its entries stay zero
        allowed = threshold * ratio.offset
        for column in range(width):
            x, start = v.filled(np.float64(X[query, column])), column * N_BINS
            low = v.converted(v.load(v.pointer(lows, start), 0), np.float64)
            high = v.converted(v.load(v.pointer(highs, start), 0), np.float64)
            y = v.minimum(v.maximum(x, low), high)
            own = term((x, y), ratio) - size((x, y), ratio) * threshold
            own = v.chosen(low > high, v.filled(np.inf), own)
            least = v.smallest(own)
            v.store(v.pointer(excesses, start), 0, own - least)
            allowed += ROUNDING * abs(least) - least
        scale = 1 / max(allowed, SMALLEST_THRESHOLD)
        table = v.pointer(entries, query * entries.shape[1] * N_BINS)
        for place in range(columns.shape[1]):
            start = columns[query, place] * N_BINS
            if start < width * N_BINS:
                terms = v.load(v.pointer(excesses, start), 0) * scale
                v.store(table, place * N_BINS, _as_entries(terms * levels[query]))
                own_shares = v.converted(v.load(v.pointer(shares, start), 0), np.float64)
                typical[query, place] = v.total(v.minimum(terms, 2) * own_shares)

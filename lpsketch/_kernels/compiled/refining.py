"""True distances for chosen pairs, after a cheap screen in float32."""

from typing import Any

import numpy as np
from numba import types
from numba.extending import overload

from lpsketch._core.pairs import Collector, Pairs
from lpsketch._core.rows import Located, as_dense
from lpsketch._core.types import Array
from lpsketch._kernels.compiled import vectors as v
from lpsketch._kernels.compiled.heaps import precedes, replace_top
from lpsketch._kernels.compiled.jit import INLINED_OPTIONS, Out, inlined, loop, outlined
from lpsketch._kernels.compiled.powers import (
    Power,
    approximate_power,
    by_kind,
    exact_power,
    power_of,
    root,
)
from lpsketch._kernels.compiled.ratios import by_formula, quotient_of, ratio_of_rows
from lpsketch._kernels.compiled.units import row_after_prefetch, write_unit_row
from lpsketch._kernels.compiled.vectors import LANES
from lpsketch._kernels.formulas import (
    LARGEST_SAFE_SUM,
    LOWEST_ROOTED_P,
    ONE_TERM_RATIO,
    SMALLEST_SAFE_SUM,
    Formula,
    Powers,
)

# A screen divides the differences by the threshold, so a row within it has a sum of at most 1.
# The first of these outweighs the errors before the power, and the second those after it.
SCREEN_SHRINKING, SCREEN_LIMIT = 1 - 2e-4, 1 + 1e-3
# Below this p, the root would magnify the errors of a screen beyond ROUGH_ERROR.
LOWEST_ROUGH_P, UNKNOWN = 0.25, -1.0
COLUMNS_PER_CHECK = 256  # for abandoning a sum
# After so many pairs in a row within their thresholds, the next is not worth screening.
TRUSTED_STREAK = 8


def refine(
    rows: Located, X: Array, pairs: Pairs, formula: Formula, found: Collector, rough: bool
) -> Array:
    """Each pair's distance in float64, or maybe NaN if it is beyond its query's threshold.

    A collector of the nearest gets the pairs too. A `rough` distance may be off by ROUGH_ERROR of
    itself, which is several times as fast.
    """
    stored, distances = as_dense(rows.part), np.empty(len(pairs.rows))
    stored = stored.view(np.uint8) if stored.dtype == bool else stored
    mapping = None if rows.measures is None else (rows.measures, np.zeros(X.shape[1]))
    inputs = stored, X, pairs.queries, pairs.rows, rows.places.astype(np.int64, copy=False), mapping
    _refine(*inputs, *as_arguments(formula), *found.heaps, found.count > 0, rough, distances)
    return distances


def as_arguments(formula: Formula) -> tuple[Array, Any]:
    """The weights and, below them, the scales, or no columns. Then a `Power` or a `Quotient`."""
    if not isinstance(formula, Powers):
        return np.empty((2, 0)), quotient_of(formula)
    power = power_of(formula.p, formula.floor)
    if formula.weights is None:
        return np.empty((2, 0)), power
    return np.array([formula.weights, formula.scales]), power


@inlined
def screen_scale(threshold: float, power: Power, itemsize: int) -> float:
    """The factor on differences of this float size, or zero where it would be out of range."""
    safe = 1e30 if itemsize == 4 else 1e290
    if power.p < LOWEST_ROOTED_P or threshold > safe:
        return 0.0
    return SCREEN_SHRINKING / max(threshold, 1 / safe)


@inlined
def _screened_terms(pair: Any, column: int, stop: int, scale: float, power: Power) -> Any:
    x, y, _, (_, scales, is_weighted) = pair[:4]
    own = v.load_before(x, column, stop)
    differences = (v.converted(v.load_before(y, column, stop), own) - own) * scale
    if is_weighted:
        own_scales = v.converted(v.load_before(scales, column, stop), own)
        differences = v.unless_zero(differences * own_scales, own_scales)
    return approximate_power(v.converted(differences, np.float32), power)


@inlined
def _screen_by_sum(pair: Any, power: Power) -> float:
    """From a sum of powers in float32, in the unit of a distance that is about the pair's."""
    _, _, width, _, threshold, unit, _, itemsize = pair
    scale, total = screen_scale(min(threshold, unit), power, itemsize), 0.0
    limit = SCREEN_LIMIT if threshold <= unit else np.inf
    for start in range(0, width if scale else 0, COLUMNS_PER_CHECK):
        # Two sums of whole vectors are faster than one that checks for the row's end.
        sums = others = v.filled(np.float32(0))
        column, stop = start, min(start + COLUMNS_PER_CHECK, width)
        while column + 2 * LANES <= stop:
            middle, end = column + LANES, column + 2 * LANES
            sums = sums + _screened_terms(pair, column, middle, scale, power)
            others = others + _screened_terms(pair, middle, end, scale, power)
            column = end
        while column < stop:
            sums = sums + _screened_terms(pair, column, stop, scale, power)
            column += LANES
        total += v.total(sums + others)
        if total > limit:
            return np.nan
    if unit == np.inf or power.p < LOWEST_ROUGH_P or not 1e-10 < total < 1e30:
        return UNKNOWN
    # Below p = 1, the sum stays in range even if float32 could not hold the differences.
    distance = root(total, power)
    return max(distance / scale, power.floor) if 1e-6 < distance < 1e30 else UNKNOWN


@inlined
def _screen_by_largest(pair: Any, power: Power) -> float:
    """At p = inf many rows tie, so this screen is exact and can settle a tie."""
    x, y, width, (_, scales, is_weighted), threshold, _, loses_ties, _ = pair
    for column in range(0, width if threshold < np.inf else 0, LANES):
        own = v.converted(v.load_before(x, column, width), np.float64)
        differences = v.absolute(v.converted(v.load_before(y, column, width), own) - own)
        if is_weighted:
            differences = v.unless_zero(differences, v.load_before(scales, column, width))
        if loses_ties:
            if v.at_most(v.filled(threshold), differences):
                return np.nan
        elif v.at_most(differences, threshold) != 2**LANES - 1:
            return np.nan
    return UNKNOWN


# NaN if the pair is surely beyond the threshold. Otherwise a rough distance, or UNKNOWN.
_screen = by_kind(_screen_by_sum, Largest=_screen_by_largest, Quotient=lambda x, power: UNKNOWN)


@outlined
def _norm(x: Any, y: Any, width: int, factors: Any, power: Power) -> float:
    """As `Powers.paired`. The second pass, if there is one, is in the unit of the largest term."""
    weights, scales, is_weighted = factors
    unit = 0.0
    while True:
        sums = peaks = v.filled(0.0)
        for column in range(0, width, LANES):
            own = v.converted(v.load_before(x, column, width), np.float64)
            differences = v.absolute(v.converted(v.load_before(y, column, width), own) - own)
            scaled = differences
            if is_weighted:
                own_scales = v.load_before(scales, column, width)
                scaled = v.unless_zero(differences * own_scales, own_scales)
            peaks = v.maximum(scaled, peaks)
            terms = exact_power(scaled / unit if unit else differences, power)
            if is_weighted and not unit:
                own_weights = v.load_before(weights, column, width)
                terms = v.unless_zero(terms * own_weights, own_weights)
            sums = sums + terms
        total, peak = v.total(sums), v.largest(peaks)
        if power.p < LOWEST_ROOTED_P:
            return total
        if power.p == np.inf or not 0 < peak < np.inf:
            return max(peak, power.floor)
        distance = root(total, power)
        if unit:
            return max(unit * distance, power.floor)
        is_safe = min(total, peak) > SMALLEST_SAFE_SUM and total < LARGEST_SAFE_SUM
        if is_safe and distance > peak * ONE_TERM_RATIO:
            return max(distance, power.floor)
        unit = peak


reduced_distance = by_formula(_norm, ratio_of_rows)


def _row(stored: Array, places: Array, pair: int, mapping: Any) -> Any:
    """A pair's row: in place, or else mapped by some measures into the room that follows them."""
    raise NotImplementedError("only compiled code calls this")


@overload(_row, jit_options=INLINED_OPTIONS)
def _choose_row(stored, places, pair, mapping):  # type: ignore[no-untyped-def]
    def mapped(stored, places, pair, mapping):  # type: ignore[no-untyped-def]
        row, unit = row_after_prefetch(stored, places, pair), v.pointer(mapping[1], 0)
        if pair == 0 or places[pair] != places[pair - 1]:
            write_unit_row(row, stored.shape[1], mapping[0], pair, unit)
        return unit

    if mapping is types.none:
        return lambda stored, places, pair, mapping: row_after_prefetch(stored, places, pair)
    return mapped


@loop
def _refine(
    stored: Array,
    X: Array,
    queries: Array,
    rows: Array,
    places: Array,
    mapping: Any,
    weighting: Array,
    power: Any,
    best: Out,
    best_rows: Out,
    keep: bool,
    rough: bool,
    distances: Out,
) -> None:
    width, size = X.shape[1], best.shape[1]
    factors = v.pointer(weighting, 0), v.pointer(weighting, width), weighting.size > 0
    query, unit, streak = -1, np.inf, 0
    for pair in range(len(rows)):
        if queries[pair] != query:
            query, unit = queries[pair], np.inf
        x, y = v.pointer(X, query * width), _row(stored, places, pair, mapping)
        heap, heap_rows = v.pointer(best, query * size), v.pointer(best_rows, query * size)
        if rough and heap[0] < np.inf:
            unit = heap[0]
        distance = UNKNOWN
        if rough or streak < TRUSTED_STREAK:
            loses_ties = rows[pair] > heap_rows[0]
            distance = _screen((x, y, width, factors, heap[0], unit, loses_ties, X.itemsize), power)
        if distance == UNKNOWN:
            distance = reduced_distance(x, y, width, factors, power)
            # Until a query has a threshold, its first distance is the unit of the rough ones.
            unit = distance if rough and distance > 0 else unit
        distances[pair] = distance
        is_within = precedes(distance, rows[pair], heap[0], heap_rows[0])
        streak = streak + 1 if is_within else 0
        if keep and is_within:
            replace_top(heap, heap_rows, size, distance, rows[pair])

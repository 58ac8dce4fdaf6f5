"""The inner loops in NumPy."""

from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from lpsketch._core.norms import Norm
from lpsketch._core.powers import magnitudes, power_sums
from lpsketch._core.rows import as_float, values_per_row
from lpsketch._core.threads import spans
from lpsketch._core.types import Array, Matrix

# Temporaries of this many values stay in cache. With fewer, threads wait for each other in Python.
VALUES_A_STEP = 2**17
# Pairs that share a query need no copies of it, if their run repays a call of its own.
VALUES_A_RUN = 2**17
# `lowest` holds a query's scores for about this many rows at a time, or more if queries are few.
ROWS_A_STAGE, SCORES_A_STAGE = 2**13, 2**22
# With four groups for each score wanted, about a seventh more scores pass than are needed.
GROUPS_A_WANTED_SCORE, LARGEST_GROUP = 4, 64
NO_ROW = np.iinfo(np.intp).max
ROW_BITS = 0xFFFFFFFF


def gap_sums(X: Array, Y: Array, p: float, limits: Array) -> Array:
    """sum(|x - y|^p) for all pairs of float32 rows, or the largest gap at p = inf.

    The result may be lower: a rough power will do, and a sum may stop once it has passed its
    query's limit.
    """
    sums, width = np.empty((len(X), len(Y)), np.float32), max(X.shape[1], 1)
    with np.errstate(all="ignore"):
        for rows in spans(len(Y), VALUES_A_STEP // (2 * width)):
            if p in (1, np.inf):
                sums[:, rows] = cdist(X, Y[rows], "cityblock" if p == 1 else "chebyshev")
                continue
            columns = np.ascontiguousarray(Y[rows].T)
            for some in spans(len(X), VALUES_A_STEP // max(columns.size, 1)):
                gaps = X[some, :, None] - columns
                sums[some, rows] = _rough_powers(np.abs(gaps, out=gaps), p).sum(axis=1)
    return sums


def _rough_powers(gaps: Array, p: float) -> Array:
    if p in (0.5, 1.5) or p % 1 == 0:
        return magnitudes(gaps, p, overwrite=True)
    # NumPy has vector instructions for log and exp, but not for `power`. What is taken off
    # the exponent outweighs their rounding.
    np.log(np.maximum(gaps, np.finfo(np.float32).tiny, out=gaps), out=gaps)
    gaps *= p
    gaps -= 5e-5
    return np.exp(gaps, out=gaps)


def pair_sums(
    stored: Matrix, rows: Array, X: Matrix, queries: Array, norm: Norm, ceilings: Array
) -> tuple[Array, Array]:
    """For each i, the sum of powers of `X[queries[i]] - stored[rows[i]]`, and its unit.

    A sum may be NaN if the pair's measure is above its query's ceiling.
    """
    sums, units = np.empty((2, len(rows)))
    step = int(2 * VALUES_A_STEP / (values_per_row(stored) + values_per_row(X)))
    with np.errstate(all="ignore"):
        for span in spans(len(rows), step):
            gaps = _gaps(stored, rows[span], X, queries[span])
            sums[span], units[span] = power_sums(gaps, norm.p, norm.weights, overwrite=True), 1
        unsafe = np.flatnonzero(norm.unsafe(sums))
        for span in spans(len(unsafe), step):
            pairs = unsafe[span]
            sums[pairs], units[pairs] = norm.scaled_sums(
                _gaps(stored, rows[pairs], X, queries[pairs])
            )
    return sums, units


def rough_sums(stored: Matrix, rows: Array, X: Array, queries: Array, p: float) -> Array:
    """As `pair_sums` for dense rows, with gaps in the dtype of `X` and the rest in float32."""
    sums = np.empty(len(rows), np.float32)
    values = min(max(X.size, VALUES_A_STEP), 4 * VALUES_A_STEP)  # `working_memory` has sized X
    with np.errstate(all="ignore"):
        for span in spans(len(rows), values // X.shape[1]):
            gaps = _gaps(stored, rows[span], X, queries[span]).astype(np.float32, copy=False)
            if p % 1 > 0:
                sums[span] = _rough_powers(np.abs(gaps, out=gaps), p).sum(axis=1)
            else:
                sums[span] = power_sums(gaps, p, overwrite=True)
    return sums


def _gaps(stored: Matrix, rows: Array, X: Matrix, queries: Array) -> Matrix:
    if sparse.issparse(stored):
        return as_float(stored[rows]) - X[queries]
    gaps = as_float(
        stored[rows] if not stored.flags.c_contiguous else stored.take(rows, axis=0), X.dtype
    )
    edges = [0, *(np.flatnonzero(queries[1:] != queries[:-1]) + 1).tolist(), len(queries)]
    if gaps.size < VALUES_A_RUN * (len(edges) - 1):
        gaps -= X.take(queries, axis=0)
        return gaps
    for start, stop in pairwise(edges):
        gaps[start:stop] -= X[queries[start]]
    return gaps


def merge(best: Array, best_rows: Array, queries: Array, rows: Array, values: Array) -> None:
    """Put pairs, listed by query, into each query's sorted best. Ties go to the lower row."""
    count, cutoffs = best.shape[1], best[:, -1]
    for last_round in (False, True):
        kept = np.flatnonzero(values <= cutoffs[queries])
        queries, rows, values = queries[kept], rows[kept], values[kept]
        lengths = np.bincount(queries, minlength=len(best))
        cells = queries, count + places_in_runs(lengths)
        table = np.full((len(best), count + lengths.max()), np.inf)
        table[:, :count], table[cells] = best, values
        if last_round or table.shape[1] <= 2 * count:
            break
        cutoffs = np.partition(table, count - 1)[:, count - 1]  # far cheaper than sorting all
    table_rows = np.full(table.shape, NO_ROW)
    table_rows[:, :count], table_rows[cells] = best_rows, rows
    changed = np.flatnonzero(lengths)
    first = changed[:, None], np.lexsort((table_rows[changed], table[changed]))[:, :count]
    best[changed], best_rows[changed] = table[first], table_rows[first]


def places(wanted: Array, listed: Array) -> Array:
    """Where each of a query's `wanted` rows is among its `listed` ones, or else their number."""
    length, offsets = listed.shape[1], np.arange(len(listed))[:, None] << 32
    order = np.sort((listed << 31) + np.arange(length))
    keys, sought = (offsets + (order >> 31)).ravel(), offsets + wanted
    found = np.minimum(keys.searchsorted(sought), len(keys) - 1)
    return np.where(keys[found] == sought, order.ravel()[found] & (2**31 - 1), length)


def lowest(
    left: Array, codes: Array, starts: Array, rows: Array, visits: Array, size: int
) -> Array:
    """For each query, the `size` rows of lowest score in the cells that it visits, in order.

    Cell c holds `rows[starts[c]:starts[c + 1]]`. Its codes are a matrix with a column for each
    row, and `codes` is those matrices end to end. Ties go to the lower row.
    """
    sizes = np.diff(starts)[visits]
    stages = (sizes.cumsum(axis=1) - sizes) // max(ROWS_A_STAGE, SCORES_A_STAGE // len(left), size)
    keys = np.full((len(left), size), np.iinfo(np.int64).max)
    for stage in range(stages.max() + 1):
        queries, turns = np.nonzero(stages == stage)
        if len(queries):
            cells = visits[queries, turns]
            scores, origins = _cell_scores(left, codes, starts, queries, cells)
            hits = contenders(scores, size)
            hits = hits[scores.ravel()[hits] < np.inf]
            visit = origins.searchsorted(hits, side="right") - 1
            found = rows[starts[cells[visit]] + hits - origins[visit]]
            keys = _with_keys(keys, queries[visit], _sortable(scores.ravel()[hits]) + found)
    return keys & ROW_BITS


def _cell_scores(
    left: Array, codes: Array, starts: Array, queries: Array, cells: Array
) -> tuple[Array, Array]:
    """Each query's scores, cell after cell, and where in the flat table each visit's begin."""
    width, sizes = left.shape[1], np.diff(starts)[cells]
    totals = np.bincount(queries, sizes, len(left)).astype(np.intp)
    scores = np.empty((len(left), totals.max()), np.float32)
    scores[:, totals.min() :] = np.inf
    origins = (
        queries * scores.shape[1] + sizes.cumsum() - sizes - (totals.cumsum() - totals)[queries]
    )
    by_cell = np.argsort(cells.astype(np.min_scalar_type(len(starts))), kind="stable")
    edges = [0, *(np.flatnonzero(np.diff(cells[by_cell])) + 1).tolist(), len(cells)]
    visitors, targets, firsts = queries[by_cell], origins[by_cell], cells[by_cell[edges[:-1]]]
    bounds = zip(starts[firsts].tolist(), starts[firsts + 1].tolist(), strict=True)
    for (low, high), (start, stop) in zip(pairwise(edges), bounds, strict=True):
        shape = scores.size - (stop - start) + 1, stop - start
        windows = np.ndarray(shape, np.float32, scores, strides=(4, 4))
        cell = codes[start * width : stop * width].reshape(width, -1)
        windows[targets[low:high]] = left.take(visitors[low:high], axis=0).dot(cell)
    return scores, origins


def _sortable(scores: Array) -> Array:
    """Integers that sort as the float32 scores do, with room for a row number."""
    bits = (scores + np.float32(0)).view(np.int32)  # -0.0 becomes 0.0
    return (bits ^ ((bits >> 31) & 0x7FFFFFFF)).astype(np.int64) << 32


def _with_keys(keys: Array, queries: Array, new: Array) -> Array:
    size, lengths = keys.shape[1], np.bincount(queries, minlength=len(keys))
    table = np.full((len(keys), size + lengths.max()), np.iinfo(np.int64).max)
    table[:, :size], table[queries, size + places_in_runs(lengths)] = keys, new
    table.sort()
    return table[:, :size]


def contenders(scores: Array, count: int) -> Array:
    """The flat places of each query's `count` lowest scores, their ties and a few more.

    Partitioning all scores would cost more than computing them. The `count`-th smallest of the
    minima of groups is nearly as tight. Groups interleave, so that sorted data spreads over them.
    """
    length = scores.shape[1]
    if length <= count:
        return np.arange(scores.size)
    size = min(max(length // (GROUPS_A_WANTED_SCORE * count), 1), LARGEST_GROUP)
    minima = scores[:, : length - length % size].reshape(len(scores), size, -1).min(axis=1)
    minima.partition(count - 1)
    return np.flatnonzero(scores <= minima[:, count - 1 : count])


def places_in_runs(lengths: Array) -> Array:
    """0, 1, 2, ... within each of consecutive runs of these lengths."""
    return np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)

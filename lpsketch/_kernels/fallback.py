"""The `Kernels` of `interface.py` in NumPy, for small jobs and for when numba fails."""

from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from lpsketch._core.columns import compact
from lpsketch._core.hashing import mix
from lpsketch._core.powers import magnitudes, margins, power_sums, powers, row_dots
from lpsketch._core.rows import as_dense, as_float, largest_magnitudes, places_in_runs, row_sums
from lpsketch._core.threads import spans
from lpsketch._core.types import Array, Matrix, Sparse
from lpsketch._kernels.formulas import LOWEST_ROOTED_P, Formula, Powers, Ratio
from lpsketch._kernels.interface import (
    BYTE_BLOCK_ROWS,
    ERROR,
    N_FLOATS,
    NO_KEY,
    NO_ROW,
    POSITION_BITS,
    SCALE,
    Blocks,
    ByteCodes,
    ByteQueries,
    Candidates,
    Hash,
    Heaps,
)

# Temporaries of this many values stay in cache. With fewer, threads wait for each other in Python.
VALUES_PER_STEP = 2**16
# Among this many pairs for each query, most are too far, so a screen repays itself.
FEWEST_SCREENED, SCREENED_BYTES = 100, 2**19
# That fails for the pairs of a wide radius. Among more than these, a sample shows it cheaply.
MOST_UNSAMPLED, SAMPLED_PAIRS = 2**14, 64


def refine(
    stored: Array,
    X: Array,
    pairs: Candidates,
    formula: Formula,
    heaps: Heaps,
    keep: bool,
    rough: bool,
) -> Array:
    if pairs.measures is not None:  # only if numba was loaded in the middle of a search
        units = np.zeros((len(pairs.rows), X.shape[1]))
        unit_rows(stored, pairs.places, pairs.measures, units)
        stored, pairs = units, pairs._replace(places=np.arange(len(units)))
    distances, step = np.full(len(pairs.rows), np.nan), VALUES_PER_STEP // X.shape[1]
    chosen = _screened(stored, X, pairs, formula, heaps.distances[:, 0])
    for span in spans(len(chosen), step):
        some = chosen[span]
        rows = as_float(stored.take(pairs.places[some], axis=0))
        distances[some] = formula.paired(rows, X.take(pairs.queries[some], axis=0))
    if keep and len(chosen):
        push(heaps, pairs.queries[chosen], pairs.rows[chosen], distances[chosen])
    return distances


def _screened(
    stored: Array, X: Array, pairs: Candidates, formula: Formula, thresholds: Array
) -> Array:
    """The pairs that may be within `thresholds`, by sums of powers in the dtype of `X`."""
    width, n_pairs = X.shape[1], len(pairs.rows)
    if n_pairs <= FEWEST_SCREENED * len(X) or not isinstance(formula, Powers):
        return np.arange(n_pairs)
    if n_pairs > MOST_UNSAMPLED and _are_mostly_within(stored, X, pairs, formula, thresholds):
        return np.arange(n_pairs)
    p = formula.p
    if formula.weights is not None or p < LOWEST_ROOTED_P:
        return np.arange(n_pairs)
    with np.errstate(all="ignore"):
        rounding = 2.0**-22 * (1 if p == np.inf else width + 4 * p + 100)
        limits = (thresholds if p == np.inf else thresholds**p) * (1 + rounding) + 1e-30
        # A sum that overflows must be truly beyond its limit.
        if rounding > 0.25 or not (np.maximum(limits, thresholds) < 1e30).all():
            return np.arange(n_pairs)
        sums, step = np.empty(n_pairs, X.dtype), max(SCREENED_BYTES // X[0].nbytes, 1)
        # NumPy subtracts two arrays of one shape twice as fast as it broadcasts a row.
        copies = X.repeat(min(step, n_pairs), axis=0) if len(X) == 1 else None
        room = np.empty((min(step, n_pairs), width), X.dtype)
        for span in spans(n_pairs, step):
            rows = _rows_at(stored, pairs.places[span])
            own = X.take(pairs.queries[span], axis=0) if copies is None else copies[: len(rows)]
            differences = np.subtract(rows, own, out=room[: len(rows)])
            if p == np.inf:
                sums[span] = largest_magnitudes(differences)
            else:
                sums[span] = power_sums(differences, p, overwrite=True)
    return np.flatnonzero(sums <= (limits if len(X) == 1 else limits[pairs.queries]))


def _are_mostly_within(
    stored: Array, X: Array, pairs: Candidates, formula: Powers, thresholds: Array
) -> bool:
    sample = slice(None, None, len(pairs.rows) // SAMPLED_PAIRS)
    queries = pairs.queries[sample]
    distances = formula.paired(as_float(stored[pairs.places[sample]]), X[queries])
    return bool(np.mean(distances <= thresholds[queries]) > 0.5)


def _rows_at(X: Array, places: Array) -> Array:
    """A view, if they are consecutive."""
    is_run = len(places) and places[-1] - places[0] == len(places) - 1
    if is_run and (places[1:] > places[:-1]).all():
        return X[places[0] : places[-1] + 1]
    return X[places]


def unit_rows(X: Array, places: Array, measures: Array, out: Array) -> None:
    rows = _rows_at(X, places)
    with np.errstate(all="ignore"):
        if measures.shape[1] > 1:
            rows = as_float(rows) - measures[:, 1:2]
            rows -= measures[:, 2:]
        np.divide(rows, measures[:, :1], out=out[:, :-1], dtype=np.float64, casting="unsafe")


def push(heaps: Heaps, queries: Array, rows: Array, distances: Array) -> None:
    n_queries, count = heaps.rows.shape
    kept = np.flatnonzero(distances <= heaps.distances[queries, 0])
    kept = kept[np.argsort(queries[kept], kind="stable")]
    lengths = np.bincount(queries[kept], minlength=n_queries)
    shape = n_queries, count + lengths.max()
    merged = Heaps(np.full(shape, np.inf), np.full(shape, NO_ROW))
    new = queries[kept], count + places_in_runs(lengths)
    merged.distances[:, :count], merged.distances[new] = heaps.distances, distances[kept]
    merged.rows[:, :count], merged.rows[new] = heaps.rows, rows[kept]
    sort_heaps(merged)
    # Falling order makes a valid heap.
    heaps.distances[:] = merged.distances[:, count - 1 :: -1]
    heaps.rows[:] = merged.rows[:, count - 1 :: -1]


def sort_heaps(heaps: Heaps) -> None:
    order = np.arange(len(heaps.rows))[:, None], np.lexsort((heaps.rows, heaps.distances))
    heaps.distances[:], heaps.rows[:] = heaps.distances[order], heaps.rows[order]


def direct_sums(X: Array, Y: Array, p: float, limits: Array) -> Array:
    sums, width = np.empty((len(X), len(Y)), np.float32), max(X.shape[1], 1)
    with np.errstate(all="ignore"):
        for rows in spans(len(Y), VALUES_PER_STEP // width):
            if p in (1, np.inf):
                sums[:, rows] = cdist(X, Y[rows], "cityblock" if p == 1 else "chebyshev")
                continue
            columns = np.ascontiguousarray(Y[rows].T)
            for some in spans(len(X), 2 * VALUES_PER_STEP // max(columns.size, 1)):
                differences = X[some, :, None] - columns
                sums[some, rows] = _low_powers(differences, p).sum(axis=1)
    return sums


def direct_ratios(X: Array, Y: Array, ratio: Ratio) -> Array:
    def sums(values: Array) -> Array:
        totals = row_sums(values)
        totals[totals == np.inf] = np.nan
        return totals

    ratios = np.empty((len(X), len(Y)))
    with np.errstate(all="ignore"):
        for rows in spans(len(Y), VALUES_PER_STEP // X.shape[1]):
            if ratio.all_pairs:
                ratios[:, rows] = ratio.all_pairs(X, Y[rows])
                continue
            columns = np.ascontiguousarray(Y[rows].T)
            for some in spans(len(X), VALUES_PER_STEP // columns.size):
                ratios[some, rows] = ratio.of_values(X[some, :, None], columns, sums)
    return np.fmax(ratios, 0, out=ratios)


def _low_powers(differences: Array, p: float) -> Array:
    if p in (0.5, 1.5) or p % 1 == 0:
        return magnitudes(differences, p, overwrite=True)
    # NumPy has vector instructions for log and exp, but not for `power`. What is taken off
    # the exponent outweighs their rounding.
    exponents = np.log(np.maximum(np.abs(differences), np.finfo(np.float32).tiny))
    exponents *= p
    exponents -= 5e-5
    return np.exp(exponents, out=exponents)


def lowest_scores(codes: ByteCodes, queries: ByteQueries, probes: Array, count: int) -> Array:
    sizes = BYTE_BLOCK_ROWS * np.diff(codes.first_blocks)[probes]
    ends = sizes.cumsum(axis=1)
    keys = np.full((len(probes), max(ends[:, -1].max(), count)), NO_KEY)
    order = probes.argsort(axis=None, kind="stable")
    clusters, firsts = np.unique(probes.take(order), return_index=True)
    for cluster, visits in zip(clusters, np.split(order, firsts[1:]), strict=True):
        owners, blocks = visits // probes.shape[1], slice(*codes.first_blocks[cluster:][:2])
        scores = _byte_scores(codes, blocks, queries.values[owners], queries.factors[owners])
        places, bits = np.arange(scores.shape[1]), scores.view(np.int32).astype(np.int64)
        bits ^= (bits >> 31) & (2**31 - 1)  # these integers sort as the floats do
        own = (bits + 2**31) << POSITION_BITS | (BYTE_BLOCK_ROWS * blocks.start + places)
        starts = ends.take(visits) - len(places)
        keys[owners[:, None], starts[:, None] + places] = np.where(scores < np.inf, own, NO_KEY)
    keys.partition(count - 1)
    return np.sort(keys[:, :count])


def _byte_scores(codes: ByteCodes, blocks: slice, values: Array, factors: Array) -> Array:
    floats = codes.floats[blocks].swapaxes(0, 1).reshape(N_FLOATS, -1)
    rows = codes.values[blocks].swapaxes(1, 2).astype(np.float32, order="C")
    products = values.astype(np.float32) @ rows.reshape(floats.shape[1], values.shape[1]).T
    # Not BLAS, whose rounding depends on the batch. The products are whole, and have none.
    scores = np.einsum("qf,fr->qr", factors[:, ERROR:], floats[ERROR:])
    scores += codes.biases[blocks].ravel()
    return scores + factors[:, SCALE, None] * floats[SCALE] * products


def fold_rows(
    X: Array, limits: tuple[float, float], factors: Array, turns: Array, width: int
) -> Array:
    sums = np.zeros((len(X), 2 * width))
    for span, turn in zip(spans(X.shape[1], width), turns, strict=True):
        sums[:, turn : turn + span.stop - span.start] += (
            as_float(X[:, span]).clip(*limits) * factors[span]
        )
    return sums[:, :width] + sums[:, width:]


def hash_columns(columns: Array, hashed: Hash) -> tuple[Array, Array]:
    lengths, one = np.diff(hashed.edges).astype(np.uint64), np.uint64(1)
    bits = mix(mix(columns.astype(np.uint64))[:, None] ^ hashed.streams)
    places = ((bits >> one) % lengths).astype(np.int32)
    places += hashed.edges[:-1]
    return places, np.where(bits & one, hashed.values[:, 1], hashed.values[:, 0])


def sketch_dense_rows(X: Array, origin: Array, matrix: Matrix, blocks: Blocks, S: Array) -> None:
    with np.errstate(all="ignore"):
        _add_sketches(X - origin, matrix, blocks, S)


def sketch_sparse_rows(X: Sparse, matrix: Any, blocks: Blocks, S: Array) -> None:
    if isinstance(matrix, Hash):
        columns, X = compact(X)
        matrix = matrix.with_entries(*hash_columns(columns, matrix))
    with np.errstate(all="ignore"):
        _add_sketches(X, matrix, blocks, S)


def _add_sketches(X: Matrix, matrix: Any, blocks: Blocks, S: Array) -> None:
    k, n_powers = matrix.shape[0], blocks.n_powers
    # The highest margin is the square of a power half as high.
    row_powers = list(powers(X, max(blocks.lowest + n_powers - 1, (blocks.n_margins + 1) // 2)))
    for place, power in enumerate(row_powers[blocks.lowest - 1 :][:n_powers]):
        first = blocks.first_column + place * k
        S[:, first : first + k] += as_dense(power @ matrix.T)
    if blocks.n_margins:
        S[:, -blocks.n_margins :] += margins(row_powers)


def difference_grams(
    A: Array, first: Array, B: Array, second: Array, shape: tuple[int, int]
) -> Array:
    (n_blocks, k), grams = shape, np.empty((shape[0], shape[0], len(first)))
    for span in spans(len(first), VALUES_PER_STEP // (2 * n_blocks * k)):
        differences = A[first[span], : n_blocks * k]
        differences -= B[second[span], : n_blocks * k]
        blocks = differences.reshape(-1, n_blocks, k)
        for a, b in combinations_with_replacement(range(n_blocks), 2):
            grams[a, b, span] = grams[b, a, span] = row_dots(blocks[:, a], blocks[:, b])
    return grams

"""The distance from every query to every row: one loop over tiles, on all threads."""

from itertools import product
from math import isqrt

import numpy as np

from lpsketch._core.pairs import Pairs
from lpsketch._core.rows import Rows, as_dense, as_float, mirror_upper_triangle
from lpsketch._core.threads import Runner, spans
from lpsketch._core.types import Array, Matrix
from lpsketch._core.views import Transformed
from lpsketch._exact.all_pairs import numba_saving, tile_distances
from lpsketch._exact.search import LARGE_JOB
from lpsketch._index.mapped import verified
from lpsketch._kernels.loading import has_numba, retried_without_numba
from lpsketch._metrics.base import Metric, dense_copy

# The side of a tile. A dense one stays in cache, and its rows do not share cache sets, as they
# would at a power of two. A sparse one must repay inverting its rows.
DENSE_SIDE, SPARSE_SIDE = 528, 1344
# Wide rows get smaller tiles, so that even a few of them are shared among the threads.
MOST_TERMS, MOST_VALUES = 2**27, 2**21
# A pair takes so many bytes in the temporaries of a tile, and so does a value of its rows.
BYTES_PER_ITEM = 48


@retried_without_numba
def all_distances(queries: Rows, rows: Rows, metric: Metric, runner: Runner) -> Array:
    """If `queries` are `rows`, half of the tiles are mirrored, and the diagonal is zero."""

    def fill(span: slice) -> None:
        own, others = tiles[span.start]
        X, Y = queries.section(own), rows.section(others)
        if may_map:
            reduced = tile_distances(mapped_queries[own], mapped[others], metric, is_compiled)
            _mend(reduced, X, Y, metric, runner)
        else:
            reduced = metric.unmapped(as_dense(as_float(X[:])), as_dense(as_float(Y[:])))
        out[own, others] = distances = metric.distances(reduced)
        if queries is rows and own == others:
            np.fill_diagonal(mirror_upper_triangle(out[own, own]), 0)
        elif queries is rows:
            out[others, own] = distances.T

    out, may_map = np.empty((len(queries), len(rows))), metric.may_map(rows)
    is_compiled = has_numba(is_large_job=out.size * numba_saving(rows, metric) > LARGE_JOB)
    mapped = _mapped(rows, rows, metric, runner)
    mapped_queries = mapped if queries is rows else _mapped(queries, rows, metric, runner)
    tiles = _tiles(queries, rows, runner)
    runner.each(fill, spans(len(tiles), 1))
    metric.check_none_lost(queries, np.full(len(queries), np.inf), lambda: rows)
    return out


def _tiles(queries: Rows, rows: Rows, runner: Runner) -> list[tuple[slice, slice]]:
    """Squares or, where either side has few rows, strips of as many pairs."""
    width = max(rows.values_per_row, queries.values_per_row)
    n_pairs = SPARSE_SIDE**2 if rows.is_sparse else min(DENSE_SIDE**2, MOST_TERMS // rows.width)
    n_pairs = runner.rows_within(BYTES_PER_ITEM, BYTES_PER_ITEM * n_pairs)
    longest = runner.rows_within(BYTES_PER_ITEM * width, BYTES_PER_ITEM * MOST_VALUES)
    height = min(max(isqrt(n_pairs), n_pairs // len(rows)), longest)
    length = min(max(isqrt(n_pairs), n_pairs // len(queries)), longest)
    tiles = product(spans(len(queries), height), spans(len(rows), length))
    return [(a, b) for a, b in tiles if queries is not rows or a.start <= b.start]


def _mapped(given: Rows, rows: Rows, metric: Metric, runner: Runner) -> Rows:
    """Many tiles read each row, so a dense copy is kept if it fits."""

    def map_of(X: Matrix) -> Matrix:
        return metric.rows(rows.conform(X))

    view = Transformed(given, map_of)
    if rows.is_sparse or not metric.changes_rows or 32 * len(view) * view.width > runner.memory:
        return view
    return dense_copy(view, runner)


def _mend(reduced: Array, queries: Rows, rows: Rows, metric: Metric, runner: Runner) -> None:
    """Put right what the map has blurred, as `MappedSearch` does."""
    if metric.tolerance is not None:
        slacks = metric.slacks(queries[:], rows)
        if not slacks.max() < metric.tolerance * reduced.min():
            pairs = Pairs(*np.nonzero(~(slacks[:, None] < metric.tolerance * reduced)))
            reduced[pairs.queries, pairs.rows] = verified(metric, queries, rows, pairs, runner)
    if metric.fixed_distance is not None:
        reduced[metric.has_fixed_distance(queries[:])] = metric.fixed_distance

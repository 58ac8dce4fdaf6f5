"""Lower bounds on the metrics that are ratios of sums. Their scores are the quotients."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import DTypeLike

from lpsketch._core.columns import InvertedRows, common_columns, split_if_sparse
from lpsketch._core.rows import Rows, as_float, as_sparse, product, reduce_rows, row_sums
from lpsketch._core.threads import spans
from lpsketch._core.types import Array, Matrix, Sparse
from lpsketch._exact.scan.bound import Bound, EncodedQueries, Tile
from lpsketch._kernels.formulas import Ratio, SetRatio
from lpsketch._metrics.sums import ColumnSums

# float32 counts up to this without rounding.
LARGEST_FLOAT32_COUNT = 2**24
# The temporaries for this many scores stay in L2 cache.
CACHED_SCORES = 2**14


class DistanceBound(Bound):
    """Its scores are in float64. Where they are exact, a row that ties need not be refined."""

    def sums_at(self, queries: EncodedQueries, thresholds: Array) -> Array:
        return thresholds

    def limits(self, queries: EncodedQueries, thresholds: Array) -> Array:
        return np.array(self.sums_at(queries, thresholds))


class RatioBound(DistanceBound):
    """The formula itself, in float32 where that will do. Sparse rows are as in `SumBound`."""

    head: Array
    head_share, dtypes = 0.1, (np.float32,)

    def __init__(self, rows: Rows, metric: ColumnSums, quotients: Callable[..., Array]) -> None:
        self.formula = self.ratio = metric.formula
        self.is_count, self.is_scale_free = metric.is_count, metric.is_scale_free
        self._quotients = quotients  # as `loops.direct_ratios`
        self.head = common_columns(rows, self.head_share)[0]
        self.n_dense = len(self.head) if rows.is_sparse else rows.width
        self.width = self.n_dense * (1 if np.can_cast(rows.dtype, np.float32) else 2)

    def encode_queries(self, X: Matrix, dtype: DTypeLike) -> EncodedQueries:
        head, tail = split_if_sparse(X, self.head)
        bias = np.zeros(len(head)) if tail is None else self._own_sums(tail)
        return EncodedQueries(self._narrowed(head), bias, np.zeros(len(head)), tail)

    def encode_rows(self, X: Matrix, dtype: DTypeLike) -> Tile:
        head, tail = split_if_sparse(X, self.head)
        if tail is None:
            return Tile(self._narrowed(head))
        return Tile(self._narrowed(head), None, InvertedRows.of(tail), self._own_sums(tail))

    def scores(self, queries: EncodedQueries, tile: Tile, limits: Array) -> Array:
        dtype = np.result_type(queries.features, tile.features)
        X, Y = (each.features.astype(dtype, copy=False) for each in (queries, tile))
        if queries.tail is None:
            return self._quotients(X, Y, self.ratio)
        sums = queries.bias[:, None] + tile.bias
        if self.n_dense and self.is_count:  # which `all_pairs` divides by the number of columns
            means = self._quotients(X, Y, replace(self.ratio, offset=float(self.n_dense)))
            sums += np.rint(means * self.n_dense)
        elif self.n_dense:
            sums += self._quotients(X, Y, self.ratio)
        if tile.tail is not None:
            tile.tail.add_cross_terms(queries.tail, sums, self._cross_terms)
        sums /= self.ratio.offset
        return sums

    def sums_at(self, queries: EncodedQueries, thresholds: Array) -> Array:
        if self.is_count:
            return thresholds
        # Both sums take a rounding for each column, and values may be rounded or subnormal.
        moved = self.n_dense * 2.0**-22 if self.is_scale_free else 2.0**-126
        cancelled = 2.0**-48 * np.square(queries.bias)  # in the sums of a sparse tail
        with np.errstate(over="ignore"):
            sums = self.ratio.quotients_at(thresholds) * (1 + (self.n_dense + 8) * 2.0**-22)
        sums += moved + cancelled
        if not self.is_scale_free:
            return sums
        # Many rows tie for an empty query, and its scores are exact.
        return np.where(queries.features.any(axis=1) | (queries.bias > 0), sums, thresholds)

    def _narrowed(self, X: Array) -> Array:
        if self.n_dense < LARGEST_FLOAT32_COUNT / 8:
            with np.errstate(over="ignore"):
                narrow = as_float(X, np.float32)
            if np.can_cast(X.dtype, np.float32):
                return narrow
            error = 2.0**-24 if self.is_scale_free else 0
            if not (np.abs(narrow - X) > error * np.abs(X)).any():
                return narrow
        return as_float(X)

    def _own_sums(self, X: Sparse) -> Array:
        return reduce_rows(np.add, self._terms(X.data, 0.0), X.indptr)

    def _cross_terms(self, x: Array, y: Array) -> Array:
        return self._terms(x, as_float(y)) - self._terms(x, 0.0) - self._terms(y, 0.0)

    def _terms(self, x: Array, y: Array | float) -> Array:
        return np.asarray(self.ratio.term(as_float(x), y), np.float64)


class OverlapBound(DistanceBound):
    """For sets: their overlaps are one matrix product, and their sizes give the rest."""

    head: Array
    head_share = 0.08

    def __init__(self, rows: Rows, ratio: Ratio) -> None:
        self.formula, self.ratio = ratio, SetRatio.of(ratio)
        self.head = common_columns(rows, self.head_share)[0]
        self.width = len(self.head) if rows.is_sparse else rows.width
        self.dtypes = (np.float32 if _largest_size(rows) < LARGEST_FLOAT32_COUNT else np.float64,)

    def encode_queries(self, X: Matrix, dtype: DTypeLike) -> EncodedQueries:
        head, tail = split_if_sparse(as_float(X, dtype), self.head)
        return EncodedQueries(head, row_sums(X), np.zeros(len(head)), tail)

    def encode_rows(self, X: Matrix, dtype: DTypeLike) -> Tile:
        head, tail = split_if_sparse(as_float(X, dtype), self.head)
        return Tile(head, None, InvertedRows.of(tail), row_sums(X))

    def scores(self, queries: EncodedQueries, tile: Tile, limits: Array) -> Array:
        assert tile.bias is not None
        overlaps = product(queries.features, tile.features.T)
        if tile.tail is not None and queries.tail is not None:
            tile.tail.add_products(queries.tail, overlaps)
        scores = np.empty(overlaps.shape)
        for span in spans(len(scores), CACHED_SCORES // len(tile.bias)):
            own = overlaps[span].astype(np.float64)
            scores[span] = self.ratio.of_overlaps(own, queries.bias[span, None], tile.bias)
        return scores


def _largest_size(rows: Rows) -> int:
    if not rows.is_sparse:
        return rows.width
    return max(np.diff(as_sparse(part).indptr).max() for part in rows.parts)

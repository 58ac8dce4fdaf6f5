"""Lower bounds on the distances between rows, with their rounding accounted for."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from lpsketch._core import columns
from lpsketch._core.caching import cached_property
from lpsketch._core.columns import InvertedRows
from lpsketch._core.frame import frame_sample, scaled
from lpsketch._core.norms import Norm
from lpsketch._core.powers import lift, power_sums
from lpsketch._core.rows import Rows, as_float, clear_rows, largest_magnitudes
from lpsketch._core.types import Array, Matrix
from lpsketch._encoders.encoded import WILD, Bound, Queries, Tile, as_queries, as_tile
from lpsketch._encoders.pooling import LARGEST_VALUE, ColumnMap
from lpsketch._kernels.loading import kernels

# Higher powers leave float32's range. A norm falls as p grows, so the largest gap bounds them.
HIGHEST_SUMMED_P = 16
# A precision whose rounding exceeds this share of a row's own sum excludes too few rows.
LOOSEST_USEFUL_BOUND = 0.1
SHARE_SAMPLE_ROWS = 1000
# A sparse row's largest gap is nearly always at one of either row's few largest values.
PEAKS = 3


def bound_for(rows: Rows, norm: Norm, scan: str, groups: Array | None = None) -> Bound:
    """`scan` is "products", for even p up to HIGHEST_SUMMED_P, or "gaps"."""
    if rows.is_sparse and norm.p > HIGHEST_SUMMED_P:
        return PeakBound(norm)
    return (ProductBound if scan == "products" else GapBound)(rows, norm, groups)


class SumBound(Bound):
    """Scores that add up powers of gaps between mapped columns.

    A sparse row has a dense head, of the columns that many rows use, and a tail. Over the tail,
    the sum is each row's own, corrected where both have a value.
    """

    head_share: float  # a column goes in the head if this share of the rows use it

    def __init__(self, rows: Rows, norm: Norm, groups: Array | None) -> None:
        self.map = ColumnMap(rows, norm, groups)
        self.p, self.unit = norm.p if norm.p <= HIGHEST_SUMMED_P else np.inf, self.map.frame.unit
        self.is_loose = groups is not None or norm.p % 1 > 0
        self.head: Array | None = None
        self.n_dense, self.tail_values, self.tail_overlap = self.map.width, 0.0, 0.0
        if rows.is_sparse:
            used, shares = columns.column_shares(rows.spread(SHARE_SAMPLE_ROWS))
            common = shares >= max(self.head_share, 2 / len(rows))
            self.head, self.n_dense = used[common], int(common.sum())
            rare, once = shares[~common], 1 / min(len(rows), SHARE_SAMPLE_ROWS)
            # The values in a row's tail, and how many of them two rows share.
            self.tail_values, self.tail_overlap = rare.sum(), float(rare @ (rare - once))

    def sums_at(self, queries: Queries, ceilings: Array) -> Array:
        reach = self.map.reach(ceilings, queries.margin, queries.features.dtype)
        return reach**self.p if 1 < self.p < np.inf else reach

    def _with_tail(self, scores: Array, queries: Queries, tile: Tile) -> Array:
        if tile.tail is not None:
            tile.tail.add_cross_terms(queries.tail, scores)
        return scores

    def _split(self, X: Matrix) -> tuple[Array, Matrix]:
        return (X, None) if self.head is None else columns.split(X, self.head)

    def _inverted(self, tail: Matrix) -> InvertedRows | None:
        return InvertedRows.of(tail, self.p) if tail is not None and tail.nnz else None

    def _own_sums(self, X: Matrix, n_values: Any) -> tuple[Array, Array, Array]:
        """Each row's sum of powers, its slack, and whether it is wild. Wild rows are cleared."""
        with np.errstate(all="ignore"):
            sums = power_sums(X, self.p).astype(np.float64)
        wild = ~(sums < min(WILD[X.dtype], LARGEST_VALUE**self.p) / 2.0**self.p)
        clear_rows(X, wild)
        sums[wild] = 0
        underflow = np.finfo(X.dtype).tiny / np.finfo(X.dtype).eps
        return sums, self._rounding(n_values, X.dtype) * (sums + underflow), wild

    def _rounding(self, n_values: Any, dtype: Any) -> Any:
        """The worst rounding of an expanded score, over sum(|x|^p) + sum(|y|^p).

        The terms' magnitudes add up to at most 2^(p-1) times that. Each takes one rounding for
        each term of the sum, and a few for each power; many, if the exponent itself is rounded.
        """
        terms, for_power = max(self.p - 1, 2), (100 if self.p % 1 else 4) * self.p
        roundings = 2.0 ** max(self.p - 1, 1) * (terms * n_values + for_power) + n_values
        return 1.1 * roundings * float(np.finfo(dtype).eps) / 2


class ProductBound(SumBound):
    """For even p: the binomial expansion, as one matrix product."""

    # The sparse sum costs about 70 times as much, and meets a column in the square of its share.
    head_share = 0.12

    def __init__(self, rows: Rows, norm: Norm, groups: Array | None) -> None:
        super().__init__(rows, norm, groups)
        self.width = (int(self.p) - 1) * self.n_dense + 1
        sharp = self._rounding(self.n_dense + self.tail_values, np.float32) < LOOSEST_USEFUL_BOUND
        self.dtypes = (np.float32, np.float64) if sharp else (np.float64,)

    def left(self, X: Matrix, dtype: DTypeLike) -> Queries:
        *parts, tail = self._encode(X, dtype, partner=True)
        return as_queries(*parts)._replace(tail=tail, margin=self.map.margins(X, dtype))

    def right(self, X: Matrix, dtype: DTypeLike) -> Tile:
        *parts, tail = self._encode(X, dtype, partner=False)
        return as_tile(*parts)._replace(tail=self._inverted(tail))

    def scores(self, queries: Queries, tile: Tile, limits: Array) -> Array:
        return self._with_tail(super().scores(queries, tile, limits), queries, tile)

    def _encode(
        self, X: Matrix, dtype: DTypeLike, *, partner: bool
    ) -> tuple[Array, Array, Array, Array, Matrix]:
        X = self.map.apply(X, dtype)
        n_values = self.n_dense + (0 if self.head is None else np.diff(X.indptr))
        sums, slack, wild = self._own_sums(X, n_values)
        head, tail = self._split(X)
        return lift(head, int(self.p), partner=partner, spare=1), sums, slack, wild, tail


class GapBound(SumBound):
    """For any p: the gaps themselves, in float32."""

    head_share = 0.25  # between what NumPy and numba would choose
    dtypes = (np.float32,)

    def __init__(self, rows: Rows, norm: Norm, groups: Array | None) -> None:
        super().__init__(rows, norm, groups)
        self.width = self.n_dense
        self._rows = rows

    @cached_property
    def _order(self) -> Array:
        """A sum passes its limit soonest if the widest columns come first."""
        sample = self._split(self.map.apply(frame_sample(self._rows), np.float64))[0]
        return np.argsort(-sample.std(axis=0), kind="stable")

    def left(self, X: Matrix, dtype: DTypeLike) -> Queries:
        head, tail, sums, slack, wild = self._encode(X)
        margins = self.map.margins(X, np.float32)
        return Queries(head, sums, np.where(wild, np.inf, slack), tail, margins)

    def right(self, X: Matrix, dtype: DTypeLike) -> Tile:
        head, tail, sums, slack, wild = self._encode(X)
        if tail is None:
            return Tile(head)
        bias = np.where(wild, -np.inf, sums - slack).astype(np.float32)
        return Tile(head, None, self._inverted(tail), bias)

    def scores(self, queries: Queries, tile: Tile, limits: Array) -> Array:
        stops = (limits + np.maximum(queries.bias, 0)).astype(np.float32)
        scores = kernels().gap_sums(queries.features, tile.features, self.p, stops)
        if tile.bias is not None:
            scores = np.minimum(scores, WILD[scores.dtype]) + tile.bias
        return self._with_tail(scores, queries, tile)

    def sums_at(self, queries: Queries, ceilings: Array) -> Array:
        roundings = self.width + 4 * min(self.p, HIGHEST_SUMMED_P) + 4
        # A rough power of zero is that of the smallest float.
        zeros = (self.width + 1) * 1e-37 ** min(self.p, 1)
        return super().sums_at(queries, ceilings) * (1 + roundings * 2.0**-23) + zeros

    def _encode(self, X: Matrix) -> tuple[Array, Matrix, Array, Array, Array]:
        head, tail = self._split(self.map.apply(X, np.float32))
        head = head.take(self._order, axis=1)
        if tail is None:
            nothing = np.zeros(len(head))
            return head, None, nothing, nothing, nothing > 0
        return head, tail, *self._own_sums(tail, np.diff(tail.indptr))


class PeakBound(Bound):
    """For sparse rows at high p: the largest gap at either row's largest values.

    At p = inf it has no rounding, so the many rows that tie with a neighbour go unmeasured.
    """

    dtypes, width, unit = (np.float64,), 2 * PEAKS, 1.0

    def __init__(self, norm: Norm) -> None:
        self.p, self._scales = norm.p, norm.scales

    def left(self, X: Matrix, dtype: DTypeLike) -> Queries:
        X, nothing = scaled(as_float(X), self._scales), np.zeros(X.shape[0])
        return Queries(nothing, nothing, nothing, self._with_peaks(X), largest_magnitudes(X))

    def right(self, X: Matrix, dtype: DTypeLike) -> Tile:
        return Tile(self._with_peaks(scaled(as_float(X), self._scales)))

    def scores(self, queries: Queries, tile: Tile, limits: Array) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            theirs = self._gaps(tile.features, queries.tail[0])
            return np.fmax(self._gaps(queries.tail, tile.features[0]).T, theirs)

    def sums_at(self, queries: Queries, ceilings: Array) -> Array:
        return ceilings if self.p == np.inf else ceilings + 1e-12 * (ceilings + queries.margin)

    def _with_peaks(self, X: Matrix) -> tuple[Matrix, list[tuple[Array, Array]]]:
        return X, [(at, columns.own_values(X, at)) for at in columns.peaks(X, PEAKS).T]

    def _gaps(self, peaked: Any, others: Matrix) -> Array:
        largest = np.zeros((others.shape[0], peaked[0].shape[0]))
        for at, values in peaked[1]:
            np.fmax(largest, np.abs(columns.values_at(others, at) - values), out=largest)
        return largest

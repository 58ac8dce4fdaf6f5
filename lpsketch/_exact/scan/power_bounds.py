"""Lower bounds on Minkowski distances, with their rounding accounted for."""

from collections.abc import Callable

import numpy as np
from numpy.typing import DTypeLike

from lpsketch._core import columns
from lpsketch._core.caching import cached_property
from lpsketch._core.columns import InvertedRows
from lpsketch._core.powers import magnitudes, power_features, power_sums
from lpsketch._core.rows import Rows, as_float, as_sparse, clear_rows, largest_magnitudes
from lpsketch._core.scaling import Scaling, scaled, scaling_sample
from lpsketch._core.types import Array, Matrix, Sparse
from lpsketch._exact.scan.bound import OVERFLOWING, Bound, EncodedQueries, Terms, Tile
from lpsketch._kernels.formulas import LOWEST_ROOTED_P, Powers

# Higher powers leave float32's range. A norm falls as p grows, so p = inf bounds them.
HIGHEST_SUMMED_P = 16
# Typical values are near 1. Clipping the others shrinks differences, and keeps them finite.
LARGEST_VALUE = 1e15
# A precision whose rounding exceeds this share of a row's own sum excludes too few rows.
LOOSEST_USEFUL_BOUND = 0.1
# A sparse row's largest difference is nearly always at one of either row's few largest values.
PEAKS = 3


class SumBound(Bound):
    """Scores that add up powers of differences between centred and scaled columns.

    A sparse row has a dense head, of the columns that many rows use, and a tail. Over the tail,
    the sum is each row's own, corrected where both have a value.
    """

    head: Array
    formula: Powers
    head_share: float  # a column goes in the head if this share of the rows use it

    def __init__(self, rows: Rows, powers: Powers) -> None:
        self.formula, self.scaling = powers, Scaling.of(rows, powers.scales)
        self.floor = powers.floor
        self.p = powers.p if powers.p <= HIGHEST_SUMMED_P else np.inf
        self.head, n_others = columns.common_columns(rows, self.head_share)
        self.n_dense = len(self.head) if rows.is_sparse else rows.width
        self.n_values = self.n_dense + n_others

    def sums_at(self, queries: EncodedQueries, thresholds: Array) -> Array:
        # The triangle inequality holds for the distance or, below p = 1, for its p-th power.
        exponent, unit = min(self.p, 1), self.scaling.unit
        is_rooted = self.p >= LOWEST_ROOTED_P
        reach = (thresholds / unit) ** exponent if is_rooted else thresholds / unit**exponent
        reach = reach * (1 + _value_error(queries.features.dtype) ** exponent) + queries.drift
        return reach**self.p if 1 < self.p < np.inf else reach

    def _scaled(self, X: Matrix, dtype: DTypeLike) -> Matrix:
        with np.errstate(over="ignore"):
            result = self.scaling.apply(X, dtype)
        values = result if isinstance(result, np.ndarray) else result.data
        np.clip(values, -LARGEST_VALUE, LARGEST_VALUE, out=values)
        return result

    def _drift(self, X: Matrix) -> Array:
        """Each row moves by a share of its own size, which is about the query's for a near row."""
        count = X.shape[1] if isinstance(X, np.ndarray) else np.diff(X.indptr) + 1
        moved = _value_error(X.dtype) * largest_magnitudes(X).astype(np.float64) + 1e-36
        return 2 * moved ** min(self.p, 1) * count ** min(1 / self.formula.p, 1.0)

    def _with_tail(self, scores: Array, queries: EncodedQueries, tile: Tile) -> Array:
        if tile.tail is not None and queries.tail is not None:
            tile.tail.add_cross_terms(queries.tail, scores, self._cross_terms)
        return scores

    def _cross_terms(self, x: Array, y: Array) -> Array:
        """Taken together, they are three times as fast as a sparse product of power features."""
        terms = magnitudes(x - y, self.p, overwrite=True)
        terms -= magnitudes(x, self.p, overwrite=True)
        terms -= magnitudes(y, self.p, overwrite=True)
        return terms

    def _own_sums(self, X: Matrix, n_values: Array | int) -> Terms:
        """Each row's sum of powers as its bias, without features. Overflowing rows are cleared."""
        with np.errstate(all="ignore"):
            sums = power_sums(X, self.p).astype(np.float64)
        overflows = ~(sums < min(OVERFLOWING[X.dtype], LARGEST_VALUE**self.p) / 2.0**self.p)
        clear_rows(X, overflows)
        sums[overflows] = 0
        underflow = np.finfo(X.dtype).tiny / np.finfo(X.dtype).eps
        error = self._rounding(n_values, X.dtype) * (sums + underflow)
        return Terms(np.empty(0), sums, error, overflows)

    def _rounding(self, n_values: Array | float, dtype: DTypeLike) -> Array | float:
        """The worst rounding of an expanded score, over sum(|x|^p) + sum(|y|^p).

        The terms' magnitudes add up to at most 2^(p-1) times that. Each takes one rounding for
        each term of the sum, and a few for each power; many, if the exponent itself is rounded.
        """
        terms, for_power = max(self.p - 1, 2), (100 if self.p % 1 else 4) * self.p
        roundings = 2.0 ** max(self.p - 1, 1) * (terms * n_values + for_power) + n_values
        return 1.1 * roundings * _epsilon(dtype) / 2


class ProductBound(SumBound):
    """For even p: the binomial expansion, as one matrix product."""

    # The sparse sum costs about 70 times as much, and meets a column in the square of its share.
    head_share = 0.12

    def __init__(self, rows: Rows, powers: Powers) -> None:
        super().__init__(rows, powers)
        self.width = (int(self.p) - 1) * self.n_dense + 1
        is_sharp = self._rounding(self.n_values, np.float32) < LOOSEST_USEFUL_BOUND
        self.dtypes = (np.float32, np.float64) if is_sharp else (np.float64,)

    def encode_queries(self, X: Matrix, dtype: DTypeLike) -> EncodedQueries:
        X = self._scaled(X, dtype)
        drift = self._drift(X)
        terms, tail = self._terms(X, partner=True)
        return terms.as_queries()._replace(tail=tail, drift=drift)

    def encode_rows(self, X: Matrix, dtype: DTypeLike) -> Tile:
        terms, tail = self._terms(self._scaled(X, dtype), partner=False)
        return terms.as_tile()._replace(tail=InvertedRows.of(tail))

    def scores(self, queries: EncodedQueries, tile: Tile, limits: Array) -> Array:
        return self._with_tail(super().scores(queries, tile, limits), queries, tile)

    def _terms(self, X: Matrix, *, partner: bool) -> tuple[Terms, Sparse | None]:
        n_sparse = 0 if isinstance(X, np.ndarray) else np.diff(X.indptr)
        terms = self._own_sums(X, self.n_dense + n_sparse)
        head, tail = columns.split_if_sparse(X, self.head)
        features = power_features(head, int(self.p), partner=partner, extra_columns=1)
        return terms._replace(features=features), tail


class DirectBound(SumBound):
    """For any p: the differences themselves, in float32. `sums` is as `loops.direct_sums`."""

    head_share = 0.25  # between what NumPy and numba would choose
    dtypes = (np.float32,)

    def __init__(self, rows: Rows, powers: Powers, sums: Callable[..., Array]) -> None:
        super().__init__(rows, powers)
        self.width, self._rows, self._sums = self.n_dense, rows, sums

    def encode_queries(self, X: Matrix, dtype: DTypeLike) -> EncodedQueries:
        X = self._scaled(X, np.float32)
        drift = self._drift(X)
        terms, tail = self._terms(X)
        error = np.where(terms.overflows, np.inf, terms.error)
        return EncodedQueries(terms.features, terms.bias, error, tail, drift)

    def encode_rows(self, X: Matrix, dtype: DTypeLike) -> Tile:
        terms, tail = self._terms(self._scaled(X, np.float32))
        if tail is None:
            return Tile(terms.features)
        bias = np.where(terms.overflows, -np.inf, terms.bias - terms.error).astype(np.float32)
        return Tile(terms.features, None, InvertedRows.of(tail), bias)

    def scores(self, queries: EncodedQueries, tile: Tile, limits: Array) -> Array:
        stops = (limits + np.maximum(queries.bias, 0)).astype(np.float32)
        scores = self._sums(queries.features, tile.features, self.p, stops)
        if tile.bias is not None:
            scores = np.minimum(scores, OVERFLOWING[scores.dtype]) + tile.bias
        return self._with_tail(scores, queries, tile)

    def sums_at(self, queries: EncodedQueries, thresholds: Array) -> Array:
        roundings = self.width + 4 * min(self.p, HIGHEST_SUMMED_P) + 4
        # An approximate power of zero is that of the smallest float.
        zeros = (self.width + 1) * 1e-37 ** min(self.p, 1)
        return super().sums_at(queries, thresholds) * (1 + roundings * 2.0**-23) + zeros

    @cached_property
    def _order(self) -> Array:
        """A sum passes its limit soonest if the widest columns come first."""
        sample = self._scaled(scaling_sample(self._rows), np.float64)
        head = columns.split_if_sparse(sample, self.head)[0]
        return np.argsort(-head.std(axis=0), kind="stable")

    def _terms(self, X: Matrix) -> tuple[Terms, Sparse | None]:
        head, tail = columns.split_if_sparse(X, self.head)
        head = head.take(self._order, axis=1)
        if tail is None:
            nothing = np.zeros(len(head))
            return Terms(head, nothing, nothing, np.zeros(len(head), bool)), None
        return self._own_sums(tail, np.diff(tail.indptr))._replace(features=head), tail


class PeakBound(Bound):
    """For sparse rows at high p: the largest difference at either row's largest values.

    At p = inf it has no rounding, so the many rows that tie with a neighbour are not refined.
    """

    dtypes, width = (np.float64,), 2 * PEAKS
    formula: Powers

    def __init__(self, powers: Powers) -> None:
        self.formula = powers

    def encode_queries(self, X: Matrix, dtype: DTypeLike) -> EncodedQueries:
        rows, nothing = self._scaled(X), np.zeros(X.shape[0])
        return EncodedQueries(nothing, nothing, nothing, rows, largest_magnitudes(rows))

    def encode_rows(self, X: Matrix, dtype: DTypeLike) -> Tile:
        rows = self._scaled(X)
        return Tile(columns.peaks(rows, PEAKS), rows=rows)

    def scores(self, queries: EncodedQueries, tile: Tile, limits: Array) -> Array:
        assert queries.tail is not None and tile.rows is not None
        own_peaks = columns.peaks(queries.tail, PEAKS)
        at_theirs = _differences_at(tile.features, tile.rows, queries.tail)
        return np.fmax(_differences_at(own_peaks, queries.tail, tile.rows).T, at_theirs)

    def sums_at(self, queries: EncodedQueries, thresholds: Array) -> Array:
        if self.formula.p == np.inf:
            return thresholds
        return thresholds + 1e-12 * (thresholds + queries.drift)

    def _scaled(self, X: Matrix) -> Sparse:
        return as_sparse(scaled(as_float(X), self.formula.scales))


def _differences_at(peaks: Array, X: Sparse, others: Sparse) -> Array:
    """Shape (others, X): the largest difference in the `peaks` columns of each row of `X`."""
    largest = np.zeros((others.shape[0], X.shape[0]))
    with np.errstate(over="ignore", invalid="ignore"):
        for at in peaks.T:
            differences = columns.values_at(others, at) - columns.own_values(X, at)
            np.fmax(largest, np.abs(differences), out=largest)
    return largest


def _epsilon(dtype: DTypeLike) -> float:
    return 2.0**-23 if np.dtype(dtype) == np.float32 else 2.0**-52


def _value_error(dtype: DTypeLike) -> float:
    """The rounding of a scaled value. float64 has to cover that of the true distance too."""
    return 8 * max(_epsilon(dtype), 1e-13)

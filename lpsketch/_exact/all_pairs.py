"""The reduced distances of all pairs in one tile, in float64.

A quick method takes them all, but gives NaN for any that it may have got wrong, by cancelling or by
leaving the range of float64. Those are taken again by the metric's own formula.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from lpsketch._core import columns
from lpsketch._core.pairs import Pairs
from lpsketch._core.powers import magnitudes, power_features, power_sums, root
from lpsketch._core.rows import (
    Rows,
    as_dense,
    as_float,
    as_sparse,
    largest_magnitudes,
    row_sums,
    with_values,
)
from lpsketch._core.scaling import scaled
from lpsketch._core.threads import spans
from lpsketch._core.types import Array, Matrix, Sparse
from lpsketch._exact import costs
from lpsketch._exact.plain import SIMPLE_TERM, SLOW_TERM, plain_quotients
from lpsketch._exact.refine import Refiner, true_distances
from lpsketch._exact.scan.ratio_bounds import OverlapBound
from lpsketch._kernels.formulas import (
    LARGEST_SAFE_SUM,
    LOWEST_ROOTED_P,
    SMALLEST_SAFE_SUM,
    Powers,
    Ratio,
)
from lpsketch._kernels.loading import loops
from lpsketch._metrics.base import Metric
from lpsketch._metrics.sets import Sets

# A result is trusted if it is at least this share of the numbers that cancel in it.
TRUSTED_SHARE = 1e-4
# A matrix product can pay at even p up to this, and from this width on.
HIGHEST_MULTIPLIED_P, FEWEST_MULTIPLIED_COLUMNS = 8, 32
# It is dropped if this share of its pairs cancel, as in tight clumps.
MOST_CANCELLED = 0.02
# A column of sparse rows is made dense if this share of the rows use it.
DENSE_SHARE = 0.1
# At p = inf, so is every column that a block of this many queries uses.
QUERIES_MADE_DENSE = 9


def tile_distances(X: Matrix, Y: Matrix, metric: Metric, is_compiled: bool) -> Array:
    """`X` and `Y` are mapped rows, and both dense or both sparse."""
    if isinstance(metric, Sets):
        bound = OverlapBound(Rows(Y), metric.formula)
        [dtype] = bound.dtypes
        queries = bound.encode_queries(X, dtype)
        return bound.scores(queries, bound.encode_rows(Y, dtype), queries.bias)
    X, Y, formula = as_float(X), as_float(Y), metric.formula
    with np.errstate(all="ignore"):
        if isinstance(formula, Powers):
            reduced = _weighted_norms(X, Y, formula, is_compiled)
        else:
            reduced = _ratios(X, Y, formula, is_compiled)
    if np.isnan(reduced.min()):
        pairs = Pairs(*np.nonzero(np.isnan(reduced)))
        if is_compiled:
            reduced[pairs.queries, pairs.rows] = Refiner(Rows(Y), metric, X).distances(pairs)
        else:
            reduced[pairs.queries, pairs.rows] = true_distances(Rows(Y), metric, X, pairs)
    return reduced


def numba_saving(rows: Rows, metric: Metric) -> float:
    """What numba would save for a pair, in the unit of `costs`. It is as fast as one product."""
    formula = metric.formula
    if isinstance(metric, Sets):
        return 0.0
    if isinstance(formula, Powers) and _multiplies(formula.p, rows.width, is_compiled=False):
        return 2 * costs.PRODUCT_TERM * (formula.p - 2) * rows.values_per_row
    is_simple = formula.p in (1, 2, np.inf) if isinstance(formula, Powers) else formula.all_pairs
    return (SIMPLE_TERM if is_simple else SLOW_TERM) * rows.values_per_row


def _weighted_norms(X: Matrix, Y: Matrix, powers: Powers, is_compiled: bool) -> Array:
    if powers.scales is None:
        return _norms(X, Y, powers.p, is_compiled)
    if powers.p < 1:  # no triangle inequality bounds the effect of rounding the scaled rows
        return np.full((X.shape[0], Y.shape[0]), np.nan)
    if isinstance(Y, np.ndarray):
        X, Y = X - Y[0], Y - Y[0]
    X, Y = scaled(X, powers.scales), scaled(Y, powers.scales)
    norms, sizes = _norms(X, Y, powers.p, is_compiled), Powers(powers.p).of_rows(X)
    return np.where((norms > TRUSTED_SHARE * sizes[:, None]) & (norms < np.inf), norms, np.nan)


def _norms(X: Matrix, Y: Matrix, p: float, is_compiled: bool) -> Array:
    dense_sums = partial(_dense_sums, p=p, is_compiled=is_compiled)
    if isinstance(X, np.ndarray):
        sums = dense_sums(X, as_dense(Y))
    elif p < np.inf:
        sums = _sparse_sums(X, as_sparse(Y), lambda x, y: magnitudes(x - y, p), dense_sums)
    else:
        blocks = (X[span] for span in spans(X.shape[0], QUERIES_MADE_DENSE))
        sums = np.vstack([_sparse_peaks(block, as_sparse(Y), dense_sums) for block in blocks])
    if p in (1, np.inf):
        return sums
    _doubt_extremes(sums, X, Y, p)
    if p == 2:
        return np.sqrt(sums, out=sums)
    return sums if p < LOWEST_ROOTED_P else root(sums, p)


def _ratios(X: Matrix, Y: Matrix, ratio: Ratio, is_compiled: bool) -> Array:
    quotients = loops.direct_ratios if is_compiled else plain_quotients
    if not isinstance(X, np.ndarray):  # such a metric has no sizes
        dense_sums = partial(quotients, ratio=replace(ratio, offset=1.0, all_pairs=None))
        return _sparse_sums(X, as_sparse(Y), ratio.term, dense_sums) / ratio.offset
    result = quotients(X, as_dense(Y), ratio)
    if not ratio.root_factor:
        return result
    _doubt_extremes(result, X, Y, 2)
    return np.sqrt(result * ratio.root_factor)


def _doubt_extremes(sums: Array, X: Matrix, Y: Matrix, p: float) -> None:
    """A tiny sum is zero, if no difference between these rows is small enough to make one."""
    if sums.min() > SMALLEST_SAFE_SUM and sums.max() < LARGEST_SAFE_SUM:
        return
    values = (np.abs(A if isinstance(A, np.ndarray) else A.data) for A in (X, Y))
    smallest = min(np.min(each, where=each > 0, initial=np.inf) for each in values) * 2.0**-53
    sums[sums <= SMALLEST_SAFE_SUM] = 0 if smallest**p > SMALLEST_SAFE_SUM else np.nan
    sums[sums >= LARGEST_SAFE_SUM] = np.nan


def _multiplies(p: float, width: int, is_compiled: bool) -> bool:
    """Whether a matrix product is faster than taking the differences."""
    if width < FEWEST_MULTIPLIED_COLUMNS:
        return False
    if is_compiled:
        return p == 2 and not loops.has_long_registers
    return p in range(2, HIGHEST_MULTIPLIED_P + 1, 2)


def _dense_sums(X: Array, Y: Array, p: float, is_compiled: bool) -> Array:
    if _multiplies(p, X.shape[1], is_compiled):
        sums = _expanded_sums(X, Y, int(p))
        if np.count_nonzero(np.isnan(sums)) <= MOST_CANCELLED * sums.size + min(sums.shape):
            return sums
    if is_compiled:
        return loops.direct_sums(X, Y, p, np.full(len(X), np.inf))
    if p == 2:
        return cdist(X, Y, "sqeuclidean")
    norms = cdist(X, Y, "minkowski", p=p)
    return norms if p in (1, np.inf) else norms**p


def _expanded_sums(X: Array, Y: Array, p: int) -> Array:
    """By the binomial expansion about the middle of `Y`, as one matrix product."""
    middle = Y.mean(axis=0)
    X, Y = X - middle, Y - middle
    own, others = power_sums(X, p), power_sums(Y, p)
    left = power_features(X, p, partner=True, extra_columns=2)
    right = power_features(Y, p, extra_columns=2)
    left[:, -2], left[:, -1] = own, 1
    right[:, -2], right[:, -1] = 1, others
    sums = left @ right.T
    # Only a row that is near the query can cancel, and it is then about as long.
    is_trusted = sums > 2 ** (p - 1) * TRUSTED_SHARE * own[:, None]
    return sums if is_trusted.all() else np.where(is_trusted, sums, np.nan)


def _sparse_sums(
    X: Sparse, Y: Sparse, term: Callable[..., Any], dense_sums: Callable[..., Array]
) -> Array:
    """Over the rarer columns, each row's own sum is corrected where both rows have a value."""

    def cross_terms(x: Array, y: Array) -> Array:
        return np.subtract(term(x, y), term(x, 0.0), dtype=np.float64) - term(y, 0.0)

    common = np.union1d(columns.common_columns(Rows(Y), DENSE_SHARE)[0], [0])
    (dense_X, X), (dense_Y, Y) = columns.split(X, common), columns.split(Y, common)
    own, others = (row_sums(with_values(A, term(A.data, 0.0))) for A in (X, Y))
    sums = dense_sums(dense_X, dense_Y)
    sums += own[:, None]
    sums += others
    if inverted := columns.InvertedRows.of(Y):
        inverted.add_cross_terms(X, sums, cross_terms)
    sums[sums < TRUSTED_SHARE * own[:, None]] = np.nan
    return sums


def _sparse_peaks(X: Sparse, Y: Sparse, dense_peaks: Callable[..., Array]) -> Array:
    """The largest difference is in a column that `X` uses, or is a row's largest other value."""
    used = np.union1d(X.indices, [0])
    dense_Y, rest = columns.split(Y, used)
    return np.maximum(dense_peaks(columns.split(X, used)[0], dense_Y), largest_magnitudes(rest))

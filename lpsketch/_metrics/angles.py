"""Cosine and correlation, as the Euclidean distance between rows of unit length."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from scipy import sparse

from lpsketch._core.rows import (
    Rows,
    as_dense,
    as_float,
    divided_rows,
    largest_magnitudes,
    row_dots,
    row_sums,
)
from lpsketch._core.threads import Runner
from lpsketch._core.types import Array, Matrix
from lpsketch._kernels.formulas import LARGEST_SAFE_SUM, SMALLEST_SAFE_SUM
from lpsketch._metrics.base import MAPPED_BYTES
from lpsketch._metrics.minkowski import Minkowski
from lpsketch._metrics.unit_rows import UnitRows

# Rounding a multiple of a row to float32 turns it by less than this angle.
FLOAT32_ANGLE = 2.0**-22
# Rows at right angles, such as documents that share no word, are exactly 1 apart.
RIGHT_ANGLE_ROUNDING = 1e-14
# With fewer wide rows at a time, the calls would take longer than the arithmetic.
FEWEST_MEASURED = 8


@dataclass(frozen=True, eq=False)
class Cosine(Minkowski):
    """Rows of unit length. One more column puts a row of zeros at one distance from them all."""

    is_coarse: bool = False  # whether the rows came in float32

    changes_rows, makes_ties = True, True
    fixed_distance = 2**0.5
    zero_mark: ClassVar[float] = 1.0
    # Rows at an angle that rounding explains are parallel, and so at a distance of zero.
    tolerance = 1.0
    float64_angle: ClassVar[float] = 1e-13

    def fitted(self, rows: Rows) -> Self:
        return replace(self, is_coarse=bool(rows.dtype == np.float32))

    @property
    def floor(self) -> float:  # type: ignore[override]
        return FLOAT32_ANGLE if self.is_coarse else self.float64_angle

    def rows(self, X: Matrix) -> Matrix:
        X = self._centred(X)[0]
        squares, is_unsafe = _squared_lengths(X)
        if is_unsafe.any():
            peaks = largest_magnitudes(X)
            X = divided_rows(X, np.where(is_unsafe & (peaks > 0), peaks, 1.0))
            squares = row_dots(X, X)
        lengths = np.sqrt(np.where(squares, squares, 1))
        marks = np.where(squares, 0, self.zero_mark)
        if isinstance(X, np.ndarray):
            result = np.empty((len(X), X.shape[1] + 1))
            np.divide(X, lengths[:, None], out=result[:, :-1])
            result[:, -1] = marks
            return result
        units, marked = divided_rows(X, lengths), np.flatnonzero(marks)
        ends = units.indptr[marked + 1]
        values = np.insert(units.data, ends, marks[marked])
        indices = np.insert(units.indices.astype(np.int64), ends, X.shape[1])
        indptr = units.indptr + np.append(0, np.cumsum(marks > 0))
        return sparse.csr_array((values, indices, indptr), shape=(X.shape[0], X.shape[1] + 1))

    def view(self, rows: Rows, runner: Runner, cache: Array | None = None) -> Rows:
        def measures(span: slice) -> Array:
            X, shifts = self._centred(rows[span])
            squares, is_unsafe = _squared_lengths(X)
            return np.column_stack([np.sqrt(np.where(is_unsafe, np.nan, squares)), *shifts])

        if rows.is_sparse:
            return super().view(rows, runner)
        if cache is None:
            size = max(runner.rows_within(32 * rows.width, MAPPED_BYTES), FEWEST_MEASURED)
            cache = np.vstack(runner.map(measures, len(rows), size))
        return UnitRows(rows, self.rows, cache)

    def cache_of(self, view: Rows) -> Array | None:
        return view.measures if isinstance(view, UnitRows) else None

    def _centred(self, X: Matrix) -> tuple[Matrix, list[Array]]:
        """The rows in float64, and what has been subtracted from each, in turn."""
        return as_float(X), []

    def slacks(self, queries: Matrix, stored: Rows) -> Array:
        is_coarse = np.float32 in (queries.dtype, stored.dtype)
        return np.full(queries.shape[0], FLOAT32_ANGLE if is_coarse else self.floor)

    def has_fixed_distance(self, queries: Matrix) -> Array:
        if isinstance(queries, np.ndarray):
            values = as_float(queries) if queries.itemsize > 8 else queries
            return ~np.logical_or.reduce(values, axis=1, dtype=bool)
        return largest_magnitudes(as_float(queries)) == 0

    def distances(self, reduced: Array) -> Array:
        halves = np.square(reduced)
        halves *= 0.5
        halves[(halves > 1 - RIGHT_ANGLE_ROUNDING) & (halves < 1 + RIGHT_ANGLE_ROUNDING)] = 1
        if halves.max(initial=0) <= 2:
            return halves
        return np.where(halves > 3, np.nan, np.minimum(halves, 2))

    def snapped(self, reduced: Array) -> Array:
        return np.where(np.abs(reduced - 2**0.5) < RIGHT_ANGLE_ROUNDING / 2**0.5, 2**0.5, reduced)

    def reduced(self, distances: Array) -> Array:
        return np.sqrt(2 * np.minimum(distances, 2))


class Correlation(Cosine):
    """As in scikit-learn, a constant row is at a distance of NaN, and comes last."""

    takes_sparse, fixed_distance, zero_mark = False, 17**0.5, 4.0
    undefined_for = "a constant row"
    float64_angle = 1e-10  # a row's mean may have taken several digits

    def _centred(self, X: Matrix) -> tuple[Matrix, list[Array]]:
        X = as_dense(as_float(X))
        # Less the first value, a constant row is exactly zero, and a large offset costs no digits.
        shifted = X - X[:, :1]
        means = row_sums(shifted) / X.shape[1]
        shifted -= means[:, None]
        return shifted, [X[:, 0], means]

    def has_fixed_distance(self, queries: Matrix) -> Array:
        X = as_dense(as_float(queries))
        return np.asarray((X[:, :1] == X).all(axis=1))


def _squared_lengths(X: Matrix) -> tuple[Array, Array]:
    """And which of them may have overflowed or underflowed."""
    with np.errstate(over="ignore"):
        squares = row_dots(X, X)
    return squares, ~((squares > SMALLEST_SAFE_SUM) & (squares < LARGEST_SAFE_SUM))

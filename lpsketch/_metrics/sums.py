"""Metrics that are one sum over the columns, divided by another."""

from abc import abstractmethod
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.neighbors import BallTree

from lpsketch._core.rows import Rows, as_dense
from lpsketch._core.threads import BLOCK_BYTES, spans
from lpsketch._core.types import Array, Matrix, State
from lpsketch._kernels.formulas import LARGEST_RATIO_VALUE, Ratio, SetRatio, no_size
from lpsketch._metrics.base import Metric, TermCosts, TreeOptions
from lpsketch._metrics.bound import Bound
from lpsketch._metrics.ratio_bounds import MissingValueBound, RatioBound


class ColumnSums(Metric):
    """The reduced distance is sum(term) / (offset + sum(size)).

    `term` and `size` get a column's values in the query and in the row. They run on NumPy's arrays
    and on numba's vectors, so they may use only arithmetic, comparisons, `abs` and `np.fmax`, and
    must not be negative. The term of two zeros must be zero.
    """

    takes_sparse = False  # the scan takes sparse rows only if the terms are counts, with no size
    is_count: ClassVar[bool] = False  # whether all terms and sizes are small whole numbers
    # Whether moving the values by a share of themselves moves a term, or a ratio with sizes, by
    # at most twice that share. The scan may then round them to float32.
    is_scale_free: ClassVar[bool] = False
    if_empty: ClassVar[float] = 0.0  # what 0 / 0 is. Infinity comes last, and is shown as NaN.
    # Rows and queries with any other value are left to scikit-learn.
    value_range: ClassVar[tuple[float, float] | None] = -LARGEST_RATIO_VALUE, LARGEST_RATIO_VALUE
    sets_queries_aside = True
    scipy_name: ClassVar[str | None] = None
    costs = TermCosts(0.15, 1.5, 0.6, 8.0, refined=0.6, node_factor=1.5, scored=5)
    arrays: State

    @staticmethod
    @abstractmethod
    def term(x: Any, y: Any) -> Any: ...

    size = staticmethod(no_size)

    def offset(self, width: int) -> float:
        return 1 if self.size is no_size else 0

    def fitted(self, rows: Rows) -> Self | None:
        return self.having({"width": rows.width})

    def suits(self, rows: Rows) -> bool:
        blocks = spans(len(rows), int(BLOCK_BYTES / (8 * rows.values_per_row)))
        return self._holds_any(rows.dtype) or all(self._holds(rows[span]) for span in blocks)

    def is_set_aside(self, queries: Matrix, stored: Rows) -> Array | None:
        if self._holds_any(queries.dtype) or self._holds(queries):
            return None
        return ~self._holds(queries, axis=1)

    @property
    def formula(self) -> Ratio:
        offset = float(self.offset(self.arrays["width"]))
        return Ratio(self.term, self.size, offset, self.if_empty, scipy_name=self.scipy_name)

    def distances(self, reduced: Array) -> Array:
        return np.where(reduced < np.inf, reduced, np.nan) if self.if_empty else reduced

    @property
    def has_fixed_tables(self) -> bool:  # type: ignore[override]
        return self.size is not no_size

    def bound(self, rows: Rows, *, by_products: bool) -> Bound:
        return RatioBound(
            rows, self.formula, is_count=self.is_count, is_scale_free=self.is_scale_free
        )

    def _holds_any(self, dtype: np.dtype[Any]) -> bool:
        """Whether `value_range` holds every value of this dtype."""
        if self.value_range is None:
            return True
        is_narrow = dtype.kind != "f" or dtype.itemsize <= 4
        return is_narrow and (self.value_range[0] < 0 or dtype.kind in "bu")

    def _holds(self, X: Matrix, axis: int | None = None) -> Any:
        assert self.value_range
        (lowest, highest), X = self.value_range, as_dense(X)
        lows, highs = (extreme.reduce(X, axis).astype(float) for extreme in (np.fmin, np.fmax))
        return ~((lows < lowest) | (highs > highest))


class Hamming(ColumnSums):
    takes_sparse, is_count, value_range = True, True, None
    scipy_name = "hamming"
    costs = TermCosts(0.08, 1.0, 0.4, 3.0, refined=0.4, scored=5)

    @staticmethod
    def term(x: Any, y: Any) -> Any:
        return x != y

    def offset(self, width: int) -> float:
        return width

    @property
    def set_ratio(self) -> SetRatio:  # type: ignore[override]
        return SetRatio.of(self.formula)


class Canberra(ColumnSums):
    is_scale_free, scipy_name = True, "canberra"
    library_tree = TreeOptions(BallTree, {"metric": "canberra"})

    @staticmethod
    def term(x: Any, y: Any) -> Any:
        sizes = abs(x) + abs(y)
        return abs(x - y) / (sizes + (sizes == 0))


class BrayCurtis(ColumnSums):
    """scikit-learn divides by sum(|x| + |y|) and SciPy, which it also calls, by sum(|x + y|)."""

    is_scale_free, scipy_name = True, "braycurtis"
    value_range = 0, LARGEST_RATIO_VALUE

    @staticmethod
    def term(x: Any, y: Any) -> Any:
        return abs(x - y)

    @staticmethod
    def size(x: Any, y: Any) -> Any:
        return x + y

    def is_set_aside(self, queries: Matrix, stored: Rows) -> Array | None:
        """Unless both are floats of one kind, it may put two empty rows at 0 or at NaN."""
        is_outside = super().is_set_aside(queries, stored)
        if queries.dtype == stored.dtype and queries.dtype in (np.float32, np.float64):
            return is_outside
        is_empty = np.asarray(~as_dense(queries).any(axis=1))
        return is_empty if is_outside is None else is_empty | is_outside


class NanEuclidean(ColumnSums):
    """The quotient is the mean square of the differences that both rows allow."""

    takes_nan, if_empty = True, np.inf
    undefined_for = "rows that have no column in common"

    @staticmethod
    def term(x: Any, y: Any) -> Any:
        differences = x - y
        return np.fmax(differences * differences, 0)

    @staticmethod
    def size(x: Any, y: Any) -> Any:
        return abs(x - y) >= 0  # which NaN is not

    @property
    def formula(self) -> Ratio:
        """The root is taken before rows are ranked, as it can make two quotients tie."""
        return super().formula._replace(root_factor=float(self.arrays["width"]))

    def growth_of_sum(self, factors: Array) -> Array:
        return np.square(factors)

    def n_products(self, rows: Rows, *, compiled: bool) -> int:
        return 0 if compiled else 8  # four, in float64

    def bound(self, rows: Rows, *, by_products: bool) -> Bound:
        if by_products:
            return MissingValueBound(rows, self.formula)
        return super().bound(rows, by_products=False)

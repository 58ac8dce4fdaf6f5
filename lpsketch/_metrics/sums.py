"""Metrics that are one sum over the columns, divided by another."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
from scipy.spatial.distance import cdist

from lpsketch._core.rows import Rows, as_float, largest_magnitude
from lpsketch._core.types import Array, Matrix
from lpsketch._core.values import holds_only_floats
from lpsketch._kernels.formulas import Ratio, no_size
from lpsketch._metrics.base import Metric


@dataclass(frozen=True, eq=False)
class ColumnSums(Metric):
    """The reduced distance is sum(term) / (offset + sum(size)).

    `term` and `size` get a column's values in the query and in the row. They run on NumPy's arrays
    and on numba's vectors, so they may use only `+ - * /` after a value, comparisons, `abs` and
    `np.fmax`. They must not be negative, and the term of two zeros must be zero.
    """

    width: int = 0  # of the rows

    takes_sparse = False  # the scan takes sparse rows only if there is no size
    is_count: ClassVar[bool] = False  # whether all terms and sizes are small whole numbers
    # Whether moving the values by a share of themselves moves a term, or a ratio with sizes, by
    # at most twice that share. The scan may then round them to float32. The distances from a row of
    # zeros must be whole numbers.
    is_scale_free: ClassVar[bool] = False
    if_empty: ClassVar[float] = 0.0  # what 0 / 0 is. Infinity comes last, and is shown as NaN.
    largest_value: ClassVar[float] = 1e100  # the sums are not guarded against overflow
    all_pairs: ClassVar[Any] = None  # as `Ratio` has it

    @staticmethod
    def term(x: Any, y: Any) -> Any:
        raise NotImplementedError

    size = staticmethod(no_size)

    def offset(self, width: int) -> float:
        return 1 if self.size is no_size else 0

    def fitted(self, rows: Rows) -> Self | None:
        return replace(self, width=rows.width)

    def check_values(self, X: Matrix, given: Any) -> None:
        may_exceed = X.dtype.kind == "f" and X.dtype.itemsize > 4 and self.largest_value < np.inf
        if may_exceed and largest_magnitude(X) > self.largest_value:
            raise ValueError(
                f"X holds a value of size {largest_magnitude(X):g}, and the sums of this metric "
                f"can overflow beyond {self.largest_value:g}. Rescale the rows."
            )

    @property
    def formula(self) -> Ratio:
        offset = float(self.offset(self.width))
        return Ratio(self.term, self.size, offset, self.if_empty, all_pairs=self.all_pairs)

    def distances(self, reduced: Array) -> Array:
        return np.where(reduced < np.inf, reduced, np.nan) if self.if_empty else reduced


class Hamming(ColumnSums):
    takes_sparse, is_count = True, True
    all_pairs = staticmethod(partial(cdist, metric="hamming"))

    @staticmethod
    def term(x: Any, y: Any) -> Any:
        return x != y

    def offset(self, width: int) -> float:
        return width

    def check_values(self, X: Matrix, given: Any) -> None:
        """Values are compared in float64, so two that differ must do so there."""
        if X.dtype.itemsize < 8:
            return
        if holds_only_floats(given):
            is_rounded = X.dtype.itemsize > 8 and largest_magnitude(X - as_float(X)) > 0
        else:
            is_rounded = largest_magnitude(X) >= 2**53
        if is_rounded:
            raise ValueError(
                'metric="hamming" compares values in float64, which cannot tell all those of X '
                "apart: it holds integers only up to 2**53. Shorten hashes, as by X % 2**53, or "
                "pass an array of float64 if that rounding does no harm."
            )


class Canberra(ColumnSums):
    takes_sparse, is_scale_free, largest_value = True, True, 8e307
    all_pairs = staticmethod(partial(cdist, metric="canberra"))

    @staticmethod
    def term(x: Any, y: Any) -> Any:
        sizes = abs(x) + abs(y)
        return abs(x - y) / (sizes + (sizes == 0))


class BrayCurtis(ColumnSums):
    """As scikit-learn's `DistanceMetric`. SciPy divides by sum(|x + y|), which may be zero."""

    is_scale_free, largest_value = True, 1e290

    @staticmethod
    def term(x: Any, y: Any) -> Any:
        return abs(x - y)

    @staticmethod
    def size(x: Any, y: Any) -> Any:
        return abs(x) + abs(y)

    @staticmethod
    def all_pairs(X: Array, Y: Array) -> Array:
        # Summed by `cdist` too, so that a row of zeros is at exactly 1 from the others.
        zeros = np.zeros((1, X.shape[1]))
        sizes = cdist(X, zeros, "cityblock") + cdist(zeros, Y, "cityblock")
        return cdist(X, Y, "cityblock") / sizes

    def reduced(self, distances: Array) -> Array:
        """No distance is above 1, and a larger radius times a size could overflow."""
        return np.minimum(distances, 1)


class NanEuclidean(ColumnSums):
    """The quotient is the mean square of the differences that both rows allow."""

    takes_nan, if_empty, largest_value = True, np.inf, 1e145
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
        return replace(super().formula, root_factor=float(self.width))

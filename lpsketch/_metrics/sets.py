"""Metrics between sets. A row stands for the set of the columns in which it is not zero."""

from typing import Any

import numpy as np
from scipy import sparse

from lpsketch._core.rows import Rows, with_values
from lpsketch._core.threads import Runner
from lpsketch._core.types import Array, Matrix
from lpsketch._metrics.sums import ColumnSums


class Sets(ColumnSums):
    """`term` and `size` see only zeros and ones, and must be zero for two zeros."""

    takes_sparse, changes_rows, largest_value = True, True, np.inf
    undefined_for = "two empty rows"

    @staticmethod
    def term(x: Any, y: Any) -> Any:
        return abs(x - y)

    def rows(self, X: Matrix) -> Matrix:
        if sparse.issparse(X):
            return with_values(X, X.data.astype(bool, copy=False))
        return X.astype(bool, copy=False)

    def view(self, rows: Rows, runner: Runner, cache: Array | None = None) -> Rows:
        return rows if rows.dtype == bool else super().view(rows, runner)


class Jaccard(Sets):
    @staticmethod
    def size(x: Any, y: Any) -> Any:
        return np.fmax(x, y)


class Dice(Sets):
    if_empty = np.inf

    @staticmethod
    def size(x: Any, y: Any) -> Any:
        return x + y


class SokalSneath(Sets):
    if_empty = np.inf

    @staticmethod
    def size(x: Any, y: Any) -> Any:
        return abs(x - y) + x * y / 2


class RogersTanimoto(Sets):
    @staticmethod
    def size(x: Any, y: Any) -> Any:
        return abs(x - y) / 2

    def offset(self, width: int) -> float:
        return width / 2

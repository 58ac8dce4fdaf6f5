"""Columns shifted, scaled and pooled, so that no distance grows.

For p >= 1 and a group g of columns, Holder's inequality gives
sum(|gap|^p) >= |g|^(1-p) |sum(gap)|^p. So the group's sum, times |g|^(1/p - 1), can stand for
it. For p < 1 the factor is 1.
"""

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from lpsketch._core.frame import Frame
from lpsketch._core.norms import Norm
from lpsketch._core.rows import Rows, largest_magnitudes
from lpsketch._core.threads import spans
from lpsketch._core.types import Array, Matrix

# Typical values are near 1. Clipping the others shrinks gaps, and keeps them finite.
LARGEST_VALUE = 1e15
VALUES_A_STEP = 2**17


class ColumnMap:
    """`groups` gives each column's group, or is None for no pooling."""

    def __init__(self, rows: Rows, norm: Norm, groups: Array | None = None) -> None:
        self.norm, self.frame = norm, Frame.of(rows, norm.scales)
        self.width, self._pooling, self._roundings = rows.width, None, 8
        if groups is not None:
            sizes = np.bincount(groups)
            factors = (sizes ** (min(1 / norm.p, 1.0) - 1))[groups].astype(np.float32)
            self._pooling = sparse.csr_array((factors, (groups, np.arange(len(groups)))))
            self.width, self._roundings = len(sizes), self._roundings + int(sizes.max())

    def apply(self, X: Matrix, dtype: DTypeLike) -> Matrix:
        if sparse.issparse(X):
            return self._framed(X, dtype)
        mapped = np.empty((len(X), self.width), dtype)
        for span in spans(len(X), VALUES_A_STEP // X.shape[1]):
            framed = self._framed(X[span], dtype)
            mapped[span] = framed if self._pooling is None else (self._pooling @ framed.T).T
        return mapped

    def margins(self, X: Matrix, dtype: DTypeLike) -> Array:
        """How much rounding can add to the measure from each query to a row near it.

        Each row moves by a share of its own size, which is at most the query's plus the measure.
        """
        count = np.diff(X.indptr) + 1 if sparse.issparse(X) else X.shape[1]
        step = X.shape[0] if sparse.issparse(X) else VALUES_A_STEP // X.shape[1]
        blocks = (self._framed(X[span], dtype) for span in spans(X.shape[0], step))
        largest = np.concatenate([*map(largest_magnitudes, blocks)], dtype=np.float64)
        moved = 2 * self.norm.measure_of(self._share(dtype) * largest + 1e-36)
        return moved * count ** min(1 / self.norm.p, 1.0)

    def reach(self, ceilings: Array, margins: Array | float, dtype: DTypeLike) -> Array:
        """The measure, once mapped, of a row whose true measure is at the ceiling."""
        stretch = 1 + self.norm.measure_of(self._share(dtype))
        return ceilings / self.norm.measure_of(self.frame.unit) * stretch + margins

    def _share(self, dtype: DTypeLike) -> float:
        # float64 has to cover the rounding of the true measure too.
        return self._roundings * max(float(np.spacing(np.ones((), dtype))), 1e-13)

    def _framed(self, X: Matrix, dtype: DTypeLike) -> Matrix:
        with np.errstate(over="ignore"):
            framed = self.frame.apply(X, dtype)
        values = framed.data if sparse.issparse(X) else framed
        np.clip(values, -LARGEST_VALUE, LARGEST_VALUE, out=values)
        return framed

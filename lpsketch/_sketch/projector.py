"""Turning a block of rows into sketches, given the matrices."""

from typing import Any

import numpy as np
from scipy import sparse

from lpsketch._core.columns import compact, select
from lpsketch._core.powers import margins, powers
from lpsketch._core.rows import as_dense, as_float, values_per_row
from lpsketch._core.threads import Runner
from lpsketch._core.types import Array, Matrix
from lpsketch._sketch import limits
from lpsketch._sketch.layout import Layout
from lpsketch._sketch.projections import hashed_columns

# Room for the sums that estimators form, which they do in float64 whatever the sketches are.
LARGEST_SUM: dict[type, float] = {
    np.float64: float(np.finfo(float).max) / 2**20,
    np.float32: float(np.finfo(np.float32).max) / 2,
}


class Projector:
    """The arithmetic of a fitted `LpSketchTransformer`."""

    def __init__(self, transformer: Any) -> None:
        self.layout = Layout(*transformer._layout)
        self.components = getattr(transformer, "components_", None)
        self.mean = getattr(transformer, "mean_", None)
        self.seed = transformer.seed_
        self.n_features = transformer.n_features_in_

    def names(self) -> list[str]:
        return self.layout.names()

    def block_rows(self, values_per_row: float, runner: Runner) -> int:
        """How many rows to sketch at a time."""
        values = values_per_row if self.mean is None else self.n_features
        return runner.rows_for_product(8 * ((self.layout.p + 1) * values + 2 * self.layout.width))

    def sketch(self, X: Matrix, first_column: int = 0) -> Array:
        """Sketch rows that are zero outside the columns given. Overflow gives inf or NaN."""
        X = self._centred(X, first_column)
        X, matrices = self._matrices(X, first_column)
        with np.errstate(all="ignore"):
            row_powers = list(powers(X, self.layout.p - 1))
            blocks = [as_dense(row_powers[a - 1] @ matrices[m]) for m, a in self.layout.contents]
            return np.hstack([*blocks, margins(row_powers)])

    def transform(self, X: Matrix, runner: Runner) -> Array:
        """The finished sketches of whole rows, made a block at a time."""
        dtype = np.dtype(self.layout.dtype)
        limits.check_output(X.shape[0], self.layout.width * dtype.itemsize)
        return runner.fill(
            np.empty((X.shape[0], self.layout.width), dtype),
            lambda span: self.check_range(self.sketch(X[span])),
            self.block_rows(values_per_row(X), runner),
        )

    def sketch_all(self, X: Matrix, runner: Runner, first_column: int = 0) -> Array:
        """As `sketch`, a block of rows at a time."""
        return runner.fill(
            np.empty((X.shape[0], self.layout.width)),
            lambda span: self.sketch(X[span], first_column),
            self.block_rows(values_per_row(X), runner),
        )

    def fits(self, S: Array) -> Array:
        """Which sketches did not overflow, and leave room for the sums that estimators form."""
        return self._largest(S)[0] <= LARGEST_SUM[self.layout.dtype]

    def check_range(self, S: Array, *, underflow: bool = True) -> Array:
        """Return `S`, which is in float64, unless the sketches' dtype cannot hold it."""
        if not self.fits(S).all():
            problem = "large"
        elif underflow and self._underflows(S):
            problem = "small"
        else:
            return S
        wider = " Or use dtype=np.float64." if self.layout.single else ""
        raise ValueError(
            f"X has values too {problem} to sketch at p={self.layout.p}: the sum of "
            f"x**{self._largest(S)[1]} is outside the range of {self.layout.dtype.__name__}. "
            "Rescale X so that its values are near 1; all distances then change by that one "
            f"factor.{wider}"
        )

    def _largest(self, S: Array) -> tuple[Array, int]:
        """Each sketch's sum of the highest powers, and their order."""
        return S[:, -1], 2 * self.layout.p - 2

    def _underflows(self, S: Array) -> bool:
        return bool(S[self._largest(S)[0] < np.finfo(self.layout.dtype).tiny].any())

    def _centred(self, X: Matrix, first_column: int) -> Matrix:
        if self.mean is None:
            return as_float(X)
        return as_float(as_dense(X)) - self.mean[first_column : first_column + X.shape[1]]

    def _matrices(self, X: Matrix, first_column: int) -> tuple[Matrix, list[Matrix]]:
        """The matrices, transposed, and `X`, both cut to the same columns."""
        k, numbers = self.layout.k, range(self.layout.n_matrices)
        if isinstance(self.components, np.ndarray):
            stacked: Matrix = self.components.T[first_column : first_column + X.shape[1]]
        else:
            columns, X = compact(X) if sparse.issparse(X) else (np.arange(X.shape[1]), X)
            columns = columns.astype(np.int64) + first_column
            if self.components is None:
                return X, [hashed_columns(columns, k, self.seed, number) for number in numbers]
            stacked = select(self.components, columns).T.tocsr()
        if len(numbers) == 1:
            return X, [stacked]
        return X, [stacked[:, number * k : (number + 1) * k] for number in numbers]

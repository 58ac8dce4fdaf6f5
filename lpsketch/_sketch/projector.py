"""Turning a block of rows into sketches, given the matrices."""

from typing import Any

import numpy as np
from scipy import sparse

from lpsketch._core.columns import compact, select
from lpsketch._core.powers import margins, powers
from lpsketch._core.projections import hashed_columns
from lpsketch._core.rows import as_dense, as_float, values_per_row
from lpsketch._core.threads import Runner
from lpsketch._core.types import Array, Matrix
from lpsketch._sketch.layout import Layout


class Projector:
    """The arithmetic of a fitted `LpSketchTransformer`."""

    def __init__(self, transformer: Any) -> None:
        self.layout = Layout(*transformer._layout)
        self.components = getattr(transformer, "components_", None)
        self.mean = getattr(transformer, "mean_", None)
        self.seed = transformer.seed_
        self.n_features = transformer.n_features_in_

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

    def sketch_all(self, X: Matrix, runner: Runner, first_column: int = 0) -> Array:
        """As `sketch`, a block of rows at a time."""
        return runner.fill(
            np.empty((X.shape[0], self.layout.width)),
            lambda span: self.sketch(X[span], first_column),
            self.block_rows(values_per_row(X), runner),
        )

    def fits(self, S: Array) -> Array:
        """Which sketches did not overflow, and leave room for the sums that estimators form."""
        return S[:, -1] <= np.finfo(float).max / 2**20

    def check_range(self, S: Array, *, underflow: bool = True) -> Array:
        """Return `S`, unless its margins could not hold its rows."""
        order = 2 * self.layout.p - 2
        highest = self.layout.margin(S, order)
        if not self.fits(S).all():
            problem = "large"
        elif underflow and S[highest < np.finfo(float).tiny].any():
            problem = "small"
        else:
            return S
        raise ValueError(
            f"X has values too {problem} to sketch at p={self.layout.p}: the sum of x**{order} "
            "is outside the range of float64. Rescale X so that its values are near 1; all "
            "distances then change by that one factor."
        )

    def _centred(self, X: Matrix, first_column: int) -> Matrix:
        if self.mean is None:
            return as_float(X)
        return as_float(as_dense(X)) - self.mean[first_column : first_column + X.shape[1]]

    def _matrices(self, X: Matrix, first_column: int) -> tuple[Matrix, list[Matrix]]:
        """The matrices, transposed, and `X`, both cut to the same columns."""
        k, numbers = self.layout.k, range(self.layout.n_matrices)
        if isinstance(self.components, np.ndarray):
            stacked = self.components.T[first_column : first_column + X.shape[1]]
        else:
            columns, X = compact(X) if sparse.issparse(X) else (np.arange(X.shape[1]), X)
            columns = columns.astype(np.int64) + first_column
            if self.components is None:
                return X, [hashed_columns(columns, k, self.seed, number) for number in numbers]
            stacked = select(self.components, columns).T.tocsr()
        if len(numbers) == 1:
            return X, [stacked]
        return X, [stacked[:, number * k : (number + 1) * k] for number in numbers]

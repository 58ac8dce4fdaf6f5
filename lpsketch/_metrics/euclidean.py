"""Metrics that are the Euclidean distance but for weights, a square, or a sphere."""

from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np

from lpsketch._core.rows import Rows, as_dense, as_float
from lpsketch._core.types import Array, Matrix
from lpsketch._metrics.minkowski import Minkowski

# One over a smaller variance could overflow.
SMALLEST_VARIANCE = 1e-300


def numbers(options: Mapping[str, Any], name: str, ndim: int, wanted: str) -> Array:
    """One of `metric_params`, as a new array of float64."""
    values = np.asarray(options[name])
    if values.dtype.kind not in "biuf" or values.ndim != ndim:
        raise ValueError(
            f'metric_params["{name}"] has shape {values.shape} and dtype {values.dtype}. '
            f"It must be {wanted}."
        )
    return values.astype(np.float64)


def check_size(name: str, values: Array, rows: Rows) -> None:
    if set(values.shape) != {rows.width}:
        raise ValueError(
            f'metric_params["{name}"] has shape {values.shape}, and X has {rows.width} features. '
            f"Compute it from the same features, with the shape {(rows.width,) * values.ndim}."
        )


class SquaredEuclidean(Minkowski):
    makes_ties = True

    def distances(self, reduced: Array) -> Array:
        with np.errstate(over="ignore"):
            squares = np.square(reduced)
        # A root and its square leave a whole number a rounding error off. Its root tells it.
        whole = np.rint(squares)
        return np.where(np.sqrt(whole) == reduced, whole, squares)

    def reduced(self, distances: Array) -> Array:
        return np.sqrt(distances)


class StandardizedEuclidean(Minkowski):
    parameters: ClassVar = [{"V"}]
    weights: Array

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> Self | None:
        variances = numbers(options, "V", 1, "a variance for each feature, as from X.var(axis=0)")
        if len(wrong := np.flatnonzero(~(variances > 0))):
            raise ValueError(
                f'metric_params["V"] is {variances[wrong[0]]} for feature {wrong[0]}, but a '
                "variance must be positive. A constant column has a variance of zero: drop it, or "
                "pass np.where(V > 0, V, 1)."
            )
        return cls(2, 1 / variances) if (variances > SMALLEST_VARIANCE).all() else None

    def fitted(self, rows: Rows) -> Self | None:
        check_size("V", self.weights, rows)
        return self


class Haversine(Minkowski):
    """Places are points on the unit sphere, and the reduced distance is the chord between them."""

    takes_sparse, can_sketch = False, False
    changes_rows, makes_ties = True, True
    # The points keep too few digits of a short chord, and break the ties of a grid at random.
    tolerance, verifies = 0.0, True

    def fitted(self, rows: Rows) -> Self | None:
        return self if rows.width == 2 else None  # scikit-learn refuses the others

    def rows(self, X: Matrix) -> Matrix:
        latitudes, longitudes = np.ascontiguousarray(as_dense(X).T, np.float64)
        radii = np.cos(latitudes)
        x, y = radii * np.cos(longitudes), radii * np.sin(longitudes)
        return np.column_stack([x, y, np.sin(latitudes)])

    def slacks(self, queries: Matrix, stored: Rows) -> Array:
        return 2.0**-50 * (2 + np.abs(as_dense(as_float(queries))).sum(axis=1))

    def verified(self, A: Array, B: Array) -> Array:
        north, east = np.sin(A / 2 - B / 2).T
        squares = north * north + np.cos(A[:, 0]) * np.cos(B[:, 0]) * east * east
        return 2 * np.sqrt(np.clip(squares, 0, 1))

    def distances(self, reduced: Array) -> Array:
        return 2 * np.arcsin(reduced / 2)

    def reduced(self, distances: Array) -> Array:
        return 2 * np.sin(np.minimum(distances, np.pi) / 2)

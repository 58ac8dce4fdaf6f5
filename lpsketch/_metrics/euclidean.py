"""Metrics that are the Euclidean distance but for weights, a square, or a sphere."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from lpsketch._core.rows import Rows, as_dense, largest_magnitude
from lpsketch._core.scaling import medians, scaling_sample
from lpsketch._core.types import Array, Matrix
from lpsketch._metrics.minkowski import Minkowski

# One over a smaller variance could overflow.
SMALLEST_VARIANCE = 1e-300
# This outweighs the rounding of two points, most of which is that of a difference of longitudes.
CHORD_ROUNDING = 2.0**-47
# Longitudes may start at -pi or at 0. A limit that was rounded to float32 is a little beyond it.
LARGEST_ANGLES = np.array([np.pi / 2, 2 * np.pi]) * (1 + 2.0**-22)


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
    """Rows keep the order of their Euclidean distances, even where the squares underflow."""

    def check_in_range(self, reduced: Array) -> None:
        if self.distances(reduced).max() == np.inf:
            raise ValueError(
                "The squared distances to some neighbours are too large for float64. Rescale the "
                'rows, or use metric="euclidean", which finds the same neighbours.'
            )

    def distances(self, reduced: Array) -> Array:
        with np.errstate(over="ignore"):
            squares = np.square(reduced)
        # Only equal rows may be at zero.
        squares = np.where(reduced > 0, np.maximum(squares, np.finfo(float).smallest_subnormal), 0)
        # A root and its square leave a whole number a rounding error off. Its root tells it.
        whole = np.rint(squares)
        return np.where(np.sqrt(whole) == reduced, whole, squares)

    def reduced(self, distances: Array) -> Array:
        return np.sqrt(distances)


class StandardizedEuclidean(Minkowski):
    parameters: ClassVar = [{"V"}]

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
        check_size("V", np.asarray(self.weights), rows)
        return self


@dataclass(frozen=True, eq=False)
class Haversine(Minkowski):
    """Places are points on the unit sphere, and the reduced distance is the chord between them."""

    middle: Array | tuple[float, float] = (0.0, 0.0)

    takes_sparse, can_sketch = False, False
    changes_rows, makes_ties = True, True
    # The points keep too few digits of a short chord, and break the ties of a grid at random.
    tolerance, verifies = 0.0, True

    def fitted(self, rows: Rows) -> Self:
        """The sphere is turned to put the rows' middle on an axis, where boxes lie flat on it.

        From the far side, tilted boxes would all seem nearer than the nearest row.
        """
        return replace(self, middle=medians(as_dense(scaling_sample(rows))))

    def check_values(self, X: Matrix, given: Any) -> None:
        wanted = 'metric="haversine" takes two columns in radians, with the latitude first'
        if X.shape[1] != 2:
            raise ValueError(f"X has {X.shape[1]} columns, but {wanted}.")
        for name, column, most in zip(
            ("latitude", "longitude"), as_dense(X).T, LARGEST_ANGLES, strict=True
        ):
            if (largest := largest_magnitude(column)) > most:
                raise ValueError(
                    f"X has a {name} of size {largest:g}, but {wanted}. Convert degrees with "
                    "np.radians, in the training rows too, and check the order of the columns."
                )

    def rows(self, X: Matrix) -> Matrix:
        latitudes, longitudes = np.ascontiguousarray(as_dense(X).T, np.float64)
        north, east = self.middle
        radii, heights = np.cos(latitudes), np.sin(latitudes)
        x, y = radii * np.cos(longitudes - east), radii * np.sin(longitudes - east)
        cosine, sine = np.cos(north), np.sin(north)
        return np.column_stack([cosine * x + sine * heights, y, cosine * heights - sine * x])

    def slacks(self, queries: Matrix, stored: Rows) -> Array:
        return np.full(queries.shape[0], CHORD_ROUNDING)

    def verified(self, A: Array, B: Array) -> Array:
        north, east = np.sin(A / 2 - B / 2).T
        squares = north * north + np.cos(A[:, 0]) * np.cos(B[:, 0]) * east * east
        return 2 * np.sqrt(np.clip(squares, 0, 1))

    def distances(self, reduced: Array) -> Array:
        return 2 * np.arcsin(reduced / 2)

    def reduced(self, distances: Array) -> Array:
        return 2 * np.sin(np.minimum(distances, np.pi) / 2)

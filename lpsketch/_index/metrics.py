"""The metrics that we search ourselves: a map of the rows, a Minkowski norm, a map of distances.

To add one, subclass `MetricMap` and list it in `MAPS`. The searches never see it.
"""

from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np
from scipy import sparse
from sklearn.neighbors import VALID_METRICS

from lpsketch._core.norms import LARGEST_SAFE_SUM, SMALLEST_SAFE_SUM, Norm
from lpsketch._core.powers import row_dots
from lpsketch._core.rows import (
    Rows,
    as_dense,
    as_float,
    divided_rows,
    is_memory_mapped,
    largest_magnitudes,
)
from lpsketch._core.scaling import scaling_sample
from lpsketch._core.threads import Runner
from lpsketch._core.types import Array, Matrix, State
from lpsketch._core.views import Transformed
from lpsketch._index.unit_rows import UnitRows

NAMED_ORDERS = {
    **dict.fromkeys(["manhattan", "cityblock", "l1"], 1),
    **dict.fromkeys(["euclidean", "l2"], 2),
    **dict.fromkeys(["chebyshev", "infinity"], np.inf),
}
# An eigenvalue this small beside the largest is rounding, whatever its sign.
EIGENVALUE_ROUNDING = 1e-13
# Rows are mapped in blocks that stay in L2 cache.
MAPPED_BYTES = 2**21


class MetricMap:
    """By default, rows and distances stay as they are."""

    parameters: ClassVar[frozenset[str]] = frozenset()  # the `metric_params` that it needs
    takes_sparse: ClassVar[bool] = True
    changes_rows: ClassVar[bool] = False
    # From a row that the map is not defined for, such as a row of zeros, to any other.
    void_distance: ClassVar[float] = np.nan

    def __init__(self, arrays: State | None = None) -> None:
        self.arrays = arrays or {}  # all that a stored model keeps of the map

    @classmethod
    def norm(cls, options: Mapping[str, Any]) -> Norm | None:
        """The norm of the mapped rows, or None if no map can express these options."""
        return Norm(2)

    @classmethod
    def fitted(cls, options: Mapping[str, Any], rows: Rows) -> Self | None:
        """The map for these rows, or None if there is none."""
        return cls()

    def rows(self, X: Matrix) -> Matrix:
        """Each row must depend on nothing but itself, so that equal rows stay equal."""
        return X

    def view(self, rows: Rows, runner: Runner, cache: Array | None = None) -> Rows:
        """All `rows`, mapped. `cache` is what `cache_of` gave for an earlier view of them."""
        return Transformed(rows, self.rows) if self.changes_rows else rows

    def cache_of(self, view: Rows) -> Array | None:
        return None

    def is_void(self, X: Matrix) -> Array:
        return np.zeros(X.shape[0], bool)

    def distances(self, mapped: Array) -> Array:
        return mapped

    def radii(self, radii: Array) -> Array:
        """The inverse of `distances`, or a little more."""
        return radii


class StandardizedEuclidean(MetricMap):
    parameters = frozenset({"V"})

    @classmethod
    def norm(cls, options: Mapping[str, Any]) -> Norm | None:
        variances = _floats(options["V"], 1)
        if variances is None or not (variances > 1e-300).all():
            return None
        return Norm(2, 1 / variances)

    @classmethod
    def fitted(cls, options: Mapping[str, Any], rows: Rows) -> Self | None:
        return cls() if len(options["V"]) == rows.width else None


class SquaredEuclidean(MetricMap):
    def distances(self, mapped: Array) -> Array:
        with np.errstate(over="ignore"):
            squares = np.square(mapped)
        # A root and its square leave a whole number a rounding error off. Its root tells it.
        whole = np.rint(squares)
        return np.where(np.sqrt(whole) == mapped, whole, squares)

    def radii(self, radii: Array) -> Array:
        return np.sqrt(radii) * (1 + 1e-12)


class Mahalanobis(MetricMap):
    """Rows times a square root of VI. Only the symmetric part of VI counts in a distance."""

    parameters, takes_sparse, changes_rows = frozenset({"VI"}), False, True

    @classmethod
    def fitted(cls, options: Mapping[str, Any], rows: Rows) -> Self | None:
        inverse = _floats(options["VI"], 2)
        if inverse is None or inverse.shape != (rows.width, rows.width):
            return None
        # With a unit diagonal, a column on a small scale is not mistaken for rounding.
        sizes = np.sqrt(np.abs(inverse.diagonal()))
        sizes[sizes <= 1e-15 * sizes.max()] = sizes.max() or 1.0
        symmetric = inverse / 2 + inverse.T / 2
        eigenvalues, vectors = np.linalg.eigh(symmetric / np.outer(sizes, sizes))
        rounding = EIGENVALUE_ROUNDING * np.abs(eigenvalues).max()
        if eigenvalues[0] < -rounding:
            return None
        roots = np.sqrt(np.where(eigenvalues > rounding / 100, eigenvalues, 0))
        # The symmetric root keeps the columns apart where it can, which suits the table scan.
        root = sizes[:, None] * (vectors * roots) @ vectors.T
        sample = np.sort(as_dense(scaling_sample(rows)), axis=0)
        return cls({"root": root, "origin": sample[len(sample) // 2].copy()})

    def rows(self, X: Matrix) -> Matrix:
        # Not BLAS, which rounds a row differently at different places in a batch.
        centred = as_dense(as_float(X)) - self.arrays["origin"]
        return np.einsum("ij,jk->ik", centred, self.arrays["root"])

    def view(self, rows: Rows, runner: Runner, cache: Array | None = None) -> Rows:
        """A copy if it fits in `working_memory`, as the map is too slow to repeat at each read."""
        if cache is not None:
            return Rows(cache)
        view = super().view(rows, runner)
        if 8 * len(rows) * rows.width > runner.memory or any(map(is_memory_mapped, rows.parts)):
            return view
        copy = np.empty((len(rows), rows.width))
        size = runner.rows_within(32 * rows.width, MAPPED_BYTES)
        return Rows(runner.fill(copy, lambda span: as_dense(view[span]), size))

    def cache_of(self, view: Rows) -> Array | None:
        return None if isinstance(view, Transformed) else as_dense(view[:])


class Cosine(MetricMap):
    """Rows of unit length. One more column puts a void row at one distance from them all."""

    changes_rows, void_distance = True, 1.0
    void_mark: ClassVar[float] = 1.0

    def rows(self, X: Matrix) -> Matrix:
        X = self._centred(X)[0]
        squares, is_unsafe = _squared_lengths(X)
        if is_unsafe.any():
            peaks = largest_magnitudes(X)
            X = divided_rows(X, np.where(is_unsafe & (peaks > 0), peaks, 1.0))
            squares = row_dots(X, X)
        lengths = np.sqrt(np.where(squares, squares, 1))
        marks = np.where(squares, 0, self.void_mark)
        if isinstance(X, np.ndarray):
            result = np.empty((len(X), X.shape[1] + 1))
            np.divide(X, lengths[:, None], out=result[:, :-1])
            result[:, -1] = marks
            return result
        units, void = divided_rows(X, lengths), np.flatnonzero(marks)
        ends = units.indptr[void + 1]
        values = np.insert(units.data, ends, marks[void])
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
            size = runner.rows_within(32 * rows.width, MAPPED_BYTES)
            cache = np.vstack(runner.map(measures, len(rows), size))
        return UnitRows(rows, self.rows, cache)

    def cache_of(self, view: Rows) -> Array | None:
        return view.measures if isinstance(view, UnitRows) else None

    def _centred(self, X: Matrix) -> tuple[Matrix, list[Array]]:
        """The rows in float64, and what has been subtracted from each, in turn."""
        return as_float(X), []

    def is_void(self, X: Matrix) -> Array:
        if isinstance(X, np.ndarray):
            return ~np.logical_or.reduce(X, axis=1, dtype=bool)
        return largest_magnitudes(as_float(X)) == 0

    def distances(self, mapped: Array) -> Array:
        halves = np.square(mapped) / 2
        # Rows at right angles, such as documents that share no word, are exactly 1 apart.
        halves[np.abs(halves - 1) < 1e-14] = 1
        return np.where(halves > 3, np.nan, np.minimum(halves, 2))

    def radii(self, radii: Array) -> Array:
        return np.sqrt(2 * np.minimum(radii, 2)) * (1 + 1e-12)


class Correlation(Cosine):
    """As in scikit-learn, a constant row is at a distance of NaN, and comes last."""

    takes_sparse, void_distance, void_mark = False, np.nan, 4.0

    def _centred(self, X: Matrix) -> tuple[Matrix, list[Array]]:
        X = as_dense(as_float(X))
        # Less the first value, a constant row is exactly zero, and a large offset costs no digits.
        shifted = X - X[:, :1]
        means = np.einsum("ij->i", shifted) / X.shape[1]
        shifted -= means[:, None]
        return shifted, [X[:, 0], means]

    def is_void(self, X: Matrix) -> Array:
        X = as_dense(X)
        return np.asarray((X[:, :1] == X).all(axis=1))


MAPS: dict[str, type[MetricMap]] = {
    "cosine": Cosine,
    "correlation": Correlation,
    "sqeuclidean": SquaredEuclidean,
    "seuclidean": StandardizedEuclidean,
    "mahalanobis": Mahalanobis,
}


def minkowski_norm(metric: Any, options: Mapping[str, Any]) -> Norm | None:
    """The norm that one of scikit-learn's metrics stands for, if it needs no map."""
    if not isinstance(metric, str):
        return None
    if metric in NAMED_ORDERS and not options:
        return Norm(NAMED_ORDERS[metric])
    if metric != "minkowski" or not options.keys() <= {"p", "w"}:
        return None
    p, weights = float(options["p"]), options.get("w")
    return Norm(
        int(p) if p % 2 == 0 and p < 2**53 else p,
        None if weights is None else np.array(weights, float),
    )


def mapped_norm(metric: Any, options: Mapping[str, Any], algorithm: str) -> Norm | None:
    """The norm of a metric in `MAPS`. Arguments that scikit-learn refuses are left to it."""
    kind = MAPS.get(metric) if isinstance(metric, str) else None
    if kind is None or options.keys() != kind.parameters:
        return None
    if algorithm not in ("auto", "brute") and metric not in VALID_METRICS[algorithm]:
        return None
    return kind.norm(options)


def _squared_lengths(X: Matrix) -> tuple[Array, Array]:
    """And which of them may have overflowed or underflowed."""
    with np.errstate(over="ignore"):
        squares = row_dots(X, X)
    return squares, ~((squares > SMALLEST_SAFE_SUM) & (squares < LARGEST_SAFE_SUM))


def _floats(given: Any, ndim: int) -> Array | None:
    values = np.asarray(given)
    is_valid = values.dtype.kind in "biuf" and values.ndim == ndim and np.isfinite(values).all()
    return values.astype(np.float64) if is_valid else None

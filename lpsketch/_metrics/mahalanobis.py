"""The Mahalanobis distance, as the Euclidean one of rows times a square root of VI."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from scipy.spatial.distance import cdist

from lpsketch._core.caching import cached_property
from lpsketch._core.mappings import is_memory_mapped
from lpsketch._core.rows import Rows, as_dense, as_float, row_dots
from lpsketch._core.scaling import medians, scaling_sample
from lpsketch._core.threads import Runner
from lpsketch._core.types import Array, Matrix
from lpsketch._core.views import Transformed
from lpsketch._metrics.base import dense_copy
from lpsketch._metrics.euclidean import check_size, numbers
from lpsketch._metrics.minkowski import Minkowski

# An eigenvalue this small beside the largest is rounding, whatever its sign.
EIGENVALUE_ROUNDING = 1e-13
# A column whose size in VI is under such a share of the largest may be nothing but rounding, as a
# constant one is in a pseudo-inverse. It may also be in a small unit, so the lowest is tried first.
NEGLIGIBLE_SHARES = (0, 1e-12, 1e-6, 1)
# The root must give the squared distances of VI itself to within this share.
LARGEST_MISMATCH = 1e-6


@dataclass(frozen=True, eq=False, kw_only=True)
class Mahalanobis(Minkowski):
    """Only the symmetric part of VI counts in a distance."""

    inverse: Array
    name: str  # of the argument that gave it
    root: Any = None
    origin: Any = None

    parameters: ClassVar = [{"VI"}, {"V"}]
    takes_sparse, changes_rows = False, True
    # Verifying a pair costs as much as mapping a row, so it is kept for rows far from the origin.
    tolerance, verifies = 1e-9, True

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> Self | None:
        [name] = options
        matrix = _square_matrix(options, name)
        return cls(inverse=np.linalg.inv(matrix) if name == "V" else matrix, name=name)

    def fitted(self, rows: Rows) -> Self | None:
        check_size(self.name, self.inverse, rows)
        root = _square_root(self.inverse / 2 + self.inverse.T / 2)
        if root is None:
            return None
        return replace(self, root=root, origin=medians(as_dense(scaling_sample(rows))))

    def may_map(self, rows: Rows) -> bool:
        """Not if they differ mainly where VI is nearly singular, or are too alike to show it."""
        with np.errstate(all="ignore"):
            differences = np.diff(as_dense(scaling_sample(rows)), axis=0)
            if not differences.any():
                return False
            direct = row_dots(differences @ self.inverse, differences)
            mapped = np.square(differences @ self.root).sum(axis=1)
            sizes = np.maximum(mapped, np.median(mapped))
            return not (np.abs(direct - mapped) > LARGEST_MISMATCH * sizes).any()

    def unmapped(self, X: Array, Y: Array) -> Array:
        """A square that rounds to below zero is taken as zero."""
        return np.fmax(cdist(X, Y, "mahalanobis", VI=self.inverse), 0)

    def rows(self, X: Matrix) -> Matrix:
        return self._times_root(as_dense(as_float(X)) - self.origin)

    def view(self, rows: Rows, runner: Runner, cache: Array | None = None) -> Rows:
        """A copy if it fits in `working_memory`, as the map is too slow to repeat at each read."""
        if cache is not None:
            return Rows(cache)
        view = super().view(rows, runner)
        if 8 * len(rows) * rows.width > runner.memory or any(map(is_memory_mapped, rows.parts)):
            return view
        return dense_copy(view, runner)

    def cache_of(self, view: Rows) -> Array | None:
        return None if isinstance(view, Transformed) else as_dense(view[:])

    def slacks(self, queries: Matrix, stored: Rows) -> Array:
        offsets = np.abs(as_dense(as_float(queries)) - self.origin)
        return np.einsum("ij,j->i", offsets, self._roundings)

    def verified(self, A: Array, B: Array) -> Array:
        return self.formula.of_rows(self._times_root(A - B))

    @cached_property
    def _roundings(self) -> Array:
        """What a unit in each column can add to the rounding of two mapped rows."""
        return 2.0**-50 * len(self.root) ** 0.5 * self.formula.of_rows(self.root)

    def _times_root(self, X: Array) -> Array:
        # Not BLAS, which rounds a row differently at different places in a batch.
        return np.einsum("ij,jk->ik", X, self.root)


def check_covariance(options: Mapping[str, Any]) -> None:
    """Rounding lets most singular matrices be inverted, to noise. Units are no cause to refuse."""
    matrix = _square_matrix(options, "V")
    sizes = np.sqrt(np.abs(matrix.diagonal()))
    if not sizes.all() or np.linalg.cond(matrix / sizes / sizes[:, None]) > 1 / EIGENVALUE_ROUNDING:
        raise ValueError(
            'The covariance "V" is singular, as when a column is constant or a sum of others, or '
            'the rows are fewer than the columns. Pass np.linalg.pinv(V) as "VI" instead.'
        )


def _square_matrix(options: Mapping[str, Any], name: str) -> Array:
    wanted = "a finite, square matrix with a row for each feature"
    matrix = numbers(options, name, 2, wanted)
    if matrix.shape[0] != matrix.shape[1] or not np.isfinite(matrix).all():
        fault = f"has shape {matrix.shape}" if np.isfinite(matrix).all() else "holds NaN or inf"
        raise ValueError(f'metric_params["{name}"] {fault}. It must be {wanted}.')
    return matrix


def _square_root(symmetric: Array) -> Array | None:
    """R, such that R R^T is the matrix. None if it has a negative eigenvalue."""
    own_sizes = np.sqrt(np.abs(symmetric.diagonal()))
    largest = own_sizes.max() or 1.0
    for share in NEGLIGIBLE_SHARES:
        # With a unit diagonal, a column on a small scale is not mistaken for rounding.
        sizes = np.where(own_sizes > share * largest, own_sizes, largest)
        with np.errstate(over="ignore"):
            scaled = symmetric / sizes / sizes[:, None]
        if not (np.abs(scaled) < 2).all():  # no entry of a square outweighs its diagonal
            continue
        eigenvalues, vectors = np.linalg.eigh(scaled)
        rounding = EIGENVALUE_ROUNDING * np.abs(eigenvalues).max()
        if eigenvalues[0] >= -rounding:
            roots = np.sqrt(np.where(eigenvalues > rounding / 100, eigenvalues, 0))
            # The symmetric root keeps the columns apart where it can, which suits the table scan.
            return sizes[:, None] * (vectors * roots) @ vectors.T
    return None

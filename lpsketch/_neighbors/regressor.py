"""SketchKNeighborsRegressor, and the targets that all regressors share."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.neighbors import KNeighborsRegressor

from lpsketch._core.checks import check_dense
from lpsketch._core.rows import as_dense, as_float
from lpsketch._core.snapshots import reader
from lpsketch._core.storage import public
from lpsketch._core.types import Array, MatrixLike
from lpsketch._neighbors.parameters import with_shared_docs
from lpsketch._neighbors.supervised import Supervised, SupervisedBase
from lpsketch._neighbors.weights import is_uniform, neighbour_weights


class Regressor(RegressorMixin, Supervised):
    def fit(self, X: MatrixLike, y: ArrayLike) -> Self:
        """Keep the rows of `X`, dense or sparse, with their targets, and set up the search."""
        return self._fit(X, y, partial=False)

    def partial_fit(self, X: MatrixLike, y: ArrayLike) -> Self:
        """Add rows and targets. If it fails, the model stays as it was."""
        return self._fit(X, y, partial=True)

    def _read_targets(self, y: Any) -> Array:
        return check_dense(y, "y", ensure_2d=False, copy=True, estimator=self)

    def _take_targets(self, y: Any, n_rows: int, *, first: bool, classes: Any) -> None:
        self._keep_targets(self._check_targets(y, n_rows), first=first)


@KNeighborsRegressor.register
@public
@with_shared_docs
class SketchKNeighborsRegressor(Regressor, SupervisedBase):
    """scikit-learn's `KNeighborsRegressor`, fast at every p.

    Parameters
    ----------
    $weights
    $parameters

    Attributes
    ----------
    $attributes

    Examples
    --------
    >>> from lpsketch import SketchKNeighborsRegressor
    >>> SketchKNeighborsRegressor(2).fit([[0], [1], [2], [3]], [0, 0, 1, 1]).predict([[1.5]])
    array([0.5])
    """

    @reader
    def predict(self, X: MatrixLike | None) -> Array:
        """The weighted mean of the neighbours' targets. ``X=None`` leaves each training row out."""
        queries = self._queries(X)
        found = self._kneighbors(queries, None)
        targets = as_dense(self._targets.take(found.rows.ravel()))
        targets = targets.reshape(*found.rows.shape, *targets.shape[1:])
        weights = neighbour_weights(found, self)
        is_unvoted = ~weights.any(axis=1)
        if is_uniform(self.weights) and weights.all():
            means = targets.mean(axis=1, dtype=np.float64)
        else:
            weights[is_unvoted] = 1
            shares = weights / weights.sum(axis=1, keepdims=True)
            means = np.einsum("qm,qm...->q...", shares, targets)
        if is_unvoted.any():
            every = as_float(self._all_targets())
            means[is_unvoted] = every.mean(axis=0)
            if queries is None:
                means[is_unvoted] += (means[is_unvoted] - every[is_unvoted]) / (len(every) - 1)
        # A plain mean has the dtype of the targets, as in scikit-learn.
        is_plain = is_uniform(self.weights) and targets.dtype.kind == "f"
        return means.astype(targets.dtype, copy=False) if is_plain else means

"""SketchKNeighborsRegressor."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.utils import check_array

from lpsketch._core.storage import public
from lpsketch._core.types import Array
from lpsketch._neighbors.docs import with_shared_docs
from lpsketch._neighbors.supervised import SupervisedBase


@public
@with_shared_docs
class SketchKNeighborsRegressor(RegressorMixin, SupervisedBase):
    """scikit-learn's `KNeighborsRegressor`, at matrix-product speed for even p.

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

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Keep the rows of `X`, dense or sparse, with their targets, and tune the search."""
        return self._fit(X, y, partial=False)

    def partial_fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Add rows and targets. If it fails, the model stays as it was."""
        return self._fit(X, y, partial=True)

    def predict(self, X: ArrayLike | None) -> Array:
        """The weighted mean of the neighbours' targets. ``X=None`` leaves each training row out."""
        return weighted_means(*self._neighbour_targets(X))

    def _take_targets(self, y: Any, n_rows: int, *, first: bool, classes: Any) -> None:
        y = check_array(self._check_targets(y, n_rows), ensure_2d=False, input_name="y", copy=True)
        self._keep_targets(y, first=first)


def weighted_means(targets: Array, weights: Array | None) -> Array:
    if weights is None:
        return targets.mean(axis=1)
    return np.einsum("qm,qm...->q...", weights / weights.sum(axis=1, keepdims=True), targets)

"""What the classifier and the regressor share: targets and weights."""

from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import MultiOutputMixin
from sklearn.utils import check_array

from lpsketch._core import checks
from lpsketch._core.rows import Rows
from lpsketch._core.types import Array
from lpsketch._neighbors.base import NeighborsBase
from lpsketch._planning.settings import Settings
from lpsketch._search.pairs import SAME_ROW, clipped


class SupervisedBase(MultiOutputMixin, NeighborsBase):
    weights: Any
    _targets: Rows

    def __init__(
        self,
        n_neighbors: int | None = 5,
        *,
        weights: Any = "uniform",
        algorithm: str = "auto",
        leaf_size: int = 30,
        p: float | None = 4,
        metric: Any = "minkowski",
        metric_params: dict[str, Any] | None = None,
        n_jobs: int | None = None,
        n_components: int | str = "auto",
        projection: str = "auto",
        estimator: str = "auto",
        rerank: bool = True,
        n_candidates: int | str = "auto",
        target_recall: float = 0.99,
        random_state: int | np.random.RandomState | None = 0,
        verbose: int = 0,
    ) -> None:
        self._set_arguments(locals())

    def _settings(self) -> Settings:
        check_weights(self.weights)
        return super()._settings()

    def _check_targets(self, y: Any, n_rows: int) -> Array:
        if y is None:
            raise ValueError(
                f"This {type(self).__name__} estimator requires y to be passed, "
                "but the target y is None."
            )
        y = y.toarray() if sparse.issparse(y) else y
        y = check_array(y, ensure_2d=False, dtype=None, input_name="y", estimator=self)
        if len(y) != n_rows:
            raise ValueError(
                f"Found input variables with inconsistent numbers of samples: {[n_rows, len(y)]}. "
                "Give one target for each row of X."
            )
        return y

    def _keep_targets(self, y: Array, *, first: bool) -> None:
        if not first and y.shape[1:] != self._targets.parts[0].shape[1:]:
            raise ValueError(
                f"y has shape {y.shape}, but earlier targets had {self._targets.parts[0].shape}. "
                "Give the same outputs in every batch."
            )
        self._targets = Rows(y) if first else self._targets.append(y)

    def _neighbour_targets(self, X: Any) -> tuple[Array, Array | None]:
        """The targets of each query's neighbours, and their weights."""
        distances, indices = self._kneighbors(self._queries(X), None)
        return targets_at(self._targets, indices), neighbour_weights(distances, self.weights)


def targets_at(targets: Rows, indices: Array) -> Array:
    found = targets.take(indices.ravel())
    return found.reshape(*indices.shape, *found.shape[1:])


def check_weights(weights: Any) -> None:
    named = isinstance(weights, str) and weights in ("uniform", "distance")
    wanted = "'uniform', 'distance', a callable or None"
    checks.require(named or weights is None or callable(weights), "weights", weights, wanted)


def neighbour_weights(distances: Array, weights: Any) -> Array | None:
    """None if all neighbours count alike."""
    check_weights(weights)
    if callable(weights):
        result = np.asarray(weights(clipped(distances)), dtype=np.float64)
        if result.shape != distances.shape or not np.isfinite(result).all():
            raise ValueError(
                f"The 'weights' function must return finite weights of shape {distances.shape}. "
                "Check how it treats a distance of zero."
            )
    elif weights == "distance":
        with np.errstate(divide="ignore", over="ignore"):
            result = 1 / clipped(distances)
        for matches in (np.isinf(result), distances == SAME_ROW):
            result = np.where(matches.any(axis=1, keepdims=True), matches, result)
    else:
        return None
    if not result.any(axis=1).all():
        raise ValueError(
            "All neighbors of some sample is getting zero weights. Change 'weights' so that at "
            "least one neighbour of each query counts."
        )
    return result

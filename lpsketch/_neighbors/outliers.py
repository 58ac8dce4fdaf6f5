"""SketchLocalOutlierFactor."""

import warnings
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any, Self

import numpy as np
from sklearn.base import OutlierMixin
from sklearn.neighbors import LocalOutlierFactor
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from lpsketch._core import checks
from lpsketch._core.pairs import Neighbours
from lpsketch._core.snapshots import reader, writer
from lpsketch._core.storage import public
from lpsketch._core.types import Array, Matrix, MatrixLike
from lpsketch._index.settings import Settings
from lpsketch._metrics.base import Metric
from lpsketch._metrics.names import kind_of
from lpsketch._neighbors.parameters import SketchParameters, with_shared_docs
from lpsketch._neighbors.queries import NearestQueries

# These have scikit-learn's values, so that scores and labels agree with its own.
AUTO_OFFSET = -1.5
LEAST_REACH = 1e-10  # keeps the density of repeated rows finite


def _needs_novelty(method: str, wanted: bool) -> Callable[[Any], bool]:
    def check(model: Any) -> bool:
        if bool(model.novelty) != wanted:
            raise AttributeError(
                f"{method} is not available when novelty={model.novelty}. With novelty=True, "
                "predict, decision_function and score_samples judge new rows. With novelty=False, "
                "fit_predict judges the training rows."
            )
        return True

    return check


def _check_defined(distances: Array, metric: Any) -> None:
    n_undefined = np.isnan(distances).sum(axis=1)
    if n_undefined.any():
        cause = (kind_of(metric) or Metric).undefined_for
        raise ValueError(
            f"Row {n_undefined.argmax()} of X has too few distances for an outlier factor, as "
            f"metric={metric!r} is not defined for {cause}. Drop such rows, or choose another "
            "metric."
        )


@LocalOutlierFactor.register
@public
@with_shared_docs
@dataclass(repr=False, eq=False)
class SketchLocalOutlierFactor(OutlierMixin, NearestQueries, SketchParameters):
    """scikit-learn's `LocalOutlierFactor`: how much denser a row's neighbours lie than it does.

    Parameters
    ----------
    n_neighbors : int, default=20
        The number of neighbours. All other rows are used if there are fewer.
    contamination : float or "auto", default="auto"
        The share of training rows to call outliers, up to 0.5. "auto" takes factors above 1.5.
    novelty : bool, default=False
        False judges the training rows, by `fit_predict`. True judges new rows, by `predict`,
        `decision_function` and `score_samples`.
    $search_parameters

    Attributes
    ----------
    negative_outlier_factor_ : array of shape (n_samples_fit_,)
        Each training row's score: near -1 for an inlier, and lower for an outlier.
    offset_ : float
        Scores below this are outliers.
    n_neighbors_ : int
        The number of neighbours in use.
    $attributes

    Examples
    --------
    >>> from lpsketch import SketchLocalOutlierFactor
    >>> SketchLocalOutlierFactor(2).fit_predict([[0], [1], [2], [3], [50]])
    array([ 1,  1,  1,  1, -1])
    """

    _stored_keys = NearestQueries._stored_keys | {
        "_k_distances": "_k_distances",
        "_mean_reaches": "_reaches",
    }

    n_neighbors: int = 20
    _: KW_ONLY
    contamination: Any = "auto"
    novelty: bool = False

    def fit(self, X: MatrixLike, y: object = None) -> Self:
        """Keep the rows of `X`, dense or sparse, and score each of them. `y` is ignored."""
        return self._fit(X, None, partial=False)

    @available_if(_needs_novelty("fit_predict", False))
    @writer
    def fit_predict(self, X: MatrixLike, y: object = None) -> Array:
        """Fit, and return 1 for each inlier of `X` and -1 for each outlier. Not for `novelty`."""
        return self._fit(X, None, partial=False)._predict()

    @available_if(_needs_novelty("predict", True))
    @reader
    def predict(self, X: MatrixLike | None = None) -> Array:
        """1 for each inlier and -1 for each outlier. None is the training rows. Needs `novelty`."""
        return self._predict(X)

    @available_if(_needs_novelty("decision_function", True))
    @reader
    def decision_function(self, X: MatrixLike) -> Array:
        """`score_samples` less `offset_`, so negative for outliers. Needs `novelty`."""
        return self._scores(X) - self.offset_

    @available_if(_needs_novelty("score_samples", True))
    @reader
    def score_samples(self, X: MatrixLike) -> Array:
        """Minus the local outlier factor of each new row. Needs `novelty`."""
        return self._scores(X)

    def _predict(self, X: Any = None) -> Array:
        return np.where(self._scores(X) < self.offset_, -1, 1)

    def _settings(self) -> Settings:
        checks.check_count("n_neighbors", self.n_neighbors)
        checks.check_flag("novelty", self.novelty)
        share = self.contamination
        valid = checks.is_auto(share) or (isinstance(share, Real) and 0 < float(share) <= 0.5)
        checks.require(valid, "contamination", share, 'above 0 and at most 0.5, or "auto"')
        return super()._settings()

    def _finish_fit(self, rows: Matrix) -> None:
        count, n_rows = int(self.n_neighbors), self.n_samples_fit_
        if count > n_rows:
            warnings.warn(
                f"n_neighbors ({count}) is greater than the total number of samples ({n_rows}), "
                "so n_neighbors will be set to (n_samples - 1).",
                stacklevel=5,
            )
        self.n_neighbors_ = max(1, min(count, n_rows - 1))
        found = self._kneighbors(None, self.n_neighbors_)
        self._k_distances = found.shown[:, -1].copy()
        self._mean_reaches = self._mean_reach(found)
        scores = self._negative_factors(found, rows)
        self.negative_outlier_factor_ = scores
        self.offset_ = AUTO_OFFSET
        if not checks.is_auto(self.contamination):
            self.offset_ = float(np.percentile(scores, 100 * float(self.contamination)))
        # A row whose neighbours all equal it has no finite density.
        if found.is_equal[:, -1].any():
            warnings.warn(
                "Duplicate values are leading to incorrect results. Increase the number of "
                "neighbors for more accurate results. Or drop the repeated rows.",
                stacklevel=5,
            )

    def _scores(self, X: Any) -> Array:
        check_is_fitted(self)
        rows = self._queries(X)
        if rows is None:
            return self.negative_outlier_factor_.copy()
        return self._negative_factors(self._kneighbors(rows, self.n_neighbors_), rows)

    def _mean_reach(self, found: Neighbours) -> Array:
        """One over the local density. No row is reached sooner than its own last neighbour."""
        with np.errstate(over="ignore"):
            reaches = np.maximum(found.shown, self._k_distances[found.rows])
            return reaches.mean(axis=1) + LEAST_REACH

    def _negative_factors(self, found: Neighbours, rows: Matrix) -> Array:
        _check_defined(found.distances, self.metric)
        with np.errstate(over="ignore", invalid="ignore"):
            ratios = self._mean_reach(found)[:, None] / self._mean_reaches[found.rows]
            factors = ratios.mean(axis=1).astype(
                np.float32 if rows.dtype == np.float32 else np.float64
            )
        if not np.isfinite(factors).all():
            raise ValueError(
                f"Some distances, or their ratios, are too large for {factors.dtype}, "
                "so the outlier factors cannot be computed. Use a larger p, or rescale the rows."
            )
        return -factors

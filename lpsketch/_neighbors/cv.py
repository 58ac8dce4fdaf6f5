"""SketchKNeighborsClassifierCV and SketchKNeighborsRegressorCV."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin, clone
from sklearn.metrics import check_scoring
from sklearn.utils import Tags, get_tags
from sklearn.utils.validation import check_is_fitted

from lpsketch._core import checks
from lpsketch._core.pairs import Neighbours
from lpsketch._core.rows import as_dense
from lpsketch._core.snapshots import writer
from lpsketch._core.storage import Stored, public
from lpsketch._core.threads import Runner
from lpsketch._core.types import Array, MatrixLike
from lpsketch._neighbors.arguments import uses_p
from lpsketch._neighbors.classifier import SketchKNeighborsClassifier
from lpsketch._neighbors.grid import Setting, grid_of, ranks_of, results_of
from lpsketch._neighbors.parameters import SketchParameters
from lpsketch._neighbors.queries import NearestQueries
from lpsketch._neighbors.regressor import SketchKNeighborsRegressor
from lpsketch._neighbors.sources import OwnIndex, forwarded

TUNED = ("n_neighbors", "p", "weights")
Scorer = Callable[[Any, Any, Any], Any]


def _best(search: Any) -> Any:
    check_is_fitted(search)
    return search.best_estimator_


def _of_best_estimator(name: str) -> Any:
    """An attribute that the best model holds. Other libraries, such as shap, assign to these."""
    return property(
        lambda search: getattr(_best(search), name),
        lambda search, value: setattr(_best(search), name, value),
        lambda search: delattr(_best(search), name),
    )


@dataclass(repr=False, eq=False)
class _NeighborsCV(Stored, BaseEstimator, SketchParameters):
    _kind: ClassVar[type]
    n_features_in_ = _of_best_estimator("n_features_in_")
    feature_names_in_ = _of_best_estimator("feature_names_in_")

    n_neighbors: Any = (1, 3, 5, 7, 9)
    _: KW_ONLY
    weights: Any = ("uniform", "distance")
    scoring: str | Scorer | None = None

    @writer
    def fit(self, X: MatrixLike, y: Any) -> Self:
        """Search the rows of `X` once for each p, score every setting, and keep the best model."""
        grid = grid_of({name: getattr(self, name) for name in TUNED})
        scorer = self._scorer()
        for setting in grid:  # so that a bad last value does not wait for the searches before it
            checks.check_count("n_neighbors", setting["n_neighbors"])
            self._model(setting)._settings()
        if len({setting["p"] for setting in grid}) > 1 and not uses_p(self):
            grid = grid_of({name: getattr(self, name) for name in TUNED if name != "p"})
        widest = max(setting["n_neighbors"] for setting in grid)
        orders = list(dict.fromkeys(setting.get("p") for setting in grid))
        say = Runner(verbose=self.verbose).say
        scores = np.full(len(grid), np.nan)
        scored = np.zeros(len(grid), bool)
        for number, p in enumerate(orders, 1):
            say(f"p = {p} ({number} of {len(orders)}): finding each row's {widest} neighbours")
            model = self._model({"n_neighbors": widest, "p": p})
            model.fit(X, y)
            source = LeftOut(model, X, widest)
            for place, setting in enumerate(grid):
                if setting.get("p") == p:
                    score = scorer(model._answering_from(source, **setting), X, as_dense(y))
                    scores[place] = _one_number(score)
                    scored[place] = True
                    say(f"{setting}: score {scores[place]:.6g}")
            best = int(np.flatnonzero(scored)[ranks_of(scores[scored]).argmin()])
            if grid[best].get("p") == p:
                best_model = model
            del model, source  # or a third model would be alive during the next fit
        self.cv_results_ = results_of(grid, scores)
        self.best_index_ = best
        self.best_params_ = dict(grid[best])
        self.best_score_ = float(scores[best])
        self.best_estimator_ = best_model.set_params(**grid[best])
        return self

    def build_index(self) -> Self:
        """Build the best model's index."""
        _best(self).build_index()
        return self

    kneighbors = forwarded(NearestQueries.kneighbors, _best)
    kneighbors_graph = forwarded(NearestQueries.kneighbors_graph, _best)

    def __sklearn_tags__(self) -> Tags:
        return get_tags(self._kind(metric=vars(self)["metric"]))

    def _model(self, setting: Setting) -> Any:
        arguments = self.get_params(deep=False)
        shared = {name: arguments[name] for name in arguments.keys() - {*TUNED, "scoring"}}
        return clone(self._kind(**shared, **setting))

    def _scorer(self) -> Scorer:
        if self.scoring is None:
            return self._default_scorer
        valid = isinstance(self.scoring, str) or callable(self.scoring)
        checks.require(valid, "scoring", self.scoring, "one scorer, the name of one, or None")
        return check_scoring(scoring=self.scoring)

    def _default_scorer(self, model: Any, X: Any, y: Any) -> float:
        predicted = model.predict(X).reshape(model.n_samples_fit_, -1)
        return self._row_scores(np.asarray(y).reshape(predicted.shape), predicted).mean()

    def _row_scores(self, true: Array, predicted: Array) -> Array:
        """What each fold of `LeaveOneOut` would score. Both have shape (rows, outputs)."""
        raise NotImplementedError


class LeftOut(OwnIndex):
    """Answers for the training `rows` alone, from one search for their `count` nearest."""

    def __init__(self, model: Any, rows: Any, count: int) -> None:
        super().__init__(model._index)
        self.rows = rows
        self.found = super().nearest(None, model._n_searched(None, count), None, model._runner())

    def queries(self, model: Any, X: Any) -> None:
        if X is not None and X is not self.rows:
            raise ValueError(
                "Only the X that the scorer is given has leave-one-out predictions. Predict for "
                "that very object, and select from the result."
            )

    def nearest(self, X: Any, count: int, among: Array | None, runner: Runner) -> Neighbours:
        if among is not None or count > self.found.rows.shape[1]:
            return super().nearest(X, count, among, runner)
        return Neighbours(self.found.distances[:, :count], self.found.rows[:, :count])


def _one_number(score: Any) -> float:
    score = score.item() if isinstance(score, np.ndarray | np.generic) and not score.ndim else score
    if not isinstance(score, Real):
        raise ValueError(f"scoring must return one number, but it returned {score!r}.")
    return float(score)


@public
class SketchKNeighborsClassifierCV(ClassifierMixin, _NeighborsCV):
    """`SketchKNeighborsClassifier`, with m, the weights and p chosen by leave-one-out.

    One search of the training rows for each p scores every m and weighting. With exact search
    and the default scoring, the scores are those of ``GridSearchCV(cv=LeaveOneOut())``. The
    arguments that are not listed here go to every model as they are.

    Parameters
    ----------
    n_neighbors : int or list of int, default=(1, 3, 5, 7, 9)
        The values of m to try, each below the number of rows.
    weights : str, callable or a list of them, default=("uniform", "distance")
        The weightings to try.
    p : float or list of float, default=4
        The orders to try. Each costs one fit and one search. If the metric has no p, a list of
        them costs one search, and p is left out of the results.
    scoring : str, callable or None, default=None
        None is accuracy. A scorer is called once for each setting, with all of `X` and `y`
        and a model whose answers for that `X` leave each row out. `score` is always accuracy.

    Attributes
    ----------
    cv_results_ : dict
        `params`, `param_n_neighbors`, `param_p`, `param_weights`, `mean_test_score` and
        `rank_test_score`, in the order of `GridSearchCV`.
    best_index_, best_params_, best_score_ : int, dict and float
        The first setting of rank 1.
    best_estimator_ : SketchKNeighborsClassifier
        The model that was searched at the best p, set to the best m and weights.
    classes_, n_features_in_, feature_names_in_
        As in scikit-learn.

    Examples
    --------
    >>> from lpsketch import SketchKNeighborsClassifierCV
    >>> X, y = [[0], [1], [2], [7], [8], [9]], [0, 0, 0, 1, 1, 1]
    >>> SketchKNeighborsClassifierCV([5, 3], weights="uniform", p=[1, 4]).fit(X, y).best_params_
    {'n_neighbors': 3, 'p': 1, 'weights': 'uniform'}
    """

    _kind = SketchKNeighborsClassifier
    classes_ = _of_best_estimator("classes_")
    predict = forwarded(SketchKNeighborsClassifier.predict, _best)
    predict_proba = forwarded(SketchKNeighborsClassifier.predict_proba, _best)

    def _row_scores(self, true: Array, predicted: Array) -> Array:
        return (true == predicted).all(axis=1)


@public
class SketchKNeighborsRegressorCV(RegressorMixin, _NeighborsCV):
    """`SketchKNeighborsRegressor`, with m, the weights and p chosen by leave-one-out.

    Its arguments and attributes are those of `SketchKNeighborsClassifierCV`, without
    `classes_`. ``scoring=None`` is the negative mean squared error, as one left-out row has no
    R². `score` is always R².

    Examples
    --------
    >>> from lpsketch import SketchKNeighborsRegressorCV
    >>> X, y = [[0], [1], [2], [3]], [0, 1, 2, 3]
    >>> SketchKNeighborsRegressorCV([1, 2], weights="uniform").fit(X, y).best_score_
    -1.0
    """

    _kind = SketchKNeighborsRegressor
    predict = forwarded(SketchKNeighborsRegressor.predict, _best)

    def _row_scores(self, true: Array, predicted: Array) -> Array:
        return -((true.astype(np.float64) - predicted) ** 2).mean(axis=1)

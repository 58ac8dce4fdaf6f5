"""SketchKNeighborsClassifierCV and SketchKNeighborsRegressorCV."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin, clone, is_classifier
from sklearn.metrics import check_scoring
from sklearn.model_selection import check_cv
from sklearn.utils import Tags, get_tags
from sklearn.utils.metadata_routing import get_routing_for_object
from sklearn.utils.validation import check_is_fitted

from lpsketch._core import checks
from lpsketch._core.rows import as_dense
from lpsketch._core.snapshots import writer
from lpsketch._core.storage import Stored, public
from lpsketch._core.threads import Runner
from lpsketch._core.types import Array, MatrixLike
from lpsketch._neighbors.arguments import needs_even_p, uses_p
from lpsketch._neighbors.classifier import SketchKNeighborsClassifier
from lpsketch._neighbors.grid import Setting, grid_of, ranks_of, results_of
from lpsketch._neighbors.labels import classes_in
from lpsketch._neighbors.parameters import SketchParameters
from lpsketch._neighbors.queries import NearestQueries
from lpsketch._neighbors.regressor import SketchKNeighborsRegressor
from lpsketch._neighbors.scoring import Scorer, scores_of
from lpsketch._neighbors.sources import forwarded
from lpsketch._neighbors.supervised import check_given
from lpsketch._neighbors.weights import spelled_out

TUNED, DEFAULT_ORDERS = ("n_neighbors", "p", "weights"), (1, 2, 4)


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
    p: Any = DEFAULT_ORDERS
    scoring: str | Scorer | None = None
    cv: Any = None

    @writer
    def fit(self, X: MatrixLike, y: Any, groups: ArrayLike | None = None) -> Self:
        """Search once for each p and fold, score every setting, and keep the best model.

        `groups` has a label for each row, and goes to the splitter.
        """
        grid, scorer, folds = self._grid(), self._scorer(), self._folds(X, y, groups)
        widest = max(setting["n_neighbors"] for setting in grid)
        orders = list(dict.fromkeys(setting.get("p") for setting in grid))
        say = Runner(verbose=self.verbose).say
        scores = np.full((len(grid), len(folds) or 1), np.nan)
        scored: list[int] = []
        for number, p in enumerate(orders, 1):
            say(f"p = {p} ({number} of {len(orders)}): finding each row's {widest} neighbours")
            places = [place for place, setting in enumerate(grid) if setting.get("p") == p]
            settings = [grid[place] for place in places]
            model = self._model(settings[0] | {"n_neighbors": widest})
            scored_model = self._for_folds(model, y) if folds else model
            scores[places] = scores_of(scored_model, settings, scorer, X, y, folds)
            for place in places:
                say(f"{grid[place]}: score {scores[place].mean():.6g}")
            scored = sorted(scored + places)
            best = scored[ranks_of(scores[scored].mean(axis=1)).argmin()]
            if best in places:
                best_model = model.set_params(**grid[best])
        self.cv_results_ = results_of(grid, scores, has_folds=bool(folds))
        self.best_index_ = best
        self.best_params_ = dict(grid[best])
        self.best_score_ = float(scores[best].mean())
        self.best_estimator_ = best_model.fit(X, y) if folds else best_model
        self.n_splits_ = len(folds) or best_model.n_samples_fit_
        return self

    def build_index(self) -> Self:
        """Build the best model's index."""
        _best(self).build_index()
        return self

    kneighbors = forwarded(NearestQueries.kneighbors, _best)
    kneighbors_graph = forwarded(NearestQueries.kneighbors_graph, _best)

    def __sklearn_tags__(self) -> Tags:
        return get_tags(self._kind(metric=vars(self)["metric"]))

    def get_metadata_routing(self) -> Any:
        """Unless `set_fit_request` says otherwise, it requests `groups` as its splitter does."""
        request = super().get_metadata_routing()
        if request.fit.requests["groups"] is None:
            wanted = get_routing_for_object(self.cv).split.requests.get("groups", False)
            request.fit.add_request(param="groups", alias=wanted)
        return request

    def _grid(self) -> list[Setting]:
        choices = {name: getattr(self, name) for name in TUNED}
        if isinstance(self.p, tuple) and self.p == DEFAULT_ORDERS:
            if not uses_p(self):
                del choices["p"]
            elif needs_even_p(self):
                choices["p"] = list(filter(checks.is_even, DEFAULT_ORDERS))
        grid = grid_of(choices)
        for setting in grid:  # so that a bad last value does not wait for the searches before it
            checks.check_count("n_neighbors", setting["n_neighbors"])
            self._model(setting)._settings()
        if len({setting.get("p") for setting in grid}) > 1 and not uses_p(self):
            del choices["p"]
        return grid_of(choices)

    def _folds(self, X: MatrixLike, y: Any, groups: ArrayLike | None) -> list[Any]:
        """Drawn once, as a splitter may shuffle. Leave-one-out has none."""
        if self.cv is None and groups is not None:
            raise ValueError(
                f"{type(self).__name__} was given groups, but cv=None leaves out one row at a "
                "time, which lets a row see its own group. Set cv=GroupKFold()."
            )
        if self.cv is None:
            return []
        check_given(self, y)
        folds = list(check_cv(self.cv, y, classifier=is_classifier(self)).split(X, y, groups))
        checks.require(folds, "cv", self.cv, "a splitter, or splits that are not used up")
        return folds

    def _model(self, setting: Setting) -> Any:
        arguments = self.get_params(deep=False)
        shared = {name: arguments[name] for name in arguments.keys() - {*TUNED, "scoring", "cv"}}
        return clone(self._kind(**shared, **setting))

    def _for_folds(self, model: Any, y: Any) -> Any:
        return model

    def _scorer(self) -> Scorer:
        if self.scoring is None and self.cv is None:
            return self._default_scorer
        valid = isinstance(self.scoring, str | None) or callable(self.scoring)
        checks.require(valid, "scoring", self.scoring, "one scorer, the name of one, or None")
        return check_scoring(self._kind(), scoring=self.scoring)

    def _default_scorer(self, model: Any, X: Any, y: Any) -> float:
        predicted = model.predict(X).reshape(model.n_samples_fit_, -1)
        return self._row_scores(np.asarray(y).reshape(predicted.shape), predicted).mean()

    def _row_scores(self, true: Array, predicted: Array) -> Array:
        """What each fold of `LeaveOneOut` would score. Both have shape (rows, outputs)."""
        raise NotImplementedError


@public
@dataclass(repr=False, eq=False)
class SketchKNeighborsClassifierCV(ClassifierMixin, _NeighborsCV):
    """`SketchKNeighborsClassifier`, with m, the weights and p chosen by cross-validation.

    One search for each p and fold scores every m and weighting. With exact search, the scores are
    those of `GridSearchCV` with the same splitter. The arguments that are not listed here, such
    as `class_weight`, go to every model as they are.

    Parameters
    ----------
    n_neighbors : int or list of int, default=(1, 3, 5, 7, 9)
        The values of m to try, each below the number of rows.
    weights : str, callable or a list of them, default=("uniform", "distance")
        The weightings to try.
    p : float or list of float, default=(1, 2, 4)
        The orders to try. The default leaves out 1 if a random projection needs an even p. If the
        metric has no p, a list of them costs one search, and p is left out of the results.
    scoring : str, callable or None, default=None
        None is accuracy. `score` is always accuracy.
    cv : splitter, int, list of splits or None, default=None
        As in `GridSearchCV`, but None is leave-one-out, from a single search for each p. A scorer
        is then called with all of `X` and `y`, and a model whose answers for that `X` leave each
        row out. Only the "balanced" weights in its probabilities count that row too, as they
        would otherwise give its label away to a score such as the AUC.

    Attributes
    ----------
    cv_results_ : dict
        `params`, `param_n_neighbors`, `param_p`, `param_weights`, `mean_test_score` and
        `rank_test_score`, in the order of `GridSearchCV`. With a `cv`, it also has
        `std_test_score`, and `split0_test_score` and so on.
    n_splits_ : int
        The number of folds.
    best_index_, best_params_, best_score_ : int, dict and float
        The first setting of rank 1.
    best_estimator_ : SketchKNeighborsClassifier
        The best setting, fitted on all rows.
    classes_, n_features_in_, feature_names_in_
        As in scikit-learn.

    Examples
    --------
    >>> from lpsketch import SketchKNeighborsClassifierCV
    >>> X, y = [[0], [1], [2], [7], [8], [9]], [0, 0, 0, 1, 1, 1]
    >>> SketchKNeighborsClassifierCV([5, 3], weights="uniform", p=[1, 4]).fit(X, y).best_params_
    {'n_neighbors': 3, 'p': 1, 'weights': 'uniform'}
    """

    _: KW_ONLY
    class_weight: Any = None

    _kind = SketchKNeighborsClassifier
    classes_ = _of_best_estimator("classes_")
    predict = forwarded(SketchKNeighborsClassifier.predict, _best)
    predict_proba = forwarded(SketchKNeighborsClassifier.predict_proba, _best)

    def _for_folds(self, model: Any, y: Any) -> Any:
        """A fold's training rows may lack a class that has a weight."""
        if self.class_weight is None:
            return model
        classes = classes_in(model._read_targets(as_dense(y)))
        return clone(model).set_params(class_weight=spelled_out(self.class_weight, classes))

    def _row_scores(self, true: Array, predicted: Array) -> Array:
        return (true == predicted).all(axis=1)


@public
class SketchKNeighborsRegressorCV(RegressorMixin, _NeighborsCV):
    """`SketchKNeighborsRegressor`, with m, the weights and p chosen by cross-validation.

    Its arguments and attributes are those of `SketchKNeighborsClassifierCV`, without
    `class_weight` and `classes_`. ``scoring=None`` is R², but with ``cv=None`` it is the negative
    mean squared error, as one left-out row has no R². `score` is always R².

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

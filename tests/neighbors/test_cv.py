import copy
import pickle
import warnings
import weakref

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import config_context, metrics
from sklearn.base import clone
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    KFold,
    LeaveOneOut,
    TimeSeriesSplit,
    cross_val_predict,
    cross_val_score,
)
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks as checks

from lpsketch import (
    LpSketchTransformer,
    SketchedLpMetric,
    SketchKNeighborsClassifier,
    SketchKNeighborsClassifierCV,
    SketchKNeighborsRegressorCV,
)
from tests.helpers import curved, true_distances

# No two distances tie, even at p = inf: scikit-learn breaks ties in no fixed order.
X, QUERIES = np.split(np.random.RandomState(0).rand(34, 6), [24])
Y = (X[:, 0] > 0.5) + 2 * (X[:, 1] > 0.5)
WORDS = np.array(["d", "b", "c", "a"])[Y]
CLASSIFIERS = SketchKNeighborsClassifierCV, KNeighborsClassifier, "accuracy"
REGRESSORS = SketchKNeighborsRegressorCV, KNeighborsRegressor, "neg_mean_squared_error"
SMALL = {"n_neighbors": [3, 1], "weights": ["distance"], "p": [4]}


def fading(distances):
    return np.exp(-5 * distances)


def assert_as_grid_search(kinds, grid, rows, y, form=np.asarray, **shared):
    ours, theirs, scoring = kinds
    model = ours(**grid, **shared, target_recall=1.0).fit(form(rows), y)
    peer = GridSearchCV(theirs(**shared), grid, scoring=scoring)
    peer.set_params(cv=LeaveOneOut()).fit(rows, y)
    assert model.cv_results_["params"] == peer.cv_results_["params"]
    for key in model.cv_results_.keys() - {"params", "mean_test_score"}:
        assert model.cv_results_[key].tolist() == peer.cv_results_[key].tolist()
    assert_allclose(model.cv_results_["mean_test_score"], peer.cv_results_["mean_test_score"])
    assert (model.best_index_, model.best_params_) == (peer.best_index_, peer.best_params_)
    assert model.best_score_ == pytest.approx(peer.best_score_)
    return model, peer


@pytest.mark.parametrize(("kinds", "y"), [(CLASSIFIERS, WORDS), (REGRESSORS, X[:, 0])])
def test_scores_ranks_and_the_best_model_are_those_of_grid_search(kinds, y):
    grid = {"n_neighbors": [4, 2], "weights": [fading, "uniform"], "p": [np.inf, 4]}
    model, peer = assert_as_grid_search(kinds, grid, X, y)
    best = pickle.loads(pickle.dumps(model))
    assert best.predict(QUERIES).tolist() == pytest.approx(peer.predict(QUERIES).tolist())
    assert_allclose(best.kneighbors(QUERIES), peer.best_estimator_.kneighbors(QUERIES))
    assert best.best_params_.items() <= best.best_estimator_.get_params().items()


@pytest.mark.parametrize(
    ("kinds", "rows", "y", "form"),
    [
        (CLASSIFIERS, X, np.c_[Y % 2, Y // 2], sparse.csr_array),
        (CLASSIFIERS, np.r_[X[:14], X[:5]], pd.Series(np.r_[WORDS[:14], WORDS[:5]]), pd.DataFrame),
        (CLASSIFIERS, X, [*Y[1:], 9], np.ndarray.tolist),
        (REGRESSORS, X, X[:, :2], sparse.csc_matrix),
    ],
    ids=["two labels", "duplicates", "a class of one", "two outputs"],
)
def test_other_kinds_of_rows_and_targets(kinds, rows, y, form):
    assert_as_grid_search(kinds, SMALL, rows, y, form)


def test_precomputed_distances():
    assert_as_grid_search(CLASSIFIERS, SMALL, true_distances(X, X), Y, metric="precomputed")


def test_a_tie_goes_to_the_first_setting_though_its_p_is_searched_later():
    def scorer(model, X, y):
        return (model.n_neighbors, model.p) in [(1, 4), (2, 2)]

    model = SketchKNeighborsClassifierCV([1, 2], weights=None, p=[2, 4], scoring=scorer).fit(X, Y)
    assert model.cv_results_["rank_test_score"].tolist() == [3, 1, 1, 3]
    assert (model.best_estimator_.n_neighbors, model.best_estimator_.p) == (1, 4)
    assert_allclose(model.kneighbors(QUERIES)[0][:, 0], true_distances(QUERIES, X).min(axis=1))


@pytest.mark.parametrize(
    ("scoring", "method", "measure"),
    [
        ("f1_macro", "predict", lambda y, found: metrics.f1_score(y, found, average="macro")),
        ("roc_auc", "predict_proba", lambda y, found: metrics.roc_auc_score(y, found[:, 1])),
        ("neg_log_loss", "predict_proba", lambda y, found: -metrics.log_loss(y, found)),
        (lambda model, X, y: model.score(X, y), "predict", metrics.accuracy_score),
    ],
)
def test_a_scorer_sees_all_left_out_predictions_at_once(scoring, method, measure):
    y = np.array(["yes", "no"])[Y % 2]
    model = SketchKNeighborsClassifierCV(np.array([3, 6]), weights="uniform", p=4, scoring=scoring)
    peer = KNeighborsClassifier(3, p=4)
    expected = measure(y, cross_val_predict(peer, X, y, cv=LeaveOneOut(), method=method))
    assert model.fit(X, y).cv_results_["mean_test_score"][0] == pytest.approx(expected)


def test_a_score_of_nan_ranks_last():
    def scorer(model, X, y):
        return np.nan if model.p == 2 else -1

    with pytest.warns(UserWarning, match="non-finite"):
        model = SketchKNeighborsRegressorCV(1, weights=None, p=[2, 4], scoring=scorer).fit(X, Y)
    assert model.cv_results_["rank_test_score"].tolist() == [2, 1]
    assert model.best_estimator_.p == 4


@pytest.mark.parametrize("estimator", ["auto", "difference"])
def test_sketches_are_scored_by_their_metric(estimator):
    sketches = LpSketchTransformer(32, p=6, random_state=0).fit_transform(X)
    metric = SketchedLpMetric(6, estimator=estimator)
    model = SketchKNeighborsRegressorCV(3, weights="uniform", metric=metric).fit(sketches, Y)
    fitted = model.best_estimator_.metric_
    assert fitted.estimator == estimator.replace("auto", "shrunk")
    sums = fitted.pairwise(sketches, root=False)  # negative estimates still rank
    np.fill_diagonal(sums, np.inf)
    predicted = Y[sums.argsort()[:, :3]].mean(axis=1)
    assert model.best_score_ == pytest.approx(-np.mean((predicted - Y) ** 2))
    assert model.best_estimator_.metric is not metric


def test_a_sketched_search_scores_nearly_as_an_exact_one():
    rows, y = curved(1500)
    sketched, exact = (
        SketchKNeighborsClassifierCV(**options).fit(rows, y)
        for options in ({"projection": "learned"}, {"target_recall": 1.0})
    )
    assert sketched.best_estimator_.search_ == "sketch"
    assert_allclose(*(each.cv_results_["mean_test_score"] for each in (sketched, exact)), atol=0.01)


def test_each_p_is_searched_once_with_two_models_alive_at_most(calls, capsys):
    alive, counts = weakref.WeakSet(), []

    def scorer(model, X, y):
        alive.add(model._index)
        counts.append(len(alive))
        return -model.p

    SketchKNeighborsClassifierCV(p=[2, 4, 6, 8, 4], scoring=scorer, verbose=1).fit(X, Y)
    assert [call.n_queries for call in calls] == [len(X)] * 4
    assert max(counts) == 2
    assert "p = 8 (4 of 4)" in capsys.readouterr().out


GROUPS = np.arange(len(X)) % 6
SPLITTERS = {
    "groups": (GroupKFold(3), GROUPS),
    "a number": (2, None),
    "time": (TimeSeriesSplit(2), None),
    "a list": ([(np.arange(20, 4, -1), np.arange(4))], None),
}


@pytest.mark.parametrize(("cv", "groups"), SPLITTERS.values(), ids=SPLITTERS)
@pytest.mark.parametrize(
    ("kind", "peer", "rows", "y", "options"),
    [
        (*CLASSIFIERS[:2], pd.DataFrame(X), pd.Series(WORDS), {}),
        (*CLASSIFIERS[:2], true_distances(X, X), Y, {"metric": "precomputed"}),
        (*REGRESSORS[:2], X, X[:, :2], {}),
        (*REGRESSORS[:2], X.tolist(), list(Y), {"scoring": "neg_mean_absolute_error"}),
        (
            *(SketchKNeighborsClassifierCV, SketchKNeighborsClassifier, sparse.coo_array(X), Y > 2),
            {"class_weight": "balanced", "scoring": lambda m, X, y: m.predict_proba(X)[:, 0].std()},
        ),
    ],
)
def test_with_a_splitter_the_results_are_those_of_grid_search(
    cv, groups, kind, peer, rows, y, options
):
    grid = {"n_neighbors": [4, 2], "weights": ["uniform", fading], "p": [1, 3]}
    if "metric" in options:
        grid["p"] = [2]
    model = kind(**grid, **options, cv=cv).fit(rows, y, groups=groups)
    shared = {name: options[name] for name in options.keys() - {"scoring"}}
    search = GridSearchCV(peer(**shared), grid, scoring=options.get("scoring"), cv=cv)
    search.fit(rows, y, groups=groups)
    for key in (key for key in search.cv_results_ if key.endswith("_score")):
        assert_allclose(model.cv_results_[key], search.cv_results_[key], atol=1e-12)
    assert (model.best_params_, model.n_splits_) == (search.best_params_, search.n_splits_)
    assert_allclose(model.kneighbors(rows)[1], search.best_estimator_.kneighbors(rows)[1])


def test_each_p_and_fold_is_searched_once_and_all_get_the_same_folds(calls):
    tested = []
    options = {"cv": KFold(3, shuffle=True), "scoring": lambda _, X, y: tested.append(X) or 0}
    SketchKNeighborsRegressorCV(p=[1, 2], **options).fit(X, Y)
    assert [call.n_queries for call in calls] == [8] * 6
    assert_array_equal(*np.split(np.array(tested), 2))


def test_groups_need_a_splitter_and_a_group_splitter_needs_groups():
    with pytest.raises(ValueError, match=r"^SketchKNeighborsRegressorCV .*GroupKFold"):
        SketchKNeighborsRegressorCV().fit(X, Y, groups=GROUPS)
    with pytest.raises(ValueError, match="groups"):
        SketchKNeighborsRegressorCV(cv=GroupKFold(3)).fit(X, Y)


def test_groups_are_routed_if_the_splitter_takes_them():
    model = SketchKNeighborsRegressorCV([1, 3], cv=GroupKFold(2))
    expected = clone(model).fit(X, Y, groups=GROUPS).best_score_
    with config_context(enable_metadata_routing=True):
        assert make_pipeline(clone(model)).fit(X, Y, groups=GROUPS)[0].best_score_ == expected
        renamed = make_pipeline(clone(model).set_fit_request(groups="day"))
        assert renamed.fit(X, Y, day=GROUPS)[0].best_score_ == expected
        for inner in (model, SketchKNeighborsRegressorCV(1)):
            scores = cross_val_score(inner, X, Y, cv=GroupKFold(3), params={"groups": GROUPS})
            assert np.isfinite(scores).all()


@pytest.mark.parametrize(
    ("options", "orders"),
    [
        ({}, {1, 2, 4}),
        ({"algorithm": "sketch"}, {1, 2, 4}),
        ({"rerank": False}, {2, 4}),
        ({"algorithm": "sketch", "projection": "gaussian"}, {2, 4}),
        ({"metric": "cosine"}, {None}),
    ],
)
def test_the_default_tries_each_p_that_the_other_arguments_allow(options, orders):
    results = SketchKNeighborsClassifierCV(3, **options).fit(X, Y).cv_results_
    assert {setting.get("p") for setting in results["params"]} == orders


def test_leave_one_out_balances_each_rows_own_training_rows():
    kinds, y = (SketchKNeighborsClassifierCV, SketchKNeighborsClassifier, None), np.arange(24) % 2
    grid = {"n_neighbors": [2, 4], "weights": ["uniform"], "p": [2]}
    assert_as_grid_search(kinds, grid, X, y, class_weight="balanced")


def test_balanced_weights_do_not_give_a_left_out_label_away_to_the_auc():
    rng = np.random.RandomState(0)
    rows, y = rng.rand(6000, 2), rng.rand(6000) < 0.4
    model = SketchKNeighborsClassifierCV(3, weights=None, p=2, scoring="roc_auc")
    assert abs(model.set_params(class_weight="balanced").fit(rows, y).best_score_ - 0.5) < 0.03


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_neighbors": []}, "'n_neighbors'.*not empty"),
        ({"n_neighbors": [1, 2.5]}, "'n_neighbors'.*2.5"),
        ({"n_neighbors": [1, None]}, "'n_neighbors'.*None"),
        ({"n_neighbors": [1, 24]}, "fewer neighbours"),
        ({"p": [4, -1]}, "'p'.*-1"),
        ({"p": [[4]]}, "'p'"),
        ({"weights": ["uniform", "near"]}, "'weights'.*near"),
        ({"cv": 1}, "n_splits"),
        ({"cv": []}, "'cv'"),
        ({"cv": 2, "n_neighbors": 13}, "fewer neighbours"),
        ({"scoring": "best"}, "scoring"),
        ({"scoring": ["accuracy"]}, "one scorer"),
        ({"scoring": metrics.accuracy_score}, "make_scorer"),
        ({"scoring": lambda model, X, y: {"a": 1}}, "one number"),
        ({"scoring": lambda model, X, y: model.score(X[:5], y[:5])}, "that very object"),
    ],
)
def test_a_bad_argument_is_named_and_leaves_the_model_as_it_was(options, message):
    model = SketchKNeighborsClassifierCV().fit(X, Y)
    expected = model.predict_proba(QUERIES)
    with pytest.raises(ValueError, match=message):
        model.set_params(**options).fit(X[::-1], WORDS)
    assert_array_equal(model.predict_proba(QUERIES), expected)


ESTIMATORS = [SketchKNeighborsClassifierCV(), SketchKNeighborsRegressorCV()]


@checks.parametrize_with_checks(ESTIMATORS)
def test_scikit_learns_checks(estimator, check):
    if check.func is checks.check_class_weight_classifiers:
        # It wants one class to win nearly every vote, which no weight can do among few neighbours.
        estimator = clone(estimator).set_params(n_neighbors=[7, 9])
    with warnings.catch_warnings():
        # scikit-learn's own validation says this of the checks' DOK matrices.
        warnings.filterwarnings("ignore", "Can't check dok sparse matrix")
        check(estimator)


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=repr)
def test_column_names(estimator):
    checks.check_dataframe_column_names_consistency(type(estimator).__name__, clone(estimator))


@pytest.mark.parametrize("kind", [SketchKNeighborsClassifierCV, SketchKNeighborsRegressorCV])
def test_feature_names_can_be_cleared_on_a_copy_as_shap_does(kind):
    rows, y = np.random.RandomState(0).rand(30, 2), np.arange(30) % 2
    frame = pd.DataFrame(rows, columns=["a", "b"])
    model = kind().fit(frame, y)
    cleared = copy.deepcopy(model)
    cleared.feature_names_in_ = None
    assert_array_equal(cleared.predict(rows), model.predict(frame))
    with pytest.raises(ValueError, match="1 features"):
        cleared.predict(rows[:, :1])
    del cleared.feature_names_in_
    assert not hasattr(cleared, "feature_names_in_")
    assert list(model.feature_names_in_) == ["a", "b"]


@pytest.mark.parametrize("form", [np.asarray, list, pd.Series])
def test_a_weighted_class_may_be_missing_from_a_folds_training_rows(form):
    y = np.where(np.arange(24) < 3, "rare", WORDS)
    weights, grid = {"rare": 5, "a": 2.5}, {"n_neighbors": [3, 5], "weights": ["uniform"], "p": [2]}
    model = SketchKNeighborsClassifierCV(**grid, cv=KFold(3), class_weight=weights).fit(X, form(y))
    every = SketchKNeighborsClassifier(class_weight=dict.fromkeys(y, 1) | weights)
    expected = GridSearchCV(every, grid, cv=KFold(3)).fit(X, y).cv_results_["mean_test_score"]
    assert_allclose(model.cv_results_["mean_test_score"], expected)
    assert model.best_estimator_.class_weight == weights
    with pytest.raises(ValueError, match="class_weight"):
        model.set_params(class_weight={"Rare": 5}).fit(X, form(y))

import inspect

import numpy as np
import pandas as pd
import pytest
import sklearn
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import neighbors
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import Pipeline

import lpsketch
from lpsketch import (
    LpSketchTransformer,
    SketchedLpMetric,
    SketchKNeighborsClassifier,
    SketchKNeighborsRegressor,
    SketchNearestNeighbors,
)
from tests.helpers import PATHS, curved, dense, each_format, each_path, problems, true_distances

(X, Y), QUERIES = curved(200, 12), curved(20, 12, seed=1)[0]
NAMES = ["KNeighborsClassifier", "KNeighborsRegressor", "KNeighborsTransformer", "NearestNeighbors"]


def halving(distances):
    return 2.0 ** -np.arange(distances.shape[1]) + 0 * distances


@pytest.mark.parametrize("name", NAMES)
def test_every_argument_method_and_attribute_is_there(name):
    ours, theirs = getattr(lpsketch, f"Sketch{name}")(), getattr(neighbors, name)(p=4)
    assert theirs.get_params().items() <= ours.get_params().items()
    ours.fit(X, Y), theirs.fit(X, Y)
    for attribute in (key for key in dir(theirs) if not key.startswith("_")):
        mine, expected = getattr(ours, attribute), getattr(theirs, attribute)
        if inspect.isroutine(expected):
            wanted = [*inspect.signature(expected).parameters]
            assert [*inspect.signature(mine).parameters][: len(wanted)] == wanted
        else:
            assert np.all(mine == expected), attribute


@given(
    problems(),
    st.sampled_from([1, 2, 3, 4, 4, 6, np.inf]),
    st.sampled_from(["uniform", "distance", halving, None]),
    st.sampled_from([(), (2,)]),
    st.sampled_from([PATHS["exact"], PATHS["learned"], PATHS["random"]]),
)
def test_predictions_are_scikit_learns_ties_aside(problem, p, weights, outputs, path):
    rows, queries = problem
    m, true = min(4, rows.shape[0]), true_distances(queries, rows, p)
    y = np.random.RandomState(0).randint(3, size=(rows.shape[0], *outputs))
    first = np.sort(true, axis=1)[:, : m + 1]
    untied = (np.diff(first, axis=1) > 1e-5 * first[:, 1:]).all(axis=1)
    options = {"n_neighbors": m, "p": p, "weights": weights}
    for name in NAMES[:2]:
        ours = getattr(lpsketch, f"Sketch{name}")(n_candidates=rows.shape[0], **options, **path)
        theirs = getattr(neighbors, name)(algorithm="kd_tree", **options).fit(dense(rows), y)
        distances, indices = ours.fit(rows, y).kneighbors(queries)
        expected = theirs.kneighbors(dense(queries))
        assert_allclose(distances, expected[0], rtol=1e-6)
        assert_array_equal(indices[untied], expected[1][untied])
        assert_allclose(ours.predict(queries)[untied], theirs.predict(dense(queries))[untied], 1e-5)
        if hasattr(theirs, "predict_proba"):
            shares = ours.predict_proba(queries), theirs.predict_proba(dense(queries))
            mine, wanted = (np.hstack(each) if outputs else each for each in shares)
            assert_allclose(mine[untied], wanted[untied], rtol=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {"metric": "cosine"},
        {"metric": "manhattan", "algorithm": "ball_tree"},
        {"metric": "seuclidean", "metric_params": {"V": X.var(axis=0)}},
        {"metric": lambda a, b: np.abs(a - b).max()},
        {"p": 4, "metric_params": {"w": np.arange(12.0)}},
        {"p": None, "metric_params": {"p": 6}},
        {"p": 2.5},
        {"p": 2},
    ],
)
def test_other_metrics_give_scikit_learns_answers(options):
    ours, theirs = SketchNearestNeighbors(**options), neighbors.NearestNeighbors(**options)
    ours.fit(X), theirs.fit(X)
    assert ours.effective_metric_ == theirs.effective_metric_
    for queries in (QUERIES, None):
        for mine, expected in zip(
            ours.kneighbors(queries), theirs.kneighbors(queries), strict=True
        ):
            assert_allclose(mine, expected)
        graphs = (
            model.radius_neighbors_graph(queries, mode="distance") for model in (ours, theirs)
        )
        assert_allclose(*map(dense, graphs))


@pytest.mark.parametrize("p", [1, 3, np.inf])
def test_radius_queries_on_sparse_rows_work_for_any_p(p):
    model = SketchNearestNeighbors(p=p, radius=0.8).fit(sparse.csr_array(X))
    true = true_distances(QUERIES, X, p)
    graph = model.radius_neighbors_graph(QUERIES, mode="distance")
    assert_allclose(dense(graph), np.where(true <= 0.8, true, 0))


def test_p_in_metric_params_wins_with_scikit_learns_warning():
    with pytest.warns(SyntaxWarning, match="metric_params"):
        model = SketchNearestNeighbors(metric_params={"p": 6}).fit(X)
    assert_allclose(model.kneighbors(QUERIES)[0], np.sort(true_distances(QUERIES, X, 6))[:, :5])


def test_precomputed_distances_work_dense_sparse_and_in_cross_validation():
    square, expected = true_distances(X, X), cross_val_score(SketchKNeighborsClassifier(), X, Y)
    model = SketchKNeighborsClassifier(metric="precomputed")
    assert_allclose(cross_val_score(model, square, Y), expected)
    graphs = neighbors.KNeighborsTransformer(p=4).fit(X)
    found = model.fit(graphs.transform(X), Y).predict(graphs.transform(QUERIES))
    assert_array_equal(found, SketchKNeighborsClassifier().fit(X, Y).predict(QUERIES))


def test_no_x_means_leaving_each_row_out():
    for name in NAMES[:2]:
        ours, theirs = getattr(lpsketch, f"Sketch{name}")(), getattr(neighbors, name)(p=4)
        assert_allclose(ours.fit(X, Y).predict(None), theirs.fit(X, Y).predict(None))
        assert ours.score(None, Y) == pytest.approx(theirs.score(None, Y))


@each_format
def test_a_grid_over_p_scores_as_scikit_learns(form):
    grid = {"p": [1, 2, 3, 4, 6]}
    ours = GridSearchCV(SketchKNeighborsClassifier(), grid, error_score="raise").fit(form(X), Y)
    theirs = GridSearchCV(neighbors.KNeighborsClassifier(), grid).fit(X, Y)
    assert_allclose(*(search.cv_results_["mean_test_score"] for search in (ours, theirs)))


def test_grids_over_the_two_step_pipeline_run_in_parallel():
    knn = SketchKNeighborsClassifier(metric=SketchedLpMetric())
    pipeline = Pipeline([("sketch", LpSketchTransformer(random_state=0)), ("knn", knn)])
    grid = {
        "sketch__n_components": [1, 64],
        "knn__n_neighbors": [1, 5],
        "knn__metric__estimator": ["difference", "calibrated"],
    }
    search = GridSearchCV(pipeline, grid, n_jobs=2, cv=3, error_score="raise").fit(X, Y)
    assert search.best_params_["sketch__n_components"] == 64
    assert (
        search.best_score_ > cross_val_score(SketchKNeighborsClassifier(), X, Y, cv=3).mean() - 0.05
    )


@each_path
def test_global_pandas_output_changes_no_answer(path):
    frame = pd.DataFrame(X, columns=list("abcdefghijkl"))
    expected = SketchKNeighborsRegressor(**path).fit(X, Y).predict(X)
    with sklearn.config_context(transform_output="pandas"):
        assert_allclose(SketchKNeighborsRegressor(**path).fit(frame, Y).predict(frame), expected)


def test_reprs_show_only_what_was_set():
    model = SketchKNeighborsClassifier(3, metric=SketchedLpMetric(6))
    assert repr(model) == "SketchKNeighborsClassifier(metric=SketchedLpMetric(p=6), n_neighbors=3)"


def test_graphs_follow_the_sparse_interface():
    if "sparse_interface" not in sklearn.get_config():
        pytest.skip("this scikit-learn has no such setting")
    model = SketchNearestNeighbors().fit(X)
    for interface, kind in (("sparray", sparse.csr_array), ("spmatrix", sparse.csr_matrix)):
        with sklearn.config_context(sparse_interface=interface):
            assert type(model.kneighbors_graph()) is type(model.radius_neighbors_graph()) is kind

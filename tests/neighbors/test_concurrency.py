import copy
import multiprocessing
import pickle
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone, is_classifier
from sklearn.neighbors import NearestNeighbors

import lpsketch
from lpsketch import SketchKNeighborsRegressor
from tests.core.test_forks import in_a_fork, paused_inside
from tests.helpers import dense

X, Y = np.random.RandomState(0).rand(120, 3), np.arange(120) % 7


def sharded(estimator):
    pytest.importorskip("dask.array")
    return lpsketch.distributed.ShardedNeighbors(estimator)


@pytest.fixture
def frequent_switches():
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(interval)


class Paused:
    """An array whose reading waits for `pause`."""

    def __init__(self, values, pause):
        self.values, self.pause = values, pause

    def __array__(self, dtype=None, copy=None):
        self.pause()
        return self.values


@pytest.mark.parametrize("wrap", [clone, sharded])
@pytest.mark.parametrize(
    "estimator",
    [
        lpsketch.SketchKNeighborsClassifier(1),
        lpsketch.SketchKNeighborsRegressor(1),
        lpsketch.SketchRadiusNeighborsClassifier(1e-9),
        lpsketch.SketchRadiusNeighborsRegressor(1e-9),
    ],
)
def test_concurrent_batches_keep_their_targets_while_others_fail(
    estimator, wrap, frequent_switches
):
    model = wrap(estimator)
    options = {"classes": range(7)} if is_classifier(model) else {}

    def add(batch):
        model.partial_fit(X[batch], Y[batch], **options)
        with pytest.raises(ValueError, match="inconsistent"):
            model.partial_fit(X[batch], Y, **options)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(add, np.split(np.arange(120), 12)))
    assert model.n_samples_fit_ == 120
    assert_array_equal(model.predict(X), Y)


QUERIES = [
    (lpsketch.SketchKNeighborsClassifier(), "predict"),
    (lpsketch.SketchKNeighborsClassifier(), "predict_proba"),
    (lpsketch.SketchKNeighborsRegressor(), "predict"),
    (lpsketch.SketchKNeighborsTransformer(), "transform"),
    (lpsketch.SketchNearestNeighbors(), "kneighbors"),
    (lpsketch.SketchRadiusNeighborsClassifier(), "predict"),
    (lpsketch.SketchRadiusNeighborsClassifier(), "predict_proba"),
    (lpsketch.SketchRadiusNeighborsRegressor(), "predict"),
    (lpsketch.SketchRadiusNeighborsTransformer(), "transform"),
    (lpsketch.SketchLocalOutlierFactor(novelty=True), "decision_function"),
    (lpsketch.SketchKNeighborsClassifierCV(), "predict"),
]


@pytest.mark.parametrize(
    ("estimator", "method", "wrap"),
    [(*query, clone) for query in QUERIES] + [(*QUERIES[0], sharded)],
)
def test_a_query_that_a_refit_overtakes_answers_by_the_old_model(estimator, method, wrap):
    model, found = wrap(estimator).fit(X, Y), []
    query = getattr(model, method)
    expected = query(X)
    with paused_inside(lambda pause: found.append(query(Paused(X, pause)))):
        model.fit(X[:40, :2], Y[:40] + 9)
    assert_allclose(dense(found[0]), dense(expected))


def test_queries_and_copies_during_a_write_see_the_old_model_and_set_params_is_kept():
    model = SketchKNeighborsRegressor(1).fit(X, Y)
    with paused_inside(lambda pause: model.fit(X[:, :2], Paused(Y + 1, pause))):
        for seen in (model, pickle.loads(pickle.dumps(model)), copy.deepcopy(model)):
            assert_array_equal(seen.predict(X), Y)
        assert seen.partial_fit(X, Y).n_samples_fit_ == 240
        model.set_params(leaf_size=7)
    assert_array_equal(model.predict(X[:, :2]), Y + 1)
    assert model.leaf_size == 7


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_child_forked_during_a_write_can_write():
    model = SketchKNeighborsRegressor(1).fit(X[:50], Y[:50])
    with paused_inside(lambda pause: model.partial_fit(X, Paused(Y, pause))):
        assert in_a_fork(lambda: model.partial_fit(X[:9], Y[:9]).n_samples_fit_) == 59


def test_fit_transform_answers_for_its_own_rows(frequent_switches):
    model, start = lpsketch.SketchKNeighborsTransformer(), threading.Barrier(2, timeout=60)

    def shapes(n_rows):
        start.wait()
        return {model.fit_transform(X[:n_rows]).shape for _ in range(10)}

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(shapes, [20, 30])) == [{(20, 20)}, {(30, 30)}]


@pytest.mark.parametrize("wrap", [clone, sharded])
def test_a_warning_from_a_write_names_the_callers_line(wrap):
    with pytest.warns(UserWarning, match="column-vector") as caught:
        wrap(lpsketch.SketchKNeighborsClassifier()).fit(X, Y[:, None])
    assert caught[0].filename == __file__


@pytest.mark.parametrize("algorithm", ["brute", "ball_tree"])
def test_threads_inside_scikit_learn_leave_the_warning_filters(algorithm, frequent_switches):
    rows, before = np.random.RandomState(0).rand(300, 20) < 0.5, warnings.filters.copy()
    model = lpsketch.SketchNearestNeighbors(metric="russellrao", algorithm=algorithm).fit(rows)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda first: model.kneighbors(rows, among=range(first, 99)), range(60)))
    assert warnings.filters == before


@pytest.mark.parametrize("method", ["kneighbors", "radius_neighbors"])
@pytest.mark.parametrize("n_jobs", [1, 2])
def test_scikit_learn_gets_blocks_between_which_ctrl_c_can_stop_a_call(monkeypatch, method, n_jobs):
    rows, sizes = np.zeros((20000, 500), bool), []

    def interrupted(model, queries, *arguments):
        sizes.append(len(queries))
        raise KeyboardInterrupt

    model = lpsketch.SketchNearestNeighbors(metric="yule", n_jobs=n_jobs).fit(rows)
    monkeypatch.setattr(NearestNeighbors, method, interrupted)
    with pytest.raises(KeyboardInterrupt):
        getattr(model, method)(rows)
    assert 0 < sum(sizes) * rows.size < 1e9


def test_filters_that_another_thread_changes_during_a_query_stay_changed():
    def paused(pause):
        model = lpsketch.SketchNearestNeighbors(algorithm="brute", n_neighbors=1)
        model.set_params(metric=lambda a, b: pause() and 0.0).fit(X[:1]).kneighbors(X[:1])

    with paused_inside(paused):
        warnings.filterwarnings("ignore", "set meanwhile")
        expected = warnings.filters.copy()
    assert warnings.filters == expected

import os
import pickle
import subprocess
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import config_context, neighbors
from sklearn.base import clone, is_classifier, is_regressor
from sklearn.metrics import get_scorer
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsClassifier
from sklearn.utils import estimator_checks, get_tags

from lpsketch import (
    LpSketchTransformer,
    SketchedLpMetric,
    SketchKNeighborsClassifier,
    SketchKNeighborsClassifierCV,
    SketchKNeighborsRegressor,
    SketchKNeighborsTransformer,
    SketchLocalOutlierFactor,
    SketchNearestNeighbors,
    SketchRadiusNeighborsClassifier,
    SketchRadiusNeighborsRegressor,
    SketchRadiusNeighborsTransformer,
)
from lpsketch._core.threads import Runner
from tests.helpers import curved, eight_cores, gene_counts, recall
from tests.processes import METHOD, printed_by

dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")
distributed = pytest.importorskip("distributed")

from lpsketch.distributed import ShardedNeighbors, sketch  # noqa: E402

pytestmark = pytest.mark.xdist_group("cluster")
(X, Y), QUERIES = curved(3000), curved(100, seed=1)[0]
CHUNKS = (1400, 3, 597, 1000), (25, 15)
ROWS, LABELS, WORDS = X[:90], Y[:90], np.array(list("dbca"))[Y[:90]]


def chunked(rows):
    return da.from_array(rows, ((50, 1, 0, len(rows) - 51), 25))


def sharded(estimator, y=None):
    return ShardedNeighbors(estimator).fit(chunked(ROWS), y)


@pytest.fixture
def no_cluster():
    with dask.config.set(scheduler=dask.get):
        yield


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    printed_by("")  # starts the server of processes, before Dask can give it other imports
    with (
        dask.config.set({"distributed.worker.multiprocessing-method": METHOD}),
        distributed.LocalCluster(n_workers=2, **options) as cluster,
        cluster.get_client() as client,
    ):
        yield client


@pytest.mark.parametrize("chunks", [(70, -1), (-1, 7), (70, 13)])
@pytest.mark.parametrize(
    "options",
    [
        {"center": True},
        {"projection": "achlioptas", "matrices": "independent"},
        {"projection": "sparse", "p": 6},
        {"projection": "hashed"},
    ],
)
def test_sketches_equal_local_ones(client, options, chunks):
    transformer = LpSketchTransformer(16, random_state=0, **options)
    expected = clone(transformer).fit_transform(X[:200])
    assert_allclose(sketch(transformer, da.from_array(X[:200], chunks)), expected, atol=1e-10)


def test_sketching_is_lazy_and_takes_sparse_blocks(client):
    rows, transformer = da.from_array(X[:200], (70, 13)), LpSketchTransformer(8, random_state=0)
    found = sketch(transformer, rows.map_blocks(sparse.csr_array)).compute()
    assert_allclose(found, transformer.transform(X[:200]), atol=1e-10)
    bad = sketch(transformer, rows * np.nan)
    with pytest.raises(ValueError, match="NaN"):
        bad.compute()


@pytest.mark.parametrize(
    ("estimator", "y"),
    [
        (SketchKNeighborsClassifier(weights="distance"), np.array(list("abcd"))[Y]),
        (SketchKNeighborsClassifier(p=3), np.c_[Y, Y % 2]),
        (SketchKNeighborsClassifier(class_weight=["balanced", {0: 3}]), np.c_[Y > 0, Y]),
        (SketchKNeighborsClassifier(rerank=False, estimator="difference", n_components=16), Y),
        (SketchKNeighborsRegressor(), X[:, :2]),
    ],
)
def test_shards_answer_as_one_local_model_does(client, estimator, y):
    rows, local = X.round(1), clone(estimator).fit(X.round(1), y)
    model = ShardedNeighbors(estimator).fit(da.from_array(rows, CHUNKS), da.from_array(y, 900))
    for queries in (QUERIES, da.from_array(QUERIES, (30, 20))):
        distances, indices = model.kneighbors(queries)
        assert_allclose(distances, local.kneighbors(QUERIES)[0])
        assert_array_equal(indices, local.kneighbors(QUERIES)[1])
    assert_array_equal(model.predict(QUERIES), local.predict(QUERIES))
    assert_array_equal(pickle.loads(pickle.dumps(model)).predict(QUERIES), local.predict(QUERIES))
    if hasattr(local, "predict_proba"):
        assert_allclose(model.predict_proba(QUERIES)[0], local.predict_proba(QUERIES)[0])


def test_ties_across_shards_go_to_the_lower_index(client):
    rows = np.tile(X[:10], (30, 1))
    model = ShardedNeighbors(SketchNearestNeighbors()).fit(da.from_array(rows, 15))
    assert_array_equal(model.kneighbors(X[3:4], 25)[1], [3 + 10 * np.arange(25)])


def test_lazy_sketches_can_be_sharded(client):
    transformer = LpSketchTransformer(64, random_state=0)
    estimator = SketchNearestNeighbors(metric=SketchedLpMetric())
    model = ShardedNeighbors(estimator).fit(sketch(transformer, da.from_array(X, CHUNKS)))
    local, queries = clone(estimator).fit(transformer.transform(X)), transformer.transform(QUERIES)
    assert_allclose(model.kneighbors(queries), local.kneighbors(queries))
    assert_allclose(model.metric_.prior, local.metric_.prior)


@pytest.mark.parametrize("takes_rows", [False, True])
def test_all_shards_share_the_prior_that_one_model_would_learn(client, takes_rows):
    sketches = LpSketchTransformer(32, random_state=0).fit_transform(ROWS)
    local = SketchNearestNeighbors(metric=SketchedLpMetric())
    estimator = SketchNearestNeighbors(rerank=False, n_components=32) if takes_rows else local
    model, rows = ShardedNeighbors(clone(estimator)), ROWS if takes_rows else sketches
    for batch in (slice(1), slice(1, 40), slice(40, 60), slice(60, None)):
        model.partial_fit(da.from_array(rows[batch], (25, -1)))
        model = pickle.loads(pickle.dumps(model)) if batch.start == 1 else model
        local.partial_fit(sketches[batch])
        assert_allclose(model.metric_.prior, local.metric_.prior)
        assert_allclose(model.kneighbors(rows[-3:], 1)[0], local.kneighbors(sketches[-3:], 1)[0])
    assert_allclose(model.kneighbors()[0], local.kneighbors()[0])
    found, expected = (each.radius_neighbors_graph(radius=0.7) for each in (model, local))
    assert_array_equal(found.toarray(), expected.toarray())


def test_the_recall_of_shards_without_rows_is_that_of_the_estimator_in_use(no_cluster):
    rows, recalls = np.log1p(gene_counts(300)[0]), {}
    for name in ("auto", "shrunk", "difference"):
        estimator = SketchNearestNeighbors(rerank=False, n_components=64, estimator=name)
        recalls[name] = ShardedNeighbors(estimator).fit(da.from_array(rows, (150, -1))).recall_
    assert recalls["auto"] == recalls["shrunk"] > recalls["difference"]


def test_bad_input_is_refused(client):
    rows, model = da.from_array(X, CHUNKS), ShardedNeighbors(SketchKNeighborsClassifier())
    few, estimating = X[:9], SketchNearestNeighbors(rerank=False)
    for call, message in [
        (lambda: model.fit(rows[:, 0], Y), "two-dimensional"),
        (lambda: model.fit(rows[rows[:, 0] > 0], Y), "compute_chunk_sizes"),
        (lambda: model.fit(rows), "requires y"),
        (lambda: model.partial_fit(rows, Y), "classes must be passed"),
        (lambda: model.fit(rows, Y[1:]), "one a row"),
        (lambda: model.fit(rows * np.nan, Y), "NaN"),
        (lambda: model.fit(rows, Y).predict(QUERIES[:, 1:]), "features"),
        (lambda: model.kneighbors(QUERIES, 3001), "n_neighbors"),
        (lambda: model.kneighbors(None, 3000), "n_neighbors"),
        (lambda: ShardedNeighbors(estimating).fit(few * 1e50).kneighbors(), "Rescale"),
        (lambda: sharded(clone(estimating).set_params(projection="learned")), "learned"),
        (lambda: sharded(SketchNearestNeighbors(metric="precomputed")), "precomputed"),
        (lambda: sharded(SketchNearestNeighbors()).radius_neighbors(few, [1, 2]), "each query"),
        (lambda: sharded(SketchNearestNeighbors()).radius_neighbors(few, -1), "at least 0"),
        (lambda: sharded(SketchLocalOutlierFactor()), "cannot be sharded"),
        (lambda: sharded(SketchKNeighborsClassifierCV(), LABELS), "best_estimator_"),
        (lambda: sharded(SketchRadiusNeighborsClassifier(outlier_label="a"), LABELS), "same kind"),
        (lambda: sharded(SketchKNeighborsClassifier(), [None, *WORDS[1:]]), "None"),
        (lambda: sharded(SketchKNeighborsRegressor(), np.ma.masked_equal(LABELS, 0)), "mask"),
        (lambda: sharded(KNeighborsClassifier()), "lpsketch's neighbours estimators"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize("queries", [None, QUERIES[:20]], ids=["own rows", "queries"])
def test_graphs_and_radius_queries_are_scikit_learns(client, queries, monkeypatch):
    monkeypatch.setattr("lpsketch.distributed._querying.QUERIES_PER_TASK", 15)
    model = sharded(SketchNearestNeighbors(radius=0.7))
    peer = neighbors.NearestNeighbors(radius=0.7, p=4).fit(ROWS)
    for name in ("kneighbors_graph", "radius_neighbors_graph"):
        found, expected = (getattr(each, name)(queries, mode="distance") for each in (model, peer))
        assert_allclose(found.toarray(), expected.toarray())
    radii = np.linspace(0, 0.7, found.shape[0])
    distances, indices = model.radius_neighbors(queries, radii)
    expected = peer.radius_neighbors(queries, sort_results=True)
    for radius, *rows in zip(radii, distances, indices, *expected, strict=True):
        assert_allclose(rows[0], rows[2][rows[2] <= radius])
        assert_array_equal(rows[1], rows[3][rows[2] <= radius])


@pytest.mark.parametrize("queries", [None, QUERIES[:20]], ids=["own rows", "queries"])
@pytest.mark.parametrize("among", [LABELS == 1, np.arange(52, 70)], ids=["mask", "one shard"])
def test_a_filter_gives_the_answers_of_one_local_model(no_cluster, queries, among):
    local = SketchNearestNeighbors(radius=0.7).fit(ROWS)
    for name in ("kneighbors_graph", "radius_neighbors_graph"):
        found, expected = (
            getattr(each, name)(queries, mode="distance", among=among)
            for each in (sharded(local), local)
        )
        assert expected.nnz
        assert_allclose(found.toarray(), expected.toarray())


def test_a_row_is_left_out_of_its_own_answer_among_its_copies_in_other_shards(client):
    model = ShardedNeighbors(SketchNearestNeighbors()).fit(da.ones((6, 3), chunks=(2, 3)))
    assert model.kneighbors(n_neighbors=2)[1].tolist() == [[1, 2], [0, 2], *[[0, 1]] * 4]
    assert_array_equal(model.radius_neighbors_graph().toarray(), 1 - np.eye(6))


@pytest.mark.parametrize("estimator", ["difference", "calibrated", "margin"])
def test_sharded_sketches_can_be_their_own_queries(no_cluster, estimator):
    sketches = LpSketchTransformer(32, random_state=0).fit_transform(ROWS)
    metric = SketchedLpMetric(estimator=estimator)
    sums = metric.pairwise(sketches, root=False) + np.diag(np.full(len(ROWS), np.inf))
    for rows, options in [
        (sketches, {"metric": metric}),
        (ROWS, {"rerank": False, "n_components": 32, "estimator": estimator}),
    ]:
        model = ShardedNeighbors(SketchNearestNeighbors(**options)).fit(chunked(rows))
        assert_allclose(model.kneighbors()[0], np.sort(sums)[:, :5].clip(0) ** 0.25)
        assert_array_equal(model.radius_neighbors_graph(radius=0.7).toarray(), sums <= 0.7**4)


NAMESAKES = [
    (SketchKNeighborsClassifier(weights="distance"), WORDS),
    (SketchKNeighborsClassifier(), np.c_[LABELS % 2, LABELS // 2]),
    (SketchKNeighborsRegressor(p=1), ROWS[:, :2]),
    (SketchKNeighborsTransformer(), None),
    (SketchRadiusNeighborsClassifier(0.6, outlier_label=2), LABELS),
    (SketchRadiusNeighborsRegressor(1.2, weights="distance"), ROWS[:, 0]),
    (SketchRadiusNeighborsTransformer(radius=0.7), None),
]


@pytest.mark.parametrize(("estimator", "y"), NAMESAKES)
def test_it_has_the_methods_and_tags_of_its_estimator_and_scikit_learns_answers(
    client, estimator, y
):
    peer = getattr(neighbors, type(estimator).__name__.removeprefix("Sketch"))()
    peer.set_params(**{name: getattr(estimator, name) for name in peer.get_params()}).fit(ROWS, y)
    model, weights = sharded(estimator, y), np.arange(len(ROWS))
    assert get_tags(model) == get_tags(estimator)
    assert (is_classifier(model), is_regressor(model)) == (is_classifier(peer), is_regressor(peer))
    assert all(hasattr(model, name) for name in vars(peer) if name.endswith("_"))
    for name in ("kneighbors", "radius_neighbors", "predict", "predict_proba", "transform"):
        assert hasattr(model, name) == hasattr(peer, name)
    if y is None:
        assert_allclose(model.transform(QUERIES).toarray(), peer.transform(QUERIES).toarray())
        assert len(model.get_feature_names_out()) == len(ROWS)
        return
    found = model.score(None, da.from_array(y), sample_weight=da.from_array(weights))
    assert found == pytest.approx(peer.score(None, y, sample_weight=weights))
    method = "predict_proba" if is_classifier(peer) else "predict"
    assert_allclose(getattr(model, method)(QUERIES), getattr(peer, method)(QUERIES))


def test_a_query_with_no_neighbours_gets_the_most_frequent_label_of_all_batches(no_cluster):
    model = ShardedNeighbors(SketchRadiusNeighborsClassifier(outlier_label="most_frequent"))
    model.partial_fit(ROWS[:3], [[5, 0], [5, 1], [7, 1]], classes=[[3, 5, 7], [0, 1]])
    assert model.predict(ROWS[:1] + 9).tolist() == [[5, 1]]
    model.partial_fit(ROWS[3:5], [[7, 0], [7, 1]])
    assert pickle.loads(pickle.dumps(model)).predict(ROWS[:1] + 9).tolist() == [[7, 1]]


@pytest.mark.parametrize(
    "kind", [SketchKNeighborsClassifier, partial(SketchRadiusNeighborsClassifier, 1.4)]
)
def test_balanced_weights_count_the_rows_of_all_shards_and_batches(no_cluster, kind):
    y, local = LABELS > 0, kind(class_weight="balanced")
    model = ShardedNeighbors(local).fit(chunked(ROWS[:60]), y[:60]).partial_fit(ROWS[60:], y[60:])
    for queries in (None, ROWS):
        assert_allclose(model.predict_proba(queries), local.fit(ROWS, y).predict_proba(queries))
    with pytest.raises(ValueError, match="class_weight"):
        sharded(kind(class_weight={7: 2}), y)


def test_outliers_can_be_found_from_a_sharded_graph(no_cluster):
    graph = ShardedNeighbors(SketchKNeighborsTransformer()).fit_transform(chunked(ROWS))
    found = neighbors.LocalOutlierFactor(5, metric="precomputed").fit(graph)
    expected = neighbors.LocalOutlierFactor(5, p=4).fit(ROWS)
    assert_allclose(found.negative_outlier_factor_, expected.negative_outlier_factor_)


def test_scorers_and_grids_take_it_for_a_classifier(no_cluster):
    y, grid = np.array(["yes", "no"])[LABELS % 2], {"n_neighbors": [1, 7]}
    model, peer = (
        sharded(SketchKNeighborsClassifier(), y),
        KNeighborsClassifier(p=4, algorithm="ball_tree").fit(ROWS, y),
    )
    scorer = get_scorer("roc_auc")
    assert scorer(model, ROWS, y) == pytest.approx(scorer(peer, ROWS, y))
    ours = GridSearchCV(model, {"estimator__n_neighbors": [1, 7]}, cv=2).fit(chunked(ROWS), y)
    theirs = GridSearchCV(peer, grid, cv=2).fit(ROWS, y)
    assert_allclose(*(each.cv_results_["mean_test_score"] for each in (ours, theirs)))


CHECKED = [ShardedNeighbors(estimator) for estimator, _ in NAMESAKES[1:4]]


@estimator_checks.parametrize_with_checks(CHECKED)
def test_scikit_learns_checks(no_cluster, estimator, check):
    with warnings.catch_warnings():
        # scikit-learn's own validation says this of the checks' DOK matrices.
        warnings.filterwarnings("ignore", "Can't check dok sparse matrix")
        check(estimator)


@pytest.mark.parametrize("estimator", CHECKED, ids=repr)
def test_column_names(no_cluster, estimator):
    estimator_checks.check_dataframe_column_names_consistency("ShardedNeighbors", estimator)


def test_a_dask_frame_gives_its_column_names_and_a_refit_forgets_them(no_cluster):
    frames = pytest.importorskip("dask.dataframe", exc_type=ImportError)
    table = pd.DataFrame(ROWS).add_prefix("x")
    rows, y = frames.from_pandas(table, 3), frames.from_pandas(pd.Series(LABELS), 2)
    model = ShardedNeighbors(SketchKNeighborsClassifier(1)).fit(rows, y)
    assert_array_equal(model.feature_names_in_, table.columns)
    assert model.score(rows, y) == model.score(table, LABELS) == 1
    with pytest.raises(ValueError, match="same order"):
        model.predict(rows[list(table.columns[::-1])])
    assert not hasattr(model.fit(chunked(ROWS), LABELS), "feature_names_in_")


def shuffled_frame():
    """A frame whose rows come in another order each time that it is computed, and its table."""
    frames = pytest.importorskip("dask.dataframe", exc_type=ImportError)
    a, b = np.random.RandomState(0).rand(2, 400)
    table = pd.DataFrame({"a": a, "b": b, "y": Y[:400], "key": Y[400:800]})
    table["weight"] = table.y == 0
    frame = frames.from_pandas(table, 4).set_index("key")
    return frame.map_partitions(lambda part: part.sample(frac=1), meta=frame.head(0)), table


@pytest.mark.parametrize("scheduler", ["threads", "cluster"])
def test_a_shuffled_frames_rows_keep_their_labels_and_weights(client, scheduler):
    local = {"scheduler": dask.threaded.get, "dataframe.shuffle.method": "disk"}
    with dask.config.set(local if scheduler == "threads" else {}):
        (frame, table), columns = shuffled_frame(), ["a", "b"]
        model = ShardedNeighbors(SketchKNeighborsClassifier(1))
        grown = clone(model).partial_fit(frame[columns], frame.y, classes=np.unique(Y))
        assert_array_equal(grown.predict(table[columns]), table.y)
        assert_array_equal(model.fit(frame[columns], frame.y).predict(table[columns]), table.y)
        assert model.score(frame[columns], frame.y) == 1
        assert model.score(frame[columns], frame.y * 0, sample_weight=frame.weight) == 1
        graph = ShardedNeighbors(SketchKNeighborsTransformer(n_neighbors=1, mode="connectivity"))
        assert_array_equal(graph.fit_transform(frame[columns]).toarray(), np.eye(400))


def test_frames_that_are_computed_apart_are_paired_only_if_their_index_shows_it(client):
    frame, table = shuffled_frame()
    model, columns = ShardedNeighbors(SketchKNeighborsClassifier(1)), ["a", "b"]
    steady = pytest.importorskip("dask.dataframe").from_pandas(table, 4)
    mixed = steady.map_partitions(lambda part: part.sample(frac=1), meta=table.head(0))
    for each in (frame, mixed, steady.set_index("key")):
        with pytest.raises(ValueError, match="their index"):
            model.fit(each[columns].persist(), each.y)
    whole = frame.persist()
    for rows, labels in ((whole[columns], whole.y), (steady[columns].persist(), steady.y)):
        assert_array_equal(model.fit(rows, labels).predict(table[columns]), table.y)


def threads_of_tasks():
    return [Runner(n_jobs).threads for n_jobs in (None, -1, 2)]


def test_a_task_takes_its_share_of_the_machine_unless_it_is_given_a_number(client, monkeypatch):
    assert client.submit(threads_of_tasks).result()[1:] == [max(joblib.cpu_count() // 2, 1), 2]
    eight_cores(monkeypatch)
    monkeypatch.setattr("lpsketch._core.blas.allowed_threads", lambda: 8)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=2, processes=False, **options
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as own,
    ):
        assert own.submit(threads_of_tasks).result() == [2, 2, 2]
        assert threads_of_tasks() == [8, 8, 2]


def test_a_shard_refitted_from_a_frame_answers_as_before_or_raises(client):
    frame, table = shuffled_frame()
    steady = pytest.importorskip("dask.dataframe").from_pandas(table, 4)
    model, columns = ShardedNeighbors(SketchKNeighborsClassifier(1)), ["a", "b"]
    kept, reordered = (clone(model).fit(one[columns], one.y) for one in (steady, frame))
    kept.predict(table[columns])
    client.restart_workers(list(client.nthreads()))
    assert_array_equal(kept.predict(table[columns]), table.y)
    with pytest.raises(RuntimeError, match="another order"):
        reordered.predict(table[columns])


def test_tasks_obey_the_callers_working_memory(monkeypatch):
    budgets, start = set(), Runner.__init__

    def noting(runner, *arguments, **options):
        start(runner, *arguments, **options)
        budgets.add(runner.memory)

    monkeypatch.setattr(Runner, "__init__", noting)
    with dask.config.set(scheduler=dask.threaded.get):
        with config_context(working_memory=8):
            model = sharded(SketchNearestNeighbors(rerank=False, n_components=8))
            model.kneighbors()
            model.radius_neighbors(QUERIES)
            lazy = sketch(LpSketchTransformer(8), chunked(ROWS))
        lazy.compute()
    assert budgets == {8 * 2**20}


OWN_PROCESS = """
import threading, dask.array as da, lpsketch
from lpsketch.distributed import ShardedNeighbors, sketch
X, model = da.ones((6, 2), chunks=3), ShardedNeighbors(lpsketch.SketchNearestNeighbors())

def late():
    threading.main_thread().join()
    transformer = lpsketch.LpSketchTransformer(1)
    for call in (lambda: model.fit(X).kneighbors()[1], lambda: sketch(transformer, X)):
        try:
            print(call().shape)
        except ValueError as error:
            print(error)

threading.Thread(target=late).start()
"""


def test_shards_answer_after_the_main_thread_has_ended():
    output = subprocess.check_output([sys.executable, "-c", OWN_PROCESS], text=True)
    assert output.splitlines() == ["(6, 5)", "(6, 8)"]


@pytest.mark.skipif(not hasattr(da, "array_expr_enabled"), reason="an older Dask")
def test_query_planning_is_refused_by_name(monkeypatch):
    monkeypatch.setenv("DASK_ARRAY__QUERY_PLANNING", "True")
    output = subprocess.check_output([sys.executable, "-c", OWN_PROCESS], text=True)
    assert output.count("array.query-planning is on") == 2


@pytest.mark.parametrize("options", [{}, {"rerank": False, "n_components": 16}], ids=str)
def test_shards_build_their_indexes_and_take_new_labels(client, options):
    model = ShardedNeighbors(SketchKNeighborsClassifier(1, **options)).fit(chunked(ROWS), WORDS)
    expected = model.kneighbors(QUERIES)
    assert model.build_index() is model
    assert_allclose(model.kneighbors(QUERIES), expected)
    model = pickle.loads(pickle.dumps(model))
    model.partial_fit(X[90:200] + 5, ["aa"] * 110, classes=["aa"])
    assert model.classes_.tolist() == ["a", "aa", "b", "c", "d"]
    assert_array_equal(model.predict(np.vstack([ROWS, X[90:91] + 5])), [*WORDS, "aa"])
    shards = model.__getstate__()["attributes"]["_shards"]
    assert all(shard["fields"]["search"]._index.is_built for shard in shards)


def test_batches_add_up_to_one_fit_and_a_bad_batch_changes_nothing(client):
    model = ShardedNeighbors(SketchKNeighborsClassifier())
    model.partial_fit(da.from_array(ROWS[:2], 1), WORDS[:2], classes=list("abcd"))
    model = pickle.loads(pickle.dumps(model)).partial_fit(ROWS[2:30], WORDS[2:30])
    rows, y = chunked(ROWS[30:]), WORDS[30:]
    for call, message in [
        (lambda: model.partial_fit(rows, np.full(60, "e")), "not among the classes"),
        (lambda: model.partial_fit(rows, y, classes=[1, 2]), "same kind"),
        (lambda: model.partial_fit(rows, np.c_[y, y]), "same outputs"),
        (lambda: model.partial_fit(rows[:, 1:], y), "features"),
        (lambda: model.partial_fit(rows * np.nan, y), "NaN"),
        (lambda: model.fit(rows[:, 1:] * np.nan, Y[:60]), "NaN"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    model.partial_fit(rows, y)
    peer = KNeighborsClassifier(p=4, algorithm="ball_tree").fit(ROWS, WORDS)
    assert (model.n_samples_fit_, len(model.shard_searches_)) == (90, 6)
    for queries in (None, QUERIES):
        assert_array_equal(model.kneighbors(queries)[1], peer.kneighbors(queries)[1])
        assert_allclose(model.predict_proba(queries), peer.predict_proba(queries))


def test_later_shards_estimate_by_the_first_ones_projection(no_cluster):
    estimator = SketchNearestNeighbors(rerank=False, n_components=16, random_state=None)
    model = pickle.loads(pickle.dumps(ShardedNeighbors(estimator).fit(ROWS[:5])))
    distances = model.partial_fit(ROWS[:5]).kneighbors(QUERIES, 10)[0]
    assert_allclose(distances[:, ::2], distances[:, 1::2])


@pytest.mark.parametrize(
    "wrap",
    [np.asarray, lambda rows: da.from_delayed(dask.delayed(rows), rows.shape, float).rechunk(45)],
    ids=["local", "dask"],
)
def test_later_changes_to_what_it_was_given_do_not_reach_it(no_cluster, wrap):
    rows, y, estimator = ROWS.copy(), ROWS[:, 0].copy(), SketchKNeighborsRegressor(3)
    model = ShardedNeighbors(estimator).fit(wrap(rows), wrap(y))
    rows[:], y[:] = 0, 0
    estimator.set_params(n_neighbors=1, weights="distance", p=2)
    model.set_params(estimator=SketchKNeighborsClassifier())
    expected = neighbors.KNeighborsRegressor(3, p=4).fit(ROWS, ROWS[:, 0]).predict(QUERIES)
    assert_allclose(model.predict(QUERIES), expected)
    assert is_regressor(model) and is_classifier(clone(model))
    assert not hasattr(estimator, "n_samples_fit_")


@pytest.mark.parametrize("kind", [sparse.csr_array, sparse.csc_matrix])
def test_sparse_blocks_may_be_chunked_by_columns(client, kind):
    rows = chunked(ROWS).map_blocks(kind)
    found = ShardedNeighbors(SketchNearestNeighbors()).fit(rows).kneighbors(rows)
    assert_allclose(found, neighbors.NearestNeighbors(p=4).fit(ROWS).kneighbors(ROWS), atol=1e-12)


def test_loaded_shards_are_sent_to_the_workers_once(client, monkeypatch):
    model = pickle.loads(pickle.dumps(sharded(SketchKNeighborsClassifier(), LABELS)))
    expected, pickled = model.predict(QUERIES), []
    stored = SketchNearestNeighbors.__getstate__
    monkeypatch.setattr(
        SketchNearestNeighbors, "__getstate__", lambda self: pickled.append(self) or stored(self)
    )
    assert_array_equal(model.predict(QUERIES), expected)
    model.kneighbors()
    assert not pickled


def test_a_closed_client_is_named_but_a_loaded_model_outlives_it(client):
    with distributed.Client(client.scheduler.address):
        model = sharded(SketchKNeighborsClassifier(), LABELS)
        loaded = pickle.loads(pickle.dumps(model))
        expected = loaded.predict(QUERIES)
    for call in (model.kneighbors, lambda: model.partial_fit(X, Y), lambda: pickle.dumps(model)):
        with pytest.raises(RuntimeError, match=r"client .* has closed"):
            call()
    assert_array_equal(loaded.predict(QUERIES), expected)
    assert_array_equal(model.fit(ROWS, LABELS).predict(QUERIES), expected)


def test_sketched_shards_keep_their_recall_and_survive_the_loss_of_a_worker(client, tmp_path):
    model = ShardedNeighbors(SketchNearestNeighbors(projection="learned", random_state=None))
    expected = model.fit(da.from_array(X, (750, -1))).kneighbors(QUERIES)
    assert model.shard_searches_ == ["sketch"] * 4
    assert recall(expected[1], X, QUERIES) >= 0.99
    started, released = tmp_path / "started", tmp_path / "released"

    def held(block):
        started.touch()
        while not released.exists():
            time.sleep(0.01)
        return block

    queries = da.from_array(QUERIES, (25, -1)).map_blocks(held, meta=QUERIES[:0])
    holder = next(where[0] for where in client.who_has(client.futures_of(model._shards)).values())
    pid = client.run(os.getpid)[holder]
    with ThreadPoolExecutor(1) as pool:
        job = pool.submit(model.kneighbors, queries)
        try:
            while not (started.exists() or job.done()):
                time.sleep(0.01)
            os.kill(pid, 9)
        finally:
            released.touch()
        distances, indices = job.result()
    assert_array_equal(indices, expected[1])
    assert_allclose(distances, expected[0], rtol=1e-15)  # a new worker may answer without numba
    assert pid not in client.run(os.getpid).values()

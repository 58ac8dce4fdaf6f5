import os
import pickle
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone

from lpsketch import (
    LpSketchTransformer,
    SketchedLpMetric,
    SketchKNeighborsClassifier,
    SketchKNeighborsRegressor,
    SketchNearestNeighbors,
)
from tests.helpers import curved, recall

da = pytest.importorskip("dask.array")
distributed = pytest.importorskip("distributed")

from lpsketch.distributed import ShardedNeighbors, sketch  # noqa: E402

pytestmark = pytest.mark.xdist_group("cluster")
(X, Y), QUERIES = curved(3000), curved(100, seed=1)[0]
CHUNKS = (1400, 3, 597, 1000), (25, 15)


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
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
    assert_array_equal(model.kneighbors(queries)[1], local.kneighbors(queries)[1])


def test_bad_input_is_refused(client):
    rows, model = da.from_array(X, CHUNKS), ShardedNeighbors(SketchKNeighborsClassifier())
    for call, message in [
        (lambda: model.fit(X, Y), "Dask array"),
        (lambda: model.fit(rows, Y[1:]), "one a row"),
        (lambda: model.fit(rows * np.nan, Y), "NaN"),
        (lambda: model.fit(rows, Y).predict(QUERIES[:, 1:]), "features"),
        (lambda: model.kneighbors(QUERIES, 3001), "n_neighbors"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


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
        assert_array_equal(job.result(), expected)
    assert pid not in client.run(os.getpid).values()

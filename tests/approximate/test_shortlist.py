import pickle
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from examples.real_data import photo_patches
from lpsketch import SketchNearestNeighbors
from tests.helpers import assert_valid, curved, engine_of, true_distances

pytestmark = pytest.mark.xdist_group("shortlist")  # so that the models are fitted once

X, QUERIES = curved(12000, 60, rank=9)[0], curved(300, 60, rank=9, seed=1)[0]
SHIFTED = {
    "plain": QUERIES,
    "dim": 0.4 * QUERIES,
    "inverted": 1 - QUERIES,
    "reversed": QUERIES[:, ::-1],
    "far": QUERIES + 1e20,
}
PATHS = {
    "learned": {"n_components": 5},
    "odd": {"p": 1, "projection": "learned", "n_components": 5},
    "random": {"projection": "gaussian", "n_components": 48},
}


@pytest.fixture(scope="module")
def models():
    return {name: SketchNearestNeighbors(**path).fit(X) for name, path in PATHS.items()}


def share_found(model, rows, queries, m=5):
    found = model.kneighbors(queries, m)
    assert_valid(found, len(rows))
    limits = np.partition(true_distances(queries, rows, model.p), m - 1)[:, m - 1 : m]
    return np.mean(found[0] <= limits * (1 + 1e-9))


@cache
def true_limits(shift, p):
    return np.partition(true_distances(SHIFTED[shift][:80], X, p), 4)[:, 4:5] * (1 + 1e-9)


@pytest.mark.parametrize("name", PATHS)
@pytest.mark.parametrize("shift", SHIFTED)
def test_queries_unlike_the_rows_keep_their_recall(models, kernels, name, shift):
    distances, _ = found = models[name].kneighbors(SHIFTED[shift][:80])
    assert_valid(found, len(X))
    assert np.mean(distances <= true_limits(shift, models[name].p)) >= 0.985


def test_far_queries_do_not_settle_for_the_wrong_clump_of_rows():
    rows, _, queries, _, _ = photo_patches(8000, 100)
    model = SketchNearestNeighbors(n_neighbors=10, projection="learned").fit(rows)
    for factor in (3.0, 4.0):
        assert share_found(model, rows, factor * queries, 10) >= 0.985


def test_only_queries_that_need_a_longer_list_get_one_and_a_fixed_one_stays(models, refined):
    model, spent = models["learned"], {}
    fixed = SketchNearestNeighbors(n_components=5, n_candidates=model.n_candidates_).fit(X)

    def lists_refined(search, query):
        refined.clear()
        search.kneighbors(query)
        return sum(refined) / model.n_candidates_

    for shift in ("plain", "reversed"):
        for search in (model, fixed):
            spent[shift, search] = [lists_refined(search, q) for q in SHIFTED[shift][:100, None]]
    assert set(spent["plain", fixed]) == set(spent["reversed", fixed]) == {1}
    # Ten more pairs check whether a query is an outsider.
    once = 1 + 10 / model.n_candidates_
    assert np.median(spent["plain", model]) == pytest.approx(once)
    assert once < max(spent["plain", model])
    assert np.median(spent["reversed", model]) > 2
    assert share_found(fixed, X, SHIFTED["reversed"]) < 0.95


@pytest.mark.parametrize("name", PATHS)
def test_a_growing_list_does_not_depend_on_the_batch(models, kernels, name):
    queries = np.vstack([part[:8] for part in SHIFTED.values()])
    one_by_one = [models[name].kneighbors(query)[1] for query in queries[:, None]]
    assert_array_equal(np.vstack(one_by_one), models[name].kneighbors(queries)[1])


def test_many_more_neighbours_need_no_tuning_and_reach_the_target(models, refined):
    models["learned"].kneighbors(QUERIES[:1], 500)
    assert sum(refined) <= 2 * len(X)
    for m in (1, 60, 500):
        assert share_found(models["learned"], X, QUERIES[:60], m) >= 0.99


def test_clusters_survive_extreme_rows_storage_and_growth():
    rows = X.copy()
    rows[400], rows[500] = 1e30, 1e5
    model = SketchNearestNeighbors(n_components=8).fit(rows)
    assert engine_of(model).sizes.n_probes < engine_of(model).sketches.n_clusters / 2
    assert_array_equal(model.kneighbors(rows[[7, 400, 500]], 2)[1][:, 0], [7, 400, 500])
    loaded = pickle.loads(pickle.dumps(model))
    assert_array_equal(loaded.kneighbors(QUERIES)[1], model.kneighbors(QUERIES)[1])
    new = QUERIES[0] + 0.2 * curved(1500, 60, rank=9, seed=2)[0]
    for start, stop in ((0, 10), (10, 1400)):
        nearest = loaded.partial_fit(new[start:stop]).kneighbors(new[:stop] + 1e-6, 1)[1]
        assert_array_equal(nearest.ravel(), len(X) + np.arange(stop))
    assert (
        share_found(loaded, np.vstack([rows, new[:1400]]), np.vstack([new[1400:], QUERIES])) >= 0.99
    )

"""Kinds of row that an average hides. Each is judged on its own, exactly and with sketches."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.spatial.distance import cdist
from sklearn.neighbors import LocalOutlierFactor

from lpsketch import SketchKNeighborsClassifier, SketchLocalOutlierFactor, SketchNearestNeighbors
from tests.helpers import curved, engine_of, near_subspace

# An explicit size keeps the shortlists in use even where exact search would be as cheap.
PATHS = {
    "defaults": ({}, 1.0),
    "learned": ({"projection": "learned"}, 0.95),
    "sized": ({"projection": "learned", "n_components": 15}, 0.95),
}
each_search = pytest.mark.parametrize(("path", "floor"), PATHS.values(), ids=PATHS)


def share_found(model, X, queries):
    limits = np.partition(cdist(queries, X), 4)[:, :5]
    return np.mean(model.kneighbors(queries, 5)[0] <= limits[:, -1:] * (1 + 1e-9))


@each_search
@pytest.mark.parametrize(("seed", "n_rows"), [(0, 40000), (1, 8000)])
def test_a_rare_class_among_noisy_rows(path, floor, seed, n_rows):
    rng = np.random.default_rng(seed)
    X, point = near_subspace(rng, n_rows, 200), rng.normal(size=200)
    y, n_noisy = np.arange(n_rows) >= n_rows - 40, 3 * n_rows // 100
    X[:n_noisy] += 1.5 * rng.normal(size=(n_noisy, 200))
    X[y], queries = np.split(point + 0.1 * rng.normal(size=(80, 200)), 2)
    model = SketchKNeighborsClassifier(p=2, **path).fit(X, y)
    assert share_found(model, X, queries) >= floor
    assert model.predict(queries).all()


@pytest.fixture(scope="module")
def with_sentinels():
    rng = np.random.default_rng(0)
    X = near_subspace(rng, 9000, 100)
    X[rng.random(X.shape) < 1 / 1000] = -999
    X, queries = np.split(X, [8000])
    factors = LocalOutlierFactor().fit(X).negative_outlier_factor_
    return X, queries[(queries == -999).any(axis=1)], factors.argsort()[:20]


@each_search
def test_rows_with_sentinels(with_sentinels, path, floor):
    X, queries, worst = with_sentinels
    model = SketchLocalOutlierFactor(p=2, **path).fit(X)
    assert share_found(model, X, queries) >= floor
    shared = np.isin(model.negative_outlier_factor_.argsort()[:20], worst).sum()
    assert shared >= (18 if path else 20)


@each_search
@pytest.mark.parametrize("kind", ["another subspace", "ten times as large"])
def test_a_new_kind_of_row_in_a_stream(path, floor, kind):
    rng = np.random.default_rng(0)
    X, others = near_subspace(rng, 45060, 100), near_subspace(rng, 860, 100)
    if kind == "another subspace":
        X[35000:45000].reshape(10, 1000, -1)[:, :80] = others[:800].reshape(10, 80, -1)
        X[45000:] = others[800:]
    else:
        X[35000:] *= 10
    (X, queries), model = np.split(X, [45000]), SketchNearestNeighbors(p=2, **path)
    for batch in np.split(X, range(35000, 45000, 1000)):
        model.partial_fit(batch)
    assert share_found(model, X, queries) >= floor


@pytest.mark.parametrize(
    ("p", "added", "n_fitted"), [(0.5, 20, 20000), (1, 30, 20000), (0.5, -999, 16000)]
)
def test_a_row_with_a_corrupted_cell_is_found_where_it_is_still_the_nearest(
    p, added, n_fitted, capsys
):
    rng = np.random.default_rng(0)
    X, rows = near_subspace(rng, 20000, 200), np.arange(0, 20000, 100)
    queries = X[rows] + 0.01 * rng.normal(size=(200, 200))
    X[rows, rng.integers(200, size=200)] += added
    is_nearest = SketchNearestNeighbors(p=p).fit(X).kneighbors(queries, 1)[1].ravel() == rows
    assert is_nearest.mean() > 0.9
    model = SketchNearestNeighbors(p=p, projection="learned", verbose=1)
    for batch in filter(len, np.split(X, [n_fitted])):
        model.partial_fit(batch)
    assert_array_equal(model.kneighbors(queries)[1][is_nearest, 0], rows[is_nearest])
    assert int(capsys.readouterr().out.splitlines()[-1].split()[1]) < 50, "few go to exact search"
    assert len(engine_of(model).sketches.unsketched) < 300


def test_only_the_unserved_rows_of_a_batch_are_searched_exactly():
    X = curved(7000, 60)[0]
    X[6000::50] = X[6000::50, ::-1]
    model = SketchNearestNeighbors(n_components=8).fit(X[:6000]).partial_fit(X[6000:])
    unsketched = engine_of(model).sketches.unsketched
    assert np.isin(np.arange(6000, 7000, 50), unsketched).all()
    assert len(unsketched) < 100


def test_rows_that_stand_out_in_a_few_columns_among_noisy_ones():
    rng, (X, queries) = np.random.RandomState(0), np.split(curved(12060, 80, rank=8)[0], [12000])
    X[:400] += rng.standard_normal((400, 80))
    X[-30:, :4] = queries[:, :4] = 2
    assert share_found(SketchNearestNeighbors(p=2, n_components=15).fit(X), X, queries) >= 0.95


@pytest.mark.parametrize("n_components", [15, 63])
def test_a_clump_that_the_sketches_rank_by_chance_makes_the_list_grow(n_components):
    rng = np.random.default_rng(0)
    X, point = near_subspace(rng, 8000, 200), rng.normal(size=200)
    X[:240] += 1.5 * rng.normal(size=(240, 200))
    X[-40:], queries = np.split(point + 0.1 * rng.normal(size=(100, 200)), [40])
    model = SketchNearestNeighbors(n_neighbors=10, p=2, n_components=n_components).fit(X)
    limits = np.sort(cdist(queries, X))[:, 9:10] * (1 + 1e-9)
    assert np.mean(model.kneighbors(queries)[0] <= limits) >= 0.98


def test_outliers_of_mixed_sizes_do_not_lengthen_the_lists_of_other_queries():
    X = curved(4000, 60, rank=9)[0]
    usual = SketchNearestNeighbors(n_components=8).fit(X).n_candidates_
    X[:4] *= [[1e2], [1e4], [1e6], [1e30]]
    assert SketchNearestNeighbors(n_components=8).fit(X).n_candidates_ < 1.5 * usual


def test_verbose_gives_the_share_of_queries_that_went_to_exact_search(capsys):
    X = curved(3000)[0]
    model = SketchNearestNeighbors(n_components=5, verbose=1).fit(X)
    assert "went to exact" not in capsys.readouterr().out
    model.kneighbors(np.vstack([X[:3], X[:1] + 50]))
    assert "1 of 4 queries (25.0%) went to exact search" in capsys.readouterr().out

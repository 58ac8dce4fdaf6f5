"""Jobs too small to load numba, on rows that tie or lie within a wide radius."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

from lpsketch import SketchNearestNeighbors
from lpsketch._kernels.loading import has_numba
from tests.forcing import forced

N_ROWS, N_QUERIES = 12000, 150


def marked(X, rng, value=1e30):
    return np.where(rng.rand(*X.shape) < 0.3, value, X)


TIED = {
    "sentinels": lambda X, Q, rng: (marked(X, rng), marked(Q, rng)),
    "sentinels in queries": lambda X, Q, rng: (X, marked(Q, rng)),
    "whole numbers": lambda X, Q, rng: ((8 * X).round(), (8 * Q).round()),
    "above a plane": lambda X, Q, rng: (X * [1, 1, 0], Q * [1, 1, 0] + [0, 0, 2.0**40]),
}


@pytest.fixture(autouse=True)
def left_to_choose(monkeypatch):
    monkeypatch.delenv("LPSKETCH_KERNELS", raising=False)


def tied_rows(name):
    rng = np.random.RandomState(0)
    return TIED[name](rng.randn(N_ROWS, 3), rng.randn(N_QUERIES, 3), rng)


@pytest.mark.parametrize("name", TIED)
@pytest.mark.parametrize("p", [1, 2, np.inf])
def test_ties_go_to_the_lower_row_without_numba(name, p):
    X, queries = tied_rows(name)
    distances, indices = SketchNearestNeighbors(p=p).fit(X).kneighbors(queries)
    assert not has_numba()
    true = cdist(queries, X, "minkowski", p=p)
    assert_allclose(distances, np.sort(true)[:, :5], rtol=1e-12)
    if name != "above a plane" or p == np.inf:  # otherwise rounding decides which rows tie
        assert_array_equal(indices, true.argsort(kind="stable")[:, :5])


@pytest.mark.parametrize("name", TIED)
def test_many_queries_refine_few_rows_though_most_tie(name, refined):
    X, queries = tied_rows(name)
    SketchNearestNeighbors(p=np.inf).fit(X).kneighbors(np.tile(queries, (10, 1)))
    assert sum(refined) < 10 * N_QUERIES * N_ROWS / 20
    assert has_numba() == (name in ("sentinels in queries", "above a plane"))


@pytest.mark.parametrize("share", [1, 0.3])
@pytest.mark.parametrize("name", [*TIED, "sorted", "overflowing", "underflowing"])
def test_scipys_tree_agrees_with_refining_every_row(name, share):
    X, queries = tied_rows(name if name in TIED else "sentinels")
    X, queries = X[:8000], queries[:40]
    if name == "sorted":
        X = X[X.sum(axis=1).argsort()]
    factor = {"overflowing": 1e170, "underflowing": 1e-190}
    X, queries = factor.get(name, 1) * X, factor.get(name, 1) * queries
    among = np.random.RandomState(0).rand(len(X)) < share
    found, expected = (
        forced(SketchNearestNeighbors(p=2).fit(X), scan).kneighbors(queries, among=among)
        for scan in ("chosen", "full")
    )
    assert_array_equal(found[1], expected[1])
    assert_allclose(found[0], expected[0], rtol=1e-14)


def test_a_radius_loads_numba_if_it_holds_many_rows():
    X = np.random.RandomState(0).randn(2500, 40)
    model = SketchNearestNeighbors(p=2).fit(X)
    for radius in (6, 12):
        indices = model.radius_neighbors(X, radius)[1]
        assert_array_equal(list(map(len, indices)), (cdist(X, X) <= radius).sum(axis=1))
        assert has_numba() == (radius == 12)


@pytest.mark.parametrize(("n_rows", "n_queries"), [(40000, 10000), (256, 300000)])
def test_jobs_on_few_columns_load_no_numba(n_rows, n_queries):
    X, queries = np.split(np.random.RandomState(0).rand(n_rows + n_queries, 3), [n_rows])
    indices = SketchNearestNeighbors().fit(X).kneighbors(queries)[1]
    assert not has_numba()
    assert_array_equal(indices[-50:], cdist(queries[-50:], X, "minkowski", p=4).argsort()[:, :5])

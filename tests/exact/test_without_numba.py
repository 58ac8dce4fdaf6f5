"""Jobs too small to load numba, on rows that tie or lie within a wide radius."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

from lpsketch import SketchNearestNeighbors
from lpsketch._kernels.loading import compiled_kernels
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
def test_ties_go_to_the_lower_row_without_numba_and_without_refining_them_all(name, p, refined):
    X, queries = tied_rows(name)
    distances, indices = SketchNearestNeighbors(p=p).fit(X).kneighbors(queries)
    assert compiled_kernels() is None
    assert sum(refined) < N_QUERIES * N_ROWS / 20
    true = cdist(queries, X, "minkowski", p=p)
    assert_allclose(distances, np.sort(true)[:, :5], rtol=1e-12)
    if name != "above a plane" or p == np.inf:  # otherwise rounding decides which rows tie
        assert_array_equal(indices, true.argsort(kind="stable")[:, :5])


@pytest.mark.parametrize("metric", ["euclidean", "canberra"])
@pytest.mark.parametrize("share", [1, 0.3])
@pytest.mark.parametrize("name", [*TIED, "sorted", "overflowing", "underflowing"])
def test_the_tree_that_stands_in_agrees_with_refining_every_row(monkeypatch, name, share, metric):
    monkeypatch.setenv("LPSKETCH_KERNELS", "numpy")
    X, queries = tied_rows(name if name in TIED else "sentinels")
    X, queries = X[:8000], queries[:40]
    if name == "sorted":
        X = X[X.sum(axis=1).argsort()]
    factor = {"overflowing": 1e170 if metric == "euclidean" else 1e60, "underflowing": 1e-190}
    X, queries = factor.get(name, 1) * X, factor.get(name, 1) * queries
    among = np.random.RandomState(0).rand(len(X)) < share
    found, expected = (
        forced(SketchNearestNeighbors(metric=metric).fit(X), scan).kneighbors(queries, among=among)
        for scan in ("library", "full")
    )
    assert_array_equal(found, expected)


def test_a_wide_radius_loads_numba_only_once_the_jobs_of_a_process_have_repaid_it(monkeypatch):
    X = np.random.RandomState(0).randn(800, 40)
    monkeypatch.setattr("lpsketch._exact.costs.LARGE_JOB", 2e8)
    expected, is_loaded = (cdist(X, X) <= 9).sum(axis=1), []
    for _ in range(4):
        indices = SketchNearestNeighbors(p=2, n_jobs=1).fit(X).radius_neighbors(X, 9)[1]
        assert_array_equal(list(map(len, indices)), expected)
        is_loaded.append(compiled_kernels() is not None)
    assert not is_loaded[0]
    assert is_loaded[-1]

"""A list that ties, or whose last place is in doubt, is never asked for again and again."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from lpsketch import SketchNearestNeighbors
from tests.forcing import assert_served_by
from tests.helpers import distances_by_name


def test_the_pole_of_a_grid_takes_two_searches(kernels, calls):
    north, east = np.meshgrid(np.linspace(-1.5, 1.5, 9), np.linspace(-3, 3, 400))
    X, poles = np.column_stack([north.ravel(), east.ravel()]), [[np.pi / 2, 0.3]] * 20
    model = SketchNearestNeighbors(metric="haversine").fit(X)
    found = model.kneighbors(poles)
    assert sum(call.n_queries for call in calls) == 40
    assert_array_equal(found[1], model.kneighbors(poles, len(X))[1][:, :5])


def test_few_places_are_refined_for_the_antipodes_of_a_city(refined):
    X = np.radians([48.85, 2.35] + 0.05 * np.random.RandomState(0).randn(20000, 2))
    queries = X[:100] * [-1, 1] - [0, np.pi]
    model = SketchNearestNeighbors(metric="haversine").fit(X)
    farthest = (-distances_by_name(X[:100], X, "haversine")).argsort()[:, :5]
    assert_array_equal(model.kneighbors(queries)[1], farthest)
    assert sum(refined) < 100 * 50


def test_the_tree_serves_the_antipodes_of_a_city(monkeypatch, calls):
    monkeypatch.setenv("LPSKETCH_KERNELS", "numba")
    X = np.radians([48.85, 2.35] + 0.05 * np.random.RandomState(0).randn(60000, 2))
    model = SketchNearestNeighbors(metric="haversine").fit(X).build_index()
    farthest = distances_by_name(X[:50], X, "haversine").argmax(axis=1)
    assert_array_equal(model.kneighbors(X[:50] * [-1, 1] - [0, np.pi])[1][:, 0], farthest)
    assert_served_by("tree", calls)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("width", [6, 50])
@pytest.mark.parametrize("metric", ["cosine", "correlation"])
def test_multiples_of_a_few_rows_take_one_search(kernels, calls, refined, metric, width, dtype):
    rng = np.random.RandomState(0)
    X = (np.tile(rng.randn(5, width), (6000, 1)) * rng.uniform(1, 9, (30000, 1))).astype(dtype)
    distances, indices = SketchNearestNeighbors(metric=metric).fit(X).kneighbors(X[-400:])
    assert not distances.any()
    assert_array_equal(indices, np.arange(400)[:, None] % 5 + np.arange(0, 25, 5))
    assert [call.n_queries for call in calls] == [400]
    assert sum(refined) < 400 * 6000 / 4


def test_a_finer_model_settles_coarse_multiples_in_a_second_search(calls):
    rng = np.random.RandomState(0)
    X = rng.rand(30) * rng.uniform(1, 9, (300, 1))
    model = SketchNearestNeighbors(metric="cosine").fit(X)
    assert_array_equal(model.kneighbors(np.float32(X[-9:])), [[[0] * 5] * 9, [range(5)] * 9])
    assert [call.n_queries for call in calls] == [9, 9]


def test_an_empty_query_refines_few_of_the_rows_that_tie_for_it(kernels, refined):
    X = np.random.RandomState(0).randint(1, 9, (9000, 30))
    model = SketchNearestNeighbors(metric="braycurtis").fit(X).build_index()
    refined.clear()
    assert_array_equal(model.kneighbors(np.zeros((60, 30), int))[1], [range(5)] * 60)
    assert sum(refined) < 60 * 9000 / 3


@pytest.mark.parametrize("p", [1, np.inf])
def test_equal_rows_whose_firsts_are_filtered_out_take_two_searches(kernels, calls, p):
    rng = np.random.RandomState(0)
    X, queries, allowed = (
        rng.randint(2, size=(4000, 9)),
        rng.rand(30, 9) < 0.5,
        rng.rand(4000) < 0.1,
    )
    true = np.where(allowed, distances_by_name(queries, X, "minkowski", p=p), np.inf)
    found = SketchNearestNeighbors(p=p).fit(X).kneighbors(queries, 12, among=allowed)[1]
    assert_array_equal(found, true.argsort(kind="stable")[:, :12])
    assert len(calls) == 2

"""Values, dtypes and ties at which a bound or a screen could lose a row."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.spatial.distance import cdist

from lpsketch import SketchKNeighborsRegressor, SketchNearestNeighbors, lp_distances
from lpsketch._exact.scan.rare_columns import RareColumns
from tests.forcing import forced, noted_calls
from tests.helpers import assert_true_neighbours, each_format, near_subspace

needs_long_doubles = pytest.mark.skipif(np.finfo(np.longdouble).maxexp <= 1024, reason="no oracle")


@pytest.mark.parametrize(("sentinel", "p"), [(1e100, 0.75), (1e45, 0.3), (1e250, 0.5)])
def test_the_first_threshold_is_not_too_tight_among_sentinels(monkeypatch, sentinel, p):
    monkeypatch.setenv("LPSKETCH_KERNELS", "numba")
    rng = np.random.RandomState(0)
    values = near_subspace(rng, 2200, 40)
    values[rng.rand(*values.shape) < 0.02] = sentinel
    X, queries = np.split(values, [2000])
    calls = noted_calls(monkeypatch, "table")
    found = SketchNearestNeighbors(p=p).fit(X).kneighbors(queries)
    assert_true_neighbours(found, X, queries, p)
    assert not calls[0].n_gaps


def test_a_query_that_an_index_leaves_short_goes_to_the_scan(monkeypatch):
    monkeypatch.setenv("LPSKETCH_KERNELS", "numba")
    monkeypatch.setattr("lpsketch._exact.table.pruner.ROUGH_ERROR", -0.5)
    X, queries = np.split(near_subspace(np.random.RandomState(0), 520, 40), [500])
    found = forced(SketchNearestNeighbors(p=1).fit(X), "table").kneighbors(queries)
    assert_true_neighbours(found, X, queries, 1)


@pytest.mark.parametrize("p", [1, 1.5])
@pytest.mark.parametrize("first", [np.float16, ">f4"])
def test_rows_that_are_added_in_a_wider_dtype_keep_their_digits(kernels, p, first):
    rng = np.random.RandomState(0)
    coarse, fine = (1000 + rng.randn(600, 40)).astype(first), 1000 + 1e-4 * rng.randn(200, 40)
    queries = (1000 + 1e-4 * rng.randn(16, 40)).astype(np.float32)
    model = SketchNearestNeighbors(p=p).fit(coarse).partial_fit(fine)
    assert_true_neighbours(model.kneighbors(queries), np.vstack([coarse, fine]), queries, p)


EXTREMES = {
    "heavy weight": (0.05, 1.0, [1e16, 1, 1, 1]),
    "heavy weight, no root": (0.01, 1.0, [1e16, 1, 1, 1]),
    "light weight": (0.05, 1.0, [1e-20, 1, 1, 1]),
    "largest values": (1.5, 1.7e308, None),
    "largest values, light weights": (2, 1.7e308, [1e-4] * 4),
    "subnormal values": (0.01, 1e-320, None),
    "subnormal values, with a root": (0.7, 1e-312, None),
    "subnormal squares": (2, 1e-162, [1e90] * 4),
}


@needs_long_doubles
@pytest.mark.parametrize("name", EXTREMES)
@pytest.mark.parametrize("n_queries", [1, 30])
@pytest.mark.parametrize(
    ("kernels", "scan"),
    [("numpy", "chosen"), ("numba", "chosen"), ("numba", "tree")],
    indirect=["kernels"],
)
def test_the_edges_of_float64_give_right_answers_or_a_request_to_rescale(
    kernels, scan, n_queries, name
):
    (p, scale, w), rng = EXTREMES[name], np.random.RandomState(0)
    X, queries = np.split(scale * rng.uniform(-1, 1, (300 + n_queries, 4)), [300])
    terms = np.abs(queries[:, None].astype(np.longdouble) - X) ** p
    sums = (terms * np.array(w or 1, np.longdouble)).sum(axis=2)
    model = SketchNearestNeighbors(p=p, metric_params={"w": w})
    if name == "heavy weight":
        with pytest.raises(ValueError, match="Rescale the weights"):
            model.fit(X)
        return
    distances, indices = forced(model.fit(X), scan).kneighbors(queries)
    assert_array_equal(indices, sums.argsort()[:, :5])
    with np.errstate(over="ignore"):
        assert_allclose(distances, (np.sort(sums)[:, :5] ** (1 / p)).astype(float), rtol=1e-9)
    if scale > 1e308:
        with pytest.raises(ValueError, match="rescale the rows"):
            model.kneighbors(queries, 300)


@each_format
@pytest.mark.parametrize("p", [0.01, 0.5, 2, 2.7])
def test_a_neighbour_whose_difference_overflows_under_a_small_weight_is_not_lost_in_silence(
    kernels, form, p
):
    X = np.array([[1e300, 1.7e308], [2e300, 1.7e308], [0, -1.7e308]])
    queries = np.array([[1e300, 0], [0, 1.7e308]])
    model = SketchNearestNeighbors(n_neighbors=1, p=p, metric_params={"w": [1, 1e-100]})
    assert model.fit(form(X / 2)).kneighbors(form(queries / 2))[1].tolist() == [[0], [2]]
    model.fit(form(X))
    with pytest.raises(ValueError, match=r"feature 1.*rescale the rows"):
        model.kneighbors(form(queries))
    with pytest.raises(ValueError, match=r"feature 1.*rescale the rows"):
        model.radius_neighbors(form(queries), 1e299)
    assert model.remove([2]).kneighbors(form(queries))[1].tolist() == [[0], [0]]


@each_format
@pytest.mark.parametrize("weight", [0, 0.1, 1])
def test_differences_that_overflow_far_beyond_the_neighbours_do_no_harm(form, weight):
    X = np.nan_to_num([[0, np.inf], [1, 0], [2, -np.inf]])
    model = SketchNearestNeighbors(n_neighbors=2, p=1, metric_params={"w": [1, weight]})
    distances, indices = model.fit(form(X)).kneighbors(form(X[:1]))
    assert indices.tolist() == [[0, 1]]
    assert_allclose(distances, [[0, 1 + weight * X[0, 1]]])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, pd.DataFrame])
def test_the_largest_values_of_both_signs_are_read_without_a_warning(form, dtype):
    X = np.zeros((4, 2**16), dtype)
    X[2], X[3] = np.finfo(dtype).max, np.finfo(dtype).min
    X[1, 0] = 3
    targets = pd.Series(np.r_[X[1, :2], X[2, :200], X[3, :200]])
    model = SketchNearestNeighbors(n_neighbors=2, p=np.inf).fit(form(X))
    assert model.kneighbors(form(X[:1]))[0].tolist() == [[0, 3]]
    assert_array_equal(lp_distances(form(X[:1]), form(X), p=np.inf), [np.abs(X).max(axis=1)])
    places = np.arange(len(targets))[:, None]
    regressor = SketchKNeighborsRegressor(n_neighbors=1).fit(places, targets)
    assert_array_equal(regressor.predict(places), targets)


def short_rows(rng, n_rows, width, values):
    owners = np.arange(n_rows).repeat(rng.randint(0, 5, n_rows))
    columns = np.where(rng.rand(len(owners)) < 0.1, 0, rng.randint(width, size=len(owners)))
    return sparse.csr_array((rng.choice(values, len(owners)), (owners, columns)), (n_rows, width))


@pytest.mark.parametrize("metric", ["euclidean", "cityblock", "hamming", "jaccard", "dice"])
@settings(max_examples=settings().max_examples // 4)
@given(st.integers(0, 2**31), st.sampled_from([[1.0], [-2.0, 1, 3]]), st.sampled_from([1, 0.3]))
def test_queries_that_share_a_column_with_few_rows_find_the_rest_too(metric, seed, values, share):
    rng, served, search = np.random.RandomState(seed), [], RareColumns.candidates
    X, queries = (short_rows(rng, n_rows, 600, values) for n_rows in (500, 120))
    A, B = (each.toarray() for each in (queries, X))
    true = cdist(A != 0, B != 0, metric) if metric in ("jaccard", "dice") else cdist(A, B, metric)
    numbers = np.flatnonzero(rng.rand(500) < share)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(RareColumns, "candidates", lambda *given: served.append(1) or search(*given))
        patch.setattr("lpsketch._exact.scan.bounded.TILE_ROWS", 200)
        model = SketchNearestNeighbors(metric=metric).fit(X)
        distances, indices = model.kneighbors(queries, 7, among=numbers)
    assert served
    assert_allclose(distances, np.sort(true[:, numbers])[:, :7], rtol=1e-12)
    assert_array_equal(indices, numbers[true[:, numbers].argsort(kind="stable")[:, :7]])


def test_the_first_and_shortest_rows_may_be_those_that_a_shared_column_makes_far():
    values = np.r_[np.full(3, -1.0), np.full(997, 1.1)]
    X = sparse.csr_array((values, np.r_[0, 0, 0, 3:1000], np.arange(1001)))
    model = forced(SketchNearestNeighbors(p=2).fit(X), "products")
    assert_array_equal(model.kneighbors(-X[:1], 3)[1], [[3, 4, 5]])


def test_documents_that_share_no_word_are_not_refined_and_tie_by_their_numbers(refined):
    rng = np.random.RandomState(0)
    entries = rng.rand(24000), (np.arange(6000).repeat(4), rng.randint(200000, size=24000))
    X = sparse.csr_array(entries, (6000, 200000))
    distances, indices = SketchNearestNeighbors(metric="cosine").fit(X).kneighbors(X[:200])
    assert sum(refined) < 200 * 50
    units = X / sparse.linalg.norm(X, axis=1)[:, None]
    true = 1 - (sparse.csr_array(units)[:200] @ units.T).toarray()
    assert_allclose(distances, np.sort(true)[:, :5], atol=1e-12)
    assert_array_equal(indices, true.argsort(kind="stable")[:, :5])

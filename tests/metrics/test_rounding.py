"""Inputs on which a metric's map, or its arguments, could give wrong neighbours in silence."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.metrics import DistanceMetric
from sklearn.metrics.pairwise import haversine_distances

import lpsketch
from lpsketch import SketchNearestNeighbors
from tests.forcing import forced
from tests.helpers import curved, dense


def assert_nearest(found, true, rtol=1e-9):
    expected = true.argsort(kind="stable")[:, : found[1].shape[1]]
    assert_array_equal(found[1], expected)
    assert_allclose(found[0], np.take_along_axis(true, expected, 1), rtol=rtol)


def mahalanobis(**parameters):
    return SketchNearestNeighbors(metric="mahalanobis", metric_params=parameters, n_jobs=2)


def with_timestamps(rng):
    return np.column_stack([1.7e18 + 3e16 * rng.rand(900), rng.randn(900, 3)])


def with_a_total(rng):
    parts = rng.randn(900, 4).astype(np.float32)
    return np.column_stack([parts, parts.sum(axis=1)])


def pixels(rng):
    """Some are never lit, and some so rarely that they are collinear."""
    shares = rng.choice([0, 0.002, 0.3], 60)
    return rng.randint(256, size=(900, 60)) * (rng.rand(900, 60) < shares) * 1.0


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("rows", "invert"),
    [
        (with_timestamps, np.linalg.inv),
        (lambda rng: rng.randn(900, 6) * 10.0 ** np.arange(-60, 61, 24), np.linalg.inv),
        (with_a_total, np.linalg.inv),
        (pixels, np.linalg.pinv),
        (lambda rng: pixels(rng) * 1e-9, np.linalg.pinv),
    ],
    ids=["timestamps", "units", "total", "pixels", "small pixels"],
)
def test_mahalanobis_finds_the_neighbours_of_cdist_on_awkward_tables(rows, invert, seed):
    X, queries = np.split(rows(np.random.RandomState(seed)), [800])
    inverse = invert(np.cov(X.T))
    true, grown = cdist(queries, X, "mahalanobis", VI=inverse), mahalanobis(VI=inverse)
    for batch in np.split(X, [1, 2, 799]):
        grown.partial_fit(batch)
    for model in (mahalanobis(VI=inverse).fit(X), pickle.loads(pickle.dumps(grown))):
        assert model._index.settings.route == "exact"
        assert_nearest(model.kneighbors(queries), true, rtol=1e-7)
        radii = np.sort(true[:, 1::2])[:, 2] * (1 + 1e-7)
        within = model.radius_neighbors(queries, radii, among=range(1, 800, 2))[1]
        for found, row, radius in zip(within, true[:, 1::2], radii, strict=True):
            assert_array_equal(np.sort(found), 1 + 2 * np.flatnonzero(row <= radius))


@pytest.mark.parametrize("offset", [1e12, 1e17])
def test_mahalanobis_keeps_its_digits_for_rows_far_from_the_first_batch(offset):
    X, queries = np.split(np.random.RandomState(0).randn(330, 6), [300])
    inverse = np.linalg.inv(np.cov(X.T))
    model = mahalanobis(VI=inverse).fit(X[:99] + offset).partial_fit(X).remove(np.arange(99))
    true = cdist(queries, X, "mahalanobis", VI=inverse)
    assert_nearest(model.kneighbors(queries), true)
    within = model.radius_neighbors(queries, np.sort(true)[:, 4] * (1 + 1e-9))[1]
    assert_array_equal(list(within), true.argsort()[:, :5])


@pytest.mark.parametrize("given", ["V", "indefinite V", "object"])
def test_threads_share_no_scratch_memory_of_a_metric(given):
    X, queries = np.split(np.random.RandomState(0).randn(2600, 12), [2000])
    X[:, -1] = queries[:, -1] = 0
    covariance = np.cov(X.T) + np.diag(np.r_[np.zeros(11), -1 if given == "indefinite V" else 1])
    model = mahalanobis(V=covariance)
    if given == "object":
        metric = DistanceMetric.get_metric("mahalanobis", V=covariance)
        model.set_params(metric=metric, metric_params=None)
    assert model.fit(X)._index.settings.route == ("exact" if given == "V" else "delegated")
    true = cdist(queries, X, "mahalanobis", VI=np.linalg.inv(covariance))
    with ThreadPoolExecutor(2) as pool:
        for found in pool.map(model.kneighbors, [queries] * 2):
            assert_nearest(found, true)
    assert list(map(len, model.radius_neighbors(queries, 2.5)[1])) == list((true <= 2.5).sum(1))


def test_two_threads_that_are_inside_a_metric_object_at_once_have_a_copy_each():
    X, both_inside = np.random.RandomState(0).rand(40, 20), Barrier(2)

    class WithScratch(DistanceMetric):
        def pairwise(self, queries, rows):
            self.scratch = queries
            both_inside.wait(60)
            return cdist(self.scratch, rows)

    model = SketchNearestNeighbors(metric=WithScratch(), algorithm="brute", radius=0).fit(X)
    with ThreadPoolExecutor(2) as pool:
        found = [
            indices[0].tolist() for _, indices in pool.map(model.radius_neighbors, X[:2, None])
        ]
    assert found == [[0], [1]]


@pytest.mark.parametrize(
    ("metric", "parameters", "message"),
    [
        ("seuclidean", {"V": np.r_[1, 0, np.ones(18)]}, '"V".* 0.0 for feature 1.*constant'),
        ("seuclidean", {"V": np.r_[-1, np.ones(19)]}, '"V".*positive'),
        ("seuclidean", {"V": np.r_[np.nan, np.ones(19)]}, '"V".*nan'),
        ("seuclidean", {"V": np.ones(3)}, r'"V".*\(3,\).*20 features'),
        ("seuclidean", {"V": np.eye(20)}, r'"V".*\(20, 20\).*each feature'),
        ("seuclidean", {"V": 1.0}, r'"V".*shape \(\)'),
        ("mahalanobis", {"VI": np.eye(30)}, r'"VI".*\(30, 30\).*20 features'),
        ("mahalanobis", {"V": np.eye(3)}, r'"V".*\(3, 3\).*20 features'),
        ("mahalanobis", {"VI": np.ones(20)}, r'"VI".*\(20,\).*square'),
        ("mahalanobis", {"VI": np.ones((20, 3))}, r'"VI".*\(20, 3\).*square'),
        ("mahalanobis", {"VI": np.eye(20) * np.nan}, '"VI".*NaN'),
        ("mahalanobis", {"V": np.zeros((20, 20))}, '"V".*singular.*pinv'),
    ],
)
def test_arguments_that_mean_nothing_are_refused_by_fit(metric, parameters, message):
    model = SketchNearestNeighbors(metric=metric, metric_params=parameters)
    for form in (np.asarray, sparse.csr_array) if metric == "seuclidean" else (np.asarray,):
        with pytest.raises(ValueError, match=message):
            model.fit(form(curved(30, 20)[0]))


def test_a_model_keeps_the_arguments_that_it_was_fitted_with():
    X, variances = curved(50, 6)[0], np.arange(1.0, 7)
    model = SketchNearestNeighbors(metric="seuclidean", metric_params={"V": variances}).fit(X)
    expected, variances[:] = model.kneighbors(), 1
    assert_array_equal(pickle.loads(pickle.dumps(model)).kneighbors(), expected)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(
    ("metric", "form"),
    [("cosine", np.asarray), ("cosine", sparse.csr_array), ("correlation", np.asarray)],
)
def test_multiples_of_a_row_are_all_at_zero_and_share_the_vote(metric, form, dtype, kernels):
    rng = np.random.RandomState(0)
    for x in rng.rand(8, 30) - 0.3:
        X = form(np.vstack([np.outer([7, 3, 1, 0.1, 11], x), rng.rand(9, 30)]).astype(dtype))
        model = lpsketch.SketchKNeighborsClassifier(3, weights="distance", metric=metric)
        model.fit(X, np.arange(14))
        assert_array_equal(model.kneighbors(X[2:3]), [[[0, 0, 0]], [[0, 1, 2]]])
        assert_allclose(model.predict_proba(X[2:3])[0, :3], 1 / 3)
        within = SketchNearestNeighbors(metric=metric).fit(X).radius_neighbors(X[2:3], 0)[1]
        assert_array_equal(within[0], np.arange(5))


@pytest.mark.parametrize("mode", ["distance", "connectivity"])
@pytest.mark.parametrize("is_sharded", [False, True])
@pytest.mark.parametrize(
    ("metric", "value"), [("cosine", 0), ("correlation", 3), ("dice", 0), ("nan_euclidean", np.nan)]
)
def test_each_training_row_is_its_own_first_neighbour_in_a_graph(metric, value, is_sharded, mode):
    X = np.random.RandomState(0).rand(40, 30) ** 3 // 0.1
    X[[1, 17]] = value
    for model in (
        lpsketch.SketchKNeighborsTransformer(n_neighbors=3, metric=metric, mode=mode),
        lpsketch.SketchRadiusNeighborsTransformer(radius=0.3, metric=metric, mode=mode),
        lpsketch.SketchRadiusNeighborsTransformer(radius=1, metric=metric, mode=mode),
    ):
        if is_sharded:
            pytest.importorskip("dask.array")
            model = lpsketch.distributed.ShardedNeighbors(model)
        graph = model.fit_transform(X)
        assert_array_equal(graph.indices[graph.indptr[:-1]], np.arange(40))
        assert_array_equal(graph.diagonal(), 0 if mode == "distance" else 1)
        assert_array_equal(*(np.delete(dense(A), [1, 17], 0) for A in (graph, model.transform(X))))


def places(name, rng):
    if name == "grid":  # with both poles, and both sides of the date line
        north, east = np.meshgrid(np.arange(-90, 91, 10), np.arange(-180, 181, 10))
        return np.radians(np.column_stack([north.ravel(), east.ravel()]))
    if name == "millimetres":
        return np.array([0.9, np.pi]) + 1e-9 * rng.randn(700, 2)
    return np.radians(rng.uniform([-90, -180], [90, 360], (100, 2)))[rng.randint(100, size=2100)]


@pytest.mark.parametrize("name", ["grid", "millimetres", "repeats"])
@pytest.mark.parametrize(
    ("kernels", "scan"), [("numpy", "chosen"), ("numba", "tree")], indirect=["kernels"]
)
def test_places_are_at_the_distances_of_scikit_learn(kernels, scan, name):
    X = places(name, np.random.RandomState(0))
    model, queries = forced(SketchNearestNeighbors(metric="haversine").fit(X), scan), X[::9]
    true = haversine_distances(queries, X)
    for count in (1, 4, len(X)):
        distances, indices = model.kneighbors(queries, count)
        # The arcsine keeps only half the digits of a distance to the far side.
        errors = np.where(distances > 3.1, 1e-7, 1e-14 * distances)
        assert (np.abs(distances - np.sort(true)[:, :count]) <= errors).all()
        assert (np.abs(distances - np.take_along_axis(true, indices, 1)) <= errors).all()
    assert (np.diff(indices)[np.diff(distances) == 0] > 0).all()
    assert_array_equal(model.kneighbors(queries, 4)[1], indices[:, :4])
    within = model.radius_neighbors(queries, distances[:, 3])[1]
    assert list(map(len, within)) == list((distances <= distances[:, 3:4]).sum(axis=1))
    assert set(map(len, model.radius_neighbors(queries, 4)[1])) == {len(X)}

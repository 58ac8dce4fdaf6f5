"""The 8-bit scan, forced on small inputs. A bound that is once too high loses a row in silence."""

import pickle
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

from lpsketch import SketchNearestNeighbors
from lpsketch._core.threads import Runner
from lpsketch._exact.clustering import k_means
from tests.forcing import assert_served_by, forced, method_for, noted_calls
from tests.helpers import assert_true_neighbours, curved, engine_of, near_subspace

N_QUERIES = 24


pytestmark = pytest.mark.usefixtures("compiled")


@pytest.fixture
def no_scan(monkeypatch):
    """All models take the 8-bit scan, which must leave no query to another."""
    calls = noted_calls(monkeypatch, "bytes")
    yield
    assert_served_by("bytes", calls)


def euclidean(X, **options):
    return SketchNearestNeighbors(p=2, **options).fit(X)


def by_bytes(X, n_components, by_columns, **options):
    with patch("lpsketch._exact.bytes.pruner.ROWS_PER_BOX", 20):
        return forced(
            euclidean(X, **options), "bytes", n_components=n_components, by_columns=by_columns
        )


@st.composite
def hostile_problems(draw):
    """Rows and queries at a scale of one, the scale to search them at, and their dtype."""

    def one_of(*choices):
        return draw(st.sampled_from(choices))

    rng = np.random.RandomState(draw(st.integers(0, 2**31)))
    n_rows, width = one_of(1, 9, 300, 700), one_of(1, 3, 4, 5, 17, 70, 150)
    rank = one_of(1, 3, 12, width)
    values = rng.standard_normal((n_rows + N_QUERIES, rank)) @ rng.standard_normal((rank, width))
    values += one_of(0, 0, 1e-6, 0.1) * rng.standard_normal(values.shape)
    values = one_of(values, values.round(), values**3)  # ties, or heavy tails
    values[rng.rand(len(values)) < 0.02] += one_of(0, 1, 50) * rng.standard_normal(width)
    values[rng.rand(len(values)) < 0.5] += one_of(0, 0, 1e4) * rng.standard_normal(width)
    values[:, rng.rand(width) < one_of(0, 0.3, 1)] = 7
    values[-4:] = one_of(1, 1e-9, 30, 1e14) * rng.standard_normal((4, width))
    values += one_of(0, 0, 1e3, 1e9)
    values[rng.rand(*values.shape) < one_of(0, 0, 0.003, 0.2)] = one_of(-999, 1e9, 1e20)
    values[n_rows : n_rows + 3] = values[0] + [[0], [1e-3], [1e-7]] * rng.standard_normal(width)
    dtype, scale = one_of(("f", 1), ("f", 2.0**-70), ("d", 1), ("d", 2.0**-499), ("d", 2.0**499))
    values = values.astype(dtype).astype("d")
    weights = one_of(None, None, np.r_[2, rng.choice([0, 1e-8, 1, 1e6], width - 1)])
    return values[:n_rows], values[n_rows:], weights, scale, dtype


@pytest.mark.parametrize("most_width", [2, 8, 20, 150])
@given(hostile_problems(), st.integers(0, 2**31))
def test_no_row_is_lost_even_if_it_lies_on_the_threshold(most_width, problem, seed):
    X, queries, weights, scale, dtype = problem
    true = cdist(queries, X, w=weights)
    options = {} if weights is None else {"metric_params": {"w": weights}}
    model = by_bytes((scale * X).astype(dtype), most_width, seed % 2, **options)
    queries, count = (scale * queries).astype(dtype), min(6, len(X))
    distances, indices = model.kneighbors(queries, count)
    assert_allclose(distances / scale, np.sort(true)[:, :count], rtol=1e-9)
    assert (np.diff(indices)[np.diff(distances) == 0] > 0).all()
    radii = true[np.arange(N_QUERIES), np.random.RandomState(seed).randint(len(X), size=N_QUERIES)]
    within = model.radius_neighbors(queries, scale * radii * (1 + 1e-12))[1]
    for row, radius, found in zip(true, radii, within, strict=True):
        assert np.isin(np.flatnonzero(row <= radius), found).all()
        assert (row[found] <= radius * (1 + 1e-11)).all()


@pytest.mark.parametrize("width", [1, 4, 16, 40])
@pytest.mark.parametrize("offset", [0, 1e3, 1e6])
def test_each_row_is_found_on_its_own_radius_where_the_bound_is_tightest(no_scan, width, offset):
    # With all components kept, only the allowances for rounding separate a bound from the distance.
    rng = np.random.RandomState(0)
    X = rng.standard_normal((600, width)) + offset * rng.choice([-1, 1], (600, 1))
    queries = X + 10.0 ** rng.uniform(-9, 3, (600, 1)) * rng.standard_normal(X.shape)
    radii = np.linalg.norm(queries - X, axis=1) * (1 + 1e-12)
    within = euclidean(X).radius_neighbors(queries, radii)[1]
    assert all(row in found for row, found in enumerate(within))


def test_the_bound_holds_for_a_basis_that_is_far_from_orthonormal(no_scan, monkeypatch):
    rng = np.random.RandomState(0)
    skewed = (np.eye(12) + 0.2 * rng.standard_normal((12, 12))).astype("f")
    monkeypatch.setattr("lpsketch._exact.bytes.components._principal", lambda *arguments: skewed)
    X, queries = np.split(rng.standard_normal((700, 12)), [600])
    assert_true_neighbours(euclidean(X).kneighbors(queries), X, queries, 2)


@pytest.mark.parametrize("dtype", [bool, np.uint8, np.int16, np.int64, np.float16, np.float32])
def test_every_dtype_is_pruned_and_needs_no_scan(no_scan, refined, dtype):
    rows = 100 * curved(3020, 80)[0]
    X, queries = np.split((rows > 30 if dtype is bool else rows).astype(dtype), [3000])
    assert_true_neighbours(euclidean(X).kneighbors(queries), X, queries, 2)
    assert sum(refined) < 60 * len(queries)


@pytest.mark.parametrize("metric", ["cosine", "correlation", "seuclidean", "mahalanobis", "l2"])
def test_it_is_chosen_for_every_euclidean_metric_and_is_stored(metric):
    X, queries = np.split(curved(9030, 200, rank=12)[0] + 0.01, [9000])
    given = {"seuclidean": {"V": np.linspace(1, 9, 200)}, "mahalanobis": {"VI": np.eye(200) + 1}}
    model = SketchNearestNeighbors(metric=metric, metric_params=given.get(metric)).fit(X)
    model = pickle.loads(pickle.dumps(model.build_index()))
    assert method_for(model, queries) == "bytes"
    true = cdist(queries, X, "euclidean" if metric == "l2" else metric, **given.get(metric, {}))
    assert_array_equal(model.kneighbors(queries)[1], true.argsort()[:, :5])


def test_the_table_scan_takes_over_where_bytes_bound_badly():
    rng = np.random.RandomState(0)
    X = curved(12000, 100)[0]
    X[rng.rand(*X.shape) < 0.002] = 1e30
    assert method_for(euclidean(X).build_index(), X[:1]) == "table"


@pytest.mark.parametrize(("rank", "share"), [(10, 0.35), (200, 1)])
def test_the_index_takes_a_byte_a_cell_at_most_and_less_for_few_components(rank, share):
    rng = np.random.default_rng(0)
    X = near_subspace(rng, 8000, 200) if rank == 10 else rng.normal(size=(8000, 200))
    model = euclidean(X)
    without = len(pickle.dumps(model))
    assert len(pickle.dumps(model.build_index())) - without <= share * (X.size + 32 * len(X))


def test_grouped_centroids_give_nearly_every_point_its_nearest():
    points = curved(40000, 12)[0].astype("f")
    centroids = k_means(points, 1000, Runner())
    assert centroids.groups
    nearest = cdist(points[:3000], centroids.points).argmin(axis=1)
    assert np.mean(centroids.assign(points[:3000], Runner()) == nearest) > 0.99


@pytest.mark.parametrize("metric", ["cosine", "euclidean"])
def test_rows_with_no_leading_components_are_coded_by_their_own_columns(metric, calls, refined):
    X, queries = np.split(np.random.RandomState(0).randn(12040, 256).astype("f"), [12000])
    model = SketchNearestNeighbors(metric=metric).fit(X).build_index()
    assert engine_of(model).choice.index.components.matrix.ndim == 1
    calls.clear()
    refined.clear()
    assert_array_equal(model.kneighbors(queries)[1], cdist(queries, X, metric).argsort()[:, :5])
    assert_served_by("bytes", calls)
    assert sum(refined) < 40 * 12000 / 20

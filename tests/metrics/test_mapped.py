import pickle

import numpy as np
import pytest
import sklearn
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn import neighbors
from sklearn.metrics.pairwise import cosine_distances

import lpsketch
from lpsketch import SketchNearestNeighbors
from tests.helpers import curved, dense, each_format, peak_bytes, problems, wide_sparse

(X, Y), QUERIES = curved(400, 20), curved(30, 20, seed=1)[0]
PARAMETERS = {
    "cosine": {},
    "correlation": {},
    "sqeuclidean": {},
    "seuclidean": {"V": X.var(axis=0)},
    "mahalanobis": {"VI": np.linalg.inv(np.cov(X.T))},
}
each_metric = pytest.mark.parametrize("metric", PARAMETERS)


def ours(metric, parameters=None, **options):
    parameters = PARAMETERS[metric] if parameters is None else parameters
    return SketchNearestNeighbors(metric=metric, metric_params=parameters, **options)


def assert_as_cdist(model, rows, queries, m=5):
    true = cdist(dense(queries), dense(rows), model.metric, **model.metric_params)
    distances, indices = model.kneighbors(queries, m)
    assert_allclose(distances, np.sort(true)[:, :m], rtol=1e-8, atol=1e-13)
    assert_allclose(distances, np.take_along_axis(true, indices, 1), rtol=1e-8, atol=1e-13)


@each_metric
def test_neighbours_radii_and_attributes_are_those_of_scikit_learn(metric, kernels):
    model, rows = ours(metric), X.copy()
    theirs = neighbors.NearestNeighbors(**{"algorithm": "brute", "metric": metric})
    theirs.set_params(metric_params=PARAMETERS[metric]).fit(X)
    assert model.fit(rows)._index.settings.route == "exact"
    assert model.effective_metric_ == theirs.effective_metric_
    assert model.effective_metric_params_.keys() == theirs.effective_metric_params_.keys()
    for queries in (QUERIES, None, sparse.csr_array(QUERIES)):
        plain = None if queries is None else QUERIES
        assert_allclose(model.kneighbors(queries), theirs.kneighbors(plain), rtol=1e-7)
        radius = 1.01 * np.median(theirs.kneighbors(plain)[0])
        graphs = (
            model.radius_neighbors_graph(queries, radius, "distance"),
            theirs.radius_neighbors_graph(plain, radius, "distance"),
        )
        assert_allclose(*map(dense, graphs), rtol=1e-7)
    assert_array_equal(rows, X)


@each_metric
def test_equal_rows_are_at_zero_and_a_reported_distance_is_within_its_radius(metric, kernels):
    model = ours(metric).fit(X)
    assert not model.kneighbors(X[::-7], 1)[0].any()
    assert model.radius_neighbors(X[77:78], 0)[1][0].tolist() == [77]
    last = model.kneighbors(QUERIES)[0][:, -1]
    assert set(map(len, model.radius_neighbors(QUERIES, last)[1])) == {5}


@pytest.mark.parametrize("metric", ["cosine", "mahalanobis", "canberra", "nan_euclidean"])
@pytest.mark.parametrize(
    "name", [name for name in lpsketch.__all__ if "Neighbors" in name or "Local" in name]
)
def test_every_estimator_searches_them_itself(name, metric):
    options = {"metric": metric, "metric_params": PARAMETERS.get(metric)}
    options |= {"radius": 0.6 if metric == "cosine" else 20} if "Radius" in name else {}
    options |= {"novelty": True} if "Local" in name else {}
    model = getattr(lpsketch, name)(**options).fit(X, Y * 1.0)
    model = getattr(model, "best_estimator_", model)
    assert model._index.settings.route == "exact"
    kind = getattr(neighbors, type(model).__name__.removeprefix("Sketch"))
    shared = {key: value for key, value in model.get_params().items() if key in kind().get_params()}
    theirs = kind(**shared | {"algorithm": "brute"}).fit(X, Y * 1.0)
    method = next(
        m
        for m in ("score_samples", "predict", "transform", "kneighbors")
        if hasattr(kind(**shared), m)
    )
    assert_allclose(*(dense(getattr(each, method)(QUERIES)) for each in (model, theirs)), rtol=1e-7)


@given(problems())
def test_cosine_takes_any_dtype_and_sparsity_and_puts_zero_rows_at_one(problem):
    rows, queries = problem
    true, m = cosine_distances(dense(queries), dense(rows)), min(4, rows.shape[0])
    distances, indices = ours("cosine").fit(rows).kneighbors(queries, m)
    assert_allclose(distances, np.sort(true)[:, :m], atol=1e-12)
    assert_allclose(distances, np.take_along_axis(true, indices, 1), atol=1e-12)
    assert distances.min() >= 0


@each_format
def test_rows_at_right_angles_and_zero_rows_are_within_a_radius_of_one(form):
    rows = np.array([[0, 0, 0, 0], [0.1, 0.7, 0, 0], [0, 0, 0.3, 0.11], [0, 0, -1, -3]])
    distances, indices = ours("cosine").fit(form(rows)).radius_neighbors(form(rows[:3]), 1)
    assert [row.tolist() for row in indices] == [[0, 1, 2, 3], [1, 0, 2, 3], [2, 0, 1]]
    assert [row.tolist() for row in distances] == [[1, 1, 1, 1], [0, 1, 1, 1], [0, 1, 1]]


@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
def test_nearly_parallel_rows_keep_their_angles(scale):
    angles = 1e-9 * np.arange(1, 6)
    rows = scale * np.column_stack([np.ones(5), angles])
    assert_allclose(ours("cosine").fit(rows).kneighbors([[3, 0]])[0][0], angles**2 / 2, rtol=1e-9)


def test_a_constant_row_has_no_correlation_and_comes_last():
    rows = np.vstack([np.full(20, 0.1), X[:4]])
    model = ours("correlation").fit(rows)
    distances, indices = model.kneighbors(rows[:2])
    assert np.isnan(distances[0]).all()
    assert_array_equal(np.isnan(distances[1]), indices[1] == 0)
    assert indices[1, -1] == 0
    assert list(map(len, model.radius_neighbors(rows[:2], np.inf)[1])) == [0, 4]


@given(st.integers(0, 99), st.integers(1, 20), st.booleans(), st.sampled_from([0, 1e6]))
def test_a_singular_or_asymmetric_inverse_covariance(seed, rank, asymmetric, offset):
    rng = np.random.RandomState(seed)
    sizes, twist = 10 ** rng.uniform(-3, 3, 20), rng.standard_normal((20, 20))
    factor = rng.standard_normal((20, rank))
    inverse = (factor @ factor.T + (twist - twist.T if asymmetric else 0)) / np.outer(sizes, sizes)
    rows, queries = X * sizes + offset, QUERIES * sizes + offset
    model = ours("mahalanobis", {"VI": inverse}).fit(rows)
    assert model._index.settings.route == "exact"
    true = np.sort(np.nan_to_num(cdist(queries, rows, "mahalanobis", VI=inverse)))[:, :5]
    assert_allclose(model.kneighbors(queries)[0], true, rtol=1e-6, atol=1e-6)


@pytest.mark.filterwarnings("ignore:invalid value")
@pytest.mark.parametrize(
    ("metric", "options"),
    [
        ("mahalanobis", {"metric_params": {"VI": np.diag(np.r_[-0.01, np.ones(19)])}}),
        ("seuclidean", {"metric_params": {"V": np.r_[1e-305, np.ones(19)]}}),
        ("hamming", {"metric_params": {"w": np.arange(20.0)}}),
        ("nan_euclidean", {"metric_params": {"missing_values": 0}}),
        ("nan_euclidean", {"algorithm": "ball_tree"}),
        ("cosine", {"algorithm": "kd_tree"}),
        ("correlation", {"metric_params": {"w": np.arange(20.0)}}),
    ],
)
def test_what_no_map_expresses_gets_the_answer_or_the_error_of_scikit_learn(metric, options):
    outcomes = []
    for kind in (neighbors.NearestNeighbors, SketchNearestNeighbors):
        try:
            outcomes.append(kind(metric=metric, **options).fit(X).kneighbors(QUERIES)[0])
        except (ValueError, TypeError) as error:
            outcomes.append(repr(error))
    assert_array_equal(*outcomes)


@pytest.mark.parametrize("metric", ["correlation", "mahalanobis"])
def test_sparse_rows_are_refused_where_a_map_would_fill_them(metric):
    with pytest.raises(ValueError, match="needs dense rows"):
        ours(metric).fit(sparse.csr_array(X))


@each_metric
@pytest.mark.parametrize(
    "path", [{}, *({"projection": kind, "n_components": 12} for kind in ("learned", "folded"))]
)
def test_growth_and_storage(metric, path):
    model = ours(metric, **path)
    for batch in np.split(X, [150, 151, 200, 260]):
        model = pickle.loads(pickle.dumps(model.partial_fit(batch)))
    assert model.search_ == ("sketch" if path else "exact")
    assert_as_cdist(model, X, QUERIES, 1)


def test_sketch_arguments_other_than_a_learned_projection_leave_the_search_exact():
    assert ours("cosine", n_components=2, projection="gaussian").fit(X).search_ == "exact"


def test_sparse_rows_of_any_width_stay_sparse():
    wide, narrow = wide_sparse(330, 2**40)
    distances = ours("cosine").fit(wide[:300]).kneighbors(wide[300:])[0]
    assert_allclose(distances, np.sort(cosine_distances(narrow[300:], narrow[:300]))[:, :5])


@pytest.mark.parametrize("metric", ["cosine", "correlation"])
def test_a_memory_map_is_not_loaded_whole(metric, tmp_path):
    np.save(tmp_path / "rows.npy", np.tile(curved(20000, 50)[0], 10))
    rows, model = np.load(tmp_path / "rows.npy", mmap_mode="r"), ours(metric)
    with sklearn.config_context(working_memory=16):
        peak = peak_bytes(lambda: model.fit(rows).partial_fit(rows[:50] + 1).kneighbors(rows[:20]))
    assert peak < 0.4 * rows.nbytes
    assert_as_cdist(model, np.vstack([rows, rows[:50] + 1]), rows[:3] + 0.1)


@each_metric
def test_shards_agree_with_one_model(metric):
    da = pytest.importorskip("dask.array")
    model = lpsketch.distributed.ShardedNeighbors(ours(metric)).fit(da.from_array(X, (150, -1)))
    assert_allclose(model.kneighbors(QUERIES), ours(metric).fit(X).kneighbors(QUERIES))

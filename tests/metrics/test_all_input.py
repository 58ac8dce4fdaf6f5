"""Our metrics answer for all rows and queries, or refuse them with the remedy."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.metrics import DistanceMetric
from sklearn.model_selection import GridSearchCV, LeaveOneOut
from sklearn.neighbors import NearestNeighbors

import lpsketch
from lpsketch import SketchKNeighborsClassifier, SketchKNeighborsRegressor, SketchNearestNeighbors
from tests.helpers import distances_by_name

NAN = np.nan


@pytest.fixture
def without_scikit_learn(monkeypatch):
    monkeypatch.setattr(NearestNeighbors, "fit", lambda *_: pytest.fail("scikit-learn searched"))


def assert_nearest(found, true):
    assert_allclose(found[0], np.sort(true)[:, : found[0].shape[1]], rtol=1e-12)
    assert_allclose(found[0], np.take_along_axis(true, found[1], 1), rtol=1e-12)


def with_stored_zeros(n_rows):
    X = sparse.csr_array(np.random.RandomState(0).poisson(np.linspace(0.02, 0.4, 40), (n_rows, 40)))
    X.data[::3] = X.data[X.indptr[50] : X.indptr[52]] = 0
    return X


def test_canberra_takes_stored_zeros_and_empty_rows(kernels, without_scikit_learn):
    X = with_stored_zeros(400)
    model, queries = SketchNearestNeighbors(metric="canberra").fit(X), X[:40].toarray()
    queries[0] = 0
    true, empty = distances_by_name(queries, X, "canberra"), ~X.toarray().any(axis=1)
    for form in (np.asarray, sparse.csr_array):
        assert_nearest(model.kneighbors(form(queries)), true)
        distances = model.kneighbors(form(queries), 1, among=empty)[0]
        assert_array_equal(distances.ravel(), np.count_nonzero(queries, axis=1))


@pytest.mark.parametrize("metric", ["russellrao", "p"])
def test_scikit_learn_is_given_no_stored_zeros(metric):
    X, options = with_stored_zeros(60), {"p": 3} if metric == "p" else {}
    model = SketchNearestNeighbors(metric=metric, p=None, metric_params=options).fit(X)
    true = DistanceMetric.get_metric(metric, **options).pairwise(X.toarray())
    assert_nearest(model.kneighbors(X), true)


@pytest.mark.parametrize("width", [6, 30])
def test_braycurtis_takes_negative_values(kernels, without_scikit_learn, width):
    rng = np.random.RandomState(0)
    X, queries = rng.poisson(3, (2000, width)) * 1.0, rng.randn(30, width) + 2
    X[5, 1], oracle = -1e-17, DistanceMetric.get_metric("braycurtis").pairwise
    model = SketchNearestNeighbors(metric="braycurtis").fit(X).build_index()
    assert_nearest(model.kneighbors(queries), oracle(queries, X))
    model.partial_fit(-queries)
    assert_nearest(model.kneighbors(-queries - 0.1), oracle(-queries - 0.1, np.r_[X, -queries]))
    model = pickle.loads(pickle.dumps(model.remove(range(2000, 2030))))
    assert_nearest(model.kneighbors(queries), oracle(queries, X))


@pytest.mark.parametrize("other", [np.int64, np.uint8, bool, np.float32, np.float64])
@pytest.mark.parametrize("own", [np.int64, np.float32])
def test_two_empty_rows_are_at_zero_under_braycurtis(without_scikit_learn, own, other):
    X = np.random.RandomState(0).randint(1, 9, (300, 20)).astype(own)
    X[[70, 250]] = 0
    model = SketchNearestNeighbors(metric="braycurtis").fit(X)
    distances, indices = model.kneighbors(np.zeros((20, 20), other))
    assert_array_equal(distances, [[0, 0, 1, 1, 1]] * 20)
    assert_array_equal(indices, [[70, 250, 0, 1, 2]] * 20)


@pytest.mark.parametrize(
    ("metric", "limit"), [("canberra", 8e307), ("braycurtis", 1e290), ("nan_euclidean", 1e145)]
)
def test_values_are_searched_up_to_a_limit_and_refused_beyond(kernels, metric, limit):
    X, queries = np.split(np.random.RandomState(0).uniform(-1, 1, (630, 24)), [600])
    model = SketchNearestNeighbors(metric=metric).fit(X * limit).build_index()
    true = distances_by_name(queries, X, metric) * (limit if metric == "nan_euclidean" else 1)
    for call in (model.fit, model.partial_fit, model.kneighbors):
        with pytest.raises(ValueError, match="Rescale"):
            call(np.full((1, 24), -2 * limit))
    assert_nearest(model.kneighbors(queries * limit), true)
    assert set(map(len, model.radius_neighbors(queries * limit, 1e199)[1])) == {600}


LARGE = np.array([[2**60, 0], [2**60 + 1, 0]])


@pytest.mark.parametrize(
    "rows",
    [
        *(LARGE, -LARGE, LARGE.astype(np.uint64), LARGE.tolist(), LARGE.astype(object)),
        *(sparse.coo_array(LARGE), pd.DataFrame(LARGE).astype({0: "Int64", 1: float})),
        [[2**70, 0], [2**70 + 1, 0]],
        *([LARGE.astype(np.longdouble)] if np.finfo(np.longdouble).nmant > 60 else []),
    ],
)
def test_hamming_refuses_values_that_float64_would_make_equal(rows):
    model = SketchNearestNeighbors(n_neighbors=1, metric="hamming").fit([[0, 0]])
    for call in (model.fit, model.partial_fit, model.kneighbors):
        with pytest.raises(ValueError, match=r"hamming.*float64.*2\*\*53"):
            call(rows)


@pytest.mark.parametrize(
    "rows",
    [[[2**53 - 1], [2**53 - 2]], np.array([[1e300], [1e30]]), pl.DataFrame({"a": [1e20, 2.0]})],
)
def test_hamming_takes_large_values_that_it_can_tell_apart(rows):
    assert SketchNearestNeighbors(n_neighbors=1, metric="hamming").fit(rows).kneighbors()[0].all()


def test_shards_refuse_such_integers_in_frames_and_keep_the_masks_of_column_blocks():
    da, dd = pytest.importorskip("dask.array"), pytest.importorskip("dask.dataframe")
    search, frame = SketchNearestNeighbors(n_neighbors=1), pd.DataFrame(LARGE).astype({1: float})
    model = lpsketch.distributed.ShardedNeighbors(search.set_params(metric="hamming"))
    for rows in (frame, dd.from_pandas(frame, 1)):
        with pytest.raises(ValueError, match=r"2\*\*53"):
            model.fit(rows)
    assert model.fit(dd.from_pandas(frame % 7, 2)).n_samples_fit_ == 2
    masked = da.from_array(np.ma.masked_equal([[1.0, -999], [5, 0]], -999), (2, 1))
    search.set_params(metric="nan_euclidean")
    assert_array_equal(model.fit(masked).kneighbors([[1, 0]]), [[[0]], [[0]]])


@pytest.mark.parametrize("place", [(48.0, 3.0), (1.3, 103.8), (-2.1, 0.6), (0.1, 0.2, 0.3)])
def test_haversine_refuses_what_is_no_place_in_radians(place):
    corners = np.float32([[np.pi / 2, 2 * np.pi], [-np.pi / 2, -np.pi]])
    model = SketchNearestNeighbors(n_neighbors=1, metric="haversine").fit(corners)
    for call in (model.fit, model.partial_fit, model.kneighbors)[: 3 if len(place) == 2 else 1]:
        with pytest.raises(ValueError, match="radians, with the latitude first"):
            call([place])


@pytest.mark.parametrize("scale", [1e-170, 1e-320, 1e-160, 1e140])
@pytest.mark.parametrize("metric", ["sqeuclidean", "nan_euclidean"])
def test_squares_that_underflow_keep_their_order(kernels, metric, scale):
    X = np.arange(40.0, 0, -1)[:, None] * scale
    model = SketchNearestNeighbors(metric=metric).fit(X)
    distances, indices = model.kneighbors(np.zeros((20, 1)))
    assert_array_equal(indices, [[39, 38, 37, 36, 35]] * 20)
    assert_allclose(
        distances[0], X[:-6:-1, 0] ** (2 if metric == "sqeuclidean" else 1), 1e-3, 5e-324
    )
    assert distances.all()


@pytest.mark.parametrize("scale", [1e-170, 1e-160])
@pytest.mark.parametrize(
    "kind", [SketchKNeighborsRegressor, lpsketch.SketchRadiusNeighborsRegressor]
)
def test_squares_that_underflow_are_not_taken_for_exact_matches(kind, scale):
    model = kind(3, metric="sqeuclidean").fit([[3 * scale], [2 * scale], [scale]], [3, 2, 1])
    assert model.predict([[0]]) == 2
    with pytest.raises(ValueError, match="Rescale"):
        model.set_params(weights="distance").predict([[0]])


@pytest.mark.parametrize("metric", ["sqeuclidean", "nan_euclidean"])
def test_squares_that_overflow_are_refused(metric):
    with pytest.raises(ValueError, match="Rescale"):
        SketchNearestNeighbors(metric=metric).fit([[3e160], [2e160], [1e160]]).kneighbors([[0]], 3)


@pytest.mark.parametrize(
    ("options", "scale"), [({"metric": "sqeuclidean"}, 1e-170), ({"p": 0.001}, 1)]
)
def test_shards_keep_the_order_of_distances_that_float64_cannot_show(options, scale):
    da = pytest.importorskip("dask.array")
    X = da.from_array(np.arange(6.0, 0, -1)[:, None].repeat(4, axis=1) * scale, (2, -1))
    model = lpsketch.distributed.ShardedNeighbors(SketchNearestNeighbors(**options)).fit(X)
    assert_array_equal(model.kneighbors(np.zeros((1, 4)))[1], [[5, 4, 3, 2, 1]])


GAPS = np.array([[1, 2, 3], [NAN, 4, 1], [5, 2, NAN], [2, NAN, 7]])
FRAME = pd.DataFrame(GAPS, columns=list("abc"))
OBJECTS = FRAME.astype({"a": "Int64"}).astype(object)


@pytest.mark.parametrize(
    "rows",
    [
        FRAME.astype({"a": "Int64", "b": "category"}),
        FRAME.astype({"a": "Int64", "b": object, "c": "Float32"}),
        *(OBJECTS, OBJECTS.to_numpy(), OBJECTS.to_numpy().tolist()),
        *(np.ma.masked_invalid(GAPS), list(np.ma.masked_invalid(GAPS))),
        np.ma.masked_equal(np.nan_to_num(GAPS, nan=-9).astype(int), -9),
    ],
)
def test_any_missing_value_is_as_nan_and_other_metrics_name_the_one_that_takes_it(rows):
    model = SketchNearestNeighbors(n_neighbors=4, metric="nan_euclidean").fit(rows)
    assert_nearest(model.kneighbors(rows), distances_by_name(GAPS, GAPS, "nan_euclidean"))
    assert hasattr(model, "feature_names_in_") == isinstance(rows, pd.DataFrame)
    with pytest.raises(ValueError, match=r'NaN.*metric="nan_euclidean"'):
        model.set_params(metric="cosine").fit(rows)


APART = np.array([[1, NAN], [NAN, 1], [NAN, 2], [NAN, 3], [2, NAN], [NAN, NAN]])
LABELS, TARGETS = np.array(list("abbbab")), np.array([10, 0, 0, 0, 20, 6])


@pytest.mark.parametrize("weights", ["uniform", "distance", lambda distances: 1 / (1 + distances)])
def test_a_row_at_no_distance_has_no_vote_and_no_voter_gives_the_prior(weights):
    options, queries = {"metric": "nan_euclidean", "weights": weights}, [[1.5, NAN], [NAN, NAN]]
    classifier = SketchKNeighborsClassifier(**options).fit(APART, LABELS)
    assert_allclose(classifier.predict_proba(queries), [[1, 0], [1 / 3, 2 / 3]])
    assert classifier.predict(queries).tolist() == ["a", "b"]
    regressor = SketchKNeighborsRegressor(**options).fit(APART, np.c_[TARGETS, -TARGETS])
    assert_allclose(regressor.predict(queries), [[15, -15], [6, -6]])


def test_a_constant_query_gets_the_prior_under_correlation():
    model = SketchKNeighborsRegressor(1, metric="correlation").fit([[0, 1], [1, 0]], [2, 4])
    assert model.predict([[5, 5]]) == 3


@pytest.mark.parametrize(
    ("kind", "y", "scoring"),
    [
        (SketchKNeighborsClassifier, np.array(list("abbaab")), None),
        (SketchKNeighborsRegressor, TARGETS + np.arange(6), "neg_mean_squared_error"),
    ],
)
def test_a_left_out_row_has_no_part_in_its_own_prior(kind, y, scoring):
    grid = {"n_neighbors": [1, 4], "weights": ["uniform", "distance"]}
    ours = getattr(lpsketch, f"{kind.__name__}CV")(metric="nan_euclidean", **grid).fit(APART, y)
    theirs = GridSearchCV(kind(metric="nan_euclidean"), grid, cv=LeaveOneOut(), scoring=scoring)
    scores = ours.cv_results_["mean_test_score"]
    assert np.isfinite(scores).all()
    assert_allclose(scores, theirs.fit(APART, y).cv_results_["mean_test_score"])


@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.uint8])
def test_a_mean_of_targets_is_not_summed_in_their_own_dtype(dtype):
    largest = (np.iinfo if dtype == np.uint8 else np.finfo)(dtype).max
    model = SketchKNeighborsRegressor().fit(np.eye(5), np.full(5, largest, dtype))
    assert model.predict(np.eye(1, 5)) == largest


@pytest.mark.parametrize(
    ("metric", "parameters", "named"),
    [
        ("seuclidean", None, "'V', .* in metric_params"),
        ("mahalanobis", None, "'V' or 'VI', .* in metric_params"),
        ("nan_euclidean", {"w": np.ones(20)}, r"metric_params \['w'\]"),
        ("cosine", {"tolerance": 1}, r"metric_params \['tolerance'\]"),
    ],
)
def test_missing_and_unknown_parameters_are_named_by_fit(metric, parameters, named):
    with pytest.raises(ValueError, match=named):
        SketchNearestNeighbors(metric=metric, metric_params=parameters).fit(np.eye(20))


def test_a_metric_that_has_no_p_is_searched_once_and_reports_no_best_p(capsys):
    X, y = np.random.RandomState(0).rand(40, 4), np.arange(40) % 2
    model = lpsketch.SketchKNeighborsClassifierCV(metric="cosine", p=[1, 2, 4], verbose=1).fit(X, y)
    assert capsys.readouterr().out.count("finding each row's") == 1
    assert model.best_params_.keys() == {"n_neighbors", "weights"}
    assert "param_p" not in model.cv_results_
    scores = model.cv_results_["mean_test_score"]
    assert_array_equal(scores, model.set_params(p=4).fit(X, y).cv_results_["mean_test_score"])

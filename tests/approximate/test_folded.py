"""Sketched search of wide rows."""

import pickle

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.base import clone

import lpsketch
from lpsketch import SketchNearestNeighbors
from lpsketch._approximate.folded import Folder
from tests.helpers import curved, each_format, engine_of, recall

WIDTH = 2200
X, QUERIES = np.split(curved(1560, WIDTH)[0].astype(np.float32), [1500])
# Without `n_components`, so few rows would send every query to exact search.
FOLDED = {"algorithm": "sketch", "n_components": 64}


def exact_recall(model, rows, queries, **options):
    exact = clone(model).set_params(algorithm="brute").fit(rows)
    limits = exact.kneighbors(queries, **options)[0][:, -1:]
    return np.mean(model.kneighbors(queries, **options)[0] <= limits * (1 + 1e-9))


@pytest.mark.parametrize("dtype", [bool, "u1", "i1", "i4", "f2", "f4", ">f8"])
@pytest.mark.parametrize(("n_columns", "width"), [(5, 5), (100, 7), (1000, 61), (123, 61)])
def test_a_fold_is_a_count_sketch(kernels, dtype, n_columns, width):
    folder = Folder(width, 0, n_columns, None)
    matrix = folder._sums(sparse.eye_array(n_columns, format="csr"))
    assert_array_equal(np.sort(np.abs(matrix)), np.eye(width)[[-1] * n_columns])
    assert np.ptp(np.abs(matrix).sum(axis=0)) <= 1
    rows = np.random.RandomState(0).randint(-3, 256, (9, n_columns)).astype(dtype)
    assert_array_equal(folder._sums(rows), rows.astype(float) @ matrix)


def test_the_signs_keep_squared_distances_on_average():
    ones = np.ones((1, 3000))
    squares = [np.square(Folder(61, seed, 3000, None)._sums(ones)).sum() for seed in range(200)]
    assert np.mean(squares) == pytest.approx(3000, rel=0.05)


@pytest.mark.parametrize("width", [63, 64, 65])
def test_a_stripe_of_an_image_is_spread_over_the_fold(width):
    stripe = sparse.eye_array(64 * 64, format="csr")[::64]
    assert np.count_nonzero(np.abs(Folder(width, 0, 64 * 64, None)._sums(stripe)).sum(axis=0)) > 30


@pytest.mark.parametrize(
    "options", [*({"p": p} for p in (0.5, 1, 2, 4, 8, np.inf)), {"metric": "cosine"}], ids=str
)
def test_every_order_reaches_the_target_with_true_distances(options, shortlisted):
    model = SketchNearestNeighbors(**FOLDED, **options).fit(X)
    distances, indices = model.kneighbors(QUERIES)
    assert model.projection_ == "folded"
    assert np.mean(shortlisted) > 0.5
    arguments = options if "metric" in options else {"metric": "minkowski", **options}
    true = [
        cdist([query], X[own], **arguments)[0] for query, own in zip(QUERIES, indices, strict=True)
    ]
    assert_allclose(distances, true, rtol=1e-7)
    assert exact_recall(model, X, QUERIES) >= 0.99


def test_sparse_rows_of_the_same_width_get_a_learned_sketch():
    rows = sparse.csr_array(X[:40] * (X[:40] > 1))
    assert SketchNearestNeighbors(algorithm="sketch").fit(rows).projection_ == "learned"


def test_columns_of_no_weight_have_no_part_in_a_fold(shortlisted):
    weights = np.arange(WIDTH) % 2
    rows = X + 100 * np.random.RandomState(0).standard_normal(X.shape) * (weights == 0)
    model = SketchNearestNeighbors(p=2, metric_params={"w": weights}, **FOLDED).fit(rows)
    assert exact_recall(model, rows, QUERIES) >= 0.99
    assert np.mean(shortlisted) > 0.5


def test_noise_goes_to_exact_search():
    rows = np.random.RandomState(0).standard_normal((1520, WIDTH)).astype(np.float32)
    model = SketchNearestNeighbors(algorithm="sketch").fit(rows[20:])
    assert engine_of(model).sizes.most_growth < 1
    assert exact_recall(model, rows[20:], rows[:20]) == model.recall_ == 1


@pytest.mark.parametrize(("n_marks", "height"), [(4, 16), (30, 8)])
def test_a_rare_class_that_a_few_columns_mark_is_found(n_marks, height, monkeypatch):
    rng = np.random.RandomState(0)
    rows = 0.35 * rng.standard_normal((1560, 12)) @ rng.standard_normal((12, 4000))
    rows[-72:, rng.choice(4000, n_marks, replace=False)] += height
    rows, queries = np.split(rows.astype(np.float32), [1500])
    model = SketchNearestNeighbors(p=3, algorithm="sketch", n_components=128)
    assert exact_recall(model.fit(rows), rows, queries) >= 0.99
    monkeypatch.setattr("lpsketch._approximate.fitting.MOST_MARKS", 0)
    assert exact_recall(model.fit(rows), rows, queries) < 0.97


@each_format
def test_rows_with_a_corrupted_cell_are_found_below_p_2(form):
    rows = X[:800].copy()
    rows[np.random.RandomState(0).rand(*rows.shape) < 1 / 2000] = -999
    model = SketchNearestNeighbors(p=0.5, projection="folded", n_components=64)
    true = cdist(QUERIES[:20], rows, "minkowski", p=0.5).argsort()[:, :5]
    assert_array_equal(model.fit(form(rows)).kneighbors(QUERIES[:20])[1], true)


@each_format
def test_a_near_copy_with_many_columns_overwritten_is_found_below_p_1(form, shortlisted):
    copies = QUERIES[:20].copy()
    copies[:, : WIDTH // 25] = 2.5
    rows = np.vstack([X[:800], copies])
    true = cdist(QUERIES[:20], rows, "minkowski", p=0.5).argsort()[:, :5]
    assert (true >= 800).any(axis=1).all()
    model = SketchNearestNeighbors(p=0.5, projection="folded", n_components=64).fit(form(rows))
    assert_array_equal(pickle.loads(pickle.dumps(model)).kneighbors(QUERIES[:20])[1], true)
    assert np.mean(shortlisted) > 0.5


@pytest.mark.parametrize("options", [FOLDED, {"projection": "hashed"}, {"rerank": False}], ids=str)
def test_fit_never_searches_all_rows_exactly_and_the_recall_is_honest(options, calls):
    model = SketchNearestNeighbors(n_candidates=5, **options).fit(X)
    assert X.shape not in [call.shape for call in calls]
    true = recall(model.kneighbors(QUERIES)[1], X, QUERIES)
    assert true < 0.97
    assert model.recall_ == pytest.approx(true, abs=0.06)
    n_searches = len(calls)
    assert model.recall_ == model.recall_
    assert len(calls) == n_searches
    assert pickle.loads(pickle.dumps(model)).recall_ == model.recall_


def test_a_stored_model_of_mapped_rows_filters_grows_and_shrinks(tmp_path, shortlisted):
    np.save(tmp_path / "rows.npy", X[:1200])
    model = SketchNearestNeighbors(**FOLDED).fit(np.load(tmp_path / "rows.npy", mmap_mode="r"))
    joblib.dump(model.build_index(), tmp_path / "model.joblib")
    model = joblib.load(tmp_path / "model.joblib", mmap_mode="r").partial_fit(X[1200:])
    assert exact_recall(model, X, QUERIES, among=np.arange(1500) % 4 > 0) >= 0.99
    assert exact_recall(model.remove(np.arange(300)), X[300:], QUERIES) >= 0.99
    assert np.mean(shortlisted) > 0.5


@pytest.mark.parametrize(
    "model",
    [
        lpsketch.SketchKNeighborsClassifier(),
        lpsketch.SketchKNeighborsRegressor(),
        lpsketch.SketchKNeighborsTransformer(),
        lpsketch.SketchLocalOutlierFactor(),
        lpsketch.SketchKNeighborsClassifierCV(p=[1, 4]),
        lpsketch.SketchKNeighborsRegressorCV(p=[1, 4]),
    ],
    ids=lambda model: type(model).__name__,
)
def test_one_switch_serves_every_estimator(model, capsys):
    clone(model).set_params(algorithm="sketch", verbose=1).fit(X[:60], np.arange(60) % 2)
    assert "folded components" in capsys.readouterr().out


def test_a_radius_search_and_a_random_projection_at_odd_p_say_that_they_cannot_be_sketched():
    with pytest.raises(ValueError, match="'algorithm'"):
        lpsketch.SketchRadiusNeighborsTransformer(algorithm="sketch").fit(X[:9])
    with pytest.raises(ValueError, match="need an even p"):
        SketchNearestNeighbors(algorithm="sketch", projection="hashed", p=3).fit(X[:9])


@pytest.mark.parametrize(("n_rows", "n_distinct"), [(1, 1), (4, 4), (2500, 1), (2500, 3)])
def test_fewer_distinct_rows_than_neighbours_can_be_fitted(n_rows, n_distinct):
    rows = X[np.arange(n_rows) % n_distinct]
    model = SketchNearestNeighbors(algorithm="sketch").fit(rows)
    assert_array_equal(model.kneighbors(X[:n_distinct], 1)[1].ravel(), range(n_distinct))

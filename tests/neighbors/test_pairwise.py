"""All pairwise distances, against `cdist` and against our own searches."""

from zlib import crc32

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn import config_context, metrics

from lpsketch import SketchNearestNeighbors, lp_distances, pairwise_distances
from tests import test_differential as drawing
from tests.helpers import dense, distances_by_name, peak_bytes, wide_sparse

X, Y = np.split(np.random.RandomState(0).randn(90, 40), [30])
each_form = pytest.mark.parametrize("form", [np.asarray, sparse.csr_array], ids=["dense", "csr"])


@pytest.mark.parametrize("metric", drawing.EVERY)
def test_the_distances_are_those_of_cdist_for_any_dtype_form_and_size(kernels, metric):
    rng = np.random.RandomState(crc32(f"{kernels} {metric}".encode()))
    for place in range(0, 15, 4):
        dtypes = drawing.draw_dtypes(rng, place + drawing.EVERY.index(metric))
        rows, queries, options, *_ = drawing.draw_problem(rng, "chosen", metric, *dtypes)
        name = options.get("metric", "minkowski")
        parameters = (options["metric_params"] or {}) | ({"p": metric} if "p" in options else {})
        true = distances_by_name(dense(queries), dense(rows), name, **parameters)
        found = pairwise_distances(queries, rows, name, **parameters)
        assert found.dtype == np.float64
        assert_allclose(found, true, rtol=1e-9, atol=drawing.ROUNDING.get(metric, 0))


@pytest.mark.parametrize("metric", [*drawing.EUCLIDEAN, *drawing.COUNTS, *drawing.RATIOS, "l1"])
@pytest.mark.parametrize("working_memory", [0.1, 1024])
def test_without_y_it_is_symmetric_with_a_zero_diagonal(kernels, metric, working_memory):
    rows = np.clip(Y[:, : 2 if metric == "haversine" else 9], 0, 1.5)
    rows[7] = 0
    with config_context(working_memory=working_memory):
        found = pairwise_distances(rows, metric=metric)
    true = distances_by_name(rows, rows, metric.replace("l1", "cityblock"))
    np.fill_diagonal(true, 0)
    if metric in ("seuclidean", "mahalanobis"):  # `cdist` would learn them from both copies
        true = metrics.pairwise_distances(rows, metric=metric)
    assert_allclose(found, true, atol=1e-12)
    assert_array_equal(found, found.T)
    assert not found.diagonal().any()


@each_form
@pytest.mark.parametrize("options", [{"p": 2}, {"p": 4}, {"p": 2.7}, {"p": 2, "w": X[0] ** 2}])
@pytest.mark.parametrize("n_near", [1, 30], ids=["one pair", "a clump"])
def test_near_rows_do_not_cancel(kernels, form, options, n_near):
    queries, rows = X * (X > 1), np.tile(Y * (Y > 1), (3, 1))
    queries[:n_near] = 1e3 * (X[0] > 0) * (1 + 1e-11 * X[:n_near])
    rows[:n_near] = 1e3 * (X[0] > 0) * (1 + 1e-11 * Y[:n_near])
    found = pairwise_distances(form(queries), form(rows), "minkowski", **options)
    assert_allclose(found, cdist(queries, rows, "minkowski", **options), rtol=1e-11)


@each_form
def test_a_small_angle_keeps_its_digits_and_parallel_rows_are_at_zero(kernels, form):
    rows = np.zeros((3, 64))
    rows[:, 0], rows[1, 1] = [1, 1, 7.3], 1e-9
    assert_allclose(pairwise_distances(form(rows), metric="cosine")[0], [0, 5e-19, 0], rtol=1e-9)


@each_form
@pytest.mark.parametrize("p", [0.3, 1, 2, 2.7, 4, 300, np.inf])
@pytest.mark.parametrize("scale", [1e-300, 1e-120, 1e120, 1e290])
def test_powers_that_leave_float64_lose_nothing(kernels, form, p, scale):
    rows = np.vstack([Y[:9], X[:1]])
    expected = distances_by_name(X[:4], rows, "minkowski", p=p)
    assert_allclose(lp_distances(form(scale * X[:4]), form(scale * rows), p=p), scale * expected)


@pytest.mark.parametrize("metric", ["cosine", "correlation", "dice", "braycurtis", "nan_euclidean"])
def test_empty_and_constant_rows_are_as_far_as_a_search_says(kernels, metric):
    rows = np.vstack([Y[:9, :4].clip(0), np.zeros((2, 4)), np.ones((2, 4))])
    if metric == "nan_euclidean":
        rows[0, :2] = rows[1, 2:] = np.nan
    distances, indices = SketchNearestNeighbors(metric=metric).fit(rows).kneighbors(rows, len(rows))
    found = pairwise_distances(rows, rows.copy(), metric)
    assert_allclose(np.take_along_axis(found, indices, 1), distances, rtol=1e-12)


@pytest.mark.parametrize("metric", ["euclidean", "cosine", "chebyshev", "canberra", "jaccard"])
def test_very_wide_sparse_rows(kernels, metric):
    wide, narrow = wide_sparse(60, 2**40)
    true = distances_by_name(narrow[:9], narrow, metric)
    assert_allclose(pairwise_distances(wide[:9], wide, metric), true, atol=1e-12)


def test_memory_beyond_the_output_stays_within_working_memory(kernels):
    rows = np.random.RandomState(0).rand(1500, 200).astype(np.float32)
    pairwise_distances(rows[:9], metric="cosine")
    with config_context(working_memory=2):
        assert peak_bytes(lambda: pairwise_distances(rows[:300], rows, "cosine")) < 3.6e6 + 2**21


def test_the_threads_change_no_distance(kernels):
    rows = np.random.RandomState(0).rand(700, 40)
    assert_array_equal(*(pairwise_distances(rows, n_jobs=n_jobs) for n_jobs in (1, 3)))


@pytest.mark.parametrize(
    ("metric", "options"),
    [("russellrao", {}), (lambda x, y: abs(x - y).min(), {}), ("euclidean", {"squared": True})],
)
def test_other_metrics_and_arguments_go_to_scikit_learn(metric, options):
    rows = (X > 0, Y > 0) if metric == "russellrao" else (X, Y)
    expected = metrics.pairwise_distances(*rows, metric, **options)
    assert_array_equal(pairwise_distances(*rows, metric, **options), expected)


def test_what_is_wrong_is_named():
    frame = pd.DataFrame(X[:, :2], columns=["a", "b"])
    for arguments, options, message in [
        ((X, Y[:, 1:]), {}, "same features"),
        ((frame, frame[["b", "a"]]), {}, "different orders"),
        ((X, Y * np.nan), {}, "Y contains NaN"),
        ((X, Y, "minkowski"), {"p": 0}, "above 0"),
        ((X, Y, "minkowski"), {"w": [1]}, "one weight for each"),
        ((X, Y, "seuclidean"), {}, "needs 'V'"),
        ((frame, 90 * frame, "haversine"), {}, "radians"),
        ((sparse.csr_array(X), None, "correlation"), {}, "needs dense"),
        ((X, Y, "nearest"), {}, "metric"),
        ((X, Y), {"n_jobs": 0}, "n_jobs"),
    ]:
        with pytest.raises(ValueError, match=message):
            pairwise_distances(*arguments, **options)


@pytest.mark.parametrize("metric", ["euclidean", "russellrao"])
def test_an_output_that_cannot_fit_is_refused(metric):
    with pytest.raises(MemoryError, match=r"32000 GB.*in blocks"):
        pairwise_distances(np.zeros((2_000_000, 1), bool), metric=metric)


@pytest.mark.parametrize("metric", ["euclidean", "braycurtis", "seuclidean"])
def test_ensure_all_finite_changes_no_distance(metric):
    rows = np.array([[1e8, -2], [1e8 + 1, 4], [0, 1]])
    found = pairwise_distances(rows, metric=metric, ensure_all_finite=True)
    assert_array_equal(found, pairwise_distances(rows, metric=metric))


@pytest.mark.parametrize("seed", range(5))
def test_a_covariance_is_refused_if_it_is_singular_and_not_for_its_units(seed):
    rows = np.random.RandomState(seed).rand(30, 5)
    for singular in (np.c_[rows, rows[:, 0] + rows[:, 1]], rows[:4], np.c_[rows, np.ones(30)]):
        with pytest.raises(ValueError, match=r"singular.*pinv"):
            pairwise_distances(singular, metric="mahalanobis")
        options = {"metric": "mahalanobis", "metric_params": {"V": np.cov(singular.T)}}
        with pytest.raises(ValueError, match=r"singular.*pinv"):
            SketchNearestNeighbors(**options).fit(singular)
    found = pairwise_distances(rows * [1e-9, 1, 1, 1, 1e9], metric="mahalanobis")
    assert_allclose(found, metrics.pairwise_distances(rows, metric="mahalanobis"))

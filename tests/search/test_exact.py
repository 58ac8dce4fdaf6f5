from dataclasses import replace

import numpy as np
import pytest
import sklearn
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from lpsketch import SketchNearestNeighbors, lp_distances
from lpsketch._planning.settings import NAMED_ORDERS
from lpsketch._search.plans import ExactPlan
from tests.helpers import (
    assert_true_neighbours,
    curved,
    each_format,
    peak_bytes,
    problems,
    true_distances,
    true_neighbours,
)

ORDERS = st.sampled_from([0.2, 0.5, 1, 1, 1.5, 2, 2.7, 3, 4, 4, 6, 9, 20, 24.5, np.inf, np.inf])
SCANS = ["planned", "gaps", "products", "pooled gaps", "pooled products", "tree"]


def exact(X, scan="planned", w=None, **options):
    """A model that uses this scan, if it suits the rows and p."""
    options["metric_params"] = None if w is None else {"w": w}
    model = SketchNearestNeighbors(target_recall=1.0, **options).fit(X)
    kind, groups = scan.split()[-1], None
    if "pooled" in scan and not sparse.issparse(X):
        groups = np.unique(
            np.random.RandomState(0).randint(4, size=X.shape[1]), return_inverse=True
        )[1]
    suits = {"products": model.p in range(2, 17, 2), "tree": not sparse.issparse(X), "gaps": True}
    if suits.get(kind):
        search = replace(model._index.search, exact_plan=ExactPlan(kind, groups, kind, groups))
        model._index = replace(model._index, search=search)
    return model


def weights_for(X, weighted):
    rng = np.random.RandomState(0)
    return np.r_[3, rng.choice([0, 1e-6, 0.5, 2, 1e5], X.shape[1] - 1)] if weighted else None


@given(problems(), ORDERS)
def test_lp_distances_are_those_of_cdist(kernels, problem, p):
    X, Y = problem
    assert_allclose(lp_distances(X, Y, p=p), true_distances(X, Y, p), rtol=1e-9)
    own = lp_distances(X, p=p)
    assert_allclose(own, true_distances(X, X, p), rtol=1e-9)
    assert_array_equal(own, own.T)


def test_lp_distances_name_what_is_wrong():
    for arguments, p, message in [
        (([[1, 2]], [[1]]), 4, "same features"),
        (([[1, 2]],), 0, "above 0"),
        (([[1, 2]],), np.nan, "above 0"),
        (([[1, 2]], [[1, np.nan]]), 4, "Y contains NaN"),
    ]:
        with pytest.raises(ValueError, match=message):
            lp_distances(*arguments, p=p)


@pytest.mark.parametrize("scan", SCANS)
@given(problems(), ORDERS, st.integers(1, 12), st.sampled_from([1024, 0.05]), st.booleans())
def test_neighbours_are_those_of_cdist(kernels, scan, problem, p, m, memory, weighted):
    (X, queries), w = problem, weights_for(problem[0], weighted)
    with sklearn.config_context(working_memory=memory):
        found = exact(X, scan, w, p=p).kneighbors(queries, min(m, X.shape[0]))
    assert_true_neighbours(found, X, queries, p, w)
    assert (np.diff(found[1])[np.diff(found[0]) == 0] > 0).all() or p < 1


@given(problems(), st.sampled_from(SCANS), ORDERS, st.floats(0, 1), st.booleans())
def test_radius_queries_miss_nothing_and_add_nothing(kernels, problem, scan, p, share, weighted):
    (X, queries), w = problem, weights_for(problem[0], weighted)
    true = true_distances(queries, X, p, w)
    radius = np.quantile(true, share) * (1 + 1e-7)
    found = exact(X, scan, w, p=p).radius_neighbors(queries, radius)
    for row, distances, indices in zip(true, *found, strict=True):
        assert_array_equal(np.sort(indices), np.flatnonzero(row <= radius))
        assert_allclose(distances, row[indices], rtol=1e-9)


@each_format
@pytest.mark.parametrize("scan", SCANS[1:])
@pytest.mark.parametrize("p", [0.5, 1, 2.7, 4, 16, 101, 1000.5, 10**6, np.inf])
def test_no_order_or_scale_overflows_or_underflows(kernels, form, scan, p):
    rng = np.random.RandomState(0)
    X, queries = (rng.rand(n, 5) * 10.0 ** rng.randint(-1, 2, (n, 1)) for n in (40, 6))
    X[3] *= 1e40
    gaps = np.abs(queries[:, None] - X)
    true = gaps.max(axis=2) * np.linalg.norm(gaps / gaps.max(axis=2, keepdims=True), p, axis=2)
    for scale in (1e-250, 1e-30, 3000, 1e250):
        distances, indices = exact(form(scale * X), scan, p=p).kneighbors(form(scale * queries))
        assert_array_equal(indices, np.argsort(true)[:, :5])
        assert_allclose(distances / scale, np.sort(true)[:, :5], rtol=1e-9)
    assert_allclose(lp_distances(form(scale * queries), form(scale * X), p=p) / scale, true, 1e-9)


def test_a_high_p_finds_the_right_row():
    found = SketchNearestNeighbors(n_neighbors=1, p=101).fit([[0, 0], [3000, 100]])
    assert_allclose(found.kneighbors([[1600, 95]]), [[[1400]], [[1]]])


@pytest.mark.parametrize("metric", NAMED_ORDERS)
def test_named_metrics_are_searched_by_us(metric):
    X, model = curved(200)[0], SketchNearestNeighbors(metric=metric)
    assert_true_neighbours(
        model.fit(X).kneighbors(X[:9] + 0.1), X, X[:9] + 0.1, NAMED_ORDERS[metric]
    )
    assert model._index.settings.route == "exact"


@pytest.mark.parametrize("w", [[1, -1], [1, np.nan], [1, 2, 3], [[1, 2]], ["a", "b"]])
def test_bad_feature_weights_are_named(w):
    with pytest.raises(ValueError, match="weight"):
        SketchNearestNeighbors(metric_params={"w": w}).fit([[0, 1]])


@each_format
@pytest.mark.parametrize("spread", [1e-3, 1e-7])
def test_tight_clusters_far_apart_survive_cancellation(form, spread, kernels):
    rng = np.random.RandomState(0)
    rows = 100 * rng.standard_normal((4, 30))[rng.randint(4, size=1530)]
    X, queries = np.split(rows + spread * rng.standard_normal(rows.shape), [1500])
    assert_true_neighbours(exact(form(X)).kneighbors(form(queries)), X, queries)


@each_format
@pytest.mark.parametrize("p", [1, 4, np.inf])
@pytest.mark.parametrize("scan", ["planned", "pooled gaps", "tree"])
@pytest.mark.parametrize("width", [4, 11], ids=["repeats", "few-repeats"])
def test_ties_go_to_the_lower_index_across_tiles(kernels, form, p, scan, width):
    X = np.random.RandomState(0).randint(0, 3, (9000, width))
    found = exact(form(X), scan, p=p).kneighbors(X[:20], 150)[1]
    assert_array_equal(found, true_neighbours(X, X[:20], 150, p)[1])


@pytest.mark.parametrize("path", [{"target_recall": 1.0}, {"projection": "learned"}])
def test_equal_rows_are_verified_once_and_all_returned(path, verified):
    X = curved(6000)[0]
    X[np.random.RandomState(0).rand(len(X)) < 0.7] = X[17]
    queries, model = np.vstack([X[:100], X[:100] + 0.01]), SketchNearestNeighbors(**path)
    for stop in (4000, 4010, 6000):
        model.partial_fit(X[getattr(model, "n_samples_fit_", 0) : stop])
        verified.clear()
        assert_array_equal(model.kneighbors(queries)[1], true_neighbours(X[:stop], queries, 5)[1])
        assert sum(verified) < 200 * len(queries)
        within = model.radius_neighbors(X[17:18], 0)[1][0]
        assert_array_equal(within, np.flatnonzero((X[:stop] == X[17]).all(axis=1)))


def test_unequal_rows_that_share_a_fingerprint_stay_apart(monkeypatch):
    X = curved(50)[0].repeat(3, axis=0)
    monkeypatch.setattr("lpsketch._search.copies.fingerprints", lambda X: np.zeros(len(X), "u8"))
    assert_array_equal(exact(X).kneighbors(X)[1], true_neighbours(X, X, 5)[1])


@pytest.mark.parametrize("p", [1, 4])
def test_smooth_columns_are_pooled_within_a_quarter_of_the_rows(p, kernels, verified):
    X = np.random.RandomState(0).standard_normal((20020, 12)).astype("f").repeat(40, axis=1)
    exact(X[20:200], p=p).kneighbors(X[:20])  # so that compiling is not traced
    model = exact(X[20:], p=p)
    verified.clear()
    with sklearn.config_context(working_memory=64):
        peak = peak_bytes(lambda: model.kneighbors(X[:20]))
    assert peak < 0.25 * X.nbytes + 16e6
    assert model._index.search.exact_plan.compiled_groups is not None
    assert sum(verified) < 20 * len(X) / 20
    assert_true_neighbours(model.kneighbors(X[:5]), X[20:], X[:5], p)


@pytest.mark.parametrize(("width", "tree"), [(2, True), (3, True), (22, False)])
def test_a_tree_is_chosen_for_few_columns(width, tree):
    plan = exact(np.random.RandomState(0).rand(20000, width), p=2)._index.search.exact_plan
    assert (plan.scan == "tree") == (plan.compiled_scan == "tree") == tree


def test_sparse_rows_are_never_made_dense():
    rng = np.random.RandomState(0)
    entries = rng.rand(30000), (rng.randint(1000, size=30000), rng.zipf(1.2, 30000) % 10**6)
    X = sparse.csr_array(entries, shape=(1000, 10**6))
    assert peak_bytes(lambda: exact(X).kneighbors(X[:100])) < 30e6

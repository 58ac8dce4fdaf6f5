import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import product
from unittest.mock import patch

import numpy as np
import pytest
import sklearn
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from lpsketch import SketchNearestNeighbors, lp_distances
from lpsketch._core.masks import Mask
from lpsketch._core.pairs import Nearest
from lpsketch._core.rows import Rows
from lpsketch._core.threads import Runner
from lpsketch._exact.pruner import Budget
from lpsketch._exact.tree.pruner import TREE_COLUMN, TREE_NODE
from lpsketch._kernels.loading import has_numba, loops
from lpsketch._metrics.names import NAMED_ORDERS
from tests.forcing import (
    SCANS,
    assert_served_by,
    each_scan,
    forced,
    method_for,
    pruner_named,
    scans_by_order,
    suited_to,
    takes_sparse,
)
from tests.helpers import (
    assert_true_neighbours,
    curved,
    each_format,
    engine_of,
    peak_bytes,
    problems,
    true_distances,
    true_neighbours,
)

ORDERS = st.sampled_from([0.2, 0.5, 1, 1, 1.5, 2, 2.7, 3, 4, 4, 6, 9, 20, 24.5, np.inf, np.inf])


def exact(X, scan="chosen", w=None, **options):
    options["metric_params"] = None if w is None else {"w": w}
    return forced(SketchNearestNeighbors(**options).fit(X), scan)


def one_of_few(p, X, weighted=False):
    """numba compiles each kind of p for each dtype, so the rarer dtypes get three kinds."""
    is_common = X.dtype == np.float64 or (X.dtype == np.float32 and not weighted)
    return p if is_common or p in (4, np.inf) or p % 1 else p + 0.5


def weights_for(X, weighted):
    rng = np.random.RandomState(0)
    return np.r_[3, rng.choice([0, 1e-6, 0.5, 2, 1e5], X.shape[1] - 1)] if weighted else None


@given(problems(), ORDERS)
def test_lp_distances_are_those_of_cdist(kernels, problem, p):
    (X, Y), p = problem, one_of_few(p, problem[0]) if kernels == "numba" else p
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


@each_scan
@given(problems(), ORDERS, st.integers(1, 12), st.sampled_from([1024, 0.05]), st.booleans())
def test_neighbours_are_those_of_cdist(kernels, scan, problem, p, m, memory, weighted):
    p = one_of_few(p, problem[0], weighted) if kernels == "numba" else p
    X, queries, p, weighted = suited_to(scan, *problem, p, weighted)
    w = weights_for(X, weighted)
    with sklearn.config_context(working_memory=memory):
        found = exact(X, scan, w, p=p).kneighbors(queries, min(m, X.shape[0]))
    assert_true_neighbours(found, X, queries, p, w)
    assert (np.diff(found[1])[np.diff(found[0]) == 0] > 0).all()


@each_scan
@settings(max_examples=settings().max_examples // 4)
@given(problems(), ORDERS, st.floats(0, 1), st.booleans())
def test_radius_queries_miss_nothing_and_add_nothing(kernels, scan, problem, p, share, weighted):
    p = one_of_few(p, problem[0], weighted) if kernels == "numba" else p
    X, queries, p, weighted = suited_to(scan, *problem, p, weighted)
    w = weights_for(X, weighted)
    true = true_distances(queries, X, p, w)
    radius = np.quantile(true, share) * (1 + 1e-7)
    found = exact(X, scan, w, p=p).radius_neighbors(queries, radius)
    for row, distances, indices in zip(true, *found, strict=True):
        assert_array_equal(np.sort(indices), np.flatnonzero(row <= radius))
        assert_allclose(distances, row[indices], rtol=1e-9)


def forms_for(scan):
    return [np.asarray, sparse.csr_array] if takes_sparse(scan) else [np.asarray]


@scans_by_order([0.5, 1, 2, 2.7, 4, 16, 101, 1000.5, 10**6, np.inf])
def test_no_order_or_scale_overflows_or_underflows(kernels, scan, p):
    rng = np.random.RandomState(0)
    X, queries = (rng.rand(n, 5) * 10.0 ** rng.randint(-1, 2, (n, 1)) for n in (40, 6))
    X[3] *= 1e40
    differences = np.abs(queries[:, None] - X)
    true = differences.max(axis=2) * np.linalg.norm(
        differences / differences.max(axis=2, keepdims=True), p, axis=2
    )
    for form, scale in product(forms_for(scan), (1e-250, 1e-30, 3000, 1e250)):
        distances, indices = exact(form(scale * X), scan, p=p).kneighbors(form(scale * queries))
        assert_array_equal(indices, np.argsort(true)[:, :5])
        assert_allclose(distances / scale, np.sort(true)[:, :5], rtol=1e-9)
        if scan == "chosen":
            found = lp_distances(form(scale * queries), form(scale * X), p=p)
            assert_allclose(found / scale, true, 1e-9)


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


@scans_by_order([1, 4, np.inf], [each for each in SCANS if each[1] in ("chosen", "table", "tree")])
@pytest.mark.parametrize("width", [4, 11], ids=["repeats", "few-repeats"])
def test_ties_go_to_the_lower_index_across_tiles(kernels, p, scan, width):
    X = np.random.RandomState(0).randint(0, 3, (9000, width))
    for form in forms_for(scan):
        found = exact(form(X), scan, p=p).kneighbors(X[:10], 150)[1]
        assert_array_equal(found, true_neighbours(X, X[:10], 150, p)[1])


@pytest.mark.parametrize("path", [{}, {"projection": "learned"}])
def test_equal_rows_are_refined_once_and_all_returned(path, refined):
    X = curved(6000)[0]
    X[np.random.RandomState(0).rand(len(X)) < 0.7] = X[17]
    queries, model = np.vstack([X[:100], X[:100] + 0.01]), SketchNearestNeighbors(**path)
    for stop in (4000, 4010, 6000):
        model.partial_fit(X[getattr(model, "n_samples_fit_", 0) : stop])
        refined.clear()
        assert_array_equal(model.kneighbors(queries)[1], true_neighbours(X[:stop], queries, 5)[1])
        assert sum(refined) < 200 * len(queries)
        within = model.radius_neighbors(X[17:18], 0)[1][0]
        assert_array_equal(within, np.flatnonzero((X[:stop] == X[17]).all(axis=1)))


def test_unequal_rows_that_share_a_hash_stay_apart(monkeypatch):
    X = curved(700)[0].repeat(3, axis=0)
    monkeypatch.setattr("lpsketch._index.duplicates.all_row_hashes", lambda X, _: np.zeros(len(X)))
    assert_array_equal(exact(X).kneighbors(X[:90])[1], true_neighbours(X, X[:90], 5)[1])


@st.composite
def awkward_problems(draw):
    """Enough rows for several tiles, with all that could make a bound too high."""
    rng = np.random.RandomState(draw(st.integers(0, 2**31)))
    n_rows, width = draw(st.sampled_from([70, 700, 2500])), draw(st.integers(1, 40))
    values = rng.standard_normal((n_rows + 12, width))
    values = draw(st.sampled_from([values, values.round(), values**5, np.maximum(values, 0)]))
    values *= 10.0 ** rng.uniform(-1, 1, width) ** draw(st.sampled_from([0, 1]))
    values[:, rng.rand(width) < 0.2] = 3
    values[n_rows + 8 :] *= draw(st.sampled_from([1, 30, 1e9]))
    values += draw(st.sampled_from([0, 0, 1000]))
    values *= draw(st.sampled_from([1, 1e-12, 1e6]))
    values[rng.rand(*values.shape) < draw(st.sampled_from([0, 0.002, 0.2]))] = draw(
        st.sampled_from([-999, 1e12])
    )
    values[n_rows : n_rows + 2] = values[:2]
    return np.split(values.astype(draw(st.sampled_from(["f", "d"]))), [n_rows])


@given(awkward_problems(), st.sampled_from([0.1, 1, 2, 2.7, 4, 9, np.inf]), st.booleans())
def test_a_few_queries_miss_nothing_on_awkward_rows(kernels, problem, p, is_single):
    X, queries = problem[0], problem[1][-1:] if is_single else problem[1][[0, 5, -1]]
    p = one_of_few(p, X) if kernels == "numba" else p
    with patch("lpsketch._exact.scan.full.SMALL_JOB", 0):  # so that threads share the rows
        found = exact(X, p=p, n_jobs=2).kneighbors(queries, 9)
    assert_true_neighbours(found, X, queries, p)


@pytest.mark.parametrize("scan", ["table", "tree"])
@given(awkward_problems(), st.sampled_from([0.1, 0.5, 1, 2, 2.7, 4, 6, np.inf]), st.booleans())
def test_an_index_misses_nothing_on_awkward_rows(monkeypatch, scan, problem, p, weighted):
    monkeypatch.setenv("LPSKETCH_KERNELS", "numba")
    (X, queries), w = problem, weights_for(problem[0], weighted)
    p = one_of_few(p, X, weighted)
    model = exact(X, scan, w, p=p)
    distances, indices = model.kneighbors(queries, 9)
    assert_true_neighbours((distances, indices), X, queries, p, w)
    within = model.radius_neighbors(queries, distances[:, -1])[1]
    assert_array_equal([rows[:9] for rows in within], indices)


@scans_by_order([0.01, 0.1, 0.5, 0.7, 1, 2, 2.7, 3, 4, 7, 101])
def test_a_row_on_the_radius_is_found_at_the_distance_that_is_reported(kernels, scan, p):
    rng = np.random.RandomState(0)
    radii = np.r_[2, 3, 0.1, 1e-7, 1e9, 7 * rng.rand(40)]
    distances = exact(np.zeros((1, 1)), scan, p=p).radius_neighbors(radii[:, None], radii)[0]
    assert (np.concatenate(distances) <= radii).all()
    assert_allclose(np.concatenate(distances), radii, rtol=1e-12)
    model, queries = exact(rng.rand(99, 3), scan, p=p), rng.rand(30, 3)
    last = model.kneighbors(queries)[0][:, -1]
    assert set(map(len, model.radius_neighbors(queries, last)[1])) == {5}
    assert set(map(len, model.radius_neighbors(queries, np.nextafter(last, 0))[1])) == {4}


@pytest.mark.parametrize(
    ("rows", "kind"),
    [
        (lambda rng: rng.rand(20000, 3), "tree"),
        (lambda rng: curved(20000, 100)[0], "table"),
        (lambda rng: rng.standard_normal((6000, 300)) * rng.lognormal(0, 0.01, (6000, 1)), "scan"),
    ],
    ids=["few columns", "structure", "noise"],
)
def test_the_method_follows_the_rows(monkeypatch, rows, kind):
    monkeypatch.setenv("LPSKETCH_KERNELS", "numba")
    X = rows(np.random.RandomState(0))
    assert method_for(exact(X[2000:], p=1), X[:2000]) == kind


def test_a_slow_shuffle_leaves_the_work_to_the_direct_scan(compiled, monkeypatch):
    monkeypatch.setattr(loops, "has_fast_shuffle", False)
    X = curved(20000, 100)[0]
    assert method_for(exact(X, p=1), X[:2000]) == "scan"


@pytest.mark.parametrize("dtype", [np.uint8, np.float16, np.float64])
def test_the_index_waits_for_queries_is_small_and_serves_a_growing_memory_map(
    dtype, tmp_path, monkeypatch, refined
):
    monkeypatch.setenv("LPSKETCH_KERNELS", "numba")
    X, queries = np.split((200 * curved(14000, 100)[0]).astype(dtype), [12000])
    np.save(tmp_path / "rows.npy", X)
    model = exact(np.load(tmp_path / "rows.npy", mmap_mode="r"))
    assert method_for(model, queries[:1]) == "full"
    assert method_for(model, queries) == "table"
    index = engine_of(model).choice.index.index
    arrays = [*index.bins, *index.codes, index.centroids, index.projection.components]
    assert sum(array.nbytes for array in arrays) <= 0.6 * X.size + 16 * len(X)
    refined.clear()
    assert_true_neighbours(model.kneighbors(queries[:40]), X, queries[:40])
    assert sum(refined) < 40 * len(X) / 50
    outside = 1000.0 - 9.0 * queries[:60]
    found = model.partial_fit(outside[:50]).kneighbors(outside)
    assert_true_neighbours(found, np.vstack([X, outside[:50]]), outside)


def test_two_threads_may_send_the_first_queries(monkeypatch):
    monkeypatch.setenv("LPSKETCH_KERNELS", "numba")
    X, barrier = curved(12000, 100)[0], threading.Barrier(2)
    model = exact(X)

    def query(first):
        barrier.wait()
        return model.kneighbors(X[first : first + 2000], 1)[1].ravel()

    with ThreadPoolExecutor(2) as pool:
        assert_array_equal(np.concatenate(list(pool.map(query, [0, 2000]))), np.arange(4000))
    assert method_for(model, X[:1]) == "table"


def test_a_small_job_starts_no_thread_and_loads_nothing(monkeypatch):
    monkeypatch.delenv("LPSKETCH_KERNELS", raising=False)
    monkeypatch.setattr(threading.Thread, "start", lambda self: pytest.fail("a thread started"))
    X = curved(500, 30)[0]
    assert_true_neighbours(exact(X, p=2, n_jobs=2).kneighbors(X[:150] + 1), X, X[:150] + 1, 2)
    assert not has_numba()


def with_sentinels(X, rng):
    return np.where(rng.rand(*X.shape) < 0.3, 1e30, X)


AWKWARD = {
    "tiny values": (2, lambda X, Q, rng: (np.exp(-300 * X**2), np.exp(-300 * Q**2))),
    "sentinels": (2, lambda X, Q, rng: (with_sentinels(X, rng), with_sentinels(Q, rng))),
    "sentinels in queries": (2, lambda X, Q, rng: (X, with_sentinels(Q, rng))),
    "above a plane": (np.inf, lambda X, Q, rng: (X * [1, 1, 0], Q * [1, 1, 0] + [0, 0, 1])),
    "between levels": (2, lambda X, Q, rng: (np.c_[X[:, :2], X[:, 2].round()], Q)),
    "low p": (0.2, lambda X, Q, rng: (X, Q)),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_the_tree_visits_few_nodes_on_rows_that_tie_or_underflow(monkeypatch, name):
    monkeypatch.setenv("LPSKETCH_KERNELS", "numba")
    rng, (p, reshape) = np.random.RandomState(0), AWKWARD[name]
    X, queries = reshape(rng.standard_normal((20000, 3)), rng.standard_normal((50, 3)), rng)
    model = exact(X, p=p)
    budget, tree = Budget(50, Runner()), pruner_named("tree", Rows(X), model._index.metric)
    [pairs] = tree.candidates(queries, Nearest(50, 5), Mask.full(len(X)), budget)
    node_cost = (TREE_NODE + 3 * TREE_COLUMN) * (2 if p % 1 > 0 else 1)
    assert budget.scoring / node_cost / len(queries) < len(tree.tree.boxes) / 8
    assert_array_equal(pairs.in_order().table(5), forced(model, "full").kneighbors(queries))


def test_queries_that_tie_with_most_rows_are_not_handed_to_the_scan(monkeypatch, calls):
    """Saturated values put most rows at one distance, and the scan would refine them all."""
    monkeypatch.setenv("LPSKETCH_KERNELS", "numba")
    rng = np.random.RandomState(0)
    X = rng.uniform(-1, 0.9, (6000, 200))
    X[np.arange(6000).repeat(4), rng.randint(200, size=24000)] = 1
    queries = np.where(rng.rand(100, 200) < 0.9, -1.0, 0.0)
    model = SketchNearestNeighbors(n_neighbors=20, p=np.inf).fit(X)
    search = engine_of(model.build_index())
    index = pruner_named("table", search.stored, search.metric)
    search.choice = replace(search.choice, index=index, cost=1)  # its budget is then the scan's
    calls.clear()
    found = model.kneighbors(queries)
    assert_served_by("table", calls)
    assert (found[0][:, -1] == 2).all()
    assert_true_neighbours(found, X, queries, np.inf)


def test_sparse_rows_are_never_made_dense():
    rng = np.random.RandomState(0)
    entries = rng.rand(30000), (rng.randint(1000, size=30000), rng.zipf(1.2, 30000) % 10**6)
    X = sparse.csr_array(entries, shape=(1000, 10**6))
    assert peak_bytes(lambda: exact(X).kneighbors(X[:100])) < 30e6

"""The metrics that are sums over columns, against SciPy and scikit-learn."""

import pickle

import numpy as np
import pytest
import sklearn
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import neighbors

import lpsketch
from lpsketch import SketchNearestNeighbors
from lpsketch._core.rows import Rows
from lpsketch._metrics.names import METRICS
from lpsketch._metrics.sums import ColumnSums
from tests.forcing import assert_served_by, forced
from tests.helpers import SETS, curved, distances_by_name, engine_of, peak_bytes, wide_sparse

COUNTS = ["hamming", *SETS]
SUMS = [*COUNTS, "braycurtis", "canberra", "nan_euclidean"]
SEARCHES = [
    *(("numpy", metric, "chosen") for metric in SUMS),
    *(("numba", metric, "bits") for metric in COUNTS),
    *(("numba", metric, "full") for metric in ("jaccard", "rogerstanimoto")),
    *(("numba", metric, "tree") for metric in ("dice", "braycurtis", "canberra")),
    *(("numba", metric, "table") for metric in ("hamming", "dice", *SUMS[-3:])),
    *(("numba", metric, "direct") for metric in ("hamming", *SUMS[-3:])),
]
pytestmark = pytest.mark.filterwarnings("ignore:Data was converted to boolean")


def assert_right(model, X, queries, count, allowed=None, *, has_exact_ties=True):
    true = distances_by_name(queries, X, model.metric)
    numbers = np.arange(X.shape[0]) if allowed is None else np.flatnonzero(allowed)
    expected = numbers[true[:, numbers].argsort(kind="stable")[:, :count]]
    distances, indices = model.kneighbors(queries, count, among=allowed)
    assert_allclose(distances, np.take_along_axis(true, expected, 1), rtol=1e-12)
    assert_allclose(distances, np.take_along_axis(true, indices, 1), rtol=1e-12)
    if has_exact_ties:
        assert_array_equal(indices, expected)
    radii = np.nan_to_num(distances[:, -1], nan=np.inf)
    within = model.radius_neighbors(queries, radii, among=allowed)[1]
    for row, radius, found, nearest in zip(true, radii, within, indices, strict=True):
        assert_array_equal(found[:count], nearest[~np.isnan(row[nearest])])
        assert set(numbers[row[numbers] < radius * (1 - 1e-12)]) <= set(found)
        assert set(numbers[row[numbers] <= radius * (1 + 1e-12)]) >= set(found)


def drawn(rng, metric, shape, *, is_whole=True, levels=4, filled=0.6):
    X = rng.randint(1, levels, shape) if is_whole else rng.lognormal(0, 2, shape)
    X = X * (rng.rand(*shape) < filled) * (rng.rand(shape[0], 1) > 0.03) * 1.0
    if levels > 2:
        X *= rng.choice([1, 1, -1], shape)
    if metric == "nan_euclidean":
        X[rng.rand(*shape) < rng.choice([0.1, 0.7])] = np.nan
    return X


@pytest.mark.parametrize(("kernels", "metric", "scan"), SEARCHES, indirect=["kernels"])
@settings(max_examples=settings().max_examples // 2)
@given(st.integers(0, 2**31), st.booleans(), st.sampled_from([None, None, 0.3]))
def test_each_search_finds_the_nearest_rows_with_their_ties(
    kernels, metric, scan, seed, is_whole, share
):
    rng = np.random.RandomState(seed)
    n_rows = rng.choice([1, 70, 700, 1300])
    width = rng.randint(1, 70)
    is_binary = scan == "bits" and metric == "hamming"
    options = {"is_whole": is_whole or is_binary, "levels": 2 if is_binary else rng.choice([4, 40])}
    values = drawn(rng, metric, (n_rows + 12, width), filled=rng.choice([0.1, 0.6, 1]), **options)
    if not options["is_whole"]:
        values = values * rng.choice([1, 1e-30, 1e30]) + rng.choice([0, 0, 1000])
    X, queries = values[:n_rows], values[n_rows:]
    queries[:2], queries[2] = X[rng.randint(n_rows, size=2)], 7 * queries[2]
    allowed = share and (rng.rand(n_rows) < share) | (np.arange(n_rows) == n_rows - 1)
    count = min(rng.randint(1, 30), allowed.sum() if share else n_rows)
    with sklearn.config_context(working_memory=rng.choice([1024, 0.2])):
        model = forced(SketchNearestNeighbors(metric=metric).fit(X), scan)
        has_exact_ties = metric in COUNTS or (is_whole and metric != "canberra")
        assert_right(model, X, queries, count, allowed, has_exact_ties=has_exact_ties)


@pytest.mark.parametrize("scan", ["direct", "table"])
@pytest.mark.parametrize("metric", ["braycurtis", "nan_euclidean"])
@pytest.mark.parametrize("scale", [1e-42, 1e-22, 1, 3e37])
def test_float32_that_overflows_or_underflows_loses_no_row(monkeypatch, metric, scan, scale):
    X = drawn(np.random.RandomState(0), metric, (420, 20), levels=9) * scale
    X, queries = np.split(X.astype(np.float32), [400])
    for kernels in ["numba"] if scan == "table" else ["numba", "numpy"]:
        monkeypatch.setenv("LPSKETCH_KERNELS", kernels)
        method = scan if kernels == "numba" else "chosen"
        model = forced(SketchNearestNeighbors(metric=metric).fit(X), method)
        assert_right(model, X, queries, 5, has_exact_ties=False)


def test_the_bit_scan_counts_large_sets_and_lists_more_pairs_than_its_buffer_holds(monkeypatch):
    monkeypatch.setenv("LPSKETCH_KERNELS", "numba")
    rng = np.random.RandomState(0)
    X, queries = np.split(rng.rand(1170, 1100) < rng.rand(1170, 1) ** 0.3, [1100])
    model = forced(SketchNearestNeighbors(metric="jaccard").fit(X), "bits")
    assert_right(model, X, queries, len(X))


@pytest.mark.parametrize(
    ("metric", "width", "form", "kind"),
    [
        ("jaccard", 60, np.asarray, "bits"),
        ("hamming", 60, lambda X: X > 0.1, "bits"),
        ("dice", 60, sparse.csr_array, "bits"),
        ("hamming", 60, lambda X: (4 * X).round(), "table"),
        ("braycurtis", 60, np.asarray, "table"),
        ("canberra", 60, np.asarray, "table"),
        ("nan_euclidean", 60, lambda X: np.where(X * 1e4 % 1 > 0.8, np.nan, X), "table"),
        ("canberra", 3, lambda X: X + 0.1, "tree"),
    ],
)
def test_a_stored_index_serves_the_queries_and_refines_few_rows(
    monkeypatch, refined, calls, metric, width, form, kind
):
    monkeypatch.setenv("LPSKETCH_KERNELS", "numba")
    monkeypatch.setattr("lpsketch._index.duplicates.FEWEST_ROWS", np.inf)
    X, queries = form(curved(12000, width)[0]), form(curved(8, width, seed=1)[0])
    model = pickle.loads(pickle.dumps(SketchNearestNeighbors(metric=metric).fit(X).build_index()))
    calls.clear()
    refined.clear()
    assert_right(model, X, queries, 5, has_exact_ties=metric in COUNTS)
    assert_served_by(kind, calls[:1])
    assert sum(refined) < 8 * X.shape[0] / 20


@pytest.mark.parametrize(
    ("dtype", "width"), [(np.uint8, 512), (np.uint8, 1024), (np.int8, 512), (np.float16, 5000)]
)
def test_the_ones_of_a_row_are_not_counted_in_its_own_dtype(monkeypatch, dtype, width):
    monkeypatch.setenv("LPSKETCH_KERNELS", "numba")
    X, queries = np.split(np.random.RandomState(0).randint(2, size=(610, width)), [600])
    model = forced(SketchNearestNeighbors(metric="hamming").fit(X.astype(dtype)), "bits")
    assert_right(model, X, queries.astype(dtype), 5)


@pytest.mark.parametrize("dtype", [np.uint8, np.float64])
def test_hamming_takes_other_values_in_a_few_rows_or_queries_of_a_binary_table(monkeypatch, dtype):
    monkeypatch.setenv("LPSKETCH_KERNELS", "numba")
    X, queries = np.split(
        np.random.RandomState(0).randint(2, size=(6010, 64)).astype(dtype), [6000]
    )
    queries[::2, 3] = 2
    assert_right(forced(SketchNearestNeighbors(metric="hamming").fit(X), "bits"), X, queries, 5)
    X[1234] = queries[0]
    assert_right(SketchNearestNeighbors(metric="hamming").fit(X).build_index(), X, queries, 5)


@pytest.mark.parametrize("metric", COUNTS)
@given(st.integers(0, 2**31), st.sampled_from([bool, np.int64, np.float32]))
@settings(max_examples=settings().max_examples // 4)
def test_sparse_rows_with_common_columns_and_stored_zeros(metric, seed, dtype):
    rng = np.random.RandomState(seed)
    values = drawn(rng, metric, (230, 90), filled=rng.rand(90) ** 12).astype(dtype)
    values = sparse.csr_array(values)
    values.data[::7] = 0
    X, queries = values[:200], values[200:]
    for scan in ("direct", "full"):
        model = forced(SketchNearestNeighbors(metric=metric).fit(X), scan)
        assert_right(model, X, queries if seed % 2 else queries.toarray(), 7)


@pytest.mark.parametrize("metric", ["jaccard", "dice", "hamming"])
def test_sparse_rows_of_any_width_stay_sparse(metric, kernels):
    wide, narrow = wide_sparse(330, 2**40)
    model, found = SketchNearestNeighbors(metric=metric), []
    assert peak_bytes(lambda: found.extend(model.fit(wide[:300]).kneighbors(wide[300:]))) < 2**25
    true = distances_by_name(narrow[300:], narrow[:300], metric)
    true *= narrow.shape[1] / 2**40 if metric == "hamming" else 1
    assert_allclose(found[0], np.sort(true)[:, :5])
    assert_array_equal(found[1], true.argsort(kind="stable")[:, :5])


def assert_as_scikit_learn(model, X, queries, count=None):
    distances, indices = model.kneighbors(queries, count)
    if model.metric == "braycurtis":  # other dtypes go to SciPy, whose formula is another
        X, queries = X.astype(float), queries.astype(float)
    theirs = neighbors.NearestNeighbors(metric=model.metric, algorithm=model.algorithm).fit(X)
    assert_allclose(distances, theirs.kneighbors(queries, count)[0], rtol=1e-5, atol=1e-6)
    return distances, indices


@pytest.mark.parametrize("metric", SUMS)
@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.int16, bool])
def test_every_distance_is_that_of_scikit_learn_for_empty_rows_too(metric, dtype):
    X = drawn(np.random.RandomState(0), metric if dtype == np.float64 else "canberra", (40, 20))
    X[[0, 5]], X[7] = 0, np.nan if metric == "nan_euclidean" and dtype == np.float64 else 1
    X = X.astype(dtype)
    model = SketchNearestNeighbors(metric=metric).fit(X)
    assert model._index.settings.route == "exact"
    for count in (3, len(X)):
        distances, indices = assert_as_scikit_learn(model, X, X.copy(), count)
        assert (np.diff(indices)[~(np.diff(np.nan_to_num(distances, nan=1e9)) > 0)] > 0).all()
    assert indices[0, :3].tolist() == model.kneighbors(X[:1], 3)[1][0].tolist()


def test_equal_rows_with_missing_values_are_set_aside_and_other_rows_are_not():
    X = drawn(np.random.RandomState(0), "nan_euclidean", (3000, 3), levels=3)
    model = SketchNearestNeighbors(metric="nan_euclidean").fit(X)
    assert len(engine_of(model).stored) == len(np.unique(np.nan_to_num(X + 0.0, nan=9), axis=0))
    assert_right(model, X, X[:40], 50)


@pytest.mark.parametrize("metric", [*SUMS[:-1], "haversine"])
def test_nan_is_refused_under_the_other_metrics(metric):
    model = SketchNearestNeighbors(n_neighbors=1, metric=metric).fit([[0, 1]])
    for call in (model.kneighbors, model.partial_fit, model.fit):
        with pytest.raises(ValueError, match="NaN"):
            call([[0, np.nan]])


@pytest.mark.parametrize("metric", SUMS)
def test_shards_and_batches_agree_with_cdist(metric):
    da = pytest.importorskip("dask.array")
    X, queries = np.split(drawn(np.random.RandomState(0), metric, (420, 9)), [400])
    model = SketchNearestNeighbors(metric=metric)
    sharded = lpsketch.distributed.ShardedNeighbors(model).fit(da.from_array(X, (150, -1)))
    for batch in np.split(X, [370, 371]):
        model = pickle.loads(pickle.dumps(model.partial_fit(batch)))
    assert_right(model, X, queries, 5, has_exact_ties=metric != "canberra")
    assert_array_equal(sharded.kneighbors(queries), model.kneighbors(queries))


@pytest.mark.parametrize("metric", ["hamming", "jaccard", "manhattan"])
def test_booleans_whose_bytes_are_not_one_count_as_one(metric, monkeypatch):
    """Pillow makes such arrays of black and white images."""
    monkeypatch.setenv("LPSKETCH_KERNELS", "numba")
    X = np.random.RandomState(0).randint(2, size=(900, 40), dtype=np.uint8)
    odd, model = (255 * X).view(bool), SketchNearestNeighbors(metric=metric)
    expected = model.fit(X).build_index().kneighbors(X[:9])
    assert_array_equal(model.fit(odd).build_index().kneighbors(odd[:9]), expected)


@pytest.mark.parametrize(
    ("kernels", "scan"), [("numpy", "chosen"), ("numba", "table")], indirect=["kernels"]
)
def test_rows_whose_distances_round_to_a_tie_come_in_one_order_for_any_count(kernels, scan):
    X = 0.3 * np.random.RandomState(0).randint(6, size=(500, 5))
    model = forced(SketchNearestNeighbors(metric="nan_euclidean").fit(X), scan)
    distances, indices = model.kneighbors(X + 0.3, 500)
    assert (np.diff(indices)[np.diff(distances) == 0] > 0).all()
    assert_array_equal(model.kneighbors(X + 0.3, 5)[1], indices[:, :5])


def test_a_neighbour_that_has_no_distance_gets_no_weight():
    X, y = [[1, np.nan], [np.nan, 1], [2, np.nan], [np.nan, 5]], [10, 0, 20, 0]
    model = lpsketch.SketchKNeighborsRegressor(3, metric="nan_euclidean", weights="distance")
    assert_allclose(model.fit(X, y).predict([[1.2, np.nan]]), 12)


@pytest.mark.parametrize(
    "name", [name for name in METRICS if issubclass(METRICS[name], ColumnSums)]
)
def test_no_row_gets_nearer_when_one_value_moves_away_from_the_querys(name):
    """The indexes rely on this, and a search of a few drawn problems would seldom show it."""
    rng = np.random.RandomState(0)
    metric = METRICS[name]().fitted(Rows(np.empty((1, 3))))
    queries, rows, moved = rng.randint(-3, 4, (3, 20000, 3)) * rng.choice([1, 0.3, 9], (20000, 3))
    moved[:, 1:] = rows[:, 1:]
    queries, rows, moved = (metric.rows(X).astype(float) for X in (queries, rows, moved))
    is_farther = (moved - rows)[:, 0] * (rows - queries)[:, 0] >= 0
    before, after = (metric.formula.paired(X, queries)[is_farther] for X in (rows, moved))
    is_defined = before < np.inf
    assert (after >= before * (1 - 1e-12))[is_defined].all()
    assert (before >= 0).all()
    assert metric.term(0.0, 0.0) == 0

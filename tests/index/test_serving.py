"""Building an index, storing it, and removing rows."""

import pickle
import threading

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.exceptions import NotFittedError

import lpsketch
from lpsketch import (
    SketchKNeighborsClassifier,
    SketchKNeighborsRegressor,
    SketchKNeighborsTransformer,
    SketchNearestNeighbors,
    SketchRadiusNeighborsClassifier,
)
from lpsketch._core.state import STORABLE
from lpsketch._exact.choice import Choice
from lpsketch._exact.scan.power_bounds import ProductBound
from lpsketch._exact.search import ExactSearch
from lpsketch._exact.table.pruner import TableScan
from lpsketch._exact.tree.pruner import TreeIndex
from tests.forcing import Call, assert_served_by
from tests.helpers import (
    DELEGATED,
    PATHS,
    assert_true_neighbours,
    curved,
    each_path,
    engine_of,
    kept_bytes,
    recall,
    true_distances,
)
from tests.processes import printed_by

(X, Y), QUERIES = curved(6000, 60), curved(300, 60, seed=1)[0]
INDEXED = {
    "tree": ({}, X[:, :3], QUERIES[:, :3]),
    "table": ({}, X, QUERIES),
    "sparse": (
        {"p": 2},
        sparse.csr_array(X * (X > 0.7)),
        sparse.csr_array(QUERIES * (QUERIES > 0.7)),
    ),
    "cosine": ({"metric": "cosine"}, X, QUERIES),
    "mahalanobis": ({"metric": "mahalanobis", "metric_params": {"VI": np.eye(60)}}, X, QUERIES),
    "learned": ({"n_components": 4}, X, QUERIES),
    "folded": ({"projection": "folded", "n_components": 8}, X, QUERIES),
}
each_index = pytest.mark.parametrize(("options", "rows", "queries"), INDEXED.values(), ids=INDEXED)


@pytest.fixture
def builds(monkeypatch):
    """A list that gets the number of rows in each index, or tile of sparse rows, that is built."""
    sizes, trial, encode_rows = [], ExactSearch._trial, ProductBound.encode_rows

    def noting_index(search, index, runner):
        sizes.append(len(index.stored))
        return trial(search, index, runner)

    def noting_tile(bound, rows, dtype):
        if sparse.issparse(rows) and rows.shape[0] > 100 and dtype is np.float32:
            sizes.append(rows.shape[0])
        return encode_rows(bound, rows, dtype)

    monkeypatch.setenv("LPSKETCH_KERNELS", "numba")
    monkeypatch.setattr(ExactSearch, "_trial", noting_index)
    monkeypatch.setattr(ProductBound, "encode_rows", noting_tile)
    return sizes


@each_index
@pytest.mark.parametrize("mmap_mode", [None, "r"])
def test_an_index_is_built_once_and_opens_with_its_model(
    builds, options, rows, queries, mmap_mode, tmp_path
):
    model = SketchNearestNeighbors(**options).fit(rows)
    expected = model.kneighbors(queries[:2])
    assert model.build_index() is model
    assert builds
    builds.clear()
    joblib.dump(model, tmp_path / "model")
    for each in (model, joblib.load(tmp_path / "model", mmap_mode=mmap_mode).build_index()):
        assert_array_equal(each.kneighbors(queries[:2])[1], expected[1])
        assert_array_equal(each.kneighbors(queries)[1][:2], expected[1])
        each.radius_neighbors(queries, 0.1)
        each.remove([5]).kneighbors(queries)
        each.partial_fit(queries[:9]).kneighbors(queries)
    assert not builds


@each_index
@pytest.mark.parametrize("is_built", [False, True])
def test_what_is_stored_does_not_depend_on_the_queries(builds, options, rows, queries, is_built):
    idle, busy = (SketchNearestNeighbors(**options).fit(rows) for _ in range(2))
    for row in range(rows.shape[0]):
        if not builds:
            busy.radius_neighbors(rows[[row]] * 1.1, 0)
    assert builds
    if is_built:
        idle.build_index()
        busy.build_index().kneighbors(queries, 50, among=range(99))
    assert joblib.hash(busy) == joblib.hash(idle)


def test_the_index_is_kept_up_until_the_next_fit(builds):
    rows = np.random.RandomState(0).rand(8000, 3)
    model = SketchNearestNeighbors().fit(rows[:6000]).build_index()
    builds.clear()
    model.partial_fit(rows[6000:])
    assert builds == [8000]
    model.remove(range(5000))
    assert builds == [8000, 3000]
    model.remove([0])
    assert isinstance(engine_of(pickle.loads(pickle.dumps(model))).choice.index, TreeIndex)
    assert engine_of(pickle.loads(pickle.dumps(model.fit(rows)))).choice.index is None


def test_an_index_of_another_version_is_built_again(builds, monkeypatch):
    stored = pickle.dumps(SketchNearestNeighbors().fit(X).build_index())
    monkeypatch.setattr(Choice, "version", 0)
    monkeypatch.delitem(STORABLE, "TableScan")
    builds.clear()
    assert_true_neighbours(pickle.loads(stored).build_index().kneighbors(QUERIES), X, QUERIES)
    assert builds == [len(X)]


def test_a_stored_index_gives_way_to_the_search_that_suits_this_processor(builds, monkeypatch):
    stored = pickle.dumps(SketchNearestNeighbors().fit(X).build_index())
    with monkeypatch.context() as plain:
        plain.setattr("lpsketch._kernels.compiled.has_fast_shuffle", False)
        plain.setattr("lpsketch._kernels.compiled.processor", (False, 1.0))
        plain.setattr(TableScan, "candidates", lambda *arguments: pytest.fail("it has no shuffle"))
        assert_true_neighbours(pickle.loads(stored).kneighbors(QUERIES), X, QUERIES)
        without_a_table = pickle.dumps(pickle.loads(stored).build_index())
    assert isinstance(
        engine_of(pickle.loads(without_a_table).build_index()).choice.index, TableScan
    )
    monkeypatch.setattr("lpsketch._kernels.compiled.processor", (True, 1.0))
    monkeypatch.setattr(TableScan, "build", lambda *arguments: pytest.fail("it was built again"))
    assert isinstance(engine_of(pickle.loads(stored).build_index()).choice.index, TableScan)


def test_a_stored_index_is_not_needed_without_numba(builds, monkeypatch):
    stored = pickle.dumps(SketchNearestNeighbors().fit(X).build_index())
    monkeypatch.setenv("LPSKETCH_KERNELS", "numpy")
    assert_true_neighbours(pickle.loads(stored).build_index().kneighbors(QUERIES), X, QUERIES)


NO_LATER_COMPILING = """
import gc
import numpy as np
from lpsketch import SketchNearestNeighbors
from lpsketch._kernels.compiled.jit import loop
from tests.helpers import curved

X, compile, late = (200 * curved(6000, 60)[0]).astype(np.uint8), loop._compile_once, []
for rows, options in [
    (X[:, :4], {"p": np.inf}), (X, {}), (X, {"metric": "cosine"}), (X[:200], {"p": 1}),
    (X, {"metric": "jaccard"}), (X > 0, {"metric": "hamming"}),
    (X[:, :2] // 100 % 2, {"metric": "haversine"}),
    (X, {"n_components": 4}), (X[:900], {"projection": "hashed", "n_components": 32}),
    (X[:900], {"rerank": False, "n_components": 32, "estimator": "shrunk"}),
]:
    for each in gc.get_objects():
        if type(each) is loop:
            each._compiled.clear()
    loop._compile_once = compile
    model = SketchNearestNeighbors(**options).fit(rows).build_index()
    loop._compile_once = lambda self, *given: late.append(self._function) or compile(self, *given)
    for dtype in ("u1", "f", "d"):
        for queries in (rows[:1].astype(dtype), (rows[:150] // 2).astype(dtype)):
            for among in (None, range(0, len(rows), 2), range(20)):
                model.kneighbors(queries, among=among)
                model.radius_neighbors(queries, 0.01, among=among)
print(late)
"""


def test_no_query_compiles_after_build_index():
    assert printed_by(NO_LATER_COMPILING) == "[]\n"


@pytest.mark.parametrize("width", [3, 60], ids=["tree", "table"])
@pytest.mark.parametrize("n_queries", [1, 60])
def test_a_query_past_its_budget_goes_to_the_scan(builds, calls, monkeypatch, width, n_queries):
    rows = np.tile(X[:, :width], (3, 1)) + np.linspace(0, 0.1, 18000)[:, None]
    model, queries = SketchNearestNeighbors().fit(rows).build_index(), QUERIES[:n_queries, :width]
    radius = np.sort(true_distances(queries, rows))[:, 200].mean()
    expected = model.radius_neighbors_graph(queries, radius, "distance")
    assert_true_neighbours(model.kneighbors(queries, 50), rows, queries)
    assert_served_by("tree" if width == 3 else "table", calls)

    monkeypatch.setattr(Call, "limit", 1)
    assert_true_neighbours(model.kneighbors(queries, 200), rows, queries)
    assert calls[-1].n_left > n_queries / 2
    found = model.radius_neighbors_graph(queries, radius, "distance")
    assert_array_equal(found.indices, expected.indices)
    assert_array_equal(found.indptr, expected.indptr)


def test_queries_unlike_the_rows_soon_leave_the_table_scan(compiled, calls):
    rows, far = curved(20000, 100)[0], 40 * np.random.RandomState(0).randn(200, 100)
    model = SketchNearestNeighbors(p=1).fit(rows).build_index()
    model.kneighbors(curved(200, 100, seed=1)[0])
    assert_served_by("table", calls)
    assert_true_neighbours(model.kneighbors(far), rows, far, p=1)
    assert calls[-1].n_left > 150


@pytest.mark.parametrize("metric", ["cosine", "correlation"])
def test_cosine_and_correlation_keep_no_copy_of_the_rows(kernels, metric):
    rows = curved(5000, 300)[0].astype(np.float32)
    rows[:3] = [[0], [1e-30], [1e30]] * rows[:3]
    rows.flags.writeable = False
    model = SketchNearestNeighbors(metric=metric)
    model.fit(rows).build_index()  # so that numba's own memory does not count
    kept = kept_bytes(lambda: model.fit(rows).build_index().kneighbors(rows[:99]))
    assert kept < rows.nbytes / 2
    distances, indices = model.kneighbors(rows[1:40])
    assert_allclose(distances, np.sort(cdist(rows[1:40], rows[1:], metric))[:, :5], atol=1e-12)
    assert_array_equal(indices[:, 0], np.arange(1, 40))
    assert not distances[:, 0].any()


@pytest.mark.parametrize(
    "path",
    [*PATHS.values(), DELEGATED],
    ids=[*PATHS, "delegated"],
)
@pytest.mark.parametrize("width", [3, 60])
def test_a_stored_model_holds_no_removed_row_and_the_array_is_untouched(kernels, path, width):
    rows = X[:1200, :width].copy()
    rows[7] = secret = 0.1 + np.random.RandomState(0).rand(width) / 9
    before, model = rows.copy(), SketchNearestNeighbors(**path).fit(rows).build_index()
    held = model._index.rows()[7:8][0, 1].tobytes()
    assert held in pickle.dumps(model)
    assert held not in pickle.dumps(model.remove([7]))
    assert_array_equal(rows, before)
    assert model.kneighbors([secret], 1)[0] > 0 or not model.rerank


def test_a_memory_map_stays_on_disk_when_most_rows_are_removed(tmp_path):
    np.save(tmp_path / "rows.npy", X)
    model = SketchNearestNeighbors().fit(np.load(tmp_path / "rows.npy", mmap_mode="r"))
    assert kept_bytes(lambda: model.remove(range(3500))) < X.nbytes / 20
    rows = np.vstack([X[3500:], QUERIES[:200] + 1, QUERIES[:200] + 2])[10:]
    model.partial_fit(QUERIES[:200] + 1).partial_fit(QUERIES[:200] + 2).remove(range(10))
    for each in (model, pickle.loads(pickle.dumps(model))):
        assert_true_neighbours(each.kneighbors(QUERIES + 0.5), rows, QUERIES + 0.5)


@pytest.mark.parametrize("step", [1, -1], ids=["in order", "backwards"])
def test_batches_from_a_memory_map_end_up_in_few_arrays(step, tmp_path):
    np.save(tmp_path / "rows.npy", X)
    rows, model = np.load(tmp_path / "rows.npy", mmap_mode="r"), SketchNearestNeighbors()
    batches = np.split(rows, 300)[::step]
    for batch in batches:
        model.partial_fit(batch)
    parts = model._index.held().parts
    assert len(parts) <= 40
    assert step < 0 or all(np.shares_memory(part, rows) for part in parts)
    assert_true_neighbours(model.kneighbors(QUERIES), np.vstack(batches), QUERIES)


def test_shortlists_keep_their_basis_even_if_all_their_own_rows_go(capsys):
    model = SketchNearestNeighbors(n_components=4).fit(X[:5950]).partial_fit(X[5950:])
    basis = engine_of(model).sketches.coder
    found = model.remove(range(4000)).set_params(verbose=1).kneighbors(QUERIES)[1]
    assert int(capsys.readouterr().out.split()[1]) < 100, "most queries must use the sketches"
    assert recall(found, X[4000:], QUERIES) >= 0.99
    assert recall(model.remove(range(1950)).kneighbors(QUERIES)[1], X[5950:], QUERIES) >= 0.99
    assert engine_of(model).sketches.coder is basis


def test_sketches_alone_keep_their_prior_and_lose_their_recall():
    model = SketchNearestNeighbors(rerank=False, estimator="shrunk", n_components=16).fit(X[:600])
    prior, expected = model.metric_.prior, model.kneighbors(QUERIES, among=range(520, 600))
    assert model.recall_ is not None
    assert model.remove([0]).recall_ is None
    found = model.remove(range(519)).kneighbors(QUERIES)
    assert model.metric_.prior == prior
    assert_array_equal(found[1] + 520, expected[1])


def test_what_follows_from_the_rows_is_brought_up_to_date():
    rows, labels = np.arange(6.0)[:, None], np.array(list("aaabbc"))
    radius = SketchRadiusNeighborsClassifier(outlier_label="most_frequent").fit(rows, labels)
    assert radius.remove(labels == "a").outlier_label_ == ["b"]
    assert_array_equal(radius.classes_, list("abc"))
    assert_array_equal(radius.predict_proba([[99], [5.5]]), [[0, 1, 0], [0, 0, 1]])
    regressor = SketchKNeighborsRegressor(1).fit(rows, np.c_[rows, -rows])
    assert_array_equal(regressor.remove([1, 2]).predict([[2]]), [[3, -3]])
    transformer = SketchKNeighborsTransformer(n_neighbors=4).fit(rows).remove([0, 1])
    assert len(transformer.get_feature_names_out()) == 4
    with pytest.raises(ValueError, match="n_neighbors"):
        transformer.transform(rows)


def test_new_classes_are_sorted_in_and_earlier_labels_keep_their_meaning():
    model = SketchKNeighborsClassifier(1).fit([[0], [1]], [["m", "x"], ["t", "y"]])
    with pytest.raises(ValueError, match=r"not among the classes.*classes=\["):
        model.partial_fit([[2]], [["apple", "x"]])
    model.partial_fit([[2]], [["apple", "x"]], classes=[["apple", "p"], ["x"]])
    assert [each.tolist() for each in model.classes_] == [["apple", "m", "p", "t"], ["x", "y"]]
    assert model.predict([[0], [1], [2]]).tolist() == [["m", "x"], ["t", "y"], ["apple", "x"]]


@pytest.mark.parametrize(
    ("labels", "given", "dtype"),
    [
        (np.array([2**60, 2**60 + 1], np.uint64), [2**60 + 7], np.uint64),
        (np.array([2**60, 2**60 + 1], np.uint64), [5], np.uint64),
        (np.array([1, 2]), np.array([3], object), np.int_),
        (np.array([1, 2]), {3.0}, np.int_),
        (np.array([False, True]), {2: "two"}.keys(), np.int_),
        (np.array(["a", "c"], object), ["bb"], object),
    ],
)
def test_new_classes_keep_the_dtype_of_the_old_ones_if_it_can_hold_them(labels, given, dtype):
    [new] = given
    model = SketchKNeighborsClassifier(1).fit([[0], [1]], labels)
    predicted = model.partial_fit([[2]], [new], classes=given).predict([[0], [1], [2]])
    assert predicted.tolist() == [*labels.tolist(), new]
    assert predicted.dtype == dtype


@pytest.mark.parametrize("classes", [[0.5], [np.inf], [np.nan], [None], [3, None], ["a"], [[1], 2]])
def test_classes_that_are_no_labels_of_the_same_kind_are_refused(classes):
    with pytest.raises(ValueError, match=r"^classes="):
        SketchKNeighborsClassifier(1).fit([[0], [1]], [0, 1]).partial_fit([[2]], [0], classes)


BAD_ROWS = {
    "mask of shape": [np.ones(89, bool), np.ones((90, 1), bool), True],
    "row number -1": [[3, -1]],
    "row number 90": [[90], np.array([90], np.uint64)],
    "booleans.*or row numbers": [np.arange(90) % 2, np.ones(90, np.uint8), [0] * 90],
    "dtype": [[1.0, 2.0], ["a"], [[1, 2]], [None], [2**70], 1.5, "all"],
    "cannot be read": [[[1], [2, 3]]],
    "masked": [np.ma.array([1, 2], mask=[True, False])],
}


@each_path
def test_bad_rows_are_refused_by_name_and_change_nothing(path):
    model = SketchKNeighborsClassifier(**path).fit(X[:90], Y[:90])
    before = joblib.hash(model)
    for message, values in BAD_ROWS.items():
        for value in values:
            with pytest.raises(ValueError, match=f"^rows .*{message}"):
                model.remove(value)
            with pytest.raises(ValueError, match=f"^among .*{message}"):
                model.kneighbors(QUERIES, 1, among=value)
    with pytest.raises(ValueError, match="rows names all 90"):
        model.remove(range(90))
    assert joblib.hash(model) == before
    assert model.remove([]).n_samples_fit_ == 90


def test_the_numbers_of_one_or_two_rows_are_not_taken_for_flags():
    for n_rows in (1, 2):
        model = SketchNearestNeighbors(n_neighbors=n_rows).fit(X[:n_rows])
        assert_array_equal(model.kneighbors(X[:1], among=range(n_rows))[1], [range(n_rows)])


def test_what_cannot_be_built_or_removed_says_so():
    with pytest.raises(ValueError, match="precomputed"):
        SketchNearestNeighbors(metric="precomputed").fit(np.ones((6, 6))).build_index().remove([0])
    for name in lpsketch.__all__:
        kind = getattr(lpsketch, name)
        if name.startswith("Sketch") and hasattr(kind, "fit"):
            assert hasattr(kind, "remove") == hasattr(kind, "partial_fit")
            with pytest.raises(NotFittedError):
                kind().build_index()


def test_a_precomputed_graph_with_an_empty_row_has_nothing_to_build():
    graph = sparse.csr_array(np.tril(np.ones((4, 4)), -1))
    model = SketchNearestNeighbors(metric="precomputed").fit(graph).build_index()
    assert_array_equal(model.radius_neighbors_graph(graph, 2).toarray(), graph.toarray())


def test_other_threads_see_the_model_before_or_after_a_removal():
    rows = np.arange(400.0)[:, None]
    model, wrong = SketchKNeighborsRegressor(1).fit(rows, rows.ravel()), []

    def ask():
        while model.n_samples_fit_ > 100:
            if (answer := model.predict([[399.0], [350.2]]).tolist()) != [399, 350]:
                wrong.append(answer)

    thread = threading.Thread(target=ask, daemon=True)
    thread.start()
    for _ in range(300):
        model.remove([0])
    thread.join()
    assert not wrong

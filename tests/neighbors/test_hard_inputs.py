"""Kinds of input that have tripped other neighbour libraries, on every search path."""

from concurrent.futures import ThreadPoolExecutor
from copy import deepcopy

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.datasets import load_digits
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from threadpoolctl import threadpool_info

from lpsketch import (
    LpSketchTransformer,
    SketchedLpMetric,
    SketchKNeighborsClassifier,
    SketchKNeighborsRegressor,
    SketchKNeighborsTransformer,
    SketchNearestNeighbors,
    lp_distances,
)
from tests.helpers import (
    ANY_P,
    KEEPING_ROWS,
    PATHS,
    assert_valid,
    curved,
    each_format,
    peak_bytes,
    recall,
    true_distances,
    wide_sparse,
)

(X, Y), QUERIES = curved(139), curved(43, seed=1)[0]


def sketching(paths):
    """Left to choose its own size, a learned search would hand so few rows to exact search."""
    learned = {name for name, path in paths.items() if path.get("projection") == "learned"}
    return paths | {name: paths[name] | {"n_components": 12} for name in learned}


EVERY, KEPT = sketching(PATHS | ANY_P), sketching(KEEPING_ROWS | ANY_P)
each_path = pytest.mark.parametrize("path", EVERY.values(), ids=EVERY)
each_path_keeping_rows = pytest.mark.parametrize("path", KEPT.values(), ids=KEPT)


@pytest.fixture(autouse=True)
def sketches_must_serve(request, shortlisted):
    """Or a test of a sketched path would only test exact search again."""
    yield
    if shortlisted and not request.node.get_closest_marker("defeats_sketches"):
        assert np.mean(shortlisted) > 0.5


def search(path, rows, queries, **options):
    return SketchNearestNeighbors(**path | options).fit(rows).kneighbors(queries)


def assert_same(found, expected):
    assert_array_equal(found[1], expected[1])
    assert_allclose(found[0], expected[0], rtol=1e-6)


@each_format
@each_path
@pytest.mark.parametrize(("dtype", "top"), [(np.uint8, 255), (np.int64, 100000), (bool, 1)])
def test_integers_and_booleans_do_not_wrap(path, form, dtype, top):
    rows, queries = ((top * (part > 0.3)).astype(dtype) for part in (X, QUERIES))
    expected = search(path, form(rows.astype(float)), form(queries.astype(float)))
    assert_allclose(search(path, form(rows), form(queries))[0], expected[0])


@each_format
@each_path_keeping_rows
@pytest.mark.defeats_sketches
def test_float32_rows_that_differ_in_their_last_digits(path, form):
    rows, queries = ((1000 + 0.01 * part).astype("f") for part in (X, QUERIES))
    assert (
        recall(search(path, form(rows), form(queries))[1], rows, queries, path.get("p", 4)) >= 0.99
    )


@each_format
@each_path
@pytest.mark.parametrize(("scale", "dtype", "p"), [(1e60, "d", 4), (1e-60, "d", 4), (1e10, "f", 6)])
def test_huge_and_tiny_values(path, form, scale, dtype, p):
    rows, queries = ((scale * part).astype(dtype) for part in (X, QUERIES))
    p = path.get("p", p)
    distances, indices = search(path, form(rows), form(queries), p=p)
    if path.get("rerank", True):
        true = np.take_along_axis(true_distances(QUERIES, X, p), indices, axis=1)
        assert recall(indices, X, QUERIES, p) >= 0.99
    else:
        true = search(path, form(X), form(QUERIES), p=p)[0]
    assert_allclose(distances / scale, true, rtol=1e-3)


@pytest.mark.parametrize("scale", [1e60, 1e-60])
def test_the_transformer_refuses_what_its_margins_cannot_hold(scale):
    with pytest.raises(ValueError, match="Rescale"):
        LpSketchTransformer().fit_transform(scale * X)


@each_path_keeping_rows
@pytest.mark.defeats_sketches
def test_one_feature_and_a_change_of_p(path):
    model = SketchNearestNeighbors(n_neighbors=1, **path)
    for p in (4, 6, 3, 2, 1, 2.7, np.inf):
        assert model.set_params(p=p).fit([[0], [2]]).kneighbors()[0] == pytest.approx(2)
        assert model.fit([[0, 0], [1, 1]]).kneighbors()[0] == pytest.approx(2 ** (1 / p))


@each_format
@each_path
def test_equal_rows_never_find_themselves(path, form):
    distances, indices = search(path, form(np.vstack([X[:1].repeat(6, axis=0), X])), None)
    assert not distances[:7].any()
    assert (indices != np.arange(len(indices))[:, None]).all()


@each_format
@pytest.mark.parametrize("p", [1, 2.7, 4, np.inf])
def test_on_a_grid_each_answer_starts_the_next(form, p):
    grid = np.indices((6, 6, 6)).reshape(3, -1).T
    model = SketchNearestNeighbors(p=p, target_recall=1.0).fit(form(grid))
    longest = model.kneighbors(grid, 30)[1]
    for m in (1, 2, 5, 8, 29):
        assert_array_equal(model.kneighbors(grid, m)[1], longest[:, :m])


@each_path
def test_tied_votes_and_exact_matches(path):
    assert SketchKNeighborsClassifier(2, **path).fit([[0], [3]], ["b", "a"]).predict([[1]]) == "a"
    model = SketchKNeighborsRegressor(weights="distance", **path).fit(X, np.arange(len(X)))
    assert_allclose(model.predict(X[:50]), np.arange(50))
    with pytest.raises(ValueError, match="zero weights"):
        model.set_params(weights=np.zeros_like).predict(X[:5])


@each_path
def test_many_wide_queries_take_the_memory_of_a_block(path):
    queries = np.random.RandomState(0).randint(0, 256, (4000, 1000), dtype=np.uint8)
    model = SketchNearestNeighbors(n_neighbors=1, n_candidates=3, **path).fit(queries[:5])
    with sklearn.config_context(working_memory=8):
        assert peak_bytes(lambda: model.kneighbors(queries)) < 8 * 2**20


@each_format
@each_path
def test_no_answer_depends_on_blocks_batches_or_threads(path, form):
    model = SketchNearestNeighbors(**path).fit(form(X))
    distances, indices = expected = model.kneighbors(form(QUERIES))
    with sklearn.config_context(working_memory=0.3):
        assert_same(model.kneighbors(form(QUERIES)), expected)
    assert_same(model.kneighbors(form(QUERIES[7:8])), (distances[7:8], indices[7:8]))
    order = np.random.RandomState(0).permutation(len(QUERIES))
    for n_jobs in (1, 2):
        found = model.set_params(n_jobs=n_jobs).kneighbors(np.asfortranarray(QUERIES[order]))
        assert_same(found, (distances[order], indices[order]))


def unsorted_and_read_only(rows):
    flipped = sparse.csr_array(rows[:, ::-1])
    arrays = flipped.data, rows.shape[1] - 1 - flipped.indices, flipped.indptr
    result = sparse.csr_array(arrays, shape=rows.shape)
    for array in (result.data, result.indices, result.indptr):
        array.flags.writeable = False
    return result


def with_repeats(rows):
    half = sparse.coo_array(rows / 2)
    return sparse.coo_array((np.tile(half.data, 2), np.tile(half.coords, 2)), shape=rows.shape)


@each_path
@pytest.mark.parametrize("form", [unsorted_and_read_only, sparse.csc_array, with_repeats])
def test_odd_sparse_input_gives_the_plain_result_and_is_unchanged(path, form):
    rows, queries = form(X), form(QUERIES)
    before = rows.data.copy(), queries.data.copy()
    model = SketchNearestNeighbors(**path).fit(X)
    assert_same(model.kneighbors(queries), model.kneighbors(QUERIES))
    expected = search(path, sparse.csr_array(X), sparse.csr_array(QUERIES))
    assert_same(model.fit(rows).kneighbors(queries), expected)
    assert_same(model.kneighbors(QUERIES), expected)
    assert_allclose(lp_distances(queries, rows), true_distances(QUERIES, X))
    assert_array_equal(rows.data, before[0])
    assert_array_equal(queries.data, before[1])


@each_format
@each_path
@pytest.mark.parametrize(("value", "name"), [(np.nan, "NaN"), (np.inf, "infinity")])
def test_one_bad_value_is_named_and_spoils_no_model(path, form, value, name):
    model, bad = SketchKNeighborsClassifier(**path).fit(form(X), Y), X.copy()
    before, bad[133, 3] = model.predict(QUERIES), value
    for call in (
        lambda: model.fit(form(bad[:, 1:]), Y),
        lambda: model.predict(form(bad)),
        lambda: model.predict(form(bad[133:134])),
    ):
        with pytest.raises(ValueError, match=name):
            call()
    assert_array_equal(model.predict(QUERIES), before)


@each_path
def test_frames_give_no_warning_and_swapped_columns_are_named(path):
    frame = pd.DataFrame(X[:, :4], columns=["north", "east", "south", "west"])
    model = SketchKNeighborsClassifier(**path).fit(frame, pd.Series(Y))
    assert model.score(frame, Y) > 0.5
    with pytest.raises(ValueError, match="'east', 'north'"):
        model.predict(frame[["east", "north", "south", "west"]])


@each_path_keeping_rows
@pytest.mark.parametrize(
    "y",
    [np.array(list("dbca"))[Y], Y > 1, 7 * Y - 9, np.c_[Y, Y % 2], pd.Series(Y).astype("category")],
    ids=["strings", "booleans", "gaps", "two-columns", "categories"],
)
def test_labels_of_any_kind(path, y):
    rows = X + 1e-6 * np.random.RandomState(0).rand(*X.shape)  # scikit-learn has no rule for ties
    found = SketchKNeighborsClassifier(n_candidates=100, **path).fit(rows, y).predict(QUERIES)
    # "brute" fails on strings in 1.6.
    oracle = KNeighborsClassifier(p=path.get("p", 4), algorithm="kd_tree")
    assert_array_equal(found, oracle.fit(rows, y).predict(QUERIES), strict=True)


def test_sparse_labels():
    y = np.c_[Y > 1, Y % 2].astype(int)
    found = SketchKNeighborsClassifier().fit(X, sparse.csr_array(y)).predict(QUERIES)
    assert_array_equal(found, KNeighborsClassifier(p=4).fit(X, y).predict(QUERIES))


@each_format
@each_path
@pytest.mark.parametrize(
    ("rows", "options"),
    [
        (0 * X, {}),
        (0 * X + 7, {}),
        (X * (Y[:, None] > 1), {}),
        (X[:5], {}),
        (X[:1], {"n_neighbors": 1}),
        (X, {"n_candidates": 2}),
        (X, {"n_components": 100}),
        (X, {"n_components": 1}),
    ],
    ids=["zeros", "constant", "some-zeros", "m=n", "one-row", "few-candidates", "k>D", "k=1"],
)
@pytest.mark.defeats_sketches
def test_degenerate_data_and_sizes(path, form, rows, options):
    found = search(path, form(rows), form(np.vstack([QUERIES, 0 * QUERIES[:1]])), **options)
    assert found[1].shape == (len(QUERIES) + 1, options.get("n_neighbors", 5))
    assert_valid(found, len(rows))


@pytest.mark.parametrize("estimator", ["plain", "difference", "calibrated", "margin", "adaptive"])
def test_near_duplicates_and_a_tiny_sketch_make_a_valid_graph(estimator):
    rows = X[:30].repeat(4, axis=0) + 1e-9 * np.random.RandomState(0).rand(120, 40)
    model = SketchKNeighborsTransformer(rerank=False, n_components=2, estimator=estimator)
    graph = model.fit_transform(rows)
    assert graph.data.min() >= 0
    assert len(KNeighborsClassifier(metric="precomputed").fit(graph, Y[:120]).predict(graph)) == 120


@each_path
def test_nested_and_concurrent_threads_agree_and_restore_blas(path):
    limits = [pool["num_threads"] for pool in threadpool_info()]
    model = SketchKNeighborsClassifier(n_jobs=2, **path)
    grid = {"n_components": [4], "n_neighbors": [1, 5]}
    searches = (GridSearchCV(model, grid, cv=2, n_jobs=n, error_score="raise") for n in (1, 2))
    assert_allclose(*(each.fit(X, Y).cv_results_["mean_test_score"] for each in searches))
    expected = deepcopy(model.fit(X, Y)).kneighbors(X)
    with ThreadPoolExecutor(4) as pool:
        for found in pool.map(model.kneighbors, [X] * 6):
            assert_same(found, expected)
    assert [pool["num_threads"] for pool in threadpool_info()] == limits


@pytest.mark.parametrize(
    "name", ["exact", "learned", "hashed", "rescored", "sketches-only", *ANY_P]
)
@pytest.mark.defeats_sketches
def test_sixteen_million_columns_take_megabytes(name):
    rows = wide_sparse(100, 2**24)[0]
    assert peak_bytes(lambda: search(EVERY[name], rows, rows)) < 20e6


@pytest.mark.parametrize("kind", [LpSketchTransformer, SketchNearestNeighbors])
def test_a_matrix_too_large_to_hold_is_refused_before_it_is_made(kind):
    def fit():
        with pytest.raises(ValueError, match='"hashed"'):
            kind(projection="gaussian", n_components=256).fit(wide_sparse(100, 2**24)[0])

    assert peak_bytes(fit) < 20e6


def test_an_offset_costs_sketches_no_accuracy():
    images, labels = load_digits(return_X_y=True)

    def accuracy(model, offset):
        rows = images + offset
        return model.fit(rows[::2], labels[::2]).score(rows[1::2], labels[1::2])

    pipeline = make_pipeline(
        LpSketchTransformer(random_state=0), SketchKNeighborsClassifier(metric=SketchedLpMetric())
    )
    for model in (pipeline, SketchKNeighborsClassifier(rerank=False)):
        assert accuracy(model, 255) > max(accuracy(model, 0) - 0.01, 0.95)


@pytest.mark.parametrize("k", [16, 64, 256])
def test_sketches_of_another_order_are_refused_whatever_their_width(k):
    sketches = LpSketchTransformer(k, p=6, random_state=0).fit_transform(X)
    for call in (
        lambda: SketchedLpMetric().pairwise(sketches),
        lambda: SketchedLpMetric().paired(sketches, sketches),
        lambda: SketchKNeighborsClassifier(metric=SketchedLpMetric()).fit(sketches, Y),
    ):
        with pytest.raises(ValueError, match="p=6"):
            call()

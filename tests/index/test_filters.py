"""`among`, for every kind of search."""

import numpy as np
import pytest
import sklearn
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.spatial.distance import cdist

from lpsketch import (
    LpSketchTransformer,
    SketchedLpMetric,
    SketchKNeighborsClassifierCV,
    SketchLocalOutlierFactor,
    SketchNearestNeighbors,
)
from tests.forcing import each_scan, forced, noted_calls, takes_order
from tests.helpers import curved, each_format, peak_bytes, recall, true_distances

(X, Y), QUERIES = curved(600, 12), curved(30, 12, seed=1)[0]
ALLOWED = np.random.RandomState(0).rand(len(X)) < 0.3


def nearest_allowed(true, allowed, count):
    numbers = np.flatnonzero(allowed)
    return numbers[np.argsort(true[:, numbers], axis=1, kind="stable")[:, :count]]


def assert_filtered(model, queries, true, allowed, count=5):
    distances, indices = model.kneighbors(queries, count, among=allowed)
    assert_array_equal(indices, nearest_allowed(true, allowed, count))
    assert_allclose(distances, np.take_along_axis(true, indices, axis=1), rtol=1e-7, atol=1e-12)
    radius = np.median(distances[:, -1]) * (1 + 1e-6)
    within = model.radius_neighbors(queries, radius, among=allowed)[1]
    for row, found in zip(true, within, strict=True):
        assert_array_equal(np.sort(found), np.flatnonzero((row <= radius) & allowed))


@each_scan
@given(
    st.integers(0, 2**31),
    st.sampled_from([1, 2, np.inf]),
    st.sampled_from([0.005, 0.1, 0.5, 0.95]),
    st.sampled_from(["anywhere", "one side"]),
)
def test_each_exact_search_honours_the_mask_with_its_ties(kernels, scan, seed, p, share, where):
    rng, p = np.random.RandomState(seed), p if takes_order(scan, p) else 2
    rows, queries = np.split(rng.randint(0, 9, (1520, 4)).astype(float), [1500])
    keys = rng.rand(len(rows)) + (rows[:, 0] if where == "one side" else 0)
    model = forced(SketchNearestNeighbors(p=p).fit(rows), scan)
    allowed = keys <= np.quantile(keys, share)
    assert_filtered(model, queries, true_distances(queries, rows, p), allowed)


def test_a_tree_that_is_thinned_for_a_batch_finds_the_same_rows(monkeypatch):
    monkeypatch.setenv("LPSKETCH_KERNELS", "numba")
    rng = np.random.RandomState(0)
    rows, queries = np.split(rng.randint(0, 200, (8300, 2)).astype(float), [8000])
    model, true = SketchNearestNeighbors(p=1).fit(rows), cdist(queries, rows, "cityblock")
    calls = noted_calls(monkeypatch, "tree")
    for allowed in (rng.rand(8000) < 0.1, rows[:, 0] < 20, np.arange(8000) < 31):
        assert_filtered(model, queries, true, allowed)
    assert max(call.pruner.tree.rows.size for call in calls if not call.mask.is_full) < 2000


@each_format
@pytest.mark.parametrize("metric", ["cosine", "sqeuclidean", "canberra", "cityblock"])
def test_metrics_honour_the_mask(form, metric):
    model = SketchNearestNeighbors(metric=metric).fit(form(X + 0.01))
    assert_filtered(model, form(QUERIES), cdist(QUERIES, X + 0.01, metric), ALLOWED)


def test_a_query_of_zeros_gets_the_first_allowed_rows():
    model, zeros = SketchNearestNeighbors(metric="cosine").fit(X), np.zeros((1, 12))
    assert_array_equal(model.kneighbors(zeros, 2, among=[9, 4, 77])[1], [[4, 9]])
    assert_array_equal(model.radius_neighbors(zeros, 1, among=[9, 4, 77])[1][0], [4, 9, 77])


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_precomputed_distances_honour_the_mask(form):
    true = cdist(QUERIES, X)
    with pytest.warns(Warning) if form is sparse.csr_array else np.errstate():
        model = SketchNearestNeighbors(metric="precomputed").fit(form(cdist(X, X) + 1e-9))
        assert_filtered(model, form(true), true, ALLOWED)
    with pytest.raises(ValueError, match="600 training rows"):
        model.kneighbors(true[:, ALLOWED], among=ALLOWED)


@pytest.mark.parametrize("share", [0.05, 0.95])
@pytest.mark.parametrize("estimator", ["plain", "difference", "calibrated", "margin", "shrunk"])
def test_a_search_of_sketches_ranks_the_allowed_ones(estimator, share):
    transformer = LpSketchTransformer(64, random_state=0).fit(X)
    sketches, queries = transformer.transform(X), transformer.transform(QUERIES)
    allowed = np.random.RandomState(0).rand(len(X)) < share
    model = SketchNearestNeighbors(metric=SketchedLpMetric(estimator=estimator), algorithm="brute")
    found = model.fit(sketches).kneighbors(queries, among=allowed)[1]
    sums = model.metric_.pairwise(queries, sketches, root=False)
    assert_array_equal(found, nearest_allowed(sums, allowed, 5))
    within = model.radius_neighbors(queries, 0.5, among=allowed)[1]
    assert_array_equal(within[0].size, np.sum((sums[0] <= 0.5**4) & allowed))


@pytest.mark.parametrize("options", [{}, {"projection": "learned"}, {"estimator": "adaptive"}])
def test_a_model_without_rows_never_returns_a_row_that_equals_the_query_but_is_not_allowed(options):
    model = SketchNearestNeighbors(rerank=False, n_components=32, **options).fit(X)
    found = model.kneighbors(X, among=ALLOWED)[1]
    assert ALLOWED[found].all()
    assert_array_equal(found[ALLOWED, 0], np.flatnonzero(ALLOWED))


@pytest.fixture(scope="module")
def many():
    return curved(12000, 60)[0], curved(1500, 60, seed=1)[0]


@pytest.mark.parametrize(
    "options", [{"n_components": 4}, {"projection": "gaussian", "n_components": 32}], ids=str
)
def test_shortlists_reach_their_target_among_near_rows_and_far_ones(many, options, capsys):
    (rows, queries), model = many, SketchNearestNeighbors(**options)
    model.fit(rows).set_params(verbose=1)
    side = rows[:, :30].sum(axis=1) - rows[:, 30:].sum(axis=1)
    far = queries[np.argsort(queries[:, :30].sum(axis=1) - queries[:, 30:].sum(axis=1))[:150]]
    for share in (0.8, 0.6, 0.1):
        numbers = np.flatnonzero(side > np.quantile(side, 1 - share))
        found = model.kneighbors(far, among=numbers)[1]
        assert np.isin(found, numbers).all()
        assert recall(numbers.searchsorted(found), rows[numbers], far) >= 0.99
    capsys.readouterr()
    found = model.kneighbors(queries[:150], among=np.arange(12000) % 3 > 0)[1]
    assert int(capsys.readouterr().out.split()[1]) < 50, "most queries must use the sketches"
    numbers = np.flatnonzero(np.arange(12000) % 3)
    assert np.isin(found, numbers).all()
    assert recall(numbers.searchsorted(found), rows[numbers], queries[:150]) >= 0.99


def test_a_query_in_a_hole_of_the_filter_is_searched_exactly(many, capsys):
    rows, queries = many
    model = SketchNearestNeighbors(projection="gaussian", n_components=32).fit(rows)
    for query in queries[:10, None]:
        order = true_distances(query, rows)[0].argsort()
        # The nearest are allowed, so that no other check finds fault with the shortlist.
        model.set_params(verbose=1).kneighbors(query, among=np.r_[order[:40], order[2000:]])
    assert capsys.readouterr().out.count("1 of 1 queries") == 10


def test_numbers_in_any_order_and_form_count_once():
    model, numbers = SketchNearestNeighbors().fit(X), np.flatnonzero(ALLOWED)
    expected = model.kneighbors(QUERIES, among=ALLOWED)
    repeated = np.r_[numbers[::-1], numbers[:9]]
    for among in (repeated, repeated.tolist(), set(repeated), repeated.astype("u2"), list(ALLOWED)):
        assert_array_equal(model.kneighbors(QUERIES, among=among), expected)


def test_every_training_row_is_a_query_and_graphs_keep_every_column():
    model, true = SketchNearestNeighbors(radius=0.4).fit(X), true_distances(X, X)
    np.fill_diagonal(true, np.inf)
    graph = model.kneighbors_graph(among=ALLOWED)
    assert graph.shape == (600, 600)
    assert_array_equal(graph.indices.reshape(600, 5), nearest_allowed(true, ALLOWED, 5))
    graph = model.radius_neighbors_graph(among=ALLOWED)
    assert_array_equal(graph.toarray(), (true <= 0.4) & ALLOWED)


@pytest.mark.parametrize(
    "options", [{}, {"metric": "cosine"}, {"metric": "russellrao"}, {"rerank": False}]
)
def test_an_empty_set_gives_empty_radius_results(options):
    model = SketchNearestNeighbors(**options).fit(X)
    for among in ([], np.zeros(600, bool)):
        assert set(map(len, model.radius_neighbors(QUERIES, 9, among=among)[1])) == {0}
        assert model.radius_neighbors_graph(among=among).shape == (600, 600)


def test_the_cv_estimators_and_the_outlier_factor_take_a_filter():
    expected = nearest_allowed(true_distances(QUERIES, X), ALLOWED, 3)
    for model in (SketchKNeighborsClassifierCV(), SketchLocalOutlierFactor()):
        assert model.fit(X, Y).build_index() is model
        assert_array_equal(model.kneighbors(QUERIES, 3, among=ALLOWED)[1], expected)
        assert_array_equal(
            model.kneighbors_graph(QUERIES, 3, among=ALLOWED).indices, expected.ravel()
        )


def test_too_few_allowed_rows_are_refused():
    model = SketchNearestNeighbors().fit(X)
    with pytest.raises(ValueError, match="among allows 4 rows"):
        model.kneighbors(QUERIES, among=[1, 2, 3, 4, 4])
    with pytest.raises(ValueError, match=r"among allows 5 rows.*its own neighbour"):
        model.kneighbors(among=range(5))


def test_tied_groups_of_equal_rows_go_by_their_first_allowed_rows():
    rows = np.tile(np.r_[np.eye(6), -np.eye(6)], (200, 1))
    model, allowed = SketchNearestNeighbors().fit(rows), np.arange(2400) >= 10
    assert model._index.segments[0].duplicates
    assert_array_equal(model.kneighbors(np.zeros((1, 6)), 3, among=allowed)[1], [[10, 11, 12]])


def test_many_tied_equal_rows_take_a_block_of_memory():
    rng = np.random.RandomState(0)
    rows, queries = rng.rand(40000, 8) < 0.5, rng.rand(300, 8) < 0.5
    model, found = SketchNearestNeighbors(n_neighbors=200, p=np.inf).fit(rows), []
    with sklearn.config_context(working_memory=8):
        assert peak_bytes(lambda: found.extend(model.kneighbors(queries))) < 16e6
    true = true_distances(queries[:20], rows, np.inf)
    assert_array_equal(found[1][:20], nearest_allowed(true, np.ones(40000), 200))

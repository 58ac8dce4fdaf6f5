"""Search over sketches by the shrunk estimator, which is the pipeline's default."""

import pickle

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone

from lpsketch import (
    LpSketchTransformer,
    SketchedLpMetric,
    SketchKNeighborsClassifier,
    SketchNearestNeighbors,
    SketchRadiusNeighborsTransformer,
)
from lpsketch._approximate.sketch_scan import SketchScan
from tests import fixtures
from tests.helpers import curved, gene_counts, peak_bytes, recall

X, QUERIES = curved(600)[0], curved(40, seed=1)[0]
TRANSFORMER = LpSketchTransformer(48, random_state=0).fit(X)
S, SKETCHED_QUERIES = TRANSFORMER.transform(X), TRANSFORMER.transform(QUERIES)
DIFFERENCE = SketchedLpMetric(estimator="difference")


def searching(metric=None, **options):
    return SketchNearestNeighbors(metric=metric or SketchedLpMetric(), **options)


def assert_ranked_by(metric, found, queries=SKETCHED_QUERIES, stored=S):
    sums = metric.pairwise(queries, stored, root=False)
    assert_array_equal(found[1], np.argsort(sums, axis=1, kind="stable")[:, :5])
    assert_allclose(found[0], np.sort(sums, axis=1)[:, :5].clip(0) ** (1 / metric.p), rtol=1e-6)


@pytest.fixture
def listed(monkeypatch):
    """For each proxy, the number of queries that got a shortlist from it."""
    counts, nearest = {"l2": [], "difference": []}, SketchScan.search

    def counting(scan, queries, *arguments):
        counts[scan.estimator].append(len(queries))
        return nearest(scan, queries, *arguments)

    monkeypatch.setattr(SketchScan, "search", counting)
    return counts


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("p", [2, 4, 6, 8])
def test_the_default_search_gives_the_distances_of_its_fitted_metric(kernels, listed, p, dtype):
    transformer = LpSketchTransformer(48, p=p, dtype=dtype, random_state=0).fit(X)
    stored, queries = transformer.transform(X), transformer.transform(QUERIES)
    model = searching(SketchedLpMetric(p)).fit(stored)
    assert (model.metric_.estimator, model.n_candidates_, model.metric.prior) == (
        "shrunk",
        50,
        None,
    )
    assert_ranked_by(model.metric_, model.kneighbors(queries), queries, stored)
    assert len(queries) <= sum(listed["l2"]) < 1.25 * len(queries)
    assert sum(listed["difference"]) < 0.1 * len(queries)


@pytest.mark.parametrize("form", [np.asfortranarray, sparse.csr_array, lambda A: A.astype(">f8")])
def test_sketches_in_any_form_and_in_several_batches(form, tmp_path):
    np.save(tmp_path / "first", np.asfortranarray(S[:400]))
    model = searching().fit(np.load(tmp_path / "first.npy", mmap_mode="r"))
    model.partial_fit(form(S[400:]))
    assert_ranked_by(model.metric_, model.kneighbors(form(SKETCHED_QUERIES)))


def test_on_gene_counts_it_classifies_well_where_the_difference_estimator_fails():
    counts, y = gene_counts(500)
    rows = np.log1p(1e4 * counts / counts.sum(axis=1, keepdims=True))
    sketches = LpSketchTransformer(center=False).fit_transform(rows)
    scores = []
    for metric in (DIFFERENCE, SketchedLpMetric()):
        model = SketchKNeighborsClassifier(metric=metric).fit(sketches[:400], y[:400])
        scores.append(model.score(sketches[400:], y[400:]))
    assert scores[0] < 0.7
    assert scores[1] > 0.95
    assert model.kneighbors(sketches[400:])[0].min() > 0


def test_a_rare_kind_of_row_is_found_beyond_the_l2_shortlist(listed):
    """By l2, an ordinary copy of each query is nearer than any row of its own kind."""
    rng = np.random.RandomState(0)
    common, rare = rng.normal(size=(700, 400)), 1.4 * rng.normal(size=(30, 400))
    rare[:, 0] += 16
    rows, queries, y = np.vstack([common, rare[:10]]), rare[10:], np.arange(710) >= 700
    assert not SketchKNeighborsClassifier(p=2).fit(rows, y).predict(queries).any()
    assert SketchKNeighborsClassifier(p=4).fit(rows, y).predict(queries).all()
    transformer = LpSketchTransformer(2048, projection="hashed", random_state=0).fit(rows)
    stored, queries = transformer.transform(rows), transformer.transform(queries)
    model = SketchKNeighborsClassifier(metric=SketchedLpMetric()).fit(stored, y)
    assert model.predict(queries).mean() > 0.8
    assert sum(listed["difference"]) == len(queries)


@pytest.mark.parametrize("sentinel", [-3, -9, -999])
def test_a_query_that_holds_a_sentinel_is_far_and_not_sent_to_other_such_rows(sentinel):
    rows, queries = curved(1000, 100)[0], curved(100, 100, seed=1)[0]
    rows[np.arange(300), np.arange(300) % 50] = sentinel
    queries[np.arange(100), 50 + np.arange(100) % 50] = sentinel
    transformer = LpSketchTransformer(random_state=0).fit(rows)
    model = searching().fit(transformer.transform(rows))
    distances, indices = model.kneighbors(transformer.transform(queries))
    assert np.mean(indices < 300) < 0.02
    assert 0.7 < np.median(distances) / -sentinel < 1.1


def test_a_chosen_length_of_shortlist_is_obeyed(monkeypatch):
    lengths, nearest = set(), SketchScan.search

    def noting(scan, queries, found, *arguments):
        lengths.add((scan.estimator, found.count))
        return nearest(scan, queries, found, *arguments)

    monkeypatch.setattr(SketchScan, "search", noting)
    searching(n_candidates=7).fit(S).kneighbors(SKETCHED_QUERIES)
    assert lengths == {("l2", 7), ("difference", 7)}


@pytest.mark.parametrize("options", [{"target_recall": 1.0}, {"algorithm": "brute"}], ids=str)
def test_a_request_for_exact_search_scores_every_pair_by_the_same_estimator(options):
    model = searching(**options).fit(S)
    assert model.metric_.get_params() == searching().fit(S).metric_.get_params()
    assert model.n_candidates_ == len(S)
    assert_ranked_by(model.metric_, model.kneighbors(SKETCHED_QUERIES))


@pytest.mark.parametrize("estimator", ["auto", "shrunk"])
def test_a_radius_is_shrunk_only_if_that_is_named(estimator):
    model = searching(SketchedLpMetric(estimator=estimator)).fit(S)
    metric = model.metric_ if estimator == "shrunk" else DIFFERENCE
    expected = metric.pairwise(SKETCHED_QUERIES, S) <= 0.7
    assert_array_equal(model.radius_neighbors_graph(SKETCHED_QUERIES, 0.7).toarray(), expected)
    model = SketchRadiusNeighborsTransformer(mode="connectivity", radius=0.7, metric=model.metric)
    assert_array_equal(model.fit(S).transform(SKETCHED_QUERIES).toarray(), expected)


@pytest.mark.parametrize("estimator", ["auto", "shrunk"])
def test_a_given_prior_is_kept(estimator):
    model = searching(SketchedLpMetric(estimator=estimator, prior=(0.3, 0.1))).fit(S[:10])
    model = pickle.loads(pickle.dumps(model)).partial_fit(S[10:])
    assert model.metric_.prior == (0.3, 0.1)
    assert_ranked_by(model.metric_, model.kneighbors(SKETCHED_QUERIES))


def test_partial_fit_learns_the_prior_again_at_each_doubling():
    model, changed_at = searching(), []
    for n_rows in range(1, 70):
        before = getattr(getattr(model, "metric_", None), "prior", None)
        model = pickle.loads(pickle.dumps(model)).partial_fit(S[n_rows - 1 : n_rows])
        if model.metric_.prior != before:
            changed_at.append(n_rows)
            assert_allclose(model.metric_.prior, searching().fit(S[:n_rows]).metric_.prior)
    assert changed_at == [1, 2, 4, 8, 16, 32, 64]


def test_equal_rows_teach_the_prior_nothing():
    model = searching().fit(S[[0] * 300])
    assert not model.kneighbors()[0].any()
    assert_array_equal(model.kneighbors(S[1:2])[1], [np.arange(5)])
    untaught = model.metric_.prior
    assert model.partial_fit(S[1:40]).metric_.prior != untaught

    repeated = S[:30].repeat(40, axis=0)
    model = searching().fit(
        repeated * (1 + 1e-15 * np.random.RandomState(0).randn(*repeated.shape))
    )
    assert_allclose(model.metric_.prior, searching().fit(repeated).metric_.prior)
    assert not model.kneighbors()[0].any()


@pytest.mark.parametrize("jitter", [1e-5, 1e-3, 1e-2])
def test_a_crowd_of_near_copies_does_not_set_the_prior(jitter):
    copies = X[0] + jitter * np.random.RandomState(0).randn(1000, X.shape[1])
    model = searching().fit(TRANSFORMER.transform(np.vstack([X, copies])))
    assert_allclose(model.metric_.prior, searching().fit(S).metric_.prior, rtol=0.3)


def test_sentinels_move_neither_the_prior_nor_the_other_rows_neighbours():
    rows = np.vstack([X, X[:12] + 1e30 * np.eye(12, 40)])
    model, usual = searching().fit(TRANSFORMER.transform(rows)), searching().fit(S)
    assert_allclose(model.metric_.prior, usual.metric_.prior, rtol=0.1)
    assert_ranked_by(model.metric_, model.kneighbors(SKETCHED_QUERIES))


def test_queries_stay_within_working_memory(kernels):
    model, queries = searching(n_jobs=2).fit(S), S.repeat(5, axis=0)
    expected = model.kneighbors(queries)
    with sklearn.config_context(working_memory=8):
        assert peak_bytes(lambda: model.kneighbors(queries)) < 8 * 2**20
        assert_array_equal(model.kneighbors(queries)[1], expected[1])


def test_without_reranking_the_best_of_the_estimators_is_taken():
    chosen = []
    for rows, k in ((np.log1p(gene_counts(400)[0]), 64), (fixtures.X, 4)):
        model = SketchNearestNeighbors(rerank=False, n_components=k).fit(rows)
        for name in ("difference", "calibrated", "shrunk"):
            assert model.recall_ > clone(model).set_params(estimator=name).fit(rows).recall_ - 0.02
        distances, indices = model.kneighbors(rows[:20])
        estimates = model.metric_.pairwise(*map(model.transformer_.transform, (rows[:20], rows)))
        assert_allclose(distances, np.take_along_axis(estimates, indices, axis=1), atol=1e-6)
        chosen.append(model.metric_.estimator)
    assert chosen == ["shrunk", "calibrated"]


def test_without_reranking_a_radius_takes_the_best_of_the_others():
    model = SketchNearestNeighbors(rerank=False, n_components=48).fit(X)
    assert model.metric_.estimator == "shrunk"
    sketches = [model.transformer_.transform(rows) for rows in (QUERIES, X)]
    expected = SketchedLpMetric(estimator="calibrated").pairwise(*sketches) <= 0.7
    assert_array_equal(model.radius_neighbors_graph(QUERIES, 0.7).toarray(), expected)


def test_without_reranking_a_first_batch_of_one_row_does_no_harm():
    model = SketchNearestNeighbors(rerank=False, n_components=48).partial_fit(X[:1])
    assert_ranked_by(searching().fit(S).metric_, model.partial_fit(X[1:]).kneighbors(QUERIES))


def test_it_can_draw_up_a_shortlist_for_true_distances():
    rows, queries = np.split(np.log1p(gene_counts(640)[0]), [600])
    found = {}
    for name in ("difference", "shrunk"):
        model = SketchNearestNeighbors(estimator=name, n_components=64, n_candidates=120)
        model = pickle.loads(pickle.dumps(model.fit(rows[:590]).partial_fit(rows[590:])))
        found[name] = recall(model.kneighbors(queries)[1], rows, queries)
    assert model.metric_.estimator == "shrunk"
    assert model.metric_.pairwise(model.transformer_.transform(queries)).any()
    assert found["shrunk"] > found["difference"] + 0.3

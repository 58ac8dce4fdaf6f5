import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from lpsketch import LpSketchTransformer, SketchedLpMetric, SketchNearestNeighbors
from tests.helpers import curved, each_format, recall
from tests.sketch.test_metric import COMBINATIONS, ESTIMATORS

X, QUERIES = curved(600)[0], curved(20, seed=1)[0]


def sketched(estimator, matrices, p=4):
    transformer = LpSketchTransformer(48, p=p, matrices=matrices, random_state=0).fit(X)
    metric = SketchedLpMetric.from_transformer(transformer, estimator=estimator)
    return transformer.transform(X), transformer.transform(QUERIES), metric


@pytest.mark.parametrize("p", [4, 6])
@pytest.mark.parametrize(("estimator", "matrices"), COMBINATIONS)
def test_brute_search_of_sketches_ranks_by_the_metric(estimator, matrices, p):
    S, queries, metric = sketched(estimator, matrices, p)
    model = SketchNearestNeighbors(metric=metric, algorithm="brute").fit(S)
    sums, estimates = metric.pairwise(queries, S, root=False), metric.pairwise(queries, S)
    distances, indices = model.kneighbors(queries)
    assert_array_equal(indices, np.argsort(sums, axis=1)[:, :5])
    assert_allclose(distances, np.sort(estimates, axis=1)[:, :5], rtol=1e-6)
    for row, within in zip(estimates, model.radius_neighbors(queries, 0.7)[1], strict=True):
        assert_array_equal(np.sort(within), np.flatnonzero(row <= 0.7))


@pytest.mark.parametrize("estimator", ["margin", "adaptive"])
def test_rescoring_a_shortlist_finds_what_scoring_every_pair_does(estimator):
    S, queries, metric = sketched(estimator, "shared")
    model = SketchNearestNeighbors(metric=metric).fit(S)
    assert model.n_candidates_ < len(S)
    best = np.argsort(metric.pairwise(queries, S, root=False), axis=1)[:, :5]
    assert np.mean(model.kneighbors(queries)[1] == best) > 0.9


@each_format
@pytest.mark.parametrize("estimator", ["auto", "shrunk", *ESTIMATORS])
def test_without_reranking_the_exposed_parts_give_the_answers(estimator, form):
    model = SketchNearestNeighbors(rerank=False, estimator=estimator, n_components=64).fit(form(X))
    distances, indices = model.kneighbors(form(QUERIES))
    estimates = model.metric_.pairwise(*map(model.transformer_.transform, (QUERIES, X)))
    assert_allclose(distances, np.take_along_axis(estimates, indices, axis=1), rtol=1e-6)
    assert model.recall_ == pytest.approx(recall(indices, X, QUERIES), abs=0.15)


def test_without_reranking_no_rows_are_kept():
    rows = curved(200, 5000)[0]
    model = SketchNearestNeighbors(rerank=False, projection="hashed").fit(rows)
    assert model.n_components_ == 256
    assert len(pickle.dumps(model)) < rows.nbytes / 5

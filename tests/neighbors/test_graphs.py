import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.cluster import DBSCAN
from sklearn.manifold import TSNE, Isomap
from sklearn.neighbors import KNeighborsClassifier, KNeighborsTransformer, LocalOutlierFactor
from sklearn.pipeline import make_pipeline

from lpsketch import SketchKNeighborsTransformer, SketchNearestNeighbors
from tests.helpers import curved, dense, each_path, each_path_keeping_rows

DISTINCT, LABELS = curved(150, rank=3)
X, Y = np.vstack([DISTINCT, DISTINCT[:20], DISTINCT[:5]]), np.r_[LABELS, LABELS[:20], LABELS[:5]]

# DBSCAN 1.6 unsorts any graph that lacks a diagonal, scikit-learn's own too, and then warns.
UNSORTS = pytest.mark.filterwarnings("ignore:Precomputed sparse input was not sorted")


@pytest.mark.parametrize("mode", ["distance", "connectivity"])
def test_the_transformer_gives_scikit_learns_graph(mode):
    ours = SketchKNeighborsTransformer(mode=mode).fit_transform(DISTINCT)
    theirs = KNeighborsTransformer(mode=mode, p=4).fit_transform(DISTINCT)
    assert_array_equal(ours.indices, theirs.indices)
    assert_allclose(dense(ours), dense(theirs))


@each_path
def test_scikit_learn_takes_the_graph_of_rows_with_duplicates(path):
    graph = SketchKNeighborsTransformer(n_neighbors=20, **path).fit_transform(X)
    assert graph.nnz == 21 * len(X)
    given = {"metric": "precomputed"}
    assert np.isfinite(LocalOutlierFactor(**given).fit(graph).negative_outlier_factor_).all()
    for embedding in (
        Isomap(n_neighbors=19, **given),
        TSNE(perplexity=5, init="random", max_iter=250, random_state=0, **given),
    ):
        assert np.isfinite(embedding.fit_transform(graph)).all()
    pipeline = make_pipeline(SketchKNeighborsTransformer(**path), KNeighborsClassifier(**given))
    assert pipeline.fit(X, Y).score(*curved(100, rank=3, seed=1)) > 0.7


@each_path_keeping_rows
@pytest.mark.parametrize("queries", [X, pytest.param(None, marks=UNSORTS)], ids=["rows", "none"])
def test_dbscan_clusters_the_radius_graph_as_it_does_the_rows(path, queries):
    model = SketchNearestNeighbors(radius=0.4, **path).fit(X)
    graph = model.radius_neighbors_graph(queries, mode="distance", sort_results=True)
    expected = DBSCAN(0.4, metric="minkowski", p=4).fit_predict(X)
    assert expected.max() > 0
    assert_array_equal(DBSCAN(0.4, metric="precomputed").fit_predict(graph), expected)


def test_a_radius_may_differ_by_query_and_includes_its_edge():
    model = SketchNearestNeighbors(p=6).fit([[0], [3], [7]])
    assert [row.tolist() for row in model.radius_neighbors([[0], [6]], [3, 0.5])[1]] == [[0, 1], []]
    with pytest.raises(ValueError, match="'radius'"):
        model.radius_neighbors([[0]], -1)

"""Each recipe gives its library the graph that the library would have made for itself."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist
from sklearn.cluster import DBSCAN, HDBSCAN
from sklearn.manifold import trustworthiness
from sklearn.metrics import adjusted_rand_score

from tests.test_docs import RECIPES, blocks


def after(library, changes=""):
    """The names that the page has defined, once the recipe that holds these words has run."""
    shared, *recipes = blocks(RECIPES)
    [recipe], names = [each for each in recipes if library in each], {}
    exec(shared + changes + recipe, names)
    return names


def nearest_distances(X, count):
    return np.sort(cdist(X, X, "cityblock"))[:, :count]


def test_dbscan():
    names = after("import DBSCAN")
    assert names["clusters"].max() >= 4
    expected = DBSCAN(eps=90, metric="manhattan").fit_predict(names["X"])
    assert_array_equal(names["clusters"], expected)


WITH_COPIES = "X = np.vstack([X, X[:1].repeat(70, axis=0), X[1:9] * 1.0001])\n"


@pytest.mark.parametrize("changes", ["", WITH_COPIES.replace("70", "30")], ids=["", "copies"])
def test_hdbscan(changes):
    without_ties = "X = X + np.random.RandomState(0).rand(*X.shape) / 100\n"
    names = after("import HDBSCAN", without_ties + changes)
    assert names["clusters"].max() >= 4
    expected = HDBSCAN(15, metric="manhattan", copy=True).fit_predict(names["X"])
    assert adjusted_rand_score(names["clusters"], expected) > 0.95


def test_near_duplicates():
    names = after("connected_components", WITH_COPIES)
    kept, true = names["kept"], cdist(names["X"], names["X"], "cosine")
    assert np.isin(range(9), kept).all() and 890 < len(kept) <= 901
    assert (true[np.ix_(kept, kept)] + np.eye(len(kept)) > 0.01).all()


def test_anomaly_scores():
    names = after("scores =", "X[7] = 16 - X[7]\n")
    assert_allclose(names["scores"], nearest_distances(names["X"], 11)[:, -1])
    assert names["scores"].argmax() == 7


def test_inner_products():
    names = after("largest =")
    products = names["X"][:3] @ names["X"].T
    assert_array_equal(
        np.take_along_axis(products, names["largest"], 1), -np.sort(-products)[:, :5]
    )


def test_packed_bits():
    names = after("unpackbits")
    unequal = names["codes"][:3, None] ^ names["codes"]
    counts = np.vectorize(lambda byte: int(byte).bit_count())(unequal).sum(axis=2)
    assert_allclose(64 * names["shares"], np.sort(counts)[:, :5])


def test_tsne():
    names = after("import TSNE")
    assert trustworthiness(names["X"], names["points"], metric="manhattan") > 0.97


@pytest.mark.filterwarnings("ignore::ImportWarning", "ignore::FutureWarning", "ignore:precomputed")
def test_umap():
    pytest.importorskip("umap")
    names = after("import UMAP")
    X, joined = names["X"], names["reducer"].graph_.tocoo()
    reach, true = nearest_distances(X, 15)[:, -1], cdist(X, X, "cityblock")
    assert (true[joined.row, joined.col] <= np.maximum(reach[joined.row], reach[joined.col])).all()
    assert trustworthiness(X, names["embedding"], metric="manhattan") > 0.97


@pytest.mark.filterwarnings("ignore::ImportWarning", "ignore::FutureWarning")
def test_scanpy():
    pytest.importorskip("scanpy")
    names = after("import scanpy")
    stored = names["cells"].obsp["distances"]
    assert_allclose(stored.data.reshape(len(names["X"]), -1), nearest_distances(names["X"], 16))
    assert names["cells"].obsp["connectivities"].nnz

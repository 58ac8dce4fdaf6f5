"""Each recipe gives its library the graph that the library would have made for itself."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist
from sklearn.cluster import DBSCAN
from sklearn.manifold import trustworthiness

from tests.test_docs import RECIPES, blocks


def after(library):
    """The names that the page has defined, once the recipe that imports this has run."""
    shared, *recipes = blocks(RECIPES)
    [recipe], names = [each for each in recipes if library in each], {}
    exec(shared + recipe, names)
    return names


def nearest_distances(X, count):
    return np.sort(cdist(X, X, "cityblock"))[:, :count]


def test_dbscan():
    names = after("import DBSCAN")
    assert names["clusters"].max() >= 4
    expected = DBSCAN(eps=90, metric="manhattan").fit_predict(names["X"])
    assert_array_equal(names["clusters"], expected)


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

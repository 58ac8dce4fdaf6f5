"""Other libraries take our estimators for scikit-learn's."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import neighbors
from sklearn.manifold import locally_linear_embedding

import lpsketch
from lpsketch import SketchKNeighborsClassifier, SketchNearestNeighbors
from tests.helpers import curved

NAMES = [
    *("KNeighborsClassifier", "KNeighborsRegressor", "KNeighborsTransformer", "NearestNeighbors"),
    *("RadiusNeighborsClassifier", "RadiusNeighborsRegressor", "RadiusNeighborsTransformer"),
    "LocalOutlierFactor",
]
X, Y = curved(70, 8)
RARE = (Y == 0).astype(int)


@pytest.mark.parametrize("name", NAMES)
def test_each_is_its_namesake_and_no_other(name):
    ours, theirs = getattr(lpsketch, "Sketch" + name)(), getattr(neighbors, name)()
    assert [other for other in NAMES if isinstance(ours, getattr(neighbors, other))] == [name]
    assert theirs.get_params().items() - ours.get_params().items() == {("p", 2)}
    missing = set(dir(theirs.fit(X, Y))) - set(dir(ours.fit(X, Y)))
    assert not [name for name in missing if not name.startswith("_")]
    assert b"lpsketch." not in pickle.dumps(ours)


@pytest.mark.parametrize(
    ("sampler", "argument", "name", "count"),
    [
        ("under_sampling.CondensedNearestNeighbour", "n_neighbors", "KNeighborsClassifier", 1),
        ("under_sampling.OneSidedSelection", "n_neighbors", "KNeighborsClassifier", 1),
        ("under_sampling.NeighbourhoodCleaningRule", "n_neighbors", "NearestNeighbors", 4),
        ("under_sampling.EditedNearestNeighbours", "n_neighbors", "NearestNeighbors", 4),
        ("under_sampling.NearMiss", "n_neighbors", "NearestNeighbors", 3),
        ("over_sampling.SMOTE", "k_neighbors", "NearestNeighbors", 4),
        ("over_sampling.ADASYN", "n_neighbors", "NearestNeighbors", 4),
    ],
)
def test_imbalanced_learn_resamples_alike(sampler, argument, name, count):
    module, sampler = sampler.split(".")
    kind = getattr(pytest.importorskip("imblearn." + module), sampler)
    seed = {"random_state": 0} if "random_state" in kind().get_params() else {}
    found, expected = (
        kind(**{argument: search(n_neighbors=count, p=4)}, **seed).fit_resample(X, RARE)
        for search in (getattr(lpsketch, "Sketch" + name), getattr(neighbors, name))
    )
    assert_array_equal(np.column_stack(found), np.column_stack(expected))


def test_scikit_learn_can_fit_on_a_fitted_model():
    model = SketchNearestNeighbors().fit(X[:50]).partial_fit(X[50:])
    found, expected = (neighbors.NearestNeighbors(p=3).fit(given) for given in (model, X))
    assert_allclose(found.kneighbors(X), expected.kneighbors(X))
    found, expected = (
        locally_linear_embedding(given, n_neighbors=8, n_components=2)[1] for given in (model, X)
    )
    assert_allclose(found, expected, rtol=1e-4)


def test_scikit_learn_is_never_handed_sketches_for_rows():
    model = SketchKNeighborsClassifier(rerank=False, n_components=4).fit(X, Y)
    with pytest.raises(AttributeError, match="keeps no rows"):
        neighbors.NearestNeighbors().fit(model)


def test_scikit_learns_graph_functions_refuse_a_model_by_its_type():
    for function in (neighbors.kneighbors_graph, neighbors.radius_neighbors_graph):
        with pytest.raises(ValueError, match="'X' parameter"):
            function(SketchNearestNeighbors().fit(X), 2)

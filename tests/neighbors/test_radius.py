import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import neighbors

from lpsketch import (
    SketchRadiusNeighborsClassifier,
    SketchRadiusNeighborsRegressor,
    SketchRadiusNeighborsTransformer,
)
from tests.helpers import curved, dense, each_format, true_distances

X, Y = curved(120, 6)
QUERIES = np.vstack([curved(15, 6, seed=1)[0], X[:3]])
FAR = np.vstack([QUERIES, np.full(6, 9)])
WORDS = np.array(["ab", "cd", "ef", "gh"])[Y]
each_weights = pytest.mark.parametrize("weights", ["uniform", "distance", lambda d: 1 / (1 + d)])


@each_weights
@each_format
@pytest.mark.parametrize("p", [1, 3, 4, np.inf])
@pytest.mark.parametrize("y", [WORDS, np.column_stack([Y, Y % 2])], ids=["words", "two outputs"])
def test_the_classifier_answers_as_its_namesake(y, p, form, weights):
    options = {"radius": 0.5, "p": p, "weights": weights, "outlier_label": "most_frequent"}
    theirs = neighbors.RadiusNeighborsClassifier(**options).fit(X, y)
    ours = SketchRadiusNeighborsClassifier(**options).fit(form(X), y)
    assert ours.outlier_label_ == theirs.outlier_label_
    for queries in (FAR, None):
        assert_array_equal(ours.predict(queries), theirs.predict(queries), strict=True)
        assert_allclose(
            np.hstack(ours.predict_proba(queries)), np.hstack(theirs.predict_proba(queries))
        )


@each_weights
@pytest.mark.parametrize("y", [X[:, 0], X[:, :1], X[:, :3]], ids=["flat", "column", "three"])
def test_the_regressor_answers_as_its_namesake(y, weights):
    options = {"radius": 0.5, "p": 4, "weights": weights}
    with pytest.warns(UserWarning, match="predicting NaN"):
        expected = neighbors.RadiusNeighborsRegressor(**options).fit(X, y).predict(FAR)
    model = SketchRadiusNeighborsRegressor(**options).fit(X, y)
    with pytest.warns(UserWarning, match="predicting NaN"):
        assert_allclose(model.predict(FAR), expected)
    with pytest.warns(UserWarning, match="predicting NaN"):
        assert_array_equal(model.predict(FAR[-1:]), expected[-1:], strict=True)


@pytest.mark.parametrize("mode", ["distance", "connectivity"])
def test_the_transformer_holds_the_pairs_within_its_radius(mode):
    true = true_distances(FAR, X)
    graph = SketchRadiusNeighborsTransformer(mode=mode, radius=0.4).fit(X).transform(FAR)
    assert graph.nnz == np.sum(true <= 0.4)
    assert_allclose(dense(graph), (true <= 0.4) * (true if mode == "distance" else 1))


def test_a_query_with_no_neighbours_needs_an_outlier_label():
    with pytest.raises(ValueError, match=r"\[18\].*outlier_label"):
        SketchRadiusNeighborsClassifier().fit(X, Y).predict(FAR)


@pytest.mark.parametrize(
    ("y", "label"), [(Y, -1), (Y.astype(np.uint8), -1), (WORDS, "none"), (WORDS.astype("O"), "x")]
)
def test_an_outlier_label_may_be_no_class(y, label):
    model = SketchRadiusNeighborsClassifier(outlier_label=label).fit(X, y)
    with pytest.warns(UserWarning, match="not in training classes"):
        labels, shares = model.predict(FAR), model.predict_proba(FAR)
    assert labels[-1] == label
    assert_allclose(shares.sum(axis=1), [1] * len(QUERIES) + [0])


@pytest.mark.parametrize("label", ["a", [0, 1], [[0]], {}])
def test_an_unfit_outlier_label_leaves_the_model_unfitted(label):
    model = SketchRadiusNeighborsClassifier(outlier_label=label)
    with pytest.raises(ValueError, match="outlier_label"):
        model.fit(X, Y)
    assert not hasattr(model, "classes_")


def test_batches_and_a_pickle_give_what_one_fit_gives():
    whole = SketchRadiusNeighborsClassifier(0.5, outlier_label="most_frequent").fit(X, Y)
    grown = SketchRadiusNeighborsClassifier(0.5, outlier_label="most_frequent")
    for batch in np.array_split(np.argsort(Y), 5):
        grown = pickle.loads(pickle.dumps(grown.partial_fit(X[batch], Y[batch], range(4))))
    assert_array_equal(grown.predict_proba(FAR), whole.predict_proba(FAR))
    assert grown._index.settings.route == "exact"

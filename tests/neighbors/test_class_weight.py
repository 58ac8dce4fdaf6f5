"""Class weights, against votes that are counted here from scikit-learn's neighbours."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import LeaveOneOut, cross_val_predict
from sklearn.neighbors import NearestNeighbors
from sklearn.pipeline import make_pipeline
from sklearn.utils.class_weight import compute_sample_weight

from lpsketch import (
    LpSketchTransformer,
    SketchedLpMetric,
    SketchKNeighborsClassifier,
    SketchRadiusNeighborsClassifier,
)

RNG = np.random.RandomState(0)
X, QUERIES = RNG.rand(150, 3), RNG.rand(40, 3)
Y = np.array(["1", "b", "rare"])[RNG.choice(3, 150, p=[0.6, 0.3, 0.1])]
KINDS = [
    lambda **options: SketchKNeighborsClassifier(7, **options),
    lambda **options: SketchRadiusNeighborsClassifier(0.4, **options),
]
each_kind = pytest.mark.parametrize("kind", KINDS, ids=["nearest", "radius"])


def expected_shares(model, rows, y, of_rows, power=0):
    peer = NearestNeighbors(n_neighbors=7, radius=0.4, p=4).fit(rows)
    search = peer.kneighbors if hasattr(model, "kneighbors") else peer.radius_neighbors
    votes = np.array(
        [
            [(of_rows[near] * distances**power)[y[near] == label].sum() for label in np.unique(y)]
            for distances, near in zip(*search(QUERIES), strict=True)
        ]
    )
    return votes / votes.sum(axis=1, keepdims=True)


@each_kind
@pytest.mark.parametrize(("weights", "power"), [("uniform", 0), ("distance", -1)])
@pytest.mark.parametrize("class_weight", ["balanced", {"rare": 7.3, "1": 0.41}])
def test_each_vote_is_multiplied(kind, weights, power, class_weight):
    model = kind(weights=weights, class_weight=class_weight).fit(X, Y)
    of_rows = compute_sample_weight("balanced", Y)
    if class_weight != "balanced":
        of_rows = np.array([class_weight.get(label, 1) for label in Y])
    expected = expected_shares(model, X, Y, of_rows, power)
    assert_allclose(model.predict_proba(QUERIES), expected)
    assert_array_equal(model.predict(QUERIES), model.classes_[expected.argmax(axis=1)])
    assert "rare" in model.predict(QUERIES)


@each_kind
@pytest.mark.parametrize("given", ["balanced", [{"b": 3}, "balanced"], [None, {"b": 0.2}]])
def test_each_output_has_its_own_weights(kind, given):
    y = np.c_[Y, Y[::-1]]
    found = kind(class_weight=given).fit(X, y).predict_proba(QUERIES)
    for output, own in enumerate([given] * 2 if given == "balanced" else given):
        alone = kind(class_weight=own).fit(X, y[:, output])
        assert_array_equal(found[output], alone.predict_proba(QUERIES))


@each_kind
def test_balanced_weights_follow_added_and_removed_rows(kind):
    model = kind(class_weight="balanced").partial_fit(X[:100], Y[:100], classes=[*Y, "unseen"])
    model.predict(X[:1])
    model.partial_fit(X[100:], Y[100:]).predict(X[:1])
    gone = np.flatnonzero(Y == "1")[::2]
    rows, y = np.delete(X, gone, 0), np.delete(Y, gone)
    found = model.remove(gone).predict_proba(QUERIES)
    expected = expected_shares(model, rows, y, compute_sample_weight("balanced", y))
    assert_allclose(found, np.c_[expected, np.zeros(len(found))])


@each_kind
@pytest.mark.parametrize("method", ["predict", "predict_proba"])
def test_a_row_that_is_left_out_does_not_count_in_the_balance(kind, method):
    model, rows, y = kind(class_weight="balanced"), X[:60] / 2, np.arange(60) % 3
    expected = cross_val_predict(model, rows, y, cv=LeaveOneOut(), method=method)
    assert_allclose(getattr(model.fit(rows, y), method)(None), expected)


def test_votes_that_tie_once_balanced_go_to_the_lower_label():
    for n_first in range(1, 30):
        y = np.repeat([0, 1], [n_first, 49])
        model = SketchKNeighborsClassifier(len(y), class_weight="balanced").fit(X[: len(y)], y)
        assert not model.predict(QUERIES[:1])


def test_a_class_of_no_weight_is_never_predicted():
    rows, y, options = [[0], [1], [9]], [0, 0, 1], {"class_weight": {0: 0}}
    assert SketchKNeighborsClassifier(3, **options).fit(rows, y).predict([[0]]) == 1
    nearest = SketchKNeighborsClassifier(2, **options).fit(rows, y)
    radius = SketchRadiusNeighborsClassifier(**options).fit(rows, y)
    for method in (nearest.predict, nearest.predict_proba, radius.predict, radius.predict_proba):
        with pytest.raises(ValueError, match="class_weight"):
            method([[0]])
    assert radius.set_params(outlier_label=-1).fit(rows, y).predict([[0]]) == -1


def test_the_sketch_pipeline_weights_its_votes():
    knn = SketchKNeighborsClassifier(metric=SketchedLpMetric(), class_weight="balanced")
    pipeline = make_pipeline(LpSketchTransformer(), knn).fit(X, Y)
    near = knn.kneighbors(pipeline[0].transform(QUERIES))[1]
    votes = compute_sample_weight("balanced", Y)[near]
    shares = (votes * (Y[near] == "rare")).sum(axis=1) / votes.sum(axis=1)
    assert_allclose(pipeline.predict_proba(QUERIES)[:, 2], shares)


@each_kind
@pytest.mark.parametrize(
    "given",
    [
        *("even", 3, [1, 2, 3], [{}, {}], {"Rare": 2}, {1: 2}, {"b": -1}, {"b": np.nan}),
        *({"b": np.inf}, {"b": "2"}, {"b": None}, {"b": [1, 2]}, dict.fromkeys(Y, 0)),
    ],
)
def test_bad_weights_are_refused_by_name_and_change_nothing(kind, given):
    model = kind().fit(X[:, :2], Y)
    with pytest.raises(ValueError, match="class_weight"):
        model.set_params(class_weight=given).fit(X, Y)
    assert model.n_features_in_ == 2

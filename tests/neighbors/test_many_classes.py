import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context, neighbors

import lpsketch

RNG = np.random.RandomState(0)
X, QUERIES, Y = RNG.rand(6000, 2), RNG.rand(3000, 2), np.arange(6000) % 2500


def peak_megabytes(call):
    call()  # so that what is imported or compiled once does not count
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1] / 2**20
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "model",
    [
        lpsketch.SketchKNeighborsClassifier(p=2),
        lpsketch.SketchRadiusNeighborsClassifier(0.02, p=2, outlier_label=0),
        lpsketch.SketchKNeighborsClassifierCV(3, p=2),
    ],
)
def test_predict_never_holds_the_votes_of_all_queries(model):
    all_votes = 8 * len(QUERIES) * 2500 / 2**20
    with config_context(working_memory=4):
        assert peak_megabytes(lambda: model.fit(X, Y).predict(QUERIES)) < all_votes / 4
        assert peak_megabytes(lambda: model.predict_proba(QUERIES)) < all_votes * 1.25


@pytest.mark.parametrize("weights", ["uniform", "distance"])
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("KNeighborsClassifier", {}),
        ("RadiusNeighborsClassifier", {"radius": 0.01, "outlier_label": "most_frequent"}),
    ],
)
def test_votes_counted_in_blocks_are_scikit_learns(name, options, weights):
    y, queries = np.c_[Y, Y % 3], QUERIES[:101]
    ours = getattr(lpsketch, "Sketch" + name)(p=2, weights=weights, **options).fit(X, y)
    theirs = getattr(neighbors, name)(weights=weights, **options).fit(X, y)
    expected = theirs.predict_proba(queries)
    with config_context(working_memory=0.5):
        assert_array_equal(ours.predict(queries).T, [one.argmax(axis=1) for one in expected])
        assert_allclose(np.hstack(ours.predict_proba(queries)), np.hstack(expected))

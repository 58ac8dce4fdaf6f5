import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist

from lpsketch import LpSketchTransformer, SketchKNeighborsClassifier, SketchNearestNeighbors
from lpsketch.plot import DistanceDisplay, RecallDisplay
from tests.helpers import curved, each_format

pyplot = pytest.importorskip("matplotlib.pyplot")
X = curved(400)[0]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@each_format
def test_distance_display_draws_estimates_against_true_distances(form):
    transformer = LpSketchTransformer(2000, random_state=0)
    display = DistanceDisplay.from_estimator(transformer, form(X[:20]), estimator="calibrated")
    true, estimated = display.scatter_.get_offsets().T
    assert_allclose(true, pdist(X[:20], "minkowski", p=4))
    assert_allclose(estimated, true, rtol=0.2)
    assert display.ax_.get_xlabel() == "True distance"
    assert not hasattr(transformer, "components_")


@each_format
def test_recall_rises_with_k_and_is_drawn_on_the_given_axes(form):
    ax, model = pyplot.subplots()[1], SketchKNeighborsClassifier(rerank=False)
    display = RecallDisplay.from_estimator(model, form(X), n_components=[2, 32, 2048], ax=ax)
    assert display.ax_ is ax
    assert (np.diff(display.line_.get_ydata()) > 0).all()
    assert display.recall[0] < 0.6 < 0.85 < display.recall[-1]


def test_displays_refuse_estimators_that_they_cannot_show():
    with pytest.raises(ValueError, match="searches exactly"):
        RecallDisplay.from_estimator(SketchNearestNeighbors(p=3), X)
    with pytest.raises(ValueError, match="neighbours estimators"):
        RecallDisplay.from_estimator(LpSketchTransformer(), X)
    with pytest.raises(ValueError, match="LpSketchTransformer"):
        DistanceDisplay.from_estimator(SketchNearestNeighbors(), X)

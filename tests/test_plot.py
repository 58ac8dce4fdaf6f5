import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist
from sklearn.neighbors import KNeighborsClassifier

from lpsketch import (
    LpSketchTransformer,
    SketchKNeighborsClassifier,
    SketchKNeighborsClassifierCV,
    SketchKNeighborsRegressorCV,
    SketchNearestNeighbors,
)
from lpsketch.plot import DistanceDisplay, RecallDisplay, TuningDisplay
from tests.helpers import curved, each_format

pyplot = pytest.importorskip("matplotlib.pyplot")
X, Y = curved(400)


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


@pytest.mark.parametrize("weights", ["uniform", "distance"])
def test_tuning_display_has_a_line_for_each_m_and_a_place_for_infinity(weights):
    rows = np.random.RandomState(0).rand(80, 5)  # without ties, even at p = inf
    model = SketchKNeighborsClassifierCV([8, 2], p=[np.inf, 1, 2.5], target_recall=1.0)
    display = TuningDisplay.from_estimator(model, rows, Y[:80], weights=weights)
    assert [label.get_text() for label in display.ax_.get_xticklabels()] == ["1", "2.5", "∞"]
    assert display.ax_.get_ylabel() == "Leave-one-out accuracy"
    assert not hasattr(model, "cv_results_")
    for m, line in zip([2, 8], display.lines_, strict=True):
        peers = (KNeighborsClassifier(m, weights=weights, p=p) for p in (1, 2.5, np.inf))
        expected = [peer.fit(rows, Y[:80]).score(None, Y[:80]) for peer in peers]
        assert_allclose(line.get_xydata(), np.c_[display.ax_.get_xticks(), expected])
        assert line.get_label() == f"m = {m}"


def test_tuning_display_shows_the_best_weighting_of_a_fitted_model():
    model = SketchKNeighborsRegressorCV()
    with pytest.raises(ValueError, match="pass X and y"):
        TuningDisplay.from_estimator(model)
    assert TuningDisplay.from_estimator(model.fit(X, Y)).scores.max() == model.best_score_
    with pytest.raises(ValueError, match="weighting that was tried"):
        TuningDisplay.from_estimator(model, weights=np.exp)
    with pytest.raises(ValueError, match="ClassifierCV"):
        TuningDisplay.from_estimator(model.best_estimator_)

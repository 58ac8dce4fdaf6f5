import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.neighbors import LocalOutlierFactor

from lpsketch import SketchLocalOutlierFactor
from tests.helpers import curved, each_format, each_path

X, QUERIES = curved(150, 10)[0], curved(20, 10, seed=1)[0]
X[:3] += 5 * np.eye(3, 10)
QUERIES[0] += 5


@each_format
@pytest.mark.parametrize("p", [1, 3, 4])
@pytest.mark.parametrize("contamination", ["auto", 0.1])
def test_it_answers_as_its_namesake(contamination, p, form):
    options = {"n_neighbors": 8, "p": p, "contamination": contamination}
    ours, theirs = SketchLocalOutlierFactor(**options), LocalOutlierFactor(**options)
    assert_array_equal(ours.fit_predict(form(X)), theirs.fit_predict(X))
    assert_allclose(ours.negative_outlier_factor_, theirs.negative_outlier_factor_)
    ours = pickle.loads(pickle.dumps(ours.set_params(novelty=True).fit(form(X))))
    theirs.set_params(novelty=True).fit(X)
    for method in ("predict", "decision_function", "score_samples"):
        assert_allclose(getattr(ours, method)(QUERIES), getattr(theirs, method)(QUERIES))


@each_path
def test_every_search_finds_planted_outliers(path):
    model = SketchLocalOutlierFactor(novelty=True, **path).fit(X)
    assert set(np.argsort(model.negative_outlier_factor_)[:3]) == {0, 1, 2}
    assert model.score_samples(QUERIES).argmin() == 0


@pytest.mark.parametrize("novelty", [False, True])
def test_novelty_decides_the_methods(novelty):
    for name in ("fit_predict", "predict", "decision_function", "score_samples"):
        expected = hasattr(LocalOutlierFactor(novelty=novelty), name)
        assert hasattr(SketchLocalOutlierFactor(novelty=novelty), name) == expected


@each_path
def test_too_few_rows_get_a_warning(path):
    with pytest.warns(UserWarning, match="greater than the total"):
        assert SketchLocalOutlierFactor(**path).fit(X[:6]).n_neighbors_ == 5


@each_path
@pytest.mark.parametrize("novelty", [False, True])
@pytest.mark.parametrize("scale", [1, 1e-6])
def test_more_equal_rows_than_neighbours_get_a_warning(path, novelty, scale):
    with pytest.warns(UserWarning, match="Duplicate values") as caught:
        SketchLocalOutlierFactor(2, novelty=novelty, **path).fit(scale * np.c_[[0, 0, 0, 1, 2]])
    assert caught[0].filename == __file__


def test_a_far_outlier_and_a_harmless_repeat_get_no_warning():
    model = SketchLocalOutlierFactor(2).fit(np.c_[[0, 0, 1, 2, 1e12]])
    assert model.negative_outlier_factor_[-1] < -1e11


def test_distances_beyond_float64_are_refused_in_fit_and_in_queries():
    rows = np.random.RandomState(0).rand(30, 784)
    model = SketchLocalOutlierFactor(2, p=0.009, novelty=True)
    with pytest.raises(ValueError, match="larger p"):
        model.fit(rows)
    model.fit(np.where(np.arange(784) < 2, rows, 0))
    with pytest.raises(ValueError, match="larger p"):
        model.score_samples(rows)


@pytest.mark.parametrize(
    "bad", [{"contamination": 0.6}, {"contamination": "a"}, {"novelty": 1}, {"n_neighbors": None}]
)
def test_a_bad_argument_is_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        SketchLocalOutlierFactor(**bad).fit(X)


@pytest.mark.parametrize(
    ("metric", "value", "cause"),
    [("correlation", 3, "a constant row"), ("nan_euclidean", np.nan, "no column in common")],
)
def test_a_row_that_has_no_distances_is_named(metric, value, cause):
    rows, model = X[:50].copy(), SketchLocalOutlierFactor(metric=metric, novelty=True).fit(X)
    rows[17] = value
    for call in (model.score_samples, model.fit):
        with pytest.raises(ValueError, match=f"Row 17 of X .*{cause}"):
            call(rows)

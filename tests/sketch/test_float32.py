import pickle

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

from lpsketch import LpSketchTransformer, SketchedLpMetric, SketchNearestNeighbors
from tests.fixtures import FOLDER
from tests.helpers import curved
from tests.sketch.test_metric import ESTIMATORS

X = curved(200)[0]
SINGLE, DOUBLE = (
    LpSketchTransformer(64, dtype=dtype, random_state=0).fit_transform(X)
    for dtype in (np.float32, np.float64)
)


def test_sketches_are_the_float64_ones_rounded():
    assert SINGLE.dtype == np.float32
    assert_array_equal(SINGLE, DOUBLE.astype(np.float32))


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_the_metric_keeps_float32_and_its_accuracy(estimator):
    metric = SketchedLpMetric(estimator=estimator)
    assert metric.pairwise(SINGLE[:9]).dtype == metric.paired(SINGLE, SINGLE).dtype == np.float32
    assert metric.pairwise(SINGLE[:9], DOUBLE[:9]).dtype == np.float64
    found, expected = (metric.pairwise(S[:9], S[9:40], root=False) for S in (SINGLE, DOUBLE))
    assert_allclose(found, expected, rtol=1e-3)


@pytest.mark.parametrize("estimator", ["difference", "calibrated", "margin", "adaptive"])
def test_equal_rows_are_at_zero_though_rounded_differently(estimator):
    metric, nudged = SketchedLpMetric(estimator=estimator), SINGLE[:20].copy()
    nudged[:, 3] = np.nextafter(nudged[:, 3], np.float32(np.inf))
    assert not metric.pairwise(nudged, SINGLE[:20]).diagonal().any()
    distances, indices = SketchNearestNeighbors(metric=metric).fit(SINGLE).kneighbors(nudged)
    assert not distances[:, 0].any()
    assert_array_equal(indices[:, 0], np.arange(20))


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_search_stores_float32_and_ranks_as_in_float64(estimator):
    model = SketchNearestNeighbors(metric=SketchedLpMetric(estimator=estimator))
    model.fit(SINGLE[:90]).partial_fit(SINGLE[90:190])
    assert len(pickle.dumps(model)) < 1.05 * SINGLE[:190].nbytes
    expected = clone(model).fit(DOUBLE[:190]).kneighbors(DOUBLE[190:])[1]
    assert_array_equal(model.kneighbors(SINGLE[190:])[1], expected)


@pytest.mark.parametrize(("scale", "problem"), [(1e7, "large"), (1e-8, "small"), (1e-50, "small")])
def test_what_float32_cannot_hold_is_refused(scale, problem):
    with pytest.raises(ValueError, match=f"too {problem}.*float32. Rescale"):
        LpSketchTransformer(4, dtype=np.float32).fit_transform(X * scale)


@pytest.mark.parametrize("dtype", [np.float32, np.float64, "float32", np.dtype("f4"), float])
def test_a_pickle_keeps_the_argument_as_it_was_given(dtype):
    loaded = pickle.loads(pickle.dumps(LpSketchTransformer(2, dtype=dtype)))
    assert type(loaded.dtype) is type(dtype)
    assert loaded.fit_transform(X).dtype == dtype


def test_a_transformer_of_format_1_is_float64():
    loaded = joblib.load(FOLDER / "format1.joblib")["transformer"]
    assert clone(loaded).get_params()["dtype"] is np.float64
    assert "dtype" not in repr(loaded)

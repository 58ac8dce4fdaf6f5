"""The imputer, against scikit-learn's. Rows are continuous, so that no two distances tie."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import config_context
from sklearn.impute import KNNImputer

from lpsketch import SketchKNNImputer
from tests.helpers import peak_bytes


def with_gaps(n_rows, width, share, seed=0):
    rng = np.random.RandomState(seed)
    return np.where(rng.rand(n_rows, width) < share, np.nan, rng.randn(n_rows, width))


def in_blocks():
    """Near rows lack the same columns, so that donors lie far down their lists."""
    X = with_gaps(500, 30, 0.02)
    X[:300, 1:12], X[:300, 0] = np.nan, X[:300, 0] + 30
    X[:450, 12:20] += with_gaps(450, 8, 0.97, 1)
    return X


def with_rare_columns():
    X = with_gaps(90, 6, 0.2)
    X[:, 1], X[2:, 3], X[5] = np.nan, np.nan, np.nan
    return X


TABLES = {
    "a tenth": with_gaps(400, 12, 0.1),
    "most": with_gaps(200, 6, 0.7),
    "wide": with_gaps(120, 300, 0.3),
    "one column": with_gaps(200, 5, np.eye(5)[2] / 2),
    "blocks": in_blocks(),
    "empty and rare columns": with_rare_columns(),
    "three rows": with_gaps(3, 9, 0.3),
    "none": with_gaps(20, 4, 0),
}


def assert_as_scikit_learn(X, queries, **options):
    ours, theirs = SketchKNNImputer(**options).fit(X), KNNImputer(**options).fit(X)
    found, expected = pickle.loads(pickle.dumps(ours)).transform(queries), theirs.transform(queries)
    assert_allclose(found, expected, atol=1e-6)
    assert found.dtype == expected.dtype
    assert len(ours.get_feature_names_out()) == found.shape[1]
    if not ours.keep_empty_features:  # scikit-learn leaves out the names of those that it keeps
        assert_array_equal(ours.get_feature_names_out(), theirs.get_feature_names_out())
    return ours, theirs


@pytest.mark.parametrize("X", TABLES.values(), ids=TABLES)
@pytest.mark.parametrize("weights", ["uniform", "distance", lambda d: np.exp(-d / 99)])
def test_the_values_are_scikit_learns(kernels, X, weights):
    options = {"weights": weights, "add_indicator": True}
    for queries in (X, with_gaps(30, X.shape[1], 0.4, 2), np.full_like(X[:1], np.nan)):
        expected = KNNImputer(**options).fit(X).transform(queries)
        assert_allclose(SketchKNNImputer(**options).fit(X).transform(queries), expected, atol=1e-6)


@pytest.mark.parametrize("keep_empty_features", [False, True])
@pytest.mark.parametrize(("marker", "dtype"), [(np.nan, "f"), (-999, "d"), (-999.9, "f"), (0, "d")])
def test_markers_dtypes_and_indicators(marker, dtype, keep_empty_features):
    X = np.nan_to_num(with_rare_columns(), nan=marker).astype(dtype)
    options = {"missing_values": marker, "keep_empty_features": keep_empty_features}
    ours, theirs = assert_as_scikit_learn(X, X[:40], n_neighbors=3, add_indicator=True, **options)
    assert_array_equal(ours.indicator_.features_, theirs.indicator_.features_)
    assert SketchKNNImputer(**options).fit(X).indicator_ is None


def largest_difference(x, y, missing_values):
    return np.abs(x - y)[(x != missing_values) & (y != missing_values)].max(initial=0)


def test_a_metric_of_ones_own():
    X = np.nan_to_num(with_gaps(30, 9, 0.1), nan=-9)
    assert_as_scikit_learn(X, X, metric=largest_difference, missing_values=-9)


def test_ties_go_to_the_lower_index_and_large_offsets_cost_no_digits():
    X = np.c_[1e9 + np.array([0, 1, 1, 3, 1]), [0, 10, 20, 30, np.nan]]
    assert SketchKNNImputer(n_neighbors=1).fit_transform(X)[4, 1] == 10


@pytest.mark.parametrize("marker", [np.nan, None, pd.NA])
def test_a_frame_with_nullable_columns_keeps_its_names_and_index(marker):
    X = with_gaps(60, 4, 0.2)
    X[:, 0] = np.round(1e4 * X[:, 0])
    frame = pd.DataFrame(X, index=range(60, 0, -1), columns=list("abcd")).convert_dtypes()
    imputer = SketchKNNImputer(missing_values=marker).set_output(transform="pandas")
    found = imputer.fit_transform(frame)
    assert_allclose(found, KNNImputer().fit_transform(X))
    assert found.index.equals(frame.index) and found.columns.equals(frame.columns)


def test_only_copy_false_writes_to_the_rows_and_the_model_keeps_its_own():
    X, given = TABLES["a tenth"], TABLES["a tenth"].copy()
    expected = SketchKNNImputer().fit_transform(given)
    assert_array_equal(given, X)
    imputer = SketchKNNImputer(copy=False)
    with config_context(working_memory=0.1):
        assert imputer.fit_transform(given) is given
    assert_allclose(given, expected)
    given[:] = 0
    assert_allclose(imputer.build_index().transform(X.copy()), expected)


def test_memory_stays_within_working_memory(kernels):
    X = with_gaps(3000, 40, 0.5)
    imputer = SketchKNNImputer().fit(X)
    imputer.transform(X[:300])
    with config_context(working_memory=8):
        assert peak_bytes(lambda: imputer.transform(X[:1000])) < 8 * 2**20 + X.nbytes


def test_wide_rows_take_a_few_searches_and_not_one_for_each_column(calls):
    SketchKNNImputer().fit_transform(with_gaps(300, 400, 0.1))
    assert sum(call.n_queries for call in calls) < 2 * 300


@pytest.mark.parametrize(
    ("options", "X", "message"),
    [
        ({"n_neighbors": 0}, [[1.0]], "n_neighbors"),
        ({"weights": "near"}, [[1.0]], "weights"),
        ({"metric": "euclidean"}, [[1.0]], "nan_euclidean"),
        ({"missing_values": "?"}, [[1.0]], "missing_values"),
        ({"add_indicator": "yes"}, [[1.0]], "add_indicator"),
        ({"missing_values": -1}, [[np.nan]], "NaN"),
        ({}, [[np.inf]], "infinity"),
        ({}, [["a"]], "strings"),
        ({}, sparse.eye_array(1), "sparse"),
    ],
)
def test_bad_input_is_named_and_leaves_the_model_as_it_was(options, X, message):
    imputer = SketchKNNImputer().fit(TABLES["none"])
    with pytest.raises(ValueError, match=message):
        imputer.set_params(**options).fit(X)
    assert imputer.n_features_in_ == 4


def test_copy_false_leaves_the_values_of_a_column_that_it_drops():
    imputer = SketchKNNImputer(copy=False).fit([[1, np.nan, 2], [3, np.nan, 5]])
    given = np.array([[1.0, 7, 2]])
    assert imputer.transform(given).tolist() == [[1, 2]]
    assert given.tolist() == [[1, 7, 2]]

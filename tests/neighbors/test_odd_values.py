"""Values that are no numbers, NumPy scalars as arguments, weight functions, sparse metrics."""

from datetime import date
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import config_context, neighbors

import lpsketch
from lpsketch import (
    LpSketchTransformer,
    SketchedLpMetric,
    SketchKNeighborsClassifier,
    SketchKNeighborsRegressor,
    SketchKNeighborsTransformer,
    SketchLocalOutlierFactor,
    SketchNearestNeighbors,
    SketchRadiusNeighborsRegressor,
    lp_distances,
)
from tests.helpers import PATHS, curved, dense

(X, Y), QUERIES = curved(140, 8), curved(10, 8, seed=1)[0]
GOOD = np.array([[1.0, 0.0], [2.0, 3.0]])
MASKED = np.ma.masked_equal(GOOD, 0)
NO_NUMBERS = {
    "None": ([[1.0, None], [2.0, 3.0]], "None"),
    "None in an array": (np.array([[1.0, None], [2.0, 3.0]]), "None"),
    "text": ([[1.0, "a"], [2.0, 3.0]], "'a'"),
    "digits": (np.array([[1.0, "7"], [2.0, 3.0]], object), "'7'"),
    "bytes": (GOOD.astype("S"), "bytes"),
    "dict": ([[1.0, {}], [2.0, 3.0]], "dict"),
    "date": ([[1.0, date(2020, 1, 1)], [2.0, 3.0]], "date"),
    "datetimes": (GOOD.astype(int).astype("M8[D]"), "datetime64"),
    "spans": (GOOD.astype(int).astype("m8[s]"), "timedelta64"),
    "span as object": (np.array([[1.0, np.timedelta64(1, "s")], [2, 3]], object), "timedelta"),
    "complex": (GOOD + 1j, "(?i)complex"),
    "complex as object": ((GOOD + 1j).astype(object), "complex"),
    "records": (np.zeros((2, 2), [("a", float)]), "dtype"),
    "masked": (MASKED, "masked"),
    "masked rows": (list(MASKED), "masked"),
    "huge": ([[1, 10**400], [2, 3]], "too large"),
    "frame of dates": (pd.DataFrame({0: [1, 2], 1: pd.to_datetime([0, 1])}), "Timestamp"),
    "frame of text": (pd.DataFrame({0: [1, 2], 1: ["3", "4"]}), "'3'"),
    "frame with NA": (pd.DataFrame({0: [1, 2], 1: [pd.NA, 4]}), "NA"),
}
if np.finfo(np.longdouble).max > np.finfo(np.float64).max:
    NO_NUMBERS["long double"] = GOOD * np.longdouble("1e400"), "too large"


@pytest.mark.parametrize(("bad", "name"), NO_NUMBERS.values(), ids=NO_NUMBERS)
def test_what_is_no_number_is_named_wherever_it_is_given(bad, name):
    model, sketcher = SketchKNeighborsRegressor(1).fit(GOOD, GOOD), LpSketchTransformer(2).fit(GOOD)
    given = SketchNearestNeighbors(n_neighbors=1, metric="precomputed").fit(GOOD)
    uses = [
        *(model.predict, sketcher.fit, sketcher.transform, given.fit, given.kneighbors),
        *(lp_distances, SketchLocalOutlierFactor(1).fit, SketchNearestNeighbors(p=3).fit),
        lambda bad: lp_distances(GOOD, bad),
        lambda bad: model.fit(bad, GOOD),
        lambda bad: model.fit(GOOD, bad),
        lambda bad: model.partial_fit(bad, GOOD),
        lambda bad: model.partial_fit(GOOD, bad),
    ]
    if "too large" not in name or isinstance(bad, list):
        uses += [SketchedLpMetric().pairwise, lambda bad: SketchedLpMetric()(bad, GOOD)]
    for use in [*uses, lambda bad: lpsketch.theory.variance(bad, GOOD, 4)]:
        with pytest.raises(ValueError, match=name):
            use(bad)
    assert_array_equal(model.predict(GOOD), GOOD)


@pytest.mark.parametrize(("y", "name"), [(["a", None], "None"), (MASKED[0], "masked")])
def test_a_missing_label_is_named(y, name):
    with pytest.raises(ValueError, match=name):
        SketchKNeighborsClassifier(1).fit(GOOD, y)
    with pytest.raises(ValueError, match=name):
        SketchKNeighborsClassifier(1).partial_fit(GOOD, y, classes=["a"])


@pytest.mark.parametrize(
    "rows",
    [
        [[True, Decimal(0)], [Fraction(2), np.int8(3)]],
        np.ma.masked_invalid(GOOD),
        pd.DataFrame(GOOD).astype({0: "category", 1: "Int64"}),
        *(GOOD.astype(dtype) for dtype in (object, np.float16, np.longdouble, ">f8")),
        pd.DataFrame(GOOD, dtype=object),
    ],
)
def test_numbers_in_any_container_are_taken(rows):
    assert_allclose(lp_distances(rows)[0, 1], 82**0.25)
    assert_allclose(SketchKNeighborsRegressor(1).fit(rows, rows).predict(rows), GOOD)


def test_none_is_a_missing_value_where_the_metric_has_such():
    model = SketchNearestNeighbors(n_neighbors=1, metric="nan_euclidean").fit(GOOD)
    assert model.kneighbors([[2.0, None]], return_distance=False) == [[1]]


@pytest.mark.parametrize(
    "weights",
    [
        lambda d: 1 / np.arange(1, 6)[None],
        lambda d: 1 / np.arange(1, 6),
        lambda d: (1 / d).tolist(),
        lambda d: (1 / d).astype(object),
        lambda d: d == d[:, :1],
        lambda d: np.where(d == d[:, :1], np.inf, 1),
        lambda d: d[:, :1],
        lambda d: 2,
        lambda d: None,
    ],
)
def test_weight_functions_may_return_whatever_broadcasts(weights):
    def in_full(distances):  # which of the short forms scikit-learn takes depends on its version
        given = weights(distances)
        return np.full(distances.shape, 1 if given is None else given, float)

    theirs = neighbors.KNeighborsClassifier(weights=in_full, p=4).fit(X, Y)
    ours = SketchKNeighborsClassifier(weights=weights).fit(X, Y)
    assert_array_equal(ours.predict(QUERIES), theirs.predict(QUERIES))
    assert_allclose(ours.predict_proba(QUERIES).sum(axis=1), 1)


def test_one_row_of_weights_serves_every_query_of_a_regressor():
    options = {"weights": lambda d: 1 / np.arange(1, 6)[None], "p": 4}
    expected = neighbors.KNeighborsRegressor(**options).fit(X, X).predict(QUERIES)
    assert_allclose(SketchKNeighborsRegressor(**options).fit(X, X).predict(QUERIES), expected)


@pytest.mark.parametrize("kind", [SketchKNeighborsRegressor, SketchRadiusNeighborsRegressor])
@pytest.mark.parametrize(
    "weights", [lambda d: d[:3], lambda d: d * np.nan, lambda d: d * 0, lambda d: d * 1j, str]
)
def test_unusable_weights_are_refused(kind, weights):
    with pytest.raises(ValueError, match="'weights'"):
        kind(weights=weights).fit(X, Y).predict(QUERIES)


SEARCHES = {name: PATHS[name] for name in ("exact", "learned", "random", "sketches-only")}
SEARCHES |= {"p=3": {"p": 3}, "cosine": {"metric": "cosine"}}


@pytest.mark.parametrize("path", SEARCHES.values(), ids=SEARCHES)
@pytest.mark.parametrize("kind", [np.int8, np.uint64])
def test_numpy_integers_act_as_plain_ones(path, kind):
    plain = {"n_neighbors": 127, "n_jobs": 2, "leaf_size": 100, "p": 4, "n_candidates": 127} | path
    typed = {name: kind(value) if type(value) is int else value for name, value in plain.items()}
    found, expected = (SketchKNeighborsTransformer(**given).fit(X) for given in (typed, plain))
    assert_array_equal(dense(found.transform(X)), dense(expected.transform(X)))
    assert_array_equal(found.kneighbors(), expected.kneighbors())


def test_numpy_scalars_in_the_sketches():
    small = {"p": np.int8(4), "n_jobs": np.int8(2), "random_state": np.int8(1)}
    S = LpSketchTransformer(np.int8(100), **small).fit_transform(X)
    assert_allclose(S, LpSketchTransformer(100, random_state=1).fit_transform(X), atol=1e-12)
    found = SketchedLpMetric(np.int8(4)).interval(S[:5], S[5:10], np.float16(0.75))
    assert_array_equal(found, SketchedLpMetric().interval(S[:5], S[5:10], 0.75))
    assert_array_equal(lp_distances(X, p=np.float16(4)), lp_distances(X))


@pytest.mark.parametrize("path", SEARCHES.values(), ids=SEARCHES)
@pytest.mark.parametrize("megabytes", [np.inf, 1e300, 10**400, np.int8(100), np.float16(99)])
def test_any_amount_of_working_memory(path, megabytes):
    def answers():
        model = SketchNearestNeighbors(**path).fit(X)
        return model.kneighbors(QUERIES)[0], dense(model.radius_neighbors_graph(QUERIES))

    with config_context(working_memory=megabytes):
        found = answers()
    assert_allclose(np.hstack(found), np.hstack(answers()))


@pytest.mark.parametrize("megabytes", [np.nan, "1G"])
def test_working_memory_that_is_no_amount_is_named(megabytes):
    with config_context(working_memory=megabytes), pytest.raises(ValueError, match="working_mem"):
        lp_distances(X)


@pytest.mark.filterwarnings("ignore:Data was converted to boolean")
@pytest.mark.parametrize("metric", sorted({*neighbors.VALID_METRICS["brute"]} - {"precomputed"}))
def test_sparse_rows_get_the_dense_answer_or_are_refused_as_sparse(metric):
    rows = X[:30, :2] if metric == "haversine" else X[:30]
    options = {"seuclidean": {"V": np.arange(1.0, 9)}, "mahalanobis": {"VI": np.eye(8) + 0.1}}
    model = SketchNearestNeighbors(metric=metric, metric_params=options.get(metric))
    refused = "haversine correlation yule nan_euclidean braycurtis mahalanobis pyfunc"
    if metric in refused.split():
        with pytest.raises(ValueError, match=f"'{metric}' not valid for sparse.*toarray"):
            model.fit(sparse.csr_array(rows))
    else:
        found = model.fit(sparse.csr_array(rows)).kneighbors()[0]
        assert_allclose(found, model.fit(rows).kneighbors()[0], atol=1e-7)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_a_negative_precomputed_query_names_the_estimator(form):
    model = SketchNearestNeighbors(n_neighbors=1, metric="precomputed").fit(GOOD)
    with pytest.raises(ValueError, match=r"Negative values.*X in SketchNearestNeighbors"):
        model.kneighbors(form([[-2.0, -1.0]]))

import pickle
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import Pipeline
from sklearn.utils import estimator_checks

from lpsketch import (
    LpSketchTransformer,
    SketchedLpMetric,
    SketchKNeighborsClassifier,
    SketchNearestNeighbors,
    theory,
)
from tests.helpers import curved, each_format, recall, true_distances

(X, Y), (QUERIES, QUERY_LABELS) = curved(300), curved(60, seed=1)
each_dtype = pytest.mark.parametrize("dtype", [np.float64, np.float32])


def learned(k=8, **options):
    return LpSketchTransformer(k, projection="learned", **{"random_state": 0} | options)


S = learned().fit_transform(X)
RANDOM = LpSketchTransformer(8, random_state=0).fit_transform(X)


@each_format
@pytest.mark.parametrize("p", [2, 4, 6])
def test_a_full_basis_gives_the_true_distances(form, p):
    rows = np.random.RandomState(0).uniform(-30, 30, (60, 3))
    sketches = learned(4, p=p).fit_transform(form(rows))
    sums, true = SketchedLpMetric(p).pairwise(sketches, root=False), true_distances(rows, rows, p)
    assert_allclose(sums, true**p, atol=1e-4 * true.max() ** p)


def test_the_metric_follows_the_formula_from_the_named_columns():
    columns = dict(zip(learned().fit(X).get_feature_names_out(), S.T, strict=True))
    assert list(columns)[-6:] == ["psi23", "residual", "n_positive", "fit", "p", "tag"]
    psi, rho = S[:, :24], columns["residual"]
    signs = np.where(np.arange(24) < columns["n_positive"][0], 1, -1)
    expected = (psi[:9, None] - psi[9:]) ** 2 @ signs + 0.5 * (rho[:9, None] + rho[9:])
    metric = SketchedLpMetric()
    assert_allclose(metric.pairwise(S[:9], S[9:], root=False), expected)
    assert_allclose(metric.paired(S[:9], S[9:18], root=False), expected.diagonal())
    assert metric(S[0], S[9]) == pytest.approx(expected[0, 0] ** 0.25)


@pytest.mark.parametrize(("p", "k"), [(2, 1), (2, 70), (4, 1), (4, 256), (8, 3), (16, 2)])
def test_rows_are_as_wide_as_random_ones_and_named(p, k):
    transformer = learned(k, p=p).fit(X[:40])
    width = LpSketchTransformer(k, p=p).fit_transform(X[:2]).shape[1]
    assert transformer.transform(X).shape == (len(X), width)
    assert len(set(transformer.get_feature_names_out())) == width
    assert np.isfinite(SketchedLpMetric(p).pairwise(transformer.transform(QUERIES))).all()


@each_format
@each_dtype
@pytest.mark.parametrize("p", [2, 4, 6])
def test_equal_rows_are_at_zero_however_they_were_batched(p, dtype, form):
    rows = np.vstack([X[:99], X[:1], np.zeros(40)])
    transformer, metric = learned(2, p=p, dtype=dtype).fit(form(rows)), SketchedLpMetric(p)
    together = transformer.transform(form(rows))
    alone = np.vstack([transformer.transform(row[None]) for row in rows])
    assert not metric.paired(alone, together).any()
    assert not metric.pairwise(alone, together).diagonal().any()
    assert metric(alone[0], together[99]) == 0
    search = SketchNearestNeighbors(n_neighbors=1, metric=metric).fit(together)
    distances, indices = search.kneighbors(alone)
    assert not distances.any()
    assert_array_equal(indices.ravel(), [*range(99), 0, 100])
    assert {0, 99} <= set(search.radius_neighbors(alone[:1], 0.0)[1][0])


@pytest.mark.parametrize("rows", [np.ones((5, 3)), np.zeros((1, 3)), np.arange(7.0)[:, None] - 3])
def test_constant_rows_and_rows_at_the_mean_are_at_zero_from_themselves(rows):
    transformer = learned().fit(rows)
    alone = np.vstack([transformer.transform(row[None]) for row in rows])
    assert not SketchedLpMetric().paired(alone, transformer.transform(rows)).any()


@each_dtype
def test_the_search_ranks_as_the_metric_does_and_grows(dtype):
    transformer, metric = learned(dtype=dtype).fit(X), SketchedLpMetric()
    stored, queries = transformer.transform(X), transformer.transform(QUERIES)
    search = SketchNearestNeighbors(metric=metric).fit(stored[:200]).partial_fit(stored[200:])
    distances, indices = pickle.loads(pickle.dumps(search)).kneighbors(queries)
    assert_array_equal(indices, metric.pairwise(queries, stored, root=False).argsort()[:, :5])
    estimates = metric.pairwise(queries, stored)
    assert_allclose(distances, np.take_along_axis(estimates, indices, 1), rtol=1e-6)
    for row, within in zip(estimates, search.radius_neighbors(queries, 0.7)[1], strict=True):
        assert_array_equal(np.sort(within), np.flatnonzero(row <= 0.7))
    assert recall(indices, X, QUERIES) > 0.8


def test_one_grid_compares_random_and_learned_sketches():
    knn = SketchKNeighborsClassifier(metric=SketchedLpMetric())
    pipeline = Pipeline([("sketch", LpSketchTransformer(random_state=0)), ("knn", knn)])
    grid = {"sketch__projection": ["gaussian", "learned"], "sketch__n_components": [2, 5]}
    search = GridSearchCV(pipeline, grid, cv=2, error_score="raise").fit(X, Y)
    assert search.best_params_["sketch__projection"] == "learned"
    exact = KNeighborsClassifier(p=4).fit(X, Y).score(QUERIES, QUERY_LABELS)
    assert search.score(QUERIES, QUERY_LABELS) > exact - 0.06


@each_format
@pytest.mark.parametrize("scale", [1, 1e-90, 1e90])
def test_without_reranking(form, scale):
    model = SketchNearestNeighbors(rerank=False, projection="learned", n_components=8)
    model = pickle.loads(pickle.dumps(model.fit(form(X * scale))))
    distances, indices = model.kneighbors(QUERIES * scale)
    assert (model.projection_, model.n_components_) == ("learned", 8)
    assert model.recall_ == pytest.approx(recall(indices, X, QUERIES), abs=0.1)
    true = np.take_along_axis(true_distances(QUERIES, X), indices, 1)
    assert np.median(np.abs(distances / scale / true - 1)) < 0.1
    assert not model.partial_fit(QUERIES * scale).kneighbors(QUERIES * scale, 1)[0].any()


def nearest(stored, **options):
    return SketchNearestNeighbors(metric=SketchedLpMetric(**options)).fit(stored)


OTHER_FIT = learned().fit_transform(X[::2])
ONE_STRAY = np.vstack([S[:5], RANDOM[:1], S[5:]])
METRIC = SketchedLpMetric()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: METRIC.interval(S, S), "no error bars"),
        (lambda: theory.variance(X[0], X[1], 8, projection="learned"), "no variance"),
        (lambda: theory.min_components(X, projection="learned"), "no variance"),
        (lambda: SketchedLpMetric(estimator="plain").pairwise(S), "needs the margins"),
        (lambda: SketchedLpMetric(estimator="margin")(S[0], S[1]), "needs the margins"),
        (lambda: nearest(S, estimator="calibrated"), "needs the margins"),
        (lambda: METRIC.from_transformer(learned(), estimator="adaptive"), "needs the margins"),
        (lambda: learned(matrices="independent").fit(X), "one basis"),
        (lambda: SketchedLpMetric(matrices="independent").pairwise(S), "one basis"),
        (lambda: SketchedLpMetric(2).pairwise(S), "look like sketches for p=4"),
        (lambda: METRIC.pairwise(S + S), "added up"),
        (lambda: METRIC.pairwise(S, RANDOM), "two kinds"),
        (lambda: METRIC.paired(RANDOM, S), "two kinds"),
        (lambda: METRIC(RANDOM[0], S[0]), "two kinds"),
        (lambda: METRIC.pairwise(ONE_STRAY), "two kinds"),
        (lambda: nearest(ONE_STRAY), "two kinds"),
        (lambda: nearest(S).kneighbors(RANDOM), "two kinds"),
        (lambda: nearest(RANDOM).kneighbors(S), "two kinds"),
        (lambda: nearest(RANDOM).partial_fit(S), "two kinds"),
        (lambda: METRIC.pairwise(S, OTHER_FIT), "within one fit"),
        (lambda: nearest(S).kneighbors(OTHER_FIT), "within one fit"),
        (lambda: nearest(S).partial_fit(OTHER_FIT), "within one fit"),
        (lambda: learned().fit_transform(X * 1e90), "too large.*Rescale"),
        (lambda: learned().fit_transform(X * 1e-200), "too small.*Rescale"),
        (lambda: learned(dtype=np.float32).fit_transform(X * 1e10), "too large.*float32"),
        (lambda: learned(dtype=np.float32).fit_transform(X * 1e-10), "too small.*float32"),
        (lambda: learned(1, p=200).fit(X[:20]), "smaller p"),
        (
            lambda: SketchNearestNeighbors(
                rerank=False, projection="learned", estimator="plain"
            ).fit(X),
            "conflicts",
        ),
    ],
)
def test_what_cannot_work_says_why(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@each_dtype
def test_sketches_without_their_metric_get_a_warning(dtype):
    with pytest.warns(UserWarning, match=r"metric=SketchedLpMetric\(p=6\)"):
        SketchNearestNeighbors().fit(learned(2, p=6, dtype=dtype).fit_transform(X))


def test_a_p_that_rounding_swamps_gets_a_warning():
    with pytest.warns(UserWarning, match="rounding can swamp"):
        learned(2, p=24).fit(X[:40])


def test_a_refit_forgets_the_other_kind():
    transformer = LpSketchTransformer(8, random_state=0).fit(X).set_params(projection="learned")
    assert_array_equal(transformer.transform(X), RANDOM)
    assert_array_equal(transformer.fit_transform(X), S)
    assert not hasattr(transformer, "components_")
    assert_array_equal(transformer.set_params(projection="gaussian").fit_transform(X), RANDOM)


def test_very_wide_sparse_rows_need_only_their_used_columns():
    rows = sparse.csr_array(X)
    wide = sparse.csr_array((rows.data, rows.indices * 2**18, rows.indptr), (len(X), 2**24))
    found, expected = (METRIC.pairwise(learned().fit_transform(A)) for A in (wide, rows))
    assert_allclose(found, expected)


@each_format
def test_dask_sketches_whole_rows_and_refuses_column_blocks(form):
    da = pytest.importorskip("dask.array")
    from lpsketch.distributed import sketch

    transformer = learned(dtype=np.float32)
    with pytest.raises(ValueError, match="do not add up"):
        sketch(transformer, da.from_array(X, (100, 20)))
    assert not hasattr(transformer, "seed_")
    lazy = sketch(transformer, da.from_array(X, (70, -1)).map_blocks(form))
    assert lazy.dtype == lazy.compute().dtype == np.float32
    assert_allclose(lazy.compute(), clone(transformer).fit_transform(form(X)), atol=1e-6)


def test_the_distance_display():
    plt = pytest.importorskip("matplotlib.pyplot")
    from lpsketch.plot import DistanceDisplay

    display = DistanceDisplay.from_estimator(learned(), X)
    plt.close(display.figure_)
    assert np.corrcoef(display.true, display.estimated)[0, 1] > 0.99
    with pytest.raises(ValueError, match="needs the margins"):
        DistanceDisplay.from_estimator(learned(), X, estimator="margin")


@estimator_checks.parametrize_with_checks([learned(), learned(2, dtype=np.float32)])
def test_scikit_learns_checks(estimator, check):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Can't check dok sparse matrix")
        check(estimator)


@pytest.mark.filterwarnings("ignore:X (has|does not have valid) feature names")  # mixed on purpose
def test_feature_names_and_set_output():
    for check in (
        estimator_checks.check_dataframe_column_names_consistency,
        estimator_checks.check_transformer_get_feature_names_out_pandas,
        estimator_checks.check_set_output_transform_pandas,
    ):
        check("LpSketchTransformer", learned())

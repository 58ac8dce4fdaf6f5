"""What the transformer chooses with no arguments, and the refusals that make that safe."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import Normalizer, StandardScaler

import lpsketch
from lpsketch import (
    LpSketchTransformer,
    SketchedLpMetric,
    SketchKNeighborsClassifier,
    SketchNearestNeighbors,
)
from tests.helpers import curved, gene_counts, true_distances

(WIDE, LABELS), NARROW = curved(200, 1100), curved(200, 60)[0]
OFFSET = NARROW + 50 * np.random.RandomState(0).rand(60)
REMEDIES = 'center=False.*projection="gaussian"'


def classifier(p=4, **options):
    return SketchKNeighborsClassifier(metric=SketchedLpMetric(p), **options)


def median_error(transformer, X):
    true, estimated = true_distances(X, X), SketchedLpMetric().pairwise(transformer.transform(X))
    return np.median(np.abs(estimated[true > 0] / true[true > 0] - 1))


@pytest.mark.parametrize(
    ("X", "projection", "is_centred", "width"),
    [
        (WIDE[:, :1024], "gaussian", False, 773),
        (WIDE[:, :1025], "hashed", False, 775),
        (sparse.csr_array(WIDE), "hashed", False, 775),
        (OFFSET, "gaussian", True, 775),
        (sparse.csr_array(OFFSET), "gaussian", False, 773),
        (OFFSET[:5], "gaussian", False, 773),
        (np.ones((30, 4)), "gaussian", False, 773),
    ],
)
def test_the_defaults_give_the_numbers_of_the_settings_they_choose(
    X, projection, is_centred, width
):
    transformer = LpSketchTransformer().fit(X)
    assert (transformer.projection_, hasattr(transformer, "mean_")) == (projection, is_centred)
    named = LpSketchTransformer(projection=projection, center=is_centred, random_state=0)
    S = pickle.loads(pickle.dumps(transformer)).transform(X)
    assert S.shape[1] == len(transformer.get_feature_names_out()) == width
    assert_array_equal(S[:, :773], named.fit_transform(X))


@pytest.mark.parametrize("options", [{"projection": "gaussian"}, {"center": False}])
def test_a_named_projection_is_not_centred_and_neither_has_a_stamp(options):
    transformer = LpSketchTransformer(**options)
    assert transformer.fit_transform(OFFSET).shape[1] == 773
    assert not hasattr(transformer, "mean_")


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(
    ("p", "matrices", "estimator"),
    [
        *((4, "shared", name) for name in ("auto", "plain", "calibrated", "margin", "adaptive")),
        *((2, "shared", "auto"), (6, "shared", "auto"), (4, "independent", "auto")),
    ],
)
def test_a_stamp_changes_no_distance(p, matrices, estimator, dtype):
    S = LpSketchTransformer(32, p=p, matrices=matrices, dtype=dtype).fit_transform(WIDE[:40])
    metric, bare = SketchedLpMetric(p, estimator=estimator, matrices=matrices), S[:, :-2]
    assert_allclose(metric.pairwise(S), metric.pairwise(bare), rtol=1e-6)
    assert metric(S[0], S[1]) == pytest.approx(metric(bare[0], bare[1]))
    found = [SketchNearestNeighbors(metric=metric).fit(each).kneighbors(each) for each in (S, bare)]
    assert_allclose(*found, rtol=1e-6)


@pytest.mark.parametrize("means", [np.eye(1024)[0] * 2024, np.linspace(0, 100, 1024)])
def test_the_columns_means_cost_no_accuracy(means):
    X = np.random.RandomState(0).randn(150, 1024)
    plain, moved = (median_error(LpSketchTransformer().fit(A), A) for A in (X, X + means))
    assert moved < 1.1 * plain
    assert median_error(LpSketchTransformer(center=False).fit(X + means), X + means) > 3 * plain


@pytest.mark.parametrize("X", [NARROW, WIDE], ids=["narrow", "wide"])
def test_rows_that_are_sketched_apart_are_comparable(X):
    apart = [LpSketchTransformer().fit_transform(part) for part in np.split(X, 2)]
    assert_allclose(np.vstack(apart), LpSketchTransformer().fit_transform(X), atol=1e-9)


def incomparable(p):
    """Pairs of the sketches of 100 rows, each with those of 100 others."""
    for X, first, second in [
        (OFFSET, {}, {}),
        (OFFSET if p > 2 else WIDE, {}, {"center": False, "random_state": 1}),
        (WIDE, {}, {"random_state": 1}),
        (WIDE, {"projection": "gaussian"}, {}),
        (WIDE, {"projection": "gaussian", "n_components": 66 if p == 2 else 64}, {}),
    ][p == 2 :]:
        made = [
            LpSketchTransformer(**{"n_components": 64, "p": p} | each) for each in (first, second)
        ]
        A, B = (each.fit_transform(part) for each, part in zip(made, np.split(X, 2), strict=True))
        yield from [(A, B), (B, A)]


@pytest.mark.parametrize("p", [2, 4])
def test_sketches_that_cannot_be_compared_are_refused_together(p):
    metric = SketchedLpMetric(p)
    for A, B in incomparable(p):
        model = SketchNearestNeighbors(metric=metric).fit(A)
        calls = [metric.pairwise, metric.paired, metric.interval, lambda A, B: metric(A[0], B[0])]
        for method in (model.kneighbors, model.radius_neighbors, model.partial_fit):
            calls.append(lambda A, B, method=method: method(B))
        if A.shape == B.shape:
            calls.append(lambda A, B, model=model: model.fit(np.vstack([A, B[:1]])))
        for call in calls:
            with pytest.raises(ValueError, match=REMEDIES):
                call(A, B)
        assert model.n_samples_fit_ == 100


def test_shards_refuse_them_too():
    da = pytest.importorskip("dask.array")
    model = lpsketch.distributed.ShardedNeighbors(SketchNearestNeighbors(metric=SketchedLpMetric()))
    for A, B in incomparable(4):
        model.fit(da.from_array(A, (50, -1)))
        calls = [model.kneighbors, model.partial_fit, lambda B: model.kneighbors(da.from_array(B))]
        if A.shape == B.shape:
            calls.append(lambda B, A=A: model.fit(da.from_array(np.vstack([A, B]), (100, -1))))
        for call in calls:
            with pytest.raises(ValueError, match=REMEDIES):
                call(B)


@pytest.mark.parametrize("X", [OFFSET, WIDE], ids=["centred", "hashed"])
def test_dask_makes_the_same_choices(X):
    da = pytest.importorskip("dask.array")
    transformer = LpSketchTransformer(32)
    S = lpsketch.distributed.sketch(transformer, da.from_array(X, (70, 25)))
    assert S.shape == (200, 103)
    assert_allclose(S.compute(), transformer.transform(X), atol=1e-9)
    assert_allclose(
        S.compute()[:, :-2], LpSketchTransformer(32).fit_transform(X)[:, :-2], atol=1e-9
    )


@pytest.mark.parametrize("p", [2, 4, 6])
@pytest.mark.parametrize(
    "scaler", [Normalizer(), StandardScaler(with_mean=False), StandardScaler()]
)
def test_a_scaler_after_the_transformer_is_refused(scaler, p):
    with pytest.raises(ValueError, match="scale the rows before sketching"):
        make_pipeline(LpSketchTransformer(p=p), scaler, classifier(p)).fit(WIDE, LABELS)


def test_stamped_sketches_without_their_metric_get_the_warning():
    with pytest.warns(UserWarning, match=r"SketchedLpMetric\(p=4\)"):
        SketchNearestNeighbors().fit(LpSketchTransformer().fit_transform(WIDE))


@pytest.mark.parametrize("options", [{"algorithm": "brute"}, {"target_recall": 1.0}])
def test_asking_for_every_pair_costs_the_pipeline_no_accuracy(options):
    counts, y = gene_counts(400)
    S = LpSketchTransformer(center=False).fit_transform(np.log1p(counts))
    default, model = (each.fit(S[:300], y[:300]) for each in (classifier(), classifier(**options)))
    assert model.score(S[300:], y[300:]) >= default.score(S[300:], y[300:]) - 0.01
    distances = np.sort(model.metric_.pairwise(S[300:], S[:300]))[:, :5]
    assert model.metric_.estimator == "shrunk"
    assert_allclose(model.kneighbors(S[300:])[0], distances)

from math import comb

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.neighbors import NearestNeighbors

from lpsketch import LpSketchTransformer, SketchedLpMetric
from tests.helpers import X_EXAMPLE, Y_EXAMPLE, curved, many_sketches, true_distances

ESTIMATORS = ["plain", "difference", "calibrated", "margin", "adaptive"]
COMBINATIONS = [(name, "shared") for name in ESTIMATORS]
COMBINATIONS += [("plain", "independent"), ("margin", "independent")]
X = curved(12)[0]
PAIR = np.array([X_EXAMPLE, Y_EXAMPLE])


def raw(S, estimator, p=4, matrices="shared"):
    metric = SketchedLpMetric(p, estimator=estimator, matrices=matrices)
    return metric.paired(S[:1], S[1:], root=False)[0]


def test_plain_and_difference_are_equations_9_and_14():
    S = LpSketchTransformer(5, random_state=0).fit_transform(PAIR)
    (u1, u2, u3), (v1, v2, v3) = S[:, :15].reshape(2, 3, 5)
    cross = 6 * u2 @ v2 - 4 * u3 @ v1 - 4 * u1 @ v3
    own = -3 * u2 @ u2 - 3 * v2 @ v2 + 4 * u1 @ u3 + 4 * v1 @ v3
    assert raw(S, "plain") == pytest.approx(np.sum(PAIR**4) + cross)
    assert raw(S, "difference") == raw(S, "auto") == pytest.approx(own + cross)


@pytest.mark.parametrize("p", [4, 6])
def test_calibrated_is_plain_on_the_polar_factors(p):
    transformer = LpSketchTransformer(9, p=p, random_state=0)
    S, blocks = transformer.fit_transform(2 * X[:2] - 1), []
    for row in 2 * X[:2] - 1:
        W = np.array([row**a for a in range(1, p)])
        L = np.linalg.cholesky(W @ W.T)
        left, _, right = np.linalg.svd(np.linalg.solve(L, W @ transformer.components_.T), False)
        blocks.append((L @ left @ right).ravel())
    calibrated = np.hstack([blocks, S[:, 9 * (p - 1) :]])
    assert raw(S, "calibrated", p) == pytest.approx(raw(calibrated, "plain", p))


def likeliest_product(u, v, m1, m2):
    """By a grid over the correlation, for a bivariate normal with known variances."""
    if not m1 * m2:
        return 0.0
    u, v = u / np.sqrt(m1), v / np.sqrt(m2)
    t = np.tanh(np.linspace(-12, 12, 400_001))
    cost = np.log(1 - t**2) + (u @ u - 2 * t * (u @ v) + v @ v) / (1 - t**2)
    return t[cost.argmin()] * np.sqrt(m1 * m2)


@pytest.mark.parametrize("matrices", ["shared", "independent"])
@pytest.mark.parametrize(("p", "k"), [(4, 1), (4, 2), (4, 30), (6, 3), (8, 3)])
@pytest.mark.parametrize(
    "y", [X[1], X[0], -X[0], 0 * X[0]], ids=["other", "equal", "opposite", "0"]
)
def test_margin_maximises_the_likelihood(matrices, p, k, y):
    x = X[0]
    for seed in range(3):
        transformer = LpSketchTransformer(k, p=p, matrices=matrices, random_state=seed)
        S, expected = transformer.fit_transform([x, y]), np.sum(x**p + y**p)
        for a in range(1, p):
            R = transformer.components_[(a - 1) * k * (matrices != "shared") :][:k]
            first, second = x**a, y ** (p - a)
            product = likeliest_product(R @ first, R @ second, first @ first, second @ second)
            expected += (-1) ** a * comb(p, a) * product
        if np.array_equal(x, y):
            assert raw(S, "margin", p, matrices) == 0  # equal sketches are known to be equal rows
        else:
            scale = 2**p * np.sum(x**p + y**p)
            assert raw(S, "margin", p, matrices) == pytest.approx(expected, abs=1e-4 * scale)


@pytest.mark.parametrize("projection", ["gaussian", "achlioptas", "sparse", "hashed"])
@pytest.mark.parametrize(("p", "matrices"), [(4, "shared"), (4, "independent"), (6, "shared")])
def test_plain_and_difference_are_unbiased(projection, p, matrices):
    pair = np.array([X_EXAMPLE, Y_EXAMPLE[::-1]]) - 1.5
    true = np.sum((pair[0] - pair[1]) ** p)
    A, B = many_sketches(pair, 64, 300, p=p, matrices=matrices, projection=projection)
    for estimator in ("plain", "difference") if matrices == "shared" else ("plain",):
        sums = SketchedLpMetric(p, estimator=estimator, matrices=matrices).paired(A, B, root=False)
        standard_error = sums.std() / np.sqrt(len(sums))
        assert abs(sums.mean() - true) < 4 * standard_error < 0.25 * true


@pytest.mark.parametrize(("estimator", "matrices"), COMBINATIONS)
@pytest.mark.parametrize("p", [2, 4, 6, 8])
def test_all_calls_agree_and_approach_the_true_distance(estimator, matrices, p):
    rows = np.random.RandomState(0).uniform(-1, 1, (6, 30))
    transformer = LpSketchTransformer(20_000, p=p, matrices=matrices, random_state=0)
    S = transformer.fit_transform(rows)
    metric = SketchedLpMetric.from_transformer(transformer, estimator=estimator)
    distances = metric.pairwise(S[:3], S[3:])
    assert_allclose(distances, true_distances(rows[:3], rows[3:], p), rtol=0.2)
    assert_allclose(metric.paired(S[:3], S[3:]), distances.diagonal())
    assert_allclose(metric.pairwise(S)[:3, 3:], distances)
    assert_allclose(metric.pairwise(S[:3], S[3:], root=False), distances**p)
    assert metric(S[0], S[4]) == pytest.approx(distances[0, 1])


@given(
    st.sampled_from(ESTIMATORS[1:]),
    st.sampled_from([4, 6, 8]),
    st.sampled_from([1, 2, 3, 5, 18, 50]),
    st.sampled_from([1e-12, 1, 1e12]),
    st.integers(0, 1000),
)
def test_degenerate_rows_give_finite_distances_and_equal_rows_zero(estimator, p, k, scale, seed):
    rng = np.random.RandomState(seed)
    binary, real = rng.rand(2, 30) < 0.4, rng.rand(30)
    rows = scale * np.array([real, real, 0 * real, 0 * real, *binary, real + 1e-9, np.ones(30)])
    S = LpSketchTransformer(k, p=p, random_state=seed).fit_transform(rows)
    distances = SketchedLpMetric(p, estimator=estimator).pairwise(S)
    assert np.isfinite(distances).all()
    assert_array_equal(distances, distances.T)
    assert not distances.diagonal().any()
    assert distances[0, 1] == distances[2, 3] == 0
    assert 0 <= distances.min() <= distances.max() < 10 * scale


def test_it_serves_as_scikit_learns_callable_metric():
    S, metric = LpSketchTransformer(16, random_state=0).fit_transform(X), SketchedLpMetric()
    distances, _ = NearestNeighbors(metric=metric, algorithm="brute").fit(S).kneighbors(S[:3], 4)
    assert_allclose(distances, np.sort(metric.pairwise(S[:3], S), axis=1)[:, :4])


@pytest.mark.parametrize("estimator", ["difference", "calibrated", "adaptive"])
def test_independent_matrices_refuse_estimators_that_need_a_shared_one(estimator):
    transformer = LpSketchTransformer(matrices="independent")
    with pytest.raises(ValueError, match='needs matrices="shared"'):
        SketchedLpMetric.from_transformer(transformer, estimator=estimator)


def test_bad_sketches_are_refused_with_the_cause():
    S, metric = LpSketchTransformer(15, random_state=0).fit_transform(X), SketchedLpMetric()
    independent = LpSketchTransformer(30, matrices="independent", random_state=0).fit_transform(X)
    for call, message in [
        (lambda: metric.pairwise(S[:, 1:]), r"3k \+ 5 columns"),
        (lambda: metric.pairwise(S, S[:, 3:]), "one fitted LpSketchTransformer"),
        (lambda: metric.paired(S, S[1:]), "as many of each"),
        (lambda: metric.pairwise(S * np.nan), "NaN"),
        (lambda: metric(S[0], S[1] * np.nan), "NaN"),
        (lambda: metric(S, S), "use pairwise"),
        (lambda: metric.pairwise(curved(12, 50)[0]), "disagree with their margins"),
        (lambda: metric.pairwise(independent), "matrices='independent'"),
        (lambda: SketchedLpMetric(matrices="independent").pairwise(S), "matrices='shared'"),
        (lambda: SketchedLpMetric(3).pairwise(S), "even"),
        (lambda: SketchedLpMetric(estimator="best").pairwise(S), "'estimator'"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@settings(max_examples=300)
@given(
    st.sampled_from([2, 4, 6, 8]),
    st.integers(1, 40),
    st.sampled_from(["gaussian", "achlioptas", "sparse", "hashed"]),
    st.sampled_from(["shared", "independent"]),
    st.sampled_from([(1, 0), (0.1, 0), (1, 100), (1, -0.5)]),
    st.integers(1, 40),
    st.integers(0, 10_000),
)
def test_true_sketches_are_never_refused(p, k, projection, matrices, kind, width, seed):
    rng, (filled, offset) = np.random.RandomState(seed), kind
    rows = (rng.rand(1 + seed % 9, width) + offset) * (rng.rand(1 + seed % 9, width) < filled)
    rows = rows.round() if seed % 2 else rows
    options = {"p": p, "projection": projection, "matrices": matrices, "random_state": seed}
    S = LpSketchTransformer(k, **options).fit_transform(rows)
    assert np.isfinite(SketchedLpMetric(p, matrices=matrices).pairwise(S)).all()

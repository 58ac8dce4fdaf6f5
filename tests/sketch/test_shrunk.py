"""The shrunk estimator for pairs, and its prior."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from lpsketch import LpSketchTransformer, SketchedLpMetric, SketchNearestNeighbors, theory
from tests.helpers import curved, gene_counts, true_distances

X = curved(60)[0]
S = LpSketchTransformer(16, random_state=0).fit_transform(X)


def shrunk(prior, p=4):
    return SketchedLpMetric(p, estimator="shrunk", prior=prior)


def learned_metric(sketches, p=4):
    return SketchNearestNeighbors(metric=SketchedLpMetric(p)).fit(sketches).metric_


def printed_terms(a, b, k):
    """d, s and q at p = 4, as docs/method.md writes them out."""
    differences = (a - b)[: 3 * k].reshape(3, k)
    (H11, H12, H13), (_, H22, H23), (_, _, H33) = differences @ differences.T
    variance = 2 / k * (8 * H13**2 + 8 * H11 * H33 + 9 * H22**2 - 24 * H12 * H23)
    return 4 * H13 - 3 * H22, np.sqrt(variance), H11**2


@pytest.mark.parametrize("prior", [(0.1, 0.01), (0.02, 0.3), (1e-4, 0), (2, 5)])
@pytest.mark.parametrize("k", [5, 256])
def test_it_is_the_formula_of_the_docs(kernels, k, prior):
    rows = np.vstack([X, X[:5] + 9 * np.eye(5, 40), X[0] + 0.01 * X[1:5]])
    sketches, (kappa, sigma) = LpSketchTransformer(k, random_state=0).fit_transform(rows), prior
    expected = []
    for sketch in sketches[1:]:
        d, s, q = printed_terms(sketches[0], sketch, k)
        d, s, c = np.clip(d, 0, q), max(s, sigma * q / 2), max(kappa, sigma)
        w = (0.2 * c * q) ** 2 / ((0.2 * c * q) ** 2 + s**2)
        r = np.clip(np.sqrt(s / (1.5 * sigma * q)), 1, 4) if sigma else 1
        expected.append(np.clip(kappa * (w * d / c + (1 - w) * r * q), d - 2 * s, q))
    assert_allclose(shrunk(prior).pairwise(sketches[:1], sketches[1:], root=False)[0], expected)


def test_the_prior_is_the_medians_of_near_pairs(kernels):
    k = 400
    sketches = LpSketchTransformer(k, random_state=0).fit_transform(X)
    nearest = true_distances(sketches[:, :k], sketches[:, :k], 2).argsort(axis=1)[:, 1:21]
    pairs = [(a, b) for a, own in zip(sketches, nearest, strict=True) for b in sketches[own]]
    d, s, q = np.transpose([printed_terms(a, b, k) for a, b in pairs])
    kept = s / q <= 20 * np.quantile(s / q, 0.1, method="lower")
    assert_allclose(learned_metric(sketches).prior, np.median((np.array([d, s]) / q)[:, kept], 1))


@pytest.mark.parametrize("p", [2, 4, 6, 8])
def test_all_calls_agree_and_approach_the_true_distance_whatever_the_prior(p):
    rows = np.random.RandomState(0).uniform(-1, 1, (6, 30))
    sketches = LpSketchTransformer(50_000, p=p, random_state=0).fit_transform(rows)
    kappa, sigma = learned_metric(sketches, p).prior
    metric = shrunk((5 * kappa, sigma), p)
    distances = metric.pairwise(sketches[:3], sketches[3:])
    assert_allclose(distances, true_distances(rows[:3], rows[3:], p), rtol=0.05)
    assert_allclose(metric.paired(sketches[:3], sketches[3:]), distances.diagonal())
    assert_allclose(metric.pairwise(sketches)[:3, 3:], distances)
    assert metric(sketches[0], sketches[4]) == pytest.approx(distances[0, 1])


def test_at_p_2_it_is_the_difference_estimator():
    sketches = LpSketchTransformer(3, p=2, random_state=0).fit_transform(X)
    assert_allclose(shrunk((0.1, 7), 2).pairwise(sketches), SketchedLpMetric(2).pairwise(sketches))


@pytest.mark.parametrize(("scale", "offset"), [(2.0**-140, 0), (2.0**140, 0), (1, 20)])
def test_scale_and_offset_change_neither_the_prior_nor_the_distances(scale, offset):
    moved = LpSketchTransformer(16, random_state=0).fit_transform(scale * X + offset)
    assert_allclose(learned_metric(moved).prior, learned_metric(S).prior, rtol=1e-6)
    assert_allclose(learned_metric(moved).pairwise(moved) / scale, learned_metric(S).pairwise(S))


@given(
    st.sampled_from([2, 4, 6, 8, 40]),
    st.sampled_from([1, 2, 3, 18, 50]),
    st.sampled_from(["gaussian", "sparse", "hashed"]),
    st.sampled_from([1e-3, 1, 1e3]),
    st.integers(0, 1000),
)
def test_degenerate_rows_give_finite_distances_and_equal_rows_zero(p, k, projection, scale, seed):
    rng = np.random.RandomState(seed)
    binary, real = rng.rand(2, 30) < 0.4, rng.rand(30)
    rows = scale * np.array([real, real, 0 * real, 0 * real, *binary, real + 1e-9, np.ones(30)])
    transformer = LpSketchTransformer(k, p=p, projection=projection, random_state=seed)
    sketches = transformer.fit_transform(rows)
    distances = learned_metric(sketches, p).pairwise(sketches)
    assert_array_equal(distances, distances.T)
    assert distances[0, 1] == distances[2, 3] == distances.diagonal().max() == 0
    # No l_p distance is above the l2 distance.
    assert (distances <= true_distances(sketches[:, :k], sketches[:, :k], 2) * (1 + 1e-9)).all()


@pytest.mark.parametrize(("p", "most"), [(4, 1.35), (8, 1.9)])
def test_distances_among_heavy_tailed_rows_are_not_far_too_long(p, most):
    rows = gene_counts(300)[0]
    sketches = LpSketchTransformer(p=p, random_state=0).fit_transform(rows)
    model = SketchNearestNeighbors(metric=SketchedLpMetric(p)).fit(sketches)
    distances, indices = model.kneighbors()
    true = np.take_along_axis(true_distances(rows, rows, p), indices, axis=1)
    assert 0.75 < np.median(distances / true) < most


def test_without_a_prior_every_call_refuses_it():
    metric = shrunk(None)
    calls = metric.pairwise, metric.paired, metric.interval, lambda A, B: metric(A[0], B[1])
    for call in calls:
        with pytest.raises(ValueError, match=r"needs a prior.*metric_"):
            call(S, S)


@pytest.mark.parametrize(
    "prior",
    [(0, 1), (1, -1), (np.nan, 1), (1, np.inf), (10**400, 1), (1,), (1, 1, 1), 1, "ab", ("1", "1"),
     {1, 2}, np.ones((2, 1)), (1j, 1)],
    ids=lambda prior: repr(prior)[:20],
)  # fmt: skip
def test_a_bad_prior_is_named_where_it_is_used_and_ignored_elsewhere(prior):
    with pytest.raises(ValueError, match="'prior' parameter must be"):
        shrunk(prior).pairwise(S)
    with pytest.raises(ValueError, match="'prior' parameter must be"):
        SketchNearestNeighbors(metric=SketchedLpMetric(prior=prior)).fit(S)
    assert_array_equal(SketchedLpMetric(prior=prior).pairwise(S), SketchedLpMetric().pairwise(S))
    SketchNearestNeighbors(metric=SketchedLpMetric(estimator="plain", prior=prior)).fit(S)


@pytest.mark.parametrize(
    "prior", [[0.5, 1], np.array([0.5, 1], "f"), (np.float16(0.5), np.int8(1))]
)
def test_a_prior_may_be_any_pair_of_numbers(prior):
    assert_array_equal(shrunk(prior).pairwise(S), shrunk((0.5, 1.0)).pairwise(S))


def test_it_is_refused_where_it_has_no_meaning():
    learned = LpSketchTransformer(4, projection="learned").fit_transform(X)
    for call, message in [
        (lambda: shrunk((1, 1)).pairwise(learned), "random sketch"),
        (lambda: SketchNearestNeighbors(metric=shrunk(None)).fit(learned), "random sketch"),
        (lambda: shrunk((1, 1)).set_params(matrices="independent").pairwise(S), '"shared"'),
        (lambda: theory.variance(X[0], X[1], 8, estimator="shrunk"), "no formula"),
        (lambda: theory.min_components(X, estimator="shrunk"), "no formula"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()

"""Sizes far past real use, and values at the ends of float64."""

from contextlib import suppress
from fractions import Fraction
from itertools import product

import numpy as np
import pytest

from lpsketch import (
    LpSketchTransformer,
    SketchedLpMetric,
    SketchNearestNeighbors,
    baselines,
    theory,
)

X = np.random.RandomState(0).randint(1, 64, (6, 4)) / 64
x, y = X[:2]
TINY, HUGE = Fraction(np.finfo(float).tiny), Fraction(np.finfo(float).max)

WITH_P = [
    lambda p: LpSketchTransformer(p=p).fit(X),
    lambda p: LpSketchTransformer(p=p, projection="learned").fit(X),
    lambda p: SketchedLpMetric(p).pairwise(X),
    lambda p: SketchedLpMetric(p)(x, y),
    lambda p: SketchNearestNeighbors(metric=SketchedLpMetric(p)).fit(X),
    lambda p: theory.variance(x, y, 8, p=p),
    lambda p: theory.min_components(X, p=p),
]


@pytest.mark.parametrize("call", WITH_P)
@pytest.mark.parametrize("p", [3, 0.5, np.inf])
def test_a_p_that_is_not_even_points_elsewhere(call, p):
    with pytest.raises(ValueError, match=r'even.*neighbours estimators.*"learned".*lp_distances'):
        call(p)


@pytest.mark.parametrize("p", [10**6, 1e300, 10**400], ids=["1e6", "1e300", "1e400"])
@pytest.mark.parametrize(
    "call",
    [
        *WITH_P,
        lambda p: theory.similarity(x, y, p=p),
        lambda p: theory.sample_complexity(x, p=p),
        lambda p: baselines.column_sampling(X, p=p),
        lambda p: baselines.conditional_random_sampling(X, p=p),
        lambda p: baselines.column_sampling_variance(x, y, 8, p=p),
    ],
)
def test_a_huge_p_is_refused(call, p):
    with pytest.raises(ValueError, match="'p' parameter is above its limit"):
        call(p)


@pytest.mark.parametrize(
    "call",
    [
        lambda: LpSketchTransformer(10**9, projection="hashed").fit(X),
        lambda: LpSketchTransformer(10**9, projection="learned").fit(X),
        lambda: LpSketchTransformer(10**400, projection="sparse").fit(X),
        lambda: LpSketchTransformer(10**6, p=100, projection="hashed").fit(X),
        lambda: LpSketchTransformer(10**6, projection="hashed").fit_transform(np.ones((10**5, 1))),
        lambda: SketchNearestNeighbors(p=10**6, rerank=False).fit(X),
        lambda: SketchNearestNeighbors(p=10**6, projection="gaussian").fit(X),
        lambda: SketchNearestNeighbors(p=10**6, estimator="margin").fit(X),
        lambda: SketchNearestNeighbors(n_components=10**9, projection="hashed").fit(X),
        lambda: SketchNearestNeighbors(n_components=10**9, rerank=False).fit(X),
        lambda: theory.variance(x, y, 10**400),
        lambda: baselines.column_sampling(X, n_components=10**9),
        lambda: baselines.conditional_random_sampling(X, n_components=10**30),
    ],
)
def test_other_huge_sizes_are_refused(call):
    with pytest.raises(ValueError, match="limit"):
        call()


def exact_variance(x, y, p, estimator):
    """k times the variance under a Gaussian matrix, in rational arithmetic."""

    def term(i, j):
        if estimator == "plain":
            return (x[i] - y[j]) ** p - x[i] ** p - y[j] ** p
        return (x[i] - y[j]) ** p - ((x[i] - x[j]) ** p + (y[i] - y[j]) ** p) / 2

    return sum((term(i, j) + term(j, i)) ** 2 for i, j in product(range(len(x)), repeat=2)) / 2


def assert_right_or_out_of_range(call, expected):
    if TINY < abs(expected) < HUGE:
        assert call() == pytest.approx(float(expected), rel=1e-6, abs=0)
    else:
        with pytest.raises(ValueError, match="float64"):
            call()


@pytest.mark.parametrize("scale", [1, 2.0**-200, 2.0**-3, 255, 2.0**200])
@pytest.mark.parametrize("p", [4, 20, 40, 60, 150])
def test_every_formula_is_right_or_refuses(p, scale):
    a, b = x * scale, y * scale
    u, v = ([Fraction(value) for value in row] for row in (a, b))
    terms = [(s - t) ** p for s, t in zip(u, v, strict=True)]

    def check(estimator):
        assert_right_or_out_of_range(
            lambda: theory.variance(a, b, 1, p=p, estimator=estimator),
            exact_variance(u, v, p, estimator),
        )

    check("difference")
    if p <= 20:
        check("plain")
    with suppress(ValueError):  # its terms cancel
        found = Fraction(theory.variance(a, b, 1, p=p))
        assert abs(found / exact_variance(u, v, p, "plain") - 1) < 1e-3
    assert_right_or_out_of_range(
        lambda: baselines.column_sampling_variance(a, b, 1, p=p),
        4 * sum(term**2 for term in terms) - sum(terms) ** 2,
    )
    assert_right_or_out_of_range(
        lambda: baselines.conditional_random_sampling([a], [b], p=p, root=False)[0, 0], sum(terms)
    )
    assert_right_or_out_of_range(
        lambda: baselines.column_sampling([a[:1]], [b[:1]], p=p, root=False)[0, 0], terms[0]
    )


@pytest.mark.parametrize("scale", [1e-300, 1, 1e300])
def test_formulas_that_are_free_of_scale_hold_at_a_high_p(scale):
    p, a, b = 2000, np.array([3, 2.999, 0]) * scale, np.array([0.001, 0, 1]) * scale
    u, v = (
        [Fraction(value) for value in row / np.ldexp(1.0, np.frexp(scale)[1])] for row in (a, b)
    )

    def total(row, order):
        return sum(value**order for value in row)

    differences = [s - t for s, t in zip(u, v, strict=True)]
    similarity = 1 - total(differences, p) / total(u + v, p)
    assert theory.similarity(a, b, p=p) == pytest.approx(float(similarity))
    complexity = total(u, 2) * total(u, 2 * p - 2) / total(u, p) ** 2
    assert theory.sample_complexity(a, p=p) == pytest.approx(float(complexity))
    distance = baselines.conditional_random_sampling([a], [b], p=p)[0, 0]
    assert distance / scale == pytest.approx(2.999 * 2 ** (1 / p))


def test_a_variance_that_underflows_beside_a_large_row_is_not_zero():
    with pytest.raises(ValueError, match="too small"):
        theory.variance([1, 2], [1e-200, 0], 8)
    assert theory.variance([1, 2], [0, 0], 8) == 0
    beside, alone = (
        theory.variance([big, 1e-30], [big, 0], 8, estimator="difference") for big in (1e308, 0)
    )
    assert beside == alone > 0


def test_min_components_does_not_take_near_rows_for_equal():
    assert theory.min_components([[1, 0], [1, 1e-100]]) == theory.min_components([[0], [1]])


@pytest.mark.parametrize("estimator", ["auto", "difference"])
def test_min_components_does_not_advise_the_estimator_in_use(estimator):
    with pytest.raises(ValueError, match="No k reaches") as error:
        theory.min_components(X, relative_error=1e-20, estimator=estimator)
    assert "use estimator" not in str(error.value)
    assert "centre" not in str(error.value)


def test_min_components_gives_advice_that_can_be_followed():
    with pytest.raises(ValueError, match='"difference" with matrices="shared"'):
        theory.min_components(X + 1e6, matrices="independent")
    assert theory.min_components(X + 1e6) == theory.min_components(X)

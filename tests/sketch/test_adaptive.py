import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from lpsketch import LpSketchTransformer, SketchedLpMetric
from tests.helpers import count_pairs, curved, many_sketches

ROWS = np.vstack([*count_pairs(), curved(2, 300)[0], count_pairs()[0] * [[1], [2]]])
TRUE = np.sum((ROWS[::2] - ROWS[1::2]) ** 4, axis=1)


@pytest.fixture(scope="module")
def sketches():
    return many_sketches(ROWS, 100, 800)


def test_it_is_about_as_good_as_the_best_other_estimator_for_each_pair(sketches):
    ratios = []
    for A, B, true in zip(sketches[::2], sketches[1::2], TRUE, strict=True):
        adaptive, *others = (
            np.mean((SketchedLpMetric(estimator=name).paired(A, B, root=False) - true) ** 2)
            for name in ("adaptive", "plain", "difference", "margin")
        )
        ratios.append(adaptive / min(others))
    assert max(ratios) < 1.15
    assert min(ratios) < 0.5  # neither alike nor unlike: here all the margins together help


@pytest.mark.parametrize("confidence", [0.8, 0.95])
def test_intervals_cover_as_often_as_stated(sketches, confidence):
    covered = []
    for A, B, true in zip(sketches[::2], sketches[1::2], TRUE**0.25, strict=True):
        estimate, low, high = SketchedLpMetric().interval(A, B, confidence)
        assert_allclose(estimate, SketchedLpMetric(estimator="adaptive").paired(A, B))
        assert (low <= estimate).all()
        assert (estimate <= high).all()
        covered.append(np.mean((low <= true) & (true <= high)))
    assert 1 - np.mean(covered) == pytest.approx(1 - confidence, rel=0.3)


def test_equal_rows_get_an_interval_of_zero_and_nearly_equal_ones_a_fitting_one():
    x = curved(1)[0][0]
    S = LpSketchTransformer(random_state=0).fit_transform([x, x, x + 1e-3 * (np.arange(40) == 3)])
    estimate, low, high = SketchedLpMetric().interval(S[[0, 0]], S[1:])
    assert_array_equal([estimate[0], low[0], high[0]], 0)
    assert low[1] <= 1e-3 <= high[1] < 0.05


def test_with_a_tiny_k_it_is_the_difference_estimator_and_intervals_warn():
    S = LpSketchTransformer(4, random_state=0).fit_transform(ROWS)
    with pytest.warns(UserWarning, match="n_components=64"):
        estimate, _, _ = SketchedLpMetric().interval(S[::2], S[1::2])
    assert_allclose(estimate, SketchedLpMetric().paired(S[::2], S[1::2]))


def test_intervals_refuse_independent_matrices_and_a_bad_confidence():
    S = LpSketchTransformer(matrices="independent").fit_transform(ROWS)
    with pytest.raises(ValueError, match='matrices="shared"'):
        SketchedLpMetric(matrices="independent").interval(S, S)
    with pytest.raises(ValueError, match="'confidence'"):
        SketchedLpMetric().interval(S, S, 95)

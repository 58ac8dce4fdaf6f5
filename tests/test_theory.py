import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose
from scipy import sparse

from lpsketch import SketchedLpMetric, theory
from tests.helpers import X_EXAMPLE, Y_EXAMPLE, count_pairs, curved, many_sketches, wide_sparse

counts = arrays(np.float64, (2, 9), elements=st.integers(0, 20))
signed = arrays(np.float64, (2, 9), elements=st.integers(-20, 20))
TERMS = [(36, 2, 2), (16, 3, 1), (16, 1, 3)]


def printed_variances(x, y):
    """Eqs. 6, 8, 10 and 15 at k = 1, term by term as printed. s(a, b) is the sum of x^a y^b."""

    def s(a, b):
        return np.sum(x**a * y**b)

    terms = [(c, s(2 * a, 0) * s(0, 2 * b), s(a, b) ** 2) for c, a, b in TERMS]
    three = sum(c * (m + t) for c, m, t in terms)
    margin = sum(c * (m - t) ** 2 / (m + t) for c, m, t in terms if m)
    one = three + 32 * (s(4, 0) * s(0, 4) + s(1, 1) * s(3, 3))
    one -= 48 * (s(5, 0) * s(0, 3) + s(2, 1) * s(3, 2) + s(3, 0) * s(0, 5) + s(1, 2) * s(2, 3))
    delta = (
        36 * s(2, 2) ** 2
        + 34 * (s(4, 0) ** 2 + s(0, 4) ** 2)
        + 32 * s(1, 3) * s(3, 1)
        - 32 * s(4, 0) * s(3, 1)
        - 72 * (s(4, 0) * s(2, 2) + s(0, 4) * s(2, 2))
        - 32 * (s(0, 4) * s(3, 1) + s(4, 0) * s(1, 3) + s(0, 4) * s(1, 3))
        - 48 * (s(3, 0) * s(5, 0) + s(2, 1) * s(2, 3))
        - 48 * (s(0, 3) * s(0, 5) + s(1, 2) * s(3, 2))
        + 48 * (s(3, 0) * s(3, 2) + s(5, 0) * s(1, 2) + s(0, 3) * s(2, 3))
        + 48 * (s(0, 5) * s(2, 1) + s(5, 0) * s(2, 1) + s(0, 3) * s(3, 2))
        + 48 * (s(3, 0) * s(2, 3) + s(0, 5) * s(1, 2))
        - 32 * (s(6, 0) * s(1, 1) + s(0, 2) * s(3, 3))
        - 32 * (s(2, 0) * s(3, 3) + s(0, 6) * s(1, 1))
        + 16 * (s(2, 0) * s(6, 0) + s(0, 2) * s(0, 6) + 2 * s(1, 1) * s(3, 3))
    )
    return three, margin, one, one + delta


def our_variances(x, y):
    return [
        theory.variance(x, y, 1, matrices="independent"),
        theory.variance(x, y, 1, matrices="independent", estimator="margin"),
        theory.variance(x, y, 1),
        theory.variance(x, y, 1, estimator="difference"),
    ]


def test_the_worked_example():
    three, _, one, difference = our_variances(X_EXAMPLE, Y_EXAMPLE)
    assert_allclose([three, one, difference], [8960884, 911156, 45810], rtol=1e-12)


@given(signed)
def test_variances_equal_the_printed_equations(pair):
    printed = printed_variances(*pair)
    assert_allclose(our_variances(*pair), printed, rtol=1e-9, atol=1e-12 * printed[0])


@pytest.mark.parametrize("p", [4, 6])
@pytest.mark.parametrize(
    ("matrices", "projection"),
    [("shared", name) for name in ("gaussian", "achlioptas", "sparse", "hashed")]
    + [("independent", "gaussian")],
)
def test_variances_agree_with_simulation(p, matrices, projection):
    pair, k = np.random.RandomState(1).standard_normal((2, 16)), 512
    options = {"p": p, "matrices": matrices, "projection": projection, "density": 0.1}
    if projection == "sparse":
        k = 64  # its matrix is drawn a row at a time, which is slow at this width
    A, B = many_sketches(pair, k, 500, **options)
    estimators = ["plain", "margin", "difference", "calibrated", "adaptive"]
    if projection == "sparse":
        estimators = ["plain", "difference"]  # the others' formulas are for large k
    for estimator in estimators[: 2 if matrices == "independent" else None]:
        sums = SketchedLpMetric(p, estimator=estimator, matrices=matrices).paired(A, B, root=False)
        squares = (sums - np.sum((pair[0] - pair[1]) ** p)) ** 2
        expected = theory.variance(*pair, k, estimator=estimator, **options)
        standard_error = squares.std() / np.sqrt(len(squares))
        assert abs(squares.mean() - expected) < 4 * standard_error < 0.7 * expected, estimator


def test_paired_sparse_and_very_wide_rows_give_the_values_of_single_dense_ones():
    wide, narrow = wide_sparse(6, 2**50)
    for function in (
        lambda x, y: theory.variance(x, y, 10, estimator="adaptive"),
        theory.similarity,
        theory.one_matrix_condition,
    ):
        single = [function(x, y) for x, y in zip(narrow[:3], narrow[3:], strict=True)]
        assert_allclose(function(wide[:3], wide[3:]), single)
        assert_allclose(function(narrow[:3], sparse.csr_matrix(narrow[3:])), single)


@pytest.mark.parametrize("estimator", ["difference", "calibrated", "adaptive"])
def test_equal_and_zero_rows_have_no_variance(estimator):
    for row in (X_EXAMPLE, 0 * X_EXAMPLE):
        assert theory.variance(row, row, 100, estimator=estimator) == pytest.approx(0, abs=1e-9)


def test_similarity_is_equation_17_at_any_scale():
    expected = 1 - 21 / np.sum(X_EXAMPLE**4 + Y_EXAMPLE**4)
    for scale in (1, 1e200, 1e-200):
        assert theory.similarity(scale * X_EXAMPLE, scale * Y_EXAMPLE) == pytest.approx(expected)
    assert theory.similarity([0, 0], [0, 0]) == 1


@given(signed, st.sampled_from([4, 6, 8]))
def test_sample_complexity_is_equation_19_and_within_its_bound(rows, p):
    for z, value in zip(rows, theory.sample_complexity(rows, p=p), strict=True):
        assert 1 - 1e-9 <= value <= 9 ** (1 - 2 / p)
        if z.any():
            assert value == pytest.approx(sum(z**2) * sum(z ** (2 * p - 2)) / sum(z**p) ** 2)


@given(counts)
def test_lemma_4(pair):
    three, _, one, _ = printed_variances(*pair)
    assert not theory.one_matrix_condition(*pair) or one <= three * (1 + 1e-12)


def test_lemma_4s_condition_can_fail_and_needs_non_negative_rows():
    spike = np.r_[30.0, np.ones(30_000)]
    assert not theory.one_matrix_condition(spike, spike)
    with pytest.raises(ValueError, match="no negative value"):
        theory.one_matrix_condition([1, -1], [1, 1])


@pytest.mark.parametrize("shape", [0.2, 1, 10])
def test_lemma_5_on_gamma_and_beta_samples(shape):
    rng = np.random.RandomState(0)
    for z in (rng.gamma(shape, size=50_000), rng.beta(shape, 2, size=50_000)):
        assert theory.one_matrix_condition(z, z)


@pytest.mark.parametrize("estimator", ["difference", "plain", "margin", "calibrated", "adaptive"])
@pytest.mark.parametrize(("root", "error"), [(True, 0.05), (False, 0.15)])
def test_min_components_delivers_the_error_without_waste(estimator, root, error):
    X = curved(20)[0]
    k = theory.min_components(X, relative_error=error, estimator=estimator, root=root)
    first, second = np.triu_indices(len(X), 1)
    true = np.sum((X[first] - X[second]) ** 4, axis=1) ** (0.25 if root else 1)
    metric = SketchedLpMetric(estimator=estimator)

    def share_within(k):
        sketches = many_sketches(X, k, 12).swapaxes(0, 1)
        found = np.array([metric.paired(S[first], S[second], root=root) for S in sketches])
        return np.mean(np.abs(found / true - 1) <= error)

    assert share_within(k) >= 0.94
    assert share_within(k // 3) < 0.94


def test_min_components_needs_more_for_near_pairs_and_explains_bad_input():
    near, _, far = count_pairs()
    assert theory.min_components(*near, estimator="plain") > theory.min_components(*far)
    with pytest.raises(ValueError, match="rows that differ"):
        theory.min_components(np.ones((5, 3)))
    with pytest.raises(ValueError, match="'relative_error'"):
        theory.min_components(near, relative_error=0)
    with pytest.raises(ValueError, match="No k reaches"):
        theory.min_components(near + 1e6, estimator="plain")
    with pytest.raises(ValueError, match="same features"):
        theory.variance([1, 2], [1, 2, 3], 5)

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from lpsketch import baselines
from tests.helpers import X_EXAMPLE, Y_EXAMPLE, curved, true_distances, wide_sparse

METHODS = [baselines.column_sampling, baselines.conditional_random_sampling]
rng = np.random.RandomState(0)
PAIR = rng.rand(2, 2000) * (rng.rand(2, 2000) < 0.1)
TRUE = np.sum((PAIR[0] - PAIR[1]) ** 4)


def simulate(method, k):
    options = {"n_components": k, "root": False}
    return np.array([method(PAIR, random_state=seed, **options)[0, 1] for seed in range(600)])


def test_variances_are_equations_3_and_4():
    differences = X_EXAMPLE - Y_EXAMPLE
    expected = 8 / 5 * (np.sum(differences**8) - np.sum(differences**4) ** 2 / 8)
    assert baselines.column_sampling_variance(X_EXAMPLE, Y_EXAMPLE, 5) == pytest.approx(expected)
    crs = baselines.conditional_random_sampling_variance(X_EXAMPLE, Y_EXAMPLE, 5)
    assert crs == pytest.approx(6 / 8 * expected)


@pytest.mark.parametrize(("method", "k"), [(METHODS[0], 200), (METHODS[1], 25)])
def test_estimates_are_unbiased_and_vary_as_predicted(method, k):
    sums = simulate(method, k)
    assert abs(sums.mean() - TRUE) < 4 * sums.std() / np.sqrt(len(sums))
    predicted = getattr(baselines, method.__name__ + "_variance")(*PAIR, k)
    assert sums.var() == pytest.approx(predicted, rel=0.25)


@pytest.mark.parametrize("p", [4, 6])
def test_conditional_sampling_is_exact_for_rows_that_it_stores_whole(p):
    wide, narrow = wide_sparse(8, 2**40)
    found = baselines.conditional_random_sampling(wide[:3], wide, n_components=60, p=p)
    assert_allclose(found, true_distances(narrow[:3], narrow, p))


@pytest.mark.parametrize("method", METHODS)
def test_dense_and_sparse_rows_agree_and_bad_input_is_refused(method):
    X = curved(9)[0]
    expected = method(X, n_components=8, random_state=0)
    assert_allclose(method(sparse.coo_array(X), X, n_components=8, random_state=0), expected)
    assert not method(np.zeros((2, 5))).any()
    with pytest.raises(ValueError, match="same features"):
        method(X, X[:, 1:])
    with pytest.raises(ValueError, match="'n_components'"):
        method(X, n_components=0)

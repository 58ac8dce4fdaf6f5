import numpy as np
import pytest
import sklearn
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from lpsketch import SketchNearestNeighbors, lp_distances
from tests.helpers import (
    assert_true_neighbours,
    each_format,
    peak_bytes,
    problems,
    true_distances,
    true_neighbours,
)

EVEN = st.sampled_from([2, 4, 4, 6, 8, 20])


def exact(X, **options):
    return SketchNearestNeighbors(target_recall=1.0, **options).fit(X)


@given(problems(), EVEN)
def test_lp_distances_are_those_of_cdist(problem, p):
    X, Y = problem
    assert_allclose(lp_distances(X, Y, p=p), true_distances(X, Y, p), rtol=1e-9)
    own = lp_distances(X, p=p)
    assert_allclose(own, true_distances(X, X, p), rtol=1e-9)
    assert_array_equal(own, own.T)


def test_lp_distances_name_what_is_wrong():
    for arguments, p, message in [
        (([[1, 2]], [[1]]), 4, "same features"),
        (([[1, 2]],), 3, "even"),
        (([[1, 2]], [[1, np.nan]]), 4, "Y contains NaN"),
    ]:
        with pytest.raises(ValueError, match=message):
            lp_distances(*arguments, p=p)


@given(problems(), EVEN, st.integers(1, 12), st.sampled_from([1024, 0.05]))
def test_neighbours_are_those_of_cdist(problem, p, m, memory):
    X, queries = problem
    with sklearn.config_context(working_memory=memory):
        found = exact(X, p=p).kneighbors(queries, min(m, X.shape[0]))
    assert_true_neighbours(found, X, queries, p)


@given(problems(), EVEN, st.floats(0, 1))
def test_radius_queries_miss_nothing_and_add_nothing(problem, p, share):
    X, queries = problem
    true = true_distances(queries, X, p)
    radius = np.quantile(true, share) * (1 + 1e-7)
    found = exact(X, p=p).radius_neighbors(queries, radius)
    for row, distances, indices in zip(true, *found, strict=True):
        assert_array_equal(np.sort(indices), np.flatnonzero(row <= radius))
        assert_allclose(distances, row[indices], rtol=1e-9)


@each_format
@pytest.mark.parametrize("spread", [1e-3, 1e-7])
def test_tight_clusters_far_apart_survive_cancellation(form, spread, kernels):
    rng = np.random.RandomState(0)
    rows = 100 * rng.standard_normal((4, 30))[rng.randint(4, size=1530)]
    X, queries = np.split(rows + spread * rng.standard_normal(rows.shape), [1500])
    assert_true_neighbours(exact(form(X)).kneighbors(form(queries)), X, queries)


@each_format
def test_ties_go_to_the_lower_index_across_tiles(form):
    X = np.random.RandomState(0).randint(0, 3, (9000, 4))
    assert_array_equal(
        exact(form(X)).kneighbors(X[:20], 150)[1], true_neighbours(X, X[:20], 150)[1]
    )


def test_sparse_rows_are_never_made_dense():
    rng = np.random.RandomState(0)
    entries = rng.rand(30000), (rng.randint(1000, size=30000), rng.zipf(1.2, 30000) % 10**6)
    X = sparse.csr_array(entries, shape=(1000, 10**6))
    assert peak_bytes(lambda: exact(X).kneighbors(X[:100])) < 30e6

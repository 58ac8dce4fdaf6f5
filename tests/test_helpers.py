import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

from tests.helpers import true_distances


@pytest.mark.parametrize("shape", [(200, 30), (3000, 30), (2, 100000)])
def test_the_quick_oracle_gives_the_distances_of_cdist(shape):
    rows = np.random.RandomState(0).standard_normal(shape)
    queries = rows[:2] * [[1], [1e20]]
    expected = cdist(queries, rows, "minkowski", p=4)
    assert_allclose(true_distances(queries, rows), expected, rtol=1e-12)

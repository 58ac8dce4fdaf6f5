import numpy as np
import pytest
from lpsketch._search.scan import shortlists
from numpy.testing import assert_allclose, assert_array_equal

from lpsketch import SketchNearestNeighbors
from lpsketch._core.rows import Rows
from lpsketch._encoders.encoded import Queries, Tile
from lpsketch._search import verify
from tests.helpers import curved, true_distances


@pytest.mark.parametrize("levels", [2, 1000])
@pytest.mark.parametrize("n_queries", [1, 9, 70])
@pytest.mark.parametrize(("count", "tile"), [(1, 1000), (7, 333), (40, 16), (1000, 64)])
def test_selection_is_a_stable_sort(kernels, levels, n_queries, count, tile):
    rng = np.random.RandomState(0)
    left, right = (rng.randint(-levels, levels, (n, 4)).astype("f") for n in (n_queries, 1000))
    tiles = [(start, Tile(right[start : start + tile])) for start in range(0, 1000, tile)]
    found = shortlists(Queries(left, *np.zeros((2, n_queries))), tiles, count)
    assert_array_equal(found, np.argsort(left @ right.T, axis=1, kind="stable")[:, :count])


@pytest.mark.parametrize("p", [2, 4, 6, 8, 10])
@pytest.mark.parametrize("dtype", [np.uint8, np.float16, np.float64, bool])
def test_reranking_gives_the_distances_of_cdist(kernels, p, dtype):
    rng = np.random.RandomState(0)
    X, queries = rng.randint(0, 256, (50, 37)).astype(dtype), 255 * rng.rand(5, 37)
    which, rows = np.sort(rng.randint(5, size=100)), rng.randint(50, size=100)
    found = verify.distances(Rows(X[:20], X[20:]), rows, queries, which, p)
    assert_allclose(found, true_distances(queries, X, p)[which, rows], rtol=1e-12)


def test_both_kinds_of_kernel_give_one_answer(monkeypatch):
    pytest.importorskip("numba")
    model, answers = SketchNearestNeighbors(projection="learned").fit(curved(3000)[0]), []
    for choice in ("numpy", "numba"):
        monkeypatch.setenv("LPSKETCH_KERNELS", choice)
        answers.append(model.kneighbors(curved(300, seed=1)[0]))
    assert_array_equal(answers[0][1], answers[1][1])
    assert_allclose(answers[0][0], answers[1][0], rtol=1e-12)


def test_an_unknown_choice_of_kernels_is_refused(monkeypatch):
    monkeypatch.setenv("LPSKETCH_KERNELS", "gpu")
    with pytest.raises(ValueError, match="LPSKETCH_KERNELS"):
        SketchNearestNeighbors().fit(curved(30)[0]).kneighbors()

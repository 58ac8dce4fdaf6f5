import os
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from lpsketch import SketchNearestNeighbors
from lpsketch._core.norms import Norm
from lpsketch._core.rows import Rows
from lpsketch._kernels import loading
from lpsketch._search.cells import Cells
from lpsketch._search.pairs import Nearest, Pairs
from lpsketch._search.verify import ROUGHNESS, Measurer
from tests.helpers import curved, true_distances


@pytest.mark.parametrize("levels", [2, 300])
@pytest.mark.parametrize("n_queries", [1, 51])
@pytest.mark.parametrize(("size", "n_visits"), [(1, 1), (10, 3), (150, 4), (30, 12), (999, 1)])
def test_a_shortlist_is_a_stable_sort_of_the_nearest_cells(
    kernels, levels, n_queries, size, n_visits, monkeypatch
):
    monkeypatch.setattr("lpsketch._kernels.plain.ROWS_A_STAGE", 300)
    rng = np.random.RandomState(0)
    left, codes = (rng.randint(-levels, levels, (n, 4)).astype("f") for n in (n_queries, 1000))
    left[:, -1], router = 1, rng.standard_normal((12, 4)).astype("f")
    labels = rng.choice([0, 1, 1, 1, 3, 4, 5, 8, 9, 10], 1000)
    cells, used = Cells.of(codes, labels, router), np.unique(labels)
    visits = cells.visits(left, n_visits, size)
    assert visits.shape[1] >= min(n_visits, len(used))
    assert_array_equal(visits, np.argsort(left @ router[used].T)[:, : visits.shape[1]])
    for query, own, shortlist in zip(left, visits, cells.lowest(left, visits, size), strict=True):
        seen = np.flatnonzero(np.isin(labels, used[own]))
        assert_array_equal(shortlist, seen[np.argsort(codes[seen] @ query, kind="stable")[:size]])


@pytest.mark.parametrize("p", [0.3, 0.5, 0.95, 1, 1.5, 2, 2.7, 3, 4, 7, 15.5, np.inf])
def test_a_scan_of_gaps_is_a_close_lower_bound_and_stops_only_above_the_limit(kernels, p):
    rng = np.random.RandomState(0)
    X, Y = ((rng.rand(n, 300) * (rng.rand(n, 300) < 0.7)).astype("f") for n in (7, 37))
    true = true_distances(X, Y, p) ** (1 if p == np.inf else p)
    scan = loading.kernels().gap_sums
    whole = scan(X, Y, p, np.full(7, np.inf, "f"))
    exponent = 0 if p % 1 == 0 or p == np.inf else p + 1
    assert (whole <= true * (1 + 1e-5) + 1e-9).all()
    assert (whole >= true * 0.9999 * 0.94**exponent).all()
    limits = (whole.min(axis=1) / 8).astype("f")
    stopped = scan(X, Y, p, limits)
    assert ((stopped > limits[:, None]) & (stopped <= whole)).all()


@pytest.mark.parametrize("p", [0.3, 0.5, 1, 1.5, 2, 2.7, 3, 4, 6, 11, 70, 80.5, np.inf])
@pytest.mark.parametrize("dtype", [np.uint8, np.float16, np.float64, bool])
@pytest.mark.parametrize("weighted", [False, True])
def test_verifying_gives_the_distances_of_cdist_up_to_the_ceiling(kernels, p, dtype, weighted):
    rng = np.random.RandomState(0)
    X, queries = rng.randint(0, 256, (50, 293)).astype(dtype), 255 * rng.rand(5, 293)
    which, rows = np.sort(rng.randint(5, size=100)), rng.randint(50, size=100)
    queries[0, :200] = X[rows[0], :200]
    norm, stored = Norm(p, rng.randint(4, size=293) / 2 if weighted else None), Rows(X[:20], X[20:])
    true = true_distances(queries, X, p, norm.weights)
    measurer = Measurer(stored, norm, queries)
    found = measurer.true(which, rows)
    assert_allclose(measurer.rough(which, rows), found, rtol=ROUGHNESS / 10)
    assert_allclose(norm.distances(found), true[which, rows], rtol=1e-12)
    ceilings = norm.measure_of(np.median(true, axis=1))
    for capped in (call(which, rows, ceilings) for call in (measurer.true, measurer.screened)):
        assert ((capped == found) | (np.isnan(capped) & (found > ceilings[which]))).all()


@pytest.mark.parametrize("count", [1, 7, 300])
def test_merging_keeps_a_stable_sort_and_places_finds_rows(kernels, count):
    rng = np.random.RandomState(0)
    values, best = rng.randint(20, size=(9, 400)).astype(float), Nearest(9, count)
    values[0] = np.inf
    for rows in np.array_split(rng.permutation(400), 3):
        best.add(Pairs.of_table(values[:, rows], np.tile(rows, (9, 1))))
    assert_array_equal(best.rows, np.argsort(values, kind="stable")[:, :count])
    places = loading.kernels().places(np.tile(np.arange(400), (9, 1)), best.rows)
    assert_array_equal(places, np.minimum(np.argsort(values, kind="stable").argsort(), count))


@pytest.mark.parametrize("p", [1, 4])
def test_both_kinds_of_kernel_give_one_plan_and_one_answer(monkeypatch, p):
    pytest.importorskip("numba")
    model, answers = SketchNearestNeighbors(p=p, projection="learned"), []
    for choice in ("numpy", "numba"):
        monkeypatch.setenv("LPSKETCH_KERNELS", choice)
        answers.append(model.fit(curved(9000)[0]).kneighbors(curved(300, seed=1)[0]))
    assert_array_equal(answers[0][1], answers[1][1])
    assert_allclose(answers[0][0], answers[1][0], rtol=1e-12)


def test_an_unknown_choice_of_kernels_is_refused(monkeypatch):
    monkeypatch.setenv("LPSKETCH_KERNELS", "gpu")
    with pytest.raises(ValueError, match="LPSKETCH_KERNELS"):
        SketchNearestNeighbors().fit(curved(30)[0]).kneighbors()


JOB = """
import warnings
warnings.simplefilter("error")
import numpy as np
from lpsketch._kernels import loading, plain
loading.expect(10)
found = loading.kernels().places(np.array([[5, 9]]), np.array([[3, 5]]))
print(found.tolist() == [[1, 2]], "numpy" if loading.kernels() is plain else "numba")
"""


def run_job(**variables):
    pytest.importorskip("numba")
    variables = os.environ | {"LPSKETCH_KERNELS": "auto"} | variables
    return subprocess.check_output([sys.executable, "-c", JOB], env=variables, text=True).split()


@pytest.mark.parametrize(
    "variables",
    [
        {"NUMBA_DISABLE_JIT": "1"},
        {"NUMBA_OPT": "0"},
        {"NUMBA_NUM_THREADS": "0", "NUMBA_CACHE_LOCATOR_CLASSES": "NoSuchLocator"},
    ],
    ids=["no-jit", "no-optimising", "no-cache"],
)
def test_an_unusable_numba_is_done_without(variables):
    found = run_job(**variables)
    assert found[0] == "True"
    assert found[1] == "numpy" or len(variables) > 1  # older numba ignores the last two


def test_a_cache_that_was_cut_short_is_done_without_and_mended(tmp_path):
    assert run_job(NUMBA_CACHE_DIR=str(tmp_path)) == ["True", "numba"]
    for file in tmp_path.rglob("*.nb?"):
        file.write_bytes(file.read_bytes()[:40])
    assert run_job(NUMBA_CACHE_DIR=str(tmp_path)) == ["True", "numpy"]
    assert run_job(NUMBA_CACHE_DIR=str(tmp_path)) == ["True", "numba"]

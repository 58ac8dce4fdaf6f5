import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from lpsketch import SketchNearestNeighbors
from lpsketch._core.pairs import Nearest, Pairs, Within
from lpsketch._core.rows import Rows
from lpsketch._exact import refine
from lpsketch._exact.refine import Refiner
from lpsketch._exact.table.codes import bin_edges, empty_codes, pack
from lpsketch._kernels.arrays import ROUGH_ERROR, Probes, Tables
from lpsketch._kernels.loading import loops
from lpsketch._metrics.minkowski import Minkowski
from tests.helpers import assert_true_neighbours, curved, recall, true_distances


@pytest.mark.parametrize("take_largest", [False, True])
@pytest.mark.parametrize("highest", [2, 60, 256])
@pytest.mark.parametrize(("n_blocks", "count"), [(1, 1), (9, 7), (6, 150), (6, 384)])
def test_seeds_have_the_lowest_saturating_sums(compiled, take_largest, highest, n_blocks, count):
    rng, first_blocks = np.random.RandomState(0), np.array([0, 1, 5, 7, 9])
    values = rng.randint(16, size=(576, 24), dtype=np.uint8)
    codes = empty_codes(np.arange(570), 24, 3)
    codes.packed[:] = pack(values).reshape(3, 3, 24, 32).swapaxes(1, 2)
    entries = rng.randint(highest, size=(5, 24, 16), dtype=np.uint8)
    tables = Tables(entries, np.tile(np.arange(24, dtype=np.int32), (5, 1)), take_largest)
    probes = Probes(rng.rand(5, 4).argsort().astype(np.int32), first_blocks, n_blocks)
    found = loops.lowest_positions(codes, tables, probes, count)
    for query, positions in enumerate(found):
        terms = entries[query][np.arange(24), values].astype(int)
        sums = np.minimum(terms.reshape(-1, 3, 8).sum(axis=2), 255).sum(axis=1)
        scores = terms.max(axis=1) if take_largest else sums
        scores[570:] = 65535
        runs = [np.arange(*64 * first_blocks[c : c + 2]) for c in probes.clusters[query]]
        probed = np.concatenate(runs)[: 64 * n_blocks]
        best = scores[probed].argsort(kind="stable")[:count]
        assert_array_equal(np.sort(positions), np.sort(probed[best]))


@pytest.mark.parametrize("levels", [2, 40, 10**6])
def test_pairs_come_in_order_however_close_their_distances(levels):
    rng, sizes = np.random.RandomState(0), np.array([0, 5e-324, 1e-300, 1e-13, 1, 1e308])
    distances = rng.randint(-levels, levels, size=(6, 300)) / levels * sizes[:, None]
    distances[3] += 1
    distances[-1, :2] = np.inf, -np.inf
    pairs = Pairs.of_table(distances, np.tile(np.arange(300), (6, 1)))
    expected = Pairs.of_table(np.sort(distances), distances.argsort(kind="stable"))
    assert_array_equal(pairs.where(rng.permutation(1800)).in_order(), expected)
    for n_outside in (3, 200):
        found = Within(np.sort(distances)[:, -n_outside])
        found.offer(pairs.where(rng.permutation(1800)))
        wanted = expected.where(expected.distances <= found.thresholds[expected.queries])
        assert_array_equal(found.pairs(), wanted)


@pytest.mark.parametrize("farthest", [2, 1e9, np.inf])
@pytest.mark.parametrize("decimals", [0, 2, 15])
def test_a_radius_lists_its_pairs_in_order_among_ties_and_far_rows(farthest, decimals):
    rng, lengths = np.random.RandomState(0), [0, 1, 2, 40, 0, 900, 0]
    queries = np.arange(7).repeat(lengths)
    distances = rng.rand(len(queries)).round(decimals)
    distances[[5, 6, 7, 100, 101, 102]] = [farthest, 0, np.nan] * 2
    pairs = Pairs(queries, rng.permutation(len(queries)), distances)
    found = Within(np.full(7, np.inf))
    found.offer(pairs.where(rng.permutation(len(queries))))
    expected = pairs.where(np.lexsort((pairs.rows, distances, queries)))
    assert_array_equal(found.pairs(), expected.where(~np.isnan(expected.distances)))


def test_few_values_common_values_and_sentinels_get_bins_of_their_own():
    rng = np.random.RandomState(0)
    levels, noise = rng.randint(16, size=1000), rng.rand(1000)
    sample = np.column_stack([levels, noise * (levels > 8), np.where(levels, noise, -1e308)])
    codes = (sample[:, :, None] > bin_edges(sample)).sum(axis=2)
    assert_array_equal(codes[:, 0], levels)
    assert sample[codes[:, 1] == 0, 1].max() < 0.01
    assert_array_equal(codes[:, 2] == 0, levels == 0)
    assert len(np.unique(codes[:, 2])) == 16


@pytest.mark.parametrize("p", [0.3, 0.5, 0.95, 1, 1.5, 2, 2.7, 3, 4, 7, 15.5, np.inf])
def test_a_direct_scan_is_a_close_lower_bound_and_stops_only_above_the_limit(compiled, p):
    rng = np.random.RandomState(0)
    X, Y = ((rng.rand(n, 300) * (rng.rand(n, 300) < 0.7)).astype("f") for n in (7, 37))
    true = true_distances(X, Y, p) ** (1 if p == np.inf else p)
    scan = loops.direct_sums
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
def test_refining_gives_the_distances_of_cdist_up_to_the_threshold(compiled, p, dtype, weighted):
    rng = np.random.RandomState(0)
    X, queries = rng.randint(0, 256, (50, 293)).astype(dtype), 255 * rng.rand(5, 293)
    which, rows = np.sort(rng.randint(5, size=100)), rng.randint(50, size=100)
    queries[0, :200] = X[rows[0], :200]
    metric, stored = (
        Minkowski(p, rng.randint(4, size=293) / 2 if weighted else None),
        Rows(X[:20], X[20:]),
    )
    true = true_distances(queries, X, p, metric.weights)
    refiner = Refiner(stored, metric, queries)
    pairs = Pairs(which, rows)
    found = refiner.distances(pairs)
    assert_allclose(refine.true_distances(stored, metric, queries, pairs), found, rtol=1e-12)
    assert_allclose(refiner.distances(pairs, rough=True), found, rtol=ROUGH_ERROR)
    assert_allclose(found, true[which, rows], rtol=1e-12)
    thresholds = found[np.searchsorted(which, np.arange(5))]
    capped = refiner.offer(pairs, Within(thresholds))
    assert ((capped == found) | (np.isnan(capped) & (found > thresholds[which]))).all()


@pytest.mark.parametrize("count", [1, 7, 300])
def test_merging_keeps_a_stable_sort(count):
    rng = np.random.RandomState(0)
    values, best = rng.randint(20, size=(9, 400)).astype(float), Nearest(9, count)
    values[0] = np.inf
    for rows in np.array_split(rng.permutation(400), 3):
        best.offer(Pairs.of_table(values[:, rows], np.tile(rows, (9, 1))))
    assert_array_equal(best.pairs().table(count).rows, np.argsort(values, kind="stable")[:, :count])


@pytest.mark.parametrize("projection", ["learned", "folded", "hashed"])
def test_a_sketched_model_answers_exactly_without_numba(monkeypatch, projection):
    X, queries = np.split(curved(900)[0], [800])
    model = SketchNearestNeighbors(projection=projection, n_components=1, n_candidates=5)
    rough = model.fit(X[:700]).kneighbors(queries)[1]
    assert recall(rough, X[:700], queries) < 0.9
    monkeypatch.setenv("LPSKETCH_KERNELS", "numpy")
    assert_true_neighbours(model.partial_fit(X[700:]).kneighbors(queries), X, queries)
    assert_true_neighbours(model.fit(X).kneighbors(queries), X, queries)
    assert model.search_ == "exact"

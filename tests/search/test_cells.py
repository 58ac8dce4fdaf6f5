import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from lpsketch import SketchNearestNeighbors, lp_distances
from lpsketch._search.cells import Cells
from tests.helpers import assert_valid, curved


@pytest.mark.parametrize("levels", [2, 300])
@pytest.mark.parametrize("n_queries", [1, 50])
@pytest.mark.parametrize(("size", "reach"), [(1, 1), (10, 300), (150, 400), (30, 1000)])
def test_a_shortlist_is_a_stable_sort_of_the_nearest_cells(levels, n_queries, size, reach):
    rng = np.random.RandomState(0)
    left, codes = (rng.randint(-levels, levels, (n, 4)).astype("f") for n in (n_queries, 1000))
    left[:, -1], router = 1, rng.standard_normal((12, 4)).astype("f")
    labels = rng.choice([0, 1, 1, 1, 3, 4, 5, 8, 9, 10], 1000).astype(np.uint8)
    found = Cells(codes, router, labels, reach).shortlists(left, size)
    for query, shortlist in zip(left, found, strict=True):
        seen = []
        for cell in np.argsort(router @ query):
            seen += np.flatnonzero(labels == cell).tolist() if len(seen) < reach else []
        expected = sorted(seen, key=lambda row, query=query: (codes[row] @ query, row))[:size]
        assert sorted(shortlist) == sorted(expected)


def test_cells_keep_recall_and_answers_through_storage_and_growth():
    X, queries = curved(16000)[0], curved(300, seed=1)[0]
    X[:400], X[400] = X[0], 1e30
    model, true = SketchNearestNeighbors(projection="learned").fit(X), lp_distances(queries, X)
    assert model._index.search.cells.reach < len(X) / 2
    for m in (1, 5, 60):
        distances, indices = model.kneighbors(queries, m)
        assert_valid((distances, indices), len(X))
        assert np.mean(distances <= np.sort(true)[:, m - 1 : m] * (1 + 1e-9)) >= 0.99
    assert_array_equal(model.kneighbors(X[[7, 400]], 2)[1][:, 0], [0, 400])
    loaded = pickle.loads(pickle.dumps(model))
    one_by_one = np.vstack([loaded.kneighbors(query)[1] for query in queries[:, None]])
    assert_array_equal(one_by_one, model.kneighbors(queries)[1])
    for start, stop in ((0, 10), (10, 300)):
        nearest = loaded.partial_fit(queries[start:stop]).kneighbors(queries[:stop] + 1e-6, 1)[1]
        assert_array_equal(nearest.ravel(), len(X) + np.arange(stop))


def test_a_longer_shortlist_makes_up_for_the_neighbours_in_skipped_cells(monkeypatch):
    X, queries = curved(20000, rank=12)[0], curved(500, rank=12, seed=1)[0]
    limits = np.partition(lp_distances(queries, X), 19)[:, 19:20] * (1 + 1e-9)
    model = SketchNearestNeighbors(n_neighbors=20, n_components=3, target_recall=0.8)
    in_cells = np.mean(model.fit(X).kneighbors(queries)[0] <= limits)
    assert model._index.search.cells
    monkeypatch.setattr("lpsketch._search.cells.FEWEST_CELLS", np.inf)
    assert in_cells >= np.mean(model.fit(X).kneighbors(queries)[0] <= limits) >= 0.8


def test_cells_are_announced_only_if_they_will_be_used(capsys):
    X, model = curved(16000)[0], SketchNearestNeighbors(n_components=4, verbose=1)
    model.fit(X)
    assert "cell by cell" in capsys.readouterr().out
    model.fit(X[:100]).partial_fit(X[100:])
    assert "cell by cell" not in capsys.readouterr().out
    assert model._index.search.cells is None

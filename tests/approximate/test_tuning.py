import io
import itertools
import pickle
import re
from contextlib import redirect_stdout

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from examples.real_data import photo_patches
from lpsketch import SketchedLpMetric, SketchNearestNeighbors
from tests.helpers import (
    KEEPING_ROWS,
    assert_true_neighbours,
    assert_valid,
    curved,
    each_format,
    engine_of,
    problems,
    recall,
    true_distances,
)

X, QUERIES = curved(1400)[0], curved(200, seed=1)[0]
# Without `n_components`, so few rows would send every query to exact search.
LEARNED = {"projection": "learned", "n_components": 8}
SHORTLISTS = {name: path for name, path in KEEPING_ROWS.items() if path} | {"learned": LEARNED}
each_kind_of_shortlist = pytest.mark.parametrize("path", SHORTLISTS.values(), ids=SHORTLISTS)


def by_shortlists(model, queries, m=None):
    """The neighbours, provided that shortlists have served most of the queries."""
    with redirect_stdout(io.StringIO()) as printed:
        indices = model.set_params(verbose=1).kneighbors(queries, m)[1]
    [n_exact] = re.findall(r"(\d+) of \d+ queries .* went to exact search", printed.getvalue())
    assert int(n_exact) < queries.shape[0] / 2
    return indices


@pytest.fixture(scope="module")
def large_and_wide():
    return curved(25000, 400, 8)[0].astype("f")


def test_learned_sketches_of_large_wide_data_reach_the_target(large_and_wide, capsys):
    rows, queries = large_and_wide, curved(200, 400, 8, seed=1)[0]
    model = SketchNearestNeighbors(n_neighbors=10, projection="learned", verbose=1).fit(rows)
    assert (model.search_, model.projection_, model.transformer_) == ("sketch", "learned", None)
    assert model.recall_ >= 0.99
    assert model.n_candidates_ < 200
    assert f"{model.n_candidates_} candidates" in capsys.readouterr().out
    truth = np.argsort(true_distances(queries, rows), axis=1)
    for m in (1, 10, 100):
        found = by_shortlists(model, queries, m)
        assert np.mean([np.isin(*pair) for pair in zip(truth[:, :m], found, strict=True)]) >= 0.99


@pytest.mark.parametrize(
    "options", [{}, {"target_recall": 0.5}, {"p": 2}, {"p": 3, "n_components": 4}]
)
def test_the_defaults_are_exact_however_well_sketches_would_do(large_and_wide, options):
    model = SketchNearestNeighbors(**options).fit(large_and_wide)
    assert (model.search_, model.recall_) == ("exact", 1.0)
    assert model.projection_ is model.n_components_ is model.n_candidates_ is None


def test_queries_go_to_exact_search_where_shortlists_would_cost_more(capsys):
    rows = np.random.RandomState(0).standard_normal((3000, 60))
    model = SketchNearestNeighbors(projection="learned", verbose=1).fit(rows)
    assert_true_neighbours(model.kneighbors(rows[:9] + 1), rows, rows[:9] + 1)
    assert (model.search_, model.recall_) == ("sketch", 1.0)
    assert "queries will go to it" in capsys.readouterr().out


@each_format
@each_kind_of_shortlist
def test_every_projection_reaches_the_target_also_for_more_neighbours(path, form):
    model = SketchNearestNeighbors(**path).fit(form(X))
    for m in (5, 40):
        assert recall(by_shortlists(model, form(QUERIES), m), X, QUERIES) >= 0.99


@pytest.mark.parametrize("p", [0.5, 1, 2, 2.7, 6, 8, 101, np.inf])
def test_other_orders_reach_the_target(p):
    model = SketchNearestNeighbors(p=p, **LEARNED).fit(X)
    assert model.n_candidates_ < len(X) / 4
    assert recall(by_shortlists(model, QUERIES), X, QUERIES, p) >= 0.99


def test_a_lower_target_gets_a_shorter_shortlist():
    low, high = (
        SketchNearestNeighbors(n_components=2, target_recall=target).fit(X)
        for target in (0.7, 0.99)
    )
    assert low.n_candidates_ < high.n_candidates_
    assert 0.7 <= recall(low.kneighbors(QUERIES)[1], X, QUERIES) < 0.99


def test_smooth_data_gets_the_basis_for_p_2_which_survives_storage_and_growth():
    rows, _, queries, _, _ = photo_patches(15600, 60)
    model = SketchNearestNeighbors(projection="learned").fit(rows[:15000])
    assert engine_of(model).sketches.shape.p == 2
    found = pickle.loads(pickle.dumps(model)).partial_fit(rows[15000:]).kneighbors(queries)
    assert_valid(found, len(rows))
    assert np.mean(found[0] <= np.sort(true_distances(queries, rows))[:, 4:5] * (1 + 1e-9)) >= 0.98


def test_the_users_sizes_are_obeyed_and_the_reported_recall_is_honest():
    model = SketchNearestNeighbors(projection="gaussian", n_components=8, n_candidates=12).fit(X)
    assert (model.n_components_, model.n_candidates_, model.projection_) == (8, 12, "gaussian")
    assert model.transformer_.components_.shape == (8, X.shape[1])
    assert isinstance(model.metric_, SketchedLpMetric)
    true = recall(model.kneighbors(QUERIES)[1], X, QUERIES)
    assert true < 0.9
    assert model.recall_ == pytest.approx(true, abs=0.08)


def test_a_tuning_row_takes_no_place_in_its_own_shortlist():
    model = SketchNearestNeighbors(n_neighbors=1, projection="learned", n_candidates=1).fit(X)
    assert model.recall_ == pytest.approx(
        recall(model.kneighbors(QUERIES)[1], X, QUERIES), abs=0.12
    )


def test_the_adaptive_estimator_can_help_to_choose_the_shortlist():
    model = SketchNearestNeighbors(estimator="adaptive", n_components=24).fit(X[:600])
    assert model.metric_.estimator == "adaptive"
    assert recall(model.kneighbors(QUERIES[:60])[1], X[:600], QUERIES[:60]) >= 0.99


def test_two_fits_agree():
    first, second = (SketchNearestNeighbors(n_jobs=n, **LEARNED).fit(X) for n in (1, 2))
    assert first.n_candidates_ == second.n_candidates_
    assert_array_equal(by_shortlists(first, QUERIES), by_shortlists(second, QUERIES))


@given(problems(), st.sampled_from(list(KEEPING_ROWS.values())), st.sampled_from([2, 4, 6]))
def test_a_shortlist_of_all_rows_is_exact_and_a_short_one_gives_true_distances(problem, path, p):
    rows, queries = problem
    m = min(3, rows.shape[0])
    model = SketchNearestNeighbors(n_neighbors=m, p=p, n_candidates=rows.shape[0], **path)
    assert_true_neighbours(model.fit(rows).kneighbors(queries), rows, queries, p)
    distances, indices = model.set_params(n_candidates=6).fit(rows).kneighbors(queries)
    assert_valid((distances, indices), rows.shape[0])
    true = np.take_along_axis(true_distances(queries, rows, p=p), indices, axis=1)
    assert_allclose(distances, true, rtol=1e-9)


@each_kind_of_shortlist
def test_outliers_find_themselves_and_spoil_nothing_else(path):
    rows = X.copy()
    rows[[5, 50, 500]] *= [[30], [1e6], [1e40]]
    model = SketchNearestNeighbors(**path).fit(rows)
    assert_array_equal(model.kneighbors(rows[[5, 50, 500]], 1)[1].ravel(), [5, 50, 500])
    assert recall(by_shortlists(model, QUERIES), rows, QUERIES) >= 0.99


def test_long_calls_report_progress(monkeypatch, capsys):
    monkeypatch.setattr("time.monotonic", itertools.count(0, 10).__next__)
    SketchNearestNeighbors(verbose=1, n_jobs=2, **LEARNED).fit(X).kneighbors(X)
    printed = capsys.readouterr().out
    assert "sketching: 1400 of 1400 rows" in printed
    assert "searching: 1400 of 1400 rows" in printed


@pytest.mark.parametrize("grown", [False, True])
@pytest.mark.parametrize(("copies", "jitter"), [(6, 1e-3), (40, 1e-3), (40, 0.0), (12, 0.03)])
def test_near_copies_among_the_rows_do_not_hide_what_new_queries_need(copies, jitter, grown):
    originals, queries = curved(10000 // copies, rank=8)[0], curved(250, rank=8, seed=1)[0]
    rows = originals.repeat(copies, axis=0)
    rows += jitter * np.random.RandomState(0).standard_normal(rows.shape)
    model = SketchNearestNeighbors(n_components=4).fit(rows[: 6000 if grown else None])
    if grown:
        model.partial_fit(rows[6000:])
    true = true_distances(queries, rows)
    limits = np.partition(true, 4)[:, 4:5] * (1 + 1e-9)
    # Beside 40 near copies, every query is an outsider. Their recall shows that they are seen so.
    are_outsiders = copies == 40 and jitter > 0
    indices = model.kneighbors(queries)[1] if are_outsiders else by_shortlists(model, queries)
    assert np.mean(np.take_along_axis(true, indices, axis=1) <= limits) >= 0.98
    assert model.n_candidates_ < len(rows) / 4


def test_rows_of_a_rare_kind_are_found_by_queries_of_that_kind():
    # The basis all but ignores six rows, so their sketches rank behind ordinary ones.
    rows, queries = curved(9000, 100)[0], curved(100, 100, seed=1)[0][:, ::-1]
    rows = np.vstack([rows, rows[:6, ::-1]])
    nearest = true_distances(queries, rows).argmin(axis=1)
    assert np.mean(nearest >= 9000) > 0.5
    found = SketchNearestNeighbors(n_components=4).fit(rows).kneighbors(queries)[1]
    assert np.mean(found[:, 0] == nearest) >= 0.99


def test_a_fixed_list_is_ranked_rightly_where_float32_cannot_tell_its_rows_apart():
    rows, queries = np.split(curved(320, 64)[0], [300])
    rows[:, 0], queries[:, 0] = 0, 300
    found = SketchNearestNeighbors(projection="learned", n_candidates=299).fit(rows)
    nearest = true_distances(queries[:, 1:], rows[:, 1:]).argmin(axis=1)
    assert_array_equal(found.kneighbors(queries)[1][:, 0], nearest)


def test_sketches_alone_forget_their_recall_when_rows_are_added():
    model = SketchNearestNeighbors(rerank=False, n_components=16).fit(X[:20])
    assert 0 < model.recall_ <= 1
    assert model.partial_fit(X[20:500]).recall_ is None


@pytest.mark.parametrize("p", [2, 4])
def test_a_fixed_list_keeps_its_recall_in_clumps_too_far_apart_for_bytes(kernels, p):
    rng = np.random.RandomState(0)
    within = rng.standard_normal((3060, 6)) @ rng.standard_normal((6, 40)) / 3
    centres = 100 * rng.standard_normal((10, 40))
    rows, queries = np.split(centres[rng.randint(10, size=3060)] + within, [3000])
    model = SketchNearestNeighbors(p=p, projection="learned", n_candidates=15, n_components=24)
    assert recall(model.fit(rows).kneighbors(queries)[1], rows, queries, p) >= 0.99


@pytest.mark.parametrize("sentinel", [1e30, 1e200])
@pytest.mark.parametrize("projection", ["gaussian", "learned"])
def test_rows_whose_sketches_overflow_take_no_place_in_a_list(projection, sentinel):
    rows, queries = np.split(np.random.RandomState(0).standard_normal((2040, 30)), [2000])
    is_plain = np.arange(2000) % 10 > 0
    rows[~is_plain, 0] = sentinel
    model = SketchNearestNeighbors(p=2, projection=projection, n_components=256, n_candidates=50)
    found = model.fit(rows).kneighbors(queries)[1]
    assert recall(np.flatnonzero(is_plain).searchsorted(found), rows[is_plain], queries, 2) >= 0.99

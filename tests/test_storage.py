import io
import json
import pickle

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.neighbors import NearestNeighbors

import lpsketch
from lpsketch._approximate.estimated import EstimatedSearch
from lpsketch._approximate.search import ShortlistSearch
from lpsketch._core.storage import FORMAT_VERSION
from lpsketch._exact.search import ExactSearch
from lpsketch._index.delegated import DelegatedSearch
from tests.fixtures import (
    FOLDER,
    PROJECTIONS,
    QUERIES,
    X,
    Y,
    answer,
    answers,
    fitted_models,
    fixed_sketch,
)
from tests.fixtures.searches import N_QUERIES, format_4_searches
from tests.helpers import distances_by_name, engine_of
from tests.processes import printed_by


@pytest.fixture(scope="module")
def models():
    return fitted_models()


def assert_same_answers(found, expected):
    assert found.keys() == expected.keys()
    for name in expected:
        assert_allclose(found[name], expected[name], rtol=1e-6, atol=1e-9, err_msg=name)


@pytest.mark.parametrize("mmap_mode", [None, "r"])
@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_models_of_every_released_format_answer_as_they_did_and_can_grow(version, mmap_mode):
    loaded = joblib.load(FOLDER / f"format{version}.joblib", mmap_mode=mmap_mode)
    found, expected = answers(loaded), json.loads((FOLDER / f"format{version}.json").read_text())
    if version < 3:  # this one aims at a recall of 0.8, and now finds some rows that it missed
        assert (np.array(found.pop("cells")) <= np.array(expected.pop("cells")) * (1 + 1e-9)).all()
    assert_same_answers(found, expected)
    for name in (
        *loaded.keys() & {"combined", "folded"},
        "exact",
        "learned",
        "cells",
        "random",
        "rescored",
        "estimates",
    ):
        grown = loaded[name].partial_fit(QUERIES, Y[: len(QUERIES)])
        assert_array_equal(grown.kneighbors(QUERIES, 1)[1].ravel(), len(X) + np.arange(10))


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_models_of_every_format_build_and_store_an_index_and_keep_their_answers(version):
    loaded = joblib.load(FOLDER / f"format{version}.joblib", mmap_mode="r")
    expected = answers(loaded)
    for model in loaded.values():
        if hasattr(model, "build_index"):
            model.build_index()
    assert_same_answers(answers(pickle.loads(pickle.dumps(loaded))), expected)


@pytest.mark.parametrize("mmap_mode", [None, "r"])
@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_shards_of_every_released_format_answer_as_they_did(version, mmap_mode):
    pytest.importorskip("dask.array")
    model, expected = joblib.load(FOLDER / f"format{version}_sharded.joblib", mmap_mode=mmap_mode)
    assert model.shard_searches_ == ["sketch", "sketch"]
    assert_allclose(answer(model), expected, rtol=1e-6)


def test_the_stored_models_include_every_kind_of_search_and_sketch():
    loaded = joblib.load(FOLDER / f"format{FORMAT_VERSION}.joblib")
    searches = [engine_of(model) for model in loaded.values() if hasattr(model, "_index")]
    assert set(map(type, searches)) == {
        ExactSearch,
        ShortlistSearch,
        EstimatedSearch,
        DelegatedSearch,
    }
    assert (loaded["cells"].projection_, loaded["folded"].projection_) == ("learned", "folded")
    assert engine_of(loaded["rescored"]).sketches.search.ranker == "margin"
    assert len(engine_of(loaded["unserved"]).sketches.unsketched)
    assert len(loaded["served"]._index.segments) == 2
    assert engine_of(loaded["served"]).choice.index
    assert engine_of(loaded["bitmaps"]).choice.index.bitmaps
    assert engine_of(loaded["inverted"]).choice.tiles.value
    assert loaded["copies"]._index.segments[0].duplicates
    for name in ("sketches", "shrunk estimates", "shrunk shortlists"):
        assert loaded[name].metric_.estimator == "shrunk"


@pytest.mark.parametrize("version", [1, 2, 3])
def test_an_older_search_of_sketches_keeps_its_estimator_until_it_is_refitted(version):
    loaded = joblib.load(FOLDER / f"format{version}.joblib")
    model, sketches = loaded["sketches"], loaded["transformer"].transform(X)
    assert model.metric.get_params() == lpsketch.SketchedLpMetric().get_params()
    assert model.partial_fit(np.vstack([sketches] * 2)).metric_.estimator == "difference"
    assert model.fit(sketches).metric_.estimator == "shrunk"


def test_new_shards_of_an_older_search_of_sketches_keep_its_estimator():
    pytest.importorskip("dask.array")
    model, sketches = joblib.load(FOLDER / "format3_sharded_sketches.joblib")
    sums = lpsketch.SketchedLpMetric().pairwise(sketches[:5], sketches[5:])
    assert_allclose(
        model.partial_fit(sketches[45:]).kneighbors(sketches[:5])[0], np.sort(sums)[:, :5]
    )


@pytest.mark.parametrize("version", [1, 2])
def test_older_formats_gain_our_own_search_and_the_check_of_each_query(version, capsys):
    loaded = joblib.load(FOLDER / f"format{version}.joblib")
    assert loaded["delegated"]._index.settings.route == "exact"
    for name in loaded.keys() & {"cells", "learned", "combined", "random", "rescored"}:
        far = np.full((3, loaded[name].n_features_in_), 5000)
        loaded[name].set_params(verbose=1).kneighbors(far)
        assert "3 of 3 queries (100.0%) went to exact search" in capsys.readouterr().out
    assert_same_answers(answers(pickle.loads(pickle.dumps(loaded))), answers(loaded))


@pytest.mark.parametrize("mmap_mode", [None, "r"])
def test_each_search_of_format_3_keeps_its_answers_and_gains_the_life_cycle(mmap_mode):
    stored = joblib.load(FOLDER / "format3_searches.joblib", mmap_mode=mmap_mode)
    for name, (model, queries, (distances, indices)) in stored.items():
        for each in (model, pickle.loads(pickle.dumps(model))):
            found = each.kneighbors(queries)
            assert_array_equal(found[1], indices, err_msg=name)
            assert_allclose(found[0], distances, rtol=1e-12, err_msg=name)
        among = np.arange(3, model.n_samples_fit_, 2)
        filtered = model.kneighbors(queries, among=among)[1]
        assert np.isin(filtered, among).all(), name
        if name != "precomputed":
            model.remove(np.setdiff1d(np.arange(model.n_samples_fit_), among))
            assert np.mean(among[model.kneighbors(queries)[1]] == filtered) > 0.9, name


def test_models_of_format_3_open_with_todays_search_and_right_distances():
    stored = joblib.load(FOLDER / "format3_metrics.joblib", mmap_mode="r")
    left_to_scikit_learn = {"zero variance"}
    for name, (model, rows, queries) in stored.items():
        assert (model._index.settings.route == "delegated") == (name in left_to_scikit_learn), name
        options = model.metric_params or {}
        if name == "covariance":
            options = {"VI": np.linalg.inv(options["V"])}
        theirs = NearestNeighbors(metric=model.metric, metric_params=options)
        theirs.set_params(algorithm="auto" if name == "zero variance" else "brute").fit(rows)
        for each in (model, pickle.loads(pickle.dumps(model))):
            expected = theirs.kneighbors(queries)[0]
            assert_allclose(each.kneighbors(queries)[0], expected, rtol=1e-7, err_msg=name)


@pytest.mark.parametrize("name", ["bits", "table", "bytes", "tree", "tiles"])
def test_each_index_of_format_4_is_built_again_and_so_loses_its_wrong_counts(name, monkeypatch):
    monkeypatch.setenv("LPSKETCH_KERNELS", "numba")
    model = joblib.load(FOLDER / "format4_searches.joblib", mmap_mode="r")[name]
    assert engine_of(model).choice.index is None
    assert_stored_search_is_right(model, name)
    assert_stored_search_is_right(model.build_index(), name)


@pytest.mark.parametrize("name", ["negative", "sparse canberra", "huge", "degrees"])
def test_what_format_4_handed_over_or_let_in_opens_as_our_search(name, monkeypatch):
    model = joblib.load(FOLDER / "format4_searches.joblib", mmap_mode="r")[name]
    monkeypatch.setattr(NearestNeighbors, "fit", lambda *_: pytest.fail("scikit-learn searched"))
    assert_stored_search_is_right(model, name)
    assert_stored_search_is_right(pickle.loads(pickle.dumps(model.build_index())), name)


def test_an_outlier_factor_of_format_4_loses_the_densities_of_its_wrong_neighbours():
    model, rows = joblib.load(FOLDER / "format4_outliers.joblib"), format_4_searches()["bits"][1]
    fresh = clone(model).fit(rows[:-N_QUERIES])
    assert_allclose(model.negative_outlier_factor_, fresh.negative_outlier_factor_)
    assert (model.predict(rows[-N_QUERIES:]) == 1).all()


def assert_stored_search_is_right(model, name):
    options, rows = format_4_searches()[name]
    X, queries = rows[:-N_QUERIES], rows[-N_QUERIES:]
    true = distances_by_name(queries, X, **{"metric": "minkowski"} | options)
    distances, indices = model.kneighbors(queries)
    assert_allclose(distances, np.sort(true)[:, :5])
    assert_allclose(distances, np.take_along_axis(true, indices, 1))


@pytest.fixture
def searches():
    return joblib.load(FOLDER / "format2_searches.joblib")


def test_format_2_metrics_and_fixed_lists_give_the_same_distances(searches):
    for name in searches["models"].keys() - {"sketched by default"}:
        found = searches["models"][name].kneighbors(searches["queries"])[0]
        assert_allclose(found, searches["distances"][name], rtol=1e-7, err_msg=name)


def test_a_model_that_the_defaults_sketched_stays_sketched_until_it_is_refitted(searches):
    model, queries = searches["models"]["sketched by default"], searches["queries"]
    found = model.kneighbors(queries)[0]
    assert (
        np.mean(found <= searches["distances"]["sketched by default"][:, -1:] * (1 + 1e-9)) > 0.99
    )
    rows = model._fit_X
    assert model.search_ == model.partial_fit(np.vstack([rows + 1, rows + 2])).search_ == "sketch"
    assert (model.fit(rows).search_, model.n_candidates_) == ("exact", None)


@pytest.mark.parametrize("matrices", ["shared", "independent"])
@pytest.mark.parametrize("projection", PROJECTIONS)
def test_a_seed_keeps_its_projection(projection, matrices):
    expected = json.loads((FOLDER / "sketches.json").read_text())[f"{projection} {matrices}"]
    assert_allclose(fixed_sketch(projection, matrices), expected, rtol=1e-12, atol=1e-12)


def test_a_pickle_names_only_public_classes_and_arrays(models):
    named = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            named.add((module, name))
            return super().find_class(module, name)

    expected = answers(models)  # which fills every cache
    assert_same_answers(answers(Recorder(io.BytesIO(pickle.dumps(models))).load()), expected)
    ours = {pair for pair in named if not pair[0].startswith("numpy")}
    assert ours == {("lpsketch", name) for name in lpsketch.__all__ if name[0].isupper()}


def test_a_stored_model_keeps_its_shortlist_when_the_rules_of_tuning_change(models, monkeypatch):
    stored, expected = pickle.dumps(models), answers(models)
    own = {name: models[name].kneighbors()[0] for name in ("cells", "learned", "random")}
    monkeypatch.setattr("lpsketch._approximate.tuning.SAFETY", 60)
    assert fitted_models()["learned"].n_candidates_ != models["learned"].n_candidates_
    loaded = pickle.loads(stored)
    assert_same_answers(answers(loaded), expected)
    for name, distances in own.items():
        assert_array_equal(loaded[name].kneighbors()[0], distances)


def test_another_process_gives_the_same_answers(models, tmp_path):
    joblib.dump(models, tmp_path / "models")
    code = (
        "import json, joblib; from tests.fixtures import answers;"
        f"print(json.dumps(answers(joblib.load({str(tmp_path / 'models')!r}, mmap_mode='r'))))"
    )
    found = printed_by(code)
    assert_same_answers(json.loads(found), answers(models))


def test_a_newer_format_is_refused(models):
    for model in models.values():
        state = model.__getstate__() | {"format_version": FORMAT_VERSION + 1}
        with pytest.raises(ValueError, match="Upgrade lpsketch"):
            type(model)().__setstate__(state)

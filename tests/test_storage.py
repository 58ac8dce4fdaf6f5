import io
import json
import pickle
import subprocess
import sys

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import lpsketch
from lpsketch._core.storage import FORMAT_VERSION
from lpsketch._planning.index import KINDS
from lpsketch._search.sketches import ENCODERS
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
    assert_same_answers(answers(loaded), json.loads((FOLDER / f"format{version}.json").read_text()))
    for name in (
        *loaded.keys() & {"combined"},
        "exact",
        "learned",
        "cells",
        "random",
        "rescored",
        "estimates",
    ):
        grown = loaded[name].partial_fit(QUERIES, Y[: len(QUERIES)])
        assert_array_equal(grown.kneighbors(QUERIES, 1)[1].ravel(), len(X) + np.arange(10))


@pytest.mark.parametrize("mmap_mode", [None, "r"])
@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_shards_of_every_released_format_answer_as_they_did(version, mmap_mode):
    pytest.importorskip("dask.array")
    model, expected = joblib.load(FOLDER / f"format{version}_sharded.joblib", mmap_mode=mmap_mode)
    assert model.shard_searches_ == ["sketch", "sketch"]
    assert_allclose(answer(model), expected, rtol=1e-6)


def test_the_stored_models_include_every_kind_of_search_and_encoder():
    loaded = joblib.load(FOLDER / f"format{FORMAT_VERSION}.joblib").values()
    searches = [model._index.search for model in loaded if hasattr(model, "_index")]
    sketches = [search.sketches for search in searches if getattr(search, "sketches", None)]
    assert set(map(type, searches)) == set(KINDS.values())
    assert {type(each.encoder) for each in sketches} == set(ENCODERS.values())
    assert any(each.cells.router is not None for each in sketches)
    assert any(each.rescorer for each in sketches)
    assert any(getattr(search, "copies", None) for search in searches)


def test_format_1_gains_our_own_search_and_growing_shortlists():
    loaded = joblib.load(FOLDER / "format1.joblib")
    assert loaded["delegated"]._index.settings.route == "exact"
    for name in ("cells", "learned", "combined", "random", "rescored"):
        assert loaded[name]._index.search.plan.schedule.spare
    assert_same_answers(answers(pickle.loads(pickle.dumps(loaded))), answers(loaded))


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
    assert ours == {("lpsketch", name) for name in lpsketch.__all__ if name != "lp_distances"}


def test_a_stored_model_keeps_its_shortlist_when_the_rules_of_tuning_change(models, monkeypatch):
    stored, expected = pickle.dumps(models), answers(models)
    own = {name: models[name].kneighbors()[0] for name in ("cells", "learned", "random")}
    monkeypatch.setattr("lpsketch._planning.schedule.SPARE", 60)
    assert fitted_models()["learned"].n_candidates_ != models["learned"].n_candidates_
    loaded = pickle.loads(stored)
    assert_same_answers(answers(loaded), expected)
    for name, distances in own.items():
        assert_array_equal(loaded[name].kneighbors()[0], distances)


def test_another_process_gives_the_same_answers(models, tmp_path):
    joblib.dump(models, tmp_path / "models")
    code = (
        "import sys, json, joblib; from tests.fixtures import answers;"
        "print(json.dumps(answers(joblib.load(sys.argv[1], mmap_mode='r'))))"
    )
    command = [sys.executable, "-c", code, tmp_path / "models"]
    found = subprocess.check_output(command, cwd=FOLDER.parents[1])
    assert_same_answers(json.loads(found), answers(models))


def test_a_newer_format_is_refused(models, monkeypatch):
    for model in models.values():
        with monkeypatch.context() as patch:
            patch.setattr("lpsketch._core.storage.FORMAT_VERSION", FORMAT_VERSION + 1)
            stored = pickle.dumps(model)
        with pytest.raises(ValueError, match="Upgrade lpsketch"):
            pickle.loads(stored)

import json
import pickle

import pytest

from lpsketch import SketchLocalOutlierFactor
from lpsketch._core.state import STORABLE, field_names
from lpsketch._core.storage import FORMAT_VERSION
from tests.fixtures import FOLDER, X, fitted_models, sharded_model


def assert_private_attributes_have_keys(model):
    private = {name for name in vars(model) if name.startswith("_")}
    assert private <= model._stored_keys.keys(), type(model)


def test_every_private_attribute_has_a_stored_key():
    for model in fitted_models().values():
        assert_private_attributes_have_keys(model)


def test_every_private_attribute_of_a_sharded_model_has_a_stored_key():
    pytest.importorskip("dask.array")
    assert_private_attributes_have_keys(sharded_model())


def test_a_renamed_attribute_is_read_from_and_written_to_its_old_key(monkeypatch):
    model = SketchLocalOutlierFactor().fit(X)
    stored, keys = pickle.dumps(model), model.__getstate__()["attributes"].keys()
    renamed = dict(model._stored_keys)
    renamed["_new_name"] = renamed.pop("_mean_reaches")
    monkeypatch.setattr(SketchLocalOutlierFactor, "_stored_keys", renamed)
    loaded = pickle.loads(stored)
    assert (loaded._new_name == model._mean_reaches).all()
    assert loaded.__getstate__()["attributes"].keys() == keys


def test_the_names_of_the_stored_classes_and_their_fields_are_those_of_the_format():
    """A change here needs a new format and a migration or, in an index, a new `Choice.version`."""
    pytest.importorskip("lpsketch.distributed")
    ours = {name: kind for name, kind in STORABLE.items() if kind.__module__.startswith("lpsketch")}
    found = {name: " ".join(field_names(kind)) for name, kind in ours.items()}
    assert found == json.loads((FOLDER / f"format{FORMAT_VERSION}_fields.json").read_text())


def test_the_keys_of_a_stored_index_are_those_of_the_format():
    index = SketchLocalOutlierFactor().fit(X).__getstate__()["attributes"]["_index"]
    assert list(index) == ["settings", "segments", "n_tuned", "is_built"]
    assert list(index["segments"][0]) == ["rows", "mapped", "originals", "search"]

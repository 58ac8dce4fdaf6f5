"""Buffers that are refilled, and training rows that change after `fit`."""

import pickle

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from lpsketch import (
    SketchKNeighborsRegressor,
    SketchLocalOutlierFactor,
    SketchNearestNeighbors,
    SketchRadiusNeighborsRegressor,
)
from tests.helpers import KEEPING_ROWS, PATHS, curved

X = curved(90, 8)[0] + 1
OTHERS = {"p=3": {"p": 3}, "cosine": {"metric": "cosine"}}
CHANGED = "changed in place.*Call fit again"


def read_only(array):
    view = array.view()
    view.flags.writeable = False
    return view


def as_csr(values):
    n_rows, width = values.shape
    arrays = values.reshape(-1), np.tile(np.arange(width), n_rows), np.arange(n_rows + 1) * width
    return sparse.csr_array(arrays, shape=values.shape)


def mapped(file, values, mode="r+"):
    np.save(file, values)
    return np.load(file, mmap_mode=mode)


def assert_keeps_every_batch(model, buffer, form, targets):
    for start in (0, 30, 60):
        buffer[:], targets[:] = X[start : start + 30], np.arange(start, start + 30)
        model.partial_fit(form(buffer), targets)
    buffer[:] = targets[:] = 0
    assert_allclose(model.predict(X), np.arange(90))


@pytest.mark.parametrize("form", [np.asarray, read_only, as_csr])
@pytest.mark.parametrize("path", (PATHS | OTHERS).values(), ids=PATHS | OTHERS)
def test_every_batch_from_one_writable_map_is_kept(path, form, tmp_path):
    buffer, targets = mapped(tmp_path / "X.npy", X[:30]), mapped(tmp_path / "y.npy", X[:30, 0])
    assert_keeps_every_batch(SketchKNeighborsRegressor(1, **path), buffer, form, targets)


@pytest.mark.parametrize("form", [np.asarray, read_only, as_csr, memoryview])
@pytest.mark.parametrize("kind", ["memory", "copy-on-write"])
def test_every_batch_from_any_other_buffer_is_kept(kind, form, tmp_path):
    buffer = X[:30].copy() if kind == "memory" else mapped(tmp_path / "X.npy", X[:30], "c")
    assert_keeps_every_batch(SketchRadiusNeighborsRegressor(1e-6), buffer, form, np.empty(30))


@pytest.mark.parametrize(("method", "mode"), [("fit", "r"), ("fit", "r+"), ("partial_fit", "r")])
def test_maps_that_may_be_borrowed_are_not_copied(method, mode, tmp_path):
    rows = mapped(tmp_path / "X.npy", X, mode)
    assert np.shares_memory(getattr(SketchNearestNeighbors(), method)(rows)._fit_X, rows)


@pytest.mark.parametrize("n_rows", [300, 2], ids=["rewritten", "cut short"])
def test_a_rewritten_file_under_a_read_only_batch_is_noticed(n_rows, tmp_path):
    batch = mapped(tmp_path / "X.npy", curved(300, 8)[0], "r")
    model = SketchNearestNeighbors().fit(X).partial_fit(batch)
    np.save(tmp_path / "X.npy", np.ones((n_rows, 8)))
    with pytest.raises(ValueError, match=CHANGED):
        model.kneighbors(X)


@pytest.mark.parametrize("path", (KEEPING_ROWS | OTHERS).values(), ids=KEEPING_ROWS | OTHERS)
def test_every_use_of_shuffled_rows_is_refused_until_the_next_fit(path):
    rows = X.copy()
    model = SketchNearestNeighbors(**path).fit(rows)
    model.kneighbors(X)
    np.random.RandomState(0).shuffle(rows)
    for use in (model.kneighbors, model.radius_neighbors, model.partial_fit):
        with pytest.raises(ValueError, match=CHANGED):
            use(X[:1])
    with pytest.raises(ValueError, match=CHANGED):
        pickle.dumps(model)
    assert_array_equal(model.fit(rows).kneighbors(rows, 1)[1].ravel(), np.arange(90))


@pytest.mark.parametrize("shape", [(5000, 3), (300, 800), (6, 20000)])
@pytest.mark.parametrize("where", [np.s_[:], np.s_[:, 0], np.s_[0], np.s_[-1], np.s_[::2]])
def test_other_changes_in_place_are_noticed(shape, where):
    rows = np.random.RandomState(0).rand(*shape)
    model = SketchNearestNeighbors(target_recall=1.0).fit(rows)
    rows[where] *= 1.000001
    with pytest.raises(ValueError, match=CHANGED):
        model.kneighbors(rows[:1])


def test_a_sparse_map_and_a_model_loaded_as_a_map_are_watched(tmp_path):
    values = mapped(tmp_path / "X.npy", X)
    fitted = SketchLocalOutlierFactor(novelty=True).fit(as_csr(values))
    joblib.dump(SketchLocalOutlierFactor(novelty=True).fit(X), tmp_path / "model")
    loaded = joblib.load(tmp_path / "model", mmap_mode="c")
    values[:] = loaded._fit_X[:] = 2
    for model in (fitted, loaded):
        with pytest.raises(ValueError, match=CHANGED):
            model.predict(X)


@pytest.mark.parametrize(
    ("form", "options"), [(as_csr, {}), (np.asfortranarray, {}), (np.array, {"rerank": False})]
)
def test_a_model_that_borrows_nothing_goes_on_answering(form, options):
    rows = form(X.copy())
    model = SketchNearestNeighbors(**options).fit(rows)
    expected = model.kneighbors(X)
    rows *= 0
    assert_array_equal(model.kneighbors(X), expected)

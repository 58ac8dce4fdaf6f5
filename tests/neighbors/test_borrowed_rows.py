"""Buffers that are refilled, and training rows that change after `fit`."""

import pickle
from functools import partial

import joblib
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from lpsketch import (
    LpSketchTransformer,
    SketchedLpMetric,
    SketchKNeighborsRegressor,
    SketchLocalOutlierFactor,
    SketchNearestNeighbors,
    SketchRadiusNeighborsRegressor,
    lp_distances,
)
from tests.helpers import DELEGATED, KEEPING_ROWS, PATHS, curved, peak_bytes

X = curved(90, 8)[0] + 1
OTHERS = {"p=3": {"p": 3}, "cosine": {"metric": "cosine"}}
CHANGED = "has been changed.*Call fit again"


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
def test_every_use_of_a_shuffled_map_is_refused_until_the_next_fit(path, tmp_path):
    rows = mapped(tmp_path / "X.npy", X)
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
def test_other_changes_to_a_map_are_noticed(shape, where, tmp_path):
    rows = mapped(tmp_path / "X.npy", np.random.RandomState(0).rand(*shape))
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


class Container:
    """It hands out the very array that it holds, as xarray does."""

    def __init__(self, values):
        self.values = values

    def __array__(self, dtype=None, copy=None):
        return self.values


SHARING = {
    "array": np.asarray,
    "read-only view": read_only,
    "masked": np.ma.array,
    "memoryview": memoryview,
    "csr": as_csr,
    "pandas": lambda values: pd.DataFrame(values, copy=False),
    "container": Container,
}
OWNING = PATHS | OTHERS | {"delegated": DELEGATED}


@pytest.mark.parametrize("is_built", [False, True])
@pytest.mark.parametrize(
    ("form", "path"),
    [*((form, "cosine") for form in SHARING), *(("array", path) for path in OWNING)],
)
def test_an_edit_after_fit_changes_no_answer(form, path, is_built):
    rows = curved(2000, 8)[0]
    fresh = SketchNearestNeighbors(**OWNING[path]).fit(SHARING[form](rows.copy()))
    model = SketchNearestNeighbors(**OWNING[path]).fit(SHARING[form](rows))
    if is_built:
        model.build_index()
    queries, rows[1:21] = rows[:40].copy(), 3 * rows[21:41]
    for each in (model, pickle.loads(pickle.dumps(model))):
        assert_array_equal(each.kneighbors(queries)[1], fresh.kneighbors(queries)[1])


def test_a_model_owns_its_sketches_its_distances_and_a_column_of_polars():
    sketches, column = LpSketchTransformer(8, random_state=0).fit_transform(X), X[:, 0].copy()
    for metric, values, rows in [
        (SketchedLpMetric(), sketches, sketches),
        ("precomputed", distances := lp_distances(X), distances),
        ("minkowski", column, pl.DataFrame({"x": column})),
    ]:
        model = SketchNearestNeighbors(metric=metric).fit(rows)
        expected = model.kneighbors()
        values[1:-1] = values[0]
        assert_array_equal(model.kneighbors(), expected)


def frozen(values):
    values.flags.writeable = False
    return values


@pytest.mark.parametrize(
    ("form", "n_copies"),
    [
        (np.asarray, 1),
        (np.asfortranarray, 1),
        (pd.DataFrame, 1),
        (pl.DataFrame, 1),
        (frozen, 0),
        (lambda values: frozen(values)[1:], 0),
        (lambda values: np.frombuffer(values.tobytes(), values.dtype).reshape(values.shape), 0),
    ],
)
def test_rows_are_copied_at_most_once_and_in_their_own_dtype(form, n_copies):
    values = np.random.RandomState(0).randint(256, size=(40000, 200), dtype=np.uint8)
    rows, model = form(values), SketchNearestNeighbors()
    assert peak_bytes(lambda: model.fit(rows)) // values.nbytes == n_copies


def test_rows_that_validation_has_made_are_not_copied_again():
    values = np.random.RandomState(0).rand(3000, 200)
    for rows in (values.tolist(), values.astype(object)):
        assert peak_bytes(partial(SketchNearestNeighbors().fit, rows)) < 1.6 * values.nbytes

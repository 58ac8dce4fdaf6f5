import pickle
from copy import deepcopy

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from lpsketch import (
    SketchKNeighborsClassifier,
    SketchKNeighborsRegressor,
    SketchNearestNeighbors,
    lp_distances,
)
from tests.helpers import (
    PATHS,
    assert_true_neighbours,
    assert_valid,
    curved,
    each_format,
    each_path,
    each_path_keeping_rows,
    peak_bytes,
    recall,
    true_distances,
    wide_sparse,
)

(X, Y), QUERIES = curved(3000), curved(100, seed=1)[0]
ANY_WIDTH = {name: path for name, path in PATHS.items() if name != "random"} | {"odd": {"p": 3}}


@pytest.mark.parametrize("width", [2**40, 2**62])
@pytest.mark.parametrize("path", ANY_WIDTH.values(), ids=ANY_WIDTH)
def test_any_width_works_on_every_path(path, width):
    wide, narrow = wide_sparse(330, width)
    model = SketchNearestNeighbors(**path).fit(wide[:200]).partial_fit(wide[200:300])
    found = pickle.loads(pickle.dumps(model)).kneighbors(wide[300:])
    assert_valid(found, 300)
    if model.rerank:
        assert recall(found[1], narrow[:300], narrow[300:], model.p) >= 0.98
    assert_array_equal(model.radius_neighbors(wide[:3], 1e-3)[1].tolist(), [[0], [1], [2]])
    assert_allclose(lp_distances(wide[:9], wide), true_distances(narrow[:9], narrow))


@pytest.mark.parametrize("name", ["exact", "learned", "sketches-only"])
def test_a_read_only_memory_map_is_neither_loaded_nor_copied(name, tmp_path):
    np.save(tmp_path / "rows.npy", np.tile(curved(20000, 50)[0], 20))
    rows, model = (
        np.load(tmp_path / "rows.npy", mmap_mode="r"),
        SketchNearestNeighbors(**PATHS[name]),
    )
    with sklearn.config_context(working_memory=16):
        peak = peak_bytes(lambda: model.fit(rows).partial_fit(rows[:50]).kneighbors(rows[:20]))
    assert peak < 0.7 * rows.nbytes
    assert_array_equal(model.kneighbors(rows[100:120], 1)[1].ravel(), np.arange(100, 120))


@each_format
@pytest.mark.parametrize("name", ["exact", "learned", "random"])
def test_recall_holds_as_batches_sorted_by_label_arrive(name, form):
    order, model = np.argsort(Y, kind="stable"), SketchKNeighborsClassifier(**PATHS[name])
    for batch in np.array_split(order, 9):
        model.partial_fit(form(X[batch]), Y[batch], classes=[0, 1, 2, 3])
    assert model.n_samples_fit_ == len(X)
    assert recall(model.kneighbors(QUERIES)[1], X[order], QUERIES) >= 0.99
    whole = SketchKNeighborsClassifier(target_recall=1.0).fit(X[order], Y[order])
    assert np.mean(model.predict(QUERIES) == whole.predict(QUERIES)) >= 0.99


def test_recall_holds_for_new_rows_unlike_any_that_tuning_saw():
    new, queries = np.split(curved(1400, rank=12, seed=2)[0], [1200])
    model = SketchNearestNeighbors(projection="learned").fit(X)
    for batch in np.split(new, 4):
        model.partial_fit(batch)
    assert recall(model.kneighbors(queries)[1], np.vstack([X, new]), queries) >= 0.99


@each_path_keeping_rows
def test_a_new_class_far_from_the_old_rows_is_found(path):
    fitted = SketchNearestNeighbors(**path).fit(X)
    for shift in (2, 5, 1000):
        new, queries = np.split(curved(300, seed=2)[0] + shift, [200])
        model = deepcopy(fitted).partial_fit(new)
        assert recall(model.kneighbors(queries)[1], np.vstack([X, new]), queries) >= 0.99


@each_path
def test_single_rows_from_one_buffer_are_all_found_without_retuning(path, capsys):
    model, buffer = (
        SketchNearestNeighbors(verbose=1, **path).fit(X[:1000]),
        np.empty((1, X.shape[1])),
    )
    for row in X[1000:1040]:
        buffer[0] = row
        model.partial_fit(buffer)
    assert_array_equal(model.kneighbors(X[990:1040], 1)[1].ravel(), np.arange(990, 1040))
    assert "afresh" not in capsys.readouterr().out


def test_batches_may_differ_in_dtype_and_format():
    batches = (9 * X[:50]).astype(np.uint8), sparse.coo_array(-X[50:80]), X[80:200].astype("f")
    model = SketchNearestNeighbors()
    for batch in batches:
        model.partial_fit(batch)
    rows = np.vstack([batches[0], -X[50:80], batches[2]])
    assert_true_neighbours(model.kneighbors(QUERIES), rows, QUERIES)


def test_a_regressor_grows_to_what_one_fit_gives():
    targets, model = X[:300, :2], SketchKNeighborsRegressor()
    model.partial_fit(X[:100], targets[:100]).partial_fit(X[100:300], targets[100:])
    whole = SketchKNeighborsRegressor().fit(X[:300], targets)
    assert_allclose(model.predict(QUERIES), whole.predict(QUERIES))


@each_path
def test_a_failed_partial_fit_leaves_the_model_as_it_was(path, monkeypatch):
    model = SketchKNeighborsClassifier(**path).fit(X[:500], Y[:500])
    before = model.predict_proba(QUERIES)
    for arguments, message in [
        ((X[:9] * np.nan, Y[:9]), "NaN"),
        ((X[:9, 1:], Y[:9]), "features"),
        ((X[:9], Y[:8]), "inconsistent"),
        ((X[:9], Y[:9] + 9), "not among the classes"),
        ((X[:9], Y[:9], ["a"]), "same kind"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.partial_fit(*arguments)

    def interrupt(search):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(type(model._index), "report", interrupt)
        model.partial_fit(X[500:600], Y[500:600])
    assert model.n_samples_fit_ == 500
    assert_array_equal(model.predict_proba(QUERIES), before)


def test_the_first_partial_fit_needs_the_classes():
    with pytest.raises(ValueError, match="classes must be passed"):
        SketchKNeighborsClassifier().partial_fit(X, Y)

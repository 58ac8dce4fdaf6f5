"""Models that are opened as memory maps, while their files come and go."""

import mmap
import os
import re

import joblib
import numpy as np
import pytest
from joblib.externals.loky.process_executor import BrokenProcessPool
from numpy.testing import assert_array_equal
from scipy import sparse
from sklearn import config_context

import lpsketch
from lpsketch import SketchKNeighborsRegressor, SketchNearestNeighbors
from lpsketch._exact.scan.power_bounds import ProductBound
from tests.helpers import curved

X, Y = curved(400, 8)
MODELS = {
    "regressor": (SketchKNeighborsRegressor(1), "predict"),
    "sketches": (SketchKNeighborsRegressor(1, rerank=False, n_components=8), "predict"),
    "cv": (lpsketch.SketchKNeighborsRegressorCV(1), "predict"),
    "transformer": (lpsketch.LpSketchTransformer(8, random_state=0, center=True), "transform"),
}
each_model = pytest.mark.parametrize(("model", "method"), MODELS.values(), ids=MODELS)


def opened(model, file):
    joblib.dump(model, file)
    return joblib.load(file, mmap_mode="r")


def in_a_worker(function):
    return joblib.Parallel(2)([joblib.delayed(function)(X[:9])])[0]


def test_a_sparse_index_takes_few_maps_and_serves_any_number_of_threads(tmp_path, monkeypatch):
    rng, maps = np.random.RandomState(0), []
    entries = rng.rand(180000), (np.arange(60000).repeat(3), rng.randint(900, size=180000))
    rows = sparse.csr_array(entries)
    model = SketchNearestNeighbors(metric="cosine", n_jobs=64).fit(rows)
    with config_context(working_memory=16):
        expected = model.build_index().kneighbors(rows[:20])

    class Counted(mmap.mmap):
        def __init__(self, *arguments, **options):
            maps.append(None)

    monkeypatch.setattr(mmap, "mmap", Counted)
    loaded = opened(model, tmp_path / "model").set_params(n_jobs=1)
    assert 0 < len(maps) < 10
    monkeypatch.setattr(ProductBound, "encode_rows", lambda *_: pytest.fail("it was built again"))
    assert_array_equal(loaded.kneighbors(rows[:20]), expected)


@pytest.mark.xdist_group("workers")
@each_model
def test_a_worker_never_answers_from_the_file_that_has_replaced_a_models(model, method, tmp_path):
    file = tmp_path / "model"
    old = opened(model.fit(X, Y), file)
    expected = getattr(old, method)(X[:9])
    assert_array_equal(in_a_worker(getattr(old, method)), expected)
    joblib.dump(model.fit(X + (method == "transform"), Y + 1), tmp_path / "new")
    os.replace(tmp_path / "new", file)
    assert_array_equal(getattr(old, method)(X[:9]), expected)
    with pytest.raises(BrokenProcessPool) as caught:
        in_a_worker(getattr(old, method))
    assert f"{file} has been replaced" in str(caught.value.__cause__)


@each_model
def test_a_mapped_model_may_replace_its_own_file_by_a_rename(model, method, tmp_path):
    file, expected = tmp_path / "model", getattr(model.fit(X, Y), method)(X)
    joblib.dump(opened(model, file), tmp_path / "new")
    os.replace(tmp_path / "new", file)
    for mmap_mode in (None, "r"):
        assert_array_equal(getattr(joblib.load(file, mmap_mode=mmap_mode), method)(X), expected)


@each_model
def test_dumping_a_model_over_its_own_file_names_that_file(model, method, tmp_path):
    file = tmp_path / "model"
    model = opened(model.fit(X, Y), file)
    for use in (lambda: joblib.dump(model, file), lambda: getattr(model, method)(X)):
        with pytest.raises(ValueError, match=f"{re.escape(str(file))}.*rename"):
            use()

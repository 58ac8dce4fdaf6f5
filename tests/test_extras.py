import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

BENCHMARKS = Path(__file__).parents[1] / "benchmarks"

WITHOUT_EXTRAS = """
import sys
sys.modules.update(dict.fromkeys(["dask", "matplotlib"]))
import numpy as np, lpsketch

X = np.random.RandomState(0).rand(300, 8)
model = lpsketch.SketchNearestNeighbors(projection="learned").fit(X)
print(model.kneighbors(X[:20], 1)[1].ravel().tolist() == list(range(20)))
for call in (
    lambda: lpsketch.distributed,
    lambda: lpsketch.plot.DistanceDisplay.from_estimator(lpsketch.LpSketchTransformer(), X),
):
    try:
        call()
    except ImportError as error:
        print(error)
"""
SMALL_JOB = """
import sys, lpsketch
lpsketch.SketchKNeighborsClassifier(1).fit([[0], [1]], [0, 1]).predict([[1]])
print(sorted({"numba", "dask", "matplotlib"} & set(sys.modules)))
"""


def run(code, monkeypatch):
    monkeypatch.delenv("LPSKETCH_KERNELS", raising=False)
    return subprocess.check_output([sys.executable, "-c", code], text=True).splitlines()


def test_search_needs_no_extra_and_what_does_says_which(monkeypatch):
    worked, *errors = run(WITHOUT_EXTRAS, monkeypatch)
    assert worked == "True"
    for extra, error in zip(["dask", "plot"], errors, strict=True):
        assert f'pip install ".[{extra}]"' in error


def test_a_small_job_imports_neither_numba_nor_an_extra(monkeypatch):
    assert run(SMALL_JOB, monkeypatch) == ["[]"]


@pytest.mark.parametrize("file", sorted(BENCHMARKS.glob("[a-z]*.py")), ids=lambda file: file.stem)
def test_each_benchmark_can_be_imported(file):
    try:
        import_module(f"benchmarks.{file.stem}")
    except ModuleNotFoundError as error:
        if error.name not in ("faiss", "matplotlib", "nmslib", "psutil", "pynndescent", "simsimd"):
            raise
        pytest.skip(f"{error.name} is in the extra bench")

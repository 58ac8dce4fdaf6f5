"""The examples run from start to end, those that need real data on tiny made-up files."""

import runpy
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse

from examples import real_data
from tests.helpers import curved

FOLDER = Path(real_data.__file__).parent


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    rng, (X, y) = np.random.RandomState(0), curved(80)
    labels = {"y_train": y[:60] % 2, "y_test": y[60:] % 2}
    for name in ("mnist", "letter", "usps", "gisette_valid"):
        np.savez(tmp_path / name, X_train=X[:60], X_test=X[60:], **labels)
    words = "-".join(real_data.WORD_PAIRS).split("-")
    counts = sparse.csr_array(rng.poisson(1, (80, len(words))))
    arrays = {
        f"{key}_{part}": getattr(rows, part)
        for key, rows in (("X_train", counts[:60]), ("X_test", counts[60:]))
        for part in ("data", "indices", "indptr", "shape")
    }
    for name in ("news20", "basehock"):
        np.savez(tmp_path / name, vocabulary=words, **arrays, **labels)
    monkeypatch.setenv("LPSKETCH_DATA", str(tmp_path))
    monkeypatch.syspath_prepend(FOLDER)
    monkeypatch.chdir(tmp_path)

    def run_script(name, *arguments):
        monkeypatch.setattr("sys.argv", [name, *arguments])
        runpy.run_path(FOLDER / f"{name}.py", run_name="__main__")
        return capsys.readouterr().out

    return run_script


def last_numbers(printed, lines):
    return [float(line.split()[-1]) for line in printed.splitlines()[lines]]


def test_the_demo(run, monkeypatch):
    def small(n_rows, n_queries, side=28):
        return real_data.distorted_digits(2000, 200, min(side, 40))

    monkeypatch.setattr(import_module("real_data"), "distorted_digits", small)
    printed = run("demo")
    rows = [line.split()[-2:] for line in printed.splitlines() if line.startswith("p = ")]
    assert len(rows) == 3
    assert min(float(accuracy) for accuracy, _ in rows) > 0.85
    assert {same for _, same in rows} == {"100%"}
    sketched, exact = (
        [float(cell) for cell in line.split()[-2:]]
        for line in printed.splitlines()
        if line.startswith(("sketch pipeline", "exact search"))
    )
    assert sketched[1] > exact[1] - 0.04 > 0.8


def test_higher_orders_find_stuck_pixels_better(run):
    areas = last_numbers(run("anomaly_detection"), slice(1, None))
    assert areas[-1] > areas[0]


def test_the_svm_classifies_well_with_either_distance(run):
    assert min(last_numbers(run("kernel_svm"), slice(1, None))) > 0.95


def test_exact_search_finds_edited_copies_among_shingles(run):
    assert last_numbers(run("shingles"), slice(3, 4)) > [0.95]


@pytest.mark.filterwarnings("ignore:Mind that for 0 < p < 1")
@pytest.mark.parametrize(
    ("name", "figures"),
    [("embedding", 1), ("paper_figure1", 1), ("paper_experiment1", 1), ("paper_experiments2_3", 2)],
)
def test_figures_are_saved(run, tmp_path, name, figures):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    run(name, *["--repeats", "2"] * ("experiment" in name))
    pyplot.close("all")
    assert len(list(tmp_path.glob("*.png"))) == figures


def test_missing_data_is_fetched_or_else_explained(monkeypatch):
    def offline(*arguments, **options):
        raise OSError("no network")

    monkeypatch.delenv("LPSKETCH_DATA", raising=False)
    table = np.ones((20000, 16)), np.full(20000, "A")
    texts = SimpleNamespace(data=["Low pay", "low pay, high rent"], target=np.array([0, 1]))
    monkeypatch.setattr(real_data, "fetch_openml", lambda *arguments, **options: table)
    monkeypatch.setattr(real_data, "fetch_20newsgroups", lambda **options: texts)
    assert real_data.load("letter").X_test.shape == (5000, 16)
    assert real_data.load("news20:tfidf").vocabulary.tolist() == ["low", "pay"]
    monkeypatch.setattr(real_data, "fetch_openml", offline)
    for name in ("letter", "scmixology"):
        with pytest.raises(SystemExit, match="Set LPSKETCH_DATA"):
            real_data.load(name)

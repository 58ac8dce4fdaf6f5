"""The examples run from start to end, those that need real data on tiny made-up files."""

import runpy
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.metrics import silhouette_score

from examples import real_data
from tests.helpers import curved, true_neighbours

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


def test_grouped_folds_report_an_honest_score_and_class_weights_find_the_rare_class(run):
    lines = run("table").splitlines()[1:]
    naive, careful = ([float(cell) for cell in line.split()[-3:]] for line in lines)
    assert naive[0] - naive[1] > 0.1 > abs(careful[0] - careful[1])
    assert careful[2] > 0.6 > 0.3 > naive[2]


def test_the_svm_classifies_well_with_either_distance(run):
    assert min(last_numbers(run("kernel_svm"), slice(1, None))) > 0.95


def test_exact_search_finds_edited_copies_among_shingles(run):
    assert last_numbers(run("shingles"), slice(3, 4))[0] > 0.95


@pytest.fixture
def figures(run, tmp_path):
    """Runs an example, and gives the figures that it has drawn and saved."""
    pyplot = pytest.importorskip("matplotlib.pyplot")

    def drawn_by(*command):
        pyplot.close("all")
        run(*command)
        assert len(list(tmp_path.glob("*.png"))) == len(pyplot.get_fignums())
        return [pyplot.figure(number) for number in pyplot.get_fignums()]

    yield drawn_by
    pyplot.close("all")


def heights(ax):
    return {line.get_label(): np.array(line.get_ydata()) for line in ax.lines}


def true_error(name, m, p):
    """In percent, of a vote between two classes."""
    X, y, queries, y_test, _ = real_data.load(name)
    votes = y[true_neighbours(X, queries, m, p)[1]].mean(axis=1) > 0.5
    return 100 * np.mean(votes != y_test)


def test_the_embedding_draws_each_digit_apart_from_the_others(figures):
    [figure] = figures("embedding")
    groups = [dots.get_offsets() for dots in figure.axes[0].collections]
    assert len(groups) == 5
    labels = np.arange(5).repeat(list(map(len, groups)))
    assert silhouette_score(np.vstack(groups), labels) > 0.4


def test_figure_1_draws_the_true_error_at_each_p(figures):
    [figure] = figures("paper_figure1")
    orders, drawn = [0.5, 1, 2, 3, 4, 5, 6, 8, 10, np.inf], heights(figure.axes[0])
    for m, errors in zip([1, 5, 10, 20], drawn.values(), strict=False):
        assert_allclose(errors, [true_error("mnist", m, p) for p in orders], atol=1e-9)
    assert drawn["chosen by leave-one-out"] in np.concatenate([*drawn.values()][:4])


def test_experiment_1_draws_simulations_that_agree_with_its_theory(figures):
    [figure] = figures("paper_experiment1", "--repeats", "4")
    # By pair of words, method, dots or line, and k.
    errors = np.array([[*heights(ax).values()] for ax in figure.axes[:10]]).reshape(10, 9, 2, 4)
    ratios = errors[:, :, 0] / errors[:, :, 1]
    of_sketches, of_sampling = ratios[:, :7, 2:].mean(axis=(0, 2)), ratios[:, 7, 0].mean()
    assert (abs(np.log2([*of_sketches, of_sampling])) < 1.5).all()


def test_experiments_2_and_3_draw_errors_that_approach_the_exact_ones(figures):
    gisette, basehock = figures("paper_experiments2_3", "--repeats", "2")
    for figure, name in ((gisette, "gisette_valid"), (basehock, "basehock:tfidf")):
        drawn = [heights(ax) for ax in figure.axes[:4]]
        exact = [true_error(name, m, 4) for m in (1, 5, 10, 20)]
        assert_allclose([each["exact l4"][0] for each in drawn], exact, atol=1e-9)
        gaps = abs(np.array([each["no margins (1p)"] for each in drawn]).T - exact).mean(axis=1)
        assert gaps[-1] < min(gaps[0], 10)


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

"""`fit_transform` of the imputer beside scikit-learn's, and its growth beside a search's."""

import tracemalloc
from functools import partial

import numpy as np
from sklearn import config_context
from sklearn.impute import KNNImputer

from benchmarks.measuring import apart, by_turns, median_time, print_head, print_row, timed
from examples.real_data import load
from lpsketch import SketchKNNImputer, SketchNearestNeighbors

# The data, its rows, and the share of its cells that are missing.
JOBS = [
    ("campaign", 8000, 0.1),
    ("campaign", 8000, 0.5),
    ("glosses", 4000, 0.1),
    ("mnist", 3000, 0.1),
]
WORKING_MEMORY, ROUNDS = 64, 11


def with_gaps(name: str, n_rows: int, share: float) -> np.ndarray:
    X = load(name).X[:n_rows].astype(np.float64)
    return np.where(np.random.RandomState(0).rand(*X.shape) < share, np.nan, X)


def beside_scikit_learn(name: str, n_rows: int, share: float) -> None:
    X = with_gaps(name, n_rows, share)
    first = timed(SketchKNNImputer().fit_transform, X)[0]
    ours, found = median_time(SketchKNNImputer().fit_transform, X)
    theirs, expected = timed(KNNImputer().fit_transform, X)
    agreement = np.isclose(found, expected)[np.isnan(X)].mean()
    print_row(name, X.shape, share, first, ours, theirs, theirs / ours, f"{agreement:.4f}")


def impute(X: np.ndarray) -> None:
    SketchKNNImputer().fit_transform(X)


def search(X: np.ndarray) -> None:
    SketchNearestNeighbors(metric="nan_euclidean").fit(X).kneighbors(X)


def megabytes(X: np.ndarray) -> float:
    imputer = SketchKNNImputer().fit(X)
    with config_context(working_memory=WORKING_MEMORY):
        tracemalloc.start()
        imputer.transform(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return (peak - X.nbytes) / 2**20


def growth() -> None:
    tables = [with_gaps("campaign", n_rows, 0.1) for n_rows in (3200, 32000)]
    times = iter(by_turns([partial(job, X) for X in tables for job in (impute, search)], ROUNDS))
    for X in tables:
        print_row(len(X), next(times), next(times), megabytes(X))


if __name__ == "__main__":
    columns = ["as a first job", "again", "scikit-learn", "speed-up", "equal values, ties included"]
    print_head("Seconds", ["data", "shape", "missing", *columns])
    for job in JOBS:
        apart(beside_scikit_learn, *job)
    columns = ["rows", "imputing, s", "searching, s", f"MB beyond the output, of {WORKING_MEMORY}"]
    print_head("campaign, a tenth missing", columns)
    apart(growth, kernels="numba")

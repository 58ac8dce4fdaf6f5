"""All distances between 1000 and 10000 rows, beside SciPy, scikit-learn, FAISS and SimSIMD."""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import faiss
import numpy as np
import simsimd
from scipy.spatial.distance import cdist
from sklearn import metrics

from benchmarks.measuring import apart, by_turns, print_head, print_row, scaled_time
from examples.real_data import load
from lpsketch import pairwise_distances

N_QUERIES, N_ROWS, ROUNDS = 1000, 10000, 5
# The arguments of each metric, and its kind in FAISS.
METRICS = {
    "cityblock": ({}, faiss.METRIC_L1),
    "chebyshev": ({}, faiss.METRIC_Linf),
    "minkowski": ({"p": 2.7}, faiss.METRIC_Lp),
    "canberra": ({}, faiss.METRIC_Canberra),
    "jaccard": ({}, faiss.METRIC_Jaccard),
    "euclidean": ({}, faiss.METRIC_L2),
    "cosine": ({}, None),
}
IN_SCIKIT_LEARN = ("cityblock", "euclidean", "cosine")  # it hands the others to `cdist`


def by_simsimd(X: np.ndarray, Y: np.ndarray, metric: str) -> Callable[[], Any] | None:
    """It gets its bits already packed, and leaves out the root of a Euclidean distance."""
    if metric == "jaccard":
        X, Y = np.packbits(X, axis=1), np.packbits(Y, axis=1)
        return partial(simsimd.cdist, X, Y, "jaccard", dtype="bin8", threads=2)
    name = {"euclidean": "sqeuclidean", "cosine": "cosine"}.get(metric)
    return partial(simsimd.cdist, X, Y, name, threads=2) if name else None


def run(name: str, width: int | None) -> None:
    data = load(name)
    rows = data.X_test[:N_QUERIES, :width], data.X[:N_ROWS, :width]
    for metric, (options, kind) in METRICS.items():
        X, Y = (A > 0 if metric == "jaccard" else np.ascontiguousarray(A, "f") for A in rows)
        ours = partial(pairwise_distances, X, Y, metric, **options)
        by_scipy, true = scaled_time(partial(cdist, XB=Y, metric=metric, **options), X)
        np.testing.assert_allclose(ours()[: len(true)], true, rtol=1e-9, atol=1e-12)
        theirs = partial(metrics.pairwise_distances, X, Y, metric)
        jobs = [ours, theirs if metric in IN_SCIKIT_LEARN else None, by_simsimd(X, Y, metric)]
        times = iter(by_turns(list(filter(None, jobs)), ROUNDS))
        own, *others = (job and next(times) for job in jobs)
        flat = partial(faiss.pairwise_distances, xb=Y.astype("f"), metric=kind, metric_arg=2.7)
        by_faiss = kind and scaled_time(flat, X.astype("f"))[0]
        print_row(X.shape[1], metric, own, by_scipy, by_scipy / own, *others, by_faiss)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", default="glosses")
    parser.add_argument("--kernels", default="numba", choices=["numba", "numpy"])
    arguments = parser.parse_args()
    peers = ["cdist, scaled", "speed-up", "scikit-learn", "SimSIMD", "FAISS, scaled"]
    print_head("Seconds, for rows in float32", ["columns", "metric", "lpsketch", *peers])
    for width in (None, 10):
        apart(run, arguments.data, width, kernels=arguments.kernels)

"""Exact queries at every p, as multiples of the speed of exact float32 products."""

import argparse
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from benchmarks import measuring
from benchmarks.measuring import N_NEIGHBORS, apart, by_turns, print_head, print_row
from examples.real_data import load
from lpsketch import SketchNearestNeighbors

ORDERS = [0.5, 1, 2, 2.7, 4, np.inf]
SETS = [
    *("mnist", "glosses", "campaign", "cover", "patches", "grey_photos", "tokens", "cifar10_5k"),
    *("usps", "letter", "gisette_valid", "isolet1", "scmixology", "basehock", "news20:tfidf"),
]
N_QUERIES, ROUNDS = 2000, 5


def faiss_flat_seconds(X: Any, queries: Any, p: float) -> float:
    import faiss

    index = faiss.IndexFlat(X.shape[1], faiss.METRIC_L1 if p == 1 else faiss.METRIC_L2)
    index.add(X.astype("f"))
    return measuring.scaled_time(
        lambda few: index.search(few.astype("f"), N_NEIGHBORS)[1], queries
    )[0]


def run(name: str, with_faiss: bool) -> list[float]:
    """All take turns, after a first call that builds any index."""
    X, _, queries, _, _ = load(name)
    queries = queries[:N_QUERIES]
    models = [SketchNearestNeighbors(n_neighbors=N_NEIGHBORS, p=p).fit(X) for p in ORDERS]
    jobs = [partial(model.kneighbors, queries) for model in models]
    for job in jobs:
        job()
    baseline, *seconds = by_turns([measuring.exact_products(X, queries), *jobs], ROUNDS)
    if with_faiss and not sparse.issparse(X):
        seconds += [faiss_flat_seconds(X, queries, p) for p in (1, 2)]
    return [baseline, *(baseline / each for each in seconds)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", default=SETS)
    parser.add_argument("--faiss", action="store_true", help="time FAISS Flat at p = 1 and 2 too")
    arguments = parser.parse_args()
    peers = ["FAISS Flat, 1", "FAISS Flat, 2"] if arguments.faiss else []
    print_head(f"Up to {N_QUERIES} queries", ["data", "products s", *map(str, ORDERS), *peers])
    for name in arguments.sets:
        print_row(name, *apart(run, name, arguments.faiss, kernels="numba"))

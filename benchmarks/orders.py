"""Exact queries at every p, beside scikit-learn, FAISS Flat and exact float32 products."""

import argparse
from functools import partial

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
PEER_ORDERS = [1, 2]  # at other finite p, both libraries are far slower
N_QUERIES, ROUNDS = 2000, 3


def run(name: str, with_faiss: bool) -> tuple[list[float | None], float]:
    """The seconds of each search, and those of the products. We take turns with the products."""
    X, _, queries, _, _ = load(name)
    queries = queries[:N_QUERIES]
    models = [SketchNearestNeighbors(n_neighbors=N_NEIGHBORS, p=p).fit(X) for p in ORDERS]
    jobs = [partial(model.kneighbors, queries) for model in models]
    for job in jobs:  # this builds any index
        job()
    products, *own = by_turns([measuring.exact_products(X, queries), *jobs], ROUNDS)
    theirs = [measuring.scikit_learn(X, queries, p)[1] for p in PEER_ORDERS]
    has_faiss = with_faiss and not sparse.issparse(X)
    flat = [measuring.faiss_flat(X, queries, p)[1] if has_faiss else None for p in PEER_ORDERS]
    return [*own, *theirs, *flat], products


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", default=SETS)
    parser.add_argument("--faiss", action="store_true", help="time FAISS Flat at p = 1 and 2 too")
    arguments = parser.parse_args()
    orders = [f"p = {p:g}" for p in ORDERS]
    peers = [f"{peer}, p = {p}" for peer in ("scikit-learn", "FAISS Flat") for p in PEER_ORDERS]
    print_head(f"Seconds for up to {N_QUERIES} queries", ["data", *orders, *peers])
    multiples = {}
    for name in arguments.sets:
        seconds, products = apart(run, name, arguments.faiss, kernels="numba")
        print_row(name, *seconds)
        multiples[name] = [products / each for each in seconds[: len(ORDERS)]]
    print_head("Our speed, as a multiple of that of exact products", ["data", *orders])
    for name, row in multiples.items():
        print_row(name, *row)

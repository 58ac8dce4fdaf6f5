"""The main job: fit, then find 10 exact neighbours of every test row, beside scikit-learn."""

import argparse
import os

import numpy as np

from benchmarks import measuring
from benchmarks.measuring import N_NEIGHBORS, median_time, print_head, print_row
from examples.real_data import load
from lpsketch import SketchNearestNeighbors


def report(name: str, orders: list[float], with_faiss: bool) -> None:
    X, _, queries, _, _ = load(name)
    title = f"{name}: {X.shape[0]} x {X.shape[1]}, {queries.shape[0]} queries; fit included"
    peers = ["FAISS Flat s, scaled"] if with_faiss else []
    print_head(title, ["p", "lpsketch s", "scikit-learn s, scaled", "speed-up", "recall", *peers])
    for p in orders:
        measuring.warm_up(X, p)
        model = SketchNearestNeighbors(n_neighbors=N_NEIGHBORS, p=p)
        ours, (_, indices) = median_time(lambda model=model: model.fit(X).kneighbors(queries))
        fit, query, theirs = measuring.scikit_learn(X, queries, p)
        # Recall is judged by scikit-learn's neighbours, on the queries that it answered.
        limits = measuring.distances(X, queries, theirs[:, -1:], p)[:, 0]
        recall = measuring.recall(X, queries, indices, limits, p)
        flat = [sum(measuring.faiss_flat(X, queries, p))] if with_faiss else []
        print_row(f"{p:g}", ours, fit + query, (fit + query) / ours, f"{recall:.4f}", *flat)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", help="mnist or, without LPSKETCH_DATA, made-up digits")
    parser.add_argument("--p", type=float, nargs="+", default=[0.5, 1, 2, 2.7, 4, np.inf])
    parser.add_argument("--faiss", action="store_true", help="time FAISS Flat too")
    arguments = parser.parse_args()
    for name in arguments.sets or ["mnist" if os.environ.get("LPSKETCH_DATA") else "digits"]:
        report(name, arguments.p, arguments.faiss)

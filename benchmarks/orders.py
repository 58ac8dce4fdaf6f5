"""Every p, exact and with `projection="learned"`, as multiples of the speed of exact products."""

import argparse
from typing import Any

import numpy as np

from benchmarks import measuring
from benchmarks.measuring import FAST, N_NEIGHBORS, apart, print_head, print_row, timed
from examples.real_data import load
from lpsketch import SketchNearestNeighbors

ORDERS = [0.5, 1, 1.5, 2, 2.7, 3, 4, np.inf]


def run(name: str, p: float, n_queries: int) -> tuple[list[float], float, float]:
    """The query times of exact and of learned search, then the learned one's fit and recall."""
    X, _, queries, _, _ = load(name)
    queries, seconds, found = queries[:n_queries], [], []
    measuring.warm_up(X, p)
    for options in ({"target_recall": 1.0}, {"projection": "learned"}):
        model = SketchNearestNeighbors(n_neighbors=N_NEIGHBORS, p=p, **options)
        fit = timed(model.fit, X)[0]
        query, answer = measuring.median_time(model.kneighbors, queries)
        seconds, found = [*seconds, query], [*found, answer]
    return seconds, fit, measuring.recall(X, queries, found[1][1], found[0][0][:, -1], p)


def report(name: str, options: Any) -> None:
    X, _, queries, _, _ = load(name)
    queries = queries[: options.queries]
    baseline = apart(measuring.exact_products_seconds, X, queries)
    title = f"{name}, {queries.shape[0]} queries: exact float32 products take {baseline:.3g} s"
    columns = ["p", "exact", "learned", "its fit s", "its recall"]
    print_head(title, [*columns, "exact s", "learned s", "scikit-learn s, scaled"])
    for p in options.p:
        seconds, fit, recall = apart(run, name, p, options.queries, kernels=options.kernels)
        theirs = apart(measuring.scikit_learn, X, queries, p)[1]
        speed_ups = (baseline / each for each in seconds)
        print_row(f"{p:g}", *speed_ups, fit, f"{recall:.4f}", *seconds, theirs)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", default=["mnist", "tokens"])
    parser.add_argument("--p", type=float, nargs="+", default=ORDERS)
    parser.add_argument("--queries", type=int, default=10000)
    parser.add_argument("--kernels", choices=["numba", "numpy"], default=FAST)
    arguments = parser.parse_args()
    for name in arguments.sets:
        report(name, arguments)

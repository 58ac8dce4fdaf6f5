"""The main job: fit, then find 10 neighbours at p = 4, beside exact products and scikit-learn."""

import argparse
from typing import Any, NamedTuple

import numpy as np

from benchmarks import measuring
from benchmarks.measuring import KERNELS, N_NEIGHBORS, apart, print_head, print_row
from examples.real_data import load
from lpsketch import SketchKNeighborsClassifier

SETS = [
    *("mnist", "patches", "grey_photos", "tokens", "cifar10_5k", "usps", "letter"),
    *("gisette_valid", "isolet1", "scmixology", "basehock", "news20", "news20:tfidf"),
]


class Run(NamedTuple):
    choice: str
    fit: float
    query: float
    distances: np.ndarray
    indices: np.ndarray
    megabytes: float


def run(name: str, options: dict[str, Any]) -> Run:
    data, model = load(name), SketchKNeighborsClassifier(N_NEIGHBORS, **options)
    fit = measuring.timed(model.fit, data.X, data.y)[0]
    query, found = measuring.median_time(model.kneighbors, data.X_test)
    choice = f"k = {model.n_components_}" if model.search_ == "sketch" else "exact"
    return Run(choice, fit, query, *found, measuring.peak_megabytes())


def report(name: str) -> None:
    X, _, queries, _, _ = load(name)
    columns = ["method", "search", "fit s", "queries s", "speed-up", "recall", "peak MB"]
    print_head(f"{name}: {X.shape[0]} x {X.shape[1]}, {queries.shape[0]} queries", columns)
    if len(KERNELS) > 1:
        apart(measuring.warm_up, X, kernels="numba")
    baseline = apart(measuring.exact_products_seconds, X, queries)
    exact = apart(run, name, {"target_recall": 1.0}, kernels=measuring.FAST)
    limits = exact.distances[:, -1]
    runs = {f"lpsketch, {key}": apart(run, name, {}, kernels=k) for key, k in KERNELS.items()}
    for method, one in (runs | {"lpsketch, `target_recall=1.0`": exact}).items():
        recall = f"{measuring.recall(X, queries, one.indices, limits):.4f}"
        print_row(
            method, one.choice, one.fit, one.query, baseline / one.query, recall, one.megabytes
        )
    print_row("exact float32 products", "nearest only", None, baseline, 1, None, None)
    fit, query, indices = apart(measuring.scikit_learn, X, queries, 4)
    scaled = f"scaled from {len(indices)} queries" if len(indices) < len(limits) else "exact"
    recall = f"{measuring.recall(X, queries, indices, limits):.4f}"
    print_row("scikit-learn", scaled, fit, query, baseline / query, recall, None)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", default=["mnist"], help=f'"all", or some of {SETS}')
    names = parser.parse_args().sets
    for name in SETS if names == ["all"] else names:
        report(name)

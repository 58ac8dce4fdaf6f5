"""The main job: fit, then find 10 neighbours, beside exact products and scikit-learn."""

import argparse
from typing import Any, NamedTuple

import numpy as np

from benchmarks import measuring
from benchmarks.measuring import KERNELS, N_NEIGHBORS, apart, print_head, print_row
from examples.real_data import load
from lpsketch import SketchKNeighborsClassifier

SETS = [
    *("mnist", "patches", "cifar10_5k", "usps", "letter", "gisette_valid", "isolet1"),
    *("scmixology", "basehock", "news20", "news20:tfidf"),
]


class Run(NamedTuple):
    choice: str
    fit: float
    query: float
    distances: np.ndarray
    indices: np.ndarray
    labels: np.ndarray
    megabytes: float


def run(name: str, options: dict[str, Any]) -> Run:
    data, model = load(name), SketchKNeighborsClassifier(N_NEIGHBORS, **options)
    fit = measuring.timed(model.fit, data.X, data.y)[0]
    query, found = measuring.median_time(model.kneighbors, data.X_test)
    choice = "exact"
    if model.search_ == "sketch":
        choice = f"k = {model.n_components_}, {model.n_candidates_} candidates"
    return Run(choice, fit, query, *found, model.predict(data.X_test), measuring.peak_megabytes())


def compile_kernels(name: str, p: int) -> None:
    """Fill numba's cache on disk, as any first use does."""
    data = load(name)
    model = SketchKNeighborsClassifier(p=p, n_components=4, n_candidates=20)
    model.fit(data.X[:500], data.y[:500]).predict(data.X_test[:100])


def report(name: str, p: int) -> None:
    X, _, queries, y_test, _ = load(name)
    print_head(
        f"{name}: {X.shape[0]} x {X.shape[1]}, {queries.shape[0]} queries, p = {p}",
        [
            "method",
            "search",
            "fit s",
            "queries s",
            "speed-up",
            "with fit",
            "recall",
            "same labels",
            "error",
            "peak MB",
        ],
    )
    if len(KERNELS) > 1:
        apart(compile_kernels, name, p, kernels="numba")
    baseline = apart(measuring.exact_products_seconds, X, queries, p)
    exact = apart(run, name, {"p": p, "target_recall": 1.0})
    limits = exact.distances[:, -1]
    runs = {f"lpsketch, {key}": apart(run, name, {"p": p}, kernels=k) for key, k in KERNELS.items()}
    for method, one in (runs | {"lpsketch, `target_recall=1.0`": exact}).items():
        speeds = one.fit, one.query, baseline / one.query, baseline / (one.fit + one.query)
        recall = measuring.recall(X, queries, one.indices, limits, p)
        shares = recall, np.mean(one.labels == exact.labels), np.mean(one.labels != y_test)
        print_row(method, one.choice, *speeds, *(f"{x:.4f}" for x in shares), one.megabytes)
    print_row("exact float32 products", "nearest only", None, baseline, 1, 1, *[None] * 4)
    fit, query, indices = apart(measuring.scikit_learn, X, queries, p)
    scaled = f"scaled from {len(indices)} queries" if len(indices) < len(limits) else "exact"
    speeds = fit, query, baseline / query, baseline / (fit + query)
    recall = measuring.recall(X, queries, indices, limits, p)
    print_row("scikit-learn", scaled, *speeds, f"{recall:.4f}", *[None] * 3)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", default=["mnist"], help=f'"all", or some of {SETS}')
    parser.add_argument("--p", type=int, default=4)
    arguments = parser.parse_args()
    for name in SETS if arguments.sets == ["all"] else arguments.sets:
        report(name, arguments.p)

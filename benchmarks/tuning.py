"""Tuning by leave-one-out: what more settings cost, and a whole grid beside scikit-learn's."""

import sys
import warnings
from typing import Any

import numpy as np
from sklearn.neighbors import KNeighborsClassifier

from benchmarks.measuring import print_head, print_row, scaled_time, timed
from examples.real_data import Data, load
from lpsketch import SketchKNeighborsClassifierCV

NEIGHBOURS = [1, 3, 5, 10, 20]
ORDERS = [0.5, 1, 2, 3, 4, 8, np.inf]
FOLDS = 5  # GridSearchCV's default


def tuned(data: Data, n_neighbors: Any, weights: Any, p: Any, **options: Any) -> tuple[float, Any]:
    model = SketchKNeighborsClassifierCV(n_neighbors, weights=weights, p=p, **options)
    return timed(model.fit, data.X, data.y)


def more_settings(name: str, data: Data) -> None:
    """The one setting is the largest m, which decides the cost of the search."""
    print_head(f"{name}, seconds to tune at one p", ["p", "one setting", "ten settings", "ratio"])
    for p in (1, 4):
        tuned(data, 1, "uniform", p)  # so that neither side pays for loading the kernels
        one = tuned(data, max(NEIGHBOURS), "uniform", p)[0]
        ten = tuned(data, NEIGHBOURS, ["uniform", "distance"], p)[0]
        print_row(p, one, ten, ten / one)


def grid_search_seconds(data: Data, p: float) -> float:
    """`GridSearchCV` over `NEIGHBOURS`, scaled from some queries of one fold at the middle m."""
    X, held_out = data.X.astype(float), len(data.y) // FOLDS
    model = KNeighborsClassifier(NEIGHBOURS[len(NEIGHBOURS) // 2], p=p, n_jobs=-1)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Mind that for 0 < p < 1")
        fit = timed(model.fit, X[held_out:], data.y[held_out:])[0]
        return (fit + scaled_time(model.predict, X[:held_out])[0]) * FOLDS * len(NEIGHBOURS)


def whole_grid(name: str, data: Data) -> None:
    title = f"{name}, {len(ORDERS)} values of p by {len(NEIGHBOURS)} of m"
    print_head(title, ["search", "seconds", "speed-up", "best p", "best m", "test accuracy"])
    theirs = sum(grid_search_seconds(data, p) for p in ORDERS)
    print_row(f"scikit-learn, {FOLDS} folds (scaled)", theirs, 1, None, None, None)
    seconds, model = tuned(data, NEIGHBOURS, "uniform", ORDERS)
    best, accuracy = model.best_params_, f"{model.score(data.X_test, data.y_test):.4f}"
    cells = seconds, theirs / seconds, f"{best['p']:g}", best["n_neighbors"], accuracy
    print_row("leave-one-out", *cells)


if __name__ == "__main__":
    for name in sys.argv[1:] or ["mnist"]:
        data = load(name)
        more_settings(name, data)
        whole_grid(name, data)

"""One query at a time, against one float32 pass over the sketches plus input validation."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.utils.validation import validate_data

from benchmarks.measuring import KERNELS, N_NEIGHBORS, apart, print_head, print_row
from examples.real_data import load
from lpsketch import SketchNearestNeighbors


def milliseconds(function: Callable[[Any], Any], queries: np.ndarray) -> float:
    times = []
    for query in queries[:, None]:
        start = time.perf_counter()
        function(query)
        times.append(time.perf_counter() - start)
    return 1000 * float(np.median(times))


def run() -> list[float]:
    data = load("mnist")
    model = SketchNearestNeighbors(n_neighbors=N_NEIGHBORS).fit(data.X)
    sketches = np.random.RandomState(0).rand(len(data.X), 3 * model.n_components_).astype("f")
    steps = (
        model.kneighbors,
        lambda query: sketches @ sketches[0],
        lambda query: validate_data(model, query, reset=False),
    )
    rounds = [[milliseconds(step, part) for step in steps] for part in np.split(data.X_test, 20)]
    query, scan, validation = np.median(rounds, axis=0).tolist()
    return [query, scan, validation, query / (scan + validation)]


if __name__ == "__main__":
    print_head("mnist, median ms", ["kernels", "query", "pass", "validation", "query / both"])
    for name, kernels in KERNELS.items():
        print_row(name, *apart(run, kernels=kernels))

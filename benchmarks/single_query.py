"""One query at a time on MNIST: the usual case, and a first call for far more neighbours."""

import numpy as np

from benchmarks.measuring import KERNELS, apart, print_head, print_row, timed
from examples.real_data import load
from lpsketch import SketchNearestNeighbors


def run(target: float) -> list[float]:
    X, _, queries, _, _ = load("mnist")
    model = SketchNearestNeighbors(n_neighbors=5, target_recall=target).fit(X)
    first = timed(model.kneighbors, queries[:1], 500)[0]
    usual = np.median([timed(model.kneighbors, query)[0] for query in queries[:500, None]])
    return [1000 * first, 1000 * float(usual)]


if __name__ == "__main__":
    columns = ["kernels", "search", "first call, 500 neighbours", "median call, 5 neighbours"]
    print_head("mnist, milliseconds", columns)
    for name, kernels in KERNELS.items():
        for search, target in {"defaults": 0.99, "exact": 1.0}.items():
            print_row(name, search, *apart(run, target, kernels=kernels))

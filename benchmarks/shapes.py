"""Where scikit-learn is at its best: our time for fit and queries together, over its time."""

from typing import Any

import numpy as np
from sklearn.neighbors import NearestNeighbors

from benchmarks import measuring
from benchmarks.measuring import KERNELS, N_NEIGHBORS, apart, print_head, print_row, timed
from examples.real_data import load
from lpsketch import SketchNearestNeighbors

ORDERS = 1, 2, 4, np.inf
CASES = [
    *((width, {"p": p}) for width in (2, 3, 8) for p in ORDERS),
    *(("letter", {"p": p}) for p in ORDERS),
    ("usps", {"metric": "euclidean"}),
    *(("usps", {"p": p, "metric_params": "weights"}) for p in (1, 2)),
]


def ratio(data: int | str, options: dict[str, Any]) -> tuple[float, float]:
    """scikit-learn's time, and ours over that. They take turns, and each time is a median."""
    rng = np.random.RandomState(0)
    if isinstance(data, int):
        X, queries = rng.rand(100000, data), rng.rand(10000, data)
    else:
        X, _, queries, _, _ = load(data)
    if "metric_params" in options:
        options = options | {"metric_params": {"w": rng.rand(X.shape[1])}}

    def job(kind: Any) -> np.ndarray:
        return kind(n_neighbors=N_NEIGHBORS, n_jobs=2, **options).fit(X).kneighbors(queries)[0]

    rounds: list[list[tuple[float, np.ndarray]]] = []
    while not rounds or (len(rounds) < 5 and rounds[0][0][0] < 2):
        rounds.append([timed(job, kind) for kind in (NearestNeighbors, SketchNearestNeighbors)])
    np.testing.assert_allclose(rounds[0][1][1], rounds[0][0][1], rtol=1e-4, atol=1e-4)
    theirs, ours = np.median([[seconds for seconds, _ in each] for each in rounds], axis=0)
    return float(theirs), float(ours / theirs)


if __name__ == "__main__":
    if len(KERNELS) > 1:
        apart(measuring.warm_up, load("letter").X, kernels="numba")
    print_head("With n_jobs=2", ["data", "arguments", "scikit-learn s", *KERNELS])
    for data, options in CASES:
        runs = [apart(ratio, data, options, kernels=kernels) for kernels in KERNELS.values()]
        name = data if isinstance(data, str) else f"100000 x {data}, uniform"
        print_row(name, options, runs[0][0], *(share for _, share in runs))

"""A first use on MNIST: compiling, loading numba, and one query at a time."""

import os
import tempfile

import numpy as np

from benchmarks.measuring import apart, print_head, print_row, timed
from examples.real_data import load
from lpsketch import SketchNearestNeighbors


def run(projection: str) -> list[float]:
    X, _, queries, _, _ = load("mnist")
    model = SketchNearestNeighbors(projection=projection)
    first = timed(lambda: model.fit(X).kneighbors(queries[:1]))[0]
    usual = np.median([timed(model.kneighbors, query)[0] for query in queries[:1000, None]])
    return [1000 * first, 1000 * float(usual)]


def first_job(p: float) -> list[float]:
    X, _, queries, _, _ = load("mnist")
    model = SketchNearestNeighbors(p=p)
    return [timed(lambda: model.fit(X).kneighbors(queries[:2000]))[0] for _ in range(2)]


if __name__ == "__main__":
    print_head("mnist, fit and 2000 queries", ["p", "first run s", "new process s", "warm s"])
    for p in (1, 2.7, 4):
        with tempfile.TemporaryDirectory() as empty_cache:
            os.environ["NUMBA_CACHE_DIR"] = empty_cache
            print_row(p, apart(first_job, p)[0], *apart(first_job, p))
    del os.environ["NUMBA_CACHE_DIR"]
    print_head(
        "mnist, in a new process", ["projection", "fit and one query, ms", "median query, ms"]
    )
    for projection in ("auto", "learned"):
        print_row(projection, *apart(run, projection))

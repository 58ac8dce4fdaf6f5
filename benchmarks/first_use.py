"""A first use on MNIST: compiling, loading numba, and a job too small for either."""

import os
import tempfile

from benchmarks.measuring import apart, print_head, print_row, timed
from examples.real_data import load
from lpsketch import SketchNearestNeighbors


def one_query(projection: str) -> float:
    X, _, queries, _, _ = load("mnist")
    model = SketchNearestNeighbors(projection=projection)
    return timed(lambda: model.fit(X).kneighbors(queries[:1]))[0]


def first_job(p: float) -> list[float]:
    X, _, queries, _, _ = load("mnist")
    model = SketchNearestNeighbors(p=p)
    return [timed(lambda: model.fit(X).kneighbors(queries[:2000]))[0] for _ in range(2)]


if __name__ == "__main__":
    print_head("mnist, fit and 2000 queries", ["p", "first run s", "new process s", "warm s"])
    for p in (1, 2, 2.7, 4):
        with tempfile.TemporaryDirectory() as empty_cache:
            os.environ["NUMBA_CACHE_DIR"] = empty_cache
            print_row(p, apart(first_job, p)[0], *apart(first_job, p))
    del os.environ["NUMBA_CACHE_DIR"]
    print_head("mnist, in a new process", ["projection", "fit and one query, s"])
    for projection in ("auto", "learned"):
        print_row(projection, apart(one_query, projection))

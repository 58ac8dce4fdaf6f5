"""The speed-up from a second thread, for each method of exact search."""

from functools import partial

import numpy as np

from benchmarks.measuring import N_NEIGHBORS, apart, by_turns, print_head, print_row
from examples.real_data import load
from lpsketch import SketchNearestNeighbors
from lpsketch._core.pairs import Nearest
from lpsketch._core.rows import Rows
from lpsketch._core.threads import Runner

# The data, the arguments, the number of queries, and whether an index is built.
JOBS = [
    ("mnist", {"p": 1}, 4000, True),
    ("mnist", {"p": 2}, 4000, True),
    ("mnist", {"metric": "jaccard"}, 4000, True),
    ("cover", {"p": 2}, 10000, True),
    ("news20:tfidf", {"p": 2}, 2000, False),
    ("gisette_valid", {"p": 1}, 200, False),
    ("mnist", {"p": 4}, 1, False),
]
ROUNDS = 5


def method_of(model: SketchNearestNeighbors, n_queries: int) -> str:
    search, found = model._index.segments[0].search, Nearest(n_queries, N_NEIGHBORS)
    queries = Rows(search.stored.take(np.arange(n_queries)))
    pruner = search.choose(queries, found, search.all_rows, Runner())
    return type(getattr(pruner, "bound", pruner)).__name__


def run(name: str, options: dict, n_queries: int, is_built: bool) -> None:
    X, _, queries, _, _ = load(name)
    models = [SketchNearestNeighbors(n_neighbors=N_NEIGHBORS, n_jobs=n, **options) for n in (1, 2)]
    for model in models:
        model.fit(X)
        (model.build_index() if is_built else model).kneighbors(queries[:n_queries])
    one, two = by_turns([partial(each.kneighbors, queries[:n_queries]) for each in models], ROUNDS)
    print_row(name, options, n_queries, method_of(models[1], n_queries), one, two, one / two)


if __name__ == "__main__":
    columns = ["data", "arguments", "queries", "method", "one thread", "two", "speed-up"]
    print_head("Seconds for the queries", columns)
    for job in JOBS:
        apart(run, *job, kernels="numba")

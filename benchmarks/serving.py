"""A model in a service: building, storing, single queries, filters and updates."""

import argparse
import tempfile
import tracemalloc
from functools import cache, partial
from pathlib import Path
from typing import Any

import joblib
import numpy as np
from sklearn.neighbors import NearestNeighbors

from benchmarks.measuring import (
    N_NEIGHBORS,
    apart,
    by_turns,
    print_head,
    print_row,
    process_at,
    timed,
)
from examples.real_data import load
from lpsketch import SketchNearestNeighbors

JOBS: dict[str, tuple[str, dict[str, Any]]] = {
    "mnist, p = 1": ("mnist", {"p": 1}),
    "glosses, cosine": ("glosses", {"metric": "cosine"}),
    "cover, p = 2": ("cover", {"p": 2}),
    "news20, cosine": ("news20:tfidf", {"metric": "cosine"}),
    "mnist, learned": ("mnist", {"projection": "learned"}),
}
SHARES = (0.5, 0.2, 0.05, 0.01, 0.001)
N_QUERIES, N_REMOVALS = 2000, 20


def _fitted(job: str) -> tuple[SketchNearestNeighbors, Any, Any]:
    name, options = JOBS[job]
    X, _, queries, _, _ = load(name)
    return SketchNearestNeighbors(n_neighbors=N_NEIGHBORS, **options).fit(X), X, queries


def _one_by_one(model: Any, queries: Any, count: int) -> list[float]:
    singles = [queries[[number % queries.shape[0]]] for number in range(count)]
    return [timed(model.kneighbors, query)[0] for query in singles]


def _stored(job: str, file: Path) -> None:
    joblib.dump(_fitted(job)[0].build_index(), file)


def _served(job: str, file: Path) -> list[float]:
    """In a process that has loaded numba's loops for another model, and has asked nothing."""
    _fitted(job)[0].build_index()
    model, X, queries = _fitted(job)
    building = timed(model.build_index)[0]
    opening, model = timed(lambda: joblib.load(file, mmap_mode="r").build_index())
    first, *later = _one_by_one(model, queries, 1000)
    removing = 0.0
    for number in range(N_REMOVALS):
        removing += timed(model.remove, [number])[0] + _one_by_one(model, queries, 1)[0]
    tracemalloc.start()
    model = model.fit(X).build_index()
    model.kneighbors(queries[:N_QUERIES])
    added = tracemalloc.get_traced_memory()[0] / 1e6
    seconds = building, opening, first, np.median(later), removing
    return [*(1000 * each for each in seconds), added]


def life() -> None:
    columns = ["job", "build, ms", "open", "first query", "later ones", "20 removals", "added MB"]
    print_head("a stored index, opened as a memory map", columns)
    for job in JOBS:
        with tempfile.TemporaryDirectory() as folder:
            apart(_stored, job, Path(folder, "model"))
            print_row(job, *map(float, apart(_served, job, Path(folder, "model"))))


def filters() -> None:
    print_head("time with a random filter, over that without", ["job", *map(str, SHARES)])
    for job in JOBS:
        model, X, queries = _fitted(job)
        draws = np.random.RandomState(0).rand(X.shape[0])
        search = partial(model.build_index().kneighbors, queries[:N_QUERIES])
        masks = [None, *(draws < share for share in SHARES)]
        whole, *filtered = by_turns([partial(search, among=mask) for mask in masks], 5)
        print_row(job, *(seconds / whole for seconds in filtered))


def _unbuilt(name: str, options: dict[str, Any], is_loaded: bool) -> list[float]:
    X, _, queries, _, _ = load(name)
    X, queries = (A.astype(np.float32) if A.dtype == np.uint8 else A for A in (X, queries))
    ours = SketchNearestNeighbors(n_neighbors=N_NEIGHBORS, **options)
    if is_loaded:
        ours.fit(X[:10000]).build_index()
    theirs = NearestNeighbors(n_neighbors=N_NEIGHBORS, **options)
    their_fit = timed(theirs.fit, X)[0]
    their_query = np.median(_one_by_one(theirs, queries, 30))
    totals = timed(ours.fit, X)[0] + np.cumsum(_one_by_one(ours, queries, 1000))
    return [float(totals[n - 1] / (their_fit + n * their_query)) for n in (10, 100, 1000)]


def unbuilt() -> None:
    columns = ["job", "10, numba loaded", "100", "1000", "10, new process", "100", "1000"]
    print_head("fit and single queries without build_index, over scikit-learn's time", columns)
    jobs = {job: each for job, each in JOBS.items() if "projection" not in each[1]}
    for job, (name, options) in (jobs | {"campaign, p = 1": ("campaign", {"p": 1})}).items():
        loaded, new = (apart(_unbuilt, name, options, is_loaded) for is_loaded in (True, False))
        print_row(job, *loaded, *new)


def batches() -> None:
    print_head("partial_fit of 160000 x 50 rows, 100 at a time", ["rows", "seconds"])
    X = np.random.RandomState(0).rand(160000, 50)
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, "rows.npy"), X)
        mapped = np.split(np.load(Path(folder, "rows.npy"), mmap_mode="r"), 1600)
        kinds = {"an array": np.split(X, 1600), "a map": mapped, "a map, backwards": mapped[::-1]}
        for kind, parts in kinds.items():
            model = SketchNearestNeighbors()
            print_row(kind, sum(timed(model.partial_fit, part)[0] for part in parts))


@cache
def _indexed() -> tuple[Any, Any]:
    model, _, queries = _fitted("mnist, p = 1")
    model.kneighbors(queries[:N_QUERIES])  # which builds the index in any version
    return model, queries


def _single_queries() -> None:
    _one_by_one(*_indexed(), 200)


def against(commit: str) -> None:
    print_head("one query at a time, by turns", ["job", "ms", f"over {commit}"])
    with process_at(commit) as other:
        jobs = [_single_queries, lambda: other.submit(_single_queries).result()]
        by_turns(jobs, 1)
        ours, theirs = by_turns(jobs, 25)
    print_row("mnist, p = 1", 1000 * ours / 200, ours / theirs)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (life, filters, unbuilt, batches)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join(parts)}; all by default")
    parser.add_argument("--against", metavar="COMMIT", help="time single queries beside a commit")
    arguments = parser.parse_args()
    if arguments.against:
        against(arguments.against)
    for chosen in arguments.parts or ([] if arguments.against else parts):
        parts[chosen]()

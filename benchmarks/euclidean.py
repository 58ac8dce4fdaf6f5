"""Euclidean and cosine search beside FAISS and scikit-learn, by turns (extra `bench`)."""

import argparse
from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.neighbors import NearestNeighbors
from sklearn.preprocessing import normalize

from benchmarks import measuring
from benchmarks.measuring import N_NEIGHBORS, apart, by_turns, print_head, print_row, timed
from examples.real_data import load
from lpsketch import SketchNearestNeighbors

JOBS = [
    *("glosses:cosine", "glosses:euclidean", "tokens:cosine"),
    *("mnist:euclidean", "grey_photos:euclidean", "patches:euclidean"),
]
N_QUERIES, SINGLE_QUERIES, ROUNDS, TARGET = 2000, 100, 5, 0.99
APPROXIMATE, TRAINING_ROWS = "IVF512,PQ96x4fs,RFlat", 20480
N_PROBES, K_FACTORS = (64, 96, 128, 160), (4, 6, 10)


def rows_of(job: str) -> tuple[str, np.ndarray, np.ndarray, Callable[[Any], Any]]:
    """The metric, the rows, the queries, and what FAISS needs done to both."""
    name, metric = job.split(":")
    X, _, queries, _, _ = load(name)
    prepared = normalize if metric == "cosine" else np.asarray
    return metric, X.astype("f"), queries[:N_QUERIES].astype("f"), prepared


def faiss_index(label: str, metric: str, X: np.ndarray) -> Any:
    import faiss

    kind = faiss.METRIC_INNER_PRODUCT if metric == "cosine" else faiss.METRIC_L2
    index = faiss.index_factory(X.shape[1], label, kind)
    index.train(X[:TRAINING_ROWS])
    index.add(X)
    return index


def exact(job: str) -> list[float]:
    metric, X, queries, prepared = rows_of(job)
    ours = SketchNearestNeighbors(n_neighbors=N_NEIGHBORS, metric=metric)
    ours.fit(X).build_index()
    build = measuring.median_time(lambda: ours.fit(X).build_index())[0]
    flat, given = faiss_index("Flat", metric, prepared(X)), prepared(queries)
    theirs = NearestNeighbors(n_neighbors=N_NEIGHBORS, metric=metric, n_jobs=2).fit(X)
    found, expected = (model.kneighbors(queries)[0] for model in (ours, theirs))
    np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-5)
    batches = [
        lambda: ours.kneighbors(queries),
        lambda: flat.search(given, N_NEIGHBORS),
        lambda: theirs.kneighbors(queries),
    ]
    singles = [
        lambda: [ours.kneighbors(query) for query in queries[:SINGLE_QUERIES, None]],
        lambda: [flat.search(query, N_NEIGHBORS) for query in given[:SINGLE_QUERIES, None]],
    ]
    own, by_flat, by_scikit_learn = by_turns(batches, ROUNDS)
    one, flat_one = (1000 * seconds / SINGLE_QUERIES for seconds in by_turns(singles, ROUNDS))
    return [build, own, by_flat, by_scikit_learn, by_flat / own, one, flat_one, flat_one / one]


def approximate(job: str) -> None:
    """FAISS gets its fastest setting that reaches the target."""
    import faiss

    metric, X, queries, prepared = rows_of(job)
    rows, given = prepared(X), prepared(queries)
    limits = measuring.true_limits(rows, given, 2) * (1 + 1e-6)
    ours = SketchNearestNeighbors(n_neighbors=N_NEIGHBORS, metric=metric, projection="learned")
    ours.fit(X)
    fit, (build, index) = timed(ours.fit, X)[0], timed(faiss_index, APPROXIMATE, metric, rows)

    def search(n_probes: int, k_factor: int) -> np.ndarray:
        faiss.extract_index_ivf(index).nprobe, index.k_factor = n_probes, k_factor
        return index.search(given, N_NEIGHBORS)[1]

    tried = []
    for setting in ((n_probes, k_factor) for n_probes in N_PROBES for k_factor in K_FACTORS):
        seconds, indices = measuring.median_time(search, *setting)
        recall = measuring.recall(rows, given, indices, limits, 2)
        tried.append((max(TARGET - recall, 0), seconds, recall, setting))
    *_, recall, setting = min(tried)
    default = SketchNearestNeighbors(n_neighbors=N_NEIGHBORS, metric=metric)
    default.fit(X).build_index()
    default_build = timed(lambda: default.fit(X).build_index())[0]
    batches = [
        lambda: default.kneighbors(queries),
        lambda: ours.kneighbors(queries),
        lambda: search(*setting),
    ]
    by_default, own, theirs = by_turns(batches, ROUNDS)
    own_recall = measuring.recall(rows, given, ours.kneighbors(queries)[1], limits, 2)
    print_head(f"{job}, {len(queries)} queries", ["method", "build s", "queries s", "recall"])
    print_row("lpsketch, exact", default_build, by_default, "1")
    print_row("lpsketch, learned", fit, own, f"{own_recall:.4f}")
    print_row(f"FAISS {APPROXIMATE}, nprobe and k_factor {setting}", build, theirs, f"{recall:.4f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", default=JOBS, help="each is data:metric")
    arguments = parser.parse_args()
    batch = ["build s", "queries s", "FAISS Flat s", "scikit-learn s", "speed-up over Flat"]
    print_head(
        f"Exact; {N_QUERIES} queries", ["job", *batch, "one query ms", "Flat ms", "speed-up"]
    )
    for job in arguments.jobs:
        print_row(job, *apart(exact, job, kernels="numba"))
    if JOBS[0] in arguments.jobs:
        apart(approximate, JOBS[0], kernels="numba")

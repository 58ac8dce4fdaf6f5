"""Timing, memory, recall and tables, and the two references that speeds are set against."""

import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from math import comb
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import norm as sparse_norm
from sklearn.metrics import DistanceMetric
from sklearn.neighbors import NearestNeighbors

from lpsketch import SketchNearestNeighbors

N_NEIGHBORS = 10
BASELINE_QUERIES = 2000


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    start = time.perf_counter()
    result = function(*arguments)
    return time.perf_counter() - start, result


def median_time(function: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    """The median of three calls, or one call if that is long enough to be steady."""
    seconds, result = timed(function, *arguments)
    if seconds < 10:
        seconds = np.median([seconds, *(timed(function, *arguments)[0] for _ in range(2))])
    return float(seconds), result


def by_turns(jobs: list[Callable[[], Any]], rounds: int) -> list[float]:
    """The median time of each job. They take turns, so that noise hits them alike."""
    times = np.empty((rounds, len(jobs)))
    for turn in range(rounds):
        for place, job in enumerate(jobs):
            # After a long job, a pause lets its threads stop spinning.
            time.sleep(0.1 if turn == 0 or times[0].max() > 0.02 else 0)
            times[turn, place] = timed(job)[0]
    return np.median(times, axis=0).tolist()


def peak_megabytes() -> float:
    """The most memory that this process has held, interpreter and data included."""
    status = Path("/proc/self/status")
    if status.exists():  # Linux's getrusage would count the parent's peak too
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def _with_kernels(kernels: str, function: Callable[..., Any], *arguments: Any) -> Any:
    os.environ["LPSKETCH_KERNELS"] = kernels
    return function(*arguments)


def apart(function: Callable[..., Any], *arguments: Any, kernels: str = "auto") -> Any:
    """Call `function` in a new process, so that it pays for its own imports and memory."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_with_kernels, kernels, function, *arguments).result()


@contextmanager
def process_at(commit: str) -> Iterator[ProcessPoolExecutor]:
    """One whose lpsketch is that of `commit`. A new process takes over our `sys.path`."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit, "lpsketch"])
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        sys.path.insert(0, folder)
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            pool.submit(int).result()
            sys.path.remove(folder)
            yield pool


def true_limits(X: Any, queries: Any, p: float = 4) -> np.ndarray:
    """Each query's distance to its last true neighbour."""
    exact = SketchNearestNeighbors(n_neighbors=N_NEIGHBORS, p=p)
    return exact.fit(X).kneighbors(queries)[0][:, -1]


def distances(X: Any, queries: Any, indices: np.ndarray, p: float) -> np.ndarray:
    """From each of the first queries to its `indices`, by NumPy's or SciPy's norm."""
    norm, result = sparse_norm if sparse.issparse(X) else np.linalg.norm, []
    for place, rows in enumerate(indices):
        differences = X[rows].astype(float) - queries[np.full(len(rows), place)].astype(float)
        result.append(norm(differences, p, axis=1))
    return np.array(result)


def recall(X: Any, queries: Any, indices: np.ndarray, limits: np.ndarray, p: float = 4) -> float:
    """The share of `indices` that are distinct rows within `limits`, for queries that have both."""
    indices = np.sort(indices[: len(limits)])
    is_near = distances(X, queries, indices, p) <= limits[: len(indices), None] * (1 + 1e-9)
    return float(np.mean(is_near & (np.diff(indices, prepend=-1) > 0)))


def warm_up(X: Any, p: float = 4, **options: Any) -> None:
    """Compile the kernels for such rows, or load them, as any first use does."""
    model = SketchNearestNeighbors(n_neighbors=N_NEIGHBORS, p=p, **options)
    model.fit(X[:10000]).kneighbors(X[:2000])


def exact_products(X: Any, queries: Any, p: int = 4) -> Callable[[], None]:
    """The baseline: float32 products of power features made beforehand, and an argmin."""
    join = sparse.hstack if sparse.issparse(X) else np.hstack
    X, queries = (A.astype(np.float32) for A in (X, queries))
    if sparse.issparse(X):
        X, queries = sparse.csr_array(X), sparse.csr_array(queries)
    right, margins = join([X ** (p - a) for a in range(1, p)]).T, (X**p).sum(axis=1)
    left = join([(-1) ** a * comb(p, a) * queries**a for a in range(1, p)])
    if sparse.issparse(X):
        left, right = left.tocsr(), right.tocsr()

    def search() -> None:
        for start in range(0, left.shape[0], 1000):
            scores = left[start : start + 1000] @ right
            scores = scores.toarray() if sparse.issparse(scores) else scores
            scores += margins
            scores.argmin(axis=1)

    return search


def exact_products_seconds(X: Any, queries: Any) -> float:
    few = queries[:BASELINE_QUERIES]
    return median_time(exact_products(X, few))[0] * queries.shape[0] / few.shape[0]


def scikit_learn(X: Any, queries: Any, p: float) -> tuple[float, float, np.ndarray]:
    """Fit time, query time scaled up from a few seconds' worth of queries, and their answers."""
    options: dict[str, Any] = {"p": p, "n_jobs": -1}
    if sparse.issparse(X):
        options = {"metric": DistanceMetric.get_metric("minkowski", p=p)}
        X, queries = (sparse.csr_matrix(A, dtype=float) for A in (X, queries))
    else:
        X, queries = X.astype(float), queries.astype(float)
    model = NearestNeighbors(n_neighbors=N_NEIGHBORS, algorithm="brute", **options)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Mind that for 0 < p < 1")
        fit = timed(model.fit, X)[0]
    return fit, *scaled_time(lambda few: model.kneighbors(few)[1], queries)


def faiss_flat(X: np.ndarray, queries: np.ndarray, p: float) -> tuple[float, float]:
    """The times of adding the rows to FAISS's exact index, and of the queries, scaled."""
    import faiss

    kinds = {1: faiss.METRIC_L1, 2: faiss.METRIC_L2, np.inf: faiss.METRIC_Linf}
    index = faiss.IndexFlat(X.shape[1], kinds.get(p, faiss.METRIC_Lp))
    index.metric_arg = p
    adding, queries = timed(index.add, X.astype("f"))[0], queries.astype("f")
    return adding, scaled_time(lambda few: index.search(few, N_NEIGHBORS)[1], queries)[0]


def scaled_time(search: Callable[[Any], np.ndarray], queries: Any) -> tuple[float, np.ndarray]:
    """The time for all `queries`, from as many as take a few seconds, and those answers."""
    count, total = 16, queries.shape[0]
    while True:
        seconds, indices = timed(search, queries[:count])
        if seconds > 1 or count >= total:
            return seconds * total / len(indices), indices
        count = int(count * min(32, max(2, 1.5 / seconds)))


def print_row(*cells: Any) -> None:
    print("| " + " | ".join(map(_cell, cells)) + " |", flush=True)


def print_head(title: str, columns: Iterable[str]) -> None:
    columns = list(columns)
    print(f"\n{title}\n")
    print_row(*columns)
    print("|" + "---|" * len(columns))


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.0f}" if value >= 100 else f"{value:.3g}"
    return "" if value is None else str(value)

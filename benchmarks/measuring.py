"""Timing, memory, recall and tables, and the two references that speeds are set against."""

import os
import resource
import sys
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from importlib.util import find_spec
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
KERNELS = {"NumPy": "numpy"} | ({"`fast`": "auto"} if find_spec("numba") else {})
FAST = "numba" if find_spec("numba") else "numpy"  # for times that leave out loading it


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


def true_limits(X: Any, queries: Any, p: float = 4) -> np.ndarray:
    """Each query's distance to its last true neighbour."""
    exact = SketchNearestNeighbors(n_neighbors=N_NEIGHBORS, p=p, target_recall=1.0)
    return exact.fit(X).kneighbors(queries)[0][:, -1]


def recall(X: Any, queries: Any, indices: np.ndarray, limits: np.ndarray, p: float = 4) -> float:
    """The share of `indices` that are within `limits`, over the queries that have both."""
    hits = []
    for place, (row, limit) in enumerate(zip(indices, limits, strict=False)):
        row = np.unique(row[row >= 0])
        gaps = X[row].astype(float) - queries[np.full(len(row), place)].astype(float)
        distances = (sparse_norm if sparse.issparse(gaps) else np.linalg.norm)(gaps, p, axis=1)
        hits.append(np.sum(distances <= limit * (1 + 1e-9)))
    return float(np.mean(hits)) / indices.shape[1]


def warm_up(X: Any, p: float = 4) -> None:
    """Compile the kernels for such rows, or load them, as any first use does."""
    for options in ({"target_recall": 1.0}, {"projection": "learned", "n_candidates": 20}):
        SketchNearestNeighbors(p=p, **options).fit(X[:500]).kneighbors(X[:100])


def exact_products_seconds(X: Any, queries: Any, p: int = 4) -> float:
    """The baseline: warm float32 products of rows lifted beforehand, the margins and an argmin."""
    join = sparse.hstack if sparse.issparse(X) else np.hstack
    X, queries = (A.astype(np.float32) for A in (X, queries))
    if sparse.issparse(X):
        X, queries = sparse.csr_array(X), sparse.csr_array(queries)
    right, margins = join([X ** (p - a) for a in range(1, p)]).T, (X**p).sum(axis=1)
    left = join([(-1) ** a * comb(p, a) * queries**a for a in range(1, p)])
    if sparse.issparse(X):
        left, right = left.tocsr(), right.tocsr()

    def search(n_queries: int) -> None:
        for start in range(0, n_queries, 1000):
            scores = left[start : start + 1000] @ right
            scores = scores.toarray() if sparse.issparse(scores) else scores
            scores += margins
            scores.argmin(axis=1)

    search(1)
    count = min(left.shape[0], BASELINE_QUERIES)
    return median_time(search, count)[0] * left.shape[0] / count


def scikit_learn(X: Any, queries: Any, p: float) -> tuple[float, float, np.ndarray]:
    """Fit time, query time scaled up from a few seconds' worth of queries, and their answers."""
    options: dict[str, Any] = {"p": p}
    if sparse.issparse(X):
        options = {"metric": DistanceMetric.get_metric("minkowski", p=p)}
        X, queries = (sparse.csr_matrix(A, dtype=float) for A in (X, queries))
    else:
        X, queries = X.astype(float), queries.astype(float)
    model = NearestNeighbors(n_neighbors=N_NEIGHBORS, algorithm="brute", **options)
    fit = timed(model.fit, X)[0]
    return fit, *scaled_time(lambda few: model.kneighbors(few)[1], queries)


def scaled_time(search: Callable[[Any], np.ndarray], queries: Any) -> tuple[float, np.ndarray]:
    """The time for all `queries`, from as many as take a few seconds, and those answers."""
    count, total = 16, queries.shape[0]
    while True:
        seconds, indices = timed(search, queries[:count])
        if seconds > 2 or count >= total:
            return seconds * total / len(indices), indices
        count = int(count * min(32, max(2, 3 / seconds)))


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

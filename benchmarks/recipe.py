"""The FAISS recipe: an l2 index makes a shortlist, and a numba loop ranks it by l4 distance."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import faiss
import numpy as np
from numba import njit, prange

from benchmarks.measuring import N_NEIGHBORS, timed

INDEXES = "PCA64,IVF{},Flat", "PCA128,IVF{},PQ64x4fs"
TRAINING_ROWS_PER_CELL = 40
N_PROBES = 12, 16, 24, 32, 48, 64
LENGTHS = 70, 100, 150, 250, 400, 800


@njit(parallel=True, fastmath=True)
def rerank(X: np.ndarray, queries: np.ndarray, lists: np.ndarray) -> np.ndarray:
    best = np.empty((len(lists), N_NEIGHBORS), np.int64)
    for query in prange(len(lists)):
        x, sums, rows = queries[query], np.full(N_NEIGHBORS, np.inf, np.float32), best[query]
        for row in lists[query]:
            if row < 0:
                break
            y, total = X[row], np.float32(0)
            for column in range(len(x)):
                difference = x[column] - np.float32(y[column])
                total += (difference * difference) * (difference * difference)
            place = N_NEIGHBORS - 1
            if total < sums[place]:
                while place and total < sums[place - 1]:
                    sums[place], rows[place] = sums[place - 1], rows[place - 1]
                    place -= 1
                sums[place], rows[place] = total, row
    return best


def build(X: np.ndarray, name: str) -> Any:
    index = faiss.index_factory(X.shape[1], name)
    n_cells = faiss.extract_index_ivf(index).nlist
    drawn = np.random.RandomState(0).permutation(len(X))[: TRAINING_ROWS_PER_CELL * n_cells]
    index.train(X[drawn].astype("f"))
    for start in range(0, len(X), 2**16):
        index.add(X[start : start + 2**16].astype("f"))
    return index


def search(X: np.ndarray, index: Any, n_probes: int, length: int, queries: Any) -> np.ndarray:
    faiss.extract_index_ivf(index).nprobe, queries = n_probes, queries.astype("f")
    return rerank(X, queries, index.search(queries, length)[1])


def settings(X: np.ndarray) -> Iterator[tuple[str, float, Any]]:
    """For each setting: its name, the build time, and a function from queries to indices."""
    n_cells = 256 if len(X) < 200_000 else 1024
    rerank(X, X[:1].astype("f"), np.zeros((1, 1), np.int64))
    for name in (each.format(n_cells) for each in INDEXES):
        seconds, index = timed(build, X, name)
        for n_probes in N_PROBES:
            for length in LENGTHS:
                setting = f"{name}, nprobe={n_probes}, {length} candidates"
                yield setting, seconds, partial(search, X, index, n_probes, length)

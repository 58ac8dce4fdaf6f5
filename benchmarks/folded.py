"""Sketched search of wide rows. Each time is for `fit` and all queries, with 5 neighbours.

python -m benchmarks.folded [orders peers others crossing growth lists] [--data glyphs]
"""

import argparse
import tempfile
import tracemalloc
from functools import partial
from math import isqrt
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.decomposition import PCA
from sklearn.neighbors import NearestNeighbors
from sklearn.random_projection import GaussianRandomProjection, SparseRandomProjection

from benchmarks.measuring import by_turns, median_time, print_head, print_row, recall, timed
from examples.real_data import load
from lpsketch import SketchNearestNeighbors

ORDERS: dict[str, dict[str, Any]] = {f"p = {p}": {"p": p} for p in (0.5, 1, 2, 4, 8, np.inf)}
ORDERS["cosine"] = {"metric": "cosine"}
OTHERS = ["scmixology", "cifar10_5k", "gisette_valid", "basehock", "wide_digits"]
N_COMPONENTS, N_CANDIDATES, TAUGHT_ROWS = 256, 30, 2000


def rows_of(name: str) -> list[np.ndarray]:
    data = load(name)
    return [A.toarray() if sparse.issparse(A) else A for A in (data.X, data.X_test)]


def search(X: np.ndarray, queries: np.ndarray, **options: Any) -> tuple[np.ndarray, np.ndarray]:
    return SketchNearestNeighbors(**options).fit(X).kneighbors(queries)


def share_within(found: np.ndarray, true: np.ndarray) -> str:
    return f"{np.mean(found <= true[:, -1:] * (1 + 1e-9)):.4f}"


def against_exact(X: np.ndarray, queries: np.ndarray, **options: Any) -> list[Any]:
    """The seconds of exact search, then ours, their ratio and the recall."""
    search(X[:3000], queries[:200], **options)  # loads the compiled loops
    exact, true = median_time(partial(search, X, queries, **options))
    own, found = median_time(partial(search, X, queries, algorithm="sketch", **options))
    return [exact, own, exact / own, share_within(found[0], true[0])]


def orders(name: str) -> None:
    print_head(name, ["distance", "exact, s", "sketched, s", "speed-up", "recall"])
    for label, options in ORDERS.items():
        print_row(label, *against_exact(*rows_of(name), **options))


def others(_: str) -> None:
    print_head("speed-up over exact search (recall)", ["data", *ORDERS])
    for name in OTHERS:
        rows = rows_of(name)
        results = [against_exact(*rows, **options) for options in ORDERS.values()]
        print_row(name, *(f"{ratio:.2f} ({share})" for _, _, ratio, share in results))


def by_faiss(description: str, X: np.ndarray, queries: np.ndarray) -> np.ndarray:
    import faiss

    index, X = faiss.index_factory(X.shape[1], description), X.astype(np.float32)
    index.train(X[:: -(-len(X) // TAUGHT_ROWS)])
    index.add(X)
    if description.endswith("RFlat"):
        index.k_factor = N_CANDIDATES / 5
    return index.search(queries.astype(np.float32), 5)[1]


def by_projection(projection: Any, X: np.ndarray, queries: np.ndarray) -> np.ndarray:
    """Lists by scikit-learn, ranked by their true Euclidean distances."""
    X, queries = X.astype(np.float32), queries.astype(np.float32)
    projection.fit(X[:: -(-len(X) // TAUGHT_ROWS)])
    model = NearestNeighbors(n_neighbors=N_CANDIDATES).fit(projection.transform(X))
    lists, found = model.kneighbors(projection.transform(queries))[1], []
    for rows, query in zip(lists, queries, strict=True):
        differences = X[rows] - query
        found.append(rows[np.einsum("ij,ij->i", differences, differences).argsort()[:5]])
    return np.array(found)


def peers(name: str) -> None:
    X, queries = rows_of(name)

    def ours(**options: Any) -> Any:
        return lambda X, queries: search(X, queries, **options)[1]

    euclidean = {
        'algorithm="sketch"': ours(p=2, algorithm="sketch"),
        "FAISS Flat": partial(by_faiss, "Flat"),
        "FAISS PCA256,Flat,RFlat": partial(by_faiss, "PCA256,Flat,RFlat"),
    }
    for kind in (GaussianRandomProjection, SparseRandomProjection, PCA):
        euclidean[kind.__name__] = partial(by_projection, kind(N_COMPONENTS, random_state=0))
    own = {
        'algorithm="sketch"': ours(algorithm="sketch"),
        'projection="hashed"': ours(projection="hashed", n_components=N_COMPONENTS),
        'projection="learned"': ours(projection="learned"),
        "rerank=False": ours(rerank=False),
    }
    print_head(name, ["p", "search", "seconds", "recall"])
    for p, jobs in ((2, euclidean), (4, own)):
        seconds, (true, _) = timed(partial(search, X, queries, p=p))
        print_row(p, "our exact search", seconds, 1)
        for label, job in jobs.items():
            seconds, indices = median_time(job, X, queries)
            print_row(p, label, seconds, f"{recall(X, queries, indices, true[:, -1], p):.4f}")


def crossing(name: str) -> None:
    """The images are thinned out, to a part of their pixels."""
    rows, kinds = rows_of(name), ("folded", "learned")
    side = isqrt(rows[0].shape[1])
    print_head("seconds of fit + queries, at p = 4", ["columns", "exact", *kinds])
    for step in (8, 6, 4, 3, 2):
        X, queries = (
            A.reshape(-1, side, side)[:, ::step, ::step].reshape(len(A), -1) for A in rows
        )
        cells = []
        for kind in ("auto", *kinds):
            model = SketchNearestNeighbors(projection=kind)
            steps = [partial(model.fit, X), partial(model.kneighbors, queries)]
            cells.append("{:.2f} + {:.2f}".format(*by_turns(steps, 3)))
        print_row(X.shape[1], *cells)


def growth(name: str) -> None:
    """More rows are shifted copies, and more columns are repeated ones. All are memory maps."""
    X, queries = rows_of(name)
    print_head("at p = 4", ["rows", "columns", "seconds", "MB allocated at the peak"])
    for n_copies, n_repeats in ((1, 1), (10, 1), (1, 10)):
        with tempfile.NamedTemporaryFile() as file:
            for shift in range(n_copies):
                np.roll(X, 3 * shift, axis=1).repeat(n_repeats, axis=1).tofile(file)
            shape = n_copies * len(X), n_repeats * X.shape[1]
            rows = np.memmap(file.name, X.dtype, "r", shape=shape)
            job = partial(search, rows, queries.repeat(n_repeats, axis=1), algorithm="sketch")
            seconds = median_time(job)[0]
            tracemalloc.start()
            job()
            print_row(*shape, seconds, tracemalloc.get_traced_memory()[1] / 1e6)
            tracemalloc.stop()


def lists(name: str) -> None:
    kinds = "folded", "hashed"
    print_head(f"recall of a list of {N_CANDIDATES}, at p = 4 and k = 256", ["data", *kinds])
    for each in (name, *OTHERS):
        rows, sizes = rows_of(each), {"n_components": N_COMPONENTS, "n_candidates": N_CANDIDATES}
        true, found = search(*rows)[0], (search(*rows, projection=k, **sizes) for k in kinds)
        print_row(each, *(share_within(distances, true) for distances, _ in found))


def main() -> None:
    parts = {part.__name__: part for part in (orders, peers, others, crossing, growth, lists)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--data", default="glyphs", help='"wide_digits" needs no file')
    arguments = parser.parse_args()
    for part in arguments.parts:
        parts[part](arguments.data)


if __name__ == "__main__":
    main()

"""Queries a second against recall, beside FAISS, nmslib and PyNNDescent (extra `bench`).

Every method gets all cores. Compilation is left out of every time.
"""

import argparse
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import joblib
import numpy as np
from scipy import sparse

from benchmarks import measuring
from benchmarks.measuring import KERNELS, N_NEIGHBORS, apart, print_head, print_row, timed
from examples.real_data import load
from lpsketch import SketchNearestNeighbors

CORES = joblib.cpu_count()
TARGET = 0.99
# A sweep ends here, as nothing is left to gain.
ENOUGH_RECALL = 0.998

# For each setting: its name, the build time, and a function from queries to indices.
Sweep = Iterator[tuple[str, float, Callable[[Any], np.ndarray]]]


class Point(NamedTuple):
    setting: str
    build: float
    query: float
    recall: float
    n_timed: int


def floats(X: Any) -> Any:
    return sparse.csr_matrix(X, dtype="f") if sparse.issparse(X) else X.astype("f")


def lpsketch(X: Any, p: int) -> Sweep:
    SketchNearestNeighbors(p=p, n_components=4, n_candidates=20).fit(X[:500]).kneighbors(X[:100])
    for target in (0.5, 0.9, 0.97, TARGET, 0.999):
        model = SketchNearestNeighbors(n_neighbors=N_NEIGHBORS, p=p, target_recall=target)
        build = timed(model.fit, X)[0]
        setting = f"target_recall={target}" + " (exact)" * (model.search_ == "exact")
        yield setting, build, lambda queries, model=model: model.kneighbors(queries)[1]


def faiss_flat(X: Any, p: int) -> Sweep:
    import faiss

    def dense(rows: Any) -> np.ndarray:
        return floats(rows).toarray() if sparse.issparse(rows) else floats(rows)

    faiss.omp_set_num_threads(CORES)
    index = faiss.IndexFlat(X.shape[1], faiss.METRIC_Lp)
    index.metric_arg = p
    build = timed(index.add, dense(X))[0]
    setting = "exact, rows made dense" if sparse.issparse(X) else "exact"
    yield setting, build, lambda queries: index.search(dense(queries), N_NEIGHBORS)[1]


def nmslib_hnsw(X: Any, p: int) -> Sweep:
    import nmslib

    options = {"space": "lp"}
    if sparse.issparse(X):
        options = {"space": "lp_sparse", "data_type": nmslib.DataType.SPARSE_VECTOR}
    index = nmslib.init(method="hnsw", space_params={"p": p}, **options)
    index.addDataPointBatch(floats(X))
    build = timed(index.createIndex, {"M": 16, "efConstruction": 100, "indexThreadQty": CORES})[0]

    def search(queries: Any) -> np.ndarray:
        found = index.knnQueryBatch(floats(queries), k=N_NEIGHBORS, num_threads=CORES)
        return np.array([np.resize(indices, N_NEIGHBORS) for indices, _ in found])

    for ef in (10, 15, 20, 25, 30, 35, 40, 50, 70, 100, 200, 400, 800, 1600):
        index.setQueryTimeParams({"efSearch": ef})
        yield f"efSearch={ef}", build, search


def pynndescent(X: Any, p: int) -> Sweep:
    from pynndescent import NNDescent

    def built(rows: Any) -> Any:
        index = NNDescent(rows, "minkowski", {"p": p}, n_jobs=CORES, random_state=0)
        index.prepare()
        return index

    rows = floats(X)
    built(rows[:200])
    # Each index compiles a search of its own. That is timed on a tiny one, and taken off.
    compiling = timed(built, rows[:200])[0]
    build, index = timed(built, rows)
    index.query(rows[:2], N_NEIGHBORS)
    for epsilon in (0.0, 0.02, 0.04, 0.06, 0.08, 0.1, 0.15, 0.2, 0.3, 0.5):

        def search(queries: Any, epsilon: float = epsilon) -> np.ndarray:
            return index.query(floats(queries), N_NEIGHBORS, epsilon)[0]

        yield f"epsilon={epsilon}", build - compiling, search


PEERS = {"FAISS Flat": faiss_flat, "nmslib HNSW": nmslib_hnsw, "PyNNDescent": pynndescent}


def measure(sweep: Callable[[Any, int], Sweep], name: str, p: int, limits: Any) -> list[Point]:
    X, _, queries, _, _ = load(name)
    points = []
    for setting, build, search in sweep(X, p):
        if sweep is lpsketch:
            seconds, indices = measuring.median_time(search, queries)
        else:
            seconds, indices = measuring.scaled_time(search, queries)
        if sweep is pynndescent:
            # Its parallel queries fail for this metric, so it is credited with perfect scaling.
            seconds /= CORES
        recall = measuring.recall(X, queries, indices, limits, p)
        points.append(Point(setting, build, seconds, recall, len(indices)))
        if sweep is not lpsketch and (recall >= ENOUGH_RECALL or len(indices) < 100):
            break
    return points


def headline(method: str, points: list[Point]) -> Point:
    """Our default, or a peer's fastest setting at the target, or else its best recall."""
    if method not in PEERS:
        return next(point for point in points if point.setting.split()[0].endswith(f"={TARGET}"))
    reached = [point for point in points if point.recall >= TARGET]
    return min(reached, key=lambda x: x.query) if reached else max(points, key=lambda x: x.recall)


def draw(curves: dict[str, list[Point]], baseline: float, n: int, title: str, file: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure((6.5, 4), layout="constrained")
    ax = figure.subplots()
    for method, points in curves.items():
        label = method.replace("`", "") + " (scaled)" * any(x.n_timed < n for x in points)
        ax.plot([x.recall for x in points], [n / x.query for x in points], "o-", ms=4, label=label)
    ax.axhline(n / baseline, color="grey", linestyle="--", label="exact float32 products")
    ax.axvline(TARGET, color="grey", linewidth=0.5)
    ax.set(xlabel=f"Recall of the {N_NEIGHBORS} nearest", ylabel="Queries a second")
    ax.set(yscale="log", title=f"{title}, {CORES} cores")
    ax.legend(fontsize="small")
    figure.savefig(file, dpi=110)


def report(name: str, p: int, folder: Path) -> None:
    X, _, queries, _, _ = load(name)
    exact = SketchNearestNeighbors(n_neighbors=N_NEIGHBORS, p=p, target_recall=1.0)
    limits, n = exact.fit(X).kneighbors(queries)[0][:, -1], queries.shape[0]
    title, curves = f"{name}, p = {p}", {}
    print_head(title, ["method", "setting", "build s", "queries s", "speed-up", "recall"])
    baseline = apart(measuring.exact_products_seconds, X, queries, p)
    print_row("exact float32 products", "nearest only", None, baseline, 1, None)
    jobs = {f"lpsketch, {key}": (lpsketch, kernels) for key, kernels in KERNELS.items()}
    jobs |= {method: (sweep, "auto") for method, sweep in PEERS.items()}
    for method, (sweep, kernels) in jobs.items():
        kernels = "numba" if sweep is lpsketch and kernels == "auto" else kernels
        curves[method] = apart(measure, sweep, name, p, limits, kernels=kernels)
        best = headline(method, curves[method])
        setting = best.setting + f", scaled from {best.n_timed}" * (best.n_timed < n)
        speeds = best.build, best.query, baseline / best.query
        print_row(method, setting, *speeds, f"{best.recall:.4f}")
    draw(curves, baseline, n, title, folder / f"peers_{name.replace(':', '_')}_p{p}.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("set", nargs="?", default="mnist")
    parser.add_argument("--p", type=int, default=4)
    parser.add_argument("--figures", type=Path, default=Path(), help="where the figure goes")
    arguments = parser.parse_args()
    os.environ["PYTHONWARNINGS"] = "ignore"  # PyNNDescent warns of every tiny index
    report(arguments.set, arguments.p, arguments.figures)

"""Queries a second against recall, beside other libraries (extra `bench`).

Every method gets all cores. Compilation is left out of every time. `--peers recipe` leaves out
the slow ones.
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
from benchmarks.measuring import N_NEIGHBORS, apart, print_head, print_row, timed
from examples.real_data import load
from lpsketch import SketchNearestNeighbors

CORES = joblib.cpu_count()
TARGET = 0.99
JUDGED_QUERIES = 2000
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


def lpsketch(X: Any, p: float) -> Sweep:
    measuring.warm_up(X, p, projection="learned")
    for target in (TARGET, 0.9, 0.97, 0.999):
        model = SketchNearestNeighbors(
            n_neighbors=N_NEIGHBORS, p=p, target_recall=target, projection="learned"
        )
        build = timed(model.fit, X)[0]
        setting = f"target_recall={target}"
        yield setting, build, lambda queries, model=model: model.kneighbors(queries)[1]


def lpsketch_exact(X: Any, p: float) -> Sweep:
    model = SketchNearestNeighbors(n_neighbors=N_NEIGHBORS, p=p)
    model.fit(X).build_index()
    build = timed(lambda: model.fit(X).build_index())[0]
    yield "defaults", build, lambda queries: model.kneighbors(queries)[1]


def symphony(X: Any, p: float) -> Sweep:
    from rabitqlib import SymqgIndex

    index = SymqgIndex(X.shape[1], seed=0)
    build = timed(lambda: index.add(floats(X), num_threads=CORES))[0]
    for ef in (10, 15, 20, 25, 30, 40, 50, 60, 80, 100, 130, 160, 200, 300, 400, 800):

        def search(queries: Any, ef: int = ef) -> np.ndarray:
            return index.search(floats(queries), N_NEIGHBORS, ef, num_threads=CORES)[0]

        yield f"ef_search={ef}", build, search


def faiss_recipe(X: Any, p: float) -> Sweep:
    from benchmarks import recipe

    return recipe.settings(X)


def faiss_flat(X: Any, p: float) -> Sweep:
    import faiss

    def dense(rows: Any) -> np.ndarray:
        return floats(rows).toarray() if sparse.issparse(rows) else floats(rows)

    faiss.omp_set_num_threads(CORES)
    index = faiss.IndexFlat(
        X.shape[1], {1: faiss.METRIC_L1, 2: faiss.METRIC_L2}.get(p, faiss.METRIC_Lp)
    )
    index.metric_arg = p
    build = timed(index.add, dense(X))[0]
    setting = "exact, rows made dense" if sparse.issparse(X) else "exact"
    yield setting, build, lambda queries: index.search(dense(queries), N_NEIGHBORS)[1]


def nmslib_hnsw(X: Any, p: float) -> Sweep:
    import nmslib

    options = {"space": "l1"} if p == 1 else {"space": "lp", "space_params": {"p": p}}
    if sparse.issparse(X):
        options |= {
            "space": f"{options['space']}_sparse",
            "data_type": nmslib.DataType.SPARSE_VECTOR,
        }
    index = nmslib.init(method="hnsw", **options)
    index.addDataPointBatch(floats(X))
    build = timed(index.createIndex, {"M": 16, "efConstruction": 100, "indexThreadQty": CORES})[0]

    def search(queries: Any) -> np.ndarray:
        found = index.knnQueryBatch(floats(queries), k=N_NEIGHBORS, num_threads=CORES)
        return np.array([np.resize(indices, N_NEIGHBORS) for indices, _ in found])

    for ef in (10, 15, 20, 25, 30, 35, 40, 50, 70, 100, 200, 400, 800, 1600):
        index.setQueryTimeParams({"efSearch": ef})
        yield f"efSearch={ef}", build, search


def pynndescent(X: Any, p: float) -> Sweep:
    from pynndescent import NNDescent

    def built(rows: Any) -> Any:
        metric = ("manhattan", None) if p == 1 else ("minkowski", {"p": p})
        index = NNDescent(rows, *metric, n_jobs=CORES, random_state=0)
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


PEERS = {
    "recipe": ("FAISS recipe", faiss_recipe),
    "flat": ("FAISS Flat", faiss_flat),
    "nmslib": ("nmslib HNSW", nmslib_hnsw),
    "symphony": ("SymphonyQG", symphony),
    "pynndescent": ("PyNNDescent", pynndescent),
}


def measure(
    sweep: Callable[[Any, float], Sweep], name: str, p: float, limits: Any, drawn: bool
) -> list[Point]:
    X, _, queries, _, _ = load(name)
    points, fastest = [], np.inf
    for setting, build, search in sweep(X, p):
        if sweep is faiss_recipe:  # it has many settings, so only a likely winner is timed in full
            seconds, indices = timed(search, queries[:JUDGED_QUERIES])
            seconds *= queries.shape[0] / len(indices)
        elif sweep in (lpsketch, lpsketch_exact, symphony):
            seconds, indices = measuring.median_time(search, queries)
        else:
            seconds, indices = measuring.scaled_time(search, queries)
        if sweep is pynndescent:
            # Its parallel queries fail for some metrics, so it is credited with perfect scaling.
            seconds /= CORES
        recall = measuring.recall(X, queries, indices, limits, p)
        if sweep is faiss_recipe and recall >= TARGET - 0.003 and seconds < 1.3 * fastest:
            seconds, indices = measuring.median_time(search, queries)
            recall = measuring.recall(X, queries, indices, limits, p)
            fastest = min(fastest, seconds) if recall >= TARGET else fastest
        points.append(Point(setting, build, seconds, recall, len(indices)))
        if sweep is lpsketch and not drawn:
            break
        if sweep not in (lpsketch, faiss_recipe) and (
            recall >= ENOUGH_RECALL or len(indices) < 100
        ):
            break
    return points


def best_of(points: list[Point]) -> Point:
    """A peer's fastest setting at the target, or else its best recall."""
    reached = [point for point in points if point.recall >= TARGET]
    return min(reached, key=lambda x: x.query) if reached else max(points, key=lambda x: x.recall)


def overtakes(peer: Point, ours: list[Point], n_queries: int) -> str:
    """After how many queries the peer's build and queries take less time than any of ours."""
    if peer.query >= min(own.query for own in ours):
        return "never"
    counts = (n_queries * (peer.build - own.build) / (own.query - peer.query) for own in ours)
    return f"{max(0, *counts):.2g}"


def frontier(points: list[Point]) -> list[Point]:
    """The settings that no other beats in both time and recall."""
    kept: list[Point] = []
    for point in sorted(points, key=lambda x: x.query):
        if not kept or point.recall > kept[-1].recall:
            kept.append(point)
    return kept


def draw(curves: dict[str, list[Point]], baseline: float, n: int, title: str, file: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure((6.5, 4), layout="constrained")
    ax = figure.subplots()
    for method, points in curves.items():
        label, points = method.replace("`", ""), frontier(points)
        ax.plot([x.recall for x in points], [n / x.query for x in points], "o-", ms=4, label=label)
    ax.axhline(n / baseline, color="grey", linestyle="--", label="exact float32 products")
    ax.axvline(TARGET, color="grey", linewidth=0.5)
    ax.set(xlabel=f"Recall of the {N_NEIGHBORS} nearest", ylabel="Queries a second")
    ax.set(xlim=(0.9, 1.003), yscale="log", title=f"{title}, {CORES} cores")
    ax.legend(fontsize="small")
    figure.savefig(file, dpi=110)


def report(name: str, p: float, peers: list[str], folder: Path | None) -> None:
    X, _, queries, _, _ = load(name)
    limits, n = measuring.true_limits(X, queries, p), queries.shape[0]
    title, curves = f"{name}, p = {p:g}", {}
    print_head(title, ["method", "setting", "build s", "queries s", "recall", "overtakes us after"])
    ours = {"lpsketch, exact": lpsketch_exact, "lpsketch, learned": lpsketch}
    # Two of the peers take only dense rows, and only one p.
    suited = {"recipe": p == 4, "symphony": p == 2}
    peers = [key for key in peers if key not in suited or (suited[key] and not sparse.issparse(X))]
    for method, sweep in (*ours.items(), *map(PEERS.get, peers)):
        kernels = "numba" if method in ours else "auto"
        points = curves[method] = apart(
            measure, sweep, name, p, limits, bool(folder), kernels=kernels
        )
        one = points[0] if method in ours else best_of(points)
        setting = one.setting + (f", scaled from {one.n_timed}" if one.n_timed < n else "")
        after = None if method in ours else overtakes(one, [curves[own][0] for own in ours], n)
        print_row(method, setting, one.build, one.query, f"{one.recall:.4f}", after)
    if folder:
        baseline = apart(measuring.exact_products_seconds, X, queries)
        print_row("exact float32 products", "nearest only", None, baseline, None)
        draw(curves, baseline, n, title, folder / f"peers_{name.replace(':', '_')}_p{p:g}.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", default=["mnist"])
    parser.add_argument("--p", type=float, default=4)
    parser.add_argument("--peers", nargs="*", choices=list(PEERS), default=list(PEERS))
    parser.add_argument("--figures", type=Path, help="a folder to draw the curves in")
    arguments = parser.parse_args()
    os.environ["PYTHONWARNINGS"] = "ignore"  # PyNNDescent warns of every tiny index
    for name in arguments.sets:
        report(name, arguments.p, arguments.peers, arguments.figures)

"""How good the estimates are on real data: errors, intervals, sizes and neighbours."""

import argparse
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from benchmarks import measuring
from benchmarks.measuring import print_head, print_row
from examples.real_data import load, word_pairs
from lpsketch import (
    LpSketchTransformer,
    SketchedLpMetric,
    SketchKNeighborsClassifier,
    SketchNearestNeighbors,
    theory,
)

PAPERS = [
    *(("plain", "independent"), ("margin", "independent")),
    *(("plain", "shared"), ("margin", "shared"), ("difference", "shared")),
]
PROJECTIONS = ("gaussian", "achlioptas", "hashed", "sparse")


def sketches(X: Any, k: int, repeats: int, **options: Any) -> np.ndarray:
    """Shape (rows, repeats, width)."""
    options = {"projection": "gaussian"} | options
    transformers = (LpSketchTransformer(k, random_state=seed, **options) for seed in range(repeats))
    return np.stack([transformer.fit_transform(X) for transformer in transformers], axis=1)


def words() -> tuple[list[str], np.ndarray]:
    """The names of the pairs, and their rows, first and second by turns."""
    pairs = word_pairs()
    return list(pairs), np.vstack(list(pairs.values()))


def image_pairs(name: str) -> np.ndarray:
    """Ten images, each followed by its nearest neighbour, and ten followed by any other."""
    X = load(name).X
    nearest = SketchNearestNeighbors().fit(X[30:]).kneighbors(X[:10], 1)[1]
    others = np.vstack([X[30 + nearest.ravel()], X[20:30]])
    return np.stack([X[:20], others], axis=1).reshape(40, -1).astype(float)


def each_pair(X: np.ndarray, S: np.ndarray) -> Iterator[tuple[float, np.ndarray, np.ndarray]]:
    return zip(np.sum((X[::2] - X[1::2]) ** 4, axis=1), S[::2], S[1::2], strict=True)


def adaptive(repeats: int) -> None:
    print_head(
        f"Mean squared error over d^2 at k = 256, {repeats} projections",
        ["pair", "best of the paper", "its error", "adaptive", "ratio"],
    )
    names, X = words()
    S = {kind: sketches(X, 256, repeats, matrices=kind) for kind in ("shared", "independent")}

    def errors(estimator: str, matrices: str) -> list[float]:
        metric = SketchedLpMetric(estimator=estimator, matrices=matrices)
        return [
            np.mean((metric.paired(A, B, root=False) / true - 1) ** 2)
            for true, A, B in each_pair(X, S[matrices])
        ]

    rivals, ours = np.array([errors(*rival) for rival in PAPERS]), errors("adaptive", "shared")
    for name, theirs, error in zip(names, rivals.T, ours, strict=True):
        best = ", ".join(PAPERS[theirs.argmin()])
        print_row(name, best, theirs.min(), error, error / theirs.min())
    print_row("geometric mean", None, None, None, np.exp(np.log(ours / rivals.min(axis=0)).mean()))


def intervals(repeats: int) -> None:
    print_head(
        f"Coverage of 95% intervals in percent, {repeats} projections: mean (range over pairs)",
        ["pairs", "k", *PROJECTIONS],
    )
    sets = {"words": words()[1]} | {name: image_pairs(name) for name in ("mnist", "cifar10_5k")}
    for name, X in sets.items():
        for k in (100, 256):
            cells = []
            for projection in PROJECTIONS:
                shares = []
                for true, A, B in each_pair(X, sketches(X, k, repeats, projection=projection)):
                    _, low, high = SketchedLpMetric().interval(A, B)
                    shares.append(100 * np.mean((low**4 <= true) & (true <= high**4)))
                cells.append(f"{np.mean(shares):.1f} ({min(shares):.0f} to {max(shares):.0f})")
            print_row(name, k, *cells)


def sizes(repeats: int) -> None:
    print_head(
        "min_components for an error of 10% at 95%, tried on other rows",
        ["data", "estimator", "k", "share within 10%"],
    )
    for name in ("mnist", "usps", "isolet1", "basehock:tfidf"):
        data = load(name)
        A, B = data.X_test[:150], data.X_test[150:300]
        squares = (A.astype(float) - B.astype(float)) ** 2
        true = np.ravel((squares**2).sum(axis=1)) ** 0.25
        for estimator in ("difference", "adaptive"):
            k, hits = theory.min_components(data.X, estimator=estimator), []
            for seed in range(max(2, repeats // 20)):
                sketch = LpSketchTransformer(k, random_state=seed).fit(A).transform
                found = SketchedLpMetric(estimator=estimator).paired(sketch(A), sketch(B))
                hits.append(np.abs(found - true) <= 0.1 * true)
            print_row(name, estimator, k, f"{np.mean(hits):.3f}")


def sketches_only(repeats: int) -> None:
    print_head(
        "20000 mnist rows, 5 neighbours, Gaussian, k = 256",
        ["search", "pixels", "estimator", "test error", "recall"],
    )
    data = load("mnist")
    X, y, queries = data.X[:20000].astype("f"), data.y[:20000], data.X_test.astype("f")
    exact = SketchKNeighborsClassifier().fit(X, y)
    limits = exact.kneighbors(queries)[0][:, -1]
    print_row("exact", "as they are", None, f"{1 - exact.score(queries, data.y_test):.4f}", 1)
    for offset, pixels in ((0, "as they are"), (255, "plus 255")):
        model = SketchKNeighborsClassifier(projection="gaussian", n_components=256, rerank=False)
        error = 1 - model.fit(X + offset, y).score(queries + offset, data.y_test)
        recall = measuring.recall(X, queries, model.kneighbors(queries + offset)[1], limits, 4)
        print_row("`rerank=False`", pixels, model.metric_.estimator, f"{error:.4f}", recall)


PARTS: dict[str, Callable[[int], None]] = {
    job.__name__: job for job in (adaptive, intervals, sizes, sketches_only)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=f"some of {list(PARTS)}")
    parser.add_argument("--repeats", type=int, default=1000)
    arguments = parser.parse_args()
    for part in arguments.parts:
        PARTS[part](arguments.repeats)

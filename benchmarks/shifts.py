"""Recall, with learned sketches, where queries are unlike the rows that the search was tuned on."""

import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter

from benchmarks.measuring import N_NEIGHBORS, by_turns, print_head, print_row
from examples.real_data import load
from lpsketch import SketchLocalOutlierFactor, SketchNearestNeighbors

N_QUERIES = 500
SHAPES = {"mnist": (28, 28), "grey_photos": (28, 28), "patches": (16, 16, 3)}
SHIFTS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "as they are": lambda images: images,
    "times 0.6": lambda images: 0.6 * images,
    "times 3": lambda images: 3 * images,
    "times 10": lambda images: 10 * images,
    "inverted": lambda images: 255 - images,
    "blurred": lambda images: gaussian_filter(images, 1, axes=(1, 2)),
    "moved by 3 pixels": lambda images: np.roll(images, 3, axis=2),
    "transposed": lambda images: images.swapaxes(1, 2),
    "with noise": lambda images: images + np.random.RandomState(0).normal(0, 40, images.shape),
    "half blanked": lambda images: images * (np.indices(images.shape)[1] < images.shape[1] // 2),
}


def compared(model: Any, exact: Any, queries: np.ndarray) -> tuple[str, float]:
    """The recall of `model`, and its time over that of `exact`."""
    limits = exact.kneighbors(queries)[0][:, -1:] * (1 + 1e-9)
    recall = np.mean(model.kneighbors(queries)[0] <= limits)
    jobs = [lambda: model.kneighbors(queries), lambda: exact.kneighbors(queries)]
    for search in (model, exact):
        search.build_index()
    own, theirs = by_turns(jobs, 3)
    return f"{recall:.4f}", own / theirs


def shifted_queries(name: str) -> None:
    X, _, queries, _, _ = load(name)
    images = queries[:N_QUERIES].reshape(-1, *SHAPES[name]).astype(np.float32)
    model = SketchNearestNeighbors(n_neighbors=N_NEIGHBORS, projection="learned").fit(X)
    exact = SketchNearestNeighbors(n_neighbors=N_NEIGHBORS).fit(X)
    print_head(f"{name}, {len(images)} queries", ["queries", "recall", "time over exact search"])
    for label, shift in SHIFTS.items():
        queries = shift(images).reshape(len(images), -1).astype(np.float32)
        print_row(label, *compared(model, exact, queries))


def unusual_rows() -> Iterator[tuple[str, list[np.ndarray], np.ndarray, float]]:
    """A name, the batches of rows, the queries and p."""
    rng = np.random.default_rng(0)
    X, point = near_subspace(rng, 40000, 200), rng.normal(size=200)
    X[:1200] += 1.5 * rng.normal(size=(1200, 200))
    X[-40:], queries = np.split(point + 0.1 * rng.normal(size=(240, 200)), [40])
    yield "a rare class among noisy rows", [X], queries, 2
    X, queries = np.split(with_sentinels(rng, 44000), [40000])
    yield "queries that hold -999", [X], queries[(queries == -999).any(axis=1)], 2
    X, others = near_subspace(rng, 45200, 100), near_subspace(rng, 1000, 100)
    mixed, larger = X[:45000].copy(), np.vstack([X[:35000], 10 * X[35000:45000]])
    mixed[35000:].reshape(10, 1000, -1)[:, :80] = others[:800].reshape(10, 80, -1)
    edges = range(35000, 45000, 1000)
    yield "a new kind in 8% of each batch", np.split(mixed, edges), others[800:], 2
    yield "added rows ten times as large", np.split(larger, edges), 10 * X[45000:], 2
    X = near_subspace(rng, 40000, 200)
    queries = X[:200] + 0.01 * rng.normal(size=(200, 200))
    X[np.arange(200), rng.integers(200, size=200)] += 20
    yield "near copies of rows with a corrupted cell, p = 0.5", [X], queries, 0.5
    images, _, tests, _, _ = load("mnist")
    X, queries = images.astype("f"), tests[:N_QUERIES].astype("f")
    X[:2000] += 80 * rng.normal(size=(2000, 784))
    for marked in (X[-60:], queries):
        marked.reshape(-1, 28, 28)[:, :6, :6] = 255
    yield "60 rows that stand out in a few columns, among noisy rows", [X], queries, 4
    X = images[:1500].repeat(40, axis=0) + rng.normal(size=images.shape).astype("f")
    yield "digits repeated 40 times with noise", [X], tests[:N_QUERIES], 4
    yield "mnist at p = inf", [images], tests[:N_QUERIES], np.inf


def near_subspace(rng: np.random.Generator, n_rows: int, width: int) -> np.ndarray:
    latent = rng.normal(size=(n_rows, 10)) @ rng.normal(size=(10, width))
    return latent / 3 + 0.1 * rng.normal(size=latent.shape)


def with_sentinels(rng: np.random.Generator, n_rows: int) -> np.ndarray:
    X = near_subspace(rng, n_rows, 100)
    return np.where(rng.random(X.shape) < 1 / 2000, -999, X)


def rare_kinds() -> None:
    print_head("Unusual rows", ["case", "recall", "time over exact search"])
    for name, batches, queries, p in unusual_rows():
        model = SketchNearestNeighbors(n_neighbors=N_NEIGHBORS, p=p, projection="learned")
        for batch in batches:
            model.partial_fit(batch)
        exact = SketchNearestNeighbors(n_neighbors=N_NEIGHBORS, p=p).fit(np.vstack(batches))
        print_row(name, *compared(model, exact, queries))
    X = with_sentinels(np.random.default_rng(1), 40000)
    first, second = (
        SketchLocalOutlierFactor(p=2, projection=kind)
        .fit(X)
        .negative_outlier_factor_.argsort()[:20]
        for kind in ("auto", "learned")
    )
    print_row("the outlier factor's top 20, shared", len(np.intersect1d(first, second)), None)


if __name__ == "__main__":
    for name in sys.argv[1:] or [*SHAPES, "rare"]:
        rare_kinds() if name == "rare" else shifted_queries(name)

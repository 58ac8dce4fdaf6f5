"""Recall, with the defaults, where queries are unlike the rows that the search was tuned on."""

import sys
from collections.abc import Callable

import numpy as np
from scipy.ndimage import gaussian_filter

from benchmarks import measuring
from benchmarks.measuring import N_NEIGHBORS, print_head, print_row, timed
from examples.real_data import load
from lpsketch import SketchNearestNeighbors

N_QUERIES = 2000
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


def shifted_queries(name: str) -> None:
    X, _, queries, _, _ = load(name)
    images = queries[:N_QUERIES].reshape(-1, *SHAPES[name]).astype(np.float32)
    model = SketchNearestNeighbors(n_neighbors=N_NEIGHBORS).fit(X)
    print_head(f"{name}, {len(images)} queries", ["queries", "recall", "seconds"])
    for label, shift in SHIFTS.items():
        queries = shift(images).reshape(len(images), -1).astype(np.float32)
        seconds, (_, indices) = measuring.median_time(model.kneighbors, queries)
        recall = measuring.recall(X, queries, indices, measuring.true_limits(X, queries))
        print_row(label, f"{recall:.4f}", seconds)


def near_copies() -> None:
    """A training row's neighbours are then its own copies, which a new query lacks."""
    originals, _, queries, _, _ = load("mnist")
    queries, rng = queries[:N_QUERIES], np.random.RandomState(0)
    print_head("mnist rows, each repeated with noise", ["copies", "recall", "seconds"])
    for copies in (6, 40, 200):
        X = originals[: len(originals) // copies].repeat(copies, axis=0).astype(np.float32)
        X += rng.standard_normal(X.shape)
        model = SketchNearestNeighbors(n_neighbors=N_NEIGHBORS).fit(X)
        seconds, (_, indices) = timed(model.kneighbors, queries)
        recall = measuring.recall(X, queries, indices, measuring.true_limits(X, queries))
        print_row(copies, f"{recall:.4f}", seconds)


def rare_kind() -> None:
    """Too few for the basis to learn, and all the queries are of their kind."""
    X, _, queries, _, _ = load("mnist")
    print_head("mnist with some rows inverted, and inverted queries", ["rows", "recall", "seconds"])
    for count in (15, 100, 1000):
        rows, inverted = np.vstack([X[count:], 255 - X[:count]]), 255 - queries[:N_QUERIES]
        model = SketchNearestNeighbors(n_neighbors=N_NEIGHBORS).fit(rows)
        seconds, (_, indices) = timed(model.kneighbors, inverted)
        recall = measuring.recall(rows, inverted, indices, measuring.true_limits(rows, inverted))
        print_row(count, f"{recall:.4f}", seconds)


if __name__ == "__main__":
    others = {"copies": near_copies, "rare": rare_kind}
    for name in sys.argv[1:] or [*SHAPES, *others]:
        others[name]() if name in others else shifted_queries(name)

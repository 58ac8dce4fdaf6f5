"""Very wide rows, a memory-mapped file, millions of rows, a stream of batches, and equal rows."""

import argparse
import pickle
import tempfile
import tracemalloc
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from benchmarks import measuring
from benchmarks.measuring import N_NEIGHBORS, apart, median_time, print_head, print_row, timed
from examples.real_data import load, shifted
from lpsketch import LpSketchTransformer, SketchKNeighborsClassifier, SketchNearestNeighbors

JUDGED_QUERIES = 1000


def true_recall(X: Any, queries: Any, indices: np.ndarray) -> str:
    limits = measuring.true_limits(X, queries[:JUDGED_QUERIES])
    return f"{measuring.recall(X, queries, indices, limits):.4f}"


def wide_run(options: dict[str, Any]) -> list[Any]:
    rng = np.random.RandomState(0)
    vocabulary = rng.randint(0, 2**40, 50000, dtype=np.int64)
    # Half of a row's columns come from its topic, so that it has neighbours.
    topics = 500 * rng.randint(100, size=11000)
    columns = np.empty((11000, 200), np.int64)
    for row, topic in zip(columns, topics, strict=True):
        row[:100] = vocabulary[topic + rng.permutation(500)[:100]]
        row[100:] = rng.randint(0, 2**40, 100, dtype=np.int64)
    columns.sort(axis=1)
    X, queries = (
        sparse.csr_array(
            (rng.rand(part.size), part.ravel(), 200 * np.arange(len(part) + 1)), (len(part), 2**40)
        )
        for part in np.split(columns, [10000])
    )
    model = SketchNearestNeighbors(n_neighbors=N_NEIGHBORS, **options)
    before = measuring.peak_megabytes()
    fit, (query, found) = timed(model.fit, X)[0], timed(model.kneighbors, queries)
    peak = measuring.peak_megabytes()
    return [model.search_, fit, query, peak, peak - before, true_recall(X, queries, found[1])]


def wide() -> None:
    print_head(
        "10000 sparse rows of 2^40 columns, 200 non-zeros each; 1000 queries",
        ["arguments", "search", "fit s", "queries s", "peak MB", "added MB", "recall"],
    )
    for options in ({}, {"rerank": False}):
        text = ", ".join(f"`{key}={value!r}`" for key, value in options.items())
        print_row(text or "defaults", *apart(wide_run, options))
    transformer = LpSketchTransformer(projection="hashed").fit(sparse.csr_array((1, 2**40)))
    print(f"\nThe hashed transformer's pickle has {len(pickle.dumps(transformer))} bytes.")


def mapped_run(file: Path, options: dict[str, Any]) -> list[Any]:
    X, queries = np.load(file, mmap_mode="r"), load("mnist").X_test[:JUDGED_QUERIES]
    model = SketchNearestNeighbors(n_neighbors=N_NEIGHBORS, **options)
    tracemalloc.start()
    fit, (query, found) = timed(model.fit, X)[0], timed(model.kneighbors, queries)
    megabytes = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    return [model.search_, fit, query, megabytes, true_recall(X, queries, found[1])]


def mapped() -> None:
    images = load("mnist").X
    shifts = [(down, right) for down in range(-2, 3) for right in range(-2, 3)][:23]
    shape = len(shifts) * len(images), images.shape[1]
    print_head(
        f"A memory-mapped file of {4 * np.prod(shape) / 2**30:.1f} GiB, {shape}; 1000 queries",
        ["arguments", "search", "fit s", "queries s", "allocated MB", "recall"],
    )
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "rows.npy")
        rows = np.lib.format.open_memmap(file, "w+", np.float32, shape)
        for part, shift in zip(np.split(rows, len(shifts)), shifts, strict=True):
            part[:] = shifted(images, shift)
        rows.flush()
        print_row("defaults", *apart(mapped_run, file, {}))


def large_run(n_rows: int, options: dict[str, Any]) -> list[Any]:
    """Shifted copies of MNIST, each with its own contrast."""
    images, _, queries, _, _ = load("mnist")
    X, queries = np.empty((n_rows, images.shape[1]), np.uint8), queries[:JUDGED_QUERIES]
    for number, part in enumerate(np.split(X, n_rows // len(images))):
        fainter, shift = divmod(number, 25)
        moved = shifted(images, ((shift // 5 + 2) % 5 - 2, (shift % 5 + 2) % 5 - 2))
        part[:] = moved - moved // 8 * fainter
    model = SketchNearestNeighbors(n_neighbors=N_NEIGHBORS, **options)
    model.fit(X[:60000]).build_index()
    build = timed(lambda: model.fit(X).build_index())[0]
    query, (distances, _) = median_time(model.kneighbors, queries)
    return [build, query, measuring.peak_megabytes() - X.nbytes / 1e6, distances]


def large() -> None:
    columns = ["rows", "search", "fit and index s", "queries s", "other MB", "recall"]
    print_head(f"Shifted copies of mnist; {JUDGED_QUERIES} queries", columns)
    for n_rows in (600_000, 6_000_000):
        *exact, true = apart(large_run, n_rows, {}, kernels="numba")
        print_row(n_rows, "exact", *exact, 1)
        *learned, found = apart(large_run, n_rows, {"projection": "learned"}, kernels="numba")
        print_row(n_rows, "learned", *learned, f"{np.mean(found <= true[:, -1:] * (1 + 1e-9)):.4f}")


def stream_run(n_batches: int) -> list[Any]:
    X, y, queries, _, _ = load("mnist")
    measuring.warm_up(X)
    order, model = (
        np.argsort(y, kind="stable"),
        SketchKNeighborsClassifier(N_NEIGHBORS, projection="learned"),
    )
    X, y = X[order], y[order]
    batches = zip(np.array_split(X, n_batches), np.array_split(y, n_batches), strict=True)
    fit = sum(timed(model.partial_fit, *batch, np.unique(y))[0] for batch in batches)
    query, found = median_time(model.kneighbors, queries)
    return [fit, query, true_recall(X, queries, found[1])]


def stream() -> None:
    print_head(
        "mnist sorted by label, with learned sketches", ["batches", "fit s", "queries s", "recall"]
    )
    whole, streamed = (apart(stream_run, count, kernels="numba") for count in (1, 20))
    print_row(1, *whole)
    print_row(20, *streamed)
    print_row("ratio", streamed[0] / whole[0], streamed[1] / whole[1], None)


def equal_run(options: dict[str, Any]) -> list[Any]:
    X, _, queries, _, _ = load("mnist")
    measuring.warm_up(X)
    rng, times = np.random.RandomState(0), []
    for share in (0, 0.7):
        for rows in (X, queries):
            rows[rng.rand(len(rows)) < share] = X[0]
        model = SketchNearestNeighbors(n_neighbors=N_NEIGHBORS, **options)
        times.append([timed(model.fit, X)[0], median_time(model.kneighbors, queries)[0]])
    return [
        *np.divide(times[1], times[0]).tolist(),
        true_recall(X, queries, model.kneighbors(queries)[1]),
    ]


def equal() -> None:
    title = "mnist with 70% of the rows and queries equal, over the time for plain rows"
    print_head(title, ["arguments", "fit", "queries", "recall"])
    for options in ({}, {"projection": "learned"}):
        print_row(options or "defaults", *apart(equal_run, options, kernels="numba"))


PARTS: dict[str, Callable[[], None]] = {
    job.__name__: job for job in (wide, mapped, large, stream, equal)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=f"some of {list(PARTS)}")
    for part in parser.parse_args().parts:
        PARTS[part]()

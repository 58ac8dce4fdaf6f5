"""The sketch pipeline on wide rows: the speed of sketching, a whole job, and how well it ranks.

python -m benchmarks.wide [sketching job ranking rare] [--against COMMIT]
"""

import argparse
import pickle
from functools import cache, partial
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.random_projection import GaussianRandomProjection, SparseRandomProjection

from benchmarks.measuring import (
    apart,
    by_turns,
    distances,
    peak_megabytes,
    print_head,
    print_row,
    process_at,
    scaled_time,
    timed,
)
from examples.real_data import Data, load
from lpsketch import LpSketchTransformer, SketchedLpMetric, SketchKNeighborsClassifier

SKETCHED = [
    ("400 x 65536, float64", "hashed"),
    ("400 x 65536, float64", "sparse"),
    ("400 x 65536, float64", "gaussian"),
    ("glyphs", "hashed"),
    ("news20", "hashed"),
    ("200 x 2^40, sparse", "hashed"),
]
RANKED = [
    *("scmixology:log", "scmixology", "isolet1", "basehock", "gisette_valid", "cifar10_5k"),
    *("mnist", "usps", "glosses", "news20:tfidf"),
]
SEEDS, MOST_ROWS, MOST_QUERIES = range(3), 4000, 1000


def default_pipeline() -> Any:
    return make_pipeline(
        LpSketchTransformer(), SketchKNeighborsClassifier(metric=SketchedLpMetric())
    )


MODELS = {
    "the sketch pipeline": default_pipeline,
    "exact search": SketchKNeighborsClassifier,
    "scikit-learn, p = 2": lambda: KNeighborsClassifier(n_jobs=-1),
    "scikit-learn, p = 4, scaled": lambda: KNeighborsClassifier(p=4, n_jobs=-1),
    "GaussianRandomProjection, then p = 2": lambda: make_pipeline(
        GaussianRandomProjection(256, random_state=0), KNeighborsClassifier(n_jobs=-1)
    ),
    "SparseRandomProjection, then p = 2": lambda: make_pipeline(
        SparseRandomProjection(256, random_state=0), KNeighborsClassifier(n_jobs=-1)
    ),
}


@cache
def _rows(name: str) -> Any:
    rng = np.random.RandomState(0)
    if name.startswith("400"):
        return rng.rand(400, 65536)
    if name.startswith("200"):
        columns = np.sort(rng.randint(2**40, size=(200, 10000), dtype=np.int64)).ravel()
        arrays = rng.rand(len(columns)), columns, 10000 * np.arange(201)
        return sparse.csr_array(arrays, shape=(200, 2**40))
    return load(name).X


@cache
def _transformer(name: str, projection: str) -> LpSketchTransformer:
    return LpSketchTransformer(projection=projection, random_state=0).fit(_rows(name))


def _sketch(name: str, projection: str, n_jobs: int) -> None:
    _transformer(name, projection).set_params(n_jobs=n_jobs).transform(_rows(name))


def sketching(commit: str) -> None:
    columns = ["rows", "projection", "ns a value, one thread", "gain from two", f"over {commit}"]
    print_head("transform at k = 256, by turns", columns)
    with process_at(commit) as other:
        for name, projection in SKETCHED:
            job = partial(_sketch, name, projection)
            jobs = [partial(job, 1), partial(job, 2), lambda job=job: other.submit(job, 1).result()]
            by_turns(jobs, 1)
            one, two, theirs = by_turns(jobs, 5 if name == "glyphs" else 15)
            print_row(name, projection, 1e9 * one / _rows(name).size, one / two, theirs / one)


def _whole_job(name: str, label: str) -> list[Any]:
    X, y, X_test, y_test, _ = load(name)
    model = MODELS[label]()
    if label.endswith("scaled"):
        fit = timed(model.fit, X.astype(np.float32), y)[0]
        return [fit + scaled_time(model.predict, X_test.astype(np.float32))[0]]
    first, accuracy = timed(lambda: model.fit(X, y).score(X_test, y_test))
    peak = peak_megabytes()
    again = timed(lambda: model.fit(X, y).score(X_test, y_test))[0]
    return [first, again, peak, len(pickle.dumps(model)) / 1e6, f"{accuracy:.3f}"]


def job(name: str) -> None:
    columns = ["model", "s, in a new process", "s, again", "peak MB", "model MB", "accuracy"]
    print_head(f"{name}: fit and score", columns)
    for label in MODELS:
        if not label.endswith("scaled") and "p = 2" not in label:
            apart(_whole_job, name, label)  # compiles
        print_row(label, *apart(_whole_job, name, label))

    X, y, X_test, _, _ = load(name)
    sketch, knn = default_pipeline()
    S, queries = sketch.fit_transform(X), sketch.transform(X_test)
    steps = [lambda: [sketch.fit_transform(X), sketch.transform(X_test)]]
    steps.append(lambda: knn.fit(S, y).predict(queries))
    print("\nSketching takes {:.2f} s of that, and searching {:.2f} s.".format(*by_turns(steps, 7)))


def _few(data: Data) -> Data:
    rng = np.random.RandomState(0)
    rows = np.sort(rng.permutation(len(data.y))[:MOST_ROWS])
    queries = np.sort(rng.permutation(len(data.y_test))[:MOST_QUERIES])
    return Data(data.X[rows], data.y[rows], data.X_test[queries], data.y_test[queries])


def _ranked(data: Data, k: int, p: int, estimator: str, seed: int) -> tuple[float, float]:
    """The accuracy, and the median of the returned distances over the true ones."""
    sketch = LpSketchTransformer(k, p=p, random_state=seed).fit(data.X)
    model = SketchKNeighborsClassifier(metric=SketchedLpMetric(p, estimator=estimator))
    model.fit(sketch.transform(data.X), data.y)
    queries = sketch.transform(data.X_test)
    found, indices = model.kneighbors(queries[:200])
    true = distances(data.X, data.X_test, indices, p)
    return model.score(queries, data.y_test), float(np.median(found[true > 0] / true[true > 0]))


def _compare(sets: dict[str, Data], k: int, p: int) -> None:
    columns = ["data", "exact", '"difference"', "the default", "l2 from the same k"]
    print_head(f"k = {k}, p = {p}: accuracy (distances over the true ones)", columns)
    for name, data in sets.items():
        exact = SketchKNeighborsClassifier(p=p).fit(data.X, data.y).score(data.X_test, data.y_test)
        cells = []
        for order, estimator in ((p, "difference"), (p, "auto"), (2, "auto")):
            results = np.mean([_ranked(data, k, order, estimator, seed) for seed in SEEDS], axis=0)
            cells.append("{:.3f} ({:.2f})".format(*results))
        print_row(name, f"{exact:.3f}", *cells)


def _marked(name: str, n_columns: int, height: float) -> Data:
    """A class of 40 images, whose first pixels are raised. All the queries belong to it."""
    X, y, X_test, _, _ = _few(load(name))
    X, X_test, y = X.astype(float), X_test[:200].astype(float), np.append(np.full(40, -1), y[40:])
    X[:40, :n_columns] += height
    X_test[:, :n_columns] += height
    return Data(X, y, X_test, np.full(len(X_test), -1))


def _with_sentinels(name: str) -> Data:
    """-999 in one cell of 2000. Only the queries that hold it are kept."""
    (X, y, X_test, y_test, _), rng = _few(load(name)), np.random.RandomState(0)
    X, X_test = (np.where(rng.rand(*A.shape) < 1 / 2000, -999.0, A) for A in (X, X_test))
    holds = (X_test == -999).any(axis=1)
    return Data(X, y, X_test[holds], y_test[holds])


def rare_sets() -> dict[str, Data]:
    return {
        "mnist, a rare class with 900 in one pixel": _marked("mnist", 1, 900),
        "usps, a rare class with 4 added to three": _marked("usps", 3, 4),
        "mnist, queries that hold -999": _with_sentinels("mnist"),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["sketching", "job", "ranking", "rare"])
    parser.add_argument("--against", default="HEAD", help="the commit to time sketching against")
    parser.add_argument("--data", default="glyphs", help='of the job; "wide_digits" needs no file')
    parser.add_argument("-k", type=int, default=256)
    parser.add_argument("-p", type=int, default=4)
    arguments = parser.parse_args()
    k, p = arguments.k, arguments.p
    parts = {
        "sketching": lambda: sketching(arguments.against),
        "job": lambda: job(arguments.data),
        "ranking": lambda: _compare({name: _few(load(name)) for name in RANKED}, k, p),
        "rare": lambda: _compare(rare_sets(), k, p),
    }
    for part in arguments.parts:
        parts[part]()


if __name__ == "__main__":
    main()

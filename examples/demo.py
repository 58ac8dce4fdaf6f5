"""Classify enlarged, distorted digits beside scikit-learn: exactly, and then from sketches.

It downloads nothing.
"""

import pickle
from time import perf_counter

import numpy as np
from real_data import distorted_digits
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import Pipeline

from lpsketch import LpSketchTransformer, SketchedLpMetric, SketchKNeighborsClassifier

# scikit-learn answers this many of the queries at each p, and its time is scaled up from them.
SCIKIT_LEARN_QUERIES = {1: 100, 2: 1000, 4: 8}


def timed(model, X, y, queries, count=None):
    """The seconds to fit and answer all queries, judged by the first `count`, and their labels."""
    start = perf_counter()
    model.fit(X, y)
    fitted = perf_counter()
    labels = model.predict(queries[:count])
    return fitted - start + (perf_counter() - fitted) * len(queries) / len(labels), labels


def exact_search():
    X, y, X_test, y_test, _ = distorted_digits(n_rows=30000, n_queries=5000)
    print(f"Exact search: {len(X)} images of {X.shape[1]} pixels, and {len(X_test)} queries.")
    print("On a first run, numba compiles the table scan for each p...", flush=True)
    for p in SCIKIT_LEARN_QUERIES:
        SketchKNeighborsClassifier(p=p).fit(X[:10000], y[:10000]).predict(X_test[:2000])

    print("\n    p  scikit-learn s  lpsketch s  speed-up  accuracy  same labels")
    for p, count in SCIKIT_LEARN_QUERIES.items():
        peer = KNeighborsClassifier(p=p, n_jobs=-1)  # it is fastest on floats
        slow, its_labels = timed(peer, X / 1.0, y, X_test / 1.0, count)
        fast, labels = timed(SketchKNeighborsClassifier(p=p), X, y, X_test)
        accuracy, same = np.mean(labels == y_test), np.mean(labels[:count] == its_labels)
        print(f"p = {p}{slow:16.1f}{fast:12.2f}{slow / fast:10.0f}{accuracy:10.3f}{same:13.0%}")


def sketch_pipeline():
    X, y, X_test, y_test, _ = distorted_digits(n_rows=8000, n_queries=2000, side=160)
    print(f"\nWide rows: {len(X)} images of {X.shape[1]} pixels, and {len(X_test)} queries.")
    pipeline = Pipeline(
        [
            ("sketch", LpSketchTransformer()),
            ("knn", SketchKNeighborsClassifier(metric=SketchedLpMetric())),
        ]
    )
    grid = {"sketch__n_components": [64, 256], "knn__n_neighbors": [1, 5]}
    start = perf_counter()
    best = GridSearchCV(pipeline, grid, cv=3, refit=False).fit(X, y).best_params_
    k, m = best["sketch__n_components"], best["knn__n_neighbors"]
    print(
        f"A grid over k and m took {perf_counter() - start:.1f} s, and chose k = {k} and m = {m}."
    )

    floats = X.astype(np.float32), X_test.astype(np.float32)
    sketched = SketchKNeighborsClassifier(m, algorithm="sketch")
    sketched.fit(X, y).predict(X_test)  # on a first run, numba compiles
    print(f"\n{'':26}seconds  model MB  accuracy")
    for name, model, (rows, queries), count in [
        ("sketch pipeline, p = 4", pipeline.set_params(**best), (X, X_test), None),
        ("sketched search, p = 4", sketched, (X, X_test), None),
        ("exact search, p = 4", SketchKNeighborsClassifier(m), (X, X_test), None),
        ("scikit-learn, p = 2", KNeighborsClassifier(m, n_jobs=-1), floats, None),
        ("scikit-learn, p = 4", KNeighborsClassifier(m, p=4, n_jobs=-1), floats, 2),
    ]:
        seconds, labels = timed(model, rows, y, queries, count)
        accuracy = "as exact" if count else f"{np.mean(labels == y_test):.3f}"
        print(f"{name:24}{seconds:9.2f}{megabytes(model):10.0f}{accuracy:>10}", flush=True)


def megabytes(model):
    """The size of its pickle, without a copy of the arrays."""
    arrays = []
    size = len(pickle.dumps(model, protocol=5, buffer_callback=arrays.append))
    return (size + sum(array.raw().nbytes for array in arrays)) / 1e6


exact_search()
sketch_pipeline()
print("""
Seconds cover fit and all queries, with any index or sketches. Where scikit-learn is slow, its
time is scaled up from some of the queries, and labels are compared on those.""")

"""Classify enlarged, distorted digits at three p, beside scikit-learn. It downloads nothing."""

from time import perf_counter

import numpy as np
from real_data import distorted_digits
from sklearn.neighbors import KNeighborsClassifier

from lpsketch import SketchKNeighborsClassifier

# scikit-learn answers this many of the queries at each p, and its time is scaled up from them.
SCIKIT_LEARN_QUERIES = {1: 100, 2: 1000, 4: 8}

X, y, X_test, y_test, _ = distorted_digits(n_rows=30000, n_queries=5000)
print(f"{len(X)} training images of {X.shape[1]} pixels; {len(X_test)} queries from other images.")
print("On a first run, numba compiles the table scan for each p...", flush=True)
for p in SCIKIT_LEARN_QUERIES:
    SketchKNeighborsClassifier(p=p).fit(X[:10000], y[:10000]).predict(X_test[:2000])


def timed(model, rows, queries):
    """The seconds to fit and to answer all queries, judged by these, and the labels of these."""
    start = perf_counter()
    model.fit(rows, y)
    fitted = perf_counter()
    labels = model.predict(queries)
    return fitted - start + (perf_counter() - fitted) * len(X_test) / len(queries), labels


print("\n    p  scikit-learn s  lpsketch s  speed-up  accuracy  same labels")
for p, count in SCIKIT_LEARN_QUERIES.items():
    # scikit-learn is fastest on floats.
    slow, its_labels = timed(KNeighborsClassifier(p=p, n_jobs=-1), X / 1.0, X_test[:count] / 1.0)
    fast, labels = timed(SketchKNeighborsClassifier(p=p), X, X_test)
    accuracy, same = np.mean(labels == y_test), np.mean(labels[:count] == its_labels)
    print(
        f"p = {p}{slow:16.1f}{fast:12.2f}{slow / fast:10.0f}{accuracy:10.3f}{same:13.0%}",
        flush=True,
    )

print("""
Seconds cover fit and all queries; ours include building the table scan's index.
scikit-learn's are scaled up from some of the queries, and the labels are compared on those.""")

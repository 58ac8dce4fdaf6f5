"""Cosine and its kin, beside scikit-learn with n_jobs=2."""

from typing import Any

import numpy as np
from sklearn.neighbors import NearestNeighbors

from benchmarks import measuring
from benchmarks.measuring import N_NEIGHBORS, apart, print_head, print_row, timed
from examples.real_data import load
from lpsketch import SketchNearestNeighbors

# The data, the metric, the number of queries, and how many of them scikit-learn is timed on.
JOBS = [
    ("glosses", "cosine", 5000, 5000),
    ("mnist", "cosine", 10000, 2500),
    ("news20:tfidf", "cosine", 7532, 7532),
    ("glosses", "correlation", 1000, 200),
    ("campaign", "mahalanobis", 2000, 40),
    ("campaign", "seuclidean", 2000, 1000),
    ("campaign", "hamming", 1000, 1000),
]


def beside_scikit_learn(name: str, metric: str, n_queries: int, n_timed: int) -> list[float]:
    X, _, queries, _, _ = load(name)
    if name == "mnist":
        X, queries = X.astype("f"), queries.astype("f")
    options: dict[str, Any] = {"n_neighbors": N_NEIGHBORS, "metric": metric}
    if metric == "mahalanobis":
        options["metric_params"] = {"VI": np.linalg.pinv(np.cov(X.T), 1e-10)}
    if metric == "seuclidean":
        options["metric_params"] = {"V": X.var(axis=0)}
    ours, theirs = SketchNearestNeighbors(**options), NearestNeighbors(n_jobs=2, **options)
    ours.fit(X).kneighbors(queries[:1000])
    own, found = measuring.median_time(lambda: ours.fit(X).kneighbors(queries[:n_queries])[0])
    fit = timed(theirs.fit, X)[0]
    query, (expected, _) = measuring.median_time(theirs.kneighbors, queries[:n_timed])
    np.testing.assert_allclose(found[:n_timed], expected, rtol=1e-4, atol=1e-5)
    scaled = fit + query * n_queries / n_timed
    return [own, scaled, scaled / own]


if __name__ == "__main__":
    columns = ["data", "metric", "queries", "lpsketch s", "scikit-learn s", "speed-up"]
    print_head("Fit and queries together", columns)
    for job in JOBS:
        print_row(*job[:3], *apart(beside_scikit_learn, *job, kernels="numba"))

"""The metrics other than Minkowski's, beside scikit-learn with n_jobs=2, and bits beside FAISS.

python -m benchmarks.metrics [metric or data ...]
"""

import sys
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.metrics import DistanceMetric
from sklearn.neighbors import NearestNeighbors

from benchmarks import measuring
from benchmarks.measuring import N_NEIGHBORS, apart, print_head, print_row, timed
from examples.real_data import load
from lpsketch import SketchNearestNeighbors

# The data, the metric, the number of queries, and how many of them scikit-learn is timed on.
JOBS = [
    ("glosses", "cosine", 5000, 5000),
    ("mnist:floats", "cosine", 10000, 2500),
    ("news20:tfidf", "cosine", 7532, 7532),
    ("glosses", "correlation", 1000, 200),
    ("glosses", "sqeuclidean", 5000, 5000),
    ("campaign", "seuclidean", 2000, 1000),
    ("campaign", "mahalanobis", 2000, 40),
    ("mnist:columns", "mahalanobis", 2000, 32),
    ("places", "haversine", 20000, 20000),
    ("mnist:bits", "hamming", 2000, 50),
    ("categories", "hamming", 2000, 400),
    ("mnist:bits", "rogerstanimoto", 2000, 50),
    ("mnist:bits", "jaccard", 2000, 50),
    ("news20", "jaccard", 2000, 200),
    ("mnist:bits", "dice", 2000, 50),
    ("mnist:bits", "sokalsneath", 2000, 50),
    ("mnist:floats", "braycurtis", 2000, 50),
    ("mnist:floats", "canberra", 2000, 50),
    ("campaign:gaps", "nan_euclidean", 2000, 1000),
]
BIT_JOBS = ["mnist:bits", "random:64", "random:256", "random:1024"]


def rows_of(name: str) -> tuple[Any, Any]:
    """Training rows and queries. Those that `load` does not know are made here."""
    rng, (base, _, form) = np.random.RandomState(0), name.partition(":")
    if base == "places":
        north, east = np.arcsin(rng.uniform(-0.9, 0.9, 300)), rng.uniform(-np.pi, np.pi, 300)
        places = np.column_stack([north, east])[rng.randint(300, size=220000)]
        return tuple(np.split(places + 0.01 * rng.standard_normal(places.shape), [200000]))
    if base == "categories":  # 40 columns of 8 values, as noisy copies of 500 rows
        rows = rng.randint(8, size=(500, 40))[rng.randint(500, size=102000)]
        rows = np.where(rng.rand(*rows.shape) < 0.3, rng.randint(8, size=rows.shape), rows)
        return tuple(np.split(rows.astype(np.uint8), [100000]))
    if base == "random":
        return tuple(np.split(rng.randint(2, size=(202000, int(form)), dtype=bool), [200000]))
    forms = {
        "floats": lambda X: X.astype(np.float32),
        "bits": lambda X: X > 127,
        "columns": lambda X: X[:6000, 28:196].astype(np.float64),
        "gaps": lambda X: np.where(rng.rand(*X.shape) < 0.1, np.nan, X),
    }
    data = load(base if form in forms else name)
    return tuple(map(forms.get(form, lambda X: X), (data.X, data.X_test)))


def options_for(metric: str, X: Any) -> dict[str, Any]:
    options: dict[str, Any] = {"n_neighbors": N_NEIGHBORS, "metric": metric}
    if metric == "mahalanobis":
        options["metric_params"] = {"VI": np.linalg.pinv(np.cov(X.T), 1e-10)}
    if metric == "seuclidean":
        options["metric_params"] = {"V": X.var(axis=0)}
    return options


def beside_scikit_learn(name: str, metric: str, n_queries: int, n_timed: int) -> list[float]:
    X, queries = rows_of(name)
    queries, options = queries[:n_queries], options_for(metric, X)
    ours, theirs = SketchNearestNeighbors(**options), NearestNeighbors(n_jobs=2, **options)
    ours.fit(X).kneighbors(queries)
    own, found = measuring.median_time(lambda: ours.fit(X).kneighbors(queries)[0])
    if sparse.issparse(X) and metric != "cosine":  # it takes these only by a metric object
        theirs.set_params(metric=DistanceMetric.get_metric(metric), algorithm="brute")
        X, queries = (sparse.csr_matrix(A, dtype=float) for A in (X, queries))
    fit = timed(theirs.fit, X)[0]
    query, (expected, _) = measuring.median_time(theirs.kneighbors, queries[:n_timed])
    np.testing.assert_allclose(found[:n_timed], expected, rtol=1e-4, atol=1e-5)
    scaled = fit + query * n_queries / n_timed
    return [own, scaled, scaled / own]


def beside_faiss(name: str) -> list[float]:
    """FAISS gets its rows packed beforehand, and we get booleans."""
    import faiss

    X, queries = rows_of(name)
    queries, model = queries[:2000], SketchNearestNeighbors(**options_for("hamming", X))
    packed, packed_queries = np.packbits(X, axis=1), np.packbits(queries, axis=1)

    def ours() -> np.ndarray:
        return model.fit(X).kneighbors(queries)[0]

    def theirs() -> np.ndarray:
        index = faiss.IndexBinaryFlat(X.shape[1])
        index.add(packed)
        return index.search(packed_queries, N_NEIGHBORS)[0]

    np.testing.assert_allclose(ours() * X.shape[1], theirs())
    own, other = measuring.by_turns([ours, theirs], 5)
    return [own, other, other / own]


if __name__ == "__main__":
    wanted = set(sys.argv[1:])
    columns = ["data", "metric", "queries", "lpsketch s", "scikit-learn s", "speed-up"]
    print_head("Fit and queries together", columns)
    for job in JOBS:
        if not wanted or wanted & set(job[:2]):
            print_row(*job[:3], *apart(beside_scikit_learn, *job, kernels="numba"))
    if not wanted or "hamming" in wanted:
        columns = ["data", "lpsketch s", "IndexBinaryFlat s", "speed-up"]
        print_head("Hamming distance: fit and 2000 queries", columns)
        for name in BIT_JOBS:
            print_row(name, *apart(beside_faiss, name, kernels="numba"))

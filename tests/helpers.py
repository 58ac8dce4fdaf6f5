"""Seeded data, and oracles that share no code with the package."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.metrics.pairwise import haversine_distances

from lpsketch import LpSketchTransformer

# The worked example: sum(|x - y|^4) is 21, and sum(|x - y|^6) is 69.
X_EXAMPLE = np.array([1, 2, 0, 3, 1, 0, 2, 4.0])
Y_EXAMPLE = np.array([2, 2, 1, 1, 0, 0, 3, 3.0])

SETS = ["jaccard", "dice", "sokalsneath", "rogerstanimoto"]
KEEPING_ROWS = {
    "exact": {},
    "learned": {"projection": "learned"},
    "folded": {"projection": "folded", "n_components": 8},
    "random": {"projection": "gaussian", "n_components": 32},
    "hashed": {"projection": "hashed", "n_components": 32},
    "rescored": {"estimator": "margin", "n_components": 24},
}
ANY_P = {
    "p=1": {"p": 1},
    "p=2.7": {"p": 2.7},
    "p=inf": {"p": np.inf},
    "learned-p=1": {"p": 1, "projection": "learned"},
    "learned-p=2.7": {"p": 2.7, "projection": "learned"},
    "folded-p=1": {"p": 1, "projection": "folded", "n_components": 8},
    "learned-p=inf": {"p": np.inf, "projection": "learned"},
}
# scikit-learn's other name for "minkowski", which we leave to it.
DELEGATED = {"metric": "p", "p": None, "metric_params": {"p": 3}, "algorithm": "ball_tree"}
PATHS = KEEPING_ROWS | {"sketches-only": {"rerank": False, "n_components": 32}}

each_path = pytest.mark.parametrize("path", PATHS.values(), ids=PATHS)
each_path_keeping_rows = pytest.mark.parametrize("path", KEEPING_ROWS.values(), ids=KEEPING_ROWS)
each_format = pytest.mark.parametrize("form", [np.asarray, sparse.csr_array], ids=["dense", "csr"])


def dense(X):
    return np.asarray(X.toarray() if sparse.issparse(X) else X, dtype=np.float64)


def true_distances(A, B, p=4, w=None):
    """By `cdist`, except for the many large cases at p = 4, where its calls of `pow` are slow."""
    A, B = dense(A), dense(B)
    if p != 4 or w is not None or B.size < 5000:
        return cdist(A, B, "minkowski", p=p, w=w)
    pieces_that_fit_the_cache = np.array_split(B, B.size // 2**15 + 1)
    return np.hstack([l4_distances(A, piece) for piece in pieces_that_fit_the_cache])


def distances_by_name(A, B, metric, **parameters):
    """By `cdist`, but for the pairs that docs/usage.md defines otherwise or that it overflows."""
    A, B = dense(A), dense(B)
    if metric == "haversine":
        return haversine_distances(A, B)
    if metric == "nan_euclidean":  # scikit-learn's own expands the squares, and so cancels
        squares = np.square(A[:, None] - B)
        with np.errstate(invalid="ignore"):
            return np.sqrt(np.nansum(squares, axis=2) / (squares >= 0).sum(axis=2) * A.shape[1])
    if metric == "braycurtis":
        sizes = np.abs(A).sum(axis=1)[:, None] + np.abs(B).sum(axis=1)
        return cdist(A, B, "cityblock") / np.where(sizes, sizes, 1)
    if metric == "minkowski" and 1 < parameters["p"] < np.inf:
        weights = parameters.get("w")
        differences = np.abs(A[:, None] - B) * (1 if weights is None else weights > 0)
        units = np.maximum(differences.max(axis=2), 1e-300)
        shares = (differences / units[..., None]).reshape(-1, A.shape[1])
        return units * cdist(shares, 0 * A[:1], metric, **parameters).reshape(units.shape)
    if metric in SETS:
        A, B = A != 0, B != 0
    true = cdist(A, B, metric, **parameters)
    if metric == "cosine":
        true[~A.any(axis=1)] = true[:, ~B.any(axis=1)] = 1
    if metric == "correlation":
        true[np.ptp(A, axis=1) == 0] = true[:, np.ptp(B, axis=1) == 0] = np.nan
    return true


def l4_distances(A, B):
    sums = np.empty((len(A), len(B)))
    with np.errstate(over="ignore"):
        for row, place in zip(A, sums, strict=True):
            squares = np.square(B - row)
            np.einsum("ij,ij->i", squares, squares, out=place)
    return sums**0.25


def true_neighbours(X, queries, m, p=4):
    distances = true_distances(queries, X, p)
    indices = np.argsort(distances, axis=1, kind="stable")[:, :m]
    return np.take_along_axis(distances, indices, axis=1), indices


def recall(indices, X, queries, p=4):
    """The share of `indices` that are as near as the true m-th neighbour."""
    distances, m = true_distances(queries, X, p), indices.shape[1]
    limits = np.sort(distances, axis=1)[:, m - 1 : m]
    return np.mean(np.take_along_axis(distances, indices, axis=1) <= limits * (1 + 1e-9))


def curved(n_rows, width=40, rank=5, seed=0):
    """Non-negative rows near a curved surface of few dimensions, and a label for each."""
    mixing = np.random.RandomState(rank).standard_normal((rank, width)) / np.sqrt(rank)
    rng = np.random.RandomState(seed)
    latent = rng.standard_normal((n_rows, rank))
    X = np.maximum(np.tanh(latent @ mixing) + 0.02 * rng.standard_normal((n_rows, width)), 0)
    return X, (latent[:, 0] > 0) + 2 * (latent[:, 1] > 0)


def gene_counts(n_rows, width=1500, seed=0):
    """Heavy-tailed counts of four cell types, each of which raises or lowers a tenth of them."""
    rng = np.random.RandomState(seed)
    rates = rng.lognormal(0.5, 1.8, width) * np.exp(
        rng.randn(4, width) * (rng.rand(4, width) < 0.1)
    )
    y = rng.randint(4, size=n_rows)
    return rng.poisson(rates[y] * rng.gamma(10, 0.1, (n_rows, width))), y


def near_subspace(rng, n_rows, width):
    """Rows near a subspace of 10 dimensions."""
    mixing = rng.normal(size=(10, width))
    return rng.normal(size=(n_rows, 10)) @ mixing / 3 + 0.1 * rng.normal(size=(n_rows, width))


def engine_of(model):
    """The exact or the sketched search inside a fitted model."""
    return model._index.segments[0].search


def wide_sparse(n_rows, width, per_row=20, seed=0):
    """Sparse rows that share a few hundred columns, and the same rows with only those."""
    rng = np.random.RandomState(seed)
    columns = np.unique(rng.randint(0, width, 300, dtype=np.int64))
    narrow = rng.rand(n_rows, len(columns)) * (rng.rand(n_rows, len(columns)) < per_row / 300)
    X = sparse.csr_array(narrow)
    arrays = X.data, columns[X.indices], X.indptr.astype(np.int64)
    return sparse.csr_array(arrays, shape=(n_rows, width)), narrow


def hashed_column(column, k, seed, number=0):
    """By the recipe of docs/formats.md, in Python's own integers."""

    def mix(z):
        z = (z + 0x9E3779B97F4A7C15) % 2**64
        z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
        return z ^ z >> 31

    result, entries = np.zeros(k), min(4, k)
    for entry in range(entries):
        start, stop = entry * k // entries, (entry + 1) * k // entries
        h = mix(mix(column) ^ mix(seed * 2**32 + 4 * number + entry))
        result[start + (h >> 1) % (stop - start)] = (-1) ** (h & 1) * np.sqrt((stop - start) / k)
    return result


def many_sketches(X, k, repeats, **options):
    """The sketches of `X` under each of `repeats` seeds. Shape (rows, repeats, width)."""
    options = {"projection": "gaussian"} | options
    transformers = (LpSketchTransformer(k, random_state=seed, **options) for seed in range(repeats))
    return np.stack([transformer.fit_transform(X) for transformer in transformers], axis=1)


def count_pairs(seed=0, width=300):
    """Two rows like word counts, heavy-tailed and mostly zero, at three levels of likeness."""
    rng = np.random.RandomState(seed)
    rate = rng.gamma(0.3, 3, width)
    x = rng.poisson(rate)
    near = np.maximum(x + rng.randint(-1, 2, width) * (rng.rand(width) < 0.1), 0)
    others = near, rng.poisson(rate), rng.poisson(rng.gamma(0.3, 3, width))
    return [np.array([x, y], dtype=float) for y in others]


def _kept_and_peak_bytes(function):
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()


def kept_bytes(function):
    return _kept_and_peak_bytes(function)[0]


def peak_bytes(function):
    return _kept_and_peak_bytes(function)[1]


@st.composite
def problems(draw):
    """Training rows and queries of any shape, dtype, sparsity, offset and scale."""
    rng = np.random.RandomState(draw(st.integers(0, 2**31)))
    n_rows, n_queries, width = (draw(st.integers(1, most)) for most in (150, 20, 40))
    dtype = draw(st.sampled_from([np.float64, np.float32, np.int64, np.uint8, bool]))
    shape = n_rows + n_queries, width
    if np.dtype(dtype).kind == "f":
        offset = draw(st.sampled_from([0, 0, 5, 1e4]))
        values = (rng.standard_normal(shape) + offset) * draw(st.sampled_from([1, 1e-9, 1e9]))
    else:
        values = rng.randint(0, draw(st.sampled_from([2, 4, 256])), shape)
    values = (values * (rng.rand(*shape) < draw(st.sampled_from([1, 0.5, 0.05])))).astype(dtype)
    forms = st.sampled_from([np.asarray, np.asarray, sparse.csr_array, sparse.csc_matrix])
    return draw(forms)(values[:n_rows]), draw(forms)(values[n_rows:])


def assert_true_neighbours(found, X, queries, p=4, w=None):
    """Right distances, for distinct indices that lie at those distances."""
    distances, indices = found
    true = true_distances(queries, X, p, w)
    assert_allclose(distances, np.sort(true, axis=1)[:, : indices.shape[1]], rtol=1e-9)
    assert_allclose(distances, np.take_along_axis(true, indices, axis=1), rtol=1e-9)
    assert_valid(found, X.shape[0])


def assert_valid(found, n_rows):
    distances, indices = found
    assert np.isfinite(distances).all()
    assert (np.diff(distances, axis=1, prepend=0) >= 0).all()
    assert (np.diff(np.sort(indices), axis=1, prepend=-1, append=n_rows) > 0).all()


def eight_cores(monkeypatch):
    monkeypatch.setattr("joblib.cpu_count", lambda: 8)
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "8")  # a change of which has the cores counted again

"""Every metric by every exact method, on rows of any dtype, form and size, against `cdist`.

`pytest tests/test_differential.py --hypothesis-profile long` draws 16 times as many problems.
"""

from typing import NamedTuple
from zlib import crc32

import numpy as np
import pytest
from hypothesis import settings
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from lpsketch import SketchNearestNeighbors
from tests.forcing import forced
from tests.helpers import SETS, dense, distances_by_name

N_ROUNDS = max(settings().max_examples // 125, 1)
# A problem in a new dtype may compile a loop, so NumPy and the bit scan get more of them.
DRAWS_WITHOUT_COMPILING = 12
# The limits of the narrow dtypes, and all block sizes of the kernels, are powers of two or next
# to one.
SIZES = np.unique(np.maximum(2 ** np.arange(17)[:, None] + [-2, -1, 0, 1], 1))
MOST_TERMS = 2**22  # rows times columns times queries
DTYPES = list(map(np.dtype, [*"?bBhHiIqQefdg", ">i4", ">f8"]))
FORMS = ["C", "C", "F", "csr", "csr", "csc", "coo"]

ORDERS = [0.02, 0.5, 1, 1.5, 2, 2.7, 3, 4, 7, 8, 20, np.inf]
EUCLIDEAN = ["sqeuclidean", "seuclidean", "mahalanobis", "cosine", "correlation", "haversine"]
COUNTS = ["hamming", *SETS]
RATIOS = ["braycurtis", "canberra", "nan_euclidean"]
EVERY = [*ORDERS, *EUCLIDEAN, *COUNTS, *RATIOS]
DENSE_ONLY = ["mahalanobis", "correlation", "haversine", "braycurtis", "nan_euclidean"]
SERVED = {
    "chosen": EVERY,
    "narrow": [1, 1.5, 2, 2.7, 3, 4, 7, 8, np.inf, *EUCLIDEAN[2:], "sqeuclidean"],
    "full": EVERY,
    "direct": [metric for metric in EVERY if metric not in SETS],
    "products": [2, 4, 8, *EUCLIDEAN, *SETS],
    "tree": [metric for metric in EVERY if metric != "nan_euclidean"],
    "table": [metric for metric in EVERY if metric != 0.02],
    "bytes": [2, *EUCLIDEAN],
    "bits": COUNTS,
}
METHODS = {
    "numpy": ["chosen", "narrow"],  # on narrow rows, by SciPy's tree
    "numba": ["full", "direct", "products", "tree", "table", "bytes", "bits"],
}
CASES = [
    (kernels, method, metric)
    for kernels, methods in METHODS.items()
    for method in methods
    for metric in SERVED[method]
]
WIDEST = {"narrow": 14, "tree": 20, "bytes": 2**13, "mahalanobis": 129}
# `cdist` subtracts a cosine from one, and the arcsine keeps half the digits near the far side.
ROUNDING = {"cosine": 1e-12, "correlation": 1e-12, "haversine": 1e-7}


class Problem(NamedTuple):
    X: object
    queries: object
    options: dict
    count: int
    allowed: np.ndarray

    def __str__(self):
        parts = [f"{type(A).__name__} of {A.dtype} {A.shape}" for A in (self.X, self.queries)]
        return f"{parts}, {self.count} neighbours among {self.allowed.sum()} rows"


def draw_size(rng, most):
    """Half the time, one of the largest that fit."""
    sizes = SIZES[: SIZES.searchsorted(max(most, 1), "right")]
    return int(rng.choice(sizes[-12:] if rng.rand() < 0.5 else sizes))


def draw_shape(rng, method, metric):
    n_queries = draw_size(rng, rng.choice([17, 17, 33, 513]))
    n_cells = MOST_TERMS // n_queries
    widest = min(WIDEST.get(method, np.inf), WIDEST.get(metric, np.inf), n_cells // 16)
    width = 2 if metric == "haversine" else draw_size(rng, widest)
    return draw_size(rng, n_cells // max(width, 8)), n_queries, width


def draw_values(rng, shape, dtype, method, metric):
    """Rows of every density, with empty ones and repeats."""
    kind = rng.choice(["bits", "levels", "whole range", "real"])
    if metric == "haversine":
        values = rng.uniform(-1, 1, shape) * [1.57, 3.14] * rng.choice([1, 1e-5])
    elif kind == "bits" or (method, metric) == ("bits", "hamming"):
        values = np.ones(shape)
    elif kind == "levels":
        values = rng.randint(-2, 4, shape).astype(float)
    elif kind == "whole range":
        values = rng.uniform(-1, 1, shape) * 1.1 * limits_of(dtype, metric)[1]
    else:
        values = (rng.randn(*shape) + rng.choice([0, 0, 1000])) * rng.choice([1, 30, 1e-9, 1e9])
    density = rng.choice([0.03, 0.5, 1, 1]) * rng.rand(shape[0], 1) ** rng.choice([0, 0, 0.5])
    values *= (rng.rand(*shape) < density) & (rng.rand(shape[0], 1) > 0.02)
    repeats = np.flatnonzero(rng.rand(shape[0]) < rng.choice([0.01, 0.3]))
    values[repeats] = values[rng.randint(shape[0], size=len(repeats))]
    if metric == "nan_euclidean":
        values[rng.rand(*shape) < rng.choice([0, 0.1, 0.7])] = np.nan
    return values


def limits_of(dtype, metric):
    if dtype.kind == "b":
        return 0, 1
    info = np.finfo(dtype) if dtype.kind == "f" else np.iinfo(dtype)
    highest = min(float(info.max), 2.0**52 if metric == "hamming" else 1e38)
    if dtype.kind != "f" and highest > 2**53:
        highest *= 0.999  # float64 rounds the largest such integer up
    return (0 if dtype.kind == "u" else -highest - (dtype.kind == "i")), highest


def as_given(rng, values, dtype, metric, takes_sparse):
    """The nearest values that the dtype holds, in any form."""
    values = np.clip(values, *limits_of(dtype, metric))
    values = (values if dtype.kind == "f" else np.nan_to_num(values)).astype(dtype)
    form = rng.choice(FORMS)
    if form in ("C", "F") or not takes_sparse or dtype == np.float16 or not dtype.isnative:
        return np.asarray(values, order="F" if form == "F" else "C")
    stored = np.nonzero((values != 0) | (rng.rand(*values.shape) < 0.05))
    return sparse.coo_array((values[stored], stored), shape=values.shape).asformat(form)


def draw_options(rng, method, metric, width):
    if not isinstance(metric, str):
        is_weighted = method != "narrow" and metric not in (0.02, 20) and rng.rand() < 0.3
        weights = {"w": 3 * rng.rand(width) * (rng.rand(width) < 0.9)}
        return {"p": metric, "metric_params": weights if is_weighted else None}
    parameters = None
    if metric == "seuclidean":
        parameters = {"V": rng.lognormal(0, 2, width)}
    elif metric == "mahalanobis":
        root = rng.randn(width, 2 * width + 2)
        parameters = {"VI": root @ root.T}
    return {"metric": metric, "metric_params": parameters}


def draw_dtypes(rng, place):
    """Of the rows, which take each in turn, and of the queries."""
    own, other = DTYPES[~(place % len(DTYPES))], DTYPES[rng.randint(len(DTYPES))]
    return own, own if rng.rand() < 0.3 else other


def draw_problem(rng, method, metric, own, other):
    n_rows, n_queries, width = draw_shape(rng, method, metric)
    values = draw_values(rng, (n_rows + n_queries, width), own, method, metric)
    values[n_rows] = values[rng.randint(n_rows)]
    takes_sparse = (
        method in ("chosen", "full", "direct", "products", "bits") and metric not in DENSE_ONLY
    )
    X = as_given(rng, values[:n_rows], own, metric, takes_sparse)
    queries = as_given(rng, values[n_rows:], other, metric, True)
    allowed = rng.rand(n_rows) < rng.choice([1, 1, 0.95, 0.3])
    allowed[rng.randint(n_rows)] = True
    count = draw_size(rng, min(allowed.sum(), rng.choice([9, 9, 257, np.inf])))
    return Problem(X, queries, draw_options(rng, method, metric, width), count, allowed)


def assert_right(problem, method):
    X, queries, options, count, allowed = problem
    metric, numbers = options.get("metric", "minkowski"), np.flatnonzero(allowed)
    parameters = (options["metric_params"] or {}) | {k: options[k] for k in options.keys() & {"p"}}
    true = distances_by_name(dense(queries), dense(X), metric, **parameters)
    close = {"rtol": 1e-9, "atol": ROUNDING.get(metric, 0)}
    model = forced(SketchNearestNeighbors(**options).fit(X), method)

    distances, indices = model.kneighbors(queries, count, among=allowed)
    expected = numbers[true[:, numbers].argsort(kind="stable")[:, :count]]
    assert_allclose(distances, np.take_along_axis(true, expected, 1), **close)
    assert_allclose(distances, np.take_along_axis(true, indices, 1), **close)
    assert allowed[indices].all()
    assert (np.diff(np.sort(indices)) > 0).all()
    assert (np.diff(indices)[distances[:, 1:] == distances[:, :-1]] > 0).all()
    if metric in COUNTS:  # whose ties no rounding breaks
        assert_array_equal(indices, expected)

    radii = np.nan_to_num(distances[:, -1], nan=np.inf)
    within = model.radius_neighbors(queries, radii, among=allowed)[1]
    margins = close["rtol"] * np.nan_to_num(distances[:, -1]) + close["atol"]
    for row, radius, margin, found, nearest in zip(
        true, radii, margins, within, indices, strict=True
    ):
        assert np.isin(nearest[~np.isnan(row[nearest])], found).all()
        assert np.isin(numbers[row[numbers] < radius - margin], found).all()
        assert (row[found] <= radius + margin).all()
        assert allowed[found].all()
        assert len(np.unique(found)) == len(found)


@pytest.mark.parametrize("turn", range(N_ROUNDS))
@pytest.mark.parametrize(("kernels", "method", "metric"), CASES, indirect=["kernels"])
def test_the_neighbours_are_those_of_cdist(kernels, method, metric, turn):
    rng = np.random.RandomState(crc32(f"{kernels} {method} {metric} {turn}".encode()))
    # The methods share a metric's dtypes, and so its compiled loops.
    place = EVERY.index(metric) + turn
    dtypes = [draw_dtypes(np.random.RandomState([place, turn]), place)]
    if kernels == "numpy" or method == "bits":
        dtypes = [draw_dtypes(rng, place + n) for n in range(DRAWS_WITHOUT_COMPILING)]
    for own, other in dtypes:
        problem = draw_problem(rng, method, metric, own, other)
        print(problem)  # shown if it fails
        assert_right(problem, method)

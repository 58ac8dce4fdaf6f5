"""Sketching in pieces, by either kind of kernels, against the definition of a sketch."""

import numpy as np
import pytest
import sklearn
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from lpsketch import LpSketchTransformer, SketchedLpMetric, SketchNearestNeighbors
from lpsketch._kernels import loading
from tests.helpers import dense, each_format, hashed_column, peak_bytes

PROJECTIONS = ["gaussian", "achlioptas", "sparse", "hashed"]
each_kind_of_matrix = pytest.mark.parametrize("projection", ["gaussian", "sparse", "hashed"])
ORDERS = {
    "C": np.ascontiguousarray,
    "Fortran": np.asfortranarray,
    "every other column": lambda X: X.repeat(2, axis=1)[:, ::2],
    "backwards": lambda X: np.array(X[::-1, ::-1])[::-1, ::-1],
    "swapped bytes": lambda X: X.astype(X.dtype.newbyteorder()),
    "CSR": sparse.csr_array,
}


def defined_sketches(transformer, X):
    p, k, X = transformer.p, transformer.n_components, dense(X) - getattr(transformer, "mean_", 0)
    contents = [(0, a) for a in range(1, p)]
    if transformer.matrices == "independent":
        contents = [(a - 1, a) for a in range(1, p)]
        contents += [(a - 1, p - a) for a in range(1, p) if 2 * a != p]

    def matrix(number):
        if transformer.projection != "hashed":
            return dense(transformer.components_)[number * k : (number + 1) * k]
        columns = range(X.shape[1])
        return np.column_stack([hashed_column(c, k, transformer.seed_, number) for c in columns])

    matrices = {number: matrix(number) for number, _ in contents}
    blocks = [X**a @ matrices[number].T for number, a in contents]
    return np.column_stack([*blocks, *(np.sum(X**a, axis=1) for a in range(2, 2 * p - 1))])


def assert_as_defined(transformer, X):
    expected = defined_sketches(transformer, X)
    sizes = np.abs(expected).max(axis=0) + 1
    assert_allclose(transformer.transform(X) / sizes, expected / sizes, rtol=0, atol=1e-11)


@pytest.mark.parametrize("projection", PROJECTIONS)
@given(
    st.sampled_from([2, 4, 6, 8, 14]),
    st.sampled_from([1, 2, 3, 8, 13, 25]),
    st.sampled_from(["shared", "independent"]),
    st.sampled_from([1, 15, 16, 17, 40]),
    st.sampled_from([1, 15, 16, 33, 150]),
    st.sampled_from(list(ORDERS)),
    st.booleans(),
    st.sampled_from([1024, 0.1]),
)
def test_sketches_are_as_defined(
    kernels, projection, p, k, matrices, n_rows, width, order, center, megabytes
):
    rng = np.random.RandomState(n_rows + width)
    X = rng.uniform(-1.5, 1.5, (n_rows, width)) * (rng.rand(n_rows, width) < 0.7)
    options = {"p": p, "projection": projection, "matrices": matrices, "center": center}
    transformer = LpSketchTransformer(k, random_state=k, **options).fit(X)
    with sklearn.config_context(working_memory=megabytes):
        assert_as_defined(transformer, ORDERS[order](X))


@pytest.mark.parametrize("dtype", [bool, np.uint8, np.int16, np.float16, np.float32, np.longdouble])
def test_each_dtype_gives_the_sketches_of_its_values(kernels, dtype):
    X = np.random.RandomState(0).randint(-120, 120, (21, 37)).astype(dtype)
    transformer = LpSketchTransformer(6, projection="hashed", random_state=0).fit(X)
    assert_as_defined(transformer, X)
    assert_as_defined(transformer, np.asfortranarray(X))
    if dtype is not np.float16:
        assert_as_defined(transformer, sparse.csr_array(X))


@each_format
@each_kind_of_matrix
@pytest.mark.parametrize("megabytes", [1024, 0.2])
def test_rows_that_span_many_panels_and_pieces(kernels, projection, form, megabytes):
    X = np.random.RandomState(0).uniform(-1, 1, (18, 4200))
    X[3] = X[5, 100:] = 0
    transformer = LpSketchTransformer(5, projection=projection, random_state=0).fit(X)
    with sklearn.config_context(working_memory=megabytes):
        assert_as_defined(transformer, form(X))


def test_a_memory_map_with_a_header_of_odd_length_is_read(kernels, tmp_path):
    X = np.random.RandomState(0).rand(20, 40)
    (tmp_path / "rows").write_bytes(b"abc" + X.tobytes())
    rows = np.memmap(tmp_path / "rows", float, "r", offset=3, shape=X.shape)
    assert_as_defined(LpSketchTransformer(4, projection="hashed", random_state=0).fit(X), rows)


@each_format
@each_kind_of_matrix
def test_rows_sketched_by_the_two_kernels_are_at_distance_zero(monkeypatch, projection, form):
    X = form(np.full((16, 60000), 0.001) * np.arange(1, 17)[:, None])
    transformer, sketches = LpSketchTransformer(8, projection=projection, random_state=0), []
    for kernels in ("numpy", "numba"):
        monkeypatch.setenv("LPSKETCH_KERNELS", kernels)
        sketches.append(transformer.fit_transform(X))
    assert not SketchedLpMetric().paired(*sketches).any()


@each_format
@pytest.mark.parametrize("projection", ["gaussian", "sparse", "hashed", "learned"])
@pytest.mark.parametrize(
    ("value", "message"),
    [
        (np.nan, "contains NaN"),
        (np.inf, "contains infinity"),
        (1e60, "too large"),
        (0, "too small"),
    ],
)
def test_values_that_cannot_be_sketched_are_named(kernels, projection, form, value, message):
    X = np.random.RandomState(0).rand(40, 3500) * (1e-200 if message == "too small" else 1)
    transformer = LpSketchTransformer(4, projection=projection, density=0.5, random_state=0)
    transformer.fit(form(X))
    X[-1, -1] = value**2 if projection == "learned" else value
    with pytest.raises(ValueError, match=message) as error:
        transformer.transform(form(X))
    assert error.value.__context__ is None


def test_nan_is_named_even_after_a_row_that_overflows(kernels):
    X = np.ones((4000, 40))
    X[0, 0], X[-1, -1] = 1e60, np.nan
    with pytest.raises(ValueError, match="contains NaN"):
        LpSketchTransformer(projection="hashed").fit(X[1:2]).transform(X)


@pytest.mark.parametrize("projection", ["gaussian", "sparse", "hashed", "learned"])
@pytest.mark.parametrize("kind", ["wide", "wide float16", "narrow", "one long sparse row"])
def test_memory_beyond_the_output_stays_within_working_memory(kernels, projection, kind):
    shape = (3000, 20) if kind == "narrow" else (34, 100_000)
    X = np.random.RandomState(0).randint(1, 9, shape, dtype=np.uint8)
    if kind == "one long sparse row":
        X[1:, 50:] = 0
        X = sparse.csr_array(X)
    X = X.astype(np.float16) if kind == "wide float16" else X
    k = 64 if kind == "narrow" else 4
    transformer = LpSketchTransformer(k, projection=projection, random_state=0, n_jobs=2)
    S = transformer.fit(X[:3]).transform(X)
    with sklearn.config_context(working_memory=2):
        assert peak_bytes(lambda: transformer.transform(X)) < S.nbytes + 2 * 2**20
        sizes = np.abs(S).max(axis=0) + 1
        assert_allclose(transformer.transform(X) / sizes, S / sizes, atol=1e-9)


@each_format
@pytest.mark.parametrize("projection", ["sparse", "hashed"])
def test_a_sparse_matrix_gives_a_row_the_same_bits_in_any_batch(kernels, projection, form):
    X = np.random.RandomState(0).rand(70, 300)
    transformer = LpSketchTransformer(9, projection=projection, random_state=0, n_jobs=2).fit(X)
    assert_array_equal(transformer.transform(form(X))[37:56], transformer.transform(form(X[37:56])))


@pytest.mark.parametrize(
    "job",
    [
        lambda X: LpSketchTransformer(4, projection="hashed").fit_transform(X),
        lambda X: SketchNearestNeighbors(rerank=False, n_components=4).fit(X),
    ],
)
def test_only_a_large_job_loads_numba(monkeypatch, job):
    monkeypatch.delenv("LPSKETCH_KERNELS", raising=False)
    monkeypatch.setattr("lpsketch._sketch.projector.LARGE_JOB_POWERS", 50_000)
    X = np.random.RandomState(0).rand(20, 1000)
    job(X[:10])
    assert not loading.has_numba()
    job(X)
    assert loading.has_numba()


def test_a_loop_that_fails_to_compile_leaves_the_sketching_to_numpy(monkeypatch):
    def full_disk(*arguments, **options):
        raise OSError("no room for the cache")

    monkeypatch.setenv("LPSKETCH_KERNELS", "numba")
    assert loading.has_numba()
    monkeypatch.setattr(loading.loops.panels._by_sparse_matrix, "_compiled", {})
    monkeypatch.setattr("numba.njit", full_disk)
    X = np.random.RandomState(0).rand(40, 30)
    with pytest.warns(RuntimeWarning, match="no room for the cache"):
        assert_as_defined(LpSketchTransformer(4, projection="hashed", random_state=0).fit(X), X)

"""Dense and sparse rows behind one interface, kept in the dtype that they came in."""

from collections.abc import Iterator, Sequence
from itertools import accumulate
from math import prod
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from lpsketch._core.caching import cached_property
from lpsketch._core.mappings import is_memory_mapped, mapping_of
from lpsketch._core.types import Array, Matrix, SameKind, Sparse

# Every part slows every read. Beyond this many, memory-mapped ones under this size are copied.
MOST_PARTS, SMALL_PART_VALUES = 8, 2**20
# einsum rounds the sum of a wider row differently when it comes alone.
EINSUM_COLUMNS = 8192
CACHE_LINE = 64  # bytes
# The compiled loops read rows of these types in place.
READABLE_DTYPES = frozenset(map(np.dtype, "?bBhHiIlLqQfd"))
# From this width on, a BLAS call for each row is faster than einsum.
FEWEST_BLAS_VALUES = 128


def canonical(X: Matrix) -> Matrix:
    """Dense rows as they are; sparse rows as CSR with sorted, distinct columns."""
    if not sparse.issparse(X):
        # A true value may be any byte but zero, as in Pillow's images, and the loops read the byte.
        has_odd_bytes = X.dtype == bool and X.view(np.uint8).max(initial=0) > 1
        return X.view(np.uint8) != 0 if has_odd_bytes else X
    if X.format == "csr":
        # A new wrapper, so that the flags SciPy caches do not land on the user's object.
        X = sparse.csr_array((X.data, X.indices, X.indptr), shape=X.shape)
        if X.has_canonical_format:
            return X
    # Repeated entries must not wrap around in a small integer type. Booleans add as "or".
    X = X.copy()
    if X.dtype != bool:
        X.data = X.data.astype(np.float64)
    X = sparse.csr_array(X)
    X.sum_duplicates()
    return X


def with_values(X: Sparse, values: Array) -> Sparse:
    """The CSR array that has the pattern of `X` and these values."""
    return sparse.csr_array((values, X.indices, X.indptr), shape=X.shape)


def unchecked_csr(values: Array, indices: Array, indptr: Array, width: int) -> Sparse:
    """Of arrays that are known to be valid. SciPy's constructor would read them, or copy them."""
    X = sparse.csr_array((len(indptr) - 1, width))
    X.data, X.indices, X.indptr = values, indices, indptr.astype(indices.dtype, copy=False)
    return X


def view_of_rows(X: SameKind, span: slice) -> SameKind:
    """`X[span]`, which for sparse rows would be a copy."""
    if isinstance(X, np.ndarray):
        return X[span]
    indptr = X.indptr[span.start : span.stop + 1]
    own = slice(indptr[0], indptr[-1])
    return unchecked_csr(X.data[own], X.indices[own], indptr - indptr[0], X.shape[1])


def as_float(X: SameKind, dtype: DTypeLike = np.float64) -> SameKind:
    if isinstance(X, np.ndarray):
        return np.ascontiguousarray(X, dtype=dtype)
    return with_values(X, X.data.astype(dtype, copy=False))


def as_dense(X: Matrix) -> Array:
    return X if isinstance(X, np.ndarray) or not sparse.issparse(X) else X.toarray()


def as_sparse(X: Matrix) -> Sparse:
    return sparse.csr_array(as_float(X)) if isinstance(X, np.ndarray) else X


def reduce_rows(operation: np.ufunc, values: Array, indptr: Array) -> Array:
    """Reduce the values of each CSR row. An empty row gives zero."""
    result = np.zeros(len(indptr) - 1, values.dtype)
    filled = np.flatnonzero(np.diff(indptr))
    result[filled] = operation.reduceat(values[: indptr[-1]], indptr[filled])
    return result


def row_sums(X: Matrix) -> Array:
    """In float64, as a narrow dtype would wrap around or round. Booleans are counted."""
    if sparse.issparse(X):
        return reduce_rows(np.add, X.data.astype(np.float64), X.indptr)
    if X.dtype == bool:
        return np.add.reduce(X, axis=1, dtype=np.min_scalar_type(X.shape[1])).astype(np.float64)
    return sums_of_products(X, dtype=np.float64, casting="same_kind")


def sums_of_products(*factors: Array, **options: Any) -> Array:
    """Over each row. This is several times as fast as `sum` on short rows."""
    subscripts = ",".join(["ij..."] * len(factors)) + "->i..."
    sums = np.einsum(subscripts, *(X[:, :EINSUM_COLUMNS] for X in factors), **options)
    for start in range(EINSUM_COLUMNS, factors[0].shape[1], EINSUM_COLUMNS):
        pieces = (X[:, start : start + EINSUM_COLUMNS] for X in factors)
        with np.errstate(all="ignore"):  # as einsum is
            sums += np.einsum(subscripts, *pieces, **options)
    return sums


def row_dots(A: Matrix, B: Matrix) -> Array:
    """The inner product of each row of `A` with that of `B`. Sparse ones share a pattern."""
    if sparse.issparse(A):
        return reduce_rows(np.add, A.data * B.data, A.indptr)
    B = as_dense(B)
    if A.shape[1] >= FEWEST_BLAS_VALUES and A.dtype == B.dtype == np.float32:
        with np.errstate(all="ignore"):  # as einsum is
            return (A[:, None] @ B[:, :, None]).ravel()
    return sums_of_products(A, B)


def product(A: Any, B: Array) -> Array:
    """`A @ B`, for float32 factors of which one may be a vector of five values.

    On AVX-512, OpenBLAS then also adds up stack memory that it discards. Now and then NumPy would
    warn of an invalid value, though the result is right.
    """
    if A.shape[-1] != 5:
        return A @ B
    with np.errstate(invalid="ignore"):
        return A @ B


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Zeros that start at a cache line, so that no vector straddles two."""
    n_bytes = prod(shape) * np.dtype(dtype).itemsize
    buffer = np.zeros(n_bytes + CACHE_LINE, np.uint8)
    start = -buffer.ctypes.data % CACHE_LINE
    return buffer[start : start + n_bytes].view(dtype).reshape(shape)


def clear_rows(X: Matrix, which: Array) -> None:
    """Set the rows that the mask `which` marks to zero, in place."""
    if sparse.issparse(X):
        X.data[np.repeat(which, np.diff(X.indptr))] = 0
    else:
        X[which] = 0


def largest_magnitude(X: Matrix) -> float:
    """Among all values but NaN, in any dtype, and without a copy of them."""
    values = X.data if sparse.issparse(X) else X
    lowest, highest = (extreme.reduce(values, None, initial=0) for extreme in (np.fmin, np.fmax))
    return max(-float(lowest), float(highest))


def largest_magnitudes(X: Matrix) -> Array:
    """The largest absolute value in each row of a float matrix."""
    if sparse.issparse(X):
        return reduce_rows(np.maximum, np.abs(X.data), X.indptr)
    # NumPy reduces short rows slowly, so those are taken column by column.
    return np.abs(X, order="F" if X.shape[1] < 32 else "C").max(axis=1, initial=0)


def divided_rows(X: SameKind, divisors: Array) -> SameKind:
    if isinstance(X, np.ndarray):
        return X / divisors[:, None]
    return with_values(X, X.data / np.repeat(divisors, np.diff(X.indptr)))


def places_in_runs(lengths: Array) -> Array:
    """0, 1, 2, ... within each of consecutive runs of these lengths."""
    starts = np.cumsum(lengths, dtype=np.int64) - lengths
    return np.arange(lengths.sum(dtype=np.int64), dtype=np.int64) - np.repeat(starts, lengths)


def sample_places(n_rows: int, count: int) -> Array:
    """Up to `count` rising row numbers, one at random from each of as many even parts."""
    count = min(count, n_rows)
    edges = np.arange(count + 1, dtype=np.int64) * n_rows // count
    return np.random.RandomState(0).randint(edges[:-1], edges[1:], dtype=np.int64)


def values_per_row(X: Matrix) -> float:
    return max(1, X.nnz / max(1, X.shape[0])) if sparse.issparse(X) else X.shape[1]


def stack(parts: Sequence[Matrix]) -> Matrix:
    if len(parts) == 1:
        return parts[0]
    if sparse.issparse(parts[0]):
        return sparse.vstack([as_sparse(part) for part in parts], format="csr")
    return np.concatenate([as_dense(part) for part in parts])


def mirror_upper_triangle(square: Array) -> Array:
    """Make a matrix of distances exactly symmetric, in place."""
    for row in range(1, len(square)):
        square[row, :row] = square[:row, row]
    return square


class Located(NamedTuple):
    """Some of the rows that were asked for: `indices[where]` are the rows `part[places]`."""

    part: Matrix
    where: Array | slice
    places: Array
    measures: Array | None = None  # if given, those rows have yet to be scaled to unit length


class Rows:
    """An immutable sequence of rows that grows in amortised time.

    The rows sit in a few parts of falling size. Appending merges the small ones, so a row
    is copied O(log n) times. Memory-mapped parts stay in place, unless they are many and small.
    """

    is_transformed = False  # whether they are computed as they are read

    def __init__(self, *parts: Matrix) -> None:
        self.parts = parts
        self.starts = list(accumulate([part.shape[0] for part in parts], initial=0))
        self.is_sparse = not isinstance(parts[0], np.ndarray)
        self.width: int = parts[0].shape[-1]
        self.dtype = np.result_type(*[part.dtype for part in parts])

    def __len__(self) -> int:
        return self.starts[-1]

    @cached_property
    def values_per_row(self) -> float:
        return sum(values_per_row(part) * part.shape[0] for part in self.parts) / len(self)

    @cached_property
    def is_readable(self) -> bool:
        """Whether the compiled loops can read dense parts in place."""
        return all(
            X.dtype in READABLE_DTYPES and as_dense(X).flags.c_contiguous for X in self.parts
        )

    @property
    def nbytes(self) -> int:
        if self.is_sparse:
            parts = map(as_sparse, self.parts)
            return sum(part.data.nbytes + part.indices.nbytes for part in parts)
        return sum(part.nbytes for part in map(as_dense, self.parts))

    def __getitem__(self, span: slice) -> Matrix:
        if len(self.parts) == 1 and not self.is_sparse:
            return self.parts[0][span]
        return stack(self._pieces(span))

    def section(self, span: slice) -> "Rows":
        return Rows(*self._pieces(span))

    def take(self, indices: Array) -> Matrix:
        if len(self.parts) == 1 or not len(indices):
            return self.parts[0][indices]
        found = [(where, part[local]) for part, where, local, _ in self.locate(indices)]
        order = np.argsort(np.concatenate([where for where, _ in found]))
        return stack([piece for _, piece in found])[order]

    def locate(self, indices: Array, *, scaled_later: bool = False) -> Iterator[Located]:
        """Where these rows are, so that they can be read in place, or with their `measures`."""
        if len(self.parts) == 1:
            yield Located(self.parts[0], slice(None), indices)
            return
        for part, start in zip(self.parts, self.starts, strict=False):
            where = np.flatnonzero((indices >= start) & (indices < start + part.shape[0]))
            if len(where):
                yield Located(part, where, indices[where] - start)

    def first_of_each_part(self) -> Array:
        """Parts may differ in dtype, and so in the compiled loops that read them."""
        return np.array(self.starts[:-1])

    def spread(self, count: int) -> Matrix:
        """Up to `count` rows, evenly spaced."""
        count = min(count, len(self))
        return self.take(np.arange(count, dtype=np.int64) * len(self) // count)

    def sample(self, count: int) -> Matrix:
        """Up to `count` rows at random places. They are the same at every call."""
        if count >= len(self):
            return self[:]
        return self.take(sample_places(len(self), count))

    def conform(self, X: Matrix) -> Matrix:
        """`X`, dense or sparse as these rows are."""
        return as_sparse(X) if self.is_sparse else as_dense(X)

    def append(self, X: Matrix) -> "Rows":
        parts = [*self.parts, self.conform(X)]
        while len(parts) > 1:
            earlier, later = parts[-2:]
            joined: Matrix | None = _joined_in_place(earlier, later)
            if joined is None:
                is_crowded = len(parts) > MOST_PARTS
                may_copy = all(_may_be_copied(part, is_crowded) for part in (earlier, later))
                if not may_copy or earlier.shape[0] >= 2 * later.shape[0]:
                    break
                joined = stack([earlier, later])
            parts[-2:] = [joined]
        return Rows(*parts)

    def _pieces(self, span: slice) -> list[Matrix]:
        first, last, _ = span.indices(len(self))
        pieces = []
        for part, start, stop in zip(self.parts, self.starts, self.starts[1:], strict=False):
            if first <= start and stop <= last:
                pieces.append(part)
            elif first < stop and start < last:
                pieces.append(part[max(first - start, 0) : last - start])
        return pieces


def _may_be_copied(part: Matrix, is_crowded: bool) -> bool:
    return not is_memory_mapped(part) or (is_crowded and part.size < SMALL_PART_VALUES)


def _joined_in_place(first: Matrix, second: Matrix) -> Array | None:
    """One view of both, if they are dense and follow each other in a memory map."""
    if not (isinstance(first, np.ndarray) and isinstance(second, np.ndarray)):
        return None
    mapping = mapping_of(first)
    if mapping is None or mapping is not mapping_of(second) or first.dtype != second.dtype:
        return None
    start = first.ctypes.data
    is_contiguous = first.flags.c_contiguous and second.flags.c_contiguous
    if not is_contiguous or start + first.nbytes != second.ctypes.data:
        return None
    offset = start - np.frombuffer(mapping, np.uint8).ctypes.data
    return np.ndarray((len(first) + len(second), *first.shape[1:]), first.dtype, mapping, offset)

"""Sparse rows of any width: nothing here allocates by the number of columns."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lpsketch._core.rows import Rows, as_sparse, reduce_rows, unchecked_csr
from lpsketch._core.state import storable
from lpsketch._core.threads import spans
from lpsketch._core.types import Array, Matrix, Sparse

# A step's shared entries and its scores should each stay in cache.
OVERLAPS_PER_STEP = 2**18
QUERIES_PER_STEP = 64
SHARE_SAMPLE_ROWS = 1000


def _csr(values: Array, indices: Array, indptr: Array, width: int) -> Sparse:
    index = np.int32 if max(width, len(values)) < 2**31 else np.int64
    arrays = values, indices.astype(index, copy=False), indptr.astype(index, copy=False)
    return sparse.csr_array(arrays, shape=(len(indptr) - 1, width))


def compact(X: Sparse) -> tuple[Array, Sparse]:
    """The columns that `X` uses, and `X` with only those."""
    columns, positions = np.unique(X.indices, return_inverse=True)
    return columns, _csr(X.data, positions, X.indptr, len(columns))


def placed(X: Sparse, first_column: int, width: int) -> Sparse:
    """`X` as the columns from `first_column` on, in rows of `width` that are otherwise zero."""
    if X.shape[1] == width:
        return X
    return unchecked_csr(X.data, X.indices.astype(np.int64) + first_column, X.indptr, width)


def sparse_pieces(X: Matrix, most_values: int) -> Iterator[tuple[slice, Sparse]]:
    """Parts that add up to `X`, in float64, each with the rows that it covers.

    A sparse row is split only if it has too many values alone, so its batch does not matter.
    """
    if isinstance(X, np.ndarray):
        for rows in spans(len(X), most_values // X.shape[1]):
            for columns in spans(X.shape[1], most_values):
                yield rows, placed(as_sparse(X[rows, columns]), columns.start, X.shape[1])
        return
    first = 0
    while first < X.shape[0]:
        start = int(X.indptr[first])
        limit = min(start + most_values, X.nnz)
        stop = max(int(X.indptr.searchsorted(limit, "right")) - 1, first + 1)
        for span in spans(int(X.indptr[stop]) - start, most_values):
            own = slice(start + span.start, start + span.stop)
            indptr = np.clip(X.indptr[first : stop + 1], own.start, own.stop) - own.start
            values = X.data[own].astype(np.float64, copy=False)
            yield slice(first, stop), unchecked_csr(values, X.indices[own], indptr, X.shape[1])
        first = stop


def _find(X: Sparse, columns: Array) -> tuple[Array, Array, Array]:
    """Which entries lie in the sorted `columns`, their places there, and their row pointers."""
    positions = np.searchsorted(columns, X.indices)
    found = positions < len(columns)
    found[found] = columns[positions[found]] == X.indices[found]
    return found, positions[found], np.concatenate([[0], np.cumsum(found)])[X.indptr]


def select(X: Sparse, columns: Array) -> Sparse:
    """`X[:, columns]`, for sorted columns."""
    found, positions, indptr = _find(X, columns)
    return _csr(X.data[found], positions, indptr, len(columns))


def split(X: Sparse, columns: Array) -> tuple[Array, Sparse]:
    """`X[:, columns]` as a dense array, and `X` with those columns emptied."""
    if not len(columns):
        return np.empty((X.shape[0], 0), X.dtype), X
    found, positions, indptr = _find(X, columns)
    head = _csr(X.data[found], positions, indptr, len(columns)).toarray()
    return head, _csr(X.data[~found], X.indices[~found], X.indptr - indptr, X.shape[1])


def split_if_sparse(X: Matrix, columns: Array) -> tuple[Array, Sparse | None]:
    return (X, None) if isinstance(X, np.ndarray) else split(X, columns)


def column_shares(X: Sparse) -> tuple[Array, Array]:
    """The columns that `X` uses, and the share of its rows that use each."""
    columns, counts = np.unique(X.indices, return_counts=True)
    return columns, counts / X.shape[0]


def common_columns(rows: Rows, share: float) -> tuple[Array, float]:
    """Those that this share of sparse rows use, and how many others a row uses on average."""
    if not rows.is_sparse:
        return np.empty(0, int), 0.0
    used, shares = column_shares(as_sparse(rows.spread(SHARE_SAMPLE_ROWS)))
    is_common = shares >= max(share, 2 / len(rows))
    return used[is_common], shares[~is_common].sum()


def peaks(X: Sparse, count: int) -> Array:
    """The columns of each row's `count` largest magnitudes. Short rows are filled with column 0."""
    lengths = np.diff(X.indptr)
    order = np.lexsort((-np.abs(X.data), np.repeat(np.arange(len(lengths)), lengths)))
    entries = np.where(
        np.arange(count) < lengths[:, None], X.indptr[:-1, None] + np.arange(count), -1
    )
    return np.append(X.indices[order], 0)[entries]


def values_at(X: Sparse, columns: Array) -> Array:
    """`X[:, columns]` as a dense array, for columns in any order."""
    distinct, places = np.unique(columns, return_inverse=True)
    return select(X, distinct).toarray()[:, places]


def own_values(X: Sparse, columns: Array) -> Array:
    """`X[i, columns[i]]` for each row i."""
    found = X.indices == np.repeat(columns, np.diff(X.indptr))
    return reduce_rows(np.add, np.where(found, X.data, 0), X.indptr)


@storable
class InvertedRows(NamedTuple):
    """Some sparse rows, listed by column, so that a query meets only those that it overlaps."""

    columns: Array
    by_column: Sparse

    @classmethod
    def of(cls, X: Sparse | None) -> "InvertedRows | None":
        if X is None or not X.nnz:
            return None
        order = np.argsort(X.indices, kind="stable")
        rows = np.repeat(np.arange(X.shape[0], dtype=np.int32), np.diff(X.indptr))[order]
        values, columns = X.data[order], X.indices[order]
        del order
        indptr = np.flatnonzero(np.r_[True, columns[1:] != columns[:-1], True])
        return cls(columns[indptr[:-1]], _csr(values, rows, indptr, X.shape[0]))

    def overlaps(self, X: Sparse) -> tuple[Array, Array]:
        """A row of `X` and one of these rows, for each column that they share."""
        X = select(X, self.columns)
        met = self.by_column[X.indices]
        owners = np.arange(X.shape[0], dtype=np.int64).repeat(np.diff(met.indptr[X.indptr]))
        return owners, met.indices

    def add_products(self, X: Sparse, out: Array) -> None:
        """Add the inner product of each row with each of `X` to `out`, of shape (queries, rows)."""
        products = (select(X, self.columns) @ self.by_column).tocoo()
        out[products.row, products.col] += products.data

    def add_cross_terms(
        self, X: Sparse, out: Array, cross_terms: Callable[[Array, Array], Array]
    ) -> None:
        """As `add_products`, with this function of the two values for each shared column."""
        X = select(X, self.columns)
        lengths = np.diff(self.by_column.indptr)[X.indices]
        ends = np.concatenate([[0], np.cumsum(lengths)])[X.indptr]
        step = OVERLAPS_PER_STEP * len(ends) // (ends[-1] + 1)
        for span in spans(X.shape[0], min(step, QUERIES_PER_STEP)):
            entries = slice(X.indptr[span.start], X.indptr[span.stop])
            met = self.by_column[X.indices[entries]]
            x = np.repeat(X.data[entries], lengths[entries])
            terms = cross_terms(x, met.data)
            # A query may meet a row in several columns. `toarray` adds those up.
            indptr = ends[span.start : span.stop + 1] - ends[span.start]
            out[span] += _csr(terms, met.indices, indptr, out.shape[1]).toarray()

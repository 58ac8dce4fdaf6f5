"""Sparse rows of any width: nothing here allocates by the number of columns."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from lpsketch._core.types import Array, Matrix


def _csr(values: Array, indices: Array, indptr: Array, width: int) -> Matrix:
    index = np.int32 if max(width, len(values)) < 2**31 else np.int64
    arrays = values, indices.astype(index, copy=False), indptr.astype(index, copy=False)
    return sparse.csr_array(arrays, shape=(len(indptr) - 1, width))


def compact(X: Matrix) -> tuple[Array, Matrix]:
    """The columns that `X` uses, and `X` with only those."""
    columns, positions = np.unique(X.indices, return_inverse=True)
    return columns, _csr(X.data, positions, X.indptr, len(columns))


def _find(X: Matrix, columns: Array) -> tuple[Array, Array, Array]:
    """Which entries lie in the sorted `columns`, their places there, and their row pointers."""
    positions = np.searchsorted(columns, X.indices)
    found = positions < len(columns)
    found[found] = columns[positions[found]] == X.indices[found]
    return found, positions[found], np.concatenate([[0], np.cumsum(found)])[X.indptr]


def select(X: Matrix, columns: Array) -> Matrix:
    """`X[:, columns]`, for sorted columns."""
    found, positions, indptr = _find(X, columns)
    return _csr(X.data[found], positions, indptr, len(columns))


def split(X: Matrix, columns: Array) -> tuple[Array, Matrix]:
    """`X[:, columns]` as a dense array, and `X` with those columns emptied."""
    found, positions, indptr = _find(X, columns)
    head = _csr(X.data[found], positions, indptr, len(columns)).toarray()
    return head, _csr(X.data[~found], X.indices[~found], X.indptr - indptr, X.shape[1])


def column_shares(X: Matrix) -> tuple[Array, Array]:
    """The columns that `X` uses, and the share of its rows that use each."""
    columns, counts = np.unique(X.indices, return_counts=True)
    return columns, counts / X.shape[0]


class InvertedRows(NamedTuple):
    """The powers of some sparse rows, listed by column.

    A product with them touches only the columns that a query uses.
    """

    columns: Array
    powers: Matrix
    p: int

    @classmethod
    def of(cls, X: Matrix, p: int) -> "InvertedRows":
        columns, X = compact(X)
        X = X.T.tocsr()
        blocks = [_csr(X.data**a, X.indices, X.indptr, X.shape[1]) for a in range(1, p)]
        return cls(columns, sparse.vstack(blocks, format="csr"), p)

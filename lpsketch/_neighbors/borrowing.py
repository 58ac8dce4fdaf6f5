"""Rows that are kept without a copy: which may be, and noticing when their owner changes them."""

import mmap
from collections.abc import Callable

import numpy as np
from scipy import sparse

from lpsketch._core.rows import Rows, is_memory_mapped, mapping_of
from lpsketch._core.types import Array, Matrix

# Comparing this much takes some 10 microseconds, a small part of the fastest query.
BYTES_WATCHED = 2**15
FEWEST_ROWS_WATCHED, MOST_ROWS_WATCHED = 5, 128
# Only rows wider than this have columns skipped, and a query on those is slow in any case.
WIDEST_ROW_BYTES = 2**16


def kept_by_fit(X: Matrix) -> Matrix:
    """As in scikit-learn, dense rows are not copied and sparse ones are. A memory map never is."""
    if sparse.issparse(X):
        return _copied_unless(is_memory_mapped, X)
    return X if is_memory_mapped(X) else np.ascontiguousarray(X)


def kept_from_batch(X: Matrix) -> Matrix:
    """A stream of batches often comes in one buffer, so all that can be refilled is copied."""
    return _copied_unless(_is_read_only_map, X)


class Watch:
    """Remembers a few of the rows that may be borrowed, to tell whether they have changed.

    Those are the first part, which `fit` was given, and the memory-mapped ones.
    """

    def __init__(self, rows: Rows) -> None:
        first, *later = rows.parts
        arrays = [array for part in later for array in _arrays(part) if is_memory_mapped(array)]
        self._samples = [_Sample(array) for array in (*_arrays(first), *arrays) if array.size]

    def check(self) -> None:
        for sample in self._samples:
            if sample.has_changed():
                raise ValueError(
                    "The training rows have been changed in place since the model took them. fit "
                    "keeps an array or a memory map without a copy, and partial_fit a read-only "
                    "memory map. Call fit again, with np.array(X) if X or its file will change."
                )


class _Sample:
    """The bytes of evenly spaced rows, first and last included. Hashing them would be slower."""

    def __init__(self, array: Array) -> None:
        self._array = np.asarray(array)
        row_bytes = array.nbytes // len(array)
        count = min(max(BYTES_WATCHED // row_bytes, FEWEST_ROWS_WATCHED), MOST_ROWS_WATCHED)
        count = min(count, len(array))
        if array.ndim > 1:
            self._array = self._array[:, :: -(-row_bytes // WIDEST_ROW_BYTES)]
        self._rows = np.arange(count) * (len(array) - 1) // max(count - 1, 1)
        self._mapping = mapping_of(array)
        self._file_size, self._bytes = _file_size(self._mapping), self._read()

    def has_changed(self) -> bool:
        # Reading a map past the end of a file that has shrunk would kill the process.
        return _file_size(self._mapping) < self._file_size or self._read() != self._bytes

    def _read(self) -> bytes:
        return self._array[self._rows].tobytes()


def _file_size(mapping: mmap.mmap | None) -> int:
    try:
        return 0 if mapping is None else mapping.size()
    except (OSError, ValueError):  # it has no file, or has been closed
        return 0


def _is_read_only_map(array: Array) -> bool:
    """The map itself is asked, since a read-only array may be a view of a writable one."""
    mapping = mapping_of(array)
    return mapping is not None and memoryview(mapping).readonly


def _arrays(X: Matrix) -> tuple[Array, ...]:
    return (X.data, X.indices, X.indptr) if sparse.issparse(X) else (X,)


def _copied_unless(may_borrow: Callable[[Array], bool], X: Matrix) -> Matrix:
    arrays = tuple(part if may_borrow(part) else np.array(part, order="C") for part in _arrays(X))
    return sparse.csr_array(arrays, shape=X.shape) if sparse.issparse(X) else arrays[0]

"""Which rows a model copies and which it borrows, and noticing when a memory map changes."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from lpsketch._core.mappings import MappedFile, is_memory_mapped, mapping_of
from lpsketch._core.rows import Rows
from lpsketch._core.threads import Runner
from lpsketch._core.types import Array, Matrix

# Comparing this much takes some 10 microseconds, a small part of the fastest query.
BYTES_WATCHED = 2**15
FEWEST_ROWS_WATCHED, MOST_ROWS_WATCHED = 5, 128
# Only rows wider than this have columns skipped, and a query on those is slow in any case.
WIDEST_ROW_BYTES = 2**16
# From this size on, threads share a copy.
SHARED_COPY_BYTES = 2**24


def kept_by_fit(X: Matrix, given: Any, runner: Runner) -> Matrix:
    """`X` is what validation made of `given`. It is copied if the user could still write to it."""

    def may_keep(array: Array) -> bool:
        if is_memory_mapped(array):
            return True
        return array.flags.c_contiguous and (_is_frozen(array) or _is_new(array, given))

    return _copied_unless(may_keep, X, runner)


def kept_from_batch(X: Matrix, given: Any, runner: Runner) -> Matrix:
    """A stream of batches often comes in one buffer, so all that can be refilled is copied."""

    def may_keep(array: Array) -> bool:
        # The map itself is asked, since a read-only array may be a view of a writable one.
        if (mapping := mapping_of(array)) is not None:
            return memoryview(mapping).readonly
        return array.flags.c_contiguous and _is_new(array, given)

    return _copied_unless(may_keep, X, runner)


class Watch:
    """Remembers a few rows of each memory map, to tell whether they have changed."""

    def __init__(self, rows: Rows) -> None:
        arrays = [array for part in rows.parts for array in _arrays(part) if array.size]
        self._samples = [_Sample(array) for array in arrays if is_memory_mapped(array)]

    def check(self) -> None:
        for sample in self._samples:
            sample.check()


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
        self._file, self._bytes = MappedFile.of(array), self._read()

    def check(self) -> None:
        self._file.check_whole()
        if self._read() != self._bytes:
            raise self._file.changed()

    def _read(self) -> bytes:
        return self._array[self._rows].tobytes()


def _is_frozen(array: Array) -> bool:
    """Whether it is read-only, and so is all that it is a view of."""
    owner: Any = array
    while isinstance(owner, np.ndarray) and not owner.flags.writeable:
        owner = owner.base
    return owner is None or isinstance(owner, bytes)


def _is_new(array: Array, given: Any) -> bool:
    """Whether validation made it. Another kind of container may have handed out its own."""
    if isinstance(given, sparse.csr_array | sparse.csr_matrix):
        own = given.data, given.indices, given.indptr
        return not any(np.may_share_memory(array, part) for part in own)
    if sparse.issparse(given):
        return True
    is_known = isinstance(given, np.ndarray | list | tuple) or hasattr(given, "columns")
    return is_known and array.flags.owndata and array is not given


def _arrays(X: Matrix) -> tuple[Array, ...]:
    return (X.data, X.indices, X.indptr) if sparse.issparse(X) else (X,)


def _copied_unless(may_keep: Callable[[Array], bool], X: Matrix, runner: Runner) -> Matrix:
    def copied(array: Array) -> Array:
        if array.nbytes < SHARED_COPY_BYTES:
            return np.array(array, order="C")
        return runner.fill(np.empty(array.shape, array.dtype), array.__getitem__, len(array))

    arrays = tuple(part if may_keep(part) else copied(part) for part in _arrays(X))
    return sparse.csr_array(arrays, shape=X.shape) if sparse.issparse(X) else arrays[0]

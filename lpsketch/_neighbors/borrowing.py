"""Which rows a model copies, and which it borrows."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from lpsketch._core.mappings import is_memory_mapped, mapping_of
from lpsketch._core.threads import Runner
from lpsketch._core.types import Array, Matrix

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


def arrays_of(X: Matrix) -> tuple[Array, ...]:
    return (X.data, X.indices, X.indptr) if sparse.issparse(X) else (X,)


def _copied_unless(may_keep: Callable[[Array], bool], X: Matrix, runner: Runner) -> Matrix:
    def copied(array: Array) -> Array:
        if array.nbytes < SHARED_COPY_BYTES:
            return np.array(array, order="C")
        return runner.fill(np.empty(array.shape, array.dtype), array.__getitem__, len(array))

    arrays = tuple(part if may_keep(part) else copied(part) for part in arrays_of(X))
    return sparse.csr_array(arrays, shape=X.shape) if sparse.issparse(X) else arrays[0]

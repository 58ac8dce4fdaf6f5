"""Names for the kinds of array that the package passes around."""

from typing import Any, TypeAlias

from numpy.typing import NDArray
from scipy.sparse import csr_array

Array: TypeAlias = NDArray[Any]
# CSR with sorted, distinct columns in each row.
Sparse: TypeAlias = csr_array
# Rows, dense or sparse.
Matrix: TypeAlias = Array | Sparse
# What pickle stores: nested dicts and lists of arrays and plain values.
State: TypeAlias = dict[str, Any]

"""Names for the kinds of array that the package passes around."""

from typing import Any, TypeAlias, TypeVar

from numpy.typing import ArrayLike, NDArray
from scipy.sparse import csr_array, csr_matrix, sparray, spmatrix

Array: TypeAlias = NDArray[Any]
# CSR with sorted, distinct columns in each row.
Sparse: TypeAlias = csr_array
# Rows, dense or sparse.
Matrix: TypeAlias = Array | Sparse
# Rows that come out dense if they went in dense, and sparse if sparse.
SameKind = TypeVar("SameKind", Array, Sparse, Matrix)
# Rows as a user may pass them.
MatrixLike: TypeAlias = ArrayLike | sparray | spmatrix
# A neighbours graph, in the class that scikit-learn's `sparse_interface` asks for.
Graph: TypeAlias = csr_array | csr_matrix
# What pickle stores: nested dicts and lists of arrays and plain values.
State: TypeAlias = dict[str, Any]

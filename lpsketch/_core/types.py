"""Names for the kinds of array that the package passes around."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
# A two-dimensional array or a canonical CSR array. SciPy ships no type information.
Matrix: TypeAlias = Any
# What pickle stores: nested dicts and lists of arrays and plain values.
State: TypeAlias = dict[str, Any]

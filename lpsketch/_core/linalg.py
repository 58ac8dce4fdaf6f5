"""Linear algebra in float32."""

import numpy as np

from lpsketch._core.types import Array

# A direction that is this much shorter than the longest is float32 rounding.
SHORTEST_DIRECTION = 1e-6


def orthonormal(columns: Array) -> Array:
    """A basis of their span. Through the Gram matrix, in float64, it is far faster than QR."""
    columns = columns.astype(np.float64)
    squares, vectors = np.linalg.eigh(columns.T @ columns)
    kept = squares > SHORTEST_DIRECTION**2 * squares.max(initial=0)
    return (columns @ (vectors[:, kept] / np.sqrt(squares[kept]))).astype(np.float32)

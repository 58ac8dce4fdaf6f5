"""Neighbours as sparse graphs that scikit-learn accepts as precomputed."""

import numpy as np
from scipy import sparse
from sklearn import get_config

from lpsketch._core.types import Array, Graph

MODES = ("connectivity", "distance")


def graph(distances: Array, indices: Array, counts: Array, n_columns: int, mode: str) -> Graph:
    """Rows stay sorted by distance, and zero distances stay as explicit entries."""
    values = distances.ravel() if mode == "distance" else np.ones(indices.size)
    # SciPy's graph routines take only 32-bit indices.
    index = np.int32 if max(indices.size, n_columns) < 2**31 else np.int64
    indptr: Array = np.zeros(len(counts) + 1, index)
    np.cumsum(counts, dtype=index, out=indptr[1:])
    as_array = get_config().get("sparse_interface") == "sparray"
    kind = sparse.csr_array if as_array else sparse.csr_matrix
    columns: Array = indices.ravel().astype(index)
    return kind((values, columns, indptr), shape=(len(counts), n_columns))

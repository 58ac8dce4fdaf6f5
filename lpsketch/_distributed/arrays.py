"""Reading Dask arrays of rows."""

from typing import Any

import dask.array as da
import numpy as np


def check_dask_rows(X: Any, width: int | None = None) -> None:
    if not isinstance(X, da.Array) or X.ndim != 2:
        raise ValueError(
            f"X must be a two-dimensional Dask array, not {type(X).__name__} of shape "
            f"{getattr(X, 'shape', None)}. Wrap rows with dask.array.from_array."
        )
    if np.isnan(X.shape).any():
        raise ValueError("X has chunks of unknown size. Call X.compute_chunk_sizes() first.")
    if not X.size:
        raise ValueError(f"X has shape {X.shape}. Give at least one row and one column.")
    if width not in (None, X.shape[1]):
        raise ValueError(f"X has {X.shape[1]} features, but {width} were seen in fit.")


def row_blocks(X: Any) -> list[Any]:
    """A delayed block of whole rows for each chunk of rows that is not empty."""
    blocks = X.rechunk(dict.fromkeys(range(1, X.ndim), -1)).to_delayed().ravel()
    return [block for block, size in zip(blocks, X.chunks[0], strict=True) if size]

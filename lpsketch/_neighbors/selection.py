"""The training rows that the user names, by a mask or by their numbers."""

from collections.abc import Set
from typing import Any

import numpy as np

from lpsketch._core.types import Array
from lpsketch._core.values import check_unmasked


def selected(given: Any, name: str, n_rows: int) -> Array:
    """A new array with a boolean for each training row."""
    values = _as_array(given, name)
    if values.dtype == bool:
        if values.shape != (n_rows,):
            raise ValueError(
                f"{name} is a mask of shape {values.shape}, but there are {n_rows} training rows. "
                "Give one boolean for each, or row numbers."
            )
        return values.copy()
    if values.size and (values.dtype.kind not in "iu" or values.ndim > 1):
        raise _refusal(name, f"has dtype {values.dtype} and shape {values.shape}")
    if values.size and not 0 <= values.min() <= values.max() < n_rows:
        wrong = values.min() if values.min() < 0 else values.max()
        raise ValueError(
            f"{name} holds the row number {wrong}, but the training rows are numbered from 0 to "
            f"{n_rows - 1}. Mind that remove moves later rows up."
        )
    # Zeros and ones are plainly row numbers only where there are too few to repeat.
    if values.size == n_rows and values.max() <= 1 and len(np.unique(values)) < n_rows:
        raise ValueError(
            f"{name} has a 0 or a 1 for each training row, and integers are taken as row numbers. "
            f"Pass booleans, as in np.asarray({name}, bool), or row numbers that do not repeat."
        )
    result = np.zeros(n_rows, bool)
    result[values.astype(np.intp)] = True
    return result


def _as_array(given: Any, name: str) -> Array:
    check_unmasked(given if isinstance(given, np.ndarray) else None, name)
    try:
        values = np.asarray(list(given) if isinstance(given, Set) else given)
        return np.asarray(values.tolist()) if values.dtype == object else values
    except (TypeError, ValueError):
        raise _refusal(name, "cannot be read as an array") from None


def _refusal(name: str, fault: str) -> ValueError:
    return ValueError(
        f"{name} {fault}. Give a flat list of integer row numbers, or a mask of dtype bool."
    )

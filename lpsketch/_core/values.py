"""Refusing values that are no numbers, which NumPy would turn into some without a word."""

from collections.abc import Mapping
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse

from lpsketch._core.types import Array

# Complex numbers pass here, for scikit-learn to refuse in the words that its checks expect.
NUMERIC_KINDS = ("b", "i", "u", "f", "c")


class NotNumericError(ValueError, TypeError):
    """scikit-learn raises one kind of error for some such values, and the other for the rest."""


def as_builtin(value: Any) -> Any:
    """NumPy scalars, at any depth of dicts, as Python's own, whose sums cannot wrap around."""
    if isinstance(value, dict):
        return {key: as_builtin(item) for key, item in value.items()}
    if isinstance(value, np.floating):
        return float(value)
    return value.item() if isinstance(value, np.generic) else value


def check_unmasked(X: Any, name: str) -> None:
    for part in X if isinstance(X, list | tuple) else [X]:
        if isinstance(part, np.ma.MaskedArray) and np.any(part.recordmask):
            raise NotNumericError(
                f"{name} has masked values, which are as missing as NaN is. "
                "Fill them in, as with filled(), or drop their rows."
            )


def numeric(X: Any, name: str, *, allow_missing: bool = False) -> Any:
    """`X` with a numeric dtype. Frames and sparse matrices stay such, and nothing is reshaped.

    With `allow_missing`, None, pandas's NA and masked values become NaN.
    """
    X = _unmasked(X) if allow_missing else X
    check_unmasked(X, name)
    is_frame = hasattr(X, "columns")
    dtypes = _dtypes(X)
    if all(getattr(dtype, "kind", None) in NUMERIC_KINDS for dtype in dtypes):
        return X
    if sparse.issparse(X):
        raise _refusal(name, f"has dtype {dtypes[0]}")
    if hasattr(type(X), "schema"):
        _check_columns(X, name, allow_missing)
    if hasattr(getattr(X, "type", None), "index_type"):
        X = X.cast(X.type.value_type)  # older pyarrow cannot hand NumPy all its categoricals
    values = np.asarray(X)
    if values.dtype.kind in NUMERIC_KINDS:
        return X if is_frame else values
    if values.dtype.kind in "OSU":
        # One string in a list makes strings of all its numbers, so look at the list itself.
        values = _numbers(np.asarray(X, dtype=object), name, allow_missing)
    if values.dtype != object:
        raise _refusal(name, f"has dtype {values.dtype}")
    try:
        floats = values.astype(np.float64)
    except OverflowError:
        raise _too_large(name) from None
    if not is_frame:
        return floats
    return type(X)(floats, X.index, X.columns) if hasattr(X, "iloc") else X


def holds_only_floats(X: Any) -> bool:
    """Whether its dtypes say so. Other input may hold integers that validation has rounded."""
    kinds = (getattr(dtype, "kind", str(dtype)) for dtype in _dtypes(X))
    return all(kind in ("f", "Float32", "Float64") for kind in kinds)  # the last two are polars's


def column_names(X: Any) -> list[Any]:
    """The `columns` of a pyarrow table are their values."""
    return list(X.column_names if hasattr(type(X), "column_names") else getattr(X, "columns", ()))


def check_no_nulls(X: Any, name: str) -> None:
    """For polars and pyarrow, whose nulls would reach scikit-learn's check as nameless NaN."""
    for column in column_names(X) if hasattr(type(X), "schema") else ():
        count = X[column].null_count
        if count() if callable(count) else count:
            raise _refusal(f"Column {column!r} of {name}", "holds a null, which would become NaN")


def within_float64(X: Any, name: str) -> Any:
    """`X`, unless it has long doubles that would become infinite in the arithmetic."""
    if X.dtype.itemsize > 8 and X.size and max(X.max(), -X.min()) > np.finfo(np.float64).max:
        raise _too_large(name)
    return X


def _dtypes(X: Any) -> Any:
    return getattr(X, "dtypes", [None]) if hasattr(X, "columns") else [getattr(X, "dtype", None)]


def _check_columns(frame: Any, name: str, allow_missing: bool) -> None:
    """polars and pyarrow may turn dates into numbers when they join columns, so try each alone."""
    schema = frame.schema
    columns = (
        schema.items()
        if isinstance(schema, Mapping)
        else zip(schema.names, schema.types, strict=True)
    )
    one_of_each_dtype = {dtype: column for column, dtype in columns}
    for dtype, column in one_of_each_dtype.items():
        numeric(
            frame[column], f"Column {column!r} ({dtype}) of {name}", allow_missing=allow_missing
        )


def _is_number(kind: type) -> bool:
    # NumPy counts its time spans among the integers, and its booleans not.
    return issubclass(kind, Real | Decimal | np.bool_) and kind is not np.timedelta64


def is_missing(kind: type) -> bool:
    return kind.__name__ in ("NoneType", "NAType", "MaskedConstant")


def _numbers(values: Array, name: str, allow_missing: bool) -> Array:
    """The same objects, with NaN for missing ones."""
    others = {kind for kind in set(map(type, values.flat)) if not _is_number(kind)}
    if wrong := {kind for kind in others if not (allow_missing and is_missing(kind))}:
        place, value = next(item for item in np.ndenumerate(values) if type(item[1]) in wrong)
        fault = f"holds {value!r:.60} (type {type(value).__name__})"
        fault += f" at {list(place)}" if place else ""
        fault += ", which would become NaN" if is_missing(type(value)) else ""
        raise _refusal(name, fault)
    if not others:
        return values
    is_gap = np.fromiter((type(value) in others for value in values.flat), bool, values.size)
    return np.where(is_gap.reshape(values.shape), np.nan, values)


def _unmasked(X: Any) -> Any:
    if isinstance(X, list | tuple):
        return [_unmasked(row) if np.ma.isMaskedArray(row) else row for row in X]
    if np.ma.isMaskedArray(X) and X.dtype.kind in "biufO" and np.ma.is_masked(X):
        return np.where(X.mask, np.nan, X.data)
    return X


def _refusal(name: str, fault: str) -> NotNumericError:
    # scikit-learn's estimator checks look for "argument must be ... string ... number".
    return NotNumericError(
        f"{name} {fault}. This argument must be free of strings, dates, missing values and all "
        "else that is not a real number. Convert, encode or impute such values first."
    )


def _too_large(name: str) -> ValueError:
    return ValueError(f"{name} holds a number too large for float64. Rescale it.")

"""Checks on arguments and input, with errors that name the remedy."""

from collections.abc import Callable, Collection
from importlib import import_module
from numbers import Integral, Real
from types import ModuleType
from typing import Any

import numpy as np
from sklearn.utils import check_array, check_random_state
from sklearn.utils.validation import validate_data

from lpsketch._core.rows import canonical
from lpsketch._core.sharing import WARNING_FILTERS
from lpsketch._core.types import Array, Matrix
from lpsketch._core.values import check_no_nulls, column_names, numeric, within_float64

# COO and CSC are let through so that `canonical` is the one to sum repeated entries.
SPARSE_FORMATS = ("csr", "csc", "coo")
# Beyond this, scikit-learn's own check costs little more, and needs no temporary array.
MOST_VALUES_CHECKED_HERE = 2**17


class ArgumentError(ValueError, TypeError):
    """A bad argument. It is both kinds of error, as in scikit-learn."""


def require(condition: object, name: str, value: object, wanted: str) -> None:
    if not condition:
        raise ArgumentError(f"The {name!r} parameter must be {wanted}. Got {value!r} instead.")


def is_named(value: object, name: str) -> bool:
    return isinstance(value, str) and value == name


def is_auto(value: object) -> bool:
    return is_named(value, "auto")


def is_count(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 1


def is_even(p: Any) -> bool:
    return isinstance(p, Real) and 2 <= float(p) < np.inf and float(p) % 2 == 0


def check_option(name: str, value: object, options: Collection[str]) -> None:
    wanted = "one of " + ", ".join(map(repr, options))
    require(isinstance(value, str) and value in options, name, value, wanted)


def check_count(name: str, value: Any, *, auto: bool = False) -> None:
    wanted = "an integer of at least 1" + (', or "auto"' if auto else "")
    require(is_count(value) or (auto and is_auto(value)), name, value, wanted)


def check_flag(name: str, value: object) -> None:
    require(isinstance(value, bool | np.bool_), name, value, "True or False")


def check_share(name: str, value: Any, *, one: bool = False) -> None:
    valid = isinstance(value, Real) and (0 < float(value) < 1 or (one and value == 1))
    require(valid, name, value, "a number above 0 and " + ("at most 1" if one else "below 1"))


def check_order(p: Any) -> None:
    if isinstance(p, Integral) and int(p).bit_length() > 1000:  # too long to print or convert
        raise ArgumentError("The 'p' parameter is beyond the range of float64. Use p=numpy.inf.")
    require(isinstance(p, Real) and float(p) > 0, "p", p, "a number above 0")


def check_even(p: Any) -> int:
    wanted = "an even integer (2, 4, 6, ...), as only then does |x - y|^p expand into products"
    require(is_even(p), "p", p, wanted)
    return int(p)


def check_n_jobs(n_jobs: Any) -> None:
    valid = n_jobs is None or (isinstance(n_jobs, Integral) and n_jobs != 0)
    require(valid, "n_jobs", n_jobs, "None or an integer other than 0")


def check_seed(random_state: Any) -> None:
    valid = random_state is None or isinstance(random_state, np.random.RandomState)
    valid = valid or (isinstance(random_state, Integral) and 0 <= int(random_state) < 2**32)
    require(valid, "random_state", random_state, "None, a RandomState or an integer in [0, 2**32)")


def resolve_seed(random_state: Any) -> int:
    """An integer seed as it is, or one drawn from any other `random_state`."""
    check_seed(random_state)
    if isinstance(random_state, Integral):
        return int(random_state)
    return int(check_random_state(random_state).randint(0, 2**32, dtype=np.int64))


def quietly(check: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """Call a check of scikit-learn's, whose sum of all values warns of huge ones of both signs."""
    with np.errstate(invalid="ignore"), WARNING_FILTERS.held():
        return check(*arguments, **options)


def _numeric_rows(X: Any, name: str, options: dict[str, Any]) -> Any:
    allow_missing = options.get("ensure_all_finite", True) is not True
    if not allow_missing:
        check_no_nulls(X, name)
    return numeric(X, name, allow_missing=allow_missing)


def check_rows(X: Any, name: str = "X", **options: Any) -> Matrix:
    """Finite, numeric rows, for functions that have no fitted state."""
    X = _numeric_rows(X, name, options)
    X = quietly(check_array, X, accept_sparse=SPARSE_FORMATS, input_name=name, **options)
    return within_float64(canonical(X), name)


def check_dense(X: Any, name: str, **options: Any) -> Array:
    """A finite, numeric, dense array."""
    X = quietly(check_array, numeric(X, name), input_name=name, **options)
    return within_float64(X, name)


def check_same_width(first: Matrix, second: Matrix, first_name: str, second_name: str) -> None:
    if first.shape[1] != second.shape[1]:
        raise ValueError(
            f"{first_name} has {first.shape[1]} columns and {second_name} has {second.shape[1]}. "
            "Give both the same features."
        )


def is_small_and_valid(X: Any) -> bool:
    """Whether `check_array` would return `X` as it is. Asking it takes longer than a small job."""
    return (
        type(X) is np.ndarray
        and X.ndim in (1, 2)
        and 0 < X.size <= MOST_VALUES_CHECKED_HERE
        and X.dtype.kind in "biuf"
        and X.dtype.itemsize <= 8
        and (X.dtype.kind != "f" or bool(np.isfinite(X).all()))
    )


def validate_rows(estimator: Any, X: Any, *, reset: bool, **options: Any) -> Matrix:
    """`validate_data`, giving canonical rows and naming any columns that are out of order."""
    is_simple = "ensure_min_samples" not in options and not hasattr(estimator, "feature_names_in_")
    if is_simple and is_small_and_valid(X) and X.ndim == 2:
        if reset:
            estimator.n_features_in_ = X.shape[1]
        if X.shape[1] == getattr(estimator, "n_features_in_", None):
            return canonical(X)
    X = _numeric_rows(X, "X", options)
    try:
        rows = quietly(
            validate_data, estimator, X, reset=reset, accept_sparse=SPARSE_FORMATS, **options
        )
    except ValueError as error:
        names = getattr(estimator, "feature_names_in_", None)
        fitted = [] if names is None else list(names)
        given = column_names(X)
        if given == fitted or len(given) != len(fitted) or set(given) != set(fitted):
            raise
        moved = [name for name, expected in zip(given, fitted, strict=True) if name != expected]
        raise ValueError(
            f"{error}These columns are out of place: {moved[:10]}. "
            "Select them in the order of feature_names_in_."
        ) from None
    return within_float64(canonical(rows), "X")


def import_extra(module: str, extra: str) -> ModuleType:
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module}, from lpsketch's {extra!r} extra. "
            f'Install it with pip install ".[{extra}]" in a checkout of lpsketch.'
        ) from error

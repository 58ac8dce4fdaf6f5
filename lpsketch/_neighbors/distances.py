"""pairwise_distances and lp_distances."""

import os
from typing import Any

import numpy as np
from sklearn import metrics

from lpsketch._core import checks
from lpsketch._core.checks import is_named
from lpsketch._core.rows import Rows, as_dense, as_float
from lpsketch._core.storage import public
from lpsketch._core.threads import Runner
from lpsketch._core.types import Array, Matrix, MatrixLike
from lpsketch._core.values import column_names
from lpsketch._index.pairwise import all_distances
from lpsketch._metrics.names import fitted_to, named_metric, plain_minkowski, takes_nan
from lpsketch._neighbors.arguments import checked_options


class TooLargeError(MemoryError, ValueError):
    """An output that this machine cannot hold."""


@public
def pairwise_distances(
    X: MatrixLike,
    Y: MatrixLike | None = None,
    metric: Any = "euclidean",
    *,
    n_jobs: int | None = None,
    **params: Any,
) -> Array:
    """scikit-learn's function of this name, with the distances that our searches return.

    Near rows do not cancel. A metric or an argument that we do not search, such as `squared`, is
    left to scikit-learn, whose result is returned as it is, in its dtype and with its rounding.

    Parameters
    ----------
    X : array or sparse matrix of shape (n_rows_X, n_features)
    Y : array or sparse matrix of shape (n_rows_Y, n_features), default=None
        None means `X`. The result is then exactly symmetric, with a diagonal of zeros.
    metric : str or callable, default="euclidean"
        As for the estimators.
    n_jobs : int or None, default=None
        Threads. None takes as many as BLAS may use.
    **params
        The metric's arguments, such as `p`, which is 2 unless given, and `w`. With ``Y=None``,
        `V` and `VI` are by default computed from `X`. Our metrics ignore `ensure_all_finite`.

    Returns
    -------
    distances : float64 array of shape (n_rows_X, n_rows_Y)

    Examples
    --------
    >>> from lpsketch import pairwise_distances
    >>> pairwise_distances([[0, 0], [1, 1]], [[0, 2]], "minkowski", p=0.5)
    array([[2.],
           [4.]])
    """
    checks.check_n_jobs(n_jobs)
    is_square = Y is None or Y is X
    _check_fits(_n_rows(X), _n_rows(X if is_square else Y))
    finite = "allow-nan" if takes_nan(metric) else True
    options = {name: value for name, value in params.items() if name != "ensure_all_finite"}
    if is_square and not options:
        options = _learned_from(X, metric)
    options = checked_options(metric, options, p=2)
    if own := plain_minkowski(metric, options) or named_metric(metric, options, "auto"):
        first = checks.check_rows(X, ensure_all_finite=finite)
        second = first if is_square else checks.check_rows(Y, "Y", ensure_all_finite=finite)
        _check_columns(X, Y, first, second)
        own.check_values(first, X)
        if not is_square:
            own.check_values(second, Y)
        rows = Rows(second)
        if fitted := fitted_to(rows, own):
            return all_distances(rows if is_square else Rows(first), rows, fitted, Runner(n_jobs))
    return metrics.pairwise_distances(X, Y, metric, n_jobs=n_jobs, **params)


@public
def lp_distances(X: MatrixLike, Y: MatrixLike | None = None, *, p: float = 4) -> Array:
    """Exact Minkowski distances between all pairs of rows.

    Parameters
    ----------
    X : array or sparse matrix of shape (n_rows_X, n_features)
    Y : array or sparse matrix of shape (n_rows_Y, n_features), default=None
        None means `X`.
    p : float, default=4
        The order: any number above 0, or infinity.

    Returns
    -------
    distances : float64 array of shape (n_rows_X, n_rows_Y)

    Examples
    --------
    >>> from lpsketch import lp_distances
    >>> lp_distances([[0, 0], [1, 1]], [[0, 2]]).round(3)
    array([[2.   ],
           [1.189]])
    """
    return pairwise_distances(X, Y, "minkowski", p=p)


def _learned_from(X: Any, metric: Any) -> dict[str, Array]:
    if not (is_named(metric, "seuclidean") or is_named(metric, "mahalanobis")):
        return {}
    rows = as_dense(as_float(checks.check_rows(X, ensure_min_samples=2)))
    return {
        "V": rows.var(axis=0, ddof=1) if metric == "seuclidean" else np.atleast_2d(np.cov(rows.T))
    }


def _check_columns(X: Any, Y: Any, first: Matrix, second: Matrix) -> None:
    checks.check_same_width(first, second, "X", "Y")
    names, others = column_names(X), column_names(Y)
    if names != others and set(names) == set(others):
        raise ValueError("X and Y have their columns in different orders. Pass Y[X.columns].")


def _n_rows(X: Any) -> int:
    """Of input that has yet to be checked."""
    return len(X) if isinstance(X, list | tuple) else next(iter(getattr(X, "shape", ())), 0)


def _check_fits(n_rows: int, n_columns: int) -> None:
    """Windows refuses such an array itself. Other systems grant it, and later end the process."""
    size = 8 * n_rows * n_columns
    if os.name == "posix" and size > os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"):
        raise TooLargeError(
            f"{n_rows} by {n_columns} distances take {size / 1e9:.0f} GB, more memory than "
            "this machine has. Pass X in blocks, or find only the near pairs with "
            "SketchNearestNeighbors."
        )

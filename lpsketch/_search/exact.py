"""Exact search over rows, and all their distances."""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from lpsketch._core.caching import cached_property
from lpsketch._core.checks import check_even, check_rows, check_same_width
from lpsketch._core.powers import root
from lpsketch._core.rows import Rows, mirror_upper_triangle
from lpsketch._core.storage import public
from lpsketch._core.threads import Runner
from lpsketch._core.types import Array, Matrix, State
from lpsketch._encoders.encoded import scores
from lpsketch._encoders.exact import ExactEncoder
from lpsketch._search import verify
from lpsketch._search.base import RadiusBlockSearch, Report
from lpsketch._search.bounded_scan import BoundedScan

# `lp_distances` trusts a product whose worst rounding is under this share of its value.
# The usual rounding is some 10,000 times smaller than the worst.
TRUSTED_BOUND = 1e-8


class ExactSearch(BoundedScan, RadiusBlockSearch):
    def __init__(self, stored: Rows, p: int, *, may_cache: bool = True) -> None:
        self.stored, self.p, self.may_cache = stored, p, may_cache

    @cached_property
    def encoder(self) -> ExactEncoder:
        return ExactEncoder(self.stored, self.p)

    def measure(self, X: Matrix, queries: Array, rows: Array) -> Array:
        return verify.distances(self.stored, rows, X, queries, self.p)

    def extended(self, X: Matrix, runner: Runner) -> Self:
        return type(self)(self.stored.append(X), self.p)

    def report(self) -> Report:
        return Report("exact", recall_=1.0)

    def state(self) -> State:
        return {"stored": self.stored, "p": self.p}

    def all_distances(self, X: Matrix, out: Array, runner: Runner) -> None:
        """Fill `out` with the distances from a block of queries to every stored row."""
        queries = self.encoder.left(X, np.float64)
        for start, tile in self.tiles(np.float64, runner):
            assert tile.slack is not None
            sums = scores(tile, queries).T + tile.slack + queries.bias[:, None]
            which, rows = np.nonzero(~(TRUSTED_BOUND * sums > queries.slack[:, None] + tile.slack))
            with np.errstate(over="ignore"):
                distances = root(sums, self.p) * self.encoder.unit
            distances[which, rows] = self.measure(X, which, rows + start)
            out[:, start : start + len(tile.slack)] = distances


@public
def lp_distances(X: ArrayLike, Y: ArrayLike | None = None, *, p: int = 4) -> Array:
    """Exact Minkowski distances of even order, by matrix products.

    Pairs whose product cancels, such as near duplicates, are computed from differences.

    Parameters
    ----------
    X : array or sparse matrix of shape (n_rows_X, n_features)
    Y : array or sparse matrix of shape (n_rows_Y, n_features), default=None
        None means `X`.
    p : int, default=4
        The order. It must be even.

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
    p = check_even(p)
    queries = Rows(check_rows(X))
    stored = queries if Y is None else Rows(check_rows(Y, "Y"))
    check_same_width(queries[:], stored[:], "X", "Y")
    search, runner = ExactSearch(stored, p, may_cache=False), Runner()
    result = np.empty((len(queries), len(stored)))
    runner.map(
        lambda span: search.all_distances(search.adapt(queries[span]), result[span], runner),
        len(queries),
        search.start(queries, 1, runner),
    )
    return mirror_upper_triangle(result) if Y is None else result

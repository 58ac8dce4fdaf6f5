"""Exact search of few columns. SciPy's tree lists candidates, and we verify them."""

from itertools import chain

import numpy as np
from scipy.spatial import KDTree

from lpsketch._core.norms import Norm
from lpsketch._core.rows import Rows
from lpsketch._core.threads import Runner, spans
from lpsketch._core.types import Array
from lpsketch._encoders.bounds import HIGHEST_SUMMED_P
from lpsketch._encoders.pooling import ColumnMap
from lpsketch._search.base import InBlocks
from lpsketch._search.pairs import Neighbours, Pairs
from lpsketch._search.verify import Measurer

LEAF_ROWS = 24
BYTES_A_CANDIDATE = 96
QUERIES_A_BLOCK = 4096


class TreeSearch(InBlocks):
    """A norm falls as p grows, so where the tree cannot take p, a higher one gives a bound."""

    def __init__(self, stored: Rows, norm: Norm) -> None:
        self.stored, self.norm, self.map = stored, norm, ColumnMap(stored, norm)
        self.order = max(norm.p, 1) if norm.p <= HIGHEST_SUMMED_P else np.inf
        self.tree = KDTree(self.map.apply(stored[:], np.float64), LEAF_ROWS)

    def start(self, queries: Rows, count: int, runner: Runner) -> int:
        row_bytes = BYTES_A_CANDIDATE * (count + 1) + 32 * self.stored.width
        return min(QUERIES_A_BLOCK, runner.rows_within(row_bytes))

    def nearest(self, X: Array, count: int, runner: Runner, size: int = 0) -> Neighbours:
        size = min(size or count + 1, len(self.stored))
        # Score and select.
        bounds, rows = self.tree.query(self.map.apply(X, np.float64), size, p=self.order)
        bounds, rows = bounds.reshape(-1, size), rows.reshape(-1, size)
        # Verify. The tree breaks ties its own way.
        which = np.arange(len(X)).repeat(size)
        values = Measurer(self.stored, self.norm, X).true(which, rows.ravel()).reshape(-1, size)
        mixed = np.flatnonzero((values[:, 1:] <= values[:, :-1]).any(axis=1))
        order = mixed[:, None], np.lexsort((rows[mixed], values[mixed]))
        values[mixed], rows[mixed] = values[order], rows[order]
        values, rows = values[:, :count], rows[:, :count]
        # A query is done if no unlisted row can be as near as its last neighbour.
        short = np.flatnonzero(bounds[:, -1] <= self._radii(X, values[:, -1]))
        if size < len(self.stored):
            for span in spans(len(short), runner.rows_within(2 * size * BYTES_A_CANDIDATE)):
                some = short[span]
                values[some], rows[some] = self.nearest(X[some], count, runner, 2 * size)
        return values, rows

    def within(self, X: Array, radii: Array, runner: Runner) -> Pairs:
        mapped = self.map.apply(X, np.float64)
        lists = self.tree.query_ball_point(
            mapped, self._radii(X, radii), self.order, return_sorted=False
        )
        which = np.arange(len(X)).repeat([len(rows) for rows in lists])
        rows = np.fromiter(chain.from_iterable(lists), np.intp, len(which))
        values = Measurer(self.stored, self.norm, X).true(which, rows)
        return Pairs(which, rows, values).where(values <= radii[which])

    def _radii(self, X: Array, ceilings: Array) -> Array:
        """The ceilings as the tree measures. Its powers of smaller gaps would underflow."""
        with np.errstate(over="ignore"):
            reach = self.map.reach(ceilings, self.map.margins(X, np.float64), np.float64)
        return np.clip(self.norm.distances(reach), 1e-18, 1e19)

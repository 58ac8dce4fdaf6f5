"""The exact encoder: the binomial expansion itself, with a bound on its rounding."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from lpsketch._core.columns import InvertedRows, column_shares, split
from lpsketch._core.frame import Frame
from lpsketch._core.powers import lift, power_sums
from lpsketch._core.rows import Rows, clear_rows
from lpsketch._core.types import Array, Matrix
from lpsketch._encoders.encoded import WILD, Queries, Tile, as_queries, as_tile

# A sparse column is cheaper in the dense product once this share of the rows use it: the
# sparse product costs about 70 times as much, and meets it in the square of the share.
DENSE_COLUMN_SHARE = 0.12
SHARE_SAMPLE_ROWS = 1000
# A precision whose bound exceeds this share of a row's own norm excludes too few rows.
LOOSEST_USEFUL_BOUND = 0.1


class ExactEncoder:
    """Scores that equal sum(|x - y|^p) / unit^p, but for rounding."""

    def __init__(self, rows: Rows, p: int) -> None:
        self.p = p
        self.frame = Frame.of(rows)
        self.unit = self.frame.unit
        self.dense_columns: Array | None = None
        self.tail_values = 0.0  # the values of a row that go through the sparse product
        self.tail_overlap = 0.0  # how many of those two rows share
        self._dense_values = rows.width
        if rows.is_sparse:
            columns, shares = column_shares(rows.spread(SHARE_SAMPLE_ROWS))
            common = shares >= max(DENSE_COLUMN_SHARE, 2 / len(rows))
            self.dense_columns = columns[common]
            self._dense_values = len(self.dense_columns)
            rare, once = shares[~common], 1 / min(len(rows), SHARE_SAMPLE_ROWS)
            self.tail_values, self.tail_overlap = rare.sum(), float(rare @ (rare - once))
        values = self._dense_values + self.tail_values
        useful = tuple(
            dtype
            for dtype in (np.float32, np.float64)
            if self._relative_bound(values, dtype) < LOOSEST_USEFUL_BOUND
        )
        # At a very high p no precision helps. Every row is then treated as wild.
        self.expands = bool(useful)
        self.dtypes: tuple[type, ...] = useful or (np.float64,)
        self.width = (p - 1) * self._dense_values * self.expands + 1

    def left(self, X: Matrix, dtype: DTypeLike) -> Queries:
        *parts, tail = self._encode(X, dtype, partner=True)
        return as_queries(*parts)._replace(tail=tail)

    def right(self, X: Matrix, dtype: DTypeLike) -> Tile:
        *parts, tail = self._encode(X, dtype, partner=False)
        inverted = InvertedRows.of(tail, self.p) if tail is not None and tail.nnz else None
        return as_tile(*parts)._replace(tail=inverted)

    def _relative_bound(self, values: Array | float, dtype: Any) -> Array | float:
        """The worst rounding of a score, over sum(x^p) + sum(y^p).

        The terms' magnitudes add up to sum((|x| + |y|)^p), at most 2^(p-1) times that. Each
        takes one rounding for each term of the product, and a few for each power.
        """
        roundings = 2.0 ** min(self.p - 1, 500) * ((self.p - 1) * values + 4 * self.p) + values
        return 1.1 * roundings * float(np.finfo(dtype).eps) / 2

    def _encode(
        self, X: Matrix, dtype: DTypeLike, *, partner: bool
    ) -> tuple[Array, Array, Array, Array, Matrix]:
        if not self.expands:
            nothing = np.zeros(X.shape[0])
            return np.empty((len(nothing), 1), dtype), nothing, nothing, nothing == 0, None
        with np.errstate(all="ignore"):
            X = self.frame.apply(X, dtype)
            sums = power_sums(X, self.p).astype(np.float64)
            wild = ~(sums < WILD[X.dtype] / 2.0**self.p)
            clear_rows(X, wild)
            sums[wild] = 0
            values, tail = self._dense_values, None
            if self.dense_columns is not None:
                X, tail = split(X, self.dense_columns)
                values = values + np.diff(tail.indptr)
            underflow = np.finfo(X.dtype).tiny / np.finfo(X.dtype).eps
            slack = self._relative_bound(values, dtype) * (sums + underflow)
            return lift(X, self.p, partner=partner, spare=1), sums, slack, wild, tail

"""Sparse queries that share a column with few rows. All other rows may tie, so no bound helps.

The distance to a row that shares no column never falls as that row gets longer. So the nearest of
those rows are among the shortest or, where they all tie, among the first.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from lpsketch._core.columns import SHARE_SAMPLE_ROWS, column_shares, select
from lpsketch._core.masks import Mask
from lpsketch._core.pairs import Pairs
from lpsketch._core.rows import Rows, as_float, as_sparse, places_in_runs, with_values
from lpsketch._core.threads import Runner
from lpsketch._core.types import Array, Sparse
from lpsketch._exact.scan.bound import Bound

# Refining this share of the rows costs about what scoring them all does.
RARE_SHARE = 1 / 64
# With this many overlaps for each neighbour, a query's threshold is likely to exclude the ties.
OVERLAPS_PER_NEIGHBOUR = 2


class RareColumns:
    """It reads the inverted lists in the tiles of one scan, which it does not keep alive."""

    def __init__(self, stored: Rows, bound: Bound) -> None:
        assert bound.head is not None
        self.stored, self.formula, self.head = stored, bound.formula, bound.head
        sample = as_sparse(stored.spread(SHARE_SAMPLE_ROWS))
        self.columns, shares = column_shares(sample)
        self.shares = shares - 1 / sample.shape[0]  # a query may itself be in the sample
        self._by_length: dict[tuple[int, int], Array] = {}

    def serves(self, X: Sparse, count: int) -> Array:
        """A boolean for each query. The columns of the scan's head have no lists."""
        used = select(with_values(X, np.ones(X.nnz)), self.columns)
        most = max(RARE_SHARE, OVERLAPS_PER_NEIGHBOUR * count / len(self.stored))
        return (used @ self.shares < most) & (np.diff(select(X, self.head).indptr) == 0)

    def candidates(
        self, scan: Any, X: Sparse, queries: Array, count: int, mask: Mask, runner: Runner
    ) -> Iterator[Pairs]:
        """`X` has the `queries` that it serves."""
        for span in scan.tile_spans(runner):
            runner.check_interrupt()
            rows, tail = scan.rows_in(span), scan.tile(span, scan.bound.dtypes[0], runner).tail
            is_allowed = mask.allowed[rows]
            which, places = tail.overlaps(X) if tail else np.empty((2, 0), np.int64)
            keys = [which * len(rows) + places]
            wanted = count + np.bincount(which, minlength=len(queries))
            for order in np.arange(len(rows)), self._shortest_first(span):
                order = order[is_allowed[order]]
                lengths = np.minimum(wanted, len(order))
                firsts = np.arange(len(queries), dtype=np.int64).repeat(lengths) * len(rows)
                keys.append(firsts + order[places_in_runs(lengths)])
            ordered = np.sort(np.concatenate(keys))  # `unique` is several times as slow
            which, places = np.divmod(ordered[np.diff(ordered, prepend=-1) > 0], len(rows))
            is_kept = is_allowed[places]
            yield Pairs(queries[which[is_kept]], rows[places[is_kept]])

    def _shortest_first(self, span: slice) -> Array:
        key = span.start, span.stop
        if key not in self._by_length:
            rows = as_sparse(as_float(self.stored[span]))
            lengths = self.formula.paired(rows, with_values(rows, np.zeros(rows.nnz)))
            self._by_length[key] = lengths.argsort(kind="stable")
        return self._by_length[key]

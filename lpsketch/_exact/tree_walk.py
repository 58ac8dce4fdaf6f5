"""Searching a tree of boxes in NumPy, a level at a time, for queries that know a threshold.

scikit-learn's trees cannot say which of many tied rows is the lowest. This one can, as each node
knows its first row.
"""

from typing import NamedTuple, Self

import numpy as np

from lpsketch._core.masks import Mask
from lpsketch._core.rows import places_in_runs
from lpsketch._core.types import Array
from lpsketch._exact.pairs import Nearest
from lpsketch._kernels.formulas import Formula

# Refining more than this share of the rows costs more than a scan. So few nodes never do.
WALKED_SHARE, FEWEST_NODES = 1 / 16, 16


class Level(NamedTuple):
    """An entry for each node. Node i has the children 2i and 2i + 1 on the level below."""

    lows: Array
    highs: Array
    first_rows: Array

    def parents(self) -> "Level":
        return Level(
            np.minimum(self.lows[::2], self.lows[1::2]),
            np.maximum(self.highs[::2], self.highs[1::2]),
            np.minimum(self.first_rows[::2], self.first_rows[1::2]),
        )


class Boxes(NamedTuple):
    order: Array  # the rows, leaf by leaf
    edges: Array  # of the leaves, in `order`
    levels: list[Level]  # from the root down

    @classmethod
    def of(cls, X: Array, order: Array, leaf_rows: int) -> Self:
        """Halve `order` again and again. Any order is right, and that of a tree is fast."""
        edges = np.array([0, len(order)])
        while np.diff(edges).max() > leaf_rows:
            edges = np.sort(np.append(edges, edges[:-1] + np.diff(edges) // 2))
        X, starts = X.take(order, axis=0), edges[:-1]
        lows, highs = np.minimum.reduceat(X, starts), np.maximum.reduceat(X, starts)
        levels = [Level(lows, highs, np.minimum.reduceat(order, starts))]
        while len(levels[0].first_rows) > 1:
            levels.insert(0, levels[0].parents())
        return cls(order, edges, levels)

    def rivals(
        self, X: Array, queries: Array, formula: Formula, found: Nearest, mask: Mask
    ) -> tuple[Array, Array]:
        """All pairs of these queries that may be no worse than their last in `found`.

        A query that needs too many nodes of one level is abandoned.
        """

        def may_rival(queries: Array, bounds: Array, rows: Array) -> Array:
            thresholds, last_rows = found.thresholds[queries], found.heaps.rows[queries, 0]
            return (bounds < thresholds) | ((bounds == thresholds) & (rows <= last_rows))

        most_nodes = max(WALKED_SHARE * len(self.edges), FEWEST_NODES)
        nodes, bounds = np.zeros(len(queries), np.int64), np.zeros(len(queries))
        for level in self.levels[1:]:
            queries, nodes = queries.repeat(2), np.add.outer(2 * nodes, [0, 1]).ravel()
            points = X.take(queries, axis=0)
            bounds = formula.paired(points.clip(level.lows[nodes], level.highs[nodes]), points)
            is_kept = may_rival(queries, bounds, level.first_rows[nodes])
            found.is_abandoned |= np.bincount(queries[is_kept], minlength=len(X)) > most_nodes
            is_kept &= ~found.is_abandoned[queries]
            queries, nodes, bounds = queries[is_kept], nodes[is_kept], bounds[is_kept]
        sizes = np.diff(self.edges)[nodes]
        rows = self.order[self.edges[nodes].repeat(sizes) + places_in_runs(sizes)]
        queries = queries.repeat(sizes)
        is_kept = may_rival(queries, bounds.repeat(sizes), rows) & mask.allowed[rows]
        return queries[is_kept], rows[is_kept]

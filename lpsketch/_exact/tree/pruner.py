"""A k-d tree, for few columns. Each node keeps the tight box around its rows."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Self

from lpsketch._core.mappings import is_memory_mapped
from lpsketch._core.masks import Mask
from lpsketch._core.pairs import Collector, Pairs
from lpsketch._core.rows import Rows, as_dense, as_float
from lpsketch._core.state import record
from lpsketch._core.threads import Runner
from lpsketch._core.types import Matrix
from lpsketch._exact import costs
from lpsketch._exact.pruner import Budget, ExactIndex
from lpsketch._exact.tree.building import build_tree, thinned
from lpsketch._kernels.arrays import Tree
from lpsketch._kernels.loading import loops
from lpsketch._metrics.base import Metric

# Beyond this, a tree wins only on rows so simple that the table scan is fast too.
MOST_COLUMNS = 20
# Building costs as much as scanning for this many queries. Fewer rows are scanned in any case.
QUERIES_TO_REPAY, FEWEST_ROWS = 64, 100
# A block of queries that visit every leaf should still end within a second or so.
QUERIES_PER_BLOCK, PAIRS_PER_BLOCK = 4096, 2**28
# A radius may hold any number of rows.
RADIUS_QUERIES_PER_BLOCK = 256
# Visiting a node costs this much, and this for each column, in the unit of `costs`.
TREE_NODE, TREE_COLUMN = 45.0, 3.0
# A tree of the allowed rows alone repays a query for so many of them, if it has under this share.
THINNED_PER_QUERY, THINNED_SHARE = 64, 0.5


@record
class TreeIndex(ExactIndex):
    tree: Tree

    @staticmethod
    def building_cost(rows: Rows, metric: Metric, runner: Runner) -> float | None:
        if rows.is_sparse or rows.width > MOST_COLUMNS or len(rows) < FEWEST_ROWS:
            return None
        # It holds a copy of the rows in float64, which only a memory map is meant to avoid.
        if any(map(is_memory_mapped, rows.parts)) and 8 * len(rows) * rows.width > runner.memory:
            return None
        return None if metric.takes_nan else QUERIES_TO_REPAY * costs.scan(rows, metric)

    @classmethod
    def build(cls, rows: Rows, metric: Metric, to_beat: float, runner: Runner) -> Self:
        return cls(rows, metric, build_tree(as_dense(rows[:]), metric.formula.scales))

    @staticmethod
    def block_size(rows: Rows, count: int, runner: Runner) -> int:
        most = QUERIES_PER_BLOCK if count else RADIUS_QUERIES_PER_BLOCK
        affordable = runner.rows_within(96 * (count + 1) + 32 * rows.width)
        return min(most, affordable, PAIRS_PER_BLOCK // len(rows) + 1)

    def among(self, mask: Mask, n_queries: int) -> Self:
        is_repaid = mask.share < THINNED_SHARE and n_queries * THINNED_PER_QUERY > mask.count
        return replace(self, tree=thinned(self.tree, mask)) if is_repaid else self

    def prepare(self, queries: Rows, count: int, runner: Runner) -> int:
        return self.block_size(self.stored, count, runner)

    def candidates(
        self, X: Matrix, found: Collector, mask: Mask, budget: Budget
    ) -> Iterator[Pairs]:
        formula, node_cost = self.metric.formula, TREE_NODE + TREE_COLUMN * self.stored.width
        if costs.term_costs(formula).refined:  # the terms are slow
            node_cost *= 2
        most_nodes = int(min(budget.limit / node_cost, len(self.tree.boxes)))
        X, limits = as_dense(as_float(X)), (mask.allowed, most_nodes, budget.is_exceeded)
        for pairs, n_nodes in loops.search_tree(self.tree, X, formula, limits, found):
            budget.scoring += node_cost * n_nodes
            yield pairs

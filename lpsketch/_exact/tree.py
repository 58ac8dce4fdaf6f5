"""A k-d tree, for few columns. Each node keeps the tight box around its rows."""

from typing import Self

import numpy as np

from lpsketch._core.mappings import is_memory_mapped
from lpsketch._core.masks import Mask
from lpsketch._core.rows import Rows, as_dense, as_float, places_in_runs
from lpsketch._core.threads import Runner
from lpsketch._core.types import Array, Matrix, State
from lpsketch._exact import costs
from lpsketch._exact.indexed import IndexedSearch, loops
from lpsketch._exact.pairs import Collector, Nearest, Pairs
from lpsketch._exact.scan import Scan
from lpsketch._kernels.interface import GROUP_ROWS, NO_ROW, Tree, TreeLimits
from lpsketch._metrics.base import Metric

LEAF_ROWS = 32
# Beyond this, a tree wins only on rows so simple that the table scan is fast too.
MOST_COLUMNS = 20
# Building costs as much as scanning for this many queries. Fewer rows are scanned in any case.
QUERIES_TO_REPAY, FEWEST_ROWS = 64, 100
# A block of queries that visit every leaf should still end within a second or so.
QUERIES_PER_BLOCK, PAIRS_PER_BLOCK = 4096, 2**28
# A radius may hold any number of rows.
RADIUS_QUERIES_PER_BLOCK = 256
# What `thinned` costs for each slot of the tree and each allowed value, in the unit of `costs`.
THINNED_SLOT, THINNED_VALUE = 2.0, 5.0


class TreeSearch(IndexedSearch):
    name, masking_exponent = "tree", 0.35
    tree: Tree

    @staticmethod
    def forecast(rows: Rows, metric: Metric, runner: Runner) -> tuple[float, float]:
        if not suits_a_tree(rows, metric, runner):
            return np.inf, np.inf
        return QUERIES_TO_REPAY * costs.scan(rows, metric, compiled=True), 0.0

    @classmethod
    def build(cls, scan: Scan, runner: Runner, to_beat: float = np.inf) -> Self:
        search = cls(scan)
        search.tree = build_tree(as_dense(scan.stored[:]), scan.metric.scales)
        return search

    def state(self) -> State:
        return self.tree._asdict()

    @classmethod
    def from_state(cls, state: State, scan: Scan) -> Self:
        search = cls(scan)
        search.tree = Tree(**state)
        return search

    def cost(self, n_queries: int, mask: Mask) -> float:
        masked = super().cost(n_queries, mask)
        return masked if mask.is_full else min(masked, self._cost_if_thinned(n_queries, mask))

    def prepare(self, queries: Rows, count: int, mask: Mask, runner: Runner) -> int:
        if self._cost_if_thinned(len(queries), mask) < super().cost(len(queries), mask):
            mask.derived(self, lambda: thinned(self.tree, mask))
        return block_size(self.stored, count, runner)

    def prune(self, X: Matrix, found: Collector, mask: Mask, runner: Runner) -> float:
        X, node_cost = as_dense(as_float(X)), costs.tree_nodes(self.stored, self.metric, 1)
        most_nodes = int(min(self.budget(len(X), mask) / node_cost, len(self.tree.boxes)))
        limits = TreeLimits(mask.allowed, most_nodes, found.is_abandoned)
        tree = mask.derived_before(self) or self.tree
        if isinstance(found, Nearest):
            n_nodes = loops().tree_nearest(tree, X, self.metric.formula, limits, found.heaps)
            return node_cost * n_nodes / len(X)
        for pairs in loops().tree_within(tree, X, self.metric.formula, limits, found.heaps):
            found.add_queries(Pairs(*pairs))
        return np.nan  # only the nearest are tried

    def _cost_if_thinned(self, n_queries: int, mask: Mask) -> float:
        thinning = (
            THINNED_SLOT * self.tree.rows.size + THINNED_VALUE * mask.count * self.stored.width
        )
        return self.usual_cost + thinning / n_queries


def suits_a_tree(rows: Rows, metric: Metric, runner: Runner) -> bool:
    if rows.is_sparse or rows.width > MOST_COLUMNS or len(rows) < FEWEST_ROWS:
        return False
    if metric.takes_nan:  # no box holds it
        return False
    # It holds a copy of the rows in float64, which only a memory map is meant to avoid.
    is_mapped = any(map(is_memory_mapped, rows.parts))
    return not is_mapped or 8 * len(rows) * rows.width <= runner.memory


def block_size(rows: Rows, count: int, runner: Runner) -> int:
    most = QUERIES_PER_BLOCK if count else RADIUS_QUERIES_PER_BLOCK
    affordable = runner.rows_within(96 * (count + 1) + 32 * rows.width)
    return min(most, affordable, PAIRS_PER_BLOCK // len(rows) + 1)


def build_tree(X: Array, scales: Array | None) -> Tree:
    """Split all nodes of a level at once, each at the median of its widest column."""
    n_rows, width = X.shape
    depth = (-(-n_rows // LEAF_ROWS) - 1).bit_length()
    n_leaves, leaf_size = 2**depth, -(-n_rows // 2**depth)
    # Some rows are repeated so that the leaves are of one size. A repeat has no number.
    rows = np.arange(n_leaves * leaf_size, dtype=np.int64)
    repeated = (rows[n_rows:] - n_rows) * n_rows // max(len(rows) - n_rows, 1)
    columns = np.concatenate([X.T, X[repeated].T], axis=1, dtype=np.float64)
    columns, rows[n_rows:] = np.ascontiguousarray(columns), NO_ROW
    boxes, first_rows = np.zeros((2 * n_leaves, 2, width)), np.zeros(2 * n_leaves, np.int64)
    for level in range(depth + 1):
        n_nodes = 2**level
        nodes, starts = slice(n_nodes, 2 * n_nodes), np.arange(0, len(rows), len(rows) // n_nodes)
        lows = boxes[nodes, 0] = np.minimum.reduceat(columns, starts, axis=1).T
        highs = boxes[nodes, 1] = np.maximum.reduceat(columns, starts, axis=1).T
        first_rows[nodes] = np.minimum.reduceat(rows, starts)
        if level == depth:
            break
        with np.errstate(all="ignore"):
            spreads = (highs / 2 - lows / 2) * (1.0 if scales is None else scales)
        keys = columns.reshape(width, n_nodes, -1)[spreads.argmax(axis=1), np.arange(n_nodes)]
        order = (keys.argpartition(keys.shape[1] // 2) + starts[:, None]).ravel()
        columns, rows = columns.take(order, axis=1), rows[order]
    values = np.zeros((width, n_leaves, LEAF_ROWS))
    leaf_rows = np.full((n_leaves, LEAF_ROWS), NO_ROW, np.int64)
    values[:, :, :leaf_size] = columns.reshape(width, n_leaves, leaf_size)
    leaf_rows[:, :leaf_size] = rows.reshape(n_leaves, leaf_size)
    values = np.ascontiguousarray(values.reshape(width, -1, GROUP_ROWS).swapaxes(0, 1))
    first_groups = np.arange(n_leaves + 1, dtype=np.int64) * (LEAF_ROWS // GROUP_ROWS)
    return Tree(boxes, first_rows, first_groups, values, leaf_rows.reshape(-1, GROUP_ROWS))


def thinned(tree: Tree, mask: Mask) -> Tree:
    """The tree of the allowed rows alone. It keeps the upper levels, so that leaves stay full."""
    n_leaves = min(2 ** (-(-mask.count // LEAF_ROWS) - 1).bit_length(), len(tree.first_rows) // 2)
    is_allowed = mask.allowed.take(tree.rows, mode="clip") & (tree.rows != NO_ROW)
    slots = np.flatnonzero(is_allowed)
    rows, (groups, lanes) = tree.rows.take(slots), np.divmod(slots, GROUP_ROWS)
    edges = groups.searchsorted(tree.first_groups[:: len(tree.first_rows) // (2 * n_leaves)])
    first_rows = np.full(2 * n_leaves, NO_ROW)
    filled = np.flatnonzero(np.diff(edges))
    first_rows[n_leaves + filled] = np.minimum.reduceat(rows, edges[filled])
    for level in reversed(range(n_leaves.bit_length() - 1)):
        children = first_rows[2 ** (level + 1) : 2 ** (level + 2)]
        first_rows[2**level : 2 ** (level + 1)] = np.minimum(children[::2], children[1::2])
    leaves = _in_groups(tree.values[groups, :, lanes], rows, np.diff(edges))
    return Tree(tree.boxes[: 2 * n_leaves], first_rows, *leaves)


def _in_groups(X: Array, rows: Array, sizes: Array) -> tuple[Array, Array, Array]:
    """The last three arrays of a `Tree`, for rows in leaves of these sizes."""
    first_groups = np.append(0, (-(-sizes // GROUP_ROWS)).cumsum(dtype=np.int64))
    slots = (GROUP_ROWS * first_groups[:-1]).repeat(sizes) + places_in_runs(sizes)
    groups, lanes = np.divmod(slots, GROUP_ROWS)
    values = np.zeros((first_groups[-1], X.shape[1], GROUP_ROWS))
    grouped_rows = np.full((first_groups[-1], GROUP_ROWS), NO_ROW, np.int64)
    values[groups, :, lanes], grouped_rows[groups, lanes] = X, rows
    return first_groups, values, grouped_rows

"""Building a k-d tree, and thinning it to the rows that a mask allows."""

import numpy as np

from lpsketch._core.masks import Mask
from lpsketch._core.pairs import NO_ROW
from lpsketch._core.rows import places_in_runs
from lpsketch._core.types import Array
from lpsketch._kernels.arrays import GROUP_ROWS, Tree

LEAF_ROWS = 32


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

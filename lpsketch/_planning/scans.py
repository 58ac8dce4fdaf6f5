"""Choosing an exact scan: a tree, gaps or products, over all columns or pooled ones."""

from collections.abc import Iterator
from functools import partial
from math import ceil, log
from typing import NamedTuple

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial.distance import squareform
from sklearn.neighbors import KDTree

from lpsketch._core.checks import is_even
from lpsketch._core.norms import Norm
from lpsketch._core.rows import Rows
from lpsketch._core.threads import spans
from lpsketch._core.types import Array
from lpsketch._encoders.bounds import HIGHEST_SUMMED_P, bound_for
from lpsketch._encoders.pooling import ColumnMap
from lpsketch._kernels import plain
from lpsketch._planning import costs
from lpsketch._planning.costs import Cost
from lpsketch._search.bounded_scan import QUERIES_A_BLOCK, TILE_ROWS
from lpsketch._search.exact import KEPT_BYTES, KEPT_SHARE
from lpsketch._search.plans import ExactPlan

# Columns a group. The largest serve where products lift each group to several floats.
GROUP_SIZES, FEWEST_GROUPS = (4.1, 8, 13, 24), 8
# Ward's clustering takes the square of the columns, so wide rows go a block at a time.
CLUSTERED_COLUMNS, CLUSTERING_ROWS = 1024, 256
PROBES, PROBED_ROWS, PROBED_VALUES = 16, 1000, 2**20
# Probing and clustering are done if the queries cost several times as much.
PROBING_START, PROBING_COLUMN, WORTH_PROBING = 2e7, 5e4, 4
# Trees lose beyond this many columns, and win up to that many whatever the data.
MOST_TREE_COLUMNS, SURE_TREE_COLUMNS = 24, 3
TREE_PROBED_ROWS = 512, 4096
# Neighbours found late displace earlier ones, so each is verified this many times over.
VERIFIED_A_NEIGHBOUR = 3
# Early tiles meet looser ceilings, so a loose bound leaves this many times what probing shows.
UNSETTLED = 2.2


class Option(NamedTuple):
    scan: str
    groups: Array | None
    cost: Cost  # of a query


def plan_exact(rows: Rows, norm: Norm, count: int, n_queries: float) -> tuple[ExactPlan, Cost]:
    """The plan, and the cost of a query."""
    found = list(options(rows, norm, count, n_queries))
    first, second = (min(found, key=lambda option: option.cost[i]) for i in (0, 1))
    cost = Cost(first.cost.numpy, second.cost.numba)
    return ExactPlan(*first[:2], *second[:2], cost.saving), cost


def options(rows: Rows, norm: Norm, count: int, n_queries: float) -> Iterator[Option]:
    verified = min(VERIFIED_A_NEIGHBOUR * count, len(rows))
    scans = partial(_scans, rows, norm, n_queries)
    whole = list(scans(None, verified, 1.0))
    work = n_queries * min(option.cost.blended for option in whole)
    worth_probing = work > WORTH_PROBING * (PROBING_START + PROBING_COLUMN * rows.width)
    if not rows.is_sparse and rows.width <= MOST_TREE_COLUMNS:
        yield _tree(rows, norm, count, worth_probing)
    if rows.is_sparse or not worth_probing or rows.width < GROUP_SIZES[0] * FEWEST_GROUPS:
        yield from whole
        return

    # How many rows each bound would leave, judged by a few rows' distances to some others.
    size = min(max(PROBED_VALUES // rows.width, 8 * PROBES), PROBED_ROWS)
    sample = rows.take(np.random.RandomState(0).permutation(len(rows))[:size])
    mapped = ColumnMap(rows, norm).apply(sample, np.float32)
    sums = _sums(mapped, norm.p)
    rank = min(ceil(VERIFIED_A_NEIGHBOUR * count * len(sums.T) / len(rows)), len(sums.T))
    limits = np.sort(sums)[:, rank - 1 : rank]
    with np.errstate(all="ignore"):
        # Some 50 pairs are abandoned together, so the nearest of them decides.
        unabandoned = float(np.quantile(np.fmin(limits / sums, 1), 0.97, axis=1).mean())
    yield from scans(None, verified, min(unabandoned + TILE_ROWS / len(rows), 1))
    for groups in _groupings(mapped[:CLUSTERING_ROWS]):
        bounds = _sums(ColumnMap(rows, norm, groups).apply(sample, np.float32), norm.p)
        yield from scans(
            groups,
            verified
            + UNSETTLED
            * len(rows)
            * np.mean((bounds <= limits * _loosening(norm.p)) & (sums > limits)),
            1.0,
        )


def _loosening(p: float) -> float:
    """What the compiled scan's rough powers take off a sum, on average."""
    return 1.04 ** (p + 0.5) if p % 1 > 0 and p <= HIGHEST_SUMMED_P else 1.0


def _scans(
    rows: Rows,
    norm: Norm,
    n_queries: float,
    groups: Array | None,
    verified: float,
    unabandoned: float,
) -> Iterator[Option]:
    p, summed = norm.p, norm.p <= HIGHEST_SUMMED_P
    for scan in ("gaps", "products") if is_even(p) and summed else ("gaps",):
        bound = bound_for(rows, norm, scan, groups)
        pair = costs.SCORE[rows.is_sparse] + costs.SPARSE_TERM * bound.tail_overlap
        if groups is not None and bound.width >= KEPT_SHARE * rows.width:
            continue
        if groups is None and not rows.is_sparse and 4 * bound.width * len(rows) > KEPT_BYTES:
            block = min(QUERIES_A_BLOCK[False], n_queries / 2)  # each encodes the rows again
            pair += costs.LIFTED_VALUE[False] * (3 * rows.width + bound.width) / block
        terms = [costs.PRODUCT_TERM * np.dtype(bound.dtypes[0]).itemsize / 4] * 2
        if scan == "gaps":
            terms = [each.at(p if summed else 1) for each in costs.GAP]
            terms[1] *= unabandoned
        cost = len(rows) * (pair + np.array(terms) * bound.width)
        yield Option(
            scan, groups, Cost(*(cost + verified * np.array(costs.verifying(rows, p))).tolist())
        )


def _sums(mapped: Array, p: float) -> Array:
    """From the first rows to the others. NumPy's, so that the plan does not depend on numba."""
    p = p if p <= HIGHEST_SUMMED_P else np.inf
    return plain.gap_sums(mapped[:PROBES], mapped[PROBES:], p, np.full(PROBES, np.inf))


def _groupings(sample: Array) -> Iterator[Array]:
    """Groups of columns that move together, at each size."""
    columns, trees = np.clip(sample - sample.mean(axis=0), -4, 4).T, []
    for block in spans(len(columns), ceil(len(columns) / ceil(len(columns) / CLUSTERED_COLUMNS))):
        gram = columns[block] @ columns[block].T
        squares = squareform(gram.diagonal() + gram.diagonal()[:, None] - 2 * gram, checks=False)
        trees.append(linkage(np.sqrt(np.maximum(squares, 0)), "ward"))
    for size in GROUP_SIZES:
        if len(columns) >= size * FEWEST_GROUPS:
            blocks = [fcluster(tree, (len(tree) + 1) // size, "maxclust") for tree in trees]
            labels = np.concatenate(
                [part + number * CLUSTERED_COLUMNS for number, part in enumerate(blocks)]
            )
            yield np.unique(labels, return_inverse=True)[1]


def _tree(rows: Rows, norm: Norm, count: int, worth_probing: bool) -> Option:
    """The rows that a tree visits grow as a power of their number, which two small trees show."""
    visited = min((count + 16) * 1.9**rows.width, len(rows))
    if worth_probing and rows.width > SURE_TREE_COLUMNS and len(rows) > TREE_PROBED_ROWS[1]:
        drawn = np.random.RandomState(0).permutation(len(rows))[: TREE_PROBED_ROWS[1] + 2 * PROBES]
        sample, calls = ColumnMap(rows, norm).apply(rows.take(drawn), np.float64), []
        for size in TREE_PROBED_ROWS:
            tree = KDTree(
                sample[:size],
                12,
                metric="l1" if norm.p < 1.5 else "l2" if norm.p < 8 else "infinity",
            )
            tree.reset_n_calls()
            tree.query(sample[-2 * PROBES :], min(count + 1, size))
            calls.append(tree.get_n_calls() / (2 * PROBES))
        slope = log(calls[1] / calls[0]) / log(TREE_PROBED_ROWS[1] / TREE_PROBED_ROWS[0])
        visited = calls[1] * (len(rows) / TREE_PROBED_ROWS[1]) ** (0.8 * np.clip(slope, 0, 1))
    is_bound = not 1 <= norm.p <= HIGHEST_SUMMED_P and norm.p < np.inf
    value = costs.TREE_VALUE.at(1 if is_bound or norm.p == 2 else norm.p)
    cost = (count + 4) * costs.TREE_NEIGHBOUR + visited * (costs.TREE_ROW + value * rows.width)
    cost *= costs.TREE_AT_INFINITY if norm.p > HIGHEST_SUMMED_P else 1
    cost *= 2.0**rows.width if is_bound else 1  # a looser norm takes longer lists
    return Option("tree", None, Cost(float(cost), float(cost)))

"""Exact search in NumPy and SciPy, for jobs too small to repay loading numba, or if it fails."""

from typing import Any

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from lpsketch._core.caching import cached_property
from lpsketch._core.masks import Mask, cached_per_mask
from lpsketch._core.pairs import Collector, Pairs
from lpsketch._core.rows import (
    Rows,
    as_dense,
    as_float,
    largest_magnitude,
    largest_magnitudes,
    row_sums,
    sample_places,
)
from lpsketch._core.search import hand_over, in_blocks
from lpsketch._core.threads import Runner
from lpsketch._core.types import Array, Matrix
from lpsketch._exact import costs
from lpsketch._exact.pruner import Budget
from lpsketch._exact.refine import true_distances
from lpsketch._exact.scan.bound import Bound
from lpsketch._exact.scan.bounded import BoundedScan
from lpsketch._exact.scan.choice import bound_for, cache_bytes, n_products
from lpsketch._exact.scan.full import TINY_JOB, every_pair
from lpsketch._exact.scan.power_bounds import HIGHEST_SUMMED_P, ProductBound
from lpsketch._exact.tree.pruner import TreeIndex
from lpsketch._kernels.formulas import Powers, Ratio
from lpsketch._metrics.base import Metric

# In the unit of `costs`: a term of `cdist` that needs no `pow`, and one that does or that NumPy
# takes; selecting from a score; and refining a pair, besides a term for each column.
SIMPLE_TERM, SLOW_TERM, SCORE, PAIR = 1.0, 10.0, 3.0, 150.0
# scikit-learn's own limit for choosing a tree.
MOST_COLUMNS = 15
# The tree's distances may be off by this share, if their sums of powers lie in this range.
ROUNDING, SMALLEST_SUM, LARGEST_SUM = 1e-12, 1e-290, 1e290
# The tree's lists have so many rows to spare, to show that no other ties with the last neighbour.
SPARE_ROWS = 1, 32
# All queries may tie and go to the scan, so a job is taken to cost at least this share of that.
TIED_SHARE = 1 / 8
# The distances of so many queries and rows show how many rows a radius holds, or tie.
SAMPLED_ROWS = 16


class PlainSearch:
    def __init__(self, stored: Rows, metric: Metric) -> None:
        self.stored, self.metric, formula = stored, metric, metric.formula
        self._p = formula.p if isinstance(formula, Powers) and formula.weights is None else 0

    def search(self, queries: Rows, found: Collector, mask: Mask, runner: Runner) -> None:
        def by_tree(span: slice, part: Collector) -> Array:
            return self._by_tree(as_dense(as_float(queries[span])), part, mask)

        if not self._has_tree(runner) or self._tree(mask) is None:
            self._by_scan(queries, found, mask, runner)
            return
        size = TreeIndex.block_size(
            self.stored, found.count and found.count + SPARE_ROWS[1], runner
        )
        left = in_blocks(by_tree, found, size, runner, 3 * PAIR * (found.count or mask.count))
        hand_over(self._by_scan, queries, left, found, mask, runner)

    def cost(self, queries: Rows, found: Collector, mask: Mask, runner: Runner) -> float:
        """Of a whole call."""
        rows, n_found = self.stored, found.count + self._n_within(queries, found, mask)
        is_simple = self._p in (1, np.inf) or getattr(self.metric, "all_pairs", None)
        term = 2 * costs.PRODUCT_TERM * self._n_products or (
            SIMPLE_TERM if is_simple else SLOW_TERM
        )
        each = mask.count * (
            SCORE + max(term, costs.SPARSE_VALUE if rows.is_sparse else 0) * rows.values_per_row
        )
        once = costs.ENCODED_VALUE * mask.count * rows.values_per_row * (self._n_products or 1)
        if self._has_tree(runner):
            each = max(min(400 * 1.7**rows.width, each), TIED_SHARE * each)
            once = 0.0 if len(queries) == 1 and mask.is_full else 200.0 * mask.count
        return once + len(queries) * (each + n_found * (PAIR + 5 * rows.values_per_row))

    def _by_scan(self, queries: Rows, found: Collector, mask: Mask, runner: Runner) -> None:
        def search(span: slice, part: Collector) -> None:
            X, budget = self.stored.conform(queries[span]), Budget(span.stop - span.start, runner)
            for pairs in scan.candidates(X, part, mask, budget):
                self._offer(X, pairs, part)

        n_values = mask.count * self.stored.values_per_row
        if len(queries) * n_values <= TINY_JOB:
            self._offer(
                self.stored.conform(queries[:]), every_pair(len(queries), mask.places), found
            )
            return
        scan = self._scan.among(mask, len(queries))
        cost = mask.count * SCORE + n_values * (costs.PRODUCT_TERM if self._n_products else 1)
        in_blocks(search, found, scan.prepare(queries, found.count, runner), runner, cost)

    def _by_tree(self, X: Array, found: Collector, mask: Mask) -> Array:
        """Returns which queries it leaves to the scan: those that tie or could overflow."""
        tree, smallest = self._tree(mask), max(self._root(SMALLEST_SUM), self.metric.floor)
        is_left = largest_magnitudes(X) > self._root(LARGEST_SUM)
        if not len(pending := np.flatnonzero(~is_left)):
            return is_left
        if not found.count:
            radius = max(found.thresholds.max(), smallest) * (1 + ROUNDING)
            near = KDTree(X[pending]).sparse_distance_matrix(
                tree, radius, self._p, output_type="ndarray"
            )
            self._offer(X, Pairs(pending[near["i"]], mask.places[near["j"]]), found)
            return is_left
        for n_spare in SPARE_ROWS:
            length = min(found.count + n_spare, mask.count)
            distances, rows = tree.query(X[pending], np.arange(1, length + 1), p=self._p)
            reaches = np.maximum(distances[:, found.count - 1], smallest) * (1 + ROUNDING)
            is_settled = (distances[:, -1] > reaches) | (length == mask.count)
            which, places = np.nonzero((distances <= reaches[:, None]) & is_settled[:, None])
            self._offer(X, Pairs(pending[which], mask.places[rows[which, places]]), found)
            if not len(pending := pending[~is_settled]):
                break
        is_left[pending] = True
        return is_left

    def _offer(self, X: Matrix, pairs: Pairs, found: Collector) -> None:
        found.offer(pairs._replace(distances=true_distances(self.stored, self.metric, X, pairs)))

    def _n_within(self, queries: Rows, found: Collector, mask: Mask) -> float:
        """About how many rows lie within a query's radius, or tie with its nearest."""
        if len(queries) * mask.count <= TINY_JOB:
            return 0.0
        some, rows = (sample_places(n, SAMPLED_ROWS) for n in (len(queries), mask.count))
        X, pairs = self.stored.conform(queries.take(some)), every_pair(len(some), mask.places[rows])
        distances = true_distances(self.stored, self.metric, X, pairs).reshape(len(rows), -1)
        limits = distances.min(axis=0) if found.count else found.thresholds[some]
        n_within = np.sum(distances / (1 + ROUNDING) <= limits, axis=0)
        if found.count:  # a few equal distances are chance, and sparse rows tie without harm
            n_within[(n_within <= len(rows) / 2) | self.stored.is_sparse] = 0
        return mask.count * float(n_within.mean()) / len(rows)

    def _has_tree(self, runner: Runner) -> bool:
        takes_order = 1 <= self._p <= HIGHEST_SUMMED_P or self._p == np.inf
        is_narrow = takes_order and self.stored.width <= MOST_COLUMNS
        return is_narrow and bool(TreeIndex.building_cost(self.stored, self.metric, runner))

    @cached_per_mask
    def _tree(self, mask: Mask) -> Any:
        X = as_dense(as_float(self.stored[:] if mask.is_full else self.stored.take(mask.places)))
        return KDTree(X, 32) if largest_magnitude(X) <= self._root(LARGEST_SUM) else None

    def _root(self, total: float) -> float:
        return total if self._p == np.inf else total ** (1 / self._p) / 2

    @cached_property
    def _n_products(self) -> int:
        order = self.metric.formula.even_order or np.inf
        return int(order) - 1 if order <= HIGHEST_SUMMED_P else n_products(self.stored, self.metric)

    @cached_property
    def _scan(self) -> BoundedScan:
        rows, metric, formula = self.stored, self.metric, self.metric.formula
        bound: Bound
        if not isinstance(formula, Powers):
            bound = bound_for(rows, metric, plain_quotients)
        elif self._n_products:
            bound = ProductBound(rows, formula)
        else:
            bound = bound_for(rows, metric, _sums_of_powers)
        return BoundedScan(rows, bound, cache_bytes(rows))


def _sums_of_powers(X: Array, Y: Array, p: float, limits: Array) -> Array:
    """Below p = 1 a root may overflow, and then shows nothing."""
    distances = np.nan_to_num(cdist(X, Y, "minkowski", p=p), posinf=0)
    with np.errstate(over="ignore"):
        return (distances if p == np.inf else distances**p).astype(np.float32)


def plain_quotients(X: Array, Y: Array, ratio: Ratio) -> Array:
    """A sum that overflows, or 0 / 0, shows nothing."""
    X, Y = as_float(X), as_float(Y)
    with np.errstate(all="ignore"):
        if ratio.all_pairs:
            return np.fmax(ratio.all_pairs(X, Y), 0)
        return np.fmax([ratio.of_values(x, Y, row_sums) for x in X], 0)

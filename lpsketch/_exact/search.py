"""Exact search of some rows: a scan, and an index once queries repay it or the user asks."""

from copy import copy
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from lpsketch._core.caching import cached_property
from lpsketch._core.mappings import read_pages
from lpsketch._core.masks import Mask
from lpsketch._core.pairs import NO_ROW, Collector, Nearest, Pairs, Within
from lpsketch._core.rows import Rows
from lpsketch._core.search import Search, hand_over, in_blocks
from lpsketch._core.state import Pooled, storable, to_state
from lpsketch._core.threads import Runner
from lpsketch._core.types import Array, Matrix
from lpsketch._exact import costs
from lpsketch._exact.choice import Choice
from lpsketch._exact.plain import PlainSearch
from lpsketch._exact.pruner import Budget, ExactIndex, Pruner
from lpsketch._exact.refine import Refiner, example_queries
from lpsketch._exact.scan.bounded import QUERIES_PER_UNKEPT_BLOCK, BoundedScan, is_narrow
from lpsketch._exact.scan.choice import bound_for, cache_bytes, n_products
from lpsketch._exact.scan.full import TINY_JOB, FullScan
from lpsketch._kernels.loading import has_numba, loops
from lpsketch._metrics.base import Metric

# Importing numba and reading its cache take nearly this long, counted over two cores.
LARGE_JOB = 1.5e9
# Encoding the rows for a bound takes as long as refining them all for this many queries.
FEW_QUERIES = 16
# Calls of a few queries count this much towards repaying an index. At 1, a model that got just
# enough of them to build one would take twice as long as scanning, and longer than scikit-learn.
FEW_QUERIES_WEIGHT = 1 / 3
# A search refines about so many rows for each one that it keeps.
FOUND_PER_KEPT = 3
# A scan of this many queries costs each of them as little as it can.
LARGE_BATCH = 2048
# A new index is tried on this many of its own rows.
TRIAL_QUERIES = 32
# A query may cost as much as the scan would, and in any case this many times a usual one.
USUAL_QUERIES_ALLOWED = 3
# An index's cost grows as about this power of one over the share of rows that are allowed.
MASKING_EXPONENT = 0.2
# `prepared` reads memory-mapped rows in if they take under this share of `working_memory`.
PAGED_IN_SHARE = 0.25


@storable
@dataclass(eq=False)
class ExactSearch(Search):
    """Threads that send the first queries at once may each build the same index."""

    stored: Rows
    metric: Metric
    built: Choice | None = None  # by `prepared`. What only queries have built is not stored.

    def __post_init__(self) -> None:
        self.choice = self.built or Choice()
        self._spent = self._spent_plainly = 0.0  # by all calls so far

    def search(self, queries: Rows, found: Collector, mask: Mask, runner: Runner) -> None:
        pruner = self.choose(queries, found, mask, runner)
        if pruner is None:
            self._plain.search(queries, found, mask, runner)
            return

        def by_scan(queries: Rows, found: Collector, mask: Mask, runner: Runner) -> None:
            self._in_blocks(self._scan_for(len(queries), mask), queries, found, mask, runner)

        left = self._in_blocks(pruner, queries, found, mask, runner)
        hand_over(by_scan, queries, left, found, mask, runner)

    def choose(self, queries: Rows, found: Collector, mask: Mask, runner: Runner) -> Pruner | None:
        """The cheapest pruner for a call, or None if it does not repay loading numba."""
        if not has_numba():
            self._spent_plainly += self._plain.cost(queries, found, mask, runner)
            is_large = self._spent_plainly > LARGE_JOB or self.built is not None
            if not has_numba(is_large_job=is_large):
                return None
        n_queries = len(queries)
        if self.choice.untried or self.choice.processor != loops.processor:
            self.build_if_repaid(n_queries, mask, runner)
        cost, weight = self.cost(n_queries, mask), FEW_QUERIES_WEIGHT
        self._spent += n_queries * cost * (weight if n_queries <= FEW_QUERIES else 1)
        if cost < self.scan_cost(n_queries, mask):
            return self.choice.index
        return self._scan_for(n_queries, mask)

    def _search_block(
        self, pruner: Pruner, X: Matrix, found: Collector, mask: Mask, budget: Budget
    ) -> int:
        """The one loop. Returns the number of pairs that it has refined."""
        refiner, n_refined = Refiner(self.stored, self.metric, X), 0
        for pairs in pruner.candidates(refiner.X, found, mask, budget):
            budget.runner.check_interrupt()
            n_refined += len(pairs.rows) - len(pairs.distances)
            if budget.progress == 1:
                refiner.offer(pairs, found)
                continue
            to_beat = found.thresholds[pairs.queries]
            is_wasted = ~(refiner.offer(pairs, found) < to_beat)
            budget.waste(pairs.queries[is_wasted], self._refining)
        if found.count:
            loops.sort_heaps(found.heaps)
            budget.is_exceeded |= found.heaps.rows[:, 0] == NO_ROW  # no gap may reach the user
        return n_refined

    def _in_blocks(
        self, pruner: Pruner, queries: Rows, found: Collector, mask: Mask, runner: Runner
    ) -> Array:
        """Returns the queries that went over their budget, which no scan does."""

        def search(span: slice, part: Collector) -> Array:
            X, budget = stored.conform(queries[span]), Budget(span.stop - span.start, runner, limit)
            self._search_block(pruner, X, part, mask, budget)
            return budget.is_exceeded

        stored, n_queries = self.stored, len(queries)
        cost, pruner = self.cost(n_queries, mask), pruner.among(mask, n_queries)
        limit = max(self.scan_cost(n_queries, mask), USUAL_QUERIES_ALLOWED * cost)
        # At worst every row is within a radius.
        cost += FOUND_PER_KEPT * (found.count or mask.count) * self._refining
        return in_blocks(search, found, pruner.prepare(queries, found.count, runner), runner, cost)

    def prepared(self, runner: Runner) -> Self:
        if not has_numba(is_large_job=True):
            return self
        self._spent = np.inf  # which repays any index
        self.build_if_repaid(1, self.all_rows, runner)
        search, choice = copy(self), self.choice
        if choice.cost >= self.scan_cost(LARGE_BATCH, self.all_rows):
            self.scan.prepare(self.stored, 1, runner)
        if self.stored.is_sparse and not choice.tiles:
            choice = replace(choice, tiles=Pooled(self.scan.kept_tiles(runner)))
        search.built = search.choice = choice
        read_pages(to_state(choice.index, {"rows": self.stored}))
        if self.stored.nbytes < PAGED_IN_SHARE * runner.memory:
            read_pages(self.stored.parts)
        for X in example_queries(self.stored):
            self._warm_up(X, runner)
        return search

    def with_rows(self, rows: Rows, kept: Array, runner: Runner) -> Self:
        return type(self)(rows, self.metric)

    def build_if_repaid(self, n_queries: int, mask: Mask, runner: Runner) -> None:
        """Try each index that the queries so far, and so many more, repay."""
        rows, metric = self.stored, self.metric
        choice = self.choice = self.choice.adapted(rows, metric, self._trial, runner)
        while choice.untried:
            cost = self.cost(n_queries, mask)
            if self._spent + n_queries * cost < choice.untried[0][1]:
                break
            choice = self.choice = choice.after_trial(rows, metric, cost, self._trial, runner)

    def cost(self, n_queries: int, mask: Mask) -> float:
        """Of each query, in a call that has so many."""
        index, scanning = self.choice.index, self.scan_cost(n_queries, mask)
        if not index:
            return scanning
        own = self.choice.cost * mask.share**-MASKING_EXPONENT + index.call_cost / n_queries
        return min(own, scanning)

    def scan_cost(self, n_queries: int, mask: Mask) -> float:
        rows, metric = self.stored, self.metric
        if self._is_few(n_queries, mask):
            return mask.count * self._screening
        n_rows = mask.count if is_narrow(mask, rows) else len(rows)
        n_values = n_rows * rows.values_per_row * (n_products(rows, metric) or 1)
        per_value = costs.READ_VALUE if 4 * n_values < cache_bytes(rows) else costs.ENCODED_VALUE
        # The queries are usually split between two threads, each of which reads all rows.
        block = min(max(n_queries / 2, 1), QUERIES_PER_UNKEPT_BLOCK)
        return costs.scan(rows, metric) * n_rows / len(rows) + per_value * n_values / block

    @cached_property
    def all_rows(self) -> Mask:
        return Mask.full(len(self.stored))

    @cached_property
    def scan(self) -> BoundedScan:
        scan = BoundedScan(
            self.stored, bound_for(self.stored, self.metric), cache_bytes(self.stored)
        )
        scan.restore(self.choice.tiles.value if self.choice.tiles else [])
        return scan

    @cached_property
    def _refining(self) -> float:
        return costs.refining(self.stored, self.metric)

    @cached_property
    def _screening(self) -> float:
        return costs.screening(self.stored, self.metric)

    @cached_property
    def _plain(self) -> PlainSearch:
        return PlainSearch(self.stored, self.metric)

    def _scan_for(self, n_queries: int, mask: Mask) -> Pruner:
        return FullScan(self.stored, self.metric) if self._is_few(n_queries, mask) else self.scan

    def _is_few(self, n_queries: int, mask: Mask) -> bool:
        is_few = n_queries <= FEW_QUERIES and not self.stored.is_sparse
        return is_few or n_queries * mask.count * self.stored.values_per_row <= TINY_JOB

    def _trial(self, index: ExactIndex, runner: Runner) -> float:
        """What a query costs, leaving out the refining that any search needs."""
        rows, refining = self.stored, self._refining
        X, count = rows.sample(TRIAL_QUERIES), min(costs.USUAL_NEIGHBOURS, len(rows))
        found, budget = Nearest(X.shape[0], count), Budget(X.shape[0], runner)
        n_refined = self._search_block(index, X, found, self.all_rows, budget)
        cost = (budget.scoring + n_refined * refining) / X.shape[0]
        cost += budget.is_exceeded.mean() * costs.scan(rows, self.metric)
        return float(max(cost - count * refining, cost / 2))

    def _warm_up(self, X: Matrix, runner: Runner) -> None:
        """Run each loop that a query of this dtype can reach."""
        firsts = self.stored.first_of_each_part()[:, None]
        masks = [Mask.only(places, len(self.stored)) for places in firsts]
        runs: list[tuple[Pruner, Mask]] = [(self.scan.among(mask, 1), mask) for mask in masks]
        if self.choice.index:
            runs.append((self.choice.index, self.all_rows))
        for pruner, mask in runs:
            for found in Nearest(1, 1), Within(np.zeros(1)):
                self._search_block(pruner, X, found, mask, Budget(1, runner))
        loops.push(Nearest(1, 1).heaps, Pairs.empty())

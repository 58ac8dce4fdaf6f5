"""Exact search of some rows, by the method that costs least for the queries at hand."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from lpsketch._core.norms import Norm
from lpsketch._core.rows import Rows
from lpsketch._core.threads import Runner
from lpsketch._core.types import Array
from lpsketch._exact import costs
from lpsketch._exact.bounded_scan import RowScan
from lpsketch._exact.full_scan import FullScan
from lpsketch._exact.library_tree import LibraryTree
from lpsketch._exact.method import Method, nearest_in_blocks, within_in_blocks
from lpsketch._exact.pairs import Collector, Nearest, Neighbours, Pairs, Within
from lpsketch._exact.table_scan import TableScan
from lpsketch._exact.tree import TreeSearch
from lpsketch._kernels.interface import CompiledKernels
from lpsketch._kernels.loading import compiled_kernels

M = TypeVar("M", bound=Method)

# A call reads all rows however few its queries are, so it counts as at least this many.
FEWEST_COUNTED = 8
# An index is tried on this many of a call's queries, if the call has eight times as many.
PILOT_QUERIES = 16
# The tree finds pairs as fast as they can be sorted, which is fastest while they stay in cache.
CACHED_PAIRS = 2**15


class ExactSearch:
    """Answers in reduced distances. It builds an index once enough queries have come to repay it.

    Threads that send the first queries at once may each build one. Only one is kept.
    """

    def __init__(self, stored: Rows, norm: Norm) -> None:
        self.stored, self.norm = stored, norm
        self._built: dict[tuple[Any, ...], Any] = {}
        self._n_queries = 0

    def kneighbors(self, queries: Rows, count: int, runner: Runner) -> Neighbours:
        def search(span: slice) -> Neighbours:
            found = Nearest(span.stop - span.start, count)
            method.search(self.stored.conform(queries[span]), found, runner)
            return found.result()

        method, cost = self.choose(queries, lambda some: Nearest(len(some), count), runner)
        size = method.prepare(queries, count, runner)
        return nearest_in_blocks(search, (len(queries), count), size, runner, cost)

    def radius_neighbors(self, queries: Rows, radii: Array, runner: Runner) -> Pairs:
        def search(span: slice) -> Pairs:
            found = Within(radii[span])
            method.search(self.stored.conform(queries[span]), found, runner)
            return found.result()

        method, _ = self.choose(queries, lambda some: Within(radii[some]), runner)
        size = method.prepare(queries, 0, runner)
        if isinstance(method, TreeSearch) and len(queries) > max(size, PILOT_QUERIES):
            n_pairs = len(search(slice(0, PILOT_QUERIES)).rows) / PILOT_QUERIES
            size = min(size, int(CACHED_PAIRS / (n_pairs + 1)) + 1)
        # At worst every row is within the radius.
        cost = len(self.stored) * costs.refining(self.stored, self.norm.p)
        return within_in_blocks(search, len(queries), size, runner, cost)

    def expect(self, n_queries: int) -> None:
        """Count queries that have yet to come, so that an index is built at once."""
        self._n_queries += n_queries

    def choose(
        self, queries: Rows, collector_for: Callable[[Array], Collector], runner: Runner
    ) -> tuple[Method, float]:
        """The cheapest method for these queries, and what it costs for each."""
        self._n_queries += max(len(queries), FEWEST_COUNTED)
        rows, norm, n_queries = self.stored, self.norm, self._n_queries
        compiled = compiled_kernels(is_large_job=self._job_size() > costs.LARGE_JOB)
        best = self._scan(len(queries), compiled)
        cost = costs.scan(rows, norm.p, compiled=compiled is not None)
        suits_tree = TreeSearch.repays(rows, n_queries, runner)
        if not compiled:
            has_tree = suits_tree and LibraryTree.suits(rows, norm)
            return self._kept(LibraryTree) if has_tree else best, cost

        if suits_tree:
            tree = self._kept(TreeSearch, compiled)
            if (tried := self._tried(tree, queries, collector_for, runner)) < cost:
                best, cost = tree, tried
        if compiled.has_fast_shuffle and TableScan.repays(rows, norm, n_queries, cost):
            table_scan = self._kept(TableScan, compiled, runner=runner)
            if isinstance(best, RowScan):
                cost += best.encoding_cost(queries, runner)
            if (tried := self._tried(table_scan, queries, collector_for, runner)) < cost:
                best, cost = table_scan, tried
        return best, cost

    def _tried(
        self,
        index: Method,
        queries: Rows,
        collector_for: Callable[[Array], Collector],
        runner: Runner,
    ) -> float:
        """What a few of the queries cost with `index`, less the refining that any method needs."""
        rows, p = self.stored, self.norm.p
        if len(queries) < 8 * PILOT_QUERIES:
            return min(costs.usual_table_scan(rows, p), costs.scan(rows, p, compiled=True) / 2)
        some = np.arange(PILOT_QUERIES, dtype=np.int64) * len(queries) // PILOT_QUERIES
        found = collector_for(some)
        cost = index.search(rows.conform(queries.take(some)), found, runner)
        return cost - costs.refining(rows, p) * found.result().rows.size / PILOT_QUERIES

    def _job_size(self) -> float:
        """What all queries so far would cost without numba."""
        scanning = self._n_queries * costs.scan(self.stored, self.norm.p, compiled=False)
        if LibraryTree.suits(self.stored, self.norm):
            return min(scanning, LibraryTree.usual_cost(self.stored, self._n_queries))
        return scanning

    def _scan(self, n_queries: int, compiled: CompiledKernels | None) -> Method:
        if FullScan.suits(self.stored, n_queries, compiled=compiled is not None):
            return FullScan(self.stored, self.norm)
        products = costs.uses_products(self.stored, self.norm.p, compiled=compiled is not None)
        return self._kept(RowScan, products)

    def _kept(self, kind: Callable[..., M], *arguments: Any, **options: Any) -> M:
        key = kind, *arguments
        if key not in self._built:
            self._built.setdefault(key, kind(self.stored, self.norm, *arguments, **options))
        return self._built[key]

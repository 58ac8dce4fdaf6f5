"""Exact search of some rows: a scan, and an index once queries repay it or the user asks."""

from typing import NamedTuple, Self

import numpy as np

from lpsketch._core.caching import cached_property
from lpsketch._core.mappings import read_pages
from lpsketch._core.masks import Mask
from lpsketch._core.rows import Rows
from lpsketch._core.storage import Pooled
from lpsketch._core.threads import Runner
from lpsketch._core.types import Array, State
from lpsketch._exact import costs
from lpsketch._exact.bit_scan import BitScan
from lpsketch._exact.blocks import BlockSearch
from lpsketch._exact.byte_scan import ByteScan
from lpsketch._exact.indexed import IndexedSearch, loops
from lpsketch._exact.library_tree import LibraryTree
from lpsketch._exact.pairs import Neighbours, Pairs
from lpsketch._exact.refine import example_queries
from lpsketch._exact.scan import FEW_QUERIES, Scan
from lpsketch._exact.table_scan import TableScan
from lpsketch._exact.tree import QUERIES_TO_REPAY, TreeSearch, suits_a_tree
from lpsketch._kernels.loading import compiled_kernels, overrun
from lpsketch._metrics.base import Metric

INDEXES: tuple[type[IndexedSearch], ...] = (TreeSearch, BitScan, ByteScan, TableScan)
# Of a stored index. Raise it with any change to what one holds, and older ones are built again.
INDEX_VERSION = 3
# Calls of a few queries count this much towards repaying an index. At 1, a model that got just
# enough of them to build one would take twice as long as scanning, and longer than scikit-learn.
FEW_QUERIES_WEIGHT = 1 / 3
# `build_index` reads memory-mapped rows in if they take under this share of `working_memory`.
PAGED_IN_SHARE = 0.25
# A radius is widened by this much, as its reduced form and the distances are each rounded.
RADIUS_SLACK = 1 + 1e-12
# A scan of this many queries costs each of them as little as it can.
LARGE_BATCH = 2048


class IndexChoice(NamedTuple):
    """The cheapest index so far. Each kind is built and tried once, on the rows alone."""

    best: IndexedSearch | None = None
    untried: tuple[type[IndexedSearch], ...] = INDEXES
    processor: tuple[bool, float] | None = None  # what the choice took it to be capable of


class ExactSearch:
    """A `Search`. Threads that send the first queries at once may each build the same index."""

    def __init__(self, stored: Rows, metric: Metric) -> None:
        self.stored, self.metric = stored, metric
        self.scan, self.choice = Scan(stored, metric), IndexChoice()
        self._library_tree: LibraryTree | None = None
        # The cost of all calls so far, and the part of it that counts towards an index.
        self._spent = self._counted = 0.0

    @cached_property
    def all_rows(self) -> Mask:
        return Mask.full(len(self.stored))

    def nearest(self, queries: Rows, count: int, mask: Mask, runner: Runner) -> Neighbours:
        return self.serving(len(queries), mask, runner).nearest(queries, count, mask, runner)

    def within(self, queries: Rows, radii: Array, mask: Mask, runner: Runner) -> Pairs:
        search = self.serving(len(queries), mask, runner)
        return search.within(queries, radii * RADIUS_SLACK, mask, runner)

    def serving(self, n_queries: int, mask: Mask, runner: Runner) -> BlockSearch:
        """The scan or the index, whichever is known to cost these queries less."""
        index: BlockSearch | None
        if compiled_kernels() or compiled_kernels(is_large_job=self._is_large(n_queries, mask)):
            self._adapt(runner)
            if self.choice.untried:
                cost = self._cheaper(self.choice.best, n_queries, mask)[1]
                self._choose(cost, n_queries + self._counted / cost, runner)
            index = self.choice.best
        else:
            cost = self.scan.cost(n_queries, mask)
            index = self._stand_in(self._spent + n_queries * cost, runner)
        search, cost = self._cheaper(index, n_queries, mask)
        self._spent += n_queries * cost
        self._counted += n_queries * cost * (FEW_QUERIES_WEIGHT if n_queries <= FEW_QUERIES else 1)
        return search

    def build_index(self, runner: Runner) -> None:
        mask, index = self.all_rows, None
        if compiled_kernels(is_large_job=True):
            self._adapt(runner)
            self._choose(self.scan.cost(1, mask), np.inf, runner)
            index = self.choice.best
            self.choice = self.choice._replace(untried=())
        else:
            self._stand_in(np.inf, runner)
        if self._cheaper(index, LARGE_BATCH, mask)[0] is self.scan:
            self.scan.build_tiles(runner)
        read_pages(index and index.state())
        if self.stored.nbytes < PAGED_IN_SHARE * runner.memory:
            read_pages(self.stored.parts)
        for X in example_queries(self.stored):
            self.scan.warm_up(X, runner)
            if index:
                index.warm_up(X, runner)

    def moved_to(self, rows: Rows, known: Array, runner: Runner) -> Self:
        return type(self)(rows, self.metric)

    def state(self, *, with_index: bool) -> State:
        index, untried, processor = self.choice
        if not with_index or untried:
            return {}
        stored: State = {"version": INDEX_VERSION, "kind": None, "processor": processor}
        stored["tiles"] = Pooled(tiles) if (tiles := self.scan.state()) else []
        if index:
            stored |= {"kind": index.name, "cost": index.usual_cost, "arrays": index.state()}
        return stored

    @classmethod
    def from_state(cls, state: State, stored: Rows, metric: Metric) -> Self:
        search = cls(stored, metric)
        if state.get("version") == INDEX_VERSION:
            search.scan.restore(state["tiles"])
            search.choice = IndexChoice(None, (), state["processor"])
            if kind := {kind.name: kind for kind in INDEXES}.get(state["kind"]):
                index = kind.from_state(state["arrays"], search.scan)
                index.usual_cost = state["cost"]
                search.choice = search.choice._replace(best=index)
        return search

    def _cheaper(
        self, index: BlockSearch | None, n_queries: int, mask: Mask
    ) -> tuple[BlockSearch, float]:
        scanning = self.scan.cost(n_queries, mask)
        if index and (cost := index.cost(n_queries, mask)) < scanning:
            return index, cost
        return self.scan, scanning

    def _adapt(self, runner: Runner) -> None:
        """An index that another kind of processor chose is tried again, as are its rivals."""
        best, processor = self.choice.best, (loops().has_fast_shuffle, loops().byte_cost)
        if processor != self.choice.processor:
            is_usable = best and best.forecast(self.stored, self.metric, runner)[1] < np.inf
            best = best.tried(runner) if best and is_usable else None
            rivals = tuple(kind for kind in INDEXES if not isinstance(best, kind))
            self.choice = IndexChoice(best, rivals, processor)

    def _choose(self, cost: float, n_repaying: float, runner: Runner) -> None:
        """Try the indexes that `n_repaying` queries would repay, if each now has this `cost`."""
        best, untried, processor = self.choice
        forecasts = {kind: kind.forecast(self.stored, self.metric, runner) for kind in untried}
        scanning = self.scan.cost(1, self.all_rows)
        for kind in sorted(untried, key=lambda kind: kind.luck * forecasts[kind][1]):
            building, hoped = forecasts[kind]
            to_beat = scanning
            if best:
                to_beat, hoped = best.usual_cost, kind.luck * hoped
            is_due = hoped < to_beat and n_repaying * (cost - hoped) > building
            index = kind.build(self.scan, runner, to_beat) if is_due else None
            if index and index.tried(runner).usual_cost < to_beat:
                best, cost = index, min(cost, index.usual_cost)
            is_outclassed = best is not None and hoped >= to_beat
            if is_due or is_outclassed:
                untried = tuple(other for other in untried if other is not kind)
                self.choice = IndexChoice(best, untried, processor)

    def _is_large(self, n_queries: int, mask: Mask) -> bool:
        """Whether loading numba is repaid. It is if the model was stored with an index."""
        cost = n_queries * self.scan.cost_if(False, n_queries, mask)
        if LibraryTree.suits(self.stored, self.metric):
            building, each = LibraryTree.forecast(self.stored, mask)
            cost = min(cost, n_queries * each + (0 if self._library_tree else building))
        return self.choice.best is not None or overrun() + self._spent + cost > costs.LARGE_JOB

    def _stand_in(self, spent: float, runner: Runner) -> LibraryTree | None:
        rows, metric = self.stored, self.metric
        is_suited = LibraryTree.suits(rows, metric) and suits_a_tree(rows, metric, runner)
        if self._library_tree or not is_suited:
            return self._library_tree
        if spent >= QUERIES_TO_REPAY * costs.scan(rows, metric, compiled=False):
            self._library_tree = LibraryTree(self.scan)
        return self._library_tree

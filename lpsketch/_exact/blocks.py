"""Running a search on blocks of queries, and handing those that it abandons to another."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from lpsketch._core.masks import Mask
from lpsketch._core.rows import Rows
from lpsketch._core.threads import Runner, spans
from lpsketch._core.types import Array, Matrix
from lpsketch._core.views import Subset
from lpsketch._exact import costs
from lpsketch._exact.pairs import Collector, Nearest, Neighbours, Pairs, Within
from lpsketch._kernels.interface import NO_ROW
from lpsketch._metrics.base import Metric

T = TypeVar("T")

# The temporaries of reworking a list of neighbours, for each of them.
BYTES_PER_NEIGHBOUR = 160


class BlockSearch(ABC):
    """The queries of `Search`, for a scan or an index that answers one block at a time."""

    stored: Rows
    metric: Metric
    fallback: "BlockSearch"  # it answers the queries that `search` abandons

    @abstractmethod
    def cost(self, n_queries: int, mask: Mask) -> float:
        """What each query is expected to cost, in a call that has so many."""

    @abstractmethod
    def prepare(self, queries: Rows, count: int, mask: Mask, runner: Runner) -> int:
        """Do what all blocks share, and return their largest size. A radius has no `count`."""

    @abstractmethod
    def search(self, X: Matrix, found: Collector, mask: Mask, runner: Runner) -> None:
        """Offer `found` every allowed row that may belong in it."""

    def nearest(self, queries: Rows, count: int, mask: Mask, runner: Runner) -> Neighbours:
        is_abandoned = np.empty(len(queries), bool)

        def search(span: slice) -> Neighbours:
            found = Nearest(span.stop - span.start, count)
            self.search(self.stored.conform(queries[span]), found, mask, runner)
            is_abandoned[span] = found.is_abandoned
            if hasattr(self, "fallback"):  # a list with a gap must never reach the user
                is_abandoned[span] |= found.heaps.rows[:, 0] == NO_ROW
            return found.result()

        size = self.prepare(queries, count, mask, runner)
        cost = self.cost(len(queries), mask) + costs.collecting(self.stored, self.metric, count)
        result = nearest_in_blocks(search, (len(queries), count), size, runner, cost)
        if len(rest := is_abandoned.nonzero()[0]):
            result.put(rest, self.fallback.nearest(Subset(queries, rest), count, mask, runner))
        return result

    def within(self, queries: Rows, radii: Array, mask: Mask, runner: Runner) -> Pairs:
        is_abandoned = np.empty(len(queries), bool)

        def search(span: slice) -> Pairs:
            found = Within(radii[span])
            self.search(self.stored.conform(queries[span]), found, mask, runner)
            is_abandoned[span] = found.is_abandoned
            return found.result()

        # At worst every row is within the radius.
        cost = mask.count * costs.refining(self.stored, self.metric)
        size = self.prepare(queries, 0, mask, runner)
        pairs = within_in_blocks(search, len(queries), size, runner, cost)
        if not len(rest := is_abandoned.nonzero()[0]):
            return pairs
        again = self.fallback.within(Subset(queries, rest), radii[rest], mask, runner)
        finished = pairs.where(~is_abandoned[pairs.queries])
        return Pairs.joined([finished, again._replace(queries=rest[again.queries])]).in_order()


def _in_blocks(
    function: Callable[[slice], T], n_queries: int, size: int, cost: float, runner: Runner
) -> list[T]:
    if n_queries * cost < costs.SMALL_JOB:
        return [runner.each(function, [span], "searching")[0] for span in spans(n_queries, size)]
    return runner.map(function, n_queries, size, "searching")


def nearest_in_blocks(
    search: Callable[[slice], Neighbours],
    shape: tuple[int, int],
    size: int,
    runner: Runner,
    cost: float = np.inf,
) -> Neighbours:
    """Join the answers for blocks of at most `size` queries, each of which has this `cost`."""
    if shape[0] <= size and shape[0] * cost < costs.SMALL_JOB:
        return runner.each(search, [slice(0, shape[0])], "searching")[0]
    result = Neighbours.empty(shape)
    _in_blocks(lambda span: result.put(span, search(span)), shape[0], size, cost, runner)
    return result


def within_in_blocks(
    search: Callable[[slice], Pairs],
    n_queries: int,
    size: int,
    runner: Runner,
    cost: float = np.inf,
) -> Pairs:
    def renumbered(span: slice) -> Pairs:
        pairs = search(span)
        return pairs._replace(queries=pairs.queries + span.start)

    return Pairs.joined(_in_blocks(renumbered, n_queries, size, cost, runner))

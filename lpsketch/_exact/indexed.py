"""What the indexes of exact search share: a cost that is measured once, and a budget."""

from abc import abstractmethod
from typing import ClassVar, Self

import numpy as np

from lpsketch._core.masks import Mask
from lpsketch._core.rows import Rows
from lpsketch._core.threads import Runner
from lpsketch._core.types import Array, Matrix, State
from lpsketch._exact import costs
from lpsketch._exact.blocks import BlockSearch
from lpsketch._exact.pairs import Collector, Nearest, Within
from lpsketch._exact.scan import Scan
from lpsketch._kernels.interface import CompiledKernels, KernelError
from lpsketch._kernels.loading import compiled_kernels
from lpsketch._metrics.base import Metric

# A new index is tried on this many of its own rows.
TRIAL_QUERIES = 32
# A query may cost as much as the scan would, and in any case this many times a usual one.
USUAL_QUERIES_ALLOWED = 3
# A query may be this share of its budget ahead, as its nearest clusters may be scanned first.
HEAD_START = 0.1


class IndexedSearch(BlockSearch):
    """An index of the rows of `scan`, which answers the queries that overrun their budget."""

    fallback: Scan
    name: ClassVar[str]  # in stored models
    # A query's cost grows as this power of one over the share of rows that are allowed.
    masking_exponent: ClassVar[float]
    # On rows that suit it, a query costs this share of its forecast. Rival indexes are judged so.
    luck: ClassVar[float] = 1.0

    def __init__(self, scan: Scan) -> None:
        self.stored, self.metric, self.fallback = scan.stored, scan.metric, scan
        self.usual_cost = np.inf  # until it is `tried`

    @staticmethod
    @abstractmethod
    def forecast(rows: Rows, metric: Metric, runner: Runner) -> tuple[float, float]:
        """The cost of building, and what a query may hope to cost. Infinite if it is unsuited."""

    @classmethod
    @abstractmethod
    def build(cls, scan: Scan, runner: Runner, to_beat: float = np.inf) -> Self | None:
        """It may give up as soon as it sees that a query would cost more than `to_beat`."""

    @abstractmethod
    def state(self) -> State: ...

    @classmethod
    @abstractmethod
    def from_state(cls, state: State, scan: Scan) -> Self: ...

    @abstractmethod
    def prune(self, X: Matrix, found: Collector, mask: Mask, runner: Runner) -> float:
        """As `search`, abandoning queries that overrun their `budget`. Returns the mean cost."""

    def cost(self, n_queries: int, mask: Mask) -> float:
        return self.usual_cost * mask.share**-self.masking_exponent

    def search(self, X: Matrix, found: Collector, mask: Mask, runner: Runner) -> None:
        self.prune(X, found, mask, runner)

    def budget(self, n_queries: int, mask: Mask) -> float:
        """What a query may cost, if so many would go to the scan together. A trial has no limit."""
        scanning = self.fallback.cost_if(True, n_queries, mask)
        return max(scanning, USUAL_QUERIES_ALLOWED * self.cost(n_queries, mask))

    def overruns(
        self, n_wasted: Array, progress: float, scoring: Array | float, mask: Mask
    ) -> Array:
        """Which queries refine rows in vain faster than their budget allows, after `scoring`.

        The fewer they are, the more the scan costs each.
        """
        is_over = np.ones(len(n_wasted), bool)
        projected = n_wasted * (costs.refining(self.stored, self.metric) / (progress + HEAD_START))
        for _ in range(2):
            budget = self.budget(max(int(is_over.sum()), 1), mask)
            is_over &= projected > np.maximum(budget - scoring, budget / 4)
        return is_over

    def tried(self, runner: Runner) -> Self:
        """Sets `usual_cost`, leaving out the refining that any search needs."""
        X, count = self.stored.sample(TRIAL_QUERIES), min(costs.USUAL_NEIGHBOURS, len(self.stored))
        found, mask = Nearest(X.shape[0], count), Mask.full(len(self.stored))
        self.usual_cost = np.inf  # which lifts the budget
        cost = self.prune(X, found, mask, runner)
        self.usual_cost = max(cost - count * costs.refining(self.stored, self.metric), cost / 2)
        return self

    def warm_up(self, X: Matrix, runner: Runner) -> None:
        """Run each loop that queries of this dtype can reach."""
        for found in Nearest(X.shape[0], 1), Within(np.zeros(X.shape[0])):
            self.prune(X, found, Mask.full(len(self.stored)), runner)


def loops() -> CompiledKernels:
    """An index is chosen only while they are in use, but another thread may since have given up."""
    if (compiled := compiled_kernels()) is None:
        raise KernelError
    return compiled

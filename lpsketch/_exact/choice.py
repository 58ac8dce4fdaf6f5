"""The choice of an index: a list of those that suit the rows, a trial, and one rule."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from lpsketch._core.rows import Rows
from lpsketch._core.state import Pooled, storable
from lpsketch._core.threads import Runner
from lpsketch._exact import costs
from lpsketch._exact.bits.pruner import BitScan
from lpsketch._exact.bytes.pruner import ByteScan
from lpsketch._exact.pruner import ExactIndex
from lpsketch._exact.table.pruner import TableScan
from lpsketch._exact.tree.pruner import TreeIndex
from lpsketch._kernels.loading import loops
from lpsketch._metrics.base import Metric

# In the order in which they are tried.
INDEXES: dict[str, type[ExactIndex]] = {
    "tree": TreeIndex,
    "bits": BitScan,
    "bytes": ByteScan,
    "table": TableScan,
}
# An index is built once the queries have cost this many times as much as building it does.
REPAID = 1.25


@storable
@dataclass(frozen=True, eq=False)
class Choice:
    """The cheapest index so far. Each kind is built and tried once, on the rows alone."""

    index: ExactIndex | None = None
    cost: float = np.inf  # of a query in its trial
    untried: tuple[str, ...] = ()
    processor: tuple[bool, float] | None = None  # what the loops could do where it was chosen
    tiles: Pooled | None = None  # of sparse rows, for which they are an inverted index

    # Raise this with any change to what an index holds, and older ones are built again.
    version = 4

    def adapted(self, rows: Rows, metric: Metric, trial: "Trial", runner: Runner) -> "Choice":
        """For this processor. An index that another kind chose is tried again."""
        if loops.processor == self.processor:
            return self
        kinds = {name: kind for name, kind in INDEXES.items() if kind.suits(rows, metric, runner)}
        untried = tuple(name for name, kind in kinds.items() if kind is not type(self.index))
        choice = Choice(None, np.inf, untried, loops.processor, self.tiles)
        if self.index and type(self.index) in kinds.values():
            choice = replace(choice, index=self.index, cost=trial(self.index, runner))
        return choice._unless_good(rows, metric)

    def after_trial(
        self, rows: Rows, metric: Metric, to_beat: float, trial: "Trial", runner: Runner
    ) -> "Choice":
        """Of the next index. It is kept if it is the cheapest, at least for a single query."""
        index = INDEXES[self.untried[0]].build(rows, metric, to_beat, runner)
        cost = trial(index, runner) if index else np.inf
        if cost >= min(self.cost, len(rows) * costs.screening(rows, metric)):
            return replace(self, untried=self.untried[1:])
        return replace(self, index=index, cost=cost, untried=self.untried[1:])._unless_good(
            rows, metric
        )

    def is_due(self, rows: Rows, metric: Metric, spent: float) -> bool:
        """Whether queries that have cost so much repay the next index."""
        return bool(self.untried) and spent >= REPAID * INDEXES[self.untried[0]].building_cost(
            rows, metric
        )

    def _unless_good(self, rows: Rows, metric: Metric) -> "Choice":
        """An index that beats what a scan or the table scan usually costs needs no rival."""
        return replace(self, untried=()) if self.cost < costs.usual_query(rows, metric) else self


Trial = Callable[[ExactIndex, Runner], float]

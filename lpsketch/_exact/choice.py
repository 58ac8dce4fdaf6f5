"""The choice of an index: a list of those that suit the rows, a trial, and one rule."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from lpsketch._core.rows import Rows
from lpsketch._core.state import Pooled, record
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


Trial: TypeAlias = Callable[[ExactIndex, Runner], float]


@record
class Choice:
    """The cheapest index so far. Each kind is built and tried once, on the rows alone."""

    index: ExactIndex | None = None
    cost: float = np.inf  # of a query in its trial
    untried: tuple[tuple[str, float], ...] = ()  # with what queries must have cost to repay each
    processor: tuple[bool, float] | None = None  # what the loops could do where it was chosen
    tiles: Pooled | None = None  # of sparse rows, for which they are an inverted index

    # Raise this with any change to what an index holds, and older ones are built again.
    version = 4

    def adapted(self, rows: Rows, metric: Metric, trial: Trial, runner: Runner) -> "Choice":
        """For this processor. An index that another kind chose is tried again."""
        if loops.processor == self.processor:
            return self
        untried, index = [], None
        for name, kind in INDEXES.items():
            building = kind.building_cost(rows, metric, runner)
            if building and isinstance(self.index, kind):
                index = self.index
            elif building:
                untried.append((name, REPAID * building))
        choice = Choice(None, np.inf, tuple(untried), loops.processor, self.tiles)
        return choice._offered(index, trial, runner)

    def after_trial(
        self, rows: Rows, metric: Metric, to_beat: float, trial: Trial, runner: Runner
    ) -> "Choice":
        """Of the next index."""
        index = INDEXES[self.untried[0][0]].build(rows, metric, to_beat, runner)
        return replace(self, untried=self.untried[1:])._offered(index, trial, runner)

    def _offered(self, index: ExactIndex | None, trial: Trial, runner: Runner) -> "Choice":
        """It is kept if it is the cheapest, at least for a single query."""
        if index is None:
            return self
        rows, metric, cost = index.stored, index.metric, trial(index, runner)
        if cost >= min(self.cost, len(rows) * costs.screening(rows, metric)):
            return self
        # One that beats what a scan or the table scan usually costs needs no rival.
        untried = () if cost < costs.usual_query(rows, metric) else self.untried
        return replace(self, index=index, cost=cost, untried=untried)

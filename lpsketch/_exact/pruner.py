"""What the scans and the indexes have in common: they only yield candidates."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, Protocol, Self

import numpy as np

from lpsketch._core.masks import Mask
from lpsketch._core.pairs import Collector, Pairs
from lpsketch._core.rows import Rows
from lpsketch._core.threads import Runner
from lpsketch._core.types import Array, Matrix
from lpsketch._metrics.base import Metric

# A query may be this share of its budget ahead, as its nearest clusters may be scanned first.
HEAD_START = 0.1


class Budget:
    """What a block of queries may spend, and has spent, in the unit of `costs`."""

    def __init__(self, n_queries: int, runner: Runner, limit: float = np.inf) -> None:
        self.runner, self.limit = runner, limit  # the limit is for each query
        self.is_exceeded = np.zeros(n_queries, bool)  # such a query is left to the scan
        # A pruner keeps these up: the share of its rows that it has scored, what that has cost all
        # queries, and the part of a query's limit that it needs for scoring.
        self.progress, self.scoring = 1.0, 0.0
        self.reserved: Array | float = 0.0
        self._wasted = np.zeros(n_queries)

    def waste(self, queries: Array, cost: float) -> None:
        """Each of these queries has refined a row in vain. At this rate, which will run out?"""
        self._wasted += cost * np.bincount(queries, minlength=len(self._wasted))
        allowed = np.maximum(self.limit - self.reserved, self.limit / 4)
        self.is_exceeded |= self._wasted > allowed * (self.progress + HEAD_START)


class Pruner(Protocol):
    def among(self, mask: Mask, n_queries: int) -> "Pruner":
        """The pruner for so many queries under this mask."""
        return self

    def prepare(self, queries: Rows, count: int, runner: Runner) -> int:
        """Do what all blocks share, and return their largest size. A radius has no `count`."""

    def candidates(
        self, X: Matrix, found: Collector, mask: Mask, budget: Budget
    ) -> Iterator[Pairs]:
        """Each allowed row that may belong in `found`, once. Its thresholds fall between steps."""


@dataclass(frozen=True, eq=False)
class ExactIndex(Pruner):
    """A pruner that must be built. Its other fields are arrays, and are stored with the model."""

    stored: Rows
    metric: Metric

    call_cost: ClassVar[float] = 0.0  # beyond that of a scan

    @staticmethod
    def building_cost(rows: Rows, metric: Metric, runner: Runner) -> float | None:
        """None if it does not suit these rows, this metric or this processor."""
        raise NotImplementedError

    @classmethod
    def build(cls, rows: Rows, metric: Metric, to_beat: float, runner: Runner) -> Self | None:
        """It may give up as soon as it sees that a query would cost more than `to_beat`."""
        raise NotImplementedError

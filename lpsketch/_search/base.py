"""What every kind of search offers to the estimators, and its loop over blocks of queries."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple, Self

import numpy as np

from lpsketch._core.rows import Rows
from lpsketch._core.threads import Runner
from lpsketch._core.types import Array, Matrix, State
from lpsketch._search.pairs import Neighbours, Pairs, clipped


class Report(NamedTuple):
    """What a search is, in the names of the estimators' fitted attributes."""

    search_: str
    projection_: str | None = None
    n_components_: int | None = None
    n_candidates_: int | None = None
    recall_: float | None = None
    transformer_: Any = None
    metric_: Any = None


class Search(ABC):
    """Immutable, but for caches. Queries of None stand for the stored rows themselves."""

    stored: Rows

    @abstractmethod
    def kneighbors(self, X: Matrix, count: int, runner: Runner) -> Neighbours:
        """The nearest rows, in order. Estimated distances are not yet `clipped`."""

    @abstractmethod
    def radius_neighbors(self, X: Matrix, radii: Array, runner: Runner) -> Pairs:
        """The pairs within each query's radius, in order."""

    @abstractmethod
    def extended(self, X: Matrix, runner: Runner) -> Self:
        """A search over the stored rows and then `X`."""

    @abstractmethod
    def report(self) -> Report: ...

    @abstractmethod
    def state(self) -> State:
        """Plain arguments for `from_state`."""

    @classmethod
    def from_state(cls, state: State) -> Self:
        return cls(**state)


class BlockSearch(Search):
    """A search that answers a block of queries at a time, on threads."""

    def kneighbors(self, X: Matrix, count: int, runner: Runner) -> Neighbours:
        source = self.stored if X is None else Rows(X)
        distances = np.empty((len(source), count))
        indices = np.empty((len(source), count), np.intp)

        def fill(span: slice) -> None:
            block = source[span] if X is None else self.adapt(source[span])
            distances[span], indices[span] = self.nearest(block, count, runner)

        runner.map(fill, len(source), self.start(source, count, runner), "searching")
        return distances, indices

    def adapt(self, X: Matrix) -> Matrix:
        """A block of the user's queries, in the form of the stored rows."""
        return self.stored.conform(X)

    @abstractmethod
    def start(self, queries: Rows, count: int, runner: Runner) -> int:
        """Do what all blocks share, and return the number of queries in a block."""

    @abstractmethod
    def nearest(self, X: Matrix, count: int, runner: Runner) -> Neighbours: ...


class RadiusBlockSearch(BlockSearch):
    """A search that answers radius queries in the same blocks."""

    def radius_neighbors(self, X: Matrix, radii: Array, runner: Runner) -> Pairs:
        source = self.stored if X is None else Rows(X)

        def find(span: slice) -> Pairs:
            block = source[span] if X is None else self.adapt(source[span])
            queries, rows, distances = self.within(block, radii[span], runner).in_order()
            return Pairs(queries + span.start, rows, clipped(distances))

        size = self.start(source, 1, runner)
        return Pairs.joined(runner.map(find, len(source), size, "searching"))

    @abstractmethod
    def within(self, X: Matrix, radii: Array, runner: Runner) -> Pairs: ...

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


class InBlocks(ABC):
    """Answers a block of queries at a time, on threads."""

    stored: Rows

    def kneighbors(self, X: Matrix, count: int, runner: Runner) -> Neighbours:
        queries = self._rows(X)
        distances = np.empty((len(queries), count))
        indices = np.empty((len(queries), count), np.intp)

        def fill(span: slice) -> None:
            block = queries[span] if X is None else self.adapt(queries[span])
            distances[span], indices[span] = self.nearest(block, count, runner)

        runner.map(fill, len(queries), self.start(queries, count, runner), "searching")
        return distances, indices

    def radius_neighbors(self, X: Matrix, radii: Array, runner: Runner) -> Pairs:
        queries = self._rows(X)

        def find(span: slice) -> Pairs:
            block = queries[span] if X is None else self.adapt(queries[span])
            which, rows, distances = self.within(block, radii[span], runner).in_order()
            return Pairs(which + span.start, rows, clipped(distances))

        size = self.start(queries, 1, runner)
        return Pairs.joined(runner.map(find, len(queries), size, "searching"))

    def adapt(self, X: Matrix) -> Matrix:
        """A block of the user's queries, in the form of the stored rows."""
        return self.stored.conform(X)

    @abstractmethod
    def start(self, queries: Rows, count: int, runner: Runner) -> int:
        """Do what all blocks share, and return the number of queries in a block."""

    @abstractmethod
    def nearest(self, X: Matrix, count: int, runner: Runner) -> Neighbours: ...

    def within(self, X: Matrix, radii: Array, runner: Runner) -> Pairs:
        raise NotImplementedError(f"{type(self).__name__} answers no radius queries")

    def _rows(self, X: Matrix) -> Rows:
        return self.stored if X is None else X if isinstance(X, Rows) else Rows(X)

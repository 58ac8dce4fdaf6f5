"""What the methods of exact search have in common, and the loops that run them."""

from collections.abc import Callable
from typing import Protocol, TypeVar

import numpy as np

from lpsketch._core.rows import Rows
from lpsketch._core.threads import Runner, spans
from lpsketch._core.types import Matrix
from lpsketch._exact import costs
from lpsketch._exact.pairs import Collector, Neighbours, Pairs

T = TypeVar("T")


class Method(Protocol):
    def prepare(self, queries: Rows, count: int, runner: Runner) -> int:
        """Do what all blocks of queries share, and return the most that a block may have."""

    def search(self, X: Matrix, found: Collector, runner: Runner) -> float:
        """Offer `found` every row that may belong in it. Returns the cost for each query."""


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
    result = Neighbours(np.empty(shape), np.empty(shape, np.intp))

    def fill(span: slice) -> None:
        result.distances[span], result.rows[span] = search(span)

    _in_blocks(fill, shape[0], size, cost, runner)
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

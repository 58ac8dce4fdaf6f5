"""What every search does, and the one place where queries are split and joined."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self, TypeAlias

import numpy as np

from lpsketch._core.masks import Mask
from lpsketch._core.pairs import RADIUS_SLACK, Collector, Nearest, Neighbours, Within
from lpsketch._core.rows import Rows
from lpsketch._core.threads import Runner, spans
from lpsketch._core.types import Array, Matrix
from lpsketch._core.views import Subset

# Below this cost, in nanoseconds, threads take more than they save.
SMALL_JOB = 5e6
# Of a pair, while it is listed and sorted.
BYTES_PER_PAIR = 64

# `Search.search`, or a layer around it.
Searching: TypeAlias = Callable[[Rows, Collector, Mask, Runner], None]


class Report(NamedTuple):
    """What a search is. All but the last are the estimators' fitted attributes."""

    search_: str
    projection_: str | None = None
    n_components_: int | None = None
    n_candidates_: int | None = None
    transformer_: Any = None
    metric_: Any = None
    n_unsketched: int = 0  # the rows that its sketches do not serve


class Search(Protocol):
    """It knows its rows only by their places in `stored`, and answers in reduced distances.

    It never changes, but for caches.
    """

    stored: Rows

    def search(self, queries: Rows, found: Collector, mask: Mask, runner: Runner) -> None:
        """Fill an empty collector from the rows that `mask` allows, which are enough for it."""

    def prepared(self, runner: Runner) -> Self:
        """With all that queries would otherwise build and compile on the way."""

    def with_rows(self, rows: Rows, kept: Array, runner: Runner) -> Self:
        """The search of `rows`, which start with `stored[kept]`. What was learned stays."""

    def as_stored(self, X: Matrix, runner: Runner, *, to_keep: bool = False) -> Rows:
        """The user's rows or queries, in the form that it searches."""
        return Rows(X)

    def report(self, mask: Mask) -> Report:
        return Report("exact")

    def recall(self, count: int, mask: Mask, runner: Runner) -> float | None:
        return 1.0


def in_blocks(
    search: Callable[[slice, Any], Array | None],
    found: Collector,
    size: int,
    runner: Runner,
    cost: float = np.inf,
) -> Array:
    """Call `search` on blocks of at most `size` queries of this `cost`, each with a collector.

    It may return a boolean for each query that it leaves to another search. This returns them all.
    """

    def search_block(span: slice) -> None:
        part = found.part(span)
        if (left := search(span, part)) is not None and left.any():
            is_left[span] = left
            part.forget(np.flatnonzero(left))
        found.put(span, part)

    is_left = np.zeros(len(found.thresholds), bool)
    if len(is_left) * cost >= SMALL_JOB:
        runner.map(search_block, len(is_left), size, "searching")
    else:
        for span in spans(len(is_left), size):
            if runner.n_jobs is None:
                search_block(span)
            else:  # BLAS must keep to it too
                runner.each(search_block, [span])
    return np.flatnonzero(is_left)


def hand_over(
    search: Searching, queries: Rows, some: Array, found: Collector, mask: Mask, runner: Runner
) -> None:
    """Let `search` answer `some` of the queries, for which nothing has been found."""
    if len(some):
        part = found.part(some)
        search(Subset(queries, some), part, mask, runner)
        found.put(some, part)


def nearest_by(
    search: Searching, queries: Rows, count: int, mask: Mask, runner: Runner
) -> Neighbours:
    found = Nearest(len(queries), count)
    search(queries, found, mask, runner)
    return found.pairs().table(count)


def settle(
    search: Searching, queries: Rows, in_doubt: Array, found: Collector, mask: Mask, runner: Runner
) -> None:
    """Put right the lists whose last place is in doubt, from all rows that are no farther."""

    def settle_block(span: slice) -> None:
        some = in_doubt[span]
        within, part = Within(RADIUS_SLACK * found.thresholds[some]), found.part(some)
        search(Subset(queries, some), within, mask, runner)
        pairs = within.pairs()
        firsts = pairs.queries.searchsorted(np.arange(len(some)))[:, None] + np.arange(found.count)
        part.hold(pairs.where(firsts.ravel()))
        found.put(some, part)

    if len(in_doubt):
        size = runner.rows_within(BYTES_PER_PAIR * mask.count, 2**30)
        runner.each(settle_block, spans(len(in_doubt), size))

"""What every search does, be it exact, sketched or scikit-learn's."""

from typing import Protocol, Self

from lpsketch._core.masks import Mask
from lpsketch._core.rows import Rows
from lpsketch._core.threads import Runner
from lpsketch._core.types import Array, State
from lpsketch._exact.pairs import Neighbours, Pairs


class Answering(Protocol):
    """The two kinds of query. A `mask` allows at least one row, and at least `count`."""

    def nearest(self, queries: Rows, count: int, mask: Mask, runner: Runner) -> Neighbours:
        """Each query's nearest allowed rows, in order. Ties go to the earlier row."""

    def within(self, queries: Rows, radii: Array, mask: Mask, runner: Runner) -> Pairs:
        """The allowed rows within each query's radius, in order. A few more may slip in."""


class Search(Answering, Protocol):
    """It knows its rows only by their places in `stored`, and answers in reduced distances.

    It never changes, but for caches.
    """

    @property
    def stored(self) -> Rows: ...

    def build_index(self, runner: Runner) -> None:
        """Build and compile all that queries would otherwise build and compile on the way."""

    def moved_to(self, rows: Rows, known: Array, runner: Runner) -> Self:
        """The search of `rows`, which start with `stored[known]`. What was learned is kept."""

    def state(self, *, with_index: bool) -> State:
        """All but the rows, as arrays and plain values."""

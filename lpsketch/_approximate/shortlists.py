"""What a search asks of its sketches, and what that costs."""

from typing import Literal, NamedTuple, Protocol, Self

from lpsketch._core.masks import Mask
from lpsketch._core.rows import Rows
from lpsketch._core.search import Report
from lpsketch._core.threads import Runner
from lpsketch._core.types import Array, Matrix
from lpsketch._exact import costs
from lpsketch._metrics.base import Metric

# What a query costs besides sketching, scoring and refining, in the unit of `costs`.
QUERY_OVERHEAD = 6000
# Between what processors take for a product of two bytes, so that all of them tune alike.
BYTE_TERM = 0.005
# A round figure for folding one value of a query, and converting it for refining.
FOLDED_VALUE = 1.0


class Shortlists(NamedTuple):
    rows: Array  # shape (queries, length), best first, and -1 where a query has no more
    probes: Array  # the place of each row's cluster among those that its query probed
    is_served: Array  # False where the sketches are too coarse to rank a query's rows
    allowed_share: Array | float  # among the rows that lie around each query


class Shape(NamedTuple):
    """All that the cost of a sketch depends on."""

    p: int  # it is made from the powers below this
    width: int
    kind: Literal["learned", "random", "folded"]

    def sketching_cost(self, rows: Rows) -> float:
        """Of one row."""
        if self.kind == "folded":
            return FOLDED_VALUE * rows.values_per_row
        per_value = 25 + 0.3 * self.width if rows.is_sparse else 1 + costs.PRODUCT_TERM * self.width
        return (self.p - 1) * rows.values_per_row * per_value

    def query_cost(self, rows: Rows, metric: Metric, length: float, scored_share: float) -> float:
        """Of a list of this `length`."""
        if self.kind == "folded":  # an exact search of narrower rows
            scoring = costs.usual_query(rows, metric) * self.width / rows.values_per_row / len(rows)
        elif self.kind == "learned":
            scoring = min(scored_share, 1) * (costs.BYTE_ROW + BYTE_TERM * self.width)
        else:
            scoring = costs.SCORE + costs.PRODUCT_TERM * self.width
        fixed = QUERY_OVERHEAD + self.sketching_cost(rows)
        return fixed + scoring * len(rows) + length * costs.candidate(rows, metric)


class Sketches(Protocol):
    """The sketches of a search's rows. They keep nothing of a query, so a list grows afresh."""

    # The rows that their sketches would describe badly. Every query searches them exactly.
    unsketched: Array

    @property
    def shape(self) -> Shape: ...

    @property
    def n_clusters(self) -> int: ...

    def prepare(self, queries: Rows, length: int, n_probes: int, runner: Runner) -> int:
        """Do what all blocks of queries share, and return their largest size."""

    def shortlists(
        self, X: Matrix, length: int, n_probes: int, mask: Mask, runner: Runner
    ) -> Shortlists: ...

    def prepared(self, rows: Rows, runner: Runner) -> Self:
        """Run the loops that a query of another dtype or form would be the first to reach."""
        return self

    def with_rows(self, rows: Rows, kept: Array, runner: Runner) -> Self:
        """As `Search.with_rows`."""

    def report(self) -> Report: ...

"""How a search draws candidates from sketches, a few more at a time."""

from typing import NamedTuple, Protocol

import numpy as np

from lpsketch._core.types import Array

# A query's surroundings are about this many rows.
SURROUNDING_ROWS = 256


class Listed(NamedTuple):
    """Candidates, each of shape (queries, length)."""

    rows: Array  # NO_ROW where the probed blocks have run out
    scores: Array  # they rank all the candidates that a query has been given
    probes: Array  # the place of each one's block among those that the query probed

    def joined(self, more: "Listed") -> "Listed":
        return Listed(*map(np.hstack, zip(self, more, strict=True)))

    def of_queries(self, queries: Array) -> "Listed":
        return Listed(self.rows[queries], self.scores[queries], self.probes[queries])


class Ranking(Protocol):
    """The scores of a block of queries, which are kept while their lists grow."""

    is_served: Array  # False for a query that is too far from all rows for float32
    allowed_share: Array | float  # among the rows that lie around each query

    def next_best(self, length: int, n_probes: int) -> Listed:
        """Each query's best rows that it has not been given yet, in its first `n_probes` blocks."""

    def keep(self, queries: Array) -> None:
        """Go on with only these of the queries."""

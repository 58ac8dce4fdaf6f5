"""The prior of a search that ranks by the shrunk estimator, and when it is learned again."""

from typing import NamedTuple, Self

import numpy as np

from lpsketch._core.rows import Rows
from lpsketch._core.state import storable
from lpsketch._sketch.layout import Layout
from lpsketch._sketch.shrunk import NO_PRIOR, Prior, learned_prior

# Learning again at each doubling costs little in all, and soon forgets a small first batch.
RELEARNED_GROWTH = 2
# Rows that are all equal teach nothing, so the next attempt comes sooner.
RETRIED_GROWTH = 1.05


@storable
class Shrinking(NamedTuple):
    prior: Prior = NO_PRIOR
    due_at: float = 0  # the number of rows at which to learn it. Infinite for the user's own

    @classmethod
    def starting(cls, given: Prior | None) -> Self:
        return cls(given, np.inf) if given else cls()

    def learned(self, sketches: Rows, n_rows: int, layout: Layout) -> Self:
        """From all `n_rows` sketches, or from those at their `pool_places`."""
        if prior := learned_prior(sketches, layout):
            return type(self)(prior, RELEARNED_GROWTH * n_rows)
        return self._replace(due_at=RETRIED_GROWTH * n_rows)

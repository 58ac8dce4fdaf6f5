"""The prior of a search that ranks by the shrunk estimator: learning it, and trusting it."""

from typing import NamedTuple, Self

import numpy as np

from lpsketch._core.rows import Rows
from lpsketch._core.types import Array
from lpsketch._sketch.layout import Layout
from lpsketch._sketch.shrunk import NO_PRIOR, Prior, learned_prior

# Learning again at each doubling costs little in all, and soon forgets a small first batch.
RELEARNED_GROWTH = 2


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
        return self._replace(due_at=n_rows + 1)

    def may_miss(self, l2: Array, shrunk: Array, count: int, layout: Layout) -> Array:
        """Which queries may have a neighbour beyond their shortlists by l2 distance.

        `l2` and `shrunk` are the lists' distances, in order of the first. A row beyond a list wins
        only by a low ratio of the two. It is taken that no row's ratio is further below the
        list's lowest than that is below its median, unless it is the prior's.
        """
        usual = self.prior.ratio ** (1 / layout.p)
        with np.errstate(all="ignore"):
            ratios = np.sort(np.where(shrunk > 0, shrunk / l2, usual))
        lowest, median = ratios[:, 0], ratios[:, ratios.shape[1] // 2]
        least_beyond = l2[:, -1] * np.minimum(lowest * (lowest / median), usual)
        return np.partition(shrunk, count - 1)[:, count - 1] > least_beyond

    def state(self) -> tuple[float, float, float]:
        return self.prior.ratio, self.prior.noise, self.due_at

    @classmethod
    def from_state(cls, state: tuple[float, float, float]) -> Self:
        ratio, noise, due_at = state
        return cls(Prior(ratio, noise), due_at)

"""The weighted l_p norm for any 0 < p <= inf, safe from overflow and underflow.

Searches rank rows by their *reduced distance*. That is the distance itself, except at a p so
near zero that the root could overflow: there it is the sum of the powers.
"""

from typing import NamedTuple

import numpy as np

from lpsketch._core.powers import power_sums, root
from lpsketch._core.rows import divided_rows, largest_magnitudes
from lpsketch._core.scaling import scaled
from lpsketch._core.types import Array, Matrix

# Even for a million columns, the root at this p multiplies a difference by under 1e200.
LOWEST_ROOTED_P = 1 / 32
# A sum outside this range may have lost terms, and is taken again in the pair's own unit.
SMALLEST_SAFE_SUM, LARGEST_SAFE_SUM = 1e-250, 1e250
# So is a distance this close to the largest difference. Then rows that differ in one column
# are exactly that far apart, and not a rounding error more.
ONE_TERM_RATIO = 1 + 1e-11


class Norm(NamedTuple):
    p: float
    weights: Array | None = None

    @property
    def scales(self) -> Array | None:
        """The factors on the columns that have the effect of the weights."""
        if self.weights is None:
            return None
        with np.errstate(over="ignore"):
            return np.where(self.weights > 0, self.weights ** (1 / self.p), 0.0)

    def of_rows(self, differences: Matrix) -> Array:
        """The reduced distance that each row of float64 differences stands for."""
        with np.errstate(all="ignore"):
            if self.p < LOWEST_ROOTED_P:
                return power_sums(differences, self.p, self.weights)
            stretched = scaled(differences, self.scales)
            peaks = largest_magnitudes(stretched)
            if self.p == np.inf:
                return peaks
            sums = power_sums(differences, self.p, self.weights)
            distances = root(sums, self.p)
            is_safe = (sums > SMALLEST_SAFE_SUM) & (sums < LARGEST_SAFE_SUM)
            again = np.flatnonzero(~(is_safe & (distances > peaks * ONE_TERM_RATIO)))
            if len(again):
                units = np.where((peaks[again] > 0) & (peaks[again] < np.inf), peaks[again], 1.0)
                sums = power_sums(divided_rows(stretched[again], units), self.p)
                distances[again] = units * root(sums, self.p)
            return distances

    def reduced(self, distances: Array) -> Array:
        return distances if self.p >= LOWEST_ROOTED_P else distances**self.p

    def distances(self, reduced: Array) -> Array:
        """The inverse of `reduced`."""
        if self.p >= LOWEST_ROOTED_P:
            return reduced
        # The root magnifies rounding. Erring low keeps a row that is on a radius within it.
        with np.errstate(over="ignore"):
            return root(reduced * (1 - 2.0**-50), self.p)

"""The weighted l_p norm for any 0 < p <= inf, safe from overflow and underflow.

Searches rank by a *measure*: the distance or, for p < 1, its p-th power. That obeys the
triangle inequality, and stays finite where the distance itself would not.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from lpsketch._core.frame import scaled
from lpsketch._core.powers import power_sums, root
from lpsketch._core.rows import largest_magnitudes, with_values
from lpsketch._core.types import Array, Matrix

# A sum outside this range may have lost terms, and is taken again in the pair's own unit.
SMALLEST_SAFE_SUM, LARGEST_SAFE_SUM = 1e-250, 1e250
# Above this p, too few sums are in that range for a first try to pay.
HIGHEST_UNSCALED_P = 64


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

    def unsafe(self, sums: Array) -> Array:
        """Which sums of powers need `scaled_sums`."""
        if not 1 < self.p < np.inf:
            return np.zeros(len(sums), bool)
        return ~((sums > SMALLEST_SAFE_SUM) & (sums < LARGEST_SAFE_SUM))

    def scaled_sums(self, gaps: Matrix) -> tuple[Array, Array]:
        """Each row's sum of powers in the unit of its largest gap, and that unit."""
        gaps = scaled(gaps, self.scales)
        largest = largest_magnitudes(gaps)
        units = np.where((largest > 0) & (largest < np.inf), largest, 1.0)
        if sparse.issparse(gaps):
            gaps = with_values(gaps, gaps.data / np.repeat(units, np.diff(gaps.indptr)))
        else:
            gaps = gaps / units[:, None]
        return power_sums(gaps, self.p, overwrite=True), units

    def measures(self, sums: Array, units: Array | float) -> Array:
        """From sums of powers of gaps that were divided by `units`."""
        with np.errstate(over="ignore"):
            roots = root(sums, self.p) if 1 < self.p < np.inf else sums
            return roots * self.measure_of(units)

    def measure_of(self, distances: Array | float) -> Array:
        return np.asarray(distances if self.p >= 1 else distances**self.p)

    def distances(self, measures: Array) -> Array:
        with np.errstate(over="ignore"):
            return measures if self.p >= 1 else root(measures, self.p)

"""The weighted Minkowski distance, at any 0 < p <= inf."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from lpsketch._core.caching import cached_property
from lpsketch._core.powers import root
from lpsketch._core.rows import Rows
from lpsketch._core.types import Array
from lpsketch._kernels.formulas import LARGEST_SCALE, LOWEST_ROOTED_P, Powers
from lpsketch._metrics.base import Metric
from lpsketch._metrics.overflow import check_differences


@dataclass(frozen=True, eq=False)
class Minkowski(Metric):
    p: float = 2
    weights: Array | None = None

    can_sketch = True

    def fitted(self, rows: Rows) -> Self | None:
        if self.weights is not None and len(self.weights) != rows.width:
            raise ValueError(
                f'metric_params["w"] has {len(self.weights)} weights, and X has {rows.width} '
                "features. Give one weight for each feature."
            )
        scales = self.formula.scales
        if scales is not None and self.p >= LOWEST_ROOTED_P and LARGEST_SCALE in scales:
            raise ValueError(
                f'At p = {self.p}, metric_params["w"] stretches a feature beyond the range of '
                "float64. Rescale the weights so that the largest is 1."
            )
        return self

    @cached_property
    def formula(self) -> Powers:  # type: ignore[override]
        return Powers(self.p, self.weights, self.floor)

    def distances(self, reduced: Array) -> Array:
        if self.p >= LOWEST_ROOTED_P:
            return reduced
        # The root magnifies rounding. Erring low keeps a row that is on a radius within it.
        with np.errstate(over="ignore"):
            return root(reduced * (1 - 2.0**-50), self.p)

    def reduced(self, distances: Array) -> Array:
        return distances if self.p >= LOWEST_ROOTED_P else distances**self.p

    def check_in_range(self, reduced: Array) -> None:
        if reduced.max() == np.inf:
            raise ValueError(
                "The distances to some neighbours are too large for float64, so their order is "
                "lost. Use a larger p, or rescale the rows."
            )

    def check_none_lost(self, queries: Rows, reach: Array, stored: Callable[[], Rows]) -> None:
        if self.weights is not None and (scales := self.formula.scales) is not None:
            check_differences(queries, reach, stored, self.weights, scales)

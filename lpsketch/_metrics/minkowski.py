"""The weighted Minkowski distance, at any 0 < p <= inf."""

from collections.abc import Callable
from typing import Self

import numpy as np
from sklearn.neighbors import KDTree

from lpsketch._core.powers import root
from lpsketch._core.rows import Rows
from lpsketch._core.types import Array
from lpsketch._kernels.formulas import LARGEST_SCALE, LOWEST_ROOTED_P, Powers
from lpsketch._metrics.base import Metric, TermCosts, TreeOptions
from lpsketch._metrics.bound import Bound
from lpsketch._metrics.overflow import check_differences
from lpsketch._metrics.power_bounds import HIGHEST_SUMMED_P, DirectBound, PeakBound, ProductBound

# The sums of powers in scikit-learn's tree underflow below this.
SMALLEST_TREE_SUM = 1e-290


class Minkowski(Metric):
    can_sketch = True

    def __init__(self, p: float = 2, weights: Array | None = None) -> None:
        self.even_order = int(p) if p < 2**53 and p % 2 == 0 else None
        self.p, self.weights = self.even_order or p, weights
        self.scales, self.costs = self.formula.scales, _term_costs(p)
        self.takes_largest, self.suits_tables = p == np.inf, p >= LOWEST_ROOTED_P
        # The lower p is, the more the small differences between common values count.
        self.evenness = min(1 / p, 2)
        if weights is None and (1 <= p <= HIGHEST_SUMMED_P or self.takes_largest):
            smallest = SMALLEST_TREE_SUM ** (1 if self.takes_largest else 1 / p)
            self.library_tree = TreeOptions(KDTree, {"metric": "minkowski", "p": p}, smallest)

    def fitted(self, rows: Rows) -> Self | None:
        if self.weights is not None and len(self.weights) != rows.width:
            raise ValueError(
                f'metric_params["w"] has {len(self.weights)} weights, and X has {rows.width} '
                "features. Give one weight for each feature."
            )
        if self.scales is not None and self.p >= LOWEST_ROOTED_P and LARGEST_SCALE in self.scales:
            raise ValueError(
                f'At p = {self.p}, metric_params["w"] stretches a feature beyond the range of '
                "float64. Rescale the weights so that the largest is 1."
            )
        return self

    @property
    def formula(self) -> Powers:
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
        if self.weights is not None and self.scales is not None:
            check_differences(queries, reach, stored, self.weights, self.scales)

    def n_products(self, rows: Rows, *, compiled: bool) -> int:
        if self.even_order is None or self.even_order > HIGHEST_SUMMED_P:
            return 0
        return self.even_order - 1 if self.is_euclidean or rows.is_sparse or not compiled else 0

    def bound(self, rows: Rows, *, by_products: bool) -> Bound:
        if by_products:
            return ProductBound(rows, self.formula)
        if rows.is_sparse and self.p > HIGHEST_SUMMED_P:
            return PeakBound(self.formula)
        return DirectBound(rows, self.formula)

    def growth_of_sum(self, factors: Array) -> Array:
        return factors if self.takes_largest else factors**self.p


def _term_costs(p: float) -> TermCosts:
    is_simple, is_fractional = p in (1, 2, 3, 4, np.inf), p < np.inf and p % 1 > 0
    if is_simple or p > HIGHEST_SUMMED_P:
        scanned = 0.055, 0.9
    else:
        scanned = 0.2 if p > 1 and is_fractional else 0.13, 3.0
    screened = (0.2, 1.2) if is_simple else (0.35, 5.0)
    if is_fractional:
        return TermCosts(*scanned, *screened, refined=0.35, node_factor=3)
    return TermCosts(*scanned, *screened, refined=0)

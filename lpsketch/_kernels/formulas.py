"""What the loops know of a metric: the term for one column, and the way that terms combine.

A formula's value is the *reduced distance*, by which searches rank rows.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np

from lpsketch._core.caching import cached_property
from lpsketch._core.powers import power_sums, root
from lpsketch._core.rows import as_float, divided_rows, largest_magnitudes, reduce_rows, row_sums
from lpsketch._core.scaling import scaled
from lpsketch._core.types import Array, Matrix

# Even for a million columns, the root at this p multiplies a difference by under 1e200.
LOWEST_ROOTED_P = 1 / 32
# A sum outside this range may have lost terms, and is taken again in the pair's own unit.
SMALLEST_SAFE_SUM, LARGEST_SAFE_SUM = 1e-250, 1e250
# So is a distance this close to the largest difference. Then rows that differ in one column
# are exactly that far apart, and not a rounding error more.
ONE_TERM_RATIO = 1 + 1e-11
LARGEST_SCALE = float(np.finfo(np.float64).max)
# Below SMALLEST_SAFE_SUM, the differences under a root are taken again in this unit. The square of
# the smallest float64 is then a normal number.
SMALL_UNIT = 2.0**-600


@dataclass(frozen=True, eq=False)
class Powers:
    """The weighted l_p norm of the differences, safe from overflow and underflow.

    Below LOWEST_ROOTED_P it is the sum of the powers, whose root could overflow.
    """

    p: float
    weights: Array | None = None
    floor: float = 0.0  # lower values are raised to this, so that their rows tie

    @cached_property
    def takes_largest(self) -> bool:
        """Of the terms, in place of their sum."""
        return self.p == np.inf

    @cached_property
    def even_order(self) -> int | None:
        """p, if the sum expands into products of powers."""
        return int(self.p) if self.p < 2**53 and self.p % 2 == 0 else None

    @cached_property
    def scales(self) -> Array | None:
        """The factors on the columns that have the effect of the weights, up to LARGEST_SCALE."""
        if self.weights is None:
            return None
        with np.errstate(over="ignore"):
            scales = np.minimum(self.weights ** (1 / self.p), LARGEST_SCALE)
        return np.where(self.weights > 0, scales, 0.0)

    def paired(self, A: Matrix, B: Matrix) -> Array:
        """The reduced distance of each row of `A` to that of `B`. Both are floats, `A` in 64."""
        with np.errstate(over="ignore"):
            return np.maximum(self.of_rows(A - B), self.floor)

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


def no_size(x: Any, y: Any) -> Any:
    return 0.0


@dataclass(frozen=True, eq=False)
class Ratio:
    """sum(term(x, y)) / (offset + sum(size(x, y))), or `if_empty` where that divides by zero."""

    term: Callable[[Any, Any], Any]
    size: Callable[[Any, Any], Any]
    offset: float
    if_empty: float
    # If not zero, the terms are squares of differences, and the value is the root of this many
    # times the quotient.
    root_factor: float = 0.0
    # The quotients of all pairs by `cdist`, which is far sooner than NumPy. NaN stands for zero.
    all_pairs: Callable[[Array, Array], Array] | None = None

    takes_largest = False
    even_order = scales = None

    def paired(self, A: Matrix, B: Matrix) -> Array:
        """As for `Powers`. In sparse rows, a column of two zeros must add nothing to either sum."""
        quotients = self._paired_quotients(A, B)
        if not self.root_factor:
            return quotients
        roots = np.sqrt(quotients * self.root_factor)
        if len(small := np.flatnonzero(quotients < SMALLEST_SAFE_SUM)):
            quotients = self.of_values((A[small] - B[small]) / SMALL_UNIT, 0.0, row_sums)
            roots[small] = SMALL_UNIT * np.sqrt(quotients * self.root_factor)
        return roots

    def quotients_at(self, reduced: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.square(reduced) / self.root_factor if self.root_factor else reduced

    def _paired_quotients(self, A: Matrix, B: Matrix) -> Array:
        if isinstance(A, np.ndarray):
            return self.of_values(A, as_float(B), row_sums)
        both: Any = A + 1j * B  # this lines up the columns that either row uses

        def sums(values: Array) -> Array:
            return reduce_rows(np.add, values.astype(np.float64), both.indptr)

        return self.of_values(both.data.real, both.data.imag, sums)

    def of_values(self, x: Any, y: Any, sums: Callable[[Array], Array]) -> Array:
        """The quotients. `sums` adds up the columns of each pair."""
        terms = sums(self.term(x, y))
        sizes = np.zeros(terms.shape) if self.size is no_size else sums(self.size(x, y))
        return _quotients(terms, np.add(sizes, self.offset, dtype=np.float64), self.if_empty)


class SetRatio(NamedTuple):
    """A `Ratio` of zeros and ones, by what the columns of one set alone and of both sets add."""

    term_of_one: float
    size_of_one: float
    size_of_both: float
    offset: float
    if_empty: float

    @classmethod
    def of(cls, ratio: Ratio) -> Self:
        values = ratio.term(1.0, 0.0), ratio.size(1.0, 0.0), ratio.size(1.0, 1.0)
        return cls(*map(float, (*values, ratio.offset, ratio.if_empty)))

    def of_overlaps(self, overlaps: Array, first_sizes: Array, second_sizes: Array) -> Array:
        n_unequal = first_sizes + second_sizes
        n_unequal -= 2 * overlaps
        sizes = self.size_of_one * n_unequal
        sizes += self.size_of_both * overlaps
        sizes += self.offset
        return _quotients(self.term_of_one * n_unequal, sizes, self.if_empty)


Formula: TypeAlias = Powers | Ratio


def _quotients(terms: Array, sizes: Array, if_empty: float) -> Array:
    with np.errstate(invalid="ignore"):
        quotients = terms / sizes
    quotients[sizes == 0] = if_empty
    return quotients

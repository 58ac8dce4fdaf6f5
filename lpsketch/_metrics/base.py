"""What a metric is to the rest of the package."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from copy import copy
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from lpsketch._core.rows import Rows
from lpsketch._core.threads import Runner
from lpsketch._core.types import Array, Matrix, State
from lpsketch._core.views import Transformed
from lpsketch._kernels.formulas import Formula, SetRatio
from lpsketch._metrics.bound import Bound

# Rows are mapped in blocks that stay in L2 cache.
MAPPED_BYTES = 2**21


class TermCosts(NamedTuple):
    """Of one column of one pair, in nanoseconds of one core."""

    scanned: float
    scanned_in_numpy: float
    screened: float  # when rows are refined in their own order, and nearly all are too far
    screened_in_numpy: float
    refined: float  # at least, as waiting for the row may take longer
    node_factor: float = 1.0  # on the cost of visiting a node of a tree
    scored: float = 1.0  # for the whole pair: making its score in a scan, and selecting from it


class TreeOptions(NamedTuple):
    """For one of scikit-learn's trees, whose distances must be right from `smallest` up."""

    kind: type
    arguments: dict[str, Any]
    smallest: float = 0.0


class Metric(ABC):
    """A map of the rows, a `formula` for mapped rows, and the distance that the user sees.

    Searches rank by the formula's value, which is the *reduced* distance. No point of a box may be
    nearer to a query than the one that clipping the query gives, as the indexes rely on that.
    """

    # The input that it takes, and its arguments. Any other arguments are left to scikit-learn.

    parameters: ClassVar[list[set[str]]] = [set()]  # the keys that `metric_params` may have
    takes_sparse: ClassVar[bool] = True
    takes_nan: ClassVar[bool] = False
    arrays: State | None = None  # all that a stored model keeps of what `fitted` has learned

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> Self | None:
        """From `metric_params`. It raises a `ValueError` for those that mean nothing."""
        return cls()

    def fitted(self, rows: Rows) -> Self | None:
        """The metric for rows of this kind, or None if its arguments turn out to be unusable."""
        return self

    def having(self, arrays: State | None) -> Self:
        metric = copy(self)
        metric.arrays = arrays
        return metric

    def check_values(self, X: Matrix, given: Any) -> None:  # noqa: B027
        """Refuse rows or queries that are out of its range. `X` is what validation made of them."""

    # The map of the rows.

    changes_rows: ClassVar[bool] = False

    def rows(self, X: Matrix) -> Matrix:
        """Each row must depend on nothing but itself, so that equal rows stay equal."""
        return X

    def view(self, rows: Rows, runner: Runner, cache: Array | None = None) -> Rows:
        """All `rows`, mapped. `cache` is what `cache_of` gave for an earlier view of them."""
        return Transformed(rows, self.rows) if self.changes_rows else rows

    def cache_of(self, view: Rows) -> Array | None:
        return None

    # A map rounds. That is put right where it can move a distance by this share of itself.

    tolerance: ClassVar[float | None] = None
    # Reduced distances are raised to this, so that the search itself orders such rows as ties.
    floor: float = 0.0
    # Whether the rows themselves then give its distance. If not, that is zero.
    verifies: ClassVar[bool] = False

    def slacks(self, queries: Matrix, stored: Rows) -> Array:
        """How far rounding can move the reduced distance from each query to a row near it."""
        raise NotImplementedError("a metric with a tolerance has this")

    def verified(self, A: Array, B: Array) -> Array:
        """The reduced distances of paired rows, in float64 and not mapped."""
        raise NotImplementedError("a metric that verifies has this")

    def may_map(self, rows: Rows) -> bool:
        """Not if the map would lose the neighbours of these rows, beyond what slacks put right."""
        return True

    def unmapped(self, X: Array, Y: Array) -> Array:
        """The reduced distances of all pairs of float64 rows, which are not mapped."""
        raise NotImplementedError("a metric that may not map all rows has this")

    # Queries that are at one reduced distance from every row, so that no search can rank them.

    void_distance: ClassVar[float | None] = None

    def is_void(self, queries: Matrix) -> Array:
        raise NotImplementedError("a metric with a void distance has this")

    # The distance.

    makes_ties: ClassVar[bool] = False  # whether unequal reduced distances can count as equal
    undefined_for: ClassVar[str] = "some pairs of rows"  # where it is NaN, in the words of an error

    @property
    @abstractmethod
    def formula(self) -> Formula:
        """The term for one column, and the way that terms combine."""

    def distances(self, reduced: Array) -> Array:
        """Those that the user sees. They never fall as the reduced ones rise."""
        return reduced

    def reduced(self, distances: Array) -> Array:
        """The inverse of `distances`, to rounding."""
        return distances

    def check_in_range(self, reduced: Array) -> None:  # noqa: B027
        """Refuse neighbours whose order has been lost to overflow."""

    def check_none_lost(  # noqa: B027
        self, queries: Rows, reach: Array, stored: Callable[[], Rows]
    ) -> None:
        """Refuse queries for which overflow may have hidden a row within the distance `reach`."""

    def evened(self, reduced: Array) -> Array:
        """Those of sparse rows, with any that only rounding keeps from a common value set to it."""
        return reduced

    # What the searches can do with it.

    costs: TermCosts
    scales: Array | None = None  # the factors on the columns that stand for feature weights
    even_order: int | None = None  # p, if the formula expands into products of powers
    can_sketch: ClassVar[bool] = False  # whether learned sketches can make its shortlists
    suits_tables: bool = True
    takes_largest: bool = False  # of the terms, in place of their sum
    # Whether a table holds only for the threshold that it was filled for.
    has_fixed_tables: bool = False
    evenness: float = 1.0  # how much small differences count, for `bin_edges`
    library_tree: TreeOptions | None = None
    set_ratio: SetRatio | None = None  # the formula for rows of zeros and ones, if it counts them

    @property
    def is_euclidean(self) -> bool:
        return self.even_order == 2

    @property
    def sketch_order(self) -> int:
        """The p of its transformer. The settings allow one only where there is such a p."""
        assert self.even_order
        return self.even_order

    def n_products(self, rows: Rows, *, compiled: bool) -> int:
        """The multiplications for each value if a scan is cheapest by matrix products, or 0."""
        return 0

    @abstractmethod
    def bound(self, rows: Rows, *, by_products: bool) -> Bound:
        """What a scan of these mapped rows scores them by."""

    def growth_of_sum(self, factors: Array) -> Array:
        """By how much the sum of the terms grows, if the reduced distance grows by `factors`."""
        return np.asarray(factors)

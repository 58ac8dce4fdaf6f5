"""What a metric is to the rest of the package."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import numpy as np

from lpsketch._core.rows import Rows, as_dense
from lpsketch._core.state import record, storable
from lpsketch._core.threads import Runner
from lpsketch._core.types import Array, Matrix
from lpsketch._core.views import Transformed
from lpsketch._kernels.formulas import Formula

# Rows are mapped in blocks that stay in L2 cache.
MAPPED_BYTES = 2**21


@record
class Metric:
    """A map of the rows, a `formula` for mapped rows, and the distance that the user sees.

    Searches rank by the formula's value, which is the *reduced* distance. No point of a box may be
    nearer to a query than the one that clipping the query gives, as the indexes rely on that.
    Its fields are all that a stored model keeps of it. This class itself changes no row and no
    distance, and so serves the searches that compute their own.
    """

    def __init_subclass__(cls) -> None:
        storable(cls)

    # The input that it takes, and its arguments. Any other arguments are left to scikit-learn.

    parameters: ClassVar[list[set[str]]] = [set()]  # the keys that `metric_params` may have
    takes_sparse: ClassVar[bool] = True
    takes_nan: ClassVar[bool] = False
    can_sketch: ClassVar[bool] = False  # whether sketches can make its shortlists

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> Self | None:
        """From `metric_params`. It raises a `ValueError` for those that mean nothing."""
        return cls()

    def fitted(self, rows: Rows) -> Self | None:
        """The metric for rows of this kind, or None if its arguments turn out to be unusable."""
        return self

    def check_values(self, X: Matrix, given: Any) -> None:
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
    floor: ClassVar[float] = 0.0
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

    fixed_distance: ClassVar[float | None] = None

    def has_fixed_distance(self, queries: Matrix) -> Array:
        raise NotImplementedError("a metric with a fixed distance has this")

    # The distance.

    makes_ties: ClassVar[bool] = False  # whether unequal reduced distances can count as equal
    undefined_for: ClassVar[str] = "some pairs of rows"  # where it is NaN, in the words of an error

    @property
    def formula(self) -> Formula:
        """The term for one column, and the way that terms combine."""
        raise NotImplementedError("a metric that we search has this")

    def distances(self, reduced: Array) -> Array:
        """Those that the user sees. They never fall as the reduced ones rise."""
        return reduced

    def reduced(self, distances: Array) -> Array:
        """The inverse of `distances`, to rounding."""
        return distances

    def check_in_range(self, reduced: Array) -> None:
        """Refuse neighbours whose order has been lost to overflow."""

    def check_none_lost(self, queries: Rows, reach: Array, stored: Callable[[], Rows]) -> None:
        """Refuse queries for which overflow may have hidden a row within the distance `reach`."""

    def snapped(self, reduced: Array) -> Array:
        """Those of sparse rows, with any that only rounding keeps from a common value set to it."""
        return reduced


def dense_copy(view: Rows, runner: Runner) -> Rows:
    """Mapped rows, made once and kept."""
    copy = np.empty((len(view), view.width), view.dtype)
    size = runner.rows_within(32 * view.width, MAPPED_BYTES)
    return Rows(runner.fill(copy, lambda span: as_dense(view[span]), size))

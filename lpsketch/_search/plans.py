"""What an index is built from. `_planning` fills these in, and they are stored with a model."""

from typing import NamedTuple

from lpsketch._core.types import Array, State


class ExactPlan(NamedTuple):
    """A scan ("tree", "gaps" or "products") and its groups of columns, for each kind of kernel."""

    scan: str = "gaps"
    groups: Array | None = None
    compiled_scan: str = "gaps"
    compiled_groups: Array | None = None
    saving: float = 0.0  # seconds that the compiled kernels save a query


class Schedule(NamedTuple):
    """Where a query's shortlist starts, and when it is long enough."""

    judged: int  # the number of neighbours that the starting sizes are for
    size: int
    n_visits: int  # cells
    # A list must be this many times as long as its last good place. Zero keeps it as it starts.
    spare: float = 0.0
    spare_visits: float = 0.0
    longest: int = 0  # a query that needs more goes to exact search
    saving: float = 0.0  # seconds that the compiled kernels save a query
    recall: float = 1.0  # only reported


class ShortlistPlan(NamedTuple):
    encoder: State
    n_components: int  # only reported
    n_cells: int  # zero for none
    schedule: Schedule
    rescorer: str | None = None  # a per-pair estimator that helps to choose the shortlist
    seed: int = 0

"""What an index is built from. `_planning` fills these in, and they are stored with a model."""

from typing import NamedTuple

import numpy as np

from lpsketch._core.types import Array, State

# Caution, by how many times as unusual as the training rows a query is. The first rise keeps the
# recall of shifted images. The rest is for far queries, and lists of one row's near copies.
UNUSUAL, CAUTION = (1, 1.85, 10, 100), (1, 2.5, 4, 8)
# A far query with less crowding than this keeps its recall on shifted images.
BLINDING = 3


class ExactPlan(NamedTuple):
    """A scan ("tree", "gaps" or "products") and its groups of columns, for each kind of kernel."""

    scan: str = "gaps"
    groups: Array | None = None
    compiled_scan: str = "gaps"
    compiled_groups: Array | None = None
    saving: float = 0.0  # seconds that the compiled kernels save a query

    def scan_for(self, compiled: bool) -> tuple[str, Array | None]:
        return (self.compiled_scan, self.compiled_groups) if compiled else (self.scan, self.groups)


class Schedule(NamedTuple):
    """Where a query's shortlist starts, and when it is long enough."""

    judged: int  # the number of neighbours that the starting sizes are for
    size: int
    n_visits: int  # cells
    # Both must be this many times the mean place of the nearest rows. Zero keeps them as they are.
    spare: float = 0.0
    longest: int = 0  # a query that needs more goes to exact search
    saving: float = 0.0  # seconds that the compiled kernels save a query
    recall: float = 1.0  # only reported
    contrast: float = 0.0  # a low one for the tuning sample. See `shortlist.contrasts`.
    far: float = np.inf  # a measure of the last judged neighbour beyond those of that sample

    @property
    def grows(self) -> bool:
        """False if the user has fixed the length."""
        return self.spare > 0

    def caution(self, contrasts: Array, strangeness: Array) -> Array:
        """A factor on `spare`, for rows that crowd at one distance or a query with large errors."""
        with np.errstate(all="ignore"):
            crowding = np.where(contrasts >= self.contrast, 1, self.contrast / np.abs(contrasts))
        return np.interp(np.fmin(np.maximum(crowding, strangeness), UNUSUAL[-1]), UNUSUAL, CAUTION)

    def is_blind(self, contrasts: Array, nearest: Array) -> Array:
        """Whether a query is far from all rows, and its list is one clump of them.

        A sketch's errors grow with distance, so it can misplace a whole clump that is nearer.
        """
        last = nearest[:, : self.judged][:, -1]
        return (last > self.far) & (BLINDING * contrasts < self.contrast)


class ShortlistPlan(NamedTuple):
    encoder: State
    n_components: int  # only reported
    n_cells: int  # zero for none
    schedule: Schedule
    rescorer: str | None = None  # a per-pair estimator that helps to choose the shortlist
    seed: int = 0

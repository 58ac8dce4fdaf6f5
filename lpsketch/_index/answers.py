"""The nearest rows as the user sees them."""

from typing import NamedTuple

import numpy as np

from lpsketch._approximate.matching import SAME_ROW
from lpsketch._core.types import Array
from lpsketch._exact.pairs import Neighbours


class Answer(NamedTuple):
    """Each of shape (queries, neighbours), nearest first."""

    distances: Array  # a negative estimate has become zero
    rows: Array
    is_equal: Array  # to the query, which such a zero does not show

    @classmethod
    def of(cls, found: Neighbours) -> "Answer":
        is_equal = (found.distances == 0) | (found.distances == SAME_ROW)
        return cls(np.maximum(found.distances, 0.0), found.rows, is_equal)

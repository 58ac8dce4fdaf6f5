"""Rows that are read from other rows, a block at a time, without a copy of them all."""

from collections.abc import Callable, Iterator

import numpy as np

from lpsketch._core.rows import Located, Rows
from lpsketch._core.threads import BLOCK_BYTES
from lpsketch._core.types import Array, Matrix


class Subset(Rows):
    """The rows of `whole` whose numbers are in `chosen`, numbered from zero."""

    def __init__(self, whole: Rows, chosen: Array) -> None:
        super().__init__(*whole.parts)
        self.whole, self.chosen = whole, chosen
        self.width, self.dtype = whole.width, whole.dtype

    def __len__(self) -> int:
        return len(self.chosen)

    @property
    def values_per_row(self) -> float:
        return self.whole.values_per_row

    def __getitem__(self, span: slice) -> Matrix:
        return self.whole.take(self.chosen[span])

    def section(self, span: slice) -> Rows:
        return Subset(self.whole, self.chosen[span])

    def take(self, indices: Array) -> Matrix:
        return self.whole.take(self.chosen[indices])

    def locate(self, indices: Array) -> Iterator[Located]:
        return self.whole.locate(self.chosen[indices])


class Transformed(Rows):
    """`function` of each row of `whole`."""

    def __init__(self, whole: Rows, function: Callable[[Matrix], Matrix]) -> None:
        super().__init__(*whole.parts)
        self.whole, self.function = whole, function
        first = function(whole[:1])
        self.width, self.dtype = first.shape[1], first.dtype

    def __len__(self) -> int:
        return len(self.whole)

    @property
    def values_per_row(self) -> float:
        return self.whole.values_per_row

    def __getitem__(self, span: slice) -> Matrix:
        return self.function(self.whole[span])

    def section(self, span: slice) -> Rows:
        return Transformed(self.whole.section(span), self.function)

    def take(self, indices: Array) -> Matrix:
        return self.function(self.whole.take(indices))

    def locate(self, indices: Array) -> Iterator[Located]:
        """Each row is transformed once, however often it is named."""
        distinct, places = np.unique(indices, return_inverse=True)
        step = max(1, int(BLOCK_BYTES / (32 * self.values_per_row)))
        for start in range(0, len(distinct), step):
            where = np.flatnonzero((places >= start) & (places < start + step))
            yield Located(self.take(distinct[start : start + step]), where, places[where] - start)

"""Some of the stored rows, read in place."""

from collections.abc import Iterator
from typing import Any

from lpsketch._core.rows import Rows
from lpsketch._core.types import Array, Matrix


class Selection(Rows):
    """The rows of `whole` whose numbers are in `chosen`, numbered from zero."""

    def __init__(self, whole: Rows, chosen: Array) -> None:
        super().__init__(*whole.parts)
        self.whole, self.chosen = whole, chosen

    def __len__(self) -> int:
        return len(self.chosen)

    @property
    def values_per_row(self) -> float:
        return self.whole.values_per_row

    def __getitem__(self, span: slice) -> Matrix:
        return self.whole.take(self.chosen[span])

    def section(self, span: slice) -> Rows:
        return Selection(self.whole, self.chosen[span])

    def take(self, indices: Array) -> Matrix:
        return self.whole.take(self.chosen[indices])

    def locate(self, indices: Array) -> Iterator[tuple[Matrix, Any, Array]]:
        return self.whole.locate(self.chosen[indices])

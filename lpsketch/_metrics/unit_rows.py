"""Dense rows that are scaled to unit length each time they are read, so that no copy is kept."""

from collections.abc import Callable, Iterator

import numpy as np

from lpsketch._core.rows import Located, Rows, as_dense
from lpsketch._core.types import Array, Matrix
from lpsketch._core.views import Transformed
from lpsketch._kernels.loading import has_numba, loops

# The loops scale a row once for a run of its pairs. With so many for each row, that repays a sort.
CROWDED_PAIRS = 8


class UnitRows(Transformed):
    """The very values of `function`, from what the loop `unit_rows` calls each row's `measures`.

    A length of NaN leaves its row to `function`.
    """

    def __init__(self, whole: Rows, function: Callable[[Matrix], Matrix], measures: Array) -> None:
        super().__init__(whole, function)
        self.measures = measures

    def __getitem__(self, span: slice) -> Matrix:
        return self.take(np.arange(*span.indices(len(self)), dtype=np.int64))

    def section(self, span: slice) -> Rows:
        return UnitRows(self.whole.section(span), self.function, self.measures[span])

    def take(self, indices: Array) -> Matrix:
        if not (self.is_readable and has_numba()):
            return super().take(indices)
        indices = indices.astype(np.int64, copy=False)
        result, measures = np.empty((len(indices), self.width)), self.measures.take(indices, axis=0)
        for part, where, places, _ in self.whole.locate(indices):
            part, units = as_dense(part), result[where]
            loops.unit_rows(part, places.astype(np.int64, copy=False), measures[where], units)
            if not isinstance(where, slice):
                result[where] = units
        result[:, -1] = 0
        if len(unusual := np.isnan(measures[:, 0]).nonzero()[0]):
            result[unusual] = as_dense(super().take(indices[unusual]))
        return result

    def locate(self, indices: Array, *, scaled_later: bool = False) -> Iterator[Located]:
        """The compiled loops scale each row as they read it, which spares writing them all out."""
        measures = self.measures.take(indices, axis=0)
        if not (scaled_later and self.is_readable) or np.isnan(measures[:, 0].sum()):
            yield from super().locate(indices)
            return
        order = _by_row(indices)
        for part, where, places, _ in self.whole.locate(indices[order]):
            own = where if isinstance(order, slice) else order[where]
            yield Located(part, own, places, measures[own])

    def first_of_each_part(self) -> Array:
        """The first that is read in place, and one that is left to `function`."""
        is_unusual = np.isnan(self.measures[:, 0])
        usual = np.flatnonzero(~is_unusual)
        firsts = usual.searchsorted(super().first_of_each_part())
        return np.union1d(usual[firsts[firsts < len(usual)]], is_unusual.argmax())


def _by_row(indices: Array) -> Array | slice:
    """An order that brings each row's repeats together, if they are many, as for near ties."""
    if len(indices) < CROWDED_PAIRS or len(indices) <= CROWDED_PAIRS * (spread := np.ptp(indices)):
        return slice(None)
    return (indices - indices.min()).astype(np.min_scalar_type(spread)).argsort(kind="stable")

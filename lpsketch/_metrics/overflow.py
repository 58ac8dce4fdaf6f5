"""Differences that overflow, though a small weight would bring them back within float64.

Every search takes such a pair to be infinitely far apart, and so could lose a neighbour.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse

from lpsketch._core.rows import Rows, as_float, largest_magnitudes
from lpsketch._core.threads import BLOCK_BYTES, spans
from lpsketch._core.types import Array
from lpsketch._core.views import Subset

LARGEST = float(np.finfo(np.float64).max)
# Anything smaller is rounded away beside LARGEST, so both values of such a difference are huge.
HUGE = 2.0**969


def check_differences(
    queries: Rows, reach: Array, stored: Callable[[], Rows], weights: Array, scales: Array
) -> None:
    """Raise if such a difference, once scaled, is within its query's `reach`."""
    reach = np.minimum(reach, LARGEST)
    suspects = np.flatnonzero(reach / LARGEST >= scales.min(where=weights > 0, initial=np.inf))
    if not len(suspects) or not (entries := list(_huge_entries(Subset(queries, suspects)))):
        return
    values_by_column: dict[int, set[float]] = {}
    for _, column, value in _huge_entries(stored()):
        values_by_column.setdefault(column, set()).add(value)
    for place, column, value in entries:
        if not (weights[column] > 0 and scales[column] < 1):
            continue
        halves = np.abs(np.fromiter(values_by_column.get(column, ()), float) / 2 - value / 2)
        if (halves[halves > LARGEST / 2] * scales[column] <= reach[suspects[place]] / 2).any():
            raise ValueError(
                f"In feature {column}, a query and a row that may be its neighbour differ by more "
                "than float64 can hold. Halve all values, or otherwise rescale the rows."
            )


def _huge_entries(rows: Rows) -> Iterator[tuple[int, int, float]]:
    """The row, the column and the value of each."""
    for span in spans(len(rows), int(BLOCK_BYTES / (8 * rows.values_per_row)) + 1):
        X = as_float(rows[span])
        owners = np.flatnonzero(largest_magnitudes(X) > HUGE)
        places, columns, values = sparse.find(X[owners])
        is_huge = np.abs(values) > HUGE
        numbers = span.start + owners[places[is_huge]]
        yield from zip(numbers, columns[is_huge], values[is_huge], strict=True)

"""Rows scaled to unit length, as they are read."""

from typing import Any

import numpy as np

from lpsketch._core.rows import CACHE_LINE
from lpsketch._core.types import Array
from lpsketch._kernels.compiled import vectors as v
from lpsketch._kernels.compiled.jit import Out, inlined, loop

# Waiting for a row from memory takes longer than the arithmetic on it.
ROWS_AHEAD, FETCHED_BYTES = 3, 2048


def unit_rows(X: Array, places: Array, measures: Array, out: Array) -> None:
    """Write `(X[places] - first - mean) / length` to all but the last column of `out`.

    `measures` has a row of length, first and mean for each place, or of the length alone.
    """
    _unit_rows(X.view(np.uint8) if X.dtype == bool else X, places, measures, out)


@inlined
def row_after_prefetch(X: Array, places: Array, turn: int) -> Any:
    """The row `X[places[turn]]`. One that comes a few turns later is asked for."""
    width = X.shape[1]
    ahead = v.pointer(X, places[min(turn + ROWS_AHEAD, len(places) - 1)] * width)
    for column in range(0, min(width, FETCHED_BYTES // X.itemsize), CACHE_LINE // X.itemsize):
        v.prefetch(ahead, column)
    return v.pointer(X, places[turn] * width)


@inlined
def write_unit_row(x: Any, width: int, measures: Array, turn: int, unit: Any) -> None:
    length, first, mean = measures[turn, 0], 0.0, 0.0
    if measures.shape[1] > 1:
        first, mean = measures[turn, 1], measures[turn, 2]
    whole = width - width % v.LANES
    for column in range(0, whole, v.LANES):
        values = v.converted(v.load(x, column), np.float64)
        v.store(unit, column, (values - first - mean) / length)
    for column in range(whole, width):
        unit[column] = (np.float64(x[column]) - first - mean) / length


@loop
def _unit_rows(X: Array, places: Array, measures: Array, out: Out) -> None:
    for turn in range(len(places)):
        unit = v.pointer(out, turn * out.shape[1])
        write_unit_row(row_after_prefetch(X, places, turn), X.shape[1], measures, turn, unit)

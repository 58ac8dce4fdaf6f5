"""Rows scaled to unit length, as they are read."""

import numpy as np

from lpsketch._core.types import Array
from lpsketch._kernels.compiled import vectors as v
from lpsketch._kernels.compiled.jit import Out, loop
from lpsketch._kernels.interface import CACHE_LINE

# Waiting for a row from memory takes longer than dividing it.
ROWS_AHEAD, FETCHED_BYTES = 2, 2048


def unit_rows(X: Array, places: Array, measures: Array, out: Array) -> None:
    _unit_rows(X.view(np.uint8) if X.dtype == bool else X, places, measures, out)


@loop
def _unit_rows(X: Array, places: Array, measures: Array, out: Out) -> None:
    width, first, mean = X.shape[1], 0.0, 0.0
    for row in range(len(places)):
        ahead = v.pointer(X, places[min(row + ROWS_AHEAD, len(places) - 1)] * width)
        for column in range(0, min(width, FETCHED_BYTES // X.itemsize), CACHE_LINE // X.itemsize):
            v.prefetch(ahead, column)
        x, unit = v.pointer(X, places[row] * width), v.pointer(out, row * (width + 1))
        length = measures[row, 0]
        if measures.shape[1] > 1:
            first, mean = measures[row, 1], measures[row, 2]
        whole = width - width % v.LANES
        for column in range(0, whole, v.LANES):
            values = v.converted(v.load(x, column), np.float64)
            v.store(unit, column, (values - first - mean) / length)
        for column in range(whole, width):
            unit[column] = (np.float64(x[column]) - first - mean) / length

"""Folding rows: adding up their chunks of columns, each column times its factor."""

import numpy as np

from lpsketch._core.types import Array
from lpsketch._kernels.compiled import vectors as v
from lpsketch._kernels.compiled.jit import Out, loop
from lpsketch._kernels.compiled.vectors import LANES


def fold_rows(
    X: Array, limits: tuple[float, float], factors: Array, turns: Array, width: int
) -> Array:
    """The sum of the chunks of `X.clip(*limits) * factors`, each rolled by its turn."""
    folds = np.empty((len(X), width))
    sums = np.empty(2 * width, factors.dtype)
    _fold_rows(X.view(np.uint8) if X.dtype == bool else X, *limits, factors, turns, sums, folds)
    return folds


@loop
def _fold_rows(
    X: Array, low: float, high: float, factors: Array, turns: Array, room: Out, folds: Out
) -> None:
    """`room` has the dtype of `factors`, and two widths, so that no chunk has to wrap around."""
    n_columns, width = X.shape[1], folds.shape[1]
    for row in range(len(X)):
        for place in range(2 * width):
            room[place] = 0
        for start in range(0, n_columns, width):
            x, own = v.pointer(X, row * n_columns + start), v.pointer(factors, start)
            sums, length = v.pointer(room, turns[start // width]), min(width, n_columns - start)
            whole = length - length % LANES
            for place in range(0, whole, LANES):
                total = v.load(sums, place)
                values = v.minimum(v.maximum(v.converted(v.load(x, place), total), low), high)
                v.store(sums, place, total + values * v.load(own, place))
            for place in range(whole, length):
                sums[place] += min(max(np.float64(x[place]), low), high) * own[place]
        for place in range(width):
            folds[row, place] = room[place] + room[width + place]

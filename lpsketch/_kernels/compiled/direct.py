"""The direct scan: sums of powers of differences, for all pairs."""

from typing import Any

import numpy as np

from lpsketch._core.types import Array
from lpsketch._kernels.compiled import vectors as v
from lpsketch._kernels.compiled.jit import Out, inlined, loop
from lpsketch._kernels.compiled.powers import Power, combine, low_power, power_of
from lpsketch._kernels.compiled.vectors import LANES

# A check for abandoning a sum costs about as much as two columns.
COLUMNS_PER_CHECK = 32
# A panel is some columns of 16 rows, transposed. It stays in L1 cache while all queries meet it.
PANEL_COLUMNS = 256


def direct_sums(X: Array, Y: Array, p: float, limits: Array) -> Array:
    """sum(|x - y|^p) for all pairs of float32 rows, or the largest difference at p = inf.

    The result may be lower, as powers are approximate and a sum stops once past its query's limit.
    """
    sums = np.zeros((len(X), -(-len(Y) // LANES) * LANES), np.float32)
    panel = np.zeros((PANEL_COLUMNS, LANES), np.float32)
    _direct_sums(X, Y, limits, power_of(p), panel, sums)
    return sums[:, : len(Y)]


@inlined
def _add_panel(xs: Any, outs: Any, limits: Any, panel: Any, n_columns: int, power: Power) -> None:
    """Add a panel to the sums of three queries. More at a time would spill registers."""
    a, b, c = v.load(outs[0], 0), v.load(outs[1], 0), v.load(outs[2], 0)
    for start in range(0, n_columns, COLUMNS_PER_CHECK):
        if not v.at_most(a, limits[0]) | v.at_most(b, limits[1]) | v.at_most(c, limits[2]):
            break
        for column in range(start, min(start + COLUMNS_PER_CHECK, n_columns)):
            y = v.load(panel, column * LANES)
            a = combine((a, low_power(y - xs[0][column], power)), power)
            b = combine((b, low_power(y - xs[1][column], power)), power)
            c = combine((c, low_power(y - xs[2][column], power)), power)
    v.store(outs[0], 0, a)
    v.store(outs[1], 0, b)
    v.store(outs[2], 0, c)


@inlined
def _three_rows(array: Array, rows: Any, column: int) -> Any:
    width = array.shape[1]
    return (
        v.pointer(array, rows[0] * width + column),
        v.pointer(array, rows[1] * width + column),
        v.pointer(array, rows[2] * width + column),
    )


@loop
def _direct_sums(X: Array, Y: Array, limits: Array, power: Power, panel: Out, sums: Out) -> None:
    width, last = X.shape[1], len(X) - 1
    for first_row in range(0, len(Y), LANES):
        for first_column in range(0, width, PANEL_COLUMNS):
            n_columns = min(PANEL_COLUMNS, width - first_column)
            for lane in range(min(LANES, len(Y) - first_row)):
                y = v.pointer(Y, (first_row + lane) * width + first_column)
                for column in range(n_columns):
                    panel[column, lane] = y[column]
            for i in range(0, len(X), 3):
                j, k = min(i + 1, last), min(i + 2, last)
                xs = _three_rows(X, (i, j, k), first_column)
                outs = _three_rows(sums, (i, j, k), first_row)
                own_limits = limits[i], limits[j], limits[k]
                _add_panel(xs, outs, own_limits, v.pointer(panel, 0), n_columns, power)

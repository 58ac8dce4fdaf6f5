"""The direct scan: sums of powers of differences, for all pairs."""

from typing import Any

import numpy as np

from lpsketch._core.rows import aligned_zeros
from lpsketch._core.types import Array
from lpsketch._kernels.compiled import vectors as v
from lpsketch._kernels.compiled.jit import Out, inlined, loop
from lpsketch._kernels.compiled.powers import (
    Fractional,
    Power,
    Precise,
    combine,
    power_of,
    three_powers,
)

# A check for abandoning a sum costs about as much as two columns.
COLUMNS_PER_CHECK = 32
# A panel is some columns of a few rows, transposed. It stays in L1 cache while all queries meet it.
PANEL_BYTES = 2**14


def direct_sums(X: Array, Y: Array, p: float, limits: Array) -> Array:
    """sum(|x - y|^p) for all pairs of rows, or the largest difference at p = inf.

    A sum stops once past its query's limit. For rows in float32 it may be lower still, as powers
    are then approximate.
    """
    lanes, power = v.short_lanes(X.itemsize), power_of(p)
    sums = np.zeros((len(X), -(-len(Y) // lanes) * lanes), X.dtype)
    panel = aligned_zeros((PANEL_BYTES // (lanes * X.itemsize), lanes), X.dtype)
    if X.dtype == np.float64 and isinstance(power, Fractional):
        power = Precise(*power)
    _direct_sums(X, Y, limits, power, panel, sums)
    return sums[:, : len(Y)]


@inlined
def _add_panel(xs: Any, outs: Any, limits: Any, panel: Any, n_columns: int, power: Power) -> None:
    """Add a panel to the sums of three queries. More at a time would spill registers."""
    values, lanes = panel
    a, b, c = v.load_short(outs[0], 0), v.load_short(outs[1], 0), v.load_short(outs[2], 0)
    for start in range(0, n_columns, COLUMNS_PER_CHECK):
        if not v.at_most(a, limits[0]) | v.at_most(b, limits[1]) | v.at_most(c, limits[2]):
            break
        for column in range(start, min(start + COLUMNS_PER_CHECK, n_columns)):
            y = v.load_short(values, column * lanes)
            terms = three_powers((y - xs[0][column], y - xs[1][column], y - xs[2][column]), power)
            a, b = combine((a, terms[0]), power), combine((b, terms[1]), power)
            c = combine((c, terms[2]), power)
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
    width, last, lanes = X.shape[1], len(X) - 1, panel.shape[1]
    for first_row in range(0, len(Y), lanes):
        for first_column in range(0, width, len(panel)):
            n_columns = min(len(panel), width - first_column)
            for lane in range(min(lanes, len(Y) - first_row)):
                y = v.pointer(Y, (first_row + lane) * width + first_column)
                for column in range(n_columns):
                    panel[column, lane] = y[column]
            for i in range(0, len(X), 3):
                j, k = min(i + 1, last), min(i + 2, last)
                xs = _three_rows(X, (i, j, k), first_column)
                outs = _three_rows(sums, (i, j, k), first_row)
                own_limits = limits[i], limits[j], limits[k]
                _add_panel(xs, outs, own_limits, (v.pointer(panel, 0), lanes), n_columns, power)

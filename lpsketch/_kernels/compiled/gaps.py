"""The direct scan: sums of powers of gaps, for all pairs."""

from typing import Any

import numpy as np

from lpsketch._core.types import Array
from lpsketch._kernels.compiled import vectors as v
from lpsketch._kernels.compiled.powers import (
    BELOW_ONE,
    FRACTIONAL,
    LARGEST,
    kind_of,
    low_power,
    whole_power,
)
from lpsketch._kernels.compiled.vectors import LANES, helper, loop, read_only

# A check for abandoning a sum costs about as much as two columns.
COLUMNS_A_CHECK = 32
PANEL_COLUMNS = 256  # a panel of 16 rows stays in L1 cache


def gap_sums(X: Array, Y: Array, p: float, limits: Array) -> Array:
    sums = np.empty((len(X), -(-len(Y) // LANES) * LANES), np.float32)
    _gap_sums(*read_only(X, Y, limits), kind_of(p), float(p), sums)
    return sums[:, : len(Y)]


@helper
def _scan_step(sums: Any, gaps: Any, kind: int, p: float) -> Any:
    if kind == LARGEST:
        return v.maximum(sums, v.absolute(gaps))
    if kind < 0:
        return sums + low_power(gaps, p, kind == FRACTIONAL)
    return sums + whole_power(gaps, kind)


@helper
def _scan_panel(queries: Any, panel: Any, columns: Any, sums: Any, kind: int, p: float) -> None:
    """Add some columns of 16 rows to all queries' sums. Over three at a time spill registers."""
    (X, n_queries, width, limits), (low, high), (out, first, stride) = queries, columns, sums
    for i in range(0, n_queries, 3):
        j, k = min(i + 1, n_queries - 1), min(i + 2, n_queries - 1)
        a = b = c = v.filled(np.float32(0))
        if low:
            a, b = v.load(out, i * stride + first), v.load(out, j * stride + first)
            c = v.load(out, k * stride + first)
        for start in range(low, high, COLUMNS_A_CHECK):
            within = v.at_most(a, limits[i]) | v.at_most(b, limits[j])
            if not within | v.at_most(c, limits[k]):
                break
            for column in range(start, min(start + COLUMNS_A_CHECK, high)):
                y = v.load(panel, (column - low) * LANES)
                a = _scan_step(a, y - X[i * width + column], kind, p)
                b = _scan_step(b, y - X[j * width + column], kind, p)
                c = _scan_step(c, y - X[k * width + column], kind, p)

        v.store(out, i * stride + first, a)
        v.store(out, j * stride + first, b)
        v.store(out, k * stride + first, c)


@loop
def _gap_sums(X: Array, Y: Array, limits: Array, kind: int, p: float, sums: Array) -> None:
    width, buffer = X.shape[1], np.zeros(PANEL_COLUMNS * LANES, np.float32)
    queries, y, panel = (
        (v.pointer(X), len(X), width, v.pointer(limits)),
        v.pointer(Y),
        v.pointer(buffer),
    )
    for first in range(0, len(Y), LANES):
        for low in range(0, max(width, 1), PANEL_COLUMNS):
            columns, out = (
                (low, min(low + PANEL_COLUMNS, width)),
                (v.pointer(sums), first, sums.shape[1]),
            )
            for lane in range(min(LANES, len(Y) - first)):
                for column in range(low, columns[1]):
                    panel[(column - low) * LANES + lane] = y[(first + lane) * width + column]
            # A constant kind gives each call a loop of its own, with no branch in it.
            if kind == 1:
                _scan_panel(queries, panel, columns, out, np.int64(1), p)
            elif kind == 2:
                _scan_panel(queries, panel, columns, out, np.int64(2), p)
            elif kind == 3:
                _scan_panel(queries, panel, columns, out, np.int64(3), p)
            elif kind == 4:
                _scan_panel(queries, panel, columns, out, np.int64(4), p)
            elif kind == LARGEST:
                _scan_panel(queries, panel, columns, out, np.int64(LARGEST), p)
            elif kind > 4:
                _scan_panel(queries, panel, columns, out, max(kind, 5), p)
            elif p < 0.9:
                _scan_panel(queries, panel, columns, out, np.int64(BELOW_ONE), p)
            else:
                _scan_panel(queries, panel, columns, out, np.int64(FRACTIONAL), p)
    v.keep(buffer)


CACHED = (_gap_sums,)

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


def gap_sums(X: Array, Y: Array, p: float, limits: Array, order: Array) -> Array:
    sums = np.empty((len(X), len(Y) + LANES), np.float32)
    _gap_sums(*read_only(X.take(order, axis=1), Y, limits, order), kind_of(p), float(p), sums)
    return sums[:, : len(Y)]


@helper
def _scan_step(sums: Any, gaps: Any, kind: int, p: float) -> Any:
    if kind == LARGEST:
        return v.maximum(sums, v.absolute(gaps))
    if kind < 0:
        return sums + low_power(gaps, p, kind == FRACTIONAL)
    return sums + whole_power(gaps, kind)


@helper
def _scan_panel(
    X: Any,
    n_queries: int,
    panel: Any,
    width: int,
    limits: Any,
    out: Any,
    at: Any,
    kind: int,
    p: float,
) -> None:
    """16 rows against all queries, four at a time, which fills the registers."""
    first, stride = at
    for i in range(0, n_queries, 4):
        j, k, m = min(i + 1, n_queries - 1), min(i + 2, n_queries - 1), min(i + 3, n_queries - 1)
        a = b = c = d = v.filled(np.float32(0))
        for start in range(0, width, COLUMNS_A_CHECK):
            for column in range(start, min(start + COLUMNS_A_CHECK, width)):
                y = v.load(panel, column * LANES)
                a = _scan_step(a, y - X[i * width + column], kind, p)
                b = _scan_step(b, y - X[j * width + column], kind, p)
                c = _scan_step(c, y - X[k * width + column], kind, p)
                d = _scan_step(d, y - X[m * width + column], kind, p)
            within = v.at_most(a, limits[i]) | v.at_most(b, limits[j])
            if not within | v.at_most(c, limits[k]) | v.at_most(d, limits[m]):
                break
        v.store(out, i * stride + first, a)
        v.store(out, j * stride + first, b)
        v.store(out, k * stride + first, c)
        v.store(out, m * stride + first, d)


@loop
def _gap_sums(
    X: Array, Y: Array, limits: Array, order: Array, kind: int, p: float, sums: Array
) -> None:
    (n_queries, width), panel = X.shape, np.zeros(X.shape[1] * LANES, np.float32)
    x, y, out, limit = v.pointer(X), v.pointer(panel), v.pointer(sums), v.pointer(limits)
    source, columns = v.pointer(Y), v.pointer(order)
    for first in range(0, len(Y), LANES):
        for column in range(width):
            for lane in range(min(LANES, len(Y) - first)):
                y[column * LANES + lane] = source[(first + lane) * width + columns[column]]
        at = first, sums.shape[1]
        # A constant kind gives each call a loop of its own, with no branch in it.
        if kind == 1:
            _scan_panel(x, n_queries, y, width, limit, out, at, np.int64(1), p)
        elif kind == 2:
            _scan_panel(x, n_queries, y, width, limit, out, at, np.int64(2), p)
        elif kind == 3:
            _scan_panel(x, n_queries, y, width, limit, out, at, np.int64(3), p)
        elif kind == 4:
            _scan_panel(x, n_queries, y, width, limit, out, at, np.int64(4), p)
        elif kind == LARGEST:
            _scan_panel(x, n_queries, y, width, limit, out, at, np.int64(LARGEST), p)
        elif kind > 4:
            _scan_panel(x, n_queries, y, width, limit, out, at, max(kind, 5), p)
        elif p < 0.9:
            _scan_panel(x, n_queries, y, width, limit, out, at, np.int64(BELOW_ONE), p)
        else:
            _scan_panel(x, n_queries, y, width, limit, out, at, np.int64(FRACTIONAL), p)
    v.keep(panel)


CACHED = (_gap_sums,)

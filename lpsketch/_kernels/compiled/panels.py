"""Sketching dense rows by a sparse matrix, 16 at a time.

A *panel* holds some columns of those rows in float64, one vector each, and stays in cache. The
margins and the rows of the matrix each take their sums from it, in registers.
"""

from typing import Any

import numpy as np

from lpsketch._core.rows import aligned_zeros
from lpsketch._core.types import Array, Sparse
from lpsketch._kernels.arrays import Blocks
from lpsketch._kernels.compiled import vectors as v
from lpsketch._kernels.compiled.jit import Out, compressed, inlined, loop, outlined
from lpsketch._kernels.compiled.transposing import fill_panel, strided
from lpsketch._kernels.compiled.vectors import LANES

# Panels are long, so that each row of the matrix has enough entries in one to repay starting on it.
PANEL_COLUMNS = 2048
# As many as p = 4 has. Higher orders take further passes over the panel.
POWERS_AT_ONCE, MARGINS_AT_ONCE = 3, 5


def sketch_dense_rows(X: Array, origin: Array, matrix: Sparse, blocks: Blocks, S: Array) -> None:
    """Add `(X - origin)**a @ matrix.T` to `S` for each power a of `blocks`, and the margins.

    `X` has a readable dtype, and any strides. NaN and overflow show in the last margin.
    """
    k, size = matrix.shape[0], min(PANEL_COLUMNS, X.shape[1])
    panels = aligned_zeros((2, size, LANES), np.float64)
    # For each 16 rows, the margins and then the projections.
    n_sums = blocks.n_margins + blocks.n_powers * k
    sums = aligned_zeros((-(-len(X) // LANES), n_sums, LANES), np.float64)
    rows = *strided(X.view(np.uint8) if X.dtype == bool else X), len(X), origin
    _by_sparse_matrix(*rows, *compressed(matrix), np.empty((2, k), np.int32), blocks, panels, sums)
    _add_sums(sums, blocks.n_powers * k, blocks, S)


@outlined
def _raised(panel: Any, n_columns: int, exponent: int, spare: Any) -> Any:
    """The panel to a power: itself, or else `spare`."""
    if exponent == 1:
        return panel
    for place in range(0, n_columns * LANES, LANES):
        x = power = v.load(panel, place)
        for _ in range(1, exponent):
            power = power * x
        v.store(spare, place, power)
    return spare


@inlined
def _add_to(sums: Any, stride: int, vectors: Any, n_wanted: int) -> None:
    for place in range(min(len(vectors), n_wanted)):
        v.store(sums, place * stride, v.load(sums, place * stride) + vectors[place])


@outlined
def _add_margins(panel: Any, n_columns: int, spare: Any, n_margins: int, sums: Any) -> None:
    for done in range(0, n_margins, MARGINS_AT_ONCE):
        raised = _raised(panel, n_columns, done + 1, spare)
        a = b = c = d = e = v.filled(0.0)
        for place in range(0, n_columns * LANES, LANES):
            x = v.load(panel, place)
            lowest, square = v.load(raised, place) * x, x * x
            middle = lowest * square
            a, b, c = a + lowest, b + lowest * x, c + middle
            d, e = d + middle * x, e + middle * square
        _add_to(v.advanced(sums, done * LANES), LANES, (a, b, c, d, e), n_margins - done)


@inlined
def _start_panel(rows: Any, group: int, first: int, blocks: Blocks, panels: Any, sums: Any) -> Any:
    """Read a panel from column `first` on, add its margins, and return where the projections go."""
    corner, strides, n_rows, origin = rows
    panel, n_columns, spare = panels
    start = v.advanced(corner, group * LANES * strides[0] + first * strides[1])
    shape = min(LANES, n_rows - group * LANES), n_columns
    fill_panel(start, strides, shape, v.advanced(origin, first), panel)
    _add_margins(panel, n_columns, spare, blocks.n_margins, sums)
    return v.advanced(sums, blocks.n_margins * LANES)


@inlined
def _sparse_products(panel: Any, raised: Any, first: int, entries: Any, j: int) -> Any:
    """Of row j of the matrix with `raised`, and with the two powers that follow it."""
    starts, stops, columns, weights = entries
    a = b = c = v.filled(0.0)
    for entry in range(starts[j], stops[j]):
        place = (columns[entry] - first) * LANES
        x, lowest = v.load(panel, place), v.load(raised, place) * weights[entry]
        middle = lowest * x
        a, b, c = a + lowest, b + middle, c + middle * x
    return a, b, c


@loop
def _by_sparse_matrix(
    corner: Array,
    strides: tuple[int, int],
    n_rows: int,
    origin: Array,
    indptr: Array,
    columns: Array,
    weights: Array,
    ranges: Out,
    blocks: Blocks,
    panels: Out,
    sums: Out,
) -> None:
    rows = v.pointer(corner, 0), strides, n_rows, v.pointer(origin, 0)
    k, size = ranges.shape[1], panels.shape[1]
    panel, spare = v.pointer(panels, 0), v.pointer(panels, size * LANES)
    starts, stops = v.pointer(ranges, 0), v.pointer(ranges, k)
    entries = starts, stops, v.pointer(columns, 0), v.pointer(weights, 0)
    for first in range(0, len(origin), size):
        n_columns = min(size, len(origin) - first)
        # For each row of the matrix, the range of its entries that lie in this panel.
        for j in range(k):
            stop = starts[j] = stops[j] if first else indptr[j]
            while stop < indptr[j + 1] and columns[stop] < first + n_columns:
                stop += 1
            stops[j] = stop
        for group in range(len(sums)):
            own = v.pointer(sums, group * sums.shape[1] * LANES)
            own = _start_panel(rows, group, first, blocks, (panel, n_columns, spare), own)
            for done in range(0, blocks.n_powers, POWERS_AT_ONCE):
                raised = _raised(panel, n_columns, blocks.lowest + done, spare)
                for j in range(k):
                    products = _sparse_products(panel, raised, first, entries, j)
                    place = v.advanced(own, (done * k + j) * LANES)
                    _add_to(place, k * LANES, products, blocks.n_powers - done)


@loop
def _add_sums(sums: Array, n_projections: int, blocks: Blocks, S: Out) -> None:
    """From a vector for each 16 rows to a sketch for each row."""
    width, n_margins = S.shape[1], blocks.n_margins
    for group in range(len(sums)):
        n_rows, out = min(LANES, len(S) - group * LANES), v.pointer(S, group * LANES * width)
        for place in range(n_margins + n_projections):
            column = place - n_margins + (width if place < n_margins else blocks.first_column)
            for lane in range(n_rows):
                out[lane * width + column] += sums[group, place, lane]

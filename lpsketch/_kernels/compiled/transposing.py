"""Reading rows of any dtype and strides into a panel, in which a column of 16 rows is a vector."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from lpsketch._core.types import Array
from lpsketch._kernels.compiled import vectors as v
from lpsketch._kernels.compiled.jit import outlined
from lpsketch._kernels.compiled.vectors import I32, LANES, Vector, address


def strided(X: Array) -> tuple[Array, tuple[int, int]]:
    """The first value of `X`, and its strides in values. So one loop serves every memory order."""
    corner = X[0, :1]
    return corner, (X.strides[0] // X.itemsize, X.strides[1] // X.itemsize)


@intrinsic
def _transposed(_: Any, start: Any, stride: Any, last: Any) -> Any:
    """The 16 columns of a square of values. Its rows are `stride` apart, and end at `last`."""
    result = types.UniTuple(Vector(start.dtype), LANES)

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind, half = context.get_value_type(result.dtype), LANES // 2
        source, step, last_row = values
        vectors = []
        for row in map(step.type, range(LANES)):
            row = builder.select(builder.icmp_signed("<", row, last_row), row, last_row)
            place = address(builder, source, builder.mul(row, step), kind)
            vectors.append(builder.load(place, align=1))
        # Interleaving the upper rows with the lower ones, four times over, transposes them.
        woven = [lane // 2 + lane % 2 * LANES for lane in range(2 * LANES)]
        masks = [ir.VectorType(I32, LANES)(woven[first : first + LANES]) for first in (0, LANES)]
        for _ in range(4):
            pairs = zip(vectors[:half], vectors[half:], strict=True)
            vectors = [builder.shuffle_vector(a, b, mask) for a, b in pairs for mask in masks]
        return context.make_tuple(builder, result, vectors)

    return result(start, types.intp, types.intp), build


@outlined
def fill_panel(start: Any, strides: Any, shape: Any, origin: Any, panel: Any) -> None:
    """Up to 16 rows, less `origin`, in float64. The last row fills any lanes that are left."""
    last, n_columns = shape[0] - 1, shape[1]
    done = 0
    if strides[1] == 1:
        for first in range(0, n_columns - LANES + 1, LANES):
            for values in _transposed(v.advanced(start, first), strides[0], last):
                v.store(panel, done * LANES, v.converted(values, np.float64) - origin[done])
                done += 1
    elif strides[0] == 1 and shape[0] == LANES:  # Fortran order, as a data frame has
        for column in range(n_columns):
            values = v.load(start, column * strides[1])
            v.store(panel, column * LANES, v.converted(values, np.float64) - origin[column])
        return
    for column in range(done, n_columns):
        for lane in range(LANES):
            value = start[min(lane, last) * strides[0] + column * strides[1]]
            panel[column * LANES + lane] = np.float64(value) - origin[column]

"""The product of a panel with a dense matrix, a *strip* of the matrix's rows at a time.

Unlike BLAS, it needs no powers written out and packed again, which makes it a quarter faster.
"""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from lpsketch._kernels.compiled.jit import CPU_FEATURES, outlined
from lpsketch._kernels.compiled.vectors import LANES, Vector, address, spread

DOUBLES = Vector(types.float64)
# The sums of a strip fill 24 of the 32 registers of AVX-512. With fewer or narrower ones, this loop
# is half as fast as BLAS.
STRIP_ROWS = 12
has_fast_products = "+avx512f" in CPU_FEATURES


@outlined
def pack_strips(matrix: Any, strides: Any, shape: Any, size: int, strips: Any) -> None:
    """Copy a matrix to `strips`, of shape (strips, size, STRIP_ROWS), in the order of use."""
    k, n_columns = shape
    for column in range(n_columns):
        for first in range(0, k, STRIP_ROWS):
            for j in range(min(STRIP_ROWS, k - first)):
                entry = matrix[(first + j) * strides[0] + column * strides[1]]
                strips[first * size + column * STRIP_ROWS + j] = entry


@intrinsic
def add_strip_products(_: Any, panel: Any, strip: Any, n_columns: Any, sums: Any) -> Any:
    """Add each row of the strip's product with the panel to a vector of `sums`.

    It is written as instructions, since numba would need a variable for each sum.
    """

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        columns, entries, count, out = values
        kind, integer = context.get_value_type(DOUBLES), count.type
        places = [address(builder, out, integer(j * LANES), kind) for j in range(STRIP_ROWS)]
        totals = [cgutils.alloca_once_value(builder, builder.load(at, align=1)) for at in places]
        with cgutils.for_range(builder, count) as step:
            at = address(builder, columns, builder.mul(step.index, integer(LANES)), kind)
            x = builder.load(at, align=1)
            own = builder.gep(entries, [builder.mul(step.index, integer(STRIP_ROWS))])
            for j, total in enumerate(totals):
                entry = builder.load(builder.gep(own, [integer(j)]))
                weights = spread(context, builder, entry, types.float64, DOUBLES)
                term = builder.fmul(x, weights, flags=["contract"])
                builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)
        for at, total in zip(places, totals, strict=True):
            builder.store(builder.load(total), at, align=1)

    return types.void(panel, strip, types.intp, sums), build

"""The products of a block of 8-bit rows with four queries, by the best instruction at hand.

Every instruction set gives the same integers. Some add in 16 bits that wrap around, which is
harmless: `arrays.py` bounds each lane of a chunk, so its true sum fits.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from lpsketch._kernels.arrays import BYTE_BLOCK_ROWS, CHUNK_COLUMNS, QUAD
from lpsketch._kernels.compiled.jit import CPU_FEATURES
from lpsketch._kernels.compiled.vectors import I32, address, call

I8, I16 = ir.IntType(8), ir.IntType(16)
# A group of queries shares each load. With two registers of rows, its 8 sums hide the latency.
GROUP_QUERIES, REGISTERS = 4, 2
QUAD_BYTES = QUAD * BYTE_BLOCK_ROWS
# x86 multiplies unsigned bytes by signed ones, so its rows are raised by this much.
OFFSET = 128


def _vector(element: Any, count: int, value: int) -> Any:
    return ir.VectorType(element, count)([value] * count)


def _repeated(builder: Any, word: Any, count: int) -> Any:
    zeros = _vector(I32, count, 0)
    return builder.shuffle_vector(builder.insert_element(zeros, word, I32(0)), zeros, zeros)


def _add_by_vnni(builder: Any, sums: Any, rows: Any, query: Any) -> Any:
    name = f"llvm.x86.avx512.vpdpbusd.{8 * rows.type.count}"
    return call(
        builder, name, sums.type, sums, *(builder.bitcast(x, sums.type) for x in (rows, query))
    )


def _add_by_avx2(builder: Any, sums: Any, rows: Any, query: Any) -> Any:
    return builder.add(sums, call(builder, "llvm.x86.avx2.pmadd.ub.sw", sums.type, rows, query))


def _add_by_sdot(builder: Any, sums: Any, rows: Any, query: Any) -> Any:
    return call(builder, "llvm.aarch64.neon.sdot.v4i32.v16i8", sums.type, sums, rows, query)


def _add_widened(builder: Any, sums: Any, rows: Any, query: Any) -> Any:
    terms = builder.mul(builder.sext(rows, sums.type), builder.sext(query, sums.type))
    return builder.add(sums, terms)


class Multiplier(NamedTuple):
    add: Callable[..., Any]  # adds the products of two registers of bytes to their sums
    n_rows: int  # in a register
    short_sums: int  # the 16-bit sums that it keeps for a row, or 0 for one of 32 bits
    is_unsigned: bool
    cost: float  # of one term, in the unit of `_exact/costs.py`


# By the feature that each needs, best first. The last needs none: on ARM it becomes `smlal`.
MULTIPLIERS = {
    "+avx512vnni": Multiplier(_add_by_vnni, 16, 0, True, 0.003),
    "+avxvnni": Multiplier(_add_by_vnni, 8, 0, True, 0.006),
    "+avx2": Multiplier(_add_by_avx2, 8, 2, True, 0.008),
    "+dotprod": Multiplier(_add_by_sdot, 4, 0, False, 0.008),
    "": Multiplier(_add_widened, 4, 4, False, 0.04),
}
MULTIPLIER = next(each for name, each in MULTIPLIERS.items() if not name or name in CPU_FEATURES)
byte_cost = MULTIPLIER.cost


def _add_quads(
    builder: Any, how: Multiplier, rows: Any, queries: Any, quads: Any, sums: list[list[Any]]
) -> list[list[Any]]:
    """`sums`, which has a list for each query, plus the products over a range of quads."""
    kind, integer = ir.VectorType(I8, QUAD * how.n_rows), quads[0].type
    slots = [[cgutils.alloca_once_value(builder, each) for each in own] for own in sums]
    with cgutils.for_range(builder, quads[1], start=quads[0]) as step:
        own_rows = builder.gep(rows, [builder.mul(step.index, integer(QUAD_BYTES))])
        places = [
            address(builder, own_rows, integer(r * kind.count), kind) for r in range(REGISTERS)
        ]
        registers = [builder.load(place, align=1) for place in places]
        if how.is_unsigned:
            registers = [builder.xor(each, _vector(I8, kind.count, -OFFSET)) for each in registers]
        for query, own in zip(queries, slots, strict=True):
            place = address(builder, query, builder.mul(step.index, integer(QUAD)), I32)
            word = _repeated(builder, builder.load(place, align=1), how.n_rows)
            for register, slot in zip(registers, own, strict=True):
                added = how.add(builder, builder.load(slot), register, builder.bitcast(word, kind))
                builder.store(added, slot)
    return [list(map(builder.load, own)) for own in slots]


def _long_start(builder: Any, how: Multiplier, query_sums: Any) -> Any:
    """What cancels the offset of the rows, for a whole query."""
    word = builder.mul(builder.load(query_sums), I32(-OFFSET if how.is_unsigned else 0))
    return _repeated(builder, word, how.n_rows)


def _short_start(builder: Any, how: Multiplier, query_sums: Any, chunk: Any) -> Any:
    """The same for the two lanes of one chunk."""
    count = how.n_rows * how.short_sums
    if not how.is_unsigned:
        return _vector(I16, count, 0)
    place = builder.add(builder.add(chunk, chunk), chunk.type(1))
    lanes = builder.load(address(builder, query_sums, place, ir.VectorType(I32, 2)), align=1)
    lanes = builder.mul(builder.trunc(lanes, ir.VectorType(I16, 2)), _vector(I16, 2, -OFFSET))
    words = _repeated(builder, builder.bitcast(lanes, I32), how.n_rows)
    return builder.bitcast(words, ir.VectorType(I16, count))


def _row_totals(builder: Any, how: Multiplier, sums: Any) -> Any:
    """From the 16-bit sums of some rows to one of 32 bits for each."""
    sums = builder.sext(sums, ir.VectorType(I32, sums.type.count))
    while (count := sums.type.count) > how.n_rows:
        halves = (ir.VectorType(I32, count // 2)(list(range(odd, count, 2))) for odd in (0, 1))
        sums = builder.add(*(builder.shuffle_vector(sums, sums, half) for half in halves))
    return sums


def _by_long_sums(builder: Any, how: Multiplier, rows: Any, n_quads: Any, group: Any) -> Any:
    queries, query_sums = group
    starts = [[_long_start(builder, how, own)] * REGISTERS for own in query_sums]
    return _add_quads(builder, how, rows, queries, (n_quads.type(0), n_quads), starts)


def _by_short_sums(builder: Any, how: Multiplier, rows: Any, n_quads: Any, group: Any) -> Any:
    (queries, query_sums), zeros = group, _vector(I32, how.n_rows, 0)
    totals = [
        [cgutils.alloca_once_value(builder, zeros) for _ in range(REGISTERS)] for _ in queries
    ]
    size = n_quads.type(CHUNK_COLUMNS // QUAD)
    with cgutils.for_range_slice(builder, size.type(0), n_quads, size) as (first, chunk):
        stop = builder.add(first, size)
        stop = builder.select(builder.icmp_signed("<", stop, n_quads), stop, n_quads)
        starts = [[_short_start(builder, how, own, chunk)] * REGISTERS for own in query_sums]
        sums = _add_quads(builder, how, rows, queries, (first, stop), starts)
        for own_totals, own_sums in zip(totals, sums, strict=True):
            for total, each in zip(own_totals, own_sums, strict=True):
                added = builder.add(builder.load(total), _row_totals(builder, how, each))
                builder.store(added, total)
    return [list(map(builder.load, own)) for own in totals]


def emit_products(
    builder: Any, how: Multiplier, block: Any, n_quads: Any, group: Any, out: Any
) -> None:
    """`group` has a pointer to each query's values, and then one to each query's sums."""
    if how.add is not _add_by_sdot:
        _emit_products(builder, how, block, n_quads, group, out)
        return
    # LLVM may not know that the processor has `sdot`, so it is told so for one function.
    given = [block, n_quads, *group[0], *group[1], out]
    kind = ir.FunctionType(ir.VoidType(), [value.type for value in given])
    function = ir.Function(builder.module, kind, builder.module.get_unique_name("by_sdot"))
    function.linkage = "internal"
    set.add(function.attributes, '"target-features"="+neon,+dotprod"')  # llvmlite's `add` refuses
    inner = ir.IRBuilder(function.append_basic_block())
    block, n_quads, *pointers, out = function.args
    _emit_products(
        inner, how, block, n_quads, (pointers[:GROUP_QUERIES], pointers[GROUP_QUERIES:]), out
    )
    inner.ret_void()
    builder.call(function, given)


def _emit_products(
    builder: Any, how: Multiplier, block: Any, n_quads: Any, group: Any, out: Any
) -> None:
    integer, summed = n_quads.type, _by_short_sums if how.short_sums else _by_long_sums
    for first in range(0, BYTE_BLOCK_ROWS, REGISTERS * how.n_rows):
        products = summed(builder, how, builder.gep(block, [integer(QUAD * first)]), n_quads, group)
        for member, own in enumerate(products):
            for register, each in enumerate(own):
                place = integer(member * BYTE_BLOCK_ROWS + first + register * how.n_rows)
                builder.store(each, address(builder, out, place, each.type), align=1)


@intrinsic
def multiply(_: Any, block: Any, n_quads: Any, queries: Any, sums: Any, out: Any) -> Any:
    """Write the products to `out`, of shape (4, 32). `queries` and `sums` hold pointers."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        group = [cgutils.unpack_tuple(builder, each) for each in values[2:4]]
        emit_products(builder, MULTIPLIER, values[0], values[1], group, values[4])

    return types.void(block, types.intp, queries, sums, out), build

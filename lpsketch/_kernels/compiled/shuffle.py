"""Looking up 32 codes in a table of 16 bytes, by the processor's byte shuffle."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from lpsketch._kernels.compiled.jit import CPU_FEATURES, IS_ARM
from lpsketch._kernels.compiled.vectors import I32, Vector, address, call

BYTE_LANES = 32
BYTES = Vector(types.uint8, BYTE_LANES)
TABLE = ir.VectorType(ir.IntType(8), 16)
# The shuffles that work on 16 bytes.
NARROW_SHUFFLES = {"neon": "llvm.aarch64.neon.tbl1.v16i8", "ssse3": "llvm.x86.ssse3.pshuf.b.128"}


def _instruction_set() -> str | None:
    """The best one that has a shuffle, among those that numba compiles for."""
    if IS_ARM:
        return "neon"
    if "+avx2" in CPU_FEATURES:
        return "avx2"
    return "ssse3" if "+ssse3" in CPU_FEATURES else None


INSTRUCTION_SET = _instruction_set()
has_fast_shuffle = INSTRUCTION_SET is not None


def emit_look_up(builder: Any, table: Any, codes: Any, instruction_set: str | None) -> Any:
    """`table[codes]`. Older LLVM does not find the shuffle by itself, so it is named."""

    def lanes(first: Any, second: Any, chosen: list[int]) -> Any:
        return builder.shuffle_vector(first, second, ir.VectorType(I32, len(chosen))(chosen))

    if instruction_set == "avx2":
        twice = lanes(table, table, list(range(BYTE_LANES)))
        return call(builder, "llvm.x86.avx2.pshuf.b", codes.type, twice, codes)
    if instruction_set in NARROW_SHUFFLES:
        halves = (lanes(codes, codes, list(range(start, start + 16))) for start in (0, 16))
        name = NARROW_SHUFFLES[instruction_set]
        first, second = (call(builder, name, TABLE, table, half) for half in halves)
        return lanes(first, second, list(range(BYTE_LANES)))
    result = codes
    for lane in map(I32, range(BYTE_LANES)):
        entry = builder.extract_element(table, builder.extract_element(codes, lane))
        result = builder.insert_element(result, entry, lane)
    return result


@intrinsic
def look_up(_: Any, entries: Any, index: Any, codes: Any) -> Any:
    """For each code below 16, its byte of the table that starts at `entries[index]`."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        table = builder.load(address(builder, values[0], values[1], TABLE), align=1)
        return emit_look_up(builder, table, values[2], INSTRUCTION_SET)

    return BYTES(entries, types.intp, BYTES), build


@intrinsic
def load_bytes(_: Any, start: Any, index: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = context.get_value_type(BYTES)
        return builder.load(address(builder, values[0], values[1], kind), align=1)

    return BYTES(start, types.intp), build

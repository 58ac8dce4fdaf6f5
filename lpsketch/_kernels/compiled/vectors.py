"""A vector of numbers as a numba type, which LLVM maps to the registers of any processor.

numba vectorises a loop only if it has one accumulator and no early exit. Ours have both.
Memory is reached through pointers: passing arrays to a function would count references.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import (
    intrinsic,
    lower_builtin,
    models,
    overload,
    register_model,
    type_callable,
)

from lpsketch._core.rows import CACHE_LINE
from lpsketch._kernels.compiled.jit import CPU_FEATURES, INLINED_OPTIONS

LANES = 16
has_long_registers = "+avx512f" in CPU_FEATURES
I32 = ir.IntType(32)


class Vector(types.Type):
    def __init__(self, dtype: Any, lanes: int = LANES) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"Vector({dtype}, {lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def call(builder: Any, name: str, result: Any, *values: Any, **options: Any) -> Any:
    """Call one of LLVM's intrinsics."""
    kind = ir.FunctionType(result, [value.type for value in values])
    function = builder.module.globals.get(name) or ir.Function(builder.module, kind, name)
    return builder.call(function, values, **options)


def suffix(kind: Any) -> str:
    """How the names of LLVM's intrinsics spell a vector type."""
    return f"v{kind.count}{kind.element.intrinsic_name}"


def address(builder: Any, start: Any, index: Any, kind: Any) -> Any:
    return builder.bitcast(builder.gep(start, [index]), kind.as_pointer())


def spread(context: Any, builder: Any, value: Any, given: Any, wanted: Vector) -> Any:
    """`value` if it is a vector, and otherwise that number in every lane."""
    if isinstance(given, Vector):
        return value
    empty = ir.Constant(context.get_value_type(wanted), ir.Undefined)
    first = builder.insert_element(empty, context.cast(builder, value, given, wanted.dtype), I32(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(I32, wanted.lanes), None))


def _align_stack(builder: Any) -> None:
    """Make LLVM align the function's stack to a cache line, by giving it a slot that needs that.

    Otherwise a register that it spills can straddle two pages, which halves a loop's speed. Every
    worker thread has the same stack layout, so that would strike them all.
    """
    function = builder.function
    if "alwaysinline" in function.attributes or function.scope.is_used("aligned"):
        return
    with builder.goto_entry_block():
        slot = builder.alloca(I32, name="aligned")
        slot.align = CACHE_LINE
        builder.asm(ir.FunctionType(ir.VoidType(), [slot.type]), "", "r", [slot], side_effect=True)


@intrinsic
def pointer(_: Any, array: Any, index: Any) -> Any:
    """The place of a value, counted through a contiguous array that outlives the loop."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        _align_stack(builder)
        return builder.gep(context.make_array(array)(context, builder, values[0]).data, values[1:])

    return types.CPointer(array.dtype)(array, types.intp), build


@intrinsic
def advanced(_: Any, start: Any, count: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.gep(values[0], values[1:])

    return start(start, types.intp), build


def short_lanes(itemsize: int) -> int:
    """As many as two registers hold, up to LANES. A loop with three such sums spills none."""
    return LANES if has_long_registers else min(64 // itemsize, LANES)


def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind = context.get_value_type(signature.return_type)
    return builder.load(address(builder, values[0], values[1], kind), align=1)


@intrinsic
def load(_: Any, start: Any, index: Any) -> Any:
    return Vector(start.dtype)(start, types.intp), _load


@intrinsic
def load_short(_: Any, start: Any, index: Any) -> Any:
    return Vector(start.dtype, short_lanes(start.dtype.bitwidth // 8))(start, types.intp), _load


@intrinsic
def load_before(_: Any, start: Any, index: Any, end: Any) -> Any:
    """As `load`, but lanes at or past `end` are zero, and their memory is not touched."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = context.get_value_type(signature.return_type)
        place = address(builder, values[0], values[1], kind)
        left = builder.sub(values[2], values[1])
        with builder.if_else(builder.icmp_signed(">=", left, left.type(LANES))) as (whole, part):
            with whole:
                full, full_block = builder.load(place, align=1), builder.block
            with part:
                counts = spread(context, builder, left, types.intp, Vector(types.int32))
                mask = builder.icmp_signed("<", counts.type(list(range(LANES))), counts)
                name = f"llvm.masked.load.{suffix(kind)}.p0"
                masked = call(builder, name, kind, place, I32(1), mask, kind(None))
                masked_block = builder.block
        result = builder.phi(kind)
        result.add_incoming(full, full_block)
        result.add_incoming(masked, masked_block)
        return result

    return Vector(start.dtype)(start, types.intp, types.intp), build


@intrinsic
def store(_: Any, start: Any, index: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], address(builder, values[0], values[1], values[2].type), align=1)

    return types.void(start, types.intp, Vector(start.dtype, vector.lanes)), build


@intrinsic
def prefetch(_: Any, start: Any, index: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        place = address(builder, values[0], values[1], ir.IntType(8))
        call(builder, "llvm.prefetch.p0", ir.VoidType(), place, I32(0), I32(3), I32(1))

    return types.void(start, types.intp), build


@intrinsic
def filled(_: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return spread(context, builder, values[0], value, signature.return_type)

    return Vector(types.unliteral(value))(value), build


@intrinsic
def spread_like(_: Any, value: Any, vector: Any) -> Any:
    """`value` if it is a vector, and otherwise that number in a vector like the other."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return spread(context, builder, values[0], value, vector)

    return vector(value, vector), build


@intrinsic
def converted(_: Any, vector: Any, dtype: Any) -> Any:
    """To `dtype`, or to that of another vector. Floats are cut towards zero."""
    source, target = vector.dtype, dtype.dtype

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if isinstance(source, types.Float) and isinstance(target, types.Float):
            convert = builder.fpext if target.bitwidth > source.bitwidth else builder.fptrunc
        elif isinstance(source, types.Float):
            convert = builder.fptosi
        elif isinstance(target, types.Float):
            convert = builder.sitofp if source.signed else builder.uitofp
        else:
            convert = builder.trunc
        return convert(values[0], context.get_value_type(signature.return_type))

    return Vector(target)(vector, dtype), build


@intrinsic
def viewed(_: Any, vector: Any, dtype: Any) -> Any:
    """The same bits, as lanes of `dtype`."""
    lanes = vector.lanes * vector.dtype.bitwidth // dtype.dtype.bitwidth

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(values[0], context.get_value_type(signature.return_type))

    return Vector(dtype.dtype, lanes)(vector, dtype), build


@intrinsic
def joined(_: Any, vectors: Any) -> Any:
    """A tuple of vectors as one long one. The two lie alike in memory."""
    return Vector(vectors.dtype.dtype, len(vectors) * vectors.dtype.lanes)(vectors), _through_memory


@intrinsic
def parted(_: Any, vector: Any, like: Any) -> Any:
    """The inverse of `joined`."""
    return like(vector, like), _through_memory


def _through_memory(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    slot = cgutils.alloca_once_value(builder, values[0])
    kind = context.get_value_type(signature.return_type)
    return builder.load(builder.bitcast(slot, kind.as_pointer()), align=1)


def _define(symbol: Any, emit: Callable[..., Any]) -> None:
    """Let `symbol` take a vector and either another or a number, and give a vector."""

    @type_callable(symbol)
    def typed(context: Any) -> Any:
        return lambda a, b: a if isinstance(a, Vector) else None

    @lower_builtin(symbol, Vector, types.Any)
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first, second = signature.args
        return emit(builder, values[0], spread(context, builder, values[1], second, first))


def _overload(symbol: Any, name: str) -> None:
    def emit(builder: Any, a: Any, b: Any) -> Any:
        if isinstance(a.type.element, ir.IntType):
            return getattr(builder, name)(a, b)
        return getattr(builder, f"f{name}")(a, b, flags=["contract"])

    _define(symbol, emit)


def _overload_comparison(symbol: Any, relation: str) -> None:
    """For floats. It gives ones and zeros, and treats NaN as NumPy does."""

    def emit(builder: Any, a: Any, b: Any) -> Any:
        compare = builder.fcmp_unordered if relation == "!=" else builder.fcmp_ordered
        return builder.select(compare(relation, a, b), a.type([1] * a.type.count), a.type(None))

    _define(symbol, emit)


_overload(operator.add, "add")
_overload(operator.sub, "sub")
_overload(operator.mul, "mul")
_overload(operator.truediv, "div")
_overload(operator.lshift, "shl")
_overload(operator.rshift, "lshr")
_overload(operator.and_, "and_")
_overload(operator.or_, "or_")
_overload(operator.xor, "xor")
_overload_comparison(operator.eq, "==")
_overload_comparison(operator.ne, "!=")
_overload_comparison(operator.lt, "<")
_overload_comparison(operator.le, "<=")
_overload_comparison(operator.gt, ">")
_overload_comparison(operator.ge, ">=")
_define(np.fmax, lambda builder, a, b: call(builder, f"llvm.maxnum.{suffix(a.type)}", a.type, a, b))


def _binary(emit: Callable[..., Any], result: Any = None) -> Any:
    """A function of a vector and either another or a number."""

    def typed(_: Any, first: Any, second: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return emit(builder, values[0], spread(context, builder, values[1], second, first))

        return (result or first)(first, second), build

    return intrinsic(typed)


def _compare(builder: Any, relation: str, a: Any, b: Any) -> Any:
    if isinstance(a.type.element, ir.IntType):
        return builder.icmp_unsigned(relation, a, b)
    return builder.fcmp_ordered(relation, a, b)


def _unless_zero(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(_compare(builder, "==", b, b.type(None)), b, a)


def _at_most(builder: Any, a: Any, b: Any) -> Any:
    bits = builder.bitcast(_compare(builder, "<=", a, b), ir.IntType(a.type.count))
    return builder.zext(bits, ir.IntType(64))


# Where `a` is NaN, these two give `b`.
maximum = _binary(lambda builder, a, b: builder.select(_compare(builder, ">", a, b), a, b))
minimum = _binary(lambda builder, a, b: builder.select(_compare(builder, "<", a, b), a, b))
# `a`, but zero in the lanes where `b` is.
unless_zero = _binary(_unless_zero)
# An integer with a bit for each lane in which a <= b.
at_most = _binary(_at_most, types.int64)
saturating_add = _binary(
    lambda builder, a, b: call(builder, f"llvm.uadd.sat.{suffix(a.type)}", a.type, a, b)
)


def _unary(name: str, *, reduces: bool, flags: tuple[str, ...] = ("reassoc", "nnan", "nsz")) -> Any:
    def typed(_: Any, vector: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            kind = values[0].type
            full_name = f"llvm.{name}.{suffix(kind)}"
            if not reduces:
                return call(builder, full_name, kind, *values)
            start = [kind.element(0)] if name.endswith("fadd") else []
            return call(builder, full_name, kind.element, *start, *values, fastmath=flags)

        return (vector.dtype if reduces else vector)(vector), build

    return intrinsic(typed)


absolute = _unary("fabs", reduces=False)
square_root = _unary("sqrt", reduces=False)
total = _unary("vector.reduce.fadd", reduces=True)
# As `total`, but sure to pass on a NaN.
sum_of = _unary("vector.reduce.fadd", reduces=True, flags=("reassoc",))
largest = _unary("vector.reduce.fmax", reduces=True)
smallest = _unary("vector.reduce.fmin", reduces=True)


@overload(abs, jit_options=INLINED_OPTIONS)
def _choose_abs(x):  # type: ignore[no-untyped-def]
    return (lambda x: absolute(x)) if isinstance(x, Vector) else None


@intrinsic
def chosen(_: Any, condition: Any, first: Any, second: Any) -> Any:
    """`first` in the lanes where `condition` is not zero, and `second` in the others."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(_compare(builder, "!=", values[0], values[0].type(None)), *values[1:])

    return first(condition, first, second), build


@intrinsic
def first_lane(_: Any, mask: Any) -> Any:
    """The lowest bit that is set."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.cttz(values[0], ir.IntType(1)(1))

    return types.int64(types.int64), build


@intrinsic
def count_lanes(_: Any, mask: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.ctpop(values[0])

    return types.int64(types.int64), build

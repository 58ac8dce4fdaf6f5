"""A vector of 16 numbers as a numba type, which LLVM maps to the registers of any processor.

numba vectorises a loop only if it has one accumulator and no early exit. Ours have both.
Memory is reached through pointers: passing arrays to a helper would count references.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.extending import intrinsic, models, overload, register_model

LANES = 16
# A small function that is compiled into its caller, where constant arguments fold.
helper = njit(forceinline=True, error_model="numpy")
outlined = njit(error_model="numpy")
loop = njit(nogil=True, cache=True, error_model="numpy")

_I32 = ir.IntType(32)


class Vector(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Vector({dtype})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, LANES))


def read_only(*arrays: Any) -> list[Any]:
    """Plain, contiguous, read-only views, so that one compiled signature serves all arrays."""
    views = [np.ascontiguousarray(array).view(np.ndarray) for array in arrays]
    views = [view.view(np.uint8) if view.dtype == bool else view for view in views]
    for view in views:
        view.flags.writeable = False
    return views


@intrinsic
def pointer(_: Any, array: Any) -> Any:
    """The first value of a contiguous array. A local one needs a later `keep`."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.make_array(array)(context, builder, values[0]).data

    return types.CPointer(array.dtype)(array), build


@intrinsic
def keep(_: Any, arrays: Any) -> Any:
    """Does nothing, but numba frees an array after its last use by name."""
    return types.void(arrays), lambda *arguments: None


def _address(builder: Any, values: Any, kind: Any) -> Any:
    """`values` begin with a start and an index."""
    return builder.bitcast(builder.gep(values[0], [values[1]]), kind.as_pointer())


@intrinsic
def load(_: Any, start: Any, index: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = context.get_value_type(signature.return_type)
        return builder.load(_address(builder, values, kind), align=1)

    return Vector(start.dtype)(start, types.intp), build


@intrinsic
def store(_: Any, start: Any, index: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(builder, values, values[2].type), align=1)

    return types.void(start, types.intp, Vector(start.dtype)), build


@intrinsic
def prefetch(_: Any, start: Any, index: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(builder, values, ir.IntType(8))
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), address, _I32(0), _I32(3), _I32(1))

    return types.void(start, types.intp), build


def _call(builder: Any, name: str, result: Any, *values: Any, **options: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    function = builder.module.globals.get(name) or ir.Function(builder.module, kind, name)
    return builder.call(function, values, **options)


def _spread(context: Any, builder: Any, value: Any, given: Any, wanted: Vector) -> Any:
    """`value` if it is a vector, and otherwise that number in every lane."""
    if isinstance(given, Vector):
        return value
    empty = ir.Constant(context.get_value_type(wanted), ir.Undefined)
    first = builder.insert_element(
        empty, context.cast(builder, value, given, wanted.dtype), _I32(0)
    )
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_I32, LANES), None))


@intrinsic
def filled(_: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _spread(context, builder, values[0], value, signature.return_type)

    return Vector(types.unliteral(value))(value), build


@intrinsic
def converted(_: Any, vector: Any, dtype: Any) -> Any:
    """To `dtype`, or to that of another vector. Floats are cut towards zero."""
    source, target = vector.dtype, dtype.dtype

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if isinstance(source, types.Integer):
            convert = builder.sitofp if source.signed else builder.uitofp
        else:
            resize = builder.fpext if target.bitwidth > source.bitwidth else builder.fptrunc
            convert = builder.fptosi if isinstance(target, types.Integer) else resize
        return convert(values[0], context.get_value_type(signature.return_type))

    return Vector(target)(vector, dtype), build


@intrinsic
def viewed(_: Any, vector: Any, dtype: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(values[0], context.get_value_type(signature.return_type))

    return Vector(dtype.instance_type)(vector, dtype), build


def _lanewise(emit: Callable[..., Any], result: Any = None) -> Any:
    """An operation on a vector and either another or a number."""

    def typed(_: Any, first: Any, second: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return emit(builder, values[0], _spread(context, builder, values[1], second, first))

        return (result or first)(first, second), build

    return intrinsic(typed)


def _arithmetic(name: str) -> Callable[..., Any]:
    def emit(builder: Any, a: Any, b: Any) -> Any:
        if isinstance(a.type.element, ir.IntType):
            return getattr(builder, name)(a, b)
        return getattr(builder, f"f{name}")(a, b, flags=["contract"])

    return emit


def _overload(symbol: Any, name: str) -> None:
    operation = _lanewise(_arithmetic(name))
    overload(symbol, jit_options={"forceinline": True})(
        lambda a, b: (lambda a, b: operation(a, b)) if isinstance(a, Vector) else None
    )


for _symbol, _name in {
    **{operator.add: "add", operator.sub: "sub", operator.mul: "mul", operator.truediv: "div"},
    **{operator.lshift: "shl", operator.rshift: "lshr", operator.and_: "and_"},
}.items():
    _overload(_symbol, _name)


def _mask(builder: Any, a: Any, b: Any) -> Any:
    bits = builder.bitcast(builder.fcmp_ordered("<=", a, b), ir.IntType(LANES))
    return builder.zext(bits, ir.IntType(64))


maximum = _lanewise(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
minimum = _lanewise(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
# `a`, but zero in the lanes where `b` is.
masked = _lanewise(
    lambda builder, a, b: builder.select(builder.fcmp_ordered("==", b, b.type(None)), b, a)
)
# An integer with a bit for each lane in which a <= b.
at_most = _lanewise(_mask, types.int64)


def _unary(name: str, *, reduces: bool) -> Any:
    def typed(_: Any, vector: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            kind = values[0].type
            start = [kind.element(0)] if name.endswith("fadd") else []
            full_name = f"llvm.{name}.v{LANES}f{vector.dtype.bitwidth}"
            result, flags = (kind.element, ["reassoc", "nnan"]) if reduces else (kind, [])
            return _call(builder, full_name, result, *start, *values, fastmath=flags)

        return (vector.dtype if reduces else vector)(vector), build

    return intrinsic(typed)


absolute, square_root = _unary("fabs", reduces=False), _unary("sqrt", reduces=False)
total = _unary("vector.reduce.fadd", reduces=True)
largest = _unary("vector.reduce.fmax", reduces=True)


@intrinsic
def first_lane(_: Any, mask: Any) -> Any:
    """The lowest bit that is set."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.cttz(values[0], ir.IntType(1)(1))

    return types.int64(types.int64), build

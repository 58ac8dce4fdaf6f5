"""Ratios of sums, whose terms a metric gives as Python functions, and their direct scan.

As with `Power`, a loop takes a named tuple whose class says which code to compile.
"""

from collections.abc import Callable
from functools import cache
from math import sqrt
from typing import Any, NamedTuple
from zlib import crc32

import numpy as np
from numba.extending import overload

from lpsketch._core.types import Array
from lpsketch._kernels.compiled import vectors as v
from lpsketch._kernels.compiled.jit import INLINED_OPTIONS, Out, inlined, loop, outlined
from lpsketch._kernels.compiled.vectors import LANES
from lpsketch._kernels.formulas import SMALL_UNIT, SMALLEST_SAFE_SUM, Ratio

# This share outweighs the rounding of any sum in float64.
ROUNDING = 1e-9


class Quotient(NamedTuple):
    offset: float
    if_empty: float
    root_factor: float


def quotient_of(ratio: Ratio) -> Quotient:
    return _kind(ratio.term, ratio.size)(ratio.offset, ratio.if_empty, ratio.root_factor)


@cache
def _kind(term: Callable[..., Any], size: Callable[..., Any]) -> type[Quotient]:
    """numba's cache finds the class again by its name, which changes with the code."""
    codes = [
        (code.co_code, code.co_consts, code.co_names) for code in (term.__code__, size.__code__)
    ]
    # numba 0.60 tells such classes apart by the first eight letters alone.
    name = f"Q{crc32(repr(codes).encode()):08x}"
    kind = type(name, (Quotient,), {"term": inlined(term), "size": inlined(size)})
    return globals().setdefault(name, kind)


def _of_kind(name: str) -> Callable[..., Any]:
    """A function `f((x, y), ratio)` of two vectors, which calls the ratio's of this name."""

    def function(pair: Any, ratio: Quotient) -> Any:
        raise NotImplementedError("only compiled code calls this")

    def choose(pair, ratio):  # type: ignore[no-untyped-def]
        own = vars(ratio.instance_class)[name]
        return lambda pair, ratio: v.spread_like(own(pair[0], pair[1]), pair[0])

    overload(function, jit_options=INLINED_OPTIONS)(choose)
    return function


term, size = _of_kind("term"), _of_kind("size")


def by_formula(of_powers: Callable[..., Any], of_ratio: Callable[..., Any]) -> Callable[..., Any]:
    """One of two compiled functions, by the class of their last argument."""

    def function(*arguments: Any) -> Any:
        raise NotImplementedError("only compiled code calls this")

    def choose(*arguments):  # type: ignore[no-untyped-def]
        chosen = of_ratio if issubclass(arguments[-1].instance_class, Quotient) else of_powers
        return lambda *arguments: chosen(*arguments)

    overload(function, jit_options=INLINED_OPTIONS)(choose)
    return function


@outlined
def ratio_of_rows(x: Any, y: Any, width: int, factors: Any, ratio: Quotient) -> float:
    """As `Ratio.paired`. The lanes past the end hold zeros, whose size is taken off again."""
    zeros, unit = v.filled(0.0), 1.0
    while True:
        terms = sizes = zeros
        for column in range(0, width, LANES):
            own = v.converted(v.load_before(x, column, width), np.float64)
            pair = own, v.converted(v.load_before(y, column, width), np.float64)
            if unit < 1:
                pair = (own - pair[1]) / SMALL_UNIT, zeros
            terms, sizes = terms + term(pair, ratio), sizes + size(pair, ratio)
        padding = -width % LANES * v.largest(size((zeros, zeros), ratio))
        divisor = ratio.offset + (v.total(sizes) - padding)
        quotient = v.total(terms) / divisor if divisor else ratio.if_empty
        if not ratio.root_factor:
            return quotient
        if quotient >= SMALLEST_SAFE_SUM or unit < 1:
            return unit * sqrt(quotient * ratio.root_factor)
        unit = SMALL_UNIT


@inlined
def _sums(x: Any, panel: Any, width: int, ratio: Quotient) -> Any:
    """The terms and the divisors of 16 rows that lie column by column, as vectors of float64."""
    terms = sizes = v.spread_like(0, v.load(panel, 0))
    for column in range(width):
        y = v.load(panel, column * LANES)
        pair = v.spread_like(x[column], y), y
        terms, sizes = terms + term(pair, ratio), sizes + size(pair, ratio)
    return v.converted(terms, np.float64), v.converted(sizes, np.float64) + ratio.offset


@inlined
def screened_by_ratio(
    x: Any, values: Any, width: int, factors: Any, threshold: float, ratio: Quotient
) -> int:
    terms, divisors = _sums(x, values, width, ratio)
    limit = threshold * threshold / ratio.root_factor if ratio.root_factor else threshold
    # A divisor of zero gives NaN, which becomes zero.
    return v.at_most(v.maximum(terms / divisors, 0), limit * (1 + ROUNDING))


def direct_ratios(X: Array, Y: Array, ratio: Ratio) -> Array:
    """The quotients of all pairs, from sums in the rows' one dtype. Overflow gives zero."""
    ratios = np.empty((len(X), -(-len(Y) // LANES) * LANES))
    panel = np.zeros((X.shape[1] + 1, LANES), X.dtype)
    _direct_ratios(X, Y, quotient_of(ratio), panel, ratios)
    return ratios[:, : len(Y)]


@loop
def _direct_ratios(X: Array, Y: Array, ratio: Quotient, panel: Out, ratios: Out) -> None:
    width = X.shape[1]
    for first_row in range(0, len(Y), LANES):
        for lane in range(min(LANES, len(Y) - first_row)):
            y = v.pointer(Y, (first_row + lane) * width)
            for column in range(width):
                panel[column, lane] = y[column]
        for query in range(len(X)):
            terms, divisors = _sums(v.pointer(X, query * width), v.pointer(panel, 0), width, ratio)
            own = v.chosen(terms < np.inf, terms / divisors, v.filled(0.0))
            own = v.chosen(divisors == 0, v.filled(ratio.if_empty), v.maximum(own, 0))
            v.store(v.pointer(ratios, query * ratios.shape[1]), first_row, own)

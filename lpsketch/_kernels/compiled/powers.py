"""|x|^p for vectors, without a call to pow.

A loop takes p as a named tuple whose class says what kind of p it is. The functions here choose
their code by that class as numba compiles them, so a job compiles only the power that it uses.
"""

from collections.abc import Callable
from functools import lru_cache
from math import factorial, log, sqrt
from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload
from numpy.polynomial import Chebyshev, Polynomial

from lpsketch._kernels.compiled import vectors as v
from lpsketch._kernels.compiled.jit import INLINED_OPTIONS, inlined


class Power(NamedTuple):
    p: float
    floor: float


class Absolute(Power): ...


class Square(Power): ...


class Cube(Power): ...


class Fourth(Power): ...


class Whole(Power): ...


class Fractional(Power): ...


class Precise(Fractional):
    """For a direct scan in float64, whose sums are the answer and not a bound."""


class Largest(Power): ...


KINDS = {1.0: Absolute, 2.0: Square, 3.0: Cube, 4.0: Fourth, np.inf: Largest}
HIGHEST_WHOLE_P = 2**20


@lru_cache
def power_of(p: float, floor: float = 0.0) -> Power:
    p = float(p)
    return KINDS.get(p, Whole if p % 1 == 0 and p < HIGHEST_WHOLE_P else Fractional)(p, floor)


def by_kind(default: Callable[..., Any], **special: Callable[..., Any]) -> Callable[..., Any]:
    """A function `f(x, power)` that is `default`, unless `special` names a class of `power`."""

    def function(x: Any, power: Power) -> Any:
        raise NotImplementedError("only compiled code calls this")

    def choose(x, power):  # type: ignore[no-untyped-def]  # numba compares the two signatures
        names = (kind.__name__ for kind in power.instance_class.__mro__)
        chosen = next((special[name] for name in names if name in special), default)
        if chosen.__name__ == "<lambda>":
            return chosen
        return lambda x, power: chosen(x, power)

    overload(function, jit_options=INLINED_OPTIONS)(choose)
    return function


def _fitted(
    function: Callable[[Any], Any], degree: int, low: float, high: float
) -> tuple[float, ...]:
    """The polynomial that follows `function` from `low` to `high`, highest term first."""
    fit = Chebyshev.interpolate(function, degree, [low, high]).convert(kind=Polynomial)
    return tuple(fit.coef[::-1].tolist())


# Series for log2((1 + s) / (1 - s)) / s in s^2 and for 2^f, highest terms first, right to 1e-15.
LOG_SERIES = tuple(2 / log(2) / (2 * n + 1) for n in range(8, -1, -1))
EXP_SERIES = tuple(log(2) ** n / factorial(n) for n in range(12, -1, -1))
# The same, right to 3e-14.
QUICK_LOG = _fitted(lambda t: 2 * np.arctanh(t**0.5) / t**0.5 / log(2), 5, 0, (3 - 8**0.5) ** 2)
QUICK_EXP = _fitted(np.exp2, 9, -0.5, 0.5)
# log2(m) and 2^f, right to about 1e-4.
SHORT_LOG, SHORT_EXP = _fitted(np.log2, 4, 1, 2), _fitted(np.exp2, 3, 0, 1)
SMALLEST_NORMAL = 2.0**-1022
ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
# Adding this leaves a float64's nearest integer in its lowest bits.
ROUNDER = 1.5 * 2.0**52
ROUNDER_BITS = int(np.float64(ROUNDER).view(np.int64))
# log2(1 + m) - m is between 0 and 0.0861 for m in 0..1. The rest covers rounding.
ONE_BITS, LINE_ERROR_BITS, HIGHEST_BITS = 127.0 * 2**23, 0.0865 * 2**23, 254.0 * 2**23


@inlined
def _polynomial(x: Any, coefficients: Any) -> Any:
    result = x * coefficients[0] + coefficients[1]
    for n in range(2, len(coefficients)):
        result = result * x + coefficients[n]
    return result


@inlined
def _whole(x: Any, power: Power) -> Any:
    """By repeated squaring, for p above 4."""
    p, squares = np.int64(power.p), x * x
    result = squares * v.absolute(x) if p & 1 else squares
    rest = p // 2 - 1
    while rest > 1:
        if rest & 1:
            result = result * squares
        squares, rest = squares * squares, rest >> 1
    return result * squares


@inlined
def _log2(x: Any, series: Any) -> Any:
    # x = 2^exponent * mantissa, with the mantissa between the roots of 1/2 and 2.
    bits = v.viewed(x, np.int64) + ((1023 << 52) - ROOT_HALF_BITS)
    exponent = v.viewed((bits >> 52) + ROUNDER_BITS, np.float64) - (ROUNDER + 1023)
    mantissa = v.viewed((bits & (2**52 - 1)) + ROOT_HALF_BITS, np.float64)
    s = (mantissa - 1) / (mantissa + 1)
    return s * _polynomial(s * s, series) + exponent


@inlined
def _exp2(x: Any, series: Any) -> Any:
    x = v.minimum(v.maximum(x, -1022), 1023)
    rounded = x + (ROUNDER + 1023)
    scale = v.viewed(v.viewed(rounded, np.int64) << 52, np.float64)
    return _polynomial(x - (rounded - (ROUNDER + 1023)), series) * scale


@inlined
def _fractional(x: Any, power: Power) -> Any:
    """In float64. Results outside its range are held at the edge."""
    x = v.absolute(x)
    if power.p == 0.5:
        return v.square_root(x)
    if power.p == 1.5:
        return v.square_root(x) * x
    is_subnormal = x < SMALLEST_NORMAL
    logarithm = _log2(x * (is_subnormal * 2.0**64 + 1), LOG_SERIES) - is_subnormal * 64
    return v.unless_zero(_exp2(logarithm * power.p, EXP_SERIES), x)


@inlined
def _quick_fractionals(xs: Any, power: Power) -> Any:
    """Of three vectors in float64. The power of zero may be 2^-1022, which callers must allow for.

    Each step waits for the one before, so taking them side by side is far faster than in turn.
    """
    if power.p < 1 or power.p == 1.5:
        return _fractional(xs[0], power), _fractional(xs[1], power), _fractional(xs[2], power)
    return v.parted(_exp2(_log2(v.absolute(v.joined(xs)), QUICK_LOG) * power.p, QUICK_EXP), xs)


@inlined
def _short_fractional(x: Any, power: Power) -> Any:
    """In float32: to within 2e-4, the power of a number within 1e-4 of |x|. Subnormals give 0."""
    if power.p == 0.5:
        return v.square_root(v.absolute(x))
    bits = v.viewed(v.absolute(x), np.int32)
    exponent = v.converted(bits >> 23, np.float32)
    mantissa = v.viewed((bits & (2**23 - 1)) + (127 << 23), np.float32)
    logarithm = (_polynomial(mantissa, SHORT_LOG) + (exponent - 127)) * power.p + 127
    logarithm = v.minimum(v.maximum(logarithm, 0), 254)
    whole = v.converted(logarithm, np.int32)
    fraction = _polynomial(logarithm - v.converted(whole, np.float32), SHORT_EXP)
    return v.unless_zero(fraction * v.viewed(whole << 23, np.float32), exponent)


@inlined
def _low_fractional(x: Any, power: Power) -> Any:
    """In float32: at most |x|^p, and at least the power of a number 6% smaller, less 6%.

    The bits of a float, read as an integer, are a broken line just under its logarithm.
    """
    bits = v.converted(v.viewed(v.absolute(x), np.int32), np.float32)
    bits = bits * power.p + ((1 - power.p) * ONE_BITS - LINE_ERROR_BITS)
    if power.p >= 0.9:  # below that, the result cannot leave the range
        bits = v.minimum(v.maximum(bits, 0), HIGHEST_BITS)
    return v.viewed(v.converted(bits, np.int32), np.float32)


@inlined
def _root(total: float, power: Power) -> float:
    """As `_core.powers.root`."""
    root = total ** (1 / power.p)
    step = root * (total / root**power.p - 1) / power.p
    return root + step if abs(step) < 1e-12 * root else root


_WHOLE_POWERS = {
    "Absolute": lambda x, power: v.absolute(x),
    "Largest": lambda x, power: v.absolute(x),
    "Square": lambda x, power: x * x,
    "Cube": lambda x, power: x * x * v.absolute(x),
    "Fourth": lambda x, power: (x * x) * (x * x),
    "Whole": _whole,
}
# From the most accurate to the fastest. They differ only for a fractional p.
exact_power = by_kind(_fractional, **_WHOLE_POWERS)
approximate_power = by_kind(_short_fractional, **_WHOLE_POWERS)
low_power = by_kind(_low_fractional, **_WHOLE_POWERS)
three_powers = by_kind(
    lambda x, power: (low_power(x[0], power), low_power(x[1], power), low_power(x[2], power)),
    Precise=_quick_fractionals,
)

# Of a pair of vectors: their sum or, at p = inf, their maximum.
combine = by_kind(lambda x, power: x[0] + x[1], Largest=lambda x, power: v.maximum(x[1], x[0]))
root = by_kind(
    _root,
    Absolute=lambda x, power: x,
    Largest=lambda x, power: x,
    Square=lambda x, power: sqrt(x),
    Fourth=lambda x, power: sqrt(sqrt(x)),
)

"""Powers of vectors of gaps, without a call to pow."""

from math import factorial, log
from typing import Any

import numpy as np

from lpsketch._kernels.compiled.vectors import (
    absolute,
    converted,
    helper,
    masked,
    maximum,
    minimum,
    square_root,
    viewed,
)

# Besides whole numbers, the kinds of power that have code of their own.
LARGEST, FRACTIONAL, BELOW_ONE = 0, -1, -2
# log2(1 + m) - m is between 0 and 0.0861 for m in 0..1. The rest covers rounding.
ONE_BITS, LINE_ERROR_BITS, HIGHEST_BITS = 127.0 * 2**23, 0.0865 * 2**23, 254.0 * 2**23
ROOT_HALF_BITS, SINGLE_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD, 0x3F3504F3
# Adding this leaves a float64's nearest integer in its lowest bits.
ROUNDER = 1.5 * 2.0**52
ROUNDER_BITS = int(np.float64(ROUNDER).view(np.int64))
# Series for log2((1 + s) / (1 - s)) / s in s^2 and for 2^f, highest terms first, right to 1e-15.
LOG_SERIES = tuple(2 / log(2) / (2 * n + 1) for n in range(8, -1, -1))
EXP_SERIES = tuple(log(2) ** n / factorial(n) for n in range(12, -1, -1))


def kind_of(p: float) -> int:
    return LARGEST if p == np.inf else int(p) if p % 1 == 0 and p < 2**20 else FRACTIONAL


@helper
def whole_power(gaps: Any, p: int) -> Any:
    if p == 1:
        return absolute(gaps)
    squares = gaps * gaps
    if p == 2:
        return squares
    if p == 3:
        return squares * absolute(gaps)
    if p == 4:
        return squares * squares
    result = squares * absolute(gaps) if p & 1 else squares
    rest = p // 2 - 1
    while rest > 1:
        if rest & 1:
            result = result * squares
        squares, rest = squares * squares, rest >> 1
    return result * squares


@helper
def low_power(gaps: Any, p: float, may_leave_range: bool) -> Any:
    """At most |gaps|^p, and at least that of gaps 6% smaller, less 6%, in float32.

    The bits of a float, read as an integer, are a broken line just under its logarithm.
    """
    bits = converted(viewed(absolute(gaps), np.int32), np.float32)
    bits = bits * p + ((1 - p) * ONE_BITS - LINE_ERROR_BITS)
    if may_leave_range:
        bits = minimum(maximum(bits, 0), HIGHEST_BITS)
    return viewed(converted(bits, np.int32), np.float32)


@helper
def _series(x: Any, coefficients: Any) -> Any:
    result = x * coefficients[0] + coefficients[1]
    for n in range(2, len(coefficients)):
        result = result * x + coefficients[n]
    return result


@helper
def fractional_power(gaps: Any, p: float) -> Any:
    """|gaps|^p in float64. Results outside its range are held at the edge."""
    gaps = absolute(gaps)
    if p == 0.5:
        return square_root(gaps)
    if p == 1.5:
        return square_root(gaps) * gaps
    # gaps = 2^exponent * mantissa, with the mantissa between the roots of 1/2 and 2.
    bits = viewed(gaps, np.int64) + ((1023 << 52) - ROOT_HALF_BITS)
    exponent = viewed((bits >> 52) + ROUNDER_BITS, np.float64) - (ROUNDER + 1023)
    mantissa = viewed((bits & (2**52 - 1)) + ROOT_HALF_BITS, np.float64)
    s = (mantissa - 1) / (mantissa + 1)
    power = minimum(maximum((s * _series(s * s, LOG_SERIES) + exponent) * p, -1022), 1023)
    rounded = power + ROUNDER
    scale = viewed((viewed(rounded, np.int64) + 1023) << 52, np.float64)
    return masked(_series(power - (rounded - ROUNDER), EXP_SERIES) * scale, gaps)


@helper
def single_power(gaps: Any, p: float) -> Any:
    """As `fractional_power`, in float32."""
    gaps = absolute(gaps)
    if p == 0.5:
        return square_root(gaps)
    if p == 1.5:
        return square_root(gaps) * gaps
    bits = viewed(gaps, np.int32) + ((127 << 23) - SINGLE_ROOT_HALF_BITS)
    mantissa = viewed((bits & (2**23 - 1)) + SINGLE_ROOT_HALF_BITS, np.float32)
    s, exponent = (mantissa - 1) / (mantissa + 1), converted(bits >> 23, np.float32) - 127
    logarithm = s * _series(s * s, LOG_SERIES[-4:]) + exponent
    power = minimum(maximum(logarithm * p, -126), 127)
    whole = converted(power + 127.5, np.int32)
    fraction = power - (converted(whole, np.float32) - 127)
    return masked(_series(fraction, EXP_SERIES[-7:]) * viewed(whole << 23, np.float32), gaps)

"""exp and log as polynomials, to within two units in the last place. Unlike libm's, loops that call them vectorise."""

from __future__ import annotations

import math

import numpy as np

from .jit import inner

_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
# Adding this rounds to a whole number, and leaves that number in the low bits.
_ROUNDER, _ROUNDER_BITS = 1.5 * 2.0**52, 0x4338000000000000
_EXP_SERIES = tuple(1 / math.factorial(n) for n in range(13, 1, -1))
_LOG_SERIES = tuple(2 / n for n in range(21, 1, -2))
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD


@inner
def bits(x: float) -> np.uint64:
    return np.float64(x).view(np.uint64)


@inner
def from_bits(pattern: np.uint64) -> float:
    return np.uint64(pattern).view(np.float64)


@inner
def horner(series: tuple[float, ...], x: float) -> float:
    """The polynomial with these coefficients, highest first."""
    total = 0.0
    for coefficient in series:
        total = total * x + coefficient
    return total


@inner
def exp(x: float) -> float:
    """exp(x) = 2^k exp(r), with k the nearest integer to x / log(2), and exp(r) from its Taylor series."""
    x = -746.0 if x < -746.0 else x
    x = 710.0 if x > 710.0 else x
    shifted = x * (1 / math.log(2)) + _ROUNDER
    k = shifted - _ROUNDER
    r = x - k * _LN2_HIGH - k * _LN2_LOW
    # 2^k in two factors, so that results overflow and underflow as they should. A double stores its exponent plus
    # the bias 1023, above 52 bits of fraction. `biased` is k + 2 * 1023, which has one bias for each factor.
    biased = bits(shifted) - np.uint64(_ROUNDER_BITS - 2046)
    half = biased >> np.uint64(1)
    return (
        (1 + (r + r * r * horner(_EXP_SERIES, r)))
        * from_bits(half << np.uint64(52))
        * from_bits((biased - half) << np.uint64(52))
    )


@inner
def log_of_normal(x: float, offset: float) -> float:
    """log(x) + offset log(2), for a positive x that is neither subnormal nor infinite.

    With x = 2^k (1 + f), 1 + f within a factor sqrt(2) of 1, and s = f / (2 + f), log(x) = k log(2) + 2 atanh(s).
    """
    pattern = bits(x)
    # `biased` is k plus the exponent bias 1023. Taking k from the exponent, above bit 52, leaves 1 + f.
    biased = (pattern + np.uint64((1023 << 52) - _SQRT_HALF_BITS)) >> np.uint64(52)
    k = from_bits(biased | np.uint64(_ROUNDER_BITS)) - (_ROUNDER + 1023) + offset
    f = from_bits(pattern + np.uint64(1023 << 52) - (biased << np.uint64(52))) - 1
    s = f / (2 + f)
    return k * _LN2_HIGH + (f - s * (f - s * s * horner(_LOG_SERIES, s * s)) + k * _LN2_LOW)


@inner
def log(x: float) -> float:
    tiny = x < 1e-300
    value = log_of_normal(x * 2.0**100 if tiny else x, -100.0 if tiny else 0.0)
    value = value if x < math.inf else x
    return value if x > 0 else -math.inf if x == 0 else math.nan

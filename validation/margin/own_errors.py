"""Bounds on the paper's own numerical error in one number, from what it prints or from its stated sizes."""

from __future__ import annotations

import functools

import numpy as np

from .. import exact
from ..verdicts import ALLOWANCE, OwnError, printed
from . import published
from .problems import MATURITY, PERIOD, RATE, SPOT, VOLATILITY

_TABLES = {"call": published.TABLE_1, "put": published.TABLE_2}
# Of the difference between two numbers that are printed to four places.
_ROUNDING = 1e-4


def _printed_gaps(kind: str, strike: int) -> list[float]:
    """In the price and the delta, between the paper's finite differences and its closed form."""
    row = [float(text) for text in _TABLES[kind][strike][2:6]]
    return [abs(row[2] - row[0]) + _ROUNDING, abs(row[3] - row[1]) + _ROUNDING]


def _call_vegas(strike: int) -> exact.Array:
    """The derivatives of the price and the delta in the volatility, without margin. A put's are the same."""
    up, down = (exact.black_scholes(1, SPOT, strike, MATURITY, RATE, VOLATILITY + shift) for shift in (1e-4, -1e-4))
    return np.subtract(up, down) / 2e-4


@functools.cache
def _volatility_shift() -> float:
    """The largest that a printed gap in a price amounts to."""
    return max(_printed_gaps(kind, K)[0] / _call_vegas(K)[0] for kind, table in _TABLES.items() for K in table)


def of_differences(kind: str, strike: int) -> list[OwnError]:
    """For the price and the delta. A scheme's error acts much like a change of volatility, and so carries over from
    calls and puts, where the paper shows it, to butterflies, where it does not."""
    if kind in _TABLES:
        source = f"the gap that it prints between its finite differences and its closed form for this {kind}"
        return [OwnError(gap, source) for gap in _printed_gaps(kind, strike)]
    vegas = _call_vegas(strike - 2) - 2 * _call_vegas(strike) + _call_vegas(strike + 2)
    source = f"the effect of {_volatility_shift():.1e} in the volatility, which its errors on calls and puts amount to"
    return [OwnError(float(abs(vega) * _volatility_shift()), source) for vega in vegas]


def of_interval(text: str, cost: float = 0.0) -> OwnError:
    """Of a 95% interval. For SRMDP give the `cost` of margin: its 50 steps are each one margin period long, so they
    miss the margin's decline in the last period."""
    sampling, source = (ALLOWANCE - 1) * printed(text).slack, "its 95% interval widened to 99.9%"
    bias = abs(cost) * (PERIOD / 3) / (MATURITY - PERIOD / 3)
    return OwnError(sampling + bias, source + ", and the bias of its 50 steps" * bool(cost))

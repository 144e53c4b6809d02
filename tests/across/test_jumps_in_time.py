"""Rights and barriers that jump in time, on a date with no event. A scheme that reaches across the jump overshoots."""

import dataclasses
import math

import pytest
from scipy.stats import norm

import fdbsde
from fdbsde import Barrier, BlackScholes, Cancel, Event, Exercise, Linear, Problem
from validation.cross import ALLOWANCE
from validation.exact import black_scholes

RATE, VOLATILITY, JUMP = 0.05, 0.2, 0.37
CALL = "max(x - 100, 0)"
NOTHING = Problem(
    model=BlackScholes(spot=100, drift=RATE, volatility=VOLATILITY), maturity=1, terminal=0, driver=Linear(rate=RATE)
)


def call(maturity, strike=100):
    """Without dividends a call is held for as long as it lasts."""
    return black_scholes(1, 100, strike, maturity, RATE, VOLATILITY)[0]


def one_touch(level, maturity):
    """1 paid when the price first reaches a level above it (Reiner and Rubinstein, 1991)."""
    spread, distance = VOLATILITY * math.sqrt(maturity), math.log(level / 100)
    tilt = RATE / VOLATILITY**2 - 0.5
    root = math.sqrt(tilt**2 + 2 * RATE / VOLATILITY**2)
    return sum(
        math.exp((tilt + s * root) * distance) * norm.cdf(-distance / spread - s * root * spread) for s in (1, -1)
    )


def american(payoff, **changes):
    return dataclasses.replace(NOTHING, exercise=Exercise("american", payoff), **changes)


def lapsing_call(t, x):
    return max(x[0] - 100, 0) if t < JUMP else 0.0


CASES = {
    "lapses on the date": (american(f"where(t < {JUMP}, {CALL}, 0)"), call(JUMP)),
    "lapses after the date": (american(f"where(t <= {JUMP}, {CALL}, 0)"), call(JUMP)),
    "lapses at maturity": (american(f"where(t < 1, {CALL}, 0)"), call(1)),
    "starts at maturity": (american(f"where(t >= 1, {CALL}, 0)"), call(1)),
    "one instant": (american(f"where(t == {JUMP}, {CALL}, 0)"), call(JUMP)),
    "short window": (american(f"where(abs(t - {JUMP}) < 0.001, {CALL}, 0)"), call(JUMP + 0.001)),
    "strike steps up": (american(f"max(x - 100 - 1000*floor(t/{JUMP}), 0)"), call(JUMP)),
    "steep ramp": (american(f"{CALL}*min(max(({JUMP} - t)*1e5 + 1, 0), 1)"), call(JUMP)),
    "python": (american(lapsing_call), call(JUMP)),
    "lapses on an event": (american(f"where(t < {JUMP}, {CALL}, 0)", events=[Event([JUMP], "1.1*x")]), call(JUMP)),
    "cancellation lapses": (
        dataclasses.replace(NOTHING, cancel=Cancel("american", f"where(t < {JUMP}, -{CALL}, 0)")),
        -call(JUMP),
    ),
    "cancellation lapses at maturity": (
        dataclasses.replace(NOTHING, cancel=Cancel("american", f"where(t < 1, -{CALL}, 0)")),
        -call(1),
    ),
    "rebate lapses": (
        dataclasses.replace(NOTHING, barrier=Barrier(upper=110, rebate=f"where(t < {JUMP}, 10, 0)")),
        10 * one_touch(110, JUMP),
    ),
    "rebate lapses at maturity": (
        dataclasses.replace(NOTHING, barrier=Barrier(upper=110, rebate="where(t < 1, 10, 0)")),
        10 * one_touch(110, 1),
    ),
    "barrier lifts": (
        dataclasses.replace(NOTHING, barrier=Barrier(upper=f"where(t < {JUMP}, 110, 1e4)", rebate=10)),
        10 * one_touch(110, JUMP),
    ),
    "barrier lifts at maturity": (
        dataclasses.replace(NOTHING, barrier=Barrier(upper="where(t < 1, 110, 1e4)", rebate=10)),
        10 * one_touch(110, 1),
    ),
    "slanted": (american(f"where(t < {JUMP} + 1e-5*x, x, 0)"), 100),
    "more slanted": (american(f"where(t < {JUMP} + 1e-3*x, x, 0)"), 100),
    "slanted cancellation": (
        dataclasses.replace(NOTHING, cancel=Cancel("american", f"where(t < {JUMP} + 1e-5*x, -x, 0)")),
        -100,
    ),
}

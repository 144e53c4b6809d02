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
    "level jumps past the price": (
        dataclasses.replace(
            NOTHING, barrier=Barrier(upper=f"where(t < {JUMP}, 1e4, 1)", rebate=f"where(t < {JUMP}, 5, 1)")
        ),
        math.exp(-RATE * JUMP),
    ),
    "slanted": (american(f"where(t < {JUMP} + 1e-5*x, x, 0)"), 100),
    "more slanted": (american(f"where(t < {JUMP} + 1e-3*x, x, 0)"), 100),
    "slanted cancellation": (
        dataclasses.replace(NOTHING, cancel=Cancel("american", f"where(t < {JUMP} + 1e-5*x, -x, 0)")),
        -100,
    ),
}
# No mesh holds a jump whose time depends much on x, so there a method may only say that it missed.
HARD = {"more slanted"}
SAMPLED = ["lapses on the date", "one instant", "python"]


def trials():
    yield from (("fd", 1e-3, case) for case in CASES if case not in HARD)
    yield from (("lattice", 1e-2, case) for case in CASES)
    yield from (("regression", 0.1, case) for case in [*SAMPLED, "barrier lifts", "level jumps past the price"])
    slow = [(method, 0.15, case) for method in ("stratified", "bounds") for case in SAMPLED]
    slow += [("nested", 0.2, case) for case in ("lapses at maturity", "rebate lapses")]
    yield from (pytest.param(*trial, marks=pytest.mark.slow) for trial in slow)


@pytest.mark.parametrize(("method", "tol", "case"), list(trials()))
def test_the_error_covers_a_jump(method, tol, case):
    problem, exact = CASES[case]
    found = fdbsde.solve(problem, method, tol=tol, seed=1)
    assert abs(found.value - exact) <= found.error * (1 if method in ("fd", "lattice") else ALLOWANCE)


@pytest.mark.parametrize("case", ["lapses on the date", "cancellation lapses", "rebate lapses", "barrier lifts"])
def test_a_jump_in_a_plane(case):
    problem, exact = CASES[case]
    changes = {"model": BlackScholes(spot=[100, 50], drift=RATE, volatility=VOLATILITY, correlation=0.4)}
    for key in ("exercise", "cancel"):
        if right := getattr(problem, key):
            changes[key] = dataclasses.replace(right, payoff=right.payoff.replace(CALL, "max(x[0] - 100, 0)"))
    if problem.barrier:
        changes["barrier"] = dataclasses.replace(problem.barrier, on="x[0]")
    found = fdbsde.solve(dataclasses.replace(problem, **changes), "fd", tol=0.05)
    assert abs(found.value - exact) <= found.error


@pytest.mark.parametrize(("method", "tol"), [("fd", 1e-3), ("lattice", 1e-2)])
def test_a_knock_in_whose_right_lapses(method, tol):
    """After the jump the contract is worth nothing, touched or not."""
    barrier = Barrier(lower=92, kind="in")
    lapsing = american(f"where(t < {JUMP}, {CALL}, 0)", barrier=barrier)
    power = 2 * RATE / VOLATILITY**2 - 1
    exact = 0.92**power * black_scholes(1, 92**2 / 100, 100, JUMP, RATE, VOLATILITY)[0]
    found = fdbsde.solve(lapsing, method, tol=tol)
    assert abs(found.value - exact) <= found.error


def test_conversion_ends_a_day_before_maturity():
    """Without dividends the holder waits, and on the last day takes the better of the share and the bond."""
    last = 6 - 1 / 365
    model = BlackScholes(spot=85, drift=RATE, volatility=0.4)
    bond = american(f"where(t <= {last}, x, 0)", model=model, maturity=6, terminal=100)
    floor = 100 * math.exp(-RATE / 365)
    exact = 100 * math.exp(-6 * RATE) + black_scholes(1, 85, floor, last, RATE, 0.4)[0]
    found = fdbsde.solve(bond, "fd", tol=1e-3)
    assert abs(found.value - exact) <= found.error

"""Random problems of switching and impulse control at any time.

A stationary problem has its perpetual value as its terminal function, and so has that value at all times.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.optimize import brentq

from fdbsde import Event, Mode

from .. import exact
from .basket import Basket, Case
from .programming import REACH, Line, Truth, at_all_times

# The error of `exact.american_put`, as a share of the strike.
AMERICAN_SLACK = 1e-11


def american_rights(b: Basket) -> Case:
    """Rights to sell that may be used at any time. They are best used all at once, by a chain of switches."""
    b.dividend, rights = 0.0, b.integer(1, 4)
    strike = b.spot * math.exp(b.uniform(-1, 0.6) * b.spread)
    event = Event("american", choose={"use": [1]}, pays="use*(K - S)", modes={"rights": "rights - use"})
    problem = b.system({"K": strike}, modes={"rights": Mode(count=rights + 1, start=rights)}, events=[event])
    put = Truth(exact.american_put(b.spot, strike, b.maturity, b.rate, b.volatility)[0], AMERICAN_SLACK * strike)
    return Case(f"{rights} rights", problem, {"main": put.times(rights)}, rights * b.stake)


def switching(b: Basket) -> Case:
    """A plant that earns s while it runs, with unequal costs to start and to stop."""
    size, first, drift = b.deviation * b.maturity, b.integer(0, 1), b.uniform(-0.3, 0.3) * b.deviation / b.maturity
    costs = size * b.uniform(0.03, 0.25, 2)
    start, (side, goal) = (2 * first - 1) * b.uniform(0, 0.4) * b.deviation, b.choice([(1, "max"), (-1, "min")])

    def value(line: Line, dates: int) -> float:
        time = b.maturity / dates
        step, u = line.step(time, drift, b.volatility, b.rate), np.zeros((2, len(line.s)))
        earned = time * math.exp(-b.rate * time / 2) * (line.s + drift * time / 2)
        for _ in range(dates):
            u = step(np.maximum(u, u[::-1] - costs[:, None]))
            u[1] += earned
        return side * float(line.read(u[first], start))

    problem = b.system(
        {"costs": (side * costs).tolist()},
        b.brownian(start, drift),
        driver=f"{side}*s*running - r*y",
        modes={"running": Mode(count=2, start=first)},
        events=[Event("american", choose={"to": [0, 1]}, pays="-costs[running]", modes={"running": "to"}, goal=goal)],
    )
    reach = (REACH + 1) * b.deviation
    return Case(goal, problem, {"main": at_all_times(value, (-reach, reach))}, size)


def stationary_switching(b: Basket) -> Case:
    """A plant that earns s while it runs, and is started at `edge` and stopped at -`edge`."""
    b.rate = b.uniform(0.3, 2) / b.maturity
    k = math.sqrt(2 * b.rate) / b.volatility
    edge, first = b.uniform(0.3, 1.5) / k, b.integer(0, 1)
    cost, option = (edge - math.tanh(k * edge) / k) / b.rate, 1 / (2 * k * b.rate * math.cosh(k * edge))
    start = b.uniform(-1.3, 1.3) * edge
    idle, busy = option * math.exp(k * start), start / b.rate + option * math.exp(-k * start)
    values = (idle if start < edge else busy - cost), (busy if start > -edge else idle - cost)
    problem = b.system(
        {"k": k, "edge": edge, "cost": cost, "idle": f"{option}*exp(k*s)", "busy": f"s/r + {option}*exp(-k*s)"},
        b.brownian(start),
        terminal="where(running == 1, where(s > -edge, busy, idle - cost), where(s < edge, idle, busy - cost))",
        driver="s*running - r*y",
        modes={"running": Mode(count=2, start=first)},
        events=[Event("american", choose={"to": [0, 1]}, pays="-cost", modes={"running": "to"})],
    )
    return Case(f"starts at {start / edge:.2f} of the edge", problem, {"main": Truth(values[first])}, option)


def impulse(b: Basket) -> Case:
    """The state costs its square, and can be reset for a fixed cost. By symmetry it is best reset to 0."""
    size = b.deviation**2 * b.maturity
    cost, start = b.log_uniform(0.05, 0.5) * size, b.uniform(-0.3, 0.3) * b.deviation

    def value(line: Line, dates: int) -> float:
        time = b.maturity / dates
        step, u = line.step(time, 0, b.volatility, b.rate), np.zeros(len(line.s))
        paid = time * math.exp(-b.rate * time / 2) * (line.s**2 + b.volatility**2 * time / 2)
        for _ in range(dates):
            u = step(np.minimum(u, cost + u[len(u) // 2])) + paid
        return float(line.read(u, start))

    targets = b.choice([[0, b.deviation], {"low": -0.7 * b.deviation, "high": b.deviation}])
    event = Event("american", choose={"to": targets}, pays=cost, state="x - s + to", goal="min")
    problem = b.system({}, b.brownian(start), driver="s**2 - r*y", events=[event])
    truth = at_all_times(value, (-4 * b.deviation, 4 * b.deviation))
    return Case("listed" if isinstance(targets, list) else "a range", problem, {"main": truth}, size)


def stationary_impulse(b: Basket) -> Case:
    """At a fixed and a proportional cost, the state is moved from `edge` to `target`."""
    b.rate = b.uniform(0.3, 2) / b.maturity
    k, share = math.sqrt(2 * b.rate) / b.volatility, b.uniform(0.4, 0.9)
    unit = 1 / (b.rate * k**2)

    def waiting(w: float) -> float:
        """The value in that unit, where w = k s."""
        return w**2 + 2 - 2 * share * math.cosh(w)

    def slope(w: float) -> float:
        return 2 * w - 2 * share * math.sinh(w)

    steepest = math.acosh(1 / share)
    rate = b.uniform(0.05, 0.7) * slope(steepest)
    target, edge = (brentq(lambda w: slope(w) - rate, *ends, xtol=1e-15) for ends in ((0, steepest), (steepest, 10)))
    fixed, start = waiting(edge) - waiting(target) - rate * (edge - target), b.uniform(-1.2, 1.2) * edge
    value = waiting(min(abs(start), edge)) + rate * max(abs(start) - edge, 0)
    choose = {"to": {"low": -edge / k, "high": edge / k}}
    event = Event("american", choose=choose, pays="-unit*(fixed + rate*k*abs(to - s))", state="x - s + to")
    problem = b.system(
        {"k": k, "unit": unit, "fixed": fixed, "rate": rate, "edge": edge, "w": "min(abs(k*s), edge)"},
        b.brownian(start / k),
        terminal=f"-unit*(w**2 + 2 - {share}*(exp(w) + exp(-w)) + rate*max(abs(k*s) - edge, 0))",
        driver="-s**2 - r*y",
        events=[event],
    )
    return Case(f"starts at {start / edge:.2f} of the edge", problem, {"main": Truth(-unit * value)}, unit)

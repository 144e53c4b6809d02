"""Seeded random contracts on one asset with any two or more terms, knock-ins and cancellation among them.

`fd` is the reference, so these problems test the lattice. Those of `combined.py` keep to what the sampled methods take.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

import fdbsde
from fdbsde import SDE, Barrier, BlackScholes, Cancel, Curve, Event, Exercise, Problem

from .market import Case, against_fd

FAMILIES = ("mixed",)
_DRIVERS = (
    fdbsde.Discount(rate="r"),
    fdbsde.Funding(lend="r", borrow="r + 0.06"),
    fdbsde.Coherent(rate=0.03, aversion=0.3),
    "-r*y - 0.1*max(y - 5, 0)",
)


def _dates(random: np.random.Generator, maturity: float) -> Any:
    """Counts often share dates between terms, and lists never do."""
    count = int(random.integers(1, 5))
    return count + 1 if random.uniform() < 0.5 else sorted(maturity * random.uniform(0.05, 0.95, count))


def _barrier(random: np.random.Generator, maturity: float, spread: float) -> Barrier:
    levels: dict[str, Any] = {}
    for key, sign in [[("lower", -1)], [("upper", 1)], [("lower", -1), ("upper", 1)]][random.integers(3)]:
        level = 100 * math.exp(sign * spread * random.uniform(0.4, 1.5))
        speed = spread * random.uniform(-0.3, 0.3) / maturity
        levels[key] = level if random.uniform() < 0.7 else f"{level}*exp({speed}*t)"
    dates = "continuous" if random.uniform() < 0.6 else _dates(random, maturity)
    kind, rebate = "out" if random.uniform() < 0.75 else "in", random.uniform(0, 5) * random.integers(2)
    return Barrier(**levels, dates=dates, kind=kind, rebate=float(rebate))


def family_of(seed: int) -> str:
    return FAMILIES[0]


def draw(seed: int) -> Case:
    """A call or a put on a curve of rates, under one of four drivers, with two or more other terms."""
    random = np.random.default_rng(seed)
    maturity, volatility = random.uniform(0.25, 2), random.uniform(0.15, 0.4)
    payoff = f"max({random.choice([-1, 1])}*(x - {random.uniform(90, 110)}), 0)"
    driver, model = _DRIVERS[random.integers(4)], BlackScholes(spot=100, drift="r", volatility=volatility)
    local = SDE(start=100, drift="r*x", diffusion=f"{volatility * 100**0.25}*x**0.75")

    def rights() -> Any:
        return "american" if random.uniform() < 0.4 else _dates(random, maturity)

    events = [
        Event(_dates(random, maturity), state=f"max(x - {random.uniform(0.5, 3)}, 0.5*x)"),
        Event(_dates(random, maturity), pays=f"{random.uniform(0, 2)}*(x > 100)"),
    ]
    terms: dict[str, Any] = {
        "barrier": _barrier(random, maturity, volatility * math.sqrt(maturity)),
        "events": [events[:1], events[1:], events][random.integers(3)],
        "exercise": Exercise(rights()),
        "cancel": Cancel(rights(), f"{payoff} + {random.uniform(1, 6)}"),
    }
    kept = random.choice(list(terms), random.integers(2, 5), replace=False, p=[0.4, 0.4, 0.12, 0.08])
    rates = Curve(kind="zero-rates", times=[0.3 * maturity, maturity], values=random.uniform(0.01, 0.06, 2))
    problem = Problem(
        model=local if driver is _DRIVERS[0] and random.uniform() < 0.5 else model,
        maturity=maturity,
        terminal=payoff,
        driver=driver,
        curves={"r": rates},
        **{name: terms[name] for name in kept},
    )
    return against_fd(", ".join(kept), problem, problem, _DRIVERS[0], 40 * volatility * math.sqrt(maturity))

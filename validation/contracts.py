"""Contracts: each term against its exact value, and random combinations of them, family against family."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np

import fdbsde
from fdbsde import SDE, Barrier, BlackScholes, Cancel, Curve, Event, Exercise, Problem
from fdbsde.solving.dispatch import capable_methods

from .hard import judge
from .outcomes import Outcome, Tally, attempt
from .report import Report
from .verdicts import Row, needed_accuracy

# No constant was set on these seeds.
FIRST_SEED = 30_000
# For each method that is checked against `fd`: its tolerance, and the least share of the problems that must agree.
_CHECKED = {"lattice": (0.02, 0.98), "regression": (0.15, 0.93)}
_EXACT = (
    ("contracts on a line", "contracts", "fd", 1000),
    ("contracts on a line", "contracts", "lattice", 500),
    ("contracts in a plane", "planes", "fd", 440),
    ("control and jumps", "control", "fd", 300),
)
_BUDGETS = {"fd": 1e8, "lattice": 3e8, "regression": 1e8}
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


def combination(seed: int) -> Problem:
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
    return Problem(
        model=local if driver is _DRIVERS[0] and random.uniform() < 0.5 else model,
        maturity=maturity,
        terminal=payoff,
        driver=driver,
        curves={"r": rates},
        **{name: terms[name] for name in kept},
    )


def meeting(seed: int, method: str) -> Outcome | None:
    """A method against `fd`. Its miss is their distance over the sum of their errors."""
    problem, tol = combination(seed), _CHECKED[method][0]
    found, refusal = attempt(problem, method, tol=tol, seed=seed, budget=_BUDGETS[method])
    anchor, _ = attempt(problem, "fd", tol=tol / 20, budget=_BUDGETS["fd"])
    linear, _ = attempt(dataclasses.replace(problem, driver=_DRIVERS[0]), "fd", tol=tol / 4, budget=_BUDGETS["fd"])
    if found is None or anchor is None or linear is None:
        return None
    errors = found.error + anchor.error + 1e-9
    # Under the first driver, and where another's nonlinear term never acts, the problem is linear.
    acts = abs(anchor.value - linear.value) > anchor.error + linear.error
    needed = needed_accuracy(anchor.value, linear.value if acts else None)
    return Outcome(abs(found.value - anchor.value) / errors, bool(errors <= needed), bool(refusal))


def _combinations(report: Report, method: str) -> Row:
    seeds = range(FIRST_SEED, FIRST_SEED + report.count(60, quick=6))
    taken = [(seed, method) for seed in seeds if method in capable_methods(combination(seed))]
    tally = Tally([each and Outcome(*each) for each in report.rows("combinations", meeting, taken)])
    return report.coverage(method, "terms in combination, against fd", tally, _CHECKED[method][1])


def run(report: Report) -> None:
    rows = []
    for name, among, method, count in _EXACT:
        rows += judge(report, name, among, method, range(FIRST_SEED, FIRST_SEED + report.count(count, quick=11)))
    rows += [_combinations(report, method) for method in _CHECKED]
    report.table("contracts-criteria", "The criteria", rows)

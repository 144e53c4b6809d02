"""Contracts: each term against its exact value, and random combinations of them, family against family."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

import fdbsde
from fdbsde import SDE, Barrier, BlackScholes, Cancel, Curve, Event, Exercise, Problem
from fdbsde.solving.dispatch import capable_methods

from .hard.trials import SUMMARY, Trial, share_covered, summary, trial, worst_miss
from .report import Report
from .verdicts import Row, Target

# No constant was set on these seeds.
FIRST_SEED = 30_000
# For each method that is checked against `fd`: its tolerance, and the least share of the problems that must agree.
_CHECKED = {"lattice": (0.02, 0.98), "regression": (0.15, 0.93)}
_EXACT = {
    "fd on a line": ("contracts", "fd", 1000),
    "lattice on a line": ("contracts", "lattice", 500),
    "fd in a plane": ("planes", "fd", 440),
    "fd with a control or jumps": ("control", "fd", 300),
}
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


class Meeting(NamedTuple):
    """A method's distance from `fd` over the sum of their errors, and its own error. NaN if it has no answer."""

    seed: int
    miss: float
    error: float


def _best(problem: Problem, method: str, tol: float, seed: int) -> fdbsde.Solution:
    try:
        return fdbsde.solve(problem, method, tol=tol, seed=seed, budget=_BUDGETS[method])
    except fdbsde.ToleranceError as missed:
        return missed.solution


def meeting(seed: int, method: str) -> Meeting:
    problem, tol = combination(seed), _CHECKED[method][0]
    try:
        found, anchor = _best(problem, method, tol, seed), _best(problem, "fd", tol / 20, seed)
    except fdbsde.SolverError:
        return Meeting(seed, math.nan, math.nan)
    errors = found.error + anchor.error + 1e-9
    return Meeting(seed, abs(found.value - anchor.value) / errors if errors < math.inf else math.nan, found.error)


def _exact_values(report: Report) -> list[Row]:
    rows, cells = [], []
    for name, (among, method, count) in _EXACT.items():
        seeds = range(FIRST_SEED, FIRST_SEED + (11 if report.quick else count))
        trials = [Trial(*row) for row in report.rows("contracts", trial, [(seed, method, among) for seed in seeds])]
        cells.append([name, *summary(trials)])
        enough = None if report.quick else Target(1, 0.01)
        rows.append(
            Row(f"{name}: share of the answers covered (0.99 or more)", share_covered(trials), 0, reference=enough)
        )
        rows.append(Row(f"{name}: worst miss / error (up to 5)", worst_miss(trials), 0, reference=Target(0, 5)))
    report.plain_table("contracts-exact", "Against exact values", ["method", *SUMMARY], cells)
    return rows


def _combinations(report: Report) -> list[Row]:
    rows, cells = [], []
    for method, (_, least) in _CHECKED.items():
        seeds = range(FIRST_SEED, FIRST_SEED + (6 if report.quick else 60))
        taken = [(seed, method) for seed in seeds if method in capable_methods(combination(seed))]
        _, misses, errors = np.array(report.rows("combinations", meeting, taken), dtype=float).T
        answered = misses[np.isfinite(misses)]
        agreed = float(np.mean(answered <= 1))
        figures = [f"{agreed:.1%}", f"{answered.max():.2g}", f"{np.nanmedian(errors):.2g}"]
        cells.append([method, str(len(taken)), str(len(taken) - len(answered)), *figures])
        enough = None if report.quick else Target(1, 1 - least)
        rows.append(Row(f"{method}: share that agrees with fd ({least} or more)", agreed, 0, reference=enough))
    header = ["method", "problems taken", "no answer", "agree", "worst distance / errors", "median error"]
    report.plain_table("contracts-combined", "Terms in combination, against fd", header, cells)
    return rows


def run(report: Report) -> None:
    rows = [*_exact_values(report), *_combinations(report)]
    report.table("contracts-criteria", "The criteria", rows, "So few problems cannot judge a share." * report.quick)

"""Cross-validation: every Monte Carlo method against finite differences and the lattice.

The drivers are strong enough to move each answer by many error bars; the value without a driver stands beside it.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

import fdbsde
from fdbsde import BlackScholes, Exercise, Problem
from fdbsde.solving.dispatch import capable_methods

from .known_grids import on_geometric_mean
from .report import Report
from .verdicts import ALLOWANCE, Row, Target

DETERMINISTIC = ("fd", "lattice")
DRIVERS: dict[str, Any] = {
    "funding": fdbsde.Funding(lend=0.01, borrow=0.2),
    "coherent": fdbsde.Coherent(rate=0.03, aversion=0.5),
    "default": fdbsde.DefaultRisk(rate=0.03, recovery=0.2, thresholds=[2, 12], intensities=[0.6, 0.05]),
    "margin": fdbsde.Margin(rate=0.03, spread=0.6, level=0.99, period=0.04, reference="exogenous"),
}
# The tolerance and the budget, by whether the run is quick.
_SIZES = {True: (0.2, 1e8), False: (0.04, 1e9)}
PAYOFFS = {"spread": "max(G - 90, 0) - 1.5*max(G - 110, 0)", "put": "max(105 - G, 0)"}


class Case(NamedTuple):
    """`reduced` is a one-dimensional problem with the same value, if there is one."""

    label: str
    problem: Problem
    reduced: Problem | None = None


def _line(driver: str, payoff: str, dates: int | None) -> Problem:
    model = BlackScholes(spot=100, drift=0.05, volatility=0.25)
    exercise = Exercise(dates) if dates else None
    return Problem(
        model=model,
        maturity=1,
        terminal=PAYOFFS[payoff],
        driver=DRIVERS[driver],
        exercise=exercise,
        parameters={"G": "x"},
    )


def cases(quick: bool) -> Iterator[Case]:
    """Every driver meets every dimension, and payoffs and exercise alternate over them."""
    for i, driver in enumerate(DRIVERS):
        for j, d in enumerate((1, 2, 3, 5, 20, 100)):
            if quick and j != (0, 1, 4, 0)[i]:
                continue
            payoff, dates = list(PAYOFFS)[(i + j) % 2], 4 if (i + j // 2) % 2 and driver != "margin" else None
            line = _line(driver, payoff, dates)
            label = f"d = {d}, {driver}, {'Bermudan' if dates else 'European'} {payoff}"
            if d in (2, 3) or (d == 5 and not dates):
                model = BlackScholes(
                    spot=np.linspace(95, 105, d), drift=0.05, volatility=np.linspace(0.2, 0.3, d), correlation=0.5
                )
                yield Case(f"{label} on the mean", dataclasses.replace(line, model=model, parameters={"G": "mean(x)"}))
            else:
                several, one = on_geometric_mean(line, np.linspace(95, 105, d) if d > 1 else [100], 0.25, 0.5)
                yield Case(label + " on the geometric mean" * (d > 1), several, one)


def _best(problem: Problem, method: str, **keys: Any) -> fdbsde.Solution:
    try:
        return fdbsde.solve(problem, method, seed=1, **keys)
    except fdbsde.ToleranceError as missed:
        return missed.solution


def _bounds(problem: Problem, quick: bool) -> fdbsde.Solution:
    """Its interval is for a scheme of first order, so it is widened by the change from half as many steps."""
    sizes = {"paths": 256, "inner": 16, "training": 2**13} if quick else {}
    coarse = _best(problem, "bounds", **sizes)
    fine = _best(problem, "bounds", steps=2 * coarse.diagnostics["steps"], **sizes)
    return dataclasses.replace(fine, error=fine.error + abs(fine.value - coarse.value))


def _methods(case: Case, quick: bool) -> Iterator[str]:
    d, anchor = case.problem.dimension, _anchor(case)
    for method in capable_methods(case.problem):
        # In several dimensions, fd may check itself on the problem reduced to one.
        redundant = (method == "lattice" and d > 3) or (method == anchor and not (case.reduced and d > 1))
        # In many dimensions the two runs of `bounds` take minutes.
        if not redundant and not (method == "bounds" and d > (1 if quick else 5)):
            yield method


def _anchor(case: Case) -> str:
    return "fd" if (case.reduced or case.problem).dimension <= 3 else "lattice"


@functools.cache
def _references(label: str, quick: bool) -> tuple[Case, fdbsde.Solution, float]:
    """A case, its deterministic solution, and its value without a driver."""
    case, (tol, budget) = next(case for case in cases(quick) if case.label == label), _SIZES[quick]
    exact, anchor = case.reduced or case.problem, _anchor(case)
    driverless = _best(dataclasses.replace(exact, driver=0), anchor, tol=tol, budget=1e8)
    reference = _best(exact, anchor, tol=tol / 4, budget=budget * (30 if anchor == "lattice" else 1))
    if not np.isfinite(reference.error):
        raise fdbsde.SolverError(f"the reference for {label} has no error estimate, so anything would agree with it")
    return case, reference, driverless.value


def _row(label: str, method: str, quick: bool) -> Row:
    (case, reference, driverless), (tol, budget) = _references(label, quick), _SIZES[quick]
    found = _bounds(case.problem, quick) if method == "bounds" else _best(case.problem, method, tol=tol, budget=budget)
    label = f"{label} (no driver: {driverless:.2f}): {method} against {reference.method}"
    if method == "nested" and found.omits:
        label += f", without the error of its {' and '.join(found.omits)}"
    error = found.error * (1 if method in DETERMINISTIC else ALLOWANCE)
    return Row(label, found.value, error, reference=Target(reference.value, reference.error))


def run(report: Report) -> None:
    quick = report.quick
    rows = report.rows(
        "cross", _row, [(case.label, method, quick) for case in cases(quick) for method in _methods(case, quick)]
    )
    report.table(
        "cross-validation", "Each method against a deterministic one", rows, "Sampling errors are shown at 99.9%."
    )

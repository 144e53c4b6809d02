"""Cross-validation: every Monte Carlo method against finite differences and the lattice.

The drivers are strong enough to move each answer by many error bars; the value without a driver stands beside it.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

import fdbsde
from fdbsde import BlackScholes, Exercise, Problem
from fdbsde.solving import capable_methods

from .known_grids import on_geometric_mean
from .report import Report, Row, Target

DETERMINISTIC = ("fd", "lattice")
# From a 95% error to 99.9%, so that a matrix of sound results is rarely flagged.
ALLOWANCE = 3.29 / 1.96
DRIVERS: dict[str, Any] = {
    "funding": fdbsde.Funding(lend=0.01, borrow=0.2),
    "coherent": fdbsde.Coherent(rate=0.03, aversion=0.5),
    "default": fdbsde.DefaultRisk(rate=0.03, recovery=0.2, thresholds=[2, 12], intensities=[0.6, 0.05]),
    "margin": fdbsde.Margin(rate=0.03, spread=0.6, level=0.99, period=0.04, reference="exogenous"),
}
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


def run(report: Report) -> None:
    rows, (tol, budget) = [], (0.2, 1e8) if report.quick else (0.04, 1e9)
    for case in cases(report.quick):
        problem, exact = case.problem, case.reduced or case.problem
        anchor = "fd" if exact.dimension <= 3 else "lattice"
        reference = _best(exact, anchor, tol=tol / 4, budget=budget)
        driverless = _best(dataclasses.replace(exact, driver=0), anchor, tol=tol, budget=1e8).value
        for method in capable_methods(problem):
            if method == "bounds" and problem.dimension > (1 if report.quick else 5):
                continue  # Its steps grow with the square of the dimension.
            if (method == "lattice" and (problem.dimension > 3 or method == anchor)) or (
                method == "fd" and exact is problem
            ):
                continue
            found = (
                _bounds(problem, report.quick) if method == "bounds" else _best(problem, method, tol=tol, budget=budget)
            )
            error = found.error * (1 if method in DETERMINISTIC else ALLOWANCE)
            label = f"{case.label} (no driver: {driverless:.2f}): {method} against {anchor}"
            label += f", without the error of its {' and '.join(found.omits)}" * (
                method == "nested" and bool(found.omits)
            )
            rows.append(Row(label, found.value, error, reference=Target(reference.value, reference.error)))
    report.table("cross-validation", "Cross-validation", rows, "Sampling errors are shown at 99.9%.")

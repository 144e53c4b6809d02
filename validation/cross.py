"""Cross-validation: every Monte Carlo method against finite differences and the lattice.

The drivers are strong, and a row must resolve a quarter of what the nonlinear term adds to the value.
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

from .cross_picture import picture
from .known_grids import on_geometric_mean
from .outcomes import linear_part, solved_row
from .report import Report
from .verdicts import ALLOWANCE as ALLOWANCE
from .verdicts import Row, Target, needed_accuracy

DIMENSIONS = (1, 2, 3, 5, 20, 100)
DRIVERS: dict[str, Any] = {
    "funding": fdbsde.Funding(lend=0.01, borrow=0.2),
    "coherent": fdbsde.Coherent(rate=0.03, aversion=0.5),
    "default": fdbsde.DefaultRisk(rate=0.03, recovery=0.2, thresholds=[2, 12], intensities=[0.6, 0.05]),
    "margin": fdbsde.Margin(rate=0.03, spread=0.6, level=0.99, period=0.04, reference="exogenous"),
}
# Each method's tolerance, as a share of the accuracy that its row needs. Half leaves room to widen a 95% error to
# 99.9%, and the methods that can afford less are asked for less. `bounds` runs at its default sizes.
_TOLERANCES = {
    "fd": 0.05,
    "lattice": 0.2,
    "regression": 0.2,
    "linearised": 0.05,
    "stratified": 0.5,
    "nested": 0.5,
    "bounds": None,
}
# By whether the run is quick.
_BUDGETS = {True: 1e8, False: 1e9}
_NOTE = (
    "Sampling errors are shown at 99.9%. The effect is what the driver's nonlinear term adds to the value. Each solve "
    "has a budget of some seconds, far below the default. One that misses its tolerance within that is refused."
)
PAYOFFS = {"spread": "max(G - 90, 0) - 1.5*max(G - 110, 0)", "put": "max(105 - G, 0)"}


class Case(NamedTuple):
    """`reduced` is a one-dimensional problem with the same value, if there is one."""

    label: str
    driver: str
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
        # The seller of a put always lends, which would leave the problem linear.
        side="buyer" if (driver, payoff) == ("funding", "put") else "seller",
        parameters={"G": "x"},
    )


def cases(quick: bool) -> Iterator[Case]:
    """Every driver meets every dimension, and payoffs and exercise alternate over them."""
    for i, driver in enumerate(DRIVERS):
        for j, d in enumerate(DIMENSIONS):
            if quick and j != (0, 1, 4, 0)[i]:
                continue
            payoff, dates = list(PAYOFFS)[(i + j) % 2], 4 if (i + j // 2) % 2 and driver != "margin" else None
            line = _line(driver, payoff, dates)
            label = f"d = {d}, {driver}, {'Bermudan' if dates else 'European'} {payoff}"
            if d in (2, 3) or (d == 5 and not dates):
                model = BlackScholes(
                    spot=np.linspace(95, 105, d), drift=0.05, volatility=np.linspace(0.2, 0.3, d), correlation=0.5
                )
                on_mean = dataclasses.replace(line, model=model, parameters={"G": "mean(x)"})
                yield Case(f"{label} on the mean", driver, on_mean)
            else:
                several, one = on_geometric_mean(line, np.linspace(95, 105, d) if d > 1 else [100], 0.25, 0.5)
                yield Case(label + " on the geometric mean" * (d > 1), driver, several, one)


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
    """A case, its deterministic solution, and its value without the nonlinear term."""
    case = next(case for case in cases(quick) if case.label == label)
    exact, anchor = case.reduced or case.problem, _anchor(case)
    tol, budget = (0.01, 1e9) if anchor == "fd" else (0.15, 3e10)
    reference = fdbsde.solve(exact, anchor, tol=tol, budget=budget)
    return case, reference, fdbsde.solve(linear_part(exact), anchor, tol=max(tol, 0.05), budget=budget).value


def _bounds(label: str, problem: Problem, reference: Target, needed: float, quick: bool) -> Row:
    """Its interval is for a scheme of first order, so it is widened by the change from half as many steps."""
    sizes: dict[str, Any] = {"paths": 256, "inner": 16, "training": 2**13} if quick else {}
    coarse = fdbsde.solve(problem, "bounds", seed=1, **sizes)
    steps = 2 * coarse.diagnostics["steps"]
    fine = solved_row(label, problem, "bounds", reference, needed, seed=1, steps=steps, **sizes)
    return fine if fine.refusal else dataclasses.replace(fine, error=fine.error + abs(fine.ours - coarse.value))


def _omitted(found: fdbsde.Solution) -> str:
    return f"its error leaves out {' and '.join(found.omits)}" if found.omits else ""


def _row(label: str, method: str, quick: bool) -> Row:
    case, anchor, linear = _references(label, quick)
    reference, needed = Target(anchor.value, anchor.error), needed_accuracy(anchor.value, linear)
    label = f"{label} (effect {anchor.value - linear:+.2f}): {method} against {anchor.method}"
    if (share := _TOLERANCES[method]) is None:
        return _bounds(label, case.problem, reference, needed, quick)
    options = {"tol": share * needed, "budget": _BUDGETS[quick], "seed": 1}
    return solved_row(label, case.problem, method, reference, needed, _omitted, **options)


def run(report: Report) -> None:
    pairs = [(case, method) for case in cases(report.quick) for method in _methods(case, report.quick)]
    rows = report.rows("cross", _row, [(case.label, method, report.quick) for case, method in pairs])
    report.table("cross-validation", "Each method against a deterministic one", rows, _NOTE)
    placed = {
        (method, case.problem.dimension, case.driver): row for (case, method), row in zip(pairs, rows, strict=True)
    }
    report.figure("cross-validation", picture(placed, list(_TOLERANCES), DIMENSIONS, list(DRIVERS)), in_summary=True)

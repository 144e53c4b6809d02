"""Theorem 3.1: how the four valuation rules approach each other as the margin period shrinks."""

from __future__ import annotations

from itertools import pairwise

import numpy as np
from matplotlib.figure import Figure

import fdbsde

from ..report import Report
from ..verdicts import Row, needed_accuracy
from . import references
from .problems import PAYOFFS, PERIOD, SPREAD, contract

_RULES = ("none", "exogenous", "gaussian", "cvar")
# The theorem bounds squared norms by period, period^2 and period^2.
_RATES = (0.5, 1.0, 1.0)
_CVAR_NOTE = (
    "The paper does not solve this equation; the reference is a separate explicit scheme. A row needs a quarter of the "
    "distance from the paper's Gaussian approximation."
)


def _value(kind: str, rule: str, period: float, tol: float) -> fdbsde.Solution:
    problem = contract(kind, 20, rule.replace("none", "gaussian"), SPREAD * (rule != "none"), period)
    return fdbsde.solve(problem, "fd", tol=tol if rule == "cvar" else 1e-7)


def run(report: Report) -> None:
    tol = 2e-5 if report.quick else 1e-5
    rows = []
    for kind in PAYOFFS:
        solution, truth = _value(kind, "cvar", PERIOD, tol), references.by_differences(kind, 20, cvar=True)[0]
        needed = needed_accuracy(truth.value, references.gaussian(kind, 20)[0].value)
        rows.append(Row(kind, solution.value, solution.error, reference=truth, needed=needed))
    report.table("margin-cvar", "Equation (3.2) itself, with the true conditional CVaR, K = 20", rows, _CVAR_NOTE)

    periods = 0.08 / 2.0 ** np.arange(3 if report.quick else 4)
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    kinds, rows = ["call"] if report.quick else ["call", "put"], []
    for kind, axes in zip(kinds, figure.subplots(1, len(kinds), squeeze=False)[0], strict=True):
        values = np.array([[_value(kind, rule, period, tol).value for period in periods] for rule in _RULES])
        for (first, second), gaps, rate in zip(pairwise(_RULES), np.abs(np.diff(values, axis=0)), _RATES, strict=True):
            measured = float(np.log2(gaps[-2] / gaps[-1]))
            rows.append(Row.between(f"{kind}: {second} against {first}", measured, rate - 0.1, rate + 0.1))
            axes.loglog(periods, gaps, "o-", label=f"{second} against {first}: rate {measured:.2f}")
        axes.set(xlabel="margin period", ylabel="difference in price", title=f"{kind}, K = 20")
        axes.legend()
    figure.suptitle("Theorem 3.1: the rates are 1/2, 1 and 1")
    report.table("margin-rates", "Theorem 3.1: rates in the margin period, between the two shortest", rows)
    report.figure("margin-rates", figure)

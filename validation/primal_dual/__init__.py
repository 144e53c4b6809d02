"""Bender, Schweizer and Zhuo (2014): Figure 1 and Tables 1 to 3, with their bases and sample sizes."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import fdbsde

from ..exact import Array
from ..report import Report
from ..verdicts import Row, Target
from . import published
from .bases import VOLATILITY, Claim, Fitted

SPREAD = Claim(0.25, 0.05, 1.0, ((95.0, 1.0), (115.0, -2.0)))
WORST = Claim(1.0, 0.02, -1.0, ((0.0, 1.0),))
_LINEAR = "-0.01*y - 0.2*sum(z)"
ENVELOPES: dict[str, dict[str, Any]] = {
    "fully generic": {"lipschitz": (0.06, 0.2)},
    "semi-generic": {"envelope": tuple(f"{_LINEAR} + 0.05*{side}(5*sum(z) - y, 0)" for side in ("min", "max"))},
}


def _funding(y: Array, z: Array) -> Array:
    held = z.sum(axis=1) / VOLATILITY
    return -0.01 * y - 0.04 * held + 0.05 * np.maximum(held - y, 0)


def _default(recovery: float, y: Array, z: Array) -> Array:
    return -0.02 * y - (1 - recovery) * np.interp(y, [54, 90], [0.2, 0.02]) * y


def _spread(steps: int, scheme: str, paths: int, functions: int) -> tuple[fdbsde.Problem, Fitted]:
    bermudan = functions == 6
    claim = dataclasses.replace(SPREAD, dates=4 if bermudan else 1)
    fitted = Fitted(claim, _funding, steps, paths, functions == 7, scheme == "MB")
    return fdbsde.load("funding-max-spread-5" + "-bermudan" * bermudan), fitted


def _bounds(problem: fdbsde.Problem, fitted: Fitted | None, steps: int, **options: Any) -> fdbsde.Solution:
    return fdbsde.solve(problem, "bounds", steps=steps, approximation=fitted, seed=1, **options)


def _row(label: str, found: fdbsde.Solution, theirs: published.Estimates) -> Row:
    low, high = theirs[0] - 1.96 * theirs[2], theirs[1] + 1.96 * theirs[3]
    ours = "{lower:.4f} ({lower_error:.4f}) to {upper:.4f} ({upper_error:.4f})".format(**found.diagnostics)
    label = f"{label}: {ours}, {2 * found.error / (high - low):.2f} of their width"
    return Row(label, found.value, found.error, Target((low + high) / 2, (high - low) / 2))


def _figure_1(report: Report, share: float) -> None:
    (problem, fitted), counts = _spread(40, "MB", 1000, 7), (10, 30) if report.quick else (100, 200, 400, 700, 1000)
    axes = (figure := Figure(figsize=(6.5, 4), layout="constrained")).subplots()
    for control, label in ((False, "upper, no inner control variate"), (True, "upper, with it")):
        runs = [_bounds(problem, fitted, 40, paths=int(2000 * share), inner=n, control=control) for n in counts]
        axes.plot(counts, [run.diagnostics["upper"] for run in runs], "o-", label=label)
    axes.plot(counts, [run.diagnostics["lower"] for run in runs], "o-", label="lower")
    axes.set(
        xlabel="inner paths", ylabel="estimate", title=f"Figure 1, with {runs[0].diagnostics['paths']} outer paths"
    )
    axes.legend()
    report.figure("primal-dual-figure-1", figure)


def run(report: Report) -> None:
    # The quick run keeps n = 40 and the cheap regressions, on fewer paths.
    all_steps, share = ((40,), 0.0128) if report.quick else (published.STEPS, 1.0)
    note = "Each row meets the paper's 95% interval." + " On fewer paths than the paper's." * report.quick

    def first(scheme: str, paths: int, functions: int, steps: int) -> Row:
        found = _bounds(*_spread(steps, scheme, paths, functions), steps, paths=int(10_000 * share), inner=100)
        label = f"{scheme}{' Bermudan' * (functions == 6)}, {paths} paths, {functions} functions, n = {steps}"
        return _row(label, found, published.TABLE_1[scheme, paths, functions][steps // 40 - 1])

    def second(thirds: int, steps: int) -> Row:
        problem = fdbsde.load("default-risk-5")
        problem = dataclasses.replace(problem, driver=dataclasses.replace(problem.driver, recovery=thirds / 3))
        fitted = Fitted(WORST, functools.partial(_default, thirds / 3), steps, int(100_000 * share), False, False)
        sizes = {"paths": int(4000 * share), "inner": 50 if report.quick else 1000}
        found = _bounds(problem, fitted, steps, envelope="generic", **sizes)
        return _row(f"recovery {thirds}/3, n = {steps}", found, published.TABLE_2[thirds][steps // 40 - 1])

    def third(kind: str, steps: int) -> Row:
        problem, fitted = _spread(steps, "MB", 1000, 7)
        sizes = {"paths": int(1000 * share), "inner": 50 if report.quick else 1000}
        found = _bounds(problem, fitted, steps, **sizes, **ENVELOPES[kind])
        return _row(f"{kind}, n = {steps}", found, published.TABLE_3[kind][steps // 40 - 1])

    fits = [key for key in published.TABLE_1 if key[1] <= 10**4 or not report.quick]
    for number, title, row, keys in (
        (1, "two interest rates", first, fits),
        (2, "default risk", second, [(thirds,) for thirds in range(3)]),
        (3, "generic envelopes", third, [(kind,) for kind in ENVELOPES]),
    ):
        name = f"primal-dual-table-{number}"
        rows = report.rows(name, row, [(*key, steps) for key in keys for steps in all_steps])
        report.table(name, f"Bender, Schweizer and Zhuo (2014), Table {number}: {title}", rows, note)
    _figure_1(report, share)
    if not report.quick:
        best = _bounds(fdbsde.load("funding-max-spread-5"), None, 40, paths=2**13, inner=400, training=2**19)
        row_of_best = _row("our own basis, n = 40", best, published.TABLE_1["MB", 1000, 7][0])
        report.table("primal-dual-own-basis", "The funding example with our own basis", [row_of_best])

"""Every number of Tables 1-5 against our finite differences, and Figures 1-3."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

import fdbsde
from fdbsde import Solution

from ..report import Report
from ..verdicts import OwnError, Row, Target, needed_accuracy, printed
from . import own_errors, published, references
from .problems import SPREAD, closed_form, contract

_OURS = "Ours is always by finite differences, whatever the paper's column."
_CLOSED_FORM = "The reference is the closed form of Remark 4.1."


@functools.cache
def solved(kind: str, strike: float, reference: str = "gaussian", spread: float = SPREAD) -> Solution:
    return fdbsde.solve(contract(kind, strike, reference, spread), "fd", tol=1e-7)


def _ours(solution: Solution) -> list[Target]:
    """The price and the delta."""
    assert solution.delta_error is not None
    return [Target(solution.value, solution.error), Target(float(solution.delta[0]), float(solution.delta_error[0]))]


def _pair(
    label: str,
    ours: Sequence[Target],
    paper: Sequence[str],
    truths: Sequence[Target],
    without_margin: Sequence[float | None] = (None, None),
    own: Sequence[OwnError | None] = (None, None),
) -> list[Row]:
    """A row for the price and one for the delta."""
    return [
        Row(
            f"{label} {name}",
            ours[k].value,
            ours[k].slack,
            printed(paper[k]),
            truths[k],
            needed=needed_accuracy(truths[k].value, without_margin[k]),
            own_error=own[k],
        )
        for k, name in enumerate(("price", "delta"))
    ]


def _gaussian(report: Report, number: int, kind: str, table: Mapping[int, tuple[str, ...]]) -> None:
    rows = []
    for strike, paper in table.items():
        free, truths = closed_form(kind, strike, spread=0), references.gaussian(kind, strike)
        ours, label = _ours(solved(kind, strike)), f"K = {strike},"
        exactly = [Target(value, 1e-12) for value in free]
        rows += _pair(f"{label} B-S R = 0", _ours(solved(kind, strike, spread=0)), paper[:2], exactly)
        if kind != "butterfly":
            rows += _pair(f"{label} B-S R = 0.02", ours, paper[2:4], truths, free)
        rows += _pair(f"{label} FD", ours, paper[-4:-2], truths, free, own_errors.of_differences(kind, strike))
        own = [own_errors.of_interval(paper[k], truths[k].value - free[k]) for k in (-2, -1)]
        rows += _pair(f"{label} SRMDP", ours, paper[-2:], truths, free, own)
    source = "With margin, the reference is a separate explicit scheme." if kind == "butterfly" else _CLOSED_FORM
    report.table(f"margin-table-{number}", f"Table {number}: {kind} options", rows, f"{_OURS} {source}")


def _costs(report: Report) -> None:
    rows = []
    for (kind, strike), paper in published.TABLE_4.items():
        both = zip(_ours(solved(kind, strike)), _ours(solved(kind, strike, spread=0)), strict=True)
        ours = [Target(costly.value - free.value, costly.slack + free.slack) for costly, free in both]
        costs = np.subtract(closed_form(kind, strike), closed_form(kind, strike, spread=0)).tolist()
        truths = [Target(cost, 1e-12) for cost in costs]
        rows += _pair(f"{kind}, K = {strike}, B-S", ours, paper[:2], truths, (0, 0))
        own = [own_errors.of_interval(text, cost) for text, cost in zip(paper[2:], costs, strict=True)]
        rows += _pair(f"{kind}, K = {strike}, SRMDP", ours, paper[2:], truths, (0, 0), own)
    report.table("margin-table-4", "Table 4: what margin adds", rows, f"{_OURS} {_CLOSED_FORM}")


def _exogenous(report: Report) -> None:
    rows = []
    for (kind, strike), paper in published.TABLE_5.items():
        free, truths = closed_form(kind, strike, spread=0), references.exogenous(kind, strike)
        ours, label = _ours(solved(kind, strike, "exogenous")), f"{kind}, K = {strike},"
        rows += _pair(f"{label} FD", ours, paper[:2], truths, free, own_errors.of_differences(kind, strike))
        own = [own_errors.of_interval(text) for text in paper[2:]]
        rows += _pair(f"{label} nested MC", ours, paper[2:], truths, free, own)
    note = f"{_OURS} The reference is a closed form for calls and puts, and a quadrature of (3.7) for butterflies."
    report.table("margin-table-5", "Table 5: margin from the margin-free hedge", rows, note)


def _papers_scheme(report: Report) -> None:
    cells = []
    for points in (1001, 10_001) if report.quick else (1001, 10_001, 100_001, 1_000_001):
        errors = []
        for kind in ("call", "put"):
            sizes = {"points": points, "steps": 1000, "domain": (1e-6, 80)}
            own = fdbsde.solve(contract(kind, 20), fdbsde.FiniteDifferences(scheme="one-sided", **sizes))
            errors.append(f"{own.value - closed_form(kind, 20)[0]:+.1e}")
        cells.append([str(points), *errors])
    title = "The error of the paper's own scheme at K = 20, on its domain and with its 1000 steps"
    note = (
        "On fine meshes undamped Crank-Nicolson rings at the strike, and the explicit |dv/dx| turns that into a bias."
    )
    report.plain_table("margin-own-scheme", title, ["points", "call", "put"], cells, note)


def _figure(report: Report, number: int, kind: str, table: Mapping[int, tuple[str, ...]]) -> None:
    figure = Figure(figsize=(10, 4), layout="constrained")
    level, slope = figure.subplots(1, 2)
    strikes = np.linspace(min(table), max(table), 7 if report.quick else 37)
    for spread, style in ((0, "--"), (SPREAD, "-")):
        solutions = [solved(kind, float(strike), spread=spread) for strike in strikes]
        levels = [each.value if kind == "butterfly" else each.implied_volatility() for each in solutions]
        level.plot(strikes, levels, style, label=f"R = {spread}")
        slope.plot(strikes, [each.delta[0] for each in solutions], style, label=f"R = {spread}")
    column = 2 if kind == "butterfly" else 4
    slope.plot(list(table), [float(row[column + 1]) for row in table.values()], "kx", label="the paper's FD")
    level.set(xlabel="strike", title="price" if kind == "butterfly" else "implied volatility")
    slope.set(xlabel="strike", title="delta")
    level.legend()
    slope.legend()
    figure.suptitle(f"Figure {number}: {kind} options without and with margin")
    report.figure(f"margin-figure-{number}", figure)


def run(report: Report) -> None:
    for number, (kind, table) in enumerate(published.BY_KIND.items(), 1):
        _gaussian(report, number, kind, table)
        _figure(report, number, kind, table)
    _costs(report)
    _exogenous(report)
    _papers_scheme(report)

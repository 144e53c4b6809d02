"""The closed-form and finite-difference columns of Tables 1-3 and 5, and Figures 1-3."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

import fdbsde
from fdbsde import Solution

from .. import exact
from ..report import Report
from ..verdicts import Row, Target, printed
from . import published
from .problems import LEVEL, MATURITY, PERIOD, RATE, SPOT, SPREAD, VOLATILITY, closed_form, contract

# Deltas carry no error estimate of their own, so they are held to this.
DELTA_ERROR = 2e-6
_FD_MISPRINT = (
    "Misprint: the paper's finite-difference columns are off in the third or fourth decimal, against its own "
    "closed form for calls and puts and against the reference for butterflies."
)


@functools.cache
def solved(kind: str, strike: float, reference: str = "gaussian", spread: float = SPREAD) -> Solution:
    return fdbsde.solve(contract(kind, strike, reference, spread), "fd", tol=1e-7)


def _pair(
    label: str, solution: Solution, paper: Sequence[str], references: Sequence[Target], misprint: str = ""
) -> list[Row]:
    return [
        Row(f"{label} price", solution.value, solution.error, printed(paper[0]), references[0], misprint),
        Row(f"{label} delta", solution.delta[0], DELTA_ERROR, printed(paper[1]), references[1], misprint),
    ]


def _exactly(values: Sequence[float]) -> list[Target]:
    return [Target(value, 1e-12) for value in values]


def _vanillas(report: Report, number: int, kind: str, table: Mapping[int, tuple[str, ...]]) -> None:
    rows = []
    for strike, paper in table.items():
        free, with_margin = _exactly(closed_form(kind, strike, spread=0)), _exactly(closed_form(kind, strike))
        rows += _pair(f"K = {strike}, B-S R = 0", solved(kind, strike, spread=0), paper[0:2], free)
        rows += _pair(f"K = {strike}, B-S R = 0.02", solved(kind, strike), paper[2:4], with_margin)
        rows += _pair(f"K = {strike}, FD", solved(kind, strike), paper[4:6], with_margin, _FD_MISPRINT)
    note = "Ours is always finite differences. The reference is the closed form of Remark 4.1."
    report.table(f"margin-table-{number}", f"Table {number}: {kind}s", rows, note)


def _butterflies(report: Report) -> None:
    rows = []
    for strike, paper in published.TABLE_3.items():
        free = _exactly(closed_form("butterfly", strike, spread=0))
        recomputed = [printed(text) for text in published.RECOMPUTED_BUTTERFLIES[strike]]
        rows += _pair(f"K = {strike}, B-S R = 0", solved("butterfly", strike, spread=0), paper[0:2], free)
        rows += _pair(f"K = {strike}, FD", solved("butterfly", strike), paper[2:4], recomputed, _FD_MISPRINT)
    report.table("margin-table-3", "Table 3: butterflies", rows)


@functools.cache
def exogenous_reference(kind: str, strike: float) -> list[Target]:
    """The price and the delta under (3.7): in closed form, or for a butterfly by quadrature of the margin-free |Z|."""
    if kind != "butterfly":
        return _exactly(closed_form(kind, strike, "exogenous"))
    abscissae, weights = np.polynomial.legendre.leggauss(64)
    unit, weights = (abscissae + 1) / 2, weights / 2
    # In the root of the time to maturity, where the integrand is smooth, on either side of the last period.
    cut, end = math.sqrt(PERIOD), math.sqrt(MATURITY)
    roots = np.concatenate([cut * unit, cut + (end - cut) * unit])[:, None]
    measure = np.concatenate([cut * weights, (end - cut) * weights]) * 2 * roots[:, 0] * np.minimum(roots[:, 0], cut)
    t, normal = MATURITY - roots**2, np.linspace(-9, 9, 20001)

    def price(spot: float) -> float:
        x = spot * np.exp((RATE - VOLATILITY**2 / 2) * t + VOLATILITY * np.sqrt(t) * normal)
        d1 = [
            (np.log(x / (strike + k)) + (RATE + VOLATILITY**2 / 2) * roots**2) / (VOLATILITY * roots)
            for k in (-2, 0, 2)
        ]
        z = VOLATILITY * x * (exact.ndtr(d1[0]) - 2 * exact.ndtr(d1[1]) + exact.ndtr(d1[2]))
        density = np.exp(-(normal**2) / 2)
        cost = measure @ (np.exp(-RATE * t) * np.abs(z)) @ density / density.sum()
        calls = [exact.black_scholes(1, spot, strike + k, MATURITY, RATE, VOLATILITY)[0] for k in (-2, 0, 2)]
        return calls[0] - 2 * calls[1] + calls[2] + SPREAD * exact.normal_cvar(LEVEL) * cost

    return [Target(price(SPOT), 1e-7), Target((price(SPOT + 0.01) - price(SPOT - 0.01)) / 0.02, 1e-6)]


def _exogenous(report: Report) -> None:
    rows = []
    for (kind, strike), paper in published.TABLE_5.items():
        solution = solved(kind, strike, "exogenous")
        rows += _pair(
            f"{kind}, K = {strike}, FD", solution, paper[0:2], exogenous_reference(kind, strike), _FD_MISPRINT
        )
    note = "The reference is a closed form for calls and puts, and a quadrature of (3.7) for butterflies."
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
    _vanillas(report, 1, "call", published.TABLE_1)
    _vanillas(report, 2, "put", published.TABLE_2)
    _butterflies(report)
    _exogenous(report)
    _papers_scheme(report)
    _figure(report, 1, "call", published.TABLE_1)
    _figure(report, 2, "put", published.TABLE_2)
    _figure(report, 3, "butterfly", published.TABLE_3)

"""Ruszczynski and Yao: Tables 1-2 and Figures 1-4."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import fdbsde
from fdbsde import BlackScholes, Coherent, Problem

from . import exact
from .outcomes import solved_row
from .report import Report
from .verdicts import Row, Target, needed_accuracy, printed

HORIZON, EXPIRY, RATE, DRIFT = 0.2, 0.75, 0.03, 0.08
AVERSIONS = (0.1, 0.3, 0.4, 0.6, 0.8, 1.0)
# Table 1's step sizes, less the first, which exceeds the horizon; and its last row.
STEP_SIZES = (0.2, 0.1, 0.08, 0.05, 0.04, 0.02, 0.01, 0.008, 0.005, 0.004, 0.002, 0.001, 0.0008, 0.0005, 0.0004)
FINEST_ROW = ("0.10901", "0.54057", "0.75515", "1.18127", "1.60260", "2.01833")
_NOT_REPRODUCED = (
    "No number of this paper is reproduced. Table 1 does not follow from the stated data, for a put or a call, with "
    "either of its constants, and we do not know why. Its other numbers were not available to us."
)
# For section 6.2: each spot, and its volatility.
_ASSETS = {50: 0.2, 60: 0.25, 70: 0.3, 80: 0.25, 90: 0.2}


def long_put(aversion: float, strike: float = 95, volatility: float = 0.2) -> Problem:
    """Section 6.1: the loss on a long put at the risk horizon, with the driver aversion |z|."""
    price = np.vectorize(lambda t, x: exact.black_scholes(-1, x, strike, EXPIRY - t, RATE, volatility)[0])
    model = BlackScholes(spot=100, drift=DRIFT, volatility=volatility)
    return fdbsde.two_stage(price, model=model, horizon=HORIZON, driver=Coherent(aversion=aversion))


def exact_risk(aversion: float, strike: float = 95, volatility: float = 0.2) -> float:
    """The loss rises with the price, so the worst drift is the highest, and the mean of the put is a put again."""
    forward = 100 * np.exp((DRIFT + aversion * volatility - RATE) * HORIZON)
    today, later = (exact.black_scholes(-1, spot, strike, EXPIRY, RATE, volatility)[0] for spot in (100, forward))
    return float(today - later * np.exp(RATE * HORIZON))


def _plain(problem: Problem, steps: int, **options: Any) -> float:
    return fdbsde.solve(problem, "lattice", steps=steps, estimate_error=False, **options).value


def _risk_row(label: str, aversion: float, tol: float, *contract: float) -> Row:
    truth = exact_risk(aversion, *contract)
    needed, problem = needed_accuracy(truth, exact_risk(0, *contract)), long_put(aversion, *contract)
    return solved_row(
        label, problem, "lattice", Target(truth, 1e-12), needed, tol=min(tol, needed / 2), smoothing=False
    )


def _convergence(report: Report) -> None:
    counts = [int(np.ceil(HORIZON / size - 1e-9)) for size in STEP_SIZES]
    values = np.array([[_plain(long_put(aversion), count) for aversion in AVERSIONS] for count in counts])
    cells = [
        [f"{size:g}", str(count), *(f"{v:.5f}" for v in row)]
        for size, count, row in zip(STEP_SIZES, counts, values, strict=True)
    ]
    header = ["step size", "steps", *(f"aversion {aversion}" for aversion in AVERSIONS)]
    report.plain_table("dual-lattice-table-1", "Table 1's layout with our values", header, cells, _NOT_REPRODUCED)
    rows = [
        dataclasses.replace(_risk_row(f"aversion {aversion}", aversion, 1e-5), paper=printed(text))
        for aversion, text in zip(AVERSIONS, FINEST_ROW, strict=True)
    ]
    report.table("dual-lattice-table-1-limits", "Table 1's last row against the limits", rows, _NOT_REPRODUCED)
    figure = Figure(figsize=(6.5, 4.5), layout="constrained")
    axes = figure.subplots()
    for aversion, column in zip(AVERSIONS, values.T, strict=True):
        axes.semilogx(counts, column, ".-", label=f"aversion {aversion}")
        axes.axhline(exact_risk(aversion), color="grey", linewidth=0.5)
    axes.set(xlabel="steps", ylabel="risk", title="Figure 2: convergence to the exact limits (grey)")
    axes.legend(ncols=3, fontsize=8)
    report.figure("dual-lattice-figure-2", figure)


def _surface(report: Report) -> None:
    count = 3 if report.quick else 7
    strikes, volatilities = np.linspace(70, 130, count), np.linspace(0.1, 0.7, count)
    rows = [
        _risk_row(f"K = {strike:g}, volatility {volatility:g}", 0.5, 1e-4, strike, volatility)
        for strike in strikes
        for volatility in volatilities
    ]
    report.table(
        "dual-lattice-table-2",
        "Table 2: the risk surface",
        rows,
        "The paper's table was not available; the grid and the aversion 0.5 are ours.",
    )
    figure = Figure(figsize=(6.5, 5), layout="constrained")
    axes: Any = figure.add_subplot(projection="3d")
    axes.plot_surface(
        *np.meshgrid(strikes, volatilities, indexing="ij"),
        np.reshape([row.ours for row in rows], (count, count)),
        cmap="viridis",
    )
    axes.set(xlabel="strike", ylabel="volatility", zlabel="risk", title="Figure 3: risk by strike and volatility")
    report.figure("dual-lattice-figure-3", figure)


def _stages(report: Report) -> None:
    solution = fdbsde.solve(long_put(0.6), "lattice", steps=8, estimate_error=False)
    figure, random = Figure(figsize=(7.5, 4.5), layout="constrained"), np.random.default_rng(0)
    axes = figure.subplots()
    levels = [solution.nodes(t) for t in np.linspace(0, HORIZON, 9)]
    times = np.concatenate([np.full(level.u.shape, level.t) for level in levels])
    dots = axes.scatter(
        times,
        np.concatenate([level.x[:, 0] for level in levels]),
        c=np.concatenate([level.u for level in levels]),
        zorder=2,
    )
    inner = np.linspace(0, EXPIRY - HORIZON, 56)
    for start in levels[-1].x[::4, 0]:
        walks = np.pad(random.normal(size=(55, 4)).cumsum(axis=0), ((1, 0), (0, 0))) * 0.1
        axes.plot(
            HORIZON + inner, start * np.exp(0.2 * walks + (RATE - 0.02) * inner[:, None]), color="grey", linewidth=0.5
        )
    axes.axvline(HORIZON, color="black", linestyle=":")
    axes.set(xlabel="time", ylabel="price", title="Figure 1: scenarios on the lattice, then repricing")
    figure.colorbar(dots, label="risk at the node")
    report.figure("dual-lattice-figure-1", figure)


def five_assets(side: str, aversion: float = 0.5) -> Problem:
    """Section 6.2. Its volatility matrix and maturity are lost; these are ours."""
    spots = list(_ASSETS)
    model = BlackScholes(spot=spots, drift=RATE, volatility=list(_ASSETS.values()), correlation=0.3)
    driver = Coherent(rate=RATE, aversion=aversion)
    return Problem(
        model=model, maturity=1, terminal="0.2*sum(max(x - K, 0))", driver=driver, side=side, parameters={"K": spots}
    )


def _without_aversion() -> float:
    """The five assets' price is then that of five calls."""
    return 0.2 * sum(exact.black_scholes(1, K, K, 1, RATE, volatility)[0] for K, volatility in _ASSETS.items())


def _bid_and_ask(report: Report) -> None:
    counts = range(2, 7 if report.quick else 17)
    figure, rows, cells = Figure(figsize=(11, 4.3), layout="constrained"), [], []
    for side, axes in zip(("buyer", "seller"), figure.subplots(1, 2), strict=True):
        problem = five_assets(side)
        for scheme in ("dual", "theta"):
            values = [_plain(problem, count, scheme=scheme) for count in counts]
            axes.plot(counts, values, "o-", label=scheme)
            cells += [[side, scheme, str(count), f"{value:.5f}"] for count, value in zip(counts, values, strict=True)]
        if not report.quick:
            theta = fdbsde.solve(problem, "lattice", scheme="theta", smoothing=True, steps=32, levels=5)
            dual = np.array([_plain(problem, count, smoothing=True) for count in (4, 8, 16)])
            axes.axhline(theta.value, color="grey", linewidth=0.7, label="limit")
            (before, limit), reference = 2 * dual[1:] - dual[:-1], Target(theta.value, theta.error)
            label = f"{side}: dual, extrapolated, against theta"
            needed = needed_accuracy(theta.value, _without_aversion())
            rows.append(Row(label, limit, abs(limit - before), reference=reference, needed=needed))
        axes.set(xlabel="steps", ylabel="price", title=f"Figure 4: the {side}'s price")
        axes.legend()
    note = "The volatilities 0.2, 0.25, 0.3, 0.25, 0.2, the correlation 0.3 and the maturity 1 are our own choice."
    report.plain_table(
        "dual-lattice-five-assets", "Five assets: bid and ask", ["side", "scheme", "steps", "price"], cells, note
    )
    if rows:
        report.table("dual-lattice-five-assets-limits", "Five assets: the two schemes' limits", rows, note)
    report.figure("dual-lattice-figure-4", figure)


def run(report: Report) -> None:
    _stages(report)
    _convergence(report)
    _surface(report)
    _bid_and_ask(report)

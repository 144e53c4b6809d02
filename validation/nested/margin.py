"""Section 5.8: the initial margin of 100 puts, against revaluation by Black and Scholes. The paper gives no
volatility; here it is 0.4."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.special import ndtr, ndtri

import fdbsde

from ..exact import Array
from ..report import Report

RATE, VOLATILITY, DATES = 0.01, 0.4, 32


def puts(d: int = 100) -> fdbsde.Problem:
    model = fdbsde.BlackScholes(spot=100, drift=RATE, volatility=VOLATILITY, dimension=d)
    return fdbsde.Problem(model=model, maturity=1, terminal="sum(max(100 - x, 0))", driver=fdbsde.Linear(rate=RATE))


def price(logs: Array, left: float) -> Array:
    """Of each put, from the logarithm of its asset."""
    deviation = VOLATILITY * math.sqrt(max(left, 1e-300))
    above = (logs - math.log(100) + RATE * left) / deviation + deviation / 2
    return 100 * math.exp(-RATE * left) * ndtr(deviation - above) - np.exp(logs) * ndtr(-above)


def revalued_losses(x: Array, t: float, period: float, samples: int) -> Array:
    """For one scenario. Each put's loss is drawn from its own quantiles, which saves pricing each draw."""
    moves = (RATE - VOLATILITY**2 / 2) * period + VOLATILITY * math.sqrt(period) * ndtri((np.arange(1024) + 0.5) / 1024)
    losses = price(np.log(x)[:, None] + moves, 1 - t - period) - price(np.log(x), 1 - t)[:, None]
    chosen = np.random.default_rng(0).integers(1024, size=(len(x), samples), dtype=np.int16)
    return np.take_along_axis(losses, chosen, axis=1).sum(axis=0)


def exact_margin(x: Array, t: float, period: float, level: float) -> float:
    """The expected shortfall in one scenario. The puts are independent, so the laws of their losses are convolved."""
    scores, cells = np.linspace(-6, 6, 601), 4096
    moves = (RATE - VOLATILITY**2 / 2) * period + VOLATILITY * math.sqrt(period) * scores
    losses = price(np.log(x)[:, None] + moves, 1 - t - period) - price(np.log(x), 1 - t)[:, None]
    chances = np.exp(-(scores**2) / 2) / np.exp(-(scores**2) / 2).sum()
    centred = losses - (losses @ chances)[:, None]
    cell = 20 * math.sqrt((centred**2 @ chances).sum()) / cells
    # Each loss is shared between the two nearest multiples of a cell, on a circle.
    below, share = np.divmod(centred / cell, 1)
    laws = np.zeros((len(x), cells))
    for step, weights in enumerate([chances * (1 - share), chances * share]):
        np.add.at(laws, (np.arange(len(x))[:, None], (below.astype(int) + step) % cells), weights)
    law = np.fft.fftshift(np.fft.irfft(np.fft.rfft(laws).prod(axis=0)))[::-1]
    amounts = (losses @ chances).sum() + cell * (cells // 2 - 1 - np.arange(cells))
    return float(np.diff(np.cumsum(law).clip(max=1 - level), prepend=0) @ amounts / (1 - level))


def revalued_margins(risk: fdbsde.Risk, every: int = 1) -> Array:
    """The exact margins (dates, scenarios) in every so many scenarios of a study."""
    states = zip(risk.times, risk.states[:, ::every], strict=True)
    return np.array([[exact_margin(x, t, risk.period, risk.level) for x in own] for t, own in states])


def run(report: Report) -> None:
    dates, paths, samples = (4, 8, 4000) if report.quick else (DATES, 64, 30_000)
    variants: dict[str, dict[str, Any]] = {
        "ours": {},
        "with variance adjustment": {"variance_adjustment": True, "degree": 1},
    }
    runs = {
        label: fdbsde.risk(puts(), period=1 / DATES, dates=dates, paths=paths, seed=1, **options)
        for label, options in variants.items()
        if not (report.quick and options)
    }
    truths = {label: revalued_margins(risk) for label, risk in runs.items()}
    ours, shown = runs["ours"], [dates * each // DATES for each in (29, 19, 9)]
    losses, margins, profile = (Figure(figsize=(11, 3.6), layout="constrained") for _ in range(3))
    for axes, law, date in zip(losses.subplots(1, 3), margins.subplots(1, 3), shown, strict=True):
        revalued = revalued_losses(ours.states[date, 0], ours.times[date], ours.period, samples)
        labels = ["revalued", *runs]
        axes.hist(
            [revalued, *(risk.losses[date] for risk in runs.values())], 50, density=True, histtype="step", label=labels
        )
        law.hist([truths["ours"][date], ours.expected_shortfall[date]], 14, histtype="step", label=labels[:2])
        for each, number, name in ((axes, 13, "loss"), (law, 14, "initial margin")):
            each.set(xlabel=name, title=f"Figure {number}: t = {ours.times[date]:.3f}")
            each.legend()
    (mean, relative), cells = profile.subplots(1, 2), []
    mean.plot(ours.times, truths["ours"].mean(axis=1), color="black", label="revalued")
    for label, risk in runs.items():
        errors = np.linalg.norm(risk.expected_shortfall - truths[label], axis=1) / np.linalg.norm(truths[label], axis=1)
        mean.plot(risk.times, risk.initial_margin, "o", markersize=3, label=label)
        relative.plot(risk.times, errors, label=label)
        cells.append([label, f"{errors.mean():.1%}", f"{errors.max():.1%}"])
        if label == "ours" and errors.max() > 0.11:
            report.disagreements.append(f"nested-margin: a relative error of {errors.max():.1%}, over the paper's 11%")
    mean.set(xlabel="t", ylabel="mean initial margin", title="Figure 15")
    relative.set(xlabel="t", ylabel="relative L2 error")
    mean.legend()
    for number, figure in enumerate((losses, margins, profile), 13):
        report.figure(f"nested-figure-{number}", figure)
    header, title = ["method", "mean over dates", "largest"], "The initial margin of 100 puts: relative L2 error"
    report.plain_table("nested-margin", title, header, [*cells, ["paper", "under 8%", "11%"]], f"{paths} scenarios.")

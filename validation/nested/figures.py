"""Figures 6 to 12, at the paper's sizes."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure

import fdbsde
from mc.engine.philox import Stream
from mc.engine.simulation import Simulation
from mc.nested.clouds import Clouds
from mc.nested.learning import NestedLayers
from mc.nested.regressions import Choices
from mc.nested.scenarios import simulate

from ..report import Report
from .references import truth
from .runs import Run, measured


def _bias_figure(report: Report, number: int, run: Run) -> None:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    figure.suptitle(f"Figure {number}: bias through time, {run.example}, {run.paths} outer and {run.inner} inner paths")
    for axes, horizon in zip(figure.subplots(1, 2, sharey=True), (None, 3), strict=True):
        runs = [run._replace(horizon=horizon, as_published=as_published) for as_published in (True, False)]
        for label, seen in zip(("the paper's regression", "ours"), measured(report, runs), strict=True):
            axes.errorbar(seen.times[:-1], seen.bias, seen.bias_error, fmt="o-", capsize=3, label=label)
        axes.axhline(0, color="black", linewidth=0.5)
        axes.set(xlabel="t", title="horizon of three steps" if horizon else "horizon at maturity")
        axes.legend()
    report.figure(f"nested-figure-{number}", figure)


def _convergence_figure(report: Report, number: int, varied: str, runs: list[Run]) -> None:
    runs = runs[:2] if report.quick else runs
    sizes, found = [getattr(run, varied) for run in runs], measured(report, runs)
    axes = (figure := Figure(figsize=(6.5, 4), layout="constrained")).subplots()
    for key, error in (("learned", "learned_error"), ("simulated", "simulated_error"), ("value", "error")):
        means, errors = ([getattr(each, name) for each in found] for name in (key, error))
        axes.errorbar(sizes, means, errors, fmt="o-", capsize=3, label="ours" if key == "value" else key)
    example, maturity, paths, *_ = runs[0]
    axes.axhline(truth(example, maturity).value, color="black", linewidth=0.8, label="reference")
    axes.set_xscale("log", base=2)
    axes.set(xlabel=varied, ylabel="value, with its sampling error")
    axes.set_title(f"Figure {number}: {example}, {paths} outer paths")
    axes.legend()
    report.figure(f"nested-figure-{number}", figure)


def _figure_9(report: Report) -> None:
    """A value from its own start's regressions, against the same from those of the start a step before."""
    simulation = fdbsde.load("quadratic-gradient-100").equation.derived(Simulation)
    paths, inner = (16, 128) if report.quick else (128, 4096)
    clouds = Clouds(simulation, np.append(0, np.arange(248, 257) / 256), 1.0)
    layers = NestedLayers(
        clouds, simulate(clouds.forward, Stream(1, 0), paths), Stream(1, 1), Choices(inner, 1, False, 0, True)
    )
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    for axes, j in zip(figure.subplots(1, 2), (2, 6), strict=True):
        trained = layers.regress_back(j, layers.last, None).fine.y
        tested = layers.regress_back(j, j + 1, layers.regress_back(j - 1, layers.last, None)).fine.y
        axes.hist([trained, tested], 16, histtype="step", label=["trained", "tested"])
        axes.set(xlabel="Y", title=f"Figure 9: t = {247 + j}/256")
        axes.legend()
    report.figure("nested-figure-9", figure)


def run(report: Report) -> None:
    _bias_figure(report, 6, Run("hjb-100", 1.0, 128, 2**15, 8))
    _convergence_figure(report, 7, "inner", [Run("hjb-100", 1.0, 128, 2**k, 8) for k in range(7, 18, 2)])
    _convergence_figure(report, 8, "inner", [Run("funding-max-spread-100", 0.5, 128, 2**k, 4) for k in range(6, 12)])
    _figure_9(report)
    _convergence_figure(report, 10, "steps", [Run("quadratic-gradient-100", 1.0, 128, 128, 2**k) for k in range(1, 9)])
    _bias_figure(report, 11, Run("geometric-put-20", 1.0, 2048, 4096, 8))
    _convergence_figure(report, 12, "inner", [Run("geometric-put-20", 1.0, 512, 2**k, 8) for k in range(6, 13)])

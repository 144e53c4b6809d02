"""Sections 5.1 to 5.7. Their sizes are the paper's unless a title says otherwise."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import fdbsde
from fdbsde import Problem
from mc.engine.philox import Stream
from mc.engine.simulation import Simulation
from mc.nested.clouds import Clouds
from mc.nested.learning import Layers
from mc.nested.regressions import Choices
from mc.nested.scenarios import simulate

from ..report import Report
from ..verdicts import ALLOWANCE, Row, Target
from . import published

# The regression as the paper states it, without the variance reduction that it leaves for later.
AS_PUBLISHED: dict[str, Any] = {"degree": 1, "anchor": True, "explained": 0.95, "reduce_variance": False}
# With 4, 8 and 16 dates, from the exact reduction to one dimension.
GEOMETRIC_PUTS = {0.5: 2.06314, 1.0: 2.68995, 2.0: 3.37329}


def _load(name: str, maturity: float | None = None) -> Problem:
    problem = fdbsde.load(name)
    if name == "geometric-put-20":
        problem = dataclasses.replace(problem, exercise=fdbsde.Exercise(round(8 * (maturity or 1))))
    return dataclasses.replace(problem, maturity=maturity or problem.maturity)


def _solve(problem: Problem, quick: bool, paths: int, inner: int, steps: int, **options: Any) -> fdbsde.Solution:
    if quick:
        paths, inner, steps = (
            min(paths, 16),
            min(inner, 128),
            max(min(steps, 4), len(problem.equation.exercise_dates) + 1),
        )
    options = {"bias_control": False} | options
    return fdbsde.solve(problem, "nested", seed=1, paths=paths, inner=inner, steps=steps, **options)


def _pair(found: fdbsde.Solution, name: str) -> str:
    return f"{found.diagnostics[name]:.4f} ({found.diagnostics[name + '_error'] / 1.96:.4f})"


def _table_row(quick: bool, name: str, maturity: float, paths: int, inner: int, steps: int) -> list[str]:
    found = _solve(_load(name, maturity), quick, paths, inner, steps)
    sizes = [str(found.diagnostics[key]) for key in ("paths", "inner", "steps")]
    value = f"{found.value:.4f} ({found.error / 1.96:.4f})"
    return [*sizes, value, _pair(found, "learned"), _pair(found, "simulated"), f"{found.seconds:.1f}"]


def _tables(report: Report) -> None:
    tables = (
        ("allen-cahn-100", 0.3, 0.0527814, published.TABLE_1, lambda power: (16, 2**power, 16)),
        ("allen-cahn-100", 1.0, 0.0337756, published.TABLE_2, lambda power: (32, 2**power, 64)),
        ("burgers-100", 0.2, 0.5, published.TABLE_3, lambda power: (64, 2**power, 32)),
        ("burgers-100", 0.2, 0.5, published.TABLE_4, lambda power: (2**power, 2048, 32)),
        ("reaction-diffusion-100", 0.5, 1.6, published.TABLE_5, lambda power: (1024, 2**power, 8)),
    )
    header = [
        "outer",
        "inner",
        "steps",
        "value",
        "learned",
        "simulated",
        "seconds",
        "paper: learned",
        "paper: simulated",
    ]
    for number, (name, maturity, truth, theirs, sizes) in enumerate(tables, 1):
        key, powers = f"nested-table-{number}", list(theirs)[-1:] if report.quick else list(theirs)
        rows = report.rows(key, _table_row, [(report.quick, name, maturity, *sizes(power)) for power in powers])
        cells = [
            [*row, *("{:.4f} ({:.4f})".format(*theirs[power][k : k + 2]) for k in (0, 2))]
            for row, power in zip(rows, powers, strict=True)
        ]
        free = _solve(dataclasses.replace(_load(name, maturity), driver=0), report.quick, 64, 2048, 1).value
        note = f"Standard errors of sampling are in brackets. The value is {truth}, and {free:.4f} without the driver."
        report.plain_table(key, f"Nested learning, Table {number}: {name}, T = {maturity}", header, cells, note)


def _put_row(quick: bool, maturity: float, adjusted: bool, controlled: bool, ours: bool) -> list[str]:
    options = {"variance_adjustment": adjusted, "horizon": 3 if controlled else None} | ({} if ours else AS_PUBLISHED)
    found = _solve(_load("geometric-put-20", maturity), quick, 2048, 4096, round(8 * maturity), **options)
    theirs = published.TABLE_6.get((adjusted, controlled))
    return [
        str(maturity), "ours" if ours else "the paper's", "on" if adjusted else "off", "on" if controlled else "off",
        _pair(found, "simulated"), f"{theirs[int(math.log2(2 * maturity))]}" if theirs and not ours else "",
        f"{found.value:.4f} ({found.error / 1.96:.4f})", f"{GEOMETRIC_PUTS[maturity]}",
    ]  # fmt: skip


def _hjb_row(quick: bool, adjusted: bool, controlled: bool, ours: bool) -> list[str]:
    options = {"variance_adjustment": adjusted, "horizon": 3 if controlled else None} | ({} if ours else AS_PUBLISHED)
    found = _solve(_load("hjb-100"), quick, 128, 2**13, 8, **options)
    labels = ["ours" if ours else "the paper's", "on" if adjusted else "off", "on" if controlled else "off"]
    return [*labels, _pair(found, "learned"), f"{np.abs(found.diagnostics['bias']).max():.4f}", f"{found.value:.4f}"]


def _switches(report: Report) -> None:
    switches = [(*each[::-1], ours) for ours in (False, True) for each in itertools.product((False, True), repeat=2)]
    cases = [
        (report.quick, maturity, *each) for maturity in ([0.5] if report.quick else GEOMETRIC_PUTS) for each in switches
    ]
    labels, note = ["regression", "variance adjustment", "bias control"], "Bias control is a horizon of three steps."
    report.plain_table(
        "nested-table-6", "Nested learning, Table 6: the geometric put",
        ["T", *labels, "simulated", "paper", "value", "exact"],
        report.rows("nested-table-6", _put_row, cases), note,
    )  # fmt: skip
    report.plain_table(
        "nested-switches", "The same switches on the HJB equation, with 2^13 inner paths",
        [*labels, "learned", "largest bias of a step", "value"],
        report.rows("nested-switches", _hjb_row, [(report.quick, *each) for each in switches]),
        f"{note} The value is 4.5902, and 4.6002 without the driver.",
    )  # fmt: skip


def _bias_figure(report: Report, number: int, name: str, paths: int, inner: int) -> None:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    figure.suptitle(f"Figure {number}: bias through time, {name}, {paths} outer and {inner} inner paths")
    for axes, horizon in zip(figure.subplots(1, 2, sharey=True), (None, 3), strict=True):
        for label, options in (("the paper's regression", AS_PUBLISHED), ("ours", {})):
            seen = _solve(_load(name), report.quick, paths, inner, 8, horizon=horizon, **options).diagnostics
            axes.errorbar(seen["times"][:-1], seen["bias"], seen["bias_error"], fmt="o-", capsize=3, label=label)
        axes.axhline(0, color="black", linewidth=0.5)
        axes.set(xlabel="t", title="horizon of three steps" if horizon else "horizon at maturity")
        axes.legend()
    report.figure(f"nested-figure-{number}", figure)


def _convergence_figure(
    report: Report, number: int, name: str, truth: float, varied: str, values: Sequence[int], **sizes: int
) -> None:
    values = values[:2] if report.quick else values
    runs = [_solve(_load(name), report.quick, **sizes, **{varied: value}) for value in values]
    axes = (figure := Figure(figsize=(6.5, 4), layout="constrained")).subplots()
    for key in ("learned", "simulated"):
        means, errors = ([run.diagnostics[key + ending] for run in runs] for ending in ("", "_error"))
        axes.errorbar(values, means, errors, fmt="o-", capsize=3, label=key)
    axes.errorbar(values, [run.value for run in runs], [run.error for run in runs], fmt="s-", capsize=3, label="value")
    axes.axhline(truth, color="black", linewidth=0.8, label="reference")
    axes.set_xscale("log", base=2)
    axes.set(xlabel=varied, title=f"Figure {number}: {name}, {runs[0].diagnostics['paths']} outer paths")
    axes.legend()
    report.figure(f"nested-figure-{number}", figure)


def _figure_9(report: Report) -> None:
    """A value from its own start's regressions, against the same from those of the start a step before."""
    simulation = _load("quadratic-gradient-100").equation.derived(Simulation)
    paths, inner = (16, 128) if report.quick else (128, 4096)
    clouds = Clouds(simulation, np.append(0, np.arange(248, 257) / 256), 1.0)
    layers = Layers(
        clouds, simulate(clouds.forward, Stream(1, 0), paths), Stream(1, 1), Choices(inner, 1, False, 0, True)
    )
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    for axes, j in zip(figure.subplots(1, 2), (2, 6), strict=True):
        trained = layers.descend(j, layers.last, None).fine.y
        tested = layers.descend(j, j + 1, layers.descend(j - 1, layers.last, None)).fine.y
        axes.hist([trained, tested], 16, histtype="step", label=["trained", "tested"])
        axes.set(xlabel="Y", title=f"Figure 9: t = {247 + j}/256")
        axes.legend()
    report.figure("nested-figure-9", figure)


def _default_row(quick: bool, name: str, truth: float, slack: float) -> Row:
    sizes: dict[str, Any] = {"steps": 4, "inner": 128, "budget": 1} if quick else {}
    found = fdbsde.solve(_load(name), "nested", seed=1, **sizes)
    return Row(name, found.value, ALLOWANCE * found.error, reference=Target(truth, slack))


def run(report: Report) -> None:
    truths = [
        ("allen-cahn-100", 0.0527814, 1e-7), ("allen-cahn-strong-100", 1.213643, 1e-6), ("hjb-100", 4.5901617, 1e-7),
        ("burgers-100", 0.5, 0), ("reaction-diffusion-100", 1.6, 0), ("quadratic-gradient-100", math.sin(1), 0),
        ("funding-max-spread-100", 21.17, 0.02), ("geometric-put-20", 2.689953, 1e-5),
    ]  # fmt: skip
    rows = report.rows(
        "nested-defaults", _default_row, [(report.quick, *each) for each in truths[: 3 if report.quick else 8]]
    )
    report.table("nested-defaults", "Nested learning at its default settings", rows, "Errors are shown at 99.9%.")
    _tables(report)
    _switches(report)
    _bias_figure(report, 6, "hjb-100", 128, 2**15)
    _convergence_figure(
        report, 7, "hjb-100", 4.5901617, "inner", [2**k for k in (7, 9, 11, 13, 15, 17)], paths=128, steps=8
    )
    _convergence_figure(
        report, 8, "funding-max-spread-100", 21.17, "inner", [2**k for k in range(6, 12)], paths=128, steps=4
    )
    _figure_9(report)
    _convergence_figure(
        report, 10, "quadratic-gradient-100", math.sin(1), "steps", [2**k for k in range(1, 9)], paths=128, inner=128
    )
    _bias_figure(report, 11, "geometric-put-20", 2048, 4096)
    _convergence_figure(
        report, 12, "geometric-put-20", 2.689953, "inner", [2**k for k in range(6, 13)], paths=512, steps=8
    )

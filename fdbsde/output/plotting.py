"""Figures. They are made without pyplot, so they need no display and touch no global state."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..errors import InputError, UnsupportedError
from ..formulas.tree import evaluate
from ..solving.surface import Point, Surface
from .text import printable, with_error

if TYPE_CHECKING:
    from ..solving.solution import Solution
    from ..studies.comparing import Comparison
    from ..studies.exposure import Risk
    from ..studies.sweeping import Sweep


def save(figure: Figure, path: str | os.PathLike[str] | None) -> Figure:
    if path is not None:
        try:
            figure.savefig(path, dpi=130)
        except (OSError, ValueError) as error:
            raise InputError(f"the plot cannot be written to {os.fspath(path)!r}: {error}") from None
    return figure


def plot_solution(solution: Solution, surface: Surface, path: str | os.PathLike[str] | None) -> Figure:
    """The value and the hedge along the first coordinate, and a map of the value."""
    equation = solution.problem.equation
    figure = Figure(figsize=(13, 4), layout="constrained")
    value, hedge, chart = figure.subplots(1, 3)
    title = printable(solution.problem.title) or "Solution"
    figure.suptitle(f"{title}: {with_error(solution.value, solution.error)} ({solution.method})", parse_math=False)

    states, now = _draw_value(value, solution, surface)
    for k in range(min(equation.dimension, 5)):
        hedge.plot(states[:, 0], now.z[:, k], label=f"z[{k}]")
    hedge.set(xlabel=value.get_xlabel(), title="hedge Z at t = 0")
    if equation.dimension == 1:
        _map_over_time(figure, chart, surface, states[::2, 0])
    else:
        hedge.legend()
        _map_over_states(figure, chart, surface)
    return save(figure, path)


def _draw_value(value: Axes, solution: Solution, surface: Surface) -> tuple[np.ndarray, Point]:
    equation = solution.problem.equation
    low, high = surface.window()
    start, label = equation.dynamics.start, "x" if equation.dimension == 1 else "x[0]"
    states = np.tile(start, (301, 1))
    states[:, 0] = np.linspace(low[0], high[0], len(states))
    now = surface.evaluate(np.zeros(len(states)), states)
    terminal = np.broadcast_to(evaluate(equation.terminal, x=states.T), len(states))
    value.plot(states[:, 0], terminal, "--", color="grey", label="at maturity")
    value.plot(states[:, 0], now.u, label="at t = 0")
    value.plot(start[0], solution.value, "o", color="C3", label="start")
    value.set(xlabel=label, title="value u")
    value.legend()
    return states, now


def _map_over_time(figure: Figure, axes: Axes, surface: Surface, x: np.ndarray) -> None:
    t = np.linspace(0, surface.equation.maturity, 41)
    u = np.full((len(t), len(x)), np.nan)
    inside = np.array([surface.contains(time, x[:, None]) for time in t])
    u[inside] = surface.at(*(each[inside] for each in np.meshgrid(t, x, indexing="ij"))).u
    figure.colorbar(axes.pcolormesh(x, t, u, shading="gouraud"))
    if surface.equation.payoff is not None:
        try:
            boundary = surface.exercise_boundary()
        except UnsupportedError:
            pass
        else:
            axes.plot(boundary.x, boundary.t, ".", color="white", markersize=3, label="exercise boundary")
            axes.legend(facecolor="grey", labelcolor="white")
    axes.set(xlabel="x", ylabel="t", title="u(t, x)", xlim=(x[0], x[-1]), ylim=(0, t[-1]))


def _map_over_states(figure: Figure, axes: Axes, surface: Surface) -> None:
    low, high = surface.window()
    first, second = np.meshgrid(np.linspace(low[0], high[0], 81), np.linspace(low[1], high[1], 81))
    states = np.tile(surface.equation.dynamics.start, (first.size, 1))
    states[:, 0], states[:, 1] = first.ravel(), second.ravel()
    inside = surface.contains(0.0, states)
    u = np.full(len(states), np.nan)
    u[inside] = surface.at(0.0, states[inside]).u
    figure.colorbar(axes.pcolormesh(first, second, u.reshape(first.shape), shading="gouraud"))
    if surface.equation.american and surface.equation.payoff is not None:
        payoff = evaluate(surface.equation.payoff, t=0.0, x=states.T)
        stopped = ((u - payoff <= 1e-5 * np.nanmax(abs(u))) & (payoff != 0)).reshape(first.shape)
        axes.contour(first, second, stopped, [0.5], colors="white")
    axes.set(xlabel="x[0]", ylabel="x[1]", title="u at t = 0")


def plot_comparison(comparison: Comparison, path: str | os.PathLike[str] | None) -> Figure:
    """Each method's distance from the most accurate one and its time, and the solution where a method has it."""
    solutions, best = list(comparison.solutions.values()), comparison.best
    figure = Figure(figsize=(13, 4), layout="constrained")
    values, times, curve = figure.subplots(1, 3)
    figure.suptitle(printable(comparison.problem.title) or "Comparison", parse_math=False)
    if best is None:
        return save(figure, path)
    names, errors = [each.method for each in solutions], np.array([each.error for each in solutions])
    values.errorbar(
        [each.value - best.value for each in solutions],
        names,
        xerr=np.where(errors < np.inf, errors, 0),
        fmt="o",
        capsize=4,
    )
    values.axvline(0, color="grey", linewidth=0.5)
    values.set(xlabel=f"value less {best.value:.8g}", title="values and their errors")
    values.margins(y=0.3)
    values.invert_yaxis()
    for each in solutions:
        times.loglog(each.seconds, max(each.error, 1e-17), "o", label=each.method)
    times.set(xlabel="seconds, with any compilation", ylabel="error", title="accuracy against time")
    times.legend()
    if best.surface is None or best.problem.dimension > 3:
        curve.set_axis_off()
    else:
        _draw_value(curve, best, best.surface)
    return save(figure, path)


def plot_sweep(sweep: Sweep, path: str | os.PathLike[str] | None) -> Figure:
    """A curve over one parameter or a surface over two. Failed points are left out."""
    if len(sweep.ranges) > 2:
        raise InputError(f"a plot shows one or two parameters, not {len(sweep.ranges)}")
    figure = Figure(figsize=(7, 5), layout="constrained")
    figure.suptitle(printable(sweep.problem.title), parse_math=False)
    varied = {name: values for name, values in sweep.ranges.items() if len(values) > 1} or dict(
        [*sweep.ranges.items()][:1]
    )
    names, values = list(varied), sweep.values.reshape([len(each) for each in varied.values()])
    if len(varied) == 1:
        axes = figure.subplots()
        axes.errorbar(varied[names[0]], values, yerr=sweep.errors.ravel(), fmt="o-", capsize=3)
        axes.set(xlabel=names[0], ylabel="value")
    else:
        solid: Any = figure.add_subplot(projection="3d")
        solid.plot_surface(*np.meshgrid(*varied.values(), indexing="ij"), values, cmap="viridis")
        solid.set(xlabel=names[0], ylabel=names[1], zlabel="value")
    return save(figure, path)


def plot_risk(risk: Risk, path: str | os.PathLike[str] | None) -> Figure:
    figure = Figure(figsize=(12, 3.8), layout="constrained")
    figure.suptitle(printable(risk.problem.title), parse_math=False)
    exposure, margin, law = figure.subplots(1, 3)
    name = f"initial margin ({100 * risk.level:g}% over {risk.period:.3g})"
    for axes, samples, label in (
        (exposure, np.maximum(risk.values, 0), "exposure"),
        (margin, risk.expected_shortfall, name),
    ):
        axes.fill_between(risk.times, *np.quantile(samples, [0.05, 0.95], axis=1), alpha=0.25, label="5% to 95%")
        axes.plot(risk.times, samples.mean(axis=1), "o-", markersize=3, label="mean")
        axes.set(xlabel="t", ylabel=label)
    margin.plot(risk.times, risk.value_at_risk.mean(axis=1), "--", label="mean value at risk")
    for date in sorted({len(risk.times) * quarter // 4 for quarter in (1, 2, 3)}):
        law.hist(risk.expected_shortfall[date], 25, density=True, histtype="step", label=f"t = {risk.times[date]:.3g}")
    law.set(xlabel="initial margin", ylabel="density over scenarios")
    for axes in (exposure, margin, law):
        axes.legend()
    return save(figure, path)

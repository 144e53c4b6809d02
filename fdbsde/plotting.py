"""Figures. They are made without pyplot, so they need no display and touch no global state."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .errors import InputError, UnsupportedError
from .formulas.tree import evaluate
from .surface import Surface
from .text import printable, with_error

if TYPE_CHECKING:
    from .solution import Solution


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
    for k in range(min(equation.dimension, 5)):
        hedge.plot(states[:, 0], now.z[:, k], label=f"z[{k}]")
    hedge.set(xlabel=label, title="hedge Z at t = 0")
    if equation.dimension == 1:
        _map_over_time(figure, chart, surface, states[::2, 0])
    else:
        hedge.legend()
        _map_over_states(figure, chart, surface)
    return save(figure, path)


def _map_over_time(figure: Figure, axes: Axes, surface: Surface, x: np.ndarray) -> None:
    t = np.linspace(0, surface.equation.maturity, 41)
    u = np.full((len(t), len(x)), np.nan)
    for row, time in zip(u, t, strict=True):
        inside = surface.contains(time, x[:, None])
        row[inside] = surface.at(time, x[inside]).u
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

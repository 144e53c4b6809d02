"""The sections through a solution that its plots show."""

from __future__ import annotations

import contextlib

import numpy as np
from numpy.typing import NDArray

from ..errors import UnsupportedError
from ..formulas.tree import Array, evaluate
from ..output.plotting import ValueCurve, ValueMap
from ..problem.conditions import Ceiling, KnockOut, first_of
from ..problem.equation import Equation
from .surface import Surface, with_control

# A value within this share of the largest from a payoff is drawn as stopped.
_AT_PAYOFF = 1e-5
# More dates than these would merge in a figure.
_MOST_DATES = 100


def profile(surface: Surface, value: float) -> ValueCurve:
    """The value and the hedge at t = 0 along the first coordinate, through the start."""
    equation, (low, high) = surface.equation, surface.window()
    start = equation.dynamics.start
    states = np.tile(start, (301, 1))
    states[:, 0] = np.linspace(low[0], high[0], len(states))
    today = np.zeros(len(states))
    now = with_control(equation, today, states, surface.evaluate(today, states))
    terminal = np.broadcast_to(evaluate(equation.terminal, x=states.T), len(states))
    return ValueCurve(states[:, 0], terminal, now.u, now.z, start[0], value, now.control)


def value_map(surface: Surface) -> ValueMap:
    """The data of the map of u: over x and t in one dimension, and otherwise over x[0] and x[1] at t = 0."""
    return _over_time(surface) if surface.equation.dimension == 1 else _over_states(surface)


def _barrier_distance(equation: Equation, t: Array, x: Array) -> Array | None:
    """What is left to the barrier, if there is one, at the states x (d, *t.shape)."""
    barrier = equation.knock_in.barrier if equation.knock_in else first_of(KnockOut, equation.schedule.conditions)
    return evaluate(barrier.distance, t=t.ravel(), x=x.reshape(len(x), -1)).reshape(t.shape) if barrier else None


def _cancelled(equation: Equation, t: Array, x: Array, u: Array) -> Array | None:
    """1 where the writer, who may stop at any time, does so, at the states x (d, *t.shape)."""
    if equation.schedule.ceiling is None:
        return None
    return _meets(equation.schedule.ceiling, t.ravel(), x.reshape(len(x), -1), u.ravel()).reshape(u.shape).astype(float)


def _meets(ceiling: Ceiling, t: Array | float, x: Array, u: Array) -> NDArray[np.bool_]:
    """Where the values u equal the writer's cancellation payoff, to within `_AT_PAYOFF` of the largest value."""
    return np.abs(evaluate(ceiling.payoff, t=t, x=x) - u) <= _AT_PAYOFF * np.nanmax(abs(u))


def _cancelled_on_dates(surface: Surface, states: Array) -> tuple[Array, Array] | None:
    """The states and times at which a writer with dates stops, among these states on a line."""
    conditions = surface.equation.schedule.conditions
    ceiling = first_of(Ceiling, (each for each in conditions if not each.continuous))
    if ceiling is None:
        return None
    points = []
    for date in ceiling.dates[:: 1 + len(ceiling.dates) // _MOST_DATES]:
        x = states[surface.contains(date, states[:, None])]
        u = surface.at(date, x).u
        # Interpolation rounds the corner that stopping makes, and so may pass the payoff.
        stopped = _meets(ceiling, date, x[None], np.minimum(u, evaluate(ceiling.payoff, t=date, x=x[None])))
        points += [(state, date) for state in x[stopped]]
    across, up = np.reshape(points, (-1, 2)).T
    return across, up


def _over_time(surface: Surface) -> ValueMap:
    """u over x and t, with the barrier, the exercise boundary and the places where the writer cancels."""
    low, high = surface.window()
    x, t = np.meshgrid(np.linspace(low[0], high[0], 151), np.linspace(0, surface.equation.maturity, 41))
    inside = np.array([surface.contains(time, x[0, :, None]) for time in t[:, 0]])
    u = np.full(x.shape, np.nan)
    u[inside] = surface.at(t[inside], x[inside]).u
    picture = ValueMap("u(t, x)", ("x", "t"), x, t, u, barrier_distance=_barrier_distance(surface.equation, t, x[None]))
    picture = picture._replace(cancelled=_cancelled(surface.equation, t, x[None], u))
    picture = picture._replace(cancelled_on_dates=_cancelled_on_dates(surface, x[0]))
    if surface.equation.payoff is not None:
        with contextlib.suppress(UnsupportedError):
            boundary = surface.exercise_boundary()
            picture = picture._replace(boundary=(boundary.x, boundary.t))
    return picture


def _over_states(surface: Surface) -> ValueMap:
    """u at t = 0 over the first two coordinates, with the others at their start, and where either party stops."""
    equation, (low, high) = surface.equation, surface.window()
    first, second = np.meshgrid(np.linspace(low[0], high[0], 81), np.linspace(low[1], high[1], 81))
    states = np.tile(equation.dynamics.start, (first.size, 1))
    states[:, 0], states[:, 1] = first.ravel(), second.ravel()
    inside = surface.contains(0.0, states)
    u = np.full(len(states), np.nan)
    u[inside] = surface.at(0.0, states[inside]).u
    picture = ValueMap("u at t = 0", ("x[0]", "x[1]"), first, second, u.reshape(first.shape))
    x = states.T.reshape(-1, *first.shape)
    picture = picture._replace(
        barrier_distance=_barrier_distance(equation, 0 * first, x),
        cancelled=_cancelled(equation, 0 * first, x, picture.u),
    )
    if equation.american and equation.payoff is not None:
        payoff = evaluate(equation.payoff, t=0.0, x=states.T)
        stopped = (u - payoff <= _AT_PAYOFF * np.nanmax(abs(u))) & (payoff != 0)
        picture = picture._replace(stopped=stopped.reshape(first.shape))
    return picture

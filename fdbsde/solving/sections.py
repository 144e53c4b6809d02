"""The sections through a solution that its plots show."""

from __future__ import annotations

import contextlib

import numpy as np

from ..errors import UnsupportedError
from ..formulas.tree import Array, evaluate
from ..output.plotting import Profile, ValueMap
from ..problem.conditions import KnockOut
from ..problem.equation import Equation
from .surface import Surface

# A value within this share of the largest from a payoff is drawn as stopped.
_AT_PAYOFF = 1e-5


def profile(surface: Surface, value: float) -> Profile:
    """Along the first coordinate, through the start."""
    equation, (low, high) = surface.equation, surface.window()
    start = equation.dynamics.start
    states = np.tile(start, (301, 1))
    states[:, 0] = np.linspace(low[0], high[0], len(states))
    now = surface.evaluate(np.zeros(len(states)), states)
    terminal = np.broadcast_to(evaluate(equation.terminal, x=states.T), len(states))
    return Profile(states[:, 0], terminal, now.u, now.z, start[0], value)


def value_map(surface: Surface) -> ValueMap:
    return _over_time(surface) if surface.equation.dimension == 1 else _over_states(surface)


def _room(equation: Equation, t: Array, x: Array) -> Array | None:
    """What is left to the barrier, if there is one, at the states x (d, *t.shape)."""
    conditions = [equation.knock_in.barrier] if equation.knock_in else equation.schedule.conditions
    for barrier in conditions:
        if isinstance(barrier, KnockOut):
            return evaluate(barrier.room, t=t.ravel(), x=x.reshape(len(x), -1)).reshape(t.shape)
    return None


def _over_time(surface: Surface) -> ValueMap:
    low, high = surface.window()
    x, t = np.meshgrid(np.linspace(low[0], high[0], 151), np.linspace(0, surface.equation.maturity, 41))
    inside = np.array([surface.contains(time, x[0, :, None]) for time in t[:, 0]])
    u = np.full(x.shape, np.nan)
    u[inside] = surface.at(t[inside], x[inside]).u
    found = ValueMap("u(t, x)", ("x", "t"), x, t, u, room=_room(surface.equation, t, x[None]))
    if ceiling := surface.equation.schedule.ceiling:
        payoff = evaluate(ceiling.payoff, t=t.ravel(), x=x.reshape(1, -1)) + 0 * u.ravel()
        found = found._replace(cancelled=(payoff.reshape(u.shape) - u <= _AT_PAYOFF * np.nanmax(abs(u))) * 1.0)
    if surface.equation.payoff is not None:
        with contextlib.suppress(UnsupportedError):
            boundary = surface.exercise_boundary()
            found = found._replace(boundary=(boundary.x, boundary.t))
    return found


def _over_states(surface: Surface) -> ValueMap:
    equation, (low, high) = surface.equation, surface.window()
    first, second = np.meshgrid(np.linspace(low[0], high[0], 81), np.linspace(low[1], high[1], 81))
    states = np.tile(equation.dynamics.start, (first.size, 1))
    states[:, 0], states[:, 1] = first.ravel(), second.ravel()
    inside = surface.contains(0.0, states)
    u = np.full(len(states), np.nan)
    u[inside] = surface.at(0.0, states[inside]).u
    found = ValueMap("u at t = 0", ("x[0]", "x[1]"), first, second, u.reshape(first.shape))
    found = found._replace(room=_room(equation, 0 * first, states.T.reshape(-1, *first.shape)))
    if equation.american and equation.payoff is not None:
        payoff = evaluate(equation.payoff, t=0.0, x=states.T)
        stopped = (u - payoff <= _AT_PAYOFF * np.nanmax(abs(u))) & (payoff != 0)
        found = found._replace(stopped=stopped.reshape(first.shape))
    return found

"""The sections through a solution that its plots show."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..errors import UnsupportedError
from ..formulas.tree import Array, evaluate
from ..output.plotting import ValueCurve, ValueMap
from ..problem.conditions import Ceiling, Condition, KnockOut, Obstacle, first_of
from ..problem.schedule import DATE_ROUNDING
from .surface import Surface, with_control
from .systems import SystemSurface

# A value within this share of the largest from a payoff is drawn as stopped.
_AT_PAYOFF = 1e-5
# More dates than these would merge in a figure.
_MOST_DATES = 100


def along_first(surface: Surface, count: int, most: float = np.inf) -> Array:
    """Likely states (count, d) that differ from the start in their first coordinate alone, which is at `most` that."""
    low, high = surface.window()
    states = np.tile(surface.equation.dynamics.start, (count, 1))
    states[:, 0] = np.linspace(low[0], min(high[0], most), count)
    return states


def first_time(surface: Surface) -> float:
    """0; or for a mode that has values only later, a time just after the date from which it has them."""
    if not isinstance(surface, SystemSurface):
        return 0.0
    instant = 10 * DATE_ROUNDING * surface.system.horizon
    times = [0.0, *(date + instant for date in surface.system.dates if date + instant < surface.equation.maturity)]
    return next(filter(surface.is_solved, times), surface.equation.maturity)


def inside(surface: Surface, times: Sequence[float] | Array, states: Array) -> tuple[NDArray[np.bool_], Array, Array]:
    """Which pairs (m, n) of these times and states (n, d) are solved, and the times and the states of those."""
    solved = np.array([surface.contains(time, states) for time in times])
    rows, columns = np.nonzero(solved)
    return solved, np.asarray(times)[rows], states[columns]


def _values(surface: Surface, times: Sequence[float] | Array, states: Array) -> Array:
    """u (m, n) at these times and states (n, d), or NaN where it is not solved."""
    solved, t, x = inside(surface, times, states)
    u = np.full(solved.shape, np.nan)
    u[solved] = surface.evaluate(t, x).u
    return u


def profile(surface: Surface, value: float | None) -> ValueCurve:
    """The value and the hedge at the first time, along the first coordinate. `value` is that at the start, if known."""
    equation, time, states = surface.equation, first_time(surface), along_first(surface, 301)
    states = states[surface.contains(time, states)] if time else states
    times = np.full(len(states), time)
    now = with_control(equation, times, states, surface.evaluate(times, states))
    if isinstance(surface, SystemSurface):  # Its terminal function may read others, and come after a choice.
        (terminal,) = _values(surface, [equation.maturity], states)
    else:
        terminal = np.broadcast_to(evaluate(equation.terminal, x=states.T), len(states))
    return ValueCurve(states[:, 0], terminal, now.u, now.z, equation.dynamics.start[0], value, now.control, time)


def value_map(surface: Surface) -> ValueMap:
    """The data of the map of u: over x and t in one dimension, and otherwise over x[0] and x[1] at the first time."""
    return _over_time(surface) if surface.equation.dimension == 1 else _over_states(surface)


def _conditions(surface: Surface) -> Sequence[Condition]:
    if isinstance(surface, SystemSurface):
        return [action.condition for action in surface.system.components[surface.component].actions]
    knock_in = surface.equation.knock_in
    return [*([knock_in.barrier] if knock_in else []), *surface.equation.schedule.conditions]


def _leader(surface: Surface) -> Surface:
    """The surface of the equation whose rights end this one: its own, unless it follows another."""
    if isinstance(surface, SystemSurface):
        for component in surface.system.components:
            if any(surface.component in dict(action.followers) for action in component.actions):
                return surface.part(component.equation, surface.system.modes.named(surface.mode))
    return surface


def _barrier_distance(surface: Surface, times: Sequence[float] | Array, states: Array) -> Array | None:
    """What is left to the barrier (m, n), if there is one."""
    barrier = first_of(KnockOut, _conditions(surface))
    if barrier is None:
        return None
    t, x = np.repeat(times, len(states)), np.tile(states, (len(times), 1))
    return surface.formula(barrier.distance, t, x).reshape(len(times), -1)


def _used(surface: Surface, right: Obstacle | Ceiling, times: Sequence[float] | Array, states: Array) -> Array:
    """1 where u (m, n) meets the payoff of a right, to within `_AT_PAYOFF` of its largest value; else 0, or NaN."""
    solved, t, x = inside(surface, times, states)
    u, payoff = surface.evaluate(t, x).u, surface.formula(right.payoff, t, x)
    u = u / (surface.quantity or 1) if isinstance(surface, SystemSurface) else u
    used, rounding = np.full(solved.shape, np.nan), _AT_PAYOFF * np.abs(u).max(initial=0)
    # Interpolation rounds the corner that stopping makes, and so may pass the payoff.
    used[solved] = payoff - u <= rounding if isinstance(right, Ceiling) else (u - payoff <= rounding) & (payoff != 0)
    return used


def _dates(right: Condition, times: Array) -> Array:
    """Few enough of a right's dates to draw, within the span of some times."""
    dates = np.array([date for date in right.dates if times[0] <= date <= times[-1]])
    return dates[:: 1 + len(dates) // _MOST_DATES]


def _exercise_boundary(surface: Surface, times: Array, states: Array) -> tuple[Array, Array] | None:
    """The states and times at which the exercise region on a line ends."""
    right = first_of(Obstacle, _conditions(surface))
    if right is None:
        return None
    if not isinstance(surface, SystemSurface):
        with contextlib.suppress(UnsupportedError):
            boundary = surface.exercise_boundary()
            return boundary.x, boundary.t
        return None
    if not len(times := times[:-1] if right.continuous else _dates(right, times)):
        return None
    rows, columns = np.nonzero(np.abs(np.diff(_used(surface, right, times, states))) == 1)
    return (states[columns, 0] + states[columns + 1, 0]) / 2, times[rows]


def _over_time(surface: Surface) -> ValueMap:
    """u over x and t, with the barrier, the exercise boundary and the places where the writer cancels."""
    states, times = along_first(surface, 151), np.linspace(first_time(surface), surface.equation.maturity, 41)
    (x, t), leader = np.meshgrid(states[:, 0], times), _leader(surface)
    picture = ValueMap("u(t, x)", ("x", "t"), x, t, _values(surface, times, states))
    times_led = np.minimum(times, leader.equation.maturity)
    picture = picture._replace(
        barrier_distance=_barrier_distance(surface, times, states),
        boundary=_exercise_boundary(leader, times_led, states),
    )
    for right in (each for each in _conditions(leader) if isinstance(each, Ceiling)):
        if right.continuous:
            picture = picture._replace(cancelled=np.nan_to_num(_used(leader, right, times_led, states)))
        elif len(dates := _dates(right, times)):
            rows, columns = np.nonzero(_used(leader, right, dates, states) == 1)
            picture = picture._replace(cancelled_on_dates=(states[columns, 0], dates[rows]))
    return picture


def _over_states(surface: Surface) -> ValueMap:
    """u over the first two coordinates, with the others at their start, and where either party stops."""
    (low, high), times, leader = surface.window(), [first_time(surface)], _leader(surface)
    first, second = np.meshgrid(np.linspace(low[0], high[0], 81), np.linspace(low[1], high[1], 81))
    states = np.tile(surface.equation.dynamics.start, (first.size, 1))
    states[:, 0], states[:, 1] = first.ravel(), second.ravel()
    u = _values(surface, times, states).reshape(first.shape)
    picture = ValueMap(f"u at t = {times[0]:.3g}", ("x[0]", "x[1]"), first, second, u)
    if (distance := _barrier_distance(surface, times, states)) is not None:
        picture = picture._replace(barrier_distance=distance.reshape(first.shape))
    for right in _conditions(leader):
        if right.continuous and isinstance(right, Obstacle | Ceiling):
            used = np.nan_to_num(_used(leader, right, times, states)).reshape(first.shape)
            picture = picture._replace(cancelled=used) if isinstance(right, Ceiling) else picture._replace(stopped=used)
    return picture

"""Makes a ridge fit backward in time. At each node of a spline, one step is integrated under the later fit.

A node is a state on a line through the start. Its place is a . raw for the ridge's direction a, and the raw state is
log x for a price and x otherwise.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_banded

from fdbsde.errors import SolverError
from fdbsde.formulas import Array
from fdbsde.runtime import checkpoint

from ...engine.philox import BLOCK
from ...engine.states import States
from ...valuation.arrays import PathStep, point_at
from ...valuation.basis import CENTRE, SCALE
from ...valuation.fitted import Fitted
from ...valuation.quadrature import unit_normal
from ...valuation.ridge import projected
from ...valuation.steep import is_steep

# A step is solved again, up to so many times, while that moves the drift or the growth which the driver implies by
# more than this many deviations or this share. The error that such a move leaves is of second order in it.
_MOST_PASSES, _SETTLED = 8, 0.1
# The slope at time 0 is a difference over this share of the first step's deviation to either side.
_START_SHARE = 0.01
# Successive shifts of the rule differ by the golden ratio, so that its errors at a kink cancel over the steps.
_GOLDEN = (math.sqrt(5) - 1) / 2


def _places(cells: int) -> Array:
    """The nodes of a spline in units of its cells: both ends, and the middle of each cell."""
    return np.concatenate([[0.0], np.arange(cells) + 0.5, [cells]])


@functools.lru_cache(maxsize=8)
def _collocation(cells: int) -> Array:
    """The three diagonals of the quadratic B-splines at the `_places`."""
    bands = np.repeat([[1 / 8], [3 / 4], [1 / 8]], cells + 2, axis=1)
    bands[1, [0, -1]] = bands[0, 1] = bands[2, -2] = 1 / 2
    return bands


def _coefficients(values: Array) -> Array:
    """The coefficients of the quadratic spline that has these values at its nodes."""
    if not np.isfinite(values).all():
        raise SolverError("the ridge fit is not finite; the driver may be too steep, or the solution may blow up")
    return np.asarray(solve_banded((1, 1), _collocation(len(values) - 2), values, check_finite=False))


def on_line(fitted: Fitted, step: int, places: Array) -> States:
    """The states at some places on the line through the start."""
    direction, start = fitted.ridge.direction, fitted.forward.start
    return States(fitted.forward, step, start[:, None] + np.outer(direction, places - direction @ start))


def _nodes(fitted: Fitted, step: int) -> States:
    frame, cells = fitted.regressor.fit.frames[step], fitted.regressor.fit.cells
    return on_line(fitted, step, frame[CENTRE, 0] + _places(cells) / frame[SCALE, 0])


def _step_from(fitted: Fitted, states: States) -> tuple[Array, NDArray[np.bool_], PathStep]:
    """The fit's values at some states, where those are beyond a barrier, and the step from them."""
    point = point_at(fitted, states)
    return point.y, point.stops, PathStep(fitted, point)


def _has_settled(before: PathStep, after: PathStep) -> bool:
    """Whether two steps from the same states have about the same drift and growth."""
    root = math.sqrt(before.length)
    old, new = (np.zeros_like(each.z) if each.drift is None else each.drift for each in (before, after))
    moved = np.linalg.norm(new - old, axis=0) * root
    return bool(max(moved.max(), np.abs(after.by_y - before.by_y).max() * before.length) < _SETTLED)


def _solve_step(fitted: Fitted, states: States, keep: Callable[[Array], None]) -> Array:
    """Newton's method for the values at some states, from those that the fit holds. `keep` puts new ones into it."""
    unit, shifts = unit_normal(fitted, states.step), np.full(states.count, (states.step * _GOLDEN + 0.5) % 1)
    values, ended, step = _step_from(fitted, states)
    if fitted.simulation.equation.derived(is_steep):  # Its step is explicit.
        keep(values := values + np.where(ended, 0.0, projected(step, unit, 0.0, shifts).mean))
        return values
    # The later fit is the first guess, and it lacks what acts on a date.
    ends_on_date = fitted.forward.times[states.step + 1] in fitted.simulation.grids.dates
    for turn in range(_MOST_PASSES):
        defects = np.where(ended, 0.0, projected(step, unit, 0.0, shifts).mean)
        # The driver at the start of the step moves with y, and has about half of the step's weight.
        change = defects * np.sqrt(step.growth / step.discount)
        keep(values := values + change * (1.0 if turn < 3 else 0.5))
        if not fitted.slopes:
            break
        before, (values, ended, step) = step, _step_from(fitted, states)
        if (turn or not ends_on_date) and _has_settled(before, step):
            break
    return values


def _later_values(fitted: Fitted, states: States) -> tuple[Array, Array, Array]:
    """The y, z and grad u that the next time's fit has at these states."""
    return fitted.regressor(States(fitted.forward, states.step + 1, states.raw))


def _set_origin(fitted: Fitted, half_width: float) -> None:
    """Complete the fit at time 0, where it is one value with its slope. The slope is a difference of two others."""
    direction, origin = fitted.ridge.direction, fitted.regressor.fit.origin

    def keep(values: Array) -> None:
        origin[0] = values[0]

    def value_at(offset: float) -> float:
        states = on_line(fitted, 0, np.full(BLOCK, direction @ fitted.forward.start + offset))
        origin[:] = np.vstack(_later_values(fitted, states))[:, 0]
        return float(_solve_step(fitted, states, keep)[0])

    slope = (value_at(half_width) - value_at(-half_width)) / (2 * half_width) if half_width else None
    value, start = value_at(0.0), States.at_start(fitted.forward, BLOCK)
    if slope is not None:
        grad = start.over_stretch(np.outer(direction, np.full(BLOCK, slope)))
        origin[:] = value, *start.hedge(grad)[:, 0], *grad[:, 0]


def _first_deviation(fitted: Fitted) -> float:
    """The deviation of the place over the first step."""
    direction, start = fitted.ridge.direction, States.at_start(fitted.forward, BLOCK)
    z = start.hedge(start.over_stretch(np.outer(direction, np.ones(BLOCK))))[:, 0]
    return float(np.linalg.norm(z)) * math.sqrt(fitted.forward.times[1])


def train(fitted: Fitted) -> None:
    """Fill in the coefficients of a fit whose frames are set."""
    coefficients, last = fitted.regressor.fit.coefficients, len(fitted.forward.times) - 1
    terminal = fitted.simulation.terminal

    def keep(step: int, values: Array) -> None:
        coefficients[step] = _coefficients(values)

    at_maturity = _nodes(fitted, last)
    keep(last, np.nan_to_num(terminal(at_maturity.t, at_maturity.x)[0], posinf=0.0, neginf=0.0))
    for step in range(last - 1, 0, -1):
        checkpoint()
        states = _nodes(fitted, step)
        # The slope of the terminal function may be infinite, so the first guess before maturity is 0. Only a driver
        # needs a guess at all, and beside a barrier the rule's error in its hedge could grow from step to step.
        if fitted.driver and step < last - 1:
            keep(step, _later_values(fitted, states)[0])
        _solve_step(fitted, states, functools.partial(keep, step))
    _set_origin(fitted, _START_SHARE * _first_deviation(fitted))

"""A problem with no time to run, which every method answers alike."""

from __future__ import annotations

import math

import numpy as np

from ..errors import InputError, SolverError
from ..formulas.tree import Array, evaluate
from ..problem.component import MAIN
from ..problem.equation import Equation, z_from_delta
from ..problem.shifts import Shift
from .date_points import ComponentValues, DatePoints
from .estimate import Estimate
from .sensitivities import Derivative

# Steps as shares of a scale. A smooth function's two slopes then agree to about as much.
_STEP = 1e-6


def _terminal(equation: Equation, x: Array, name: str = MAIN) -> Array:
    """The named equation at states (d, n), with its conditions at maturity."""
    if system := equation.system:
        component, quantity = system.output(name)
        points = DatePoints(equation, ComponentValues(), 0.0, np.ones(len(x)))
        return quantity * points.value(component, system.modes.start, np.zeros(x.shape[1]), x.T)
    return np.broadcast_to(evaluate(equation.terminal, x=x), x.shape[1])


def at_maturity(equation: Equation) -> Estimate:
    """The terminal function at the start. At a kink, delta is the mean of the two slopes, and its error spans them."""
    start = equation.dynamics.start
    steps = _STEP * np.maximum(np.abs(start), 1e-3)
    values = _terminal(
        equation, start[:, None] + np.hstack([np.zeros((len(start), 1)), np.diag(steps), -np.diag(steps)])
    )
    if not math.isfinite(value := float(values[0])):
        raise SolverError(f"the terminal function is {value} at the start, x = {start.tolist()}; make it finite there")
    up, down = values[1:].reshape(2, -1)
    delta = (up - down) / (2 * steps)
    rounding = np.finfo(float).eps * (abs(value) + np.abs(delta * start))
    further = list(equation.system.outputs)[1:] if equation.system else []
    return Estimate(
        value=value,
        error=0.0,
        sources=(),
        z=z_from_delta(equation, 0.0, start[None], delta[None])[0],
        delta=delta,
        delta_error=(np.abs(up + down - 2 * value) / 2 + rounding) / steps,
        equations={name: (_terminal(equation, start[:, None], name)[0], 0.0) for name in further},
        differentiate=lambda shifts: [_derivative(shift, value) for shift in shifts],
    )


def _derivative(shift: Shift, value: float) -> Derivative:
    try:
        difference = shift.difference(step := _STEP * shift.scale)
    except InputError as error:
        return Derivative.failed(error)
    equations = [problem.equation for problem in difference.problems]
    if any(equation.maturity for equation in equations):
        return Derivative.failed("at maturity 0 nothing is solved; give a maturity above 0")
    moved = [_terminal(equation, equation.dynamics.start[:, None])[0] for equation in equations]
    slope = difference.slope(value, *moved)
    rounding = 4 * np.finfo(float).eps * (abs(value) + abs(slope) * shift.scale) / step
    return Derivative(slope, abs(difference.bend(value, *moved)) + rounding)

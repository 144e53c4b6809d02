"""Keeping local fits finite under a driver that grows faster than linearly in z.

Noise in z raises such a driver, which raises the noise a step earlier. So these fits are trained with z cut to a ball,
as in Gobet, Lopez-Salas, Turkedjiev and Vazquez (2016). The value and the audit use the driver as it is.
"""

from __future__ import annotations

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fdbsde.errors import SolverError
from fdbsde.formulas import Node, evaluate, growth, substitute, tree
from fdbsde.problem import Equation, Problem
from fdbsde.solving import for_steep_problems

from .sampling import SCALE_PILOT, finite_or_zero, running_cost
from .simulation import Simulation

# The steps of the pilot sample, which only has to give an order of size.
_STEPS = 8
# The ball's radius, in units of the typical |Z| without the driver's nonlinear part. Empirical.
_RADIUS = 3.0
# A fit has diverged if its error is at least half its value, and either the value exceeds this many times the size
# of the payments or the error exceeds the square of this many times that size.
_DIVERGED = 100.0


class Moments(NamedTuple):
    mean: float
    deviation: float


def payments(equation: Equation) -> Moments:
    """The mean and the deviation of the terminal function, the running cost and the events' payments, on a pilot."""
    simulation = equation.derived(Simulation)
    times = simulation.equal_times(max(_STEPS, simulation.stable_steps))
    forward = simulation.forward(times)
    states = simulation.pilot_states(forward, SCALE_PILOT)
    costs = sum(finite_or_zero((end - t) * running_cost(equation, t, next(states))) for t, end in pairwise(times))
    total = costs + finite_or_zero(evaluate(equation.terminal, x=next(states)))
    if simulation.events:
        paths = simulation.events.pilot_end(forward, SCALE_PILOT)
        total = total + np.where(np.abs(paths.received) > np.abs(paths.due), paths.received, paths.due)
    return Moments(float(total.mean()), float(total.std()))


def tamed(equation: Equation, driver: Node) -> Node:
    """The driver with z and grad u scaled by min(1, radius / |z|), if it grows like a power of them above 1.

    Any other driver is returned unchanged.
    """
    if not 1 < growth(driver, frozenset({"z", "grad"})) < math.inf:
        return driver
    radius = _RADIUS * equation.derived(payments).deviation / math.sqrt(equation.maturity)
    if not radius:
        return driver
    share = tree.number(radius) / tree.apply("max", tree.norm(tree.Z), tree.number(radius))
    return substitute(driver, {"z": share * tree.Z, "grad": share * tree.GRAD})


def require_no_divergence(problem: Problem, value: float, error: float) -> None:
    """Raise if the value or its error is far beyond what a pilot's paths pay, unless they all pay the same."""
    if error < abs(value) / 2:
        return
    mean, deviation = problem.equation.derived(payments)
    most = _DIVERGED * (abs(mean) + deviation)
    if deviation and not (abs(value) <= most and error <= _DIVERGED * most):
        cause = "the driver or the drift may be too steep for its steps"
        advice = for_steep_problems(problem, "give more steps, or cap the driver with min and max")
        raise SolverError(f"the fit diverged, to {value:.3g} +/- {error:.2g}; {cause}: {advice}")

"""The steps of a ridge fit where a driver that grows faster than z meets a payoff that jumps.

Just before the jump z is as large as a step allows, and the ordinary step would make the next z larger still. So the
driver's even part is taken as k z^2 / 2, for which the step log E exp(k later) / k stays within the later values.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp

from fdbsde.formulas import Array, growth, tree
from fdbsde.problem import Equation

from ...engine.simulation import Simulation
from ...engine.states import States
from ...valuation.arrays import PathStep, point_at
from ...valuation.fitted import Fitted
from ...valuation.ridge import defects_at, rule, unit_normal
from ..dependence import payoffs

# A step is short beside the time left to a date if it is under this share of it.
_SHORT_SHARE = 0.3
# Below this product of k and the later values' deviation, the exponential is rounding and its series is taken.
_WEAK = 1e-4


def is_steep(equation: Equation) -> bool:
    may_jump = any(node.op in (*tree.JUMPS, "where", "call") for node in tree.walk(payoffs(equation)))
    return may_jump and growth(equation.derived(Simulation).remainder, frozenset({"z", "grad"})) > 1


def trapezoidal(simulation: Simulation, times: Array) -> NDArray[np.bool_]:
    """Which steps of a fresh path may read the driver at their end. In a steep problem, the last before a date may not."""
    dates = simulation.grids.dates
    time_left = dates[dates.searchsorted(times[:-1], side="right")] - times[:-1]
    return np.asarray((np.diff(times) < _SHORT_SHARE * time_left) | (not simulation.equation.derived(is_steep)))


def exponential_step(fitted: Fitted, states: States, shifts: Array, nodes: int) -> Array:
    """The values at some states, from the later fit. The fit at their own time must still be 0."""
    direction, driver, undriven = fitted.regressor.ridge, fitted.driver, fitted.without_driver()
    assert direction is not None and driver is not None
    point, unit = point_at(undriven, states), unit_normal(fitted, states.step)
    step, (scores, weights) = PathStep(undriven, point), rule(nodes, shifts)
    later, weights = defects_at(step, unit, 0.0, scores), weights / weights.sum(axis=0)
    mean = (weights * later).sum(axis=0)
    variance, root = (weights * (later - mean) ** 2).sum(axis=0), math.sqrt(step.length)
    grad = states.over_stretch(np.outer(direction, np.ones(states.count)))
    sizes = (unit * states.hedge(grad)).sum(axis=0)
    grad, readings = grad / np.where(sizes != 0, sizes, np.inf), fitted.readings(states)

    def driven(y: Array, z: Array) -> Array:
        return step.length * driver(states.t, states.x, y=y, z=unit * z, grad=grad * z, readings=readings)[0]

    slope, spread = (weights * later * scores).sum(axis=0) / root, np.sqrt(variance) / root
    even = (driven(mean, spread) + driven(mean, -spread)) / 2 - driven(mean, 0 * spread)
    is_strong = np.abs(even) > _WEAK * np.sqrt(variance)
    curvature = np.where(is_strong, 2 * even / np.where(is_strong, variance, 1.0), 1.0)
    values = mean + np.where(is_strong, logsumexp(curvature * (later - mean), axis=0, b=weights) / curvature, even)
    values += driven(values, 0 * slope) + (driven(values, slope) - driven(values, -slope)) / 2
    return np.where(point.stops, point.y, values)

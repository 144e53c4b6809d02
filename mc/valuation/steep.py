"""The step along a ridge where a driver that grows faster than z meets a payoff that jumps.

Just before the jump z is as large as a step allows, and the ordinary step would make the next z larger still. So the
driver's even part is taken as k z^2 / 2, for which the step log E exp(k later) / k stays within the later values.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.special import logsumexp

from fdbsde.formulas import Array, growth, tree
from fdbsde.problem import Equation

from ..engine.simulation import Simulation
from .arrays import PathPoint, PathStep
from .fitted import Fitted
from .quadrature import defects_at

# Below this product of k and the later values' deviation, the exponential is rounding and its series is taken.
_WEAK = 1e-4


def is_steep(equation: Equation) -> bool:
    """Whether something that is paid may jump in x, under a driver that grows faster than z."""
    simulation = equation.derived(Simulation)
    paid = [
        equation.terminal,
        *filter(None, [equation.payoff]),
        *(simulation.events.amounts if simulation.events else []),
    ]
    has_jumps = any(node.op in (*tree.JUMPS, "where", "call") and "x" in node.variables for node in tree.walk(paid))
    has_barrier = simulation.events is not None and simulation.events.barrier is not None
    return (has_jumps or has_barrier) and growth(simulation.remainder, frozenset({"z", "grad"})) > 1


def exponential_step(
    fitted: Fitted, point: PathPoint, unit: Array, others: Array | float, rule: tuple[Array, Array]
) -> Array:
    """The values at a point that the later fit implies, by a `rule` along the `unit` normal with the `others` held."""
    direction, driver, states, (scores, weights) = fitted.ridge.direction, fitted.driver, point.states, rule
    assert driver is not None
    # Without a driver and a fit at its start, a step's defect is the discounted value at its end.
    step = PathStep(fitted.without_driver(), point._replace(y=0 * point.y, z=0 * point.z, f=np.zeros_like(point.y)))
    later, weights = defects_at(step, unit, others, scores), weights / weights.sum(axis=0)
    mean = (weights * later).sum(axis=0)
    variance, root = (weights * (later - mean) ** 2).sum(axis=0), math.sqrt(step.length)
    grad = states.over_stretch(np.outer(direction, np.ones(states.count)))
    sizes = (unit * states.hedge(grad)).sum(axis=0)
    grad /= np.where(sizes != 0, sizes, np.inf)

    def driven(y: Array, z: Array) -> Array:
        return step.length * driver(states.t, states.x, y=y, z=unit * z, grad=grad * z, readings=point.readings)[0]

    slope, spread = (weights * later * scores).sum(axis=0) / root, np.sqrt(variance) / root
    even = (driven(mean, spread) + driven(mean, -spread)) / 2 - driven(mean, 0 * spread)
    is_strong = np.abs(even) > _WEAK * np.sqrt(variance)
    curvature = np.where(is_strong, 2 * even / np.where(is_strong, variance, 1.0), 1.0)
    values = mean + np.where(is_strong, logsumexp(curvature * (later - mean), axis=0, b=weights) / curvature, even)
    return np.asarray(values + driven(values, 0 * slope) + (driven(values, slope) - driven(values, -slope)) / 2)

"""The feature that a barrier adds to a basis: about the chance of getting past the next date without a touch.

Before that date the solution falls to the rebate within a layer as wide as the root of the time left, which is soon
narrower than any cell.

A face is the signed distance to one side of the barrier. With p = Phi(face / (its volatility sqrt(time left))), the
feature is the product over faces of p, or under continuous monitoring of max(2 p - 1, 0), by the reflection principle.
For many correlated faces, their hazards -log p are joined as the bridge joins them.
"""

from __future__ import annotations

import functools
import operator

import numpy as np

from fdbsde.formulas import Array, Node, apply, evaluate, tree
from fdbsde.problem import DATE_ROUNDING, Equation

from ..engine.diffusion import Diffusion
from ..engine.faces import Faces, faces_of
from ..engine.simulation import Simulation
from ..valuation.barrier import gumbel_power

# Empirical: the noise of a face is taken on so many of the pilot's states, those nearest to it.
_NEAREST = 32
# Chances are kept this far from 0 and 1, where the gradient of a product or of a hazard is not finite.
_MARGIN = 1e-12
# Higher powers of such hazards would underflow.
_MOST_POWER = 8.0


def _time_left(equation: Equation) -> Node:
    """The time until the next date. On a date, that is the one after it."""
    dates, instant = np.union1d(equation.schedule.dates, [0, equation.maturity]), DATE_ROUNDING * equation.maturity / 2
    knots = np.column_stack([dates[:-1], dates[1:] - instant]).ravel()
    values = np.column_stack([np.diff(dates), np.full(len(dates) - 1, instant)]).ravel()
    return tree.table(tree.Table(knots, values), tree.TIME)


def _noises(equation: Equation, faces: Faces, t: float, sample: Array) -> Array:
    """Each face's deviation in a unit of time."""
    distances = evaluate(faces.distance, t=t, x=sample) + np.zeros((faces.size, sample.shape[1]))
    nearest = np.argsort(np.abs(distances), axis=1)[:, :_NEAREST]
    volatilities = np.take_along_axis(faces.volatilities(equation.derived(Diffusion), t, sample), nearest, axis=1)
    return np.asarray(np.sqrt(np.mean(np.nan_to_num(volatilities**2, posinf=0.0), axis=1)))


def _mean_correlation(equation: Equation, faces: Faces, t: float) -> float:
    """The mean correlation between the coordinates that a vector of faces reads, at the start."""
    sigma = np.nan_to_num(equation.derived(Diffusion).sigma(t, equation.dynamics.start))
    sizes = np.linalg.norm(sigma, axis=1, keepdims=True)
    total = np.sum(sigma / np.where(sizes > 0, sizes, np.inf), axis=0)
    return float(total @ total - faces.size) / max(faces.size * (faces.size - 1), 1)


def _joined(chances: Node, power: float) -> Node:
    """The chance of missing all the faces of a vector, by Gumbel's copula with this power."""
    if power == 1:
        return tree.reduce("prod", apply("max", chances, _MARGIN))
    hazards = -apply("log", apply("min", apply("max", chances, _MARGIN), 1 - _MARGIN))
    total = tree.reduce("sum", apply("exp", tree.number(power) * apply("log", hazards)))
    return apply("exp", -apply("exp", apply("log", total) / tree.number(power)))


def _nearly_normal(score: Node) -> Node:
    """The normal distribution function to within 2e-4. Unlike erfc, its loops vectorise."""
    return 1 / (1 + apply("exp", -score * (1.5976 + 0.070566 * score * score)))


def barrier_layer(equation: Equation, t: float, sample: Array) -> Node | None:
    """The feature, from a sample of states (d, n) at time t. None without a barrier, or if it has no noise."""
    simulation = equation.derived(Simulation)
    if simulation.events is None or (barrier := simulation.events.barrier) is None:
        return None
    groups = simulation.bridge.faces if simulation.bridge else faces_of(equation, barrier.distance)
    root, chances = apply("sqrt", _time_left(equation)), []
    for faces in groups:
        if not (noises := _noises(equation, faces, t, sample)).any():
            continue
        noise = np.where(noises > 0, noises, noises.max()) if faces.distance.vector else noises.item()
        chance = _nearly_normal(faces.distance / (tree.number(noise) * root))
        chance = apply("max", 2 * chance - 1, 0) if barrier.continuous else chance
        if chance.vector:
            chance = _joined(chance, min(gumbel_power(_mean_correlation(equation, faces, t)), _MOST_POWER))
        chances.append(chance)
    return functools.reduce(operator.mul, chances) if chances else None

"""The feature that a barrier adds to a basis: about the chance of getting past the next date without a touch.

Before that date the solution falls to the rebate within a layer as wide as the root of the time left, which is soon
narrower than any cell.

A face is the signed distance to one side of the barrier. With p = Phi(face / (its volatility sqrt(time left))), the
feature is the product over faces of p, or under continuous monitoring of max(2 p - 1, 0), by the reflection principle.
"""

from __future__ import annotations

import functools
import operator

import numpy as np

from fdbsde.formulas import Array, Node, apply, evaluate, gradient, tree
from fdbsde.problem import DATE_ROUNDING, Equation

from ..engine.simulation import Simulation

# Empirical: the noise of a face is taken on so many of the pilot's states, those nearest to it.
_NEAREST = 32


def _time_left(equation: Equation) -> Node:
    """The time until the next date. On a date, that is the one after it."""
    dates, instant = np.union1d(equation.schedule.dates, [0, equation.maturity]), DATE_ROUNDING * equation.maturity / 2
    knots = np.column_stack([dates[:-1], dates[1:] - instant]).ravel()
    values = np.column_stack([np.diff(dates), np.full(len(dates) - 1, instant)]).ravel()
    return tree.table(tree.Table(knots, values), tree.TIME)


def _noise(simulation: Simulation, face: Node, t: float, sample: Array) -> float:
    """The face's deviation in a unit of time."""
    distances = evaluate(face, t=t, x=sample) + np.zeros(sample.shape[1])
    x = sample[:, np.argsort(np.abs(distances))[:_NEAREST]]
    slopes = evaluate(gradient(face, simulation.d), t=t, x=x) + np.zeros_like(x)
    squares = [np.sum((slope @ simulation.sigma(t, state)) ** 2) for slope, state in zip(slopes.T, x.T, strict=True)]
    return float(np.sqrt(np.mean(np.nan_to_num(squares, posinf=0.0))))


def _nearly_normal(score: Node) -> Node:
    """The normal distribution function to within 2e-4. Unlike erfc, its loops vectorise."""
    return 1 / (1 + apply("exp", -score * (1.5976 + 0.070566 * score * score)))


def barrier_layer(equation: Equation, t: float, sample: Array) -> Node | None:
    """The feature, from a sample of states (d, n) at time t. None without a barrier, or if it has no noise."""
    simulation = equation.derived(Simulation)
    if simulation.events is None or (barrier := simulation.events.barrier) is None:
        return None
    sides = list(barrier.distance.args) if barrier.distance.op == "min" else [barrier.distance]
    root, chances = apply("sqrt", _time_left(equation)), []
    for face in simulation.bridge.faces if simulation.bridge else sides:
        if noise := _noise(simulation, face, t, sample):
            chance = _nearly_normal(face / (tree.number(noise) * root))
            chances.append(apply("max", 2 * chance - 1, 0) if barrier.continuous else chance)
    return functools.reduce(operator.mul, chances) if chances else None

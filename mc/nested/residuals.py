"""The residuals of the BSDE along the outer paths, less those of the terminal function's own regressions.

The residual of step j is D (y + a f)_(j+1) - C_j - gains_j. Here C_j is the learned expectation of the first term, D is
the step's discount factor, a is the driver's weight at the step's end, and the gains are those of the learned hedge.

The terminal function alone has residuals of the same form. Its regressions have noise but no bias, so those are a
control variate. What they leave comes from the driver and from exercise, and is small.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fdbsde.formulas import Array, split_affine, tree
from fdbsde.kernels import Formula
from fdbsde.problem import Equation

from ..engine.breaks import just_after
from ..engine.sampling import states_of_raw
from ..engine.simulation import ARRIVING, LEAVING
from .learning import NestedLayers
from .scenarios import Scenarios

# Empirical: the control's multiple is drawn toward 1 with the weight of so many outer paths.
_PRIOR_PATHS = 8


class Residuals(NamedTuple):
    """The residuals (steps, n), and the `multiples` (steps, n) of the control that they have lost."""

    values: Array
    multiples: Array


def running_cost(equation: Equation) -> Formula | None:
    """The driver's terms that read neither y nor z. They need no nesting, so outer paths sum them on a finer grid."""
    cost = split_affine(equation.driver, tree.UNKNOWNS).free
    return Formula([just_after(cost, equation.maturity)], equation.dimension) if cost.variables else None


def _missed_cost(layers: NestedLayers, j: int, dense: Scenarios) -> Array | float:
    """What a step's own rule misses of the running cost on the dense grid, discounted to the step's start."""
    simulation, (begin, end) = layers.simulation, layers.times[j : j + 2]
    if (cost := simulation.equation.derived(running_cost)) is None:
        return 0.0
    inside = np.flatnonzero((dense.times >= begin) & (dense.times <= end))
    times, states = dense.times[inside], (states_of_raw(layers.clouds.forward, raw.T) for raw in dense.raw[inside])
    rows = np.array([cost(t, x)[0] for t, x in zip(times, states, strict=True)])
    rows *= np.exp(simulation.rate * (times - begin))[:, None]
    if j + 1 == layers.last or end in simulation.jumps:
        rows[-1] = rows[-2]  # The driver may be singular at maturity, and at a jump it has its next value.
    by_step_rule = layers.weights[LEAVING, j] * rows[0] + layers.weights[ARRIVING, j + 1] * rows[-1]
    return np.trapezoid(rows, times, axis=0) - by_step_rule


def _multiple(residual: Array, control: Array) -> Array:
    """For each outer path, the slope of the residual on the control among all other paths, which keeps its mean."""
    control, residual = control - control.mean(), residual - residual.mean()
    squares, products = control * control, control * residual
    prior = _PRIOR_PATHS * squares.mean()
    if not prior > 0:
        return np.ones_like(control)
    return (products.sum() - products + prior) / (squares.sum() - squares + prior)


def residuals_of(layers: NestedLayers, dense: Scenarios) -> Residuals:
    """The residual of each step on each outer path. `dense` has the same paths on a finer grid."""
    values, multiples = np.zeros((2, layers.last, layers.n))
    for j in range(layers.last):
        expected, later = layers.fine[j].expected, layers.fine[j + 1]
        assert expected is not None
        reached = layers.discount(j) * (later.under_policy + layers.weights[ARRIVING, j + 1] * later.f)
        values[j] = reached - expected.level - layers.gains(j) + _missed_cost(layers, j, dense)
    parts = layers.terminal_parts
    for j in parts:
        is_last = j + 1 == layers.last
        reached = layers.discount(j) * (layers.fine[layers.last].y if is_last else parts[j + 1].level)
        control = reached - parts[j].level - parts[j].gains
        multiples[j] = 1.0 if is_last else _multiple(values[j], control)
        values[j] -= multiples[j] * control
    return Residuals(values, multiples)

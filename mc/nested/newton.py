"""One step of Newton's method along the outer paths: the BSDE, linearised at the learned solution.

With D a step's discount factor, and a and l the driver's weights at its end and its start, the scheme is

    Y_j = D E[Y_(j+1) + a f_(j+1)] + l f_j,    Z_j = D E[(Y_(j+1) + 2 a f_(j+1)) dW] / dt.

The second a f in Z stands for the slope of l f_j, which the learned z leaves out. It makes the scheme of second order
for a Gaussian model. Arrays (steps, n) have a row for each time but the last, and a column for each outer path.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fdbsde.formulas import Array

from ..engine.simulation import ARRIVING, LEAVING
from ..valuation.stepper import MOST_VARIANCE
from .coarse import dot
from .learning import NestedLayers

# The implicit step divides by 1 - l f_y, which is kept above this.
_LEAST_DIVISOR = 0.5


class NewtonStep(NamedTuple):
    """The `changes` (steps, n) of the value of waiting, and those of the driver that its weights have `left_out`."""

    changes: Array
    left_out: Array


def tails_of(layers: NestedLayers, residuals: Array) -> Array:
    """The discounted sum (steps, n) of the residuals from each time until the learned policy stops."""
    tails = residuals.copy()
    for j in range(layers.last - 2, -1, -1):
        tails[j] += layers.discount(j) * layers.goes_on(j + 1) * tails[j + 1]
    return tails


def _centred(samples: Array, counted: Array) -> Array:
    """Each sample less the mean of the others that are `counted`. Unlike their own mean, that adds no bias."""
    others = np.maximum(counted.sum() - counted, 1)
    return samples - (dot(samples, counted) - samples * counted) / others


class Linearised:
    """The driver's slopes on the outer paths: f_y, and the score b = f_z . dW / dt, where f_z includes grad u's part.

    A product of the weights 1 + b dt has a variance like exp(|f_z|^2 T). So f_z is shrunk until that exponent is at
    most `MOST_VARIANCE`, and what is cut off acts only once on each path.
    """

    def __init__(self, layers: NestedLayers) -> None:
        self._layers = layers
        self._f_y, self._scores, self._cut_scores = np.zeros((3, layers.last, layers.n))
        for j in range(layers.last if layers.simulation.slopes else 0):
            self._f_y[j], f_z = self._slopes(j)
            share = np.sqrt(MOST_VARIANCE / np.maximum(dot(f_z, f_z) * layers.times[-1], MOST_VARIANCE))
            move = layers.scenarios.brownian[j + 1] - layers.scenarios.brownian[j]
            score = dot(f_z, move) / (layers.times[j + 1] - layers.times[j])
            self._scores[j], self._cut_scores[j] = share * score, (1 - share) * score

    def _slopes(self, j: int) -> tuple[Array, Array]:
        simulation, fine = self._layers.simulation, self._layers.fine[j]
        assert simulation.slopes is not None
        slopes = simulation.slopes(fine.states.t, fine.states.x, **fine.inputs)
        slopes = np.nan_to_num(slopes, nan=0.0, posinf=0.0, neginf=0.0)
        f_y, f_z, f_grad = slopes[0], slopes[1 : 1 + simulation.d].T, slopes[1 + simulation.d :].T
        return f_y, f_z + fine.states.drift_of(f_grad) if f_grad.any() else f_z

    def newton_step(self, residuals: Array) -> NewtonStep:
        """What the residuals add to the learned solution."""
        fine = self._layers.fine
        driver_moves = np.array([fine[j + 1].f - fine[j].f for j in range(self._layers.last)])
        return self._solved(residuals, driver_moves, np.zeros_like(residuals))

    def effect_of(self, driver_changes: Array) -> Array:
        """What these changes (steps, n) of the driver add to the value at the start, by outer path."""
        if not driver_changes.any():
            return np.zeros(self._layers.n)
        nothing = np.zeros_like(driver_changes)
        return self._solved(nothing, nothing, driver_changes).changes[0]

    def _solved(self, residuals: Array, driver_moves: Array, driver_changes: Array) -> NewtonStep:
        """Carry samples of the changes of y and f back along each path. Both are 0 where the policy stops."""
        layers, weights = self._layers, self._layers.weights
        changes, left_out = np.zeros((2, *residuals.shape))
        y_change = f_change = np.zeros(layers.n)
        for j in range(layers.last - 1, -1, -1):
            discount, arriving, leaving = layers.discount(j), weights[ARRIVING, j + 1], weights[LEAVING, j]
            goes_on = layers.goes_on(j)
            tail = residuals[j] + discount * (y_change + arriving * f_change)
            for_z = _centred(tail + discount * arriving * (driver_moves[j] + f_change), goes_on)
            f_change = self._f_y[j] * tail + self._scores[j] * for_z + driver_changes[j]
            f_change /= np.maximum(1 - leaving * self._f_y[j], _LEAST_DIVISOR)
            changes[j], left_out[j] = tail + leaving * f_change, self._cut_scores[j] * for_z
            y_change, f_change = goes_on * changes[j], goes_on * f_change
        return NewtonStep(changes, left_out)

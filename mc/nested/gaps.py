"""What Newton's step leaves of the fit's errors: their second-order effect through the driver and through exercise.

The noise of the terminal regressions enters the driver as it is. Its effect is measured by adding more such noise, and
extrapolating to none (Cook and Stefanski, 1994). All other errors of y and z show in the residuals, whose variance
bounds the driver's Bregman gap as in `mc.audit`. They also give the dual gap of the stopping rule (Rogers, 2002).
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fdbsde.formulas import Array

from ..audit.gaps import SamplePoints, driver_gap, reading_terms
from ..engine.simulation import DISCOUNT
from .learning import NestedLayers
from .residuals import Residuals

# The effect of noise grows as a power of its variance: 1/2 on a kink, 1 where the driver is smooth, and more where
# only much noise reaches a kink.
_LEAST_POWER, _MOST_POWER = 0.5, 2.0


class NoiseBias(NamedTuple):
    """The bias of the noise in the terminal regressions: as a `multiple` of its first effect, and its `error`."""

    multiple: float
    error: float


def noise_effects(layers: NestedLayers, residuals: Residuals) -> Array:
    """What the driver gains (2, steps, n) if the noise of the terminal regressions has 2 and 4 times its variance."""
    effects, driver = np.zeros((2, layers.last, layers.n)), layers.simulation.driver
    for j, part in layers.terminal_parts.items():
        if driver is None or not (multiple := residuals.multiples[j]).any():
            continue
        fine, slope = layers.fine[j], multiple[:, None] * part.slope_noise
        noise = {"y": multiple * part.level_noise, "z": fine.states.z(slope).T, "grad": fine.states.grad(slope).T}
        for row, size in enumerate((1.0, math.sqrt(3))):
            for sign in (1, -1):
                moved = {name: fine.inputs[name] + sign * size * noise[name] for name in noise}
                change = driver(fine.states.t, fine.states.x, **moved)[0] - fine.f
                # A trial may leave the driver's domain, where the solution itself cannot be.
                effects[row, j] += np.nan_to_num(change, nan=0.0, posinf=0.0, neginf=0.0) / 2
    return effects


def noise_bias(effects: Array) -> NoiseBias:
    """Extrapolate the `effects` (n, 2) of 2 and 4 times the variance to none.

    If the bias is c v^p for a variance v, they are c (2^p - 1) and c (4^p - 1). A quadratic driver has p = 1, and then
    the first is the bias exactly. The error is the distance between the results for that power and the measured one.
    """
    twice, four_times = map(float, effects.mean(axis=0))
    if not twice:
        return NoiseBias(1.0, 0.0)
    multiple = 1 / (min(max(four_times / twice - 1, 2**_LEAST_POWER), 2**_MOST_POWER) - 1)
    return NoiseBias(multiple, abs((multiple - 1) * twice))


def _sample_points(layers: NestedLayers, tails: Array, variance: float) -> Iterator[SamplePoints]:
    """Yield the fit and its errors on the outer paths. The `variance` is shared out as the squares of the tails are."""
    lengths, discounts = np.diff(layers.times), layers.weights[DISCOUNT, :-1]
    alive = np.cumprod([layers.goes_on(j) for j in range(layers.last)], axis=0)
    means = (alive * tails).sum(axis=1) / np.maximum(alive.sum(axis=1), 1)
    squares = (tails - means[:, None]) ** 2
    total = float((lengths * discounts**2 * np.mean(alive * squares, axis=1)).sum())
    for j in range(layers.last):
        fine, states = layers.fine[j], layers.fine[j].states
        fit = states.t, states.x, fine.waiting, fine.z.T, fine.grad.T, fine.readings
        weight, unit = lengths[j] * discounts[j] * alive[j], states.grad(np.ones_like(fine.grad)).T
        z_variance = variance * (squares[j] / total) if total else 0.0
        yield SamplePoints(*fit, weight, y_error=tails[j], z_variance=z_variance, hedge=states.hedge, unit=unit)


def residual_gap(layers: NestedLayers, tails: Array, variance: float) -> float:
    """The Bregman gap of the driver and of its readings. The own component's error stands for that of their sources."""
    simulation = layers.simulation
    if simulation.driver is None:
        return 0.0
    points = list(_sample_points(layers, tails, variance))
    formulas = [simulation.driver, *(term.value for term in simulation.equation.derived(reading_terms))]
    return sum(driver_gap(each, points, layers.stream.seed) for each in formulas)


def dual_gap(layers: NestedLayers, residuals: Array, tails: Array) -> Array:
    """What each outer path gains over the learned policy by stopping with hindsight, if both pay for the hedge."""
    if layers.simulation.payoff is None:
        return np.zeros(layers.n)
    best = np.zeros(layers.n)
    for j in range(layers.last - 1, 0, -1):
        fine = layers.fine[j]
        best = np.maximum(fine.waiting + residuals[j] + layers.discount(j) * best, fine.payoff) - fine.under_policy
    return residuals[0] + layers.discount(0) * best - tails[0]

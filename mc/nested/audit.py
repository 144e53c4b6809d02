"""The audit of nested learning, from the residuals along the outer paths. Inner paths have no part in it."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from fdbsde.formulas import Array

from ..audit.gaps import SamplePoints, driver_gap, reading_terms
from ..engine.simulation import ARRIVING, DISCOUNT, EXERCISABLE
from .learning import NestedLayers


def _sample_points(layers: NestedLayers, tails: list[Array], variance: float) -> Iterator[SamplePoints]:
    """Yield the fit and its errors on the outer paths. They include the error of discrete hedging, and so err high."""
    lengths, discounts, alive = np.diff(layers.times), layers.weights[DISCOUNT], [np.ones(layers.n)]
    for j in range(1, layers.last):
        alive.append(alive[-1] * ~layers.fine[j].stops)
    rate = variance / float(lengths @ (discounts[:-1] ** 2 * np.mean(alive, axis=1)))
    for j in range(layers.last):
        fine, states = layers.fine[j], layers.fine[j].states
        fit = states.t, states.x, fine.waiting, fine.z.T, fine.grad.T, fine.readings
        weight, unit = lengths[j] * discounts[j] * alive[j], states.grad(np.ones_like(fine.grad)).T
        yield SamplePoints(*fit, weight, y_error=tails[j], z_variance=rate, hedge=states.hedge, unit=unit)


def _with_hindsight(layers: NestedLayers, predictions: list[Array]) -> Array:
    """The value less the hedge's gains, if each outer path stops at its best time: the dual estimate."""
    weights, best = layers.weights, layers.fine[layers.last].y
    for j in range(layers.last - 1, -1, -1):
        best = layers.fine[j].waiting + layers.discount(j) * best - predictions[j]
        if layers.simulation.payoff and weights[EXERCISABLE, j] and j > 0:
            best = np.maximum(best, layers.payoff_at(j))
        best = best + weights[ARRIVING, j] * layers.fine[j].f
    return best


def audited(
    layers: NestedLayers, predictions: list[Array], by_rule: Array, tails: list[Array]
) -> tuple[Array, float, float]:
    """The dual gap (n,) of the exercise policy, the driver's Bregman gap, and the variance of the residuals.

    `predictions` are each step's expected value plus the gains of its hedge. `by_rule` (n,) is the value less those
    gains under the learned policy, and `tails` are its residuals from each time on.
    """
    simulation, variance = layers.simulation, float(np.var(by_rule, ddof=1))
    # The own component's error stands for that of the components that it reads.
    formulas = [simulation.driver, *(term.value for term in simulation.equation.derived(reading_terms))]
    points = list(_sample_points(layers, tails, variance)) if simulation.driver else []
    gap = sum(driver_gap(each, points, layers.stream.seed) for each in formulas if each)
    return _with_hindsight(layers, predictions) - by_rule, float(gap), variance

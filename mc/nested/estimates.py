"""The value at time 0 from two learned layers, by outer path."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fdbsde.formulas.calculus import split_affine
from fdbsde.formulas.compiler import Formula
from fdbsde.formulas.tree import Array
from fdbsde.problem.equation import Equation

from ..engine.simulation import ARRIVING, DISCOUNT, LEAVING
from ..fits.following import MOST_VARIANCE
from .audit import audited
from .coarse import dot
from .learning import Layers
from .scenarios import Scenarios, observed


class Estimates(NamedTuple):
    """The paper's `learned` and `simulated` values; the `plain` learned one, which does not look ahead; that less its
    defects along the outer path (`summed`), and with those weighed as one step of Newton's method does (`corrected`);
    and a `control` of mean 0. The last three are those of `Audited`."""

    learned: Array
    simulated: Array
    plain: Array
    summed: Array
    corrected: Array
    control: Array
    z: Array
    defects: Array
    dual_gap: Array
    driver_gap: Array
    variance: Array


def running_cost(equation: Equation) -> Formula | None:
    """The driver's terms that read neither y nor z. They need no nesting, so outer paths sum them on a finer grid."""
    free = split_affine(equation.driver, frozenset({"y", "z", "grad", "extra"}))[0]
    return Formula([free], equation.dimension) if free.variables else None


def _missed_cost(layers: Layers, j: int, dense: Scenarios) -> Array | float:
    """What a step's own rule misses of the running cost on the dense grid, discounted to the step's start."""
    simulation, (begin, end) = layers.simulation, layers.times[j : j + 2]
    if (cost := simulation.equation.derived(running_cost)) is None:
        return 0.0
    inside = np.flatnonzero((dense.times >= begin) & (dense.times <= end))
    times, forward = dense.times[inside], layers.clouds.forward
    rows = np.array([cost(t, observed(forward, dense.raw[k]).T)[0] for t, k in zip(times, inside, strict=True)])
    rows *= np.exp(simulation.rate * (times - begin))[:, None]
    if j + 1 == layers.last or end in simulation.jumps:
        rows[-1] = rows[-2]  # The driver may be singular at maturity, and at a jump it has its next value.
    own = layers.weights[LEAVING, j] * rows[0] + layers.weights[ARRIVING, j + 1] * rows[-1]
    return np.trapezoid(rows, times, axis=0) - own


def estimates(layers: Layers, controlled: Layers, dense: Scenarios) -> Estimates:
    """The paper's values come from `controlled`, and the others from `layers` that do not look ahead."""
    simulation, weights, d, brownian = layers.simulation, layers.weights, layers.simulation.d, layers.scenarios.brownian
    summed = corrected = layers.fine[layers.last].y
    control = weights[DISCOUNT, -1] * (summed - layers.terminal(0)[0].level)
    predictions = []
    for j in range(layers.last - 1, -1, -1):
        fine, length = layers.fine[j], layers.times[j + 1] - layers.times[j]
        assert fine.expected is not None
        gains = layers.gains(j)
        prediction, control = fine.expected.level + gains, control - weights[DISCOUNT, j] * gains
        prediction = prediction - _missed_cost(layers, j, dense)
        predictions.append(prediction)
        by_y = by_z = np.zeros(layers.n)
        if simulation.slopes:
            place = fine.place
            slopes = simulation.slopes(place.t, place.x, y=fine.y, z=fine.z.T, grad=fine.grad.T, extra=fine.extra)
            slopes = np.nan_to_num(slopes, nan=0.0, posinf=0.0, neginf=0.0)
            drift = slopes[1 : 1 + d].T + (place.drift_of(slopes[1 + d :].T) if slopes[1 + d :].any() else 0)
            share = np.sqrt(MOST_VARIANCE / np.maximum(dot(drift, drift) * layers.times[-1], MOST_VARIANCE))
            by_y, by_z = slopes[0], share * dot(drift, brownian[j + 1] - brownian[j]) / length
        arriving, leaving = weights[ARRIVING, j], weights[LEAVING, j]
        growth = (1 + leaving * by_z) / np.maximum(1 - leaving * by_y, 0.5)
        growth = growth + arriving * (by_y * growth + by_z)
        # Exercise at time 0 is decided on the mean, by the caller.
        stops, own = fine.stops & (j > 0), arriving * fine.f
        summed = own + np.where(stops, fine.y, fine.waiting + layers.discount(j) * summed - prediction)
        corrected = own + np.where(stops, fine.y, fine.waiting + growth * (layers.discount(j) * corrected - prediction))
    defects = np.column_stack([controlled.defects(j, controlled.fine[j], layers) for j in range(layers.last)])
    learned, audit = controlled.fine[0].waiting, audited(layers, predictions[::-1], layers.stream.seed)
    return Estimates(
        learned,
        learned - defects[:, 0],
        layers.fine[0].waiting,
        summed,
        corrected,
        control,
        layers.fine[0].z,
        defects,
        *audit,
    )

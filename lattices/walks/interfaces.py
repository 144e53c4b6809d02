"""The states at which the coefficients of a one-dimensional `sde` jump, or its noise ends. Each gets a node."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fdbsde.formulas import Array
from fdbsde.problem import Equation

from .coefficients import Coefficients
from .kinks import Marks

# Across so many clearances, a coefficient with a slope changes that many times more, and a square root 100 times.
# One that changes by less than the second number jumps.
_FURTHER, _JUMP_RATIO = 1e4, 200
_ROUNDING = 1e-9
# Beyond these Peclet numbers nothing changes any more, and below the last a series replaces a quotient.
_MOST_AGAINST, _MOST_ALONG, _SMALL_PECLET = -50.0, 1e12, 1e-6


class Interface(NamedTuple):
    """States just `below` and `above` it. Its `node` is the one with less noise, where a stopped path stays."""

    below: float
    above: float
    node: float


def interfaces(equation: Equation) -> list[Interface]:
    """In order, and strictly within the state's range."""
    model, marks = equation.derived(Coefficients), equation.derived(Marks)
    places = np.union1d(*(marks.of(node) for node in model.formula.outputs))
    found: list[Interface] = []
    for place in places:
        x = place + marks.clearance(place) * np.array([-_FURTHER, -1, 1, _FURTHER])
        if not model.bounds[0] < x[0] < x[-1] < model.bounds[1] or (found and x[1] <= found[-1].above):
            continue
        far_below, below, above, far_above = np.array([model.formula(t, x) for t in model.times]).T
        change = np.abs(above - below)
        if np.any(change > np.maximum(np.abs(far_above - far_below) / _JUMP_RATIO, _ROUNDING * np.abs(above))):
            quieter_below = np.abs(below[1]).max() < np.abs(above[1]).max()
            found.append(Interface(x[1], x[2], x[1] if quieter_below else x[2]))
    return found


def exits(drift: Array, noise: Array, dt: float) -> tuple[Array, Array, Array]:
    """A step from an interface, from the coefficients below and above it, each (2,).

    Returns the distances to an exit on each side, and the weights of the changes in u up to them that give the change
    of the mean and the slope. They are exact if u has a continuous slope and its generator is constant.
    """
    outward = drift * np.array([-1.0, 1.0])
    distances = np.abs(noise) * np.sqrt(dt) + np.abs(drift) * dt
    if not distances.all():
        return distances, np.zeros(2), np.zeros(2)  # The path enters the side where it stands still.
    with np.errstate(all="ignore"):
        peclet = np.clip(2 * outward * distances / noise**2, _MOST_AGAINST, _MOST_ALONG)
        small = np.abs(peclet) < _SMALL_PECLET
        # On each side, the change in u is its outward slope times a scale, plus its generator times a time.
        scales = distances * np.where(small, 1.0, -np.expm1(-peclet) / peclet)
        times = np.where(small, (distances / noise) ** 2, (distances - scales) / outward)
    divisor = times @ scales[::-1]
    return distances, dt * scales[::-1] / divisor, np.array([-times[1], times[0]]) / divisor

"""Where a control can take the state, and whether going there pays, judged from noiseless paths at fixed controls.

A payoff that only a costly control reaches has no slope near the start, and so no solver would look for it.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..formulas.calculus import gradient
from ..formulas.tree import Array, Node, evaluate
from .breaks import likely_points
from .dynamics import Dynamics

# The number of Euler's steps on a path, and of the values at which each control is tried.
_STEPS, _VALUES = 32, 17
# A path is far if it gets this many standard deviations from the default one. The payoff is also tried that far to
# either side of a path's end, for what the noise may bring.
_FAR = 3.0
# Euler's steps have failed on a path that gets this many standard deviations away.
_DIVERGED = 1e4


class Excursions(NamedTuple):
    """The outcomes of n trials, each of which holds the m controls fixed. The first trial has the default controls.

    Attributes
    ----------
    controls : shape (m, n).
    gains : shape (n,). What each trial earns with favourable noise, signed so that more is better.
    displacements : shape (2, d, n). How far each path gets below and above the first; for a price, in its logarithm.
    deviations : shape (d,). The standard deviation of the noise at maturity, on the same scale.
    """

    controls: Array
    gains: Array
    displacements: Array
    deviations: Array

    def best(self) -> Array:
        """The controls (m,) that earn most if their path is far, and otherwise the default ones."""
        k = int(np.argmax(self.gains))
        return self.controls[:, k if np.any(self.displacements[:, :, k] > _FAR * self.deviations) else 0]


def _trial_controls(default: Array, low: Array, high: Array) -> Array:
    """The trials (m, n): the default, all controls across their ranges together, and then each alone."""
    across, count = np.linspace(low, high, _VALUES, axis=1), len(default)
    alone = [np.where(np.arange(count)[:, None] == k, across, default[:, None]) for k in range(count * (count > 1))]
    return np.hstack([default[:, None], across, *alone])


def excursions(
    controlled: tuple[Dynamics, Node], plain: Dynamics, terminal: Node, maturity: float, sign: float, ranges: Array
) -> Excursions:
    """Follow the drift by Euler's steps under each trial of the controls, and add up the driver and the payoff.

    `controlled` is the model and the driver as formulas in the controls, and `plain` the model at the default ones.
    `ranges` (3, m) has the controls' default, lowest and highest values.

    `sign` is 1 to maximise and -1 to minimise. The gain of a trial is sign * (the integral of the driver at y = z = 0,
    plus the payoff), with the best of the payoffs at the end of the path and `_FAR` deviations to either side.
    """
    # Below, `near` is a state beside the start, and `high` lies two standard deviations above it.
    (dynamics, driver), controls, d = controlled, _trial_controls(*ranges), len(plain.start)
    prices, (near, _, high) = np.array(plain.logarithmic)[:, None], (x for x, *_ in likely_points(plain, maturity))
    # A term b . grad u in the driver acts as a further drift b.
    drift = dynamics.drift + gradient(driver, d, "grad") if "grad" in driver.variables else dynamics.drift
    x, dt = np.tile(plain.start[:, None], controls.shape[1]), maturity / _STEPS
    gains, displacements = np.zeros(x.shape[1]), np.zeros((2, *x.shape))

    def moved(x: Array, by: Array) -> Array:
        """States (d, n) moved by an increment, in the logarithm for a price, and kept within their bounds."""
        return np.clip(np.where(prices, x * np.exp(by), x + by), plain.lower[:, None], plain.upper[:, None])

    with np.errstate(all="ignore"):
        deviations = np.where(prices[:, 0], np.log(high / near), high - near) / 2
        for t in dt * (np.arange(_STEPS) + 0.5):
            here: dict[str, Any] = {"t": t, "x": x, "y": 0.0, "z": 0 * x, "grad": 0 * x, "control": controls}
            gains += sign * dt * evaluate(driver, **here)
            x = moved(x, dt * evaluate(drift, **here) / np.where(prices, x, 1))
            apart = np.where(prices, np.log(x / x[:, :1]), x - x[:, :1])
            displacements = np.maximum(displacements, [-apart, apart])
        ends = [moved(x, side * _FAR * deviations[:, None]) for side in (-1, 0, 1)]
        gains += np.fmax.reduce([sign * evaluate(terminal, t=maturity, x=end) + 0 * gains for end in ends])
        valid = np.isfinite(gains) & (displacements.max(axis=(0, 1)) <= _DIVERGED * deviations.max())
    gains = np.where(valid & valid[0], gains, -np.inf)
    return Excursions(controls, gains, np.where(valid, displacements, 0.0), deviations)

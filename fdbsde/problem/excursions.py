"""Where a control can take the state, and whether going there may pay, from paths without noise under fixed controls.

A payoff that only a costly control reaches has no slope near the start, and so no solver would look for it.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..formulas.calculus import gradient
from ..formulas.tree import Array, Node, evaluate
from .breaks import likely_points
from .dynamics import Dynamics

_STEPS, _VALUES = 32, 17
# A path is far if it strays this many deviations from the usual one, and its end is tried as far to either side.
_FAR = 3.0
# Euler's steps have failed on a path that strays this many.
_WILD = 1e4


class Excursions(NamedTuple):
    """Of n fixed `controls` (m, n), the first of which is the usual one.

    `gains` (n,) is what each earns with luck, signed by the goal. `strays` (2, d, n) is how far each goes down and up
    from the usual path, for a price in its logarithm, and `deviations` (d,) is that of the noise.
    """

    controls: Array
    gains: Array
    strays: Array
    deviations: Array

    def best(self) -> Array:
        """The controls that earn most if their path is far, and otherwise the usual ones."""
        k = int(np.argmax(self.gains))
        return self.controls[:, k if np.any(self.strays[:, :, k] > _FAR * self.deviations) else 0]


def _tried(usual: Array, low: Array, high: Array) -> Array:
    """Each control across its range, and all of them together."""
    across, count = np.linspace(low, high, _VALUES, axis=1), len(usual)
    alone = [np.where(np.arange(count)[:, None] == k, across, usual[:, None]) for k in range(count * (count > 1))]
    return np.hstack([usual[:, None], across, *alone])


def excursions(
    free: tuple[Dynamics, Node], plain: Dynamics, terminal: Node, maturity: float, sign: float, ranges: Array
) -> Excursions:
    """`free` is the model and the driver that read the controls. `ranges` has the rows usual, low and high."""
    (dynamics, driver), controls, d = free, _tried(*ranges), len(plain.start)
    prices, (near, _, high) = np.array(plain.logarithmic)[:, None], (x for x, *_ in likely_points(plain, maturity))
    drift = dynamics.drift + gradient(driver, d, "grad") if "grad" in driver.variables else dynamics.drift
    x, dt = np.tile(plain.start[:, None], controls.shape[1]), maturity / _STEPS
    gains, strays = np.zeros(x.shape[1]), np.zeros((2, *x.shape))

    def moved(x: Array, by: Array) -> Array:
        return np.clip(np.where(prices, x * np.exp(by), x + by), plain.lower[:, None], plain.upper[:, None])

    with np.errstate(all="ignore"):
        deviations = np.where(prices[:, 0], np.log(high / near), high - near) / 2
        for t in dt * (np.arange(_STEPS) + 0.5):
            here: dict[str, Any] = {"t": t, "x": x, "y": 0.0, "z": 0 * x, "grad": 0 * x, "control": controls}
            gains += sign * dt * evaluate(driver, **here)
            x = moved(x, dt * evaluate(drift, **here) / np.where(prices, x, 1))
            apart = np.where(prices, np.log(x / x[:, :1]), x - x[:, :1])
            strays = np.maximum(strays, [-apart, apart])
        ends = [moved(x, side * _FAR * deviations[:, None]) for side in (-1, 0, 1)]
        gains += np.fmax.reduce([sign * evaluate(terminal, t=maturity, x=end) + 0 * gains for end in ends])
        sound = np.isfinite(gains) & (strays.max(axis=(0, 1)) <= _WILD * deviations.max())
    return Excursions(controls, np.where(sound & sound[0], gains, -np.inf), np.where(sound, strays, 0.0), deviations)

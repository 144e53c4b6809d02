"""How fast the driver, or a control in it, can move each coordinate: its derivative in the slope along that axis."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...formulas.tree import Array, Node, evaluate
from .pde import AdiPde

# A slope that stands for 0, and two at which a bounded speed has reached its bound.
_FLAT, _STEEP = 1e-9, (1e9, 1e12)
# The step of a difference, as a share of the coordinate's size.
_NUDGE = 1e-6
# A slope is abrupt if it is so many times that of a chord, which reaches this share of the likely range to each side.
_ABRUPT, _CHORD = 4.0, 0.1


class Speeds(NamedTuple):
    """Downward and upward along each axis, (d, 2): at `likely` slopes of u, and the `most` at any slope.

    The likely slopes are those of the payoff plus T times the running reward, and tiny ones of both signs.
    Where the speed is not `bounded` (d,), as under a quadratic driver, the likely speeds stand as the most.
    """

    likely: Array
    most: Array
    bounded: NDArray[np.bool_]


def survey_speeds(pde: AdiPde, scenarios: Array) -> Speeds:
    """Measure the speeds at some points (n, d) of the grid's coordinates, and at the PDE's sample times."""
    d, maturity = len(pde.start), pde.equation.maturity
    times = pde.sample_times("t" not in pde.explicit.variables)[0]
    w, t = np.tile(scenarios, (len(times), 1)).T, np.repeat(times, len(scenarios))
    y = evaluate(pde.terminal, x=np.array(pde.coordinates.states(maturity, w))) + 0 * t

    def at(node: Node, points: Array, grad: Array) -> Array:
        x = np.array(pde.coordinates.states(t, points))
        found = evaluate(node, t=t, x=x, y=y, grad=grad) + 0 * t
        return np.where(np.isfinite(found), found, 0.0)

    def earned(points: Array) -> Array:
        """What a state that stayed at each point would be paid."""
        return at(pde.terminal, points, 0 * w) + maturity * at(pde.with_own_readings(pde.explicit), points, 0 * w)

    def extremes(k: int, grads: list[Array]) -> list[float]:
        speeds = np.array([at(pde.slopes[1 + k], w, grad) for grad in grads])
        return [max(-speeds.min(), 0.0), max(speeds.max(), 0.0)]

    units = np.eye(d)[:, :, None]
    nudges = _NUDGE * (1 + np.abs(w))
    slopes = np.array([earned(w + unit * nudges) - earned(w - unit * nudges) for unit in units]) / (2 * nudges)
    # At a jump or on a narrow ramp the slope says nothing of u, and would stretch the mesh until it saw no noise.
    low, high = scenarios.min(axis=0)[:, None], scenarios.max(axis=0)[:, None]
    for k, unit in enumerate(units):
        below, above = (np.clip(w + side * _CHORD * (high - low) * unit, low, high) for side in (-1, 1))
        with np.errstate(all="ignore"):
            chord = (earned(above) - earned(below)) / (above[k] - below[k])
        slopes[k] = np.where(np.abs(slopes[k]) > _ABRUPT * np.abs(chord), chord, slopes[k])
    likely, most = np.zeros((2, d, 2))
    bounded = np.full(d, True)
    for k in pde.slopes_read:
        likely[k] = extremes(k, [slopes, _FLAT * units[k], -_FLAT * units[k]])
        # A speed counts as bounded if it at most doubles between the two steep slopes.
        steep, steeper = (np.array(extremes(k, [size * units[k], -size * units[k]])) for size in _STEEP)
        most[k] = np.maximum(likely[k], np.where(steeper <= 2 * steep, steeper, 0.0))
        bounded[k] = np.all(steeper <= 2 * steep)
    return Speeds(likely, most, bounded)

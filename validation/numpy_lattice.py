"""The two lattice steps in plain vectorised NumPy, for -rate y + aversion |z|: an oracle, and the benchmark's peer."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from .exact import Array


def _halves(values: Array, axis: int) -> tuple[Array, Array]:
    along = np.moveaxis(values, axis, 0)
    return np.moveaxis(along[:-1], 0, axis), np.moveaxis(along[1:], 0, axis)


def mean_and_slopes(values: Array) -> tuple[Array, Array]:
    """The mean over each node's successors, and that times the sign of each move."""
    mean = values
    slopes: list[Array] = []
    for axis in range(values.ndim):
        down, up = _halves(mean, axis)
        slopes = [*(np.add(*_halves(slope, axis)) for slope in slopes), up - down]
        mean = up + down
    return mean / 2**values.ndim, np.array(slopes) / 2**values.ndim


def theta_step(values: Array, dt: float, rate: float, aversion: float, implicit: float, carry: float) -> Array:
    """y = mean + implicit f(y, z), returned with the part `carry` f(y, z) of the step before already added."""
    mean, slopes = mean_and_slopes(values)
    risk = aversion * np.sqrt((slopes**2).sum(axis=0) / dt)
    y = (mean + implicit * risk) / (1 + implicit * rate)
    return y + carry * (risk - rate * y)


def dual_step(values: Array, dt: float, rate: float, aversion: float) -> Array:
    """Projected gradient with an unbounded step, until all nodes have settled."""
    d = values.ndim
    corners = np.lib.stride_tricks.sliding_window_view(values, (2,) * d)
    corners = np.ascontiguousarray(np.moveaxis(corners, range(d, 2 * d), range(d)))
    gradient, best = mean_and_slopes(values)[1], np.full(corners.shape[d:], -np.inf)
    for _ in range(100):
        chances = np.tanh(aversion * math.sqrt(dt) * gradient / (np.sqrt((gradient**2).sum(axis=0)) + 1e-300))
        value = corners
        slopes: list[Array] = []
        for up in (1 + chances) / 2:
            slopes = [*(slope[0] + up * (slope[1] - slope[0]) for slope in slopes), value[1] - value[0]]
            value = value[0] + up * slopes[-1]
        gradient, gain, best = np.array(slopes) * (1 - chances**2), (value - best).max(), np.maximum(best, value)
        if gain < 1e-12 * np.abs(values).max():
            break
    return best * math.exp(-rate * dt)


def value(
    terminal: Callable[[Array], Array], d: int, steps: int, maturity: float, rate: float, aversion: float, scheme: str
) -> float:
    """For a terminal function of W, which gets shape (d, ...)."""
    dt = maturity / steps
    values = terminal((2.0 * np.indices((steps + 1,) * d) - steps) * math.sqrt(dt))
    for level in range(steps - 1, -1, -1):
        if scheme == "dual":
            values = dual_step(values, dt, rate, aversion)
        else:
            values = theta_step(values, dt, rate, aversion, dt if level == steps - 1 else dt / 2, dt / 2 * (level > 0))
    return values.item()

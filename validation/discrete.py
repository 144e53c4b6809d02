"""The value of the implicit Euler scheme for a Brownian motion in one dimension, by quadrature on a fine grid."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from .exact import Array


def euler_scheme(
    terminal: Callable[[Array], Array],
    driver: Callable[[Array, Array], Array],
    steps: int,
    dates: tuple[int, ...] = (),
    cut: float = 8,
) -> tuple[Array, Array, Array]:
    """For maturity 1: the grid, and y and z on it by step. At the steps in `dates` the payoff can be taken."""
    root, x = math.sqrt(1 / steps), np.linspace(-12, 12, 6001)
    scores = (x / root)[np.abs(x) <= 8 * root]
    chances = np.exp(-(scores**2) / 2) / np.exp(-(scores**2) / 2).sum()
    y, z = np.empty((2, steps + 1, len(x)))
    y[-1], z[-1] = terminal(x), 0
    for step in range(steps - 1, -1, -1):
        mean, z[step] = (
            np.correlate(y[step + 1], weights, "same") for weights in (chances, chances * scores.clip(-cut, cut) / root)
        )
        y[step] = mean
        for _ in range(60):
            y[step] = mean + driver(y[step], z[step]) / steps
        if step in dates:
            y[step] = np.maximum(y[step], y[-1])
    return x, y, z

"""Delta from the likelihood ratio of a first step, which estimates Z = sigma^T grad u.

With N the step's normals and V a path's value, Z = E[V N] / sqrt(dt), and delta solves sigma^T delta = Z.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from fdbsde.formulas import Array

from .paths import INDEPENDENT, ForwardScheme
from .simulation import Simulation

# A direction with less than this share of the most noise has none.
_LEAST_NOISE = 1e-7
# The paths that a sample has not seen have first normals of up to about this size.
_RARE_NORMAL = 3.0


class FirstStep:
    """The first step of a grid. Entries of delta that its noise does not determine are NaN."""

    def __init__(self, simulation: Simulation, forward: ForwardScheme) -> None:
        dynamics, self._root = simulation.equation.dynamics, math.sqrt(forward.times[1])
        if forward.general:
            sigma = simulation.sigma(0.0, dynamics.start)
        else:  # With the step's own mean coefficients, the ratio is exact.
            scales = forward.scales[0] / self._root * np.where(dynamics.logarithmic, dynamics.start, 1.0)
            sigma = scales[:, None] * forward.factors[0]
        # The rows are scaled to length 1, so that the rank does not depend on the coordinates' units.
        sizes = np.linalg.norm(sigma, axis=1)
        sizes = np.where(sizes > 0, sizes, 1.0)[:, None]
        inverse: Any = sigma / sizes  # With independent noises it has only 0, 1 and -1, and is its own inverse.
        if forward.structure != INDEPENDENT:
            inverse = np.linalg.pinv(inverse.T, rcond=_LEAST_NOISE)
        determined = np.isclose(np.einsum("kj,kj->k", inverse, sigma / sizes), 1, rtol=0, atol=_LEAST_NOISE)
        self._weights = np.where(determined[:, None], inverse / sizes, np.nan)

    def delta(self, z: Array) -> Array:
        """Delta from Z (d,), or from samples of it (d, n)."""
        return self._weights @ z

    def error(self, of_z: float) -> Array:
        """The error of delta from that of Z along any one direction."""
        return of_z * np.linalg.norm(self._weights, axis=1)

    def from_value(self, bias: float, unseen: float) -> Array:
        """The error of delta that goes with the value's bias and its error for rare events.

        A loss that keeps its sign over the states after the step cannot change by much more than its mean over one
        deviation of that step.
        """
        return self.error((bias + _RARE_NORMAL * unseen) / self._root)

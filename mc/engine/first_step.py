"""Delta from the likelihood ratio of a first step, which estimates Z = sigma^T grad u.

With N the step's normals and V a path's value, Z = E[V N] / sqrt(dt), and delta solves sigma^T delta = Z.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from fdbsde.formulas import Array

from .inverses import pseudo_inverse
from .paths import INDEPENDENT, ForwardScheme
from .simulation import Simulation

# A singular value of sigma below this share of the largest counts as 0: that direction has no noise.
_LEAST_NOISE = 1e-7
# The assumed size of the first normal N on a rare path that the sample has missed.
_RARE_NORMAL = 3.0


class FirstStep:
    """The first step of a grid. Entries of delta that its noise does not determine are NaN."""

    def __init__(self, simulation: Simulation, forward: ForwardScheme, directions: Array | None = None) -> None:
        """Compute the matrix `_weights` (d, d) with delta = weights @ Z: the pseudo-inverse of sigma^T at the start.

        If the gradient in the raw state lies along some `directions` (d, r), only that part of Z counts.
        """
        dynamics, self._root = simulation.equation.dynamics, math.sqrt(forward.times[1])
        if forward.general:
            sigma = simulation.sigma(0.0, dynamics.start)
        else:  # With the step's own mean coefficients, the ratio is exact.
            scales = forward.scales[0] / self._root * np.where(dynamics.logarithmic, dynamics.start, 1.0)
            sigma = scales[:, None] * forward.factors[0]
        if directions is not None:
            gradients = directions / np.where(dynamics.logarithmic, dynamics.start, 1.0)[:, None]
            hedges, without_cancelling = sigma.T @ gradients, np.abs(sigma.T) @ np.abs(gradients)
            if np.linalg.svd(hedges, compute_uv=False).min() > _LEAST_NOISE * np.linalg.norm(without_cancelling):
                self._weights = gradients @ np.linalg.pinv(hedges)
                return
        # The rows are scaled to length 1, so that the rank does not depend on the coordinates' units.
        row_norms = np.linalg.norm(sigma, axis=1)
        row_norms = np.where(row_norms > 0, row_norms, 1.0)[:, None]
        # With independent noises the scaled matrix is diagonal with entries 0, 1 and -1, so it is its own inverse.
        inverse: Any = sigma / row_norms
        if forward.structure != INDEPENDENT:
            inverse = pseudo_inverse(inverse).T
        # Z determines entry k of delta just if the projection pinv(sigma^T) sigma^T has a 1 at (k, k).
        determined = np.isclose(np.einsum("kj,kj->k", inverse, sigma / row_norms), 1, rtol=0, atol=_LEAST_NOISE)
        self._weights = np.where(determined[:, None], inverse / row_norms, np.nan)

    def delta(self, z: Array) -> Array:
        """Delta from Z (d,), or from samples of it (d, n)."""
        return self._weights @ z

    def error(self, of_z: float) -> Array:
        """The error of each entry of delta (d,), if Z has the error `of_z` along any one direction."""
        return of_z * np.linalg.norm(self._weights, axis=1)

    def from_value(self, bias: float, unseen: float) -> Array:
        """The error of delta (d,) implied by two errors of the value: its `bias`, and `unseen`, the allowance for
        rare events that no sampled path met.

        If each path's value V is off by e, then Z = E[V N] / sqrt(dt) is off by E[e N] / sqrt(dt). For the bias,
        E[e] = bias, and e is assumed to keep one sign and so to change by no more than about its mean when N changes
        by 1. Then |E[e N]| is at most about the bias. For rare events, E[e] = unseen comes from paths with |N| up to
        `_RARE_NORMAL`, so |E[e N]| is at most their product. This is an estimate, not a proved bound.
        """
        return self.error((bias + _RARE_NORMAL * unseen) / self._root)

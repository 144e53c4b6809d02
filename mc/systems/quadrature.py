"""Randomised rules for the mean over a step's normals. Each is unbiased, and far less noisy than independent draws."""

from __future__ import annotations

import functools
import math

import numpy as np
from scipy.special import ndtr, ndtri

from fdbsde.formulas import Array

# The trapezoidal rule is cut off at so many deviations, which leaves out a chance of 4e-8.
_REACH = 5.5
# The weight of coordinate j in the figure of merit of a lattice is this over j.
_COORDINATE_WEIGHT = 0.3
# The first so many axes of a lattice are widened by this factor, and weighted back. The integrand then vanishes at
# their ends, and the lattice converges faster.
_WIDENED, _WIDENING = 2, 1.4
# Before that, its normals stay within 7 deviations.
_LEAST_SHARE = 1e-12


def trapezoidal(nodes: int, direction: Array, draws: Array) -> tuple[Array, Array]:
    """Normals (d, nodes, n) and weights (nodes, n), for values that vary only along unit vectors (d, n).

    It is the trapezoidal rule at a random shift, which for smooth values is all but exact. `draws` are normals (d, n).
    """
    along = (direction * draws).sum(axis=0)
    scores = _REACH * (2 * (np.arange(nodes)[:, None] + ndtr(along)) / nodes - 1)
    weights = np.exp(-(scores**2) / 2)
    return draws[:, None] + direction[:, None] * (scores - along), weights / weights.sum(axis=0)


@functools.cache
def _lattice(nodes: int, d: int) -> Array:
    """The points (d, nodes) of a rank-one lattice, built component by component (Sloan and Reztsov, 2002)."""
    units = [k for k in range(1, nodes // 2 + 1) if math.gcd(k, nodes) == 1]
    candidates = np.outer(units, np.arange(nodes)) % nodes / nodes
    kernels = 2 * math.pi**2 * (candidates**2 - candidates + 1 / 6)
    product, chosen = np.ones(nodes), []
    for j in range(1, d + 1):
        chosen.append(int(np.argmin((kernels @ product).round(9))))
        product *= 1 + _COORDINATE_WEIGHT / j * kernels[chosen[-1]]
    return np.asarray(candidates[chosen])


def lattice(nodes: int, direction: Array, draws: Array) -> tuple[Array, Array]:
    """Normals (d, 2 nodes + 1, n) and weights: a lattice at a random shift, its mirror image, and the centre.

    Its first axis is turned to the unit vectors `direction` (d, n). `draws` are normals (d, n). The centre takes the
    weight that the others leave, whose mean is 0, so that a constant is exact.
    """
    shares = (_lattice(nodes, len(draws))[:, :, None] + ndtr(draws)[:, None]) % 1
    shares[0] /= 2  # The mirror image has the other half.
    normals = ndtri(shares.clip(_LEAST_SHARE, 1 - _LEAST_SHARE))
    wide = normals[:_WIDENED]
    weights = (_WIDENING * np.exp((1 - _WIDENING**2) * wide**2 / 2)).prod(axis=0) / (2 * nodes)
    wide *= _WIDENING
    # Householder's reflection, about whichever sign of the direction is stable.
    mirror = direction.copy()
    mirror[0] += np.copysign(1, direction[0])
    mirror = (mirror / np.linalg.norm(mirror, axis=0))[:, None]
    normals -= 2 * mirror * (mirror * normals).sum(axis=0)
    centre, rest = np.zeros_like(normals[:, :1]), 1 - 2 * weights.sum(axis=0)
    return np.hstack([normals, -normals, centre]), np.vstack([weights, weights, rest])

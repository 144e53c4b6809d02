"""Three-point differences on uneven nodes."""

from __future__ import annotations

import numpy as np

from ..formulas.tree import Array
from ..runtime.jit import kernel
from .domain.boundaries import Boundary

# The rows of a stencil: the weights of the nodes below, at and above for u' and for u'', and half the two cells.
FIRST, SECOND, HALF_BELOW, HALF_ABOVE, STENCIL_ROWS = 0, 3, 6, 7, 8


@kernel
def skew_symmetric(weights: Array) -> Array:
    """A copy of a stencil with the slope taken as (u_above - u_below) / (both cells).

    That is exact only for straight lines. But it is bounded by the second difference however fast the cells grow, which
    the stability of mixed derivatives and of convection needs.
    """
    found = weights.copy()
    for i in range(1, weights.shape[1] - 1):
        across = 0.5 / (weights[HALF_BELOW, i] + weights[HALF_ABOVE, i])
        found[FIRST, i], found[FIRST + 1, i], found[FIRST + 2, i] = -across, 0.0, across
    return found


@kernel
def stencil(nodes: Array, lower: Boundary, upper: Boundary) -> Array:
    """The weights (STENCIL_ROWS, n), exact for quadratics. At the ends the slope is one-sided."""
    n = len(nodes)
    weights = np.zeros((STENCIL_ROWS, n))
    for i in range(1, n - 1):
        below, above = nodes[i] - nodes[i - 1], nodes[i + 1] - nodes[i]
        to_below, to_above = 1 / (below * (below + above)), 1 / (above * (below + above))
        weights[FIRST, i], weights[FIRST + 2, i] = -above * to_below, below * to_above
        weights[SECOND, i], weights[SECOND + 2, i] = 2 * to_below, 2 * to_above
        weights[HALF_BELOW, i], weights[HALF_ABOVE, i] = below / 2, above / 2
    low, high = 1 / (nodes[1] - nodes[0]), 1 / (nodes[n - 1] - nodes[n - 2])
    weights[FIRST + 2, 0], weights[FIRST, n - 1] = low, -high
    weights[SECOND + 2, 0], weights[SECOND, n - 1] = 2 * low * low * lower.mirrored, 2 * high * high * upper.mirrored
    for i in range(n):
        weights[FIRST + 1, i] = -weights[FIRST, i] - weights[FIRST + 2, i]
        weights[SECOND + 1, i] = -weights[SECOND, i] - weights[SECOND + 2, i]
    return weights

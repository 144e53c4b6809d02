"""Meshes that refine smoothly and keep chosen points as nodes, so that the error has an expansion in the mesh size."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ..formulas.tree import Array
from ..runtime.jit import kernel


@kernel
def apportion(weights: Array, total: int, least: int) -> NDArray[np.int64]:
    """Split `total` in proportion to the weights, giving each part `least` or more."""
    counts = np.full(len(weights), least)
    shares = weights * ((total - least * len(weights)) / weights.sum())
    for k in range(len(weights)):
        counts[k] = max(least, int(shares[k]))
    for _ in range(total - counts.sum()):
        neediest = 0
        for k in range(len(weights)):
            if weights[k] * (counts[neediest] + 0.5) > weights[neediest] * (counts[k] + 0.5):
                neediest = k
        counts[neediest] += 1
    return counts


@kernel
def spread(anchors: Array, counts: NDArray[np.int64]) -> Array:
    """The anchors, with each gap cut into its count of equal cells."""
    points = np.empty(counts.sum() + 1)
    first = 0
    for k in range(len(counts)):
        for j in range(counts[k]):
            points[first + j] = anchors[k] + (anchors[k + 1] - anchors[k]) * (j / counts[k])
        first += counts[k]
    points[first] = anchors[-1]
    return points


@kernel
def subdivide(knots: Array, parts: int, logarithmic: bool, pinch_low: bool, pinch_high: bool) -> Array:
    """Cut every cell into `parts` along one monotone cubic through the knots, so that cell sizes vary smoothly.

    At a pinched end the cells shrink like squares, which suits a boundary where the noise vanishes.
    """
    cells = len(knots) - 1
    sizes, slopes = np.empty(cells), np.empty(cells + 1)
    for k in range(cells):
        sizes[k] = np.log(knots[k + 1] / knots[k]) if logarithmic else knots[k + 1] - knots[k]
    for k in range(1, cells):
        slopes[k] = 2 * sizes[k - 1] * sizes[k] / (sizes[k - 1] + sizes[k])
    slopes[0] = 0.0 if pinch_low else sizes[0]
    slopes[cells] = 0.0 if pinch_high else sizes[cells - 1]
    nodes = np.empty(cells * parts + 1)
    for k in range(cells):
        for j in range(parts):
            s = j / parts
            rise = s * (slopes[k] * (1 - s) ** 2 + s * (sizes[k] * (3 - 2 * s) - slopes[k + 1] * (1 - s)))
            nodes[k * parts + j] = knots[k] * np.exp(rise) if logarithmic else knots[k] + rise
    nodes[cells * parts] = knots[cells]
    return nodes


# The rows of a stencil: the weights of the nodes below, at and above for u' and for u'', and half the two cells.
FIRST, SECOND, HALF_BELOW, HALF_ABOVE = 0, 3, 6, 7


@kernel
def stencil(nodes: Array, wall_low: bool, wall_high: bool) -> Array:
    """Three-point differences, exact for quadratics. An open end has no curvature, and a wall reflects."""
    n = len(nodes)
    weights = np.zeros((8, n))
    for i in range(1, n - 1):
        below, above = nodes[i] - nodes[i - 1], nodes[i + 1] - nodes[i]
        to_below, to_above = 1 / (below * (below + above)), 1 / (above * (below + above))
        weights[FIRST, i], weights[FIRST + 2, i] = -above * to_below, below * to_above
        weights[SECOND, i], weights[SECOND + 2, i] = 2 * to_below, 2 * to_above
        weights[HALF_BELOW, i], weights[HALF_ABOVE, i] = below / 2, above / 2
    low, high = 1 / (nodes[1] - nodes[0]), 1 / (nodes[n - 1] - nodes[n - 2])
    weights[FIRST + 2, 0], weights[FIRST, n - 1] = low, -high
    weights[SECOND + 2, 0], weights[SECOND, n - 1] = 2 * low * low * wall_low, 2 * high * high * wall_high
    for i in range(n):
        weights[FIRST + 1, i] = -weights[FIRST, i] - weights[FIRST + 2, i]
        weights[SECOND + 1, i] = -weights[SECOND, i] - weights[SECOND + 2, i]
    return weights

"""Nodes that refine smoothly and keep chosen points, so that the error has an expansion in the mesh size."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ..formulas.tree import Array
from ..runtime.jit import bare, helper, kernel


@bare
def insert_sorted(values: Array, count: int, value: float) -> int:
    """Add a value to the first `count`, which increase, unless it is among them. Returns their new count."""
    place = count
    while place and values[place - 1] > value:
        place -= 1
    if place and values[place - 1] == value:
        return count
    for k in range(count, place, -1):
        values[k] = values[k - 1]
    values[place] = value
    return count + 1


@kernel
def apportion(weights: Array, total: int, least: int) -> NDArray[np.int64]:
    """Split `total` in proportion to the weights, giving each part `least` or more."""
    counts = np.full(len(weights), least)
    shares = weights * ((total - least * len(weights)) / weights.sum())
    for k in range(len(weights)):
        counts[k] = max(least, int(shares[k]))
    for _ in range(total - counts.sum()):
        # Each remaining unit goes to the part with the largest weight / (count + 1/2).
        neediest = 0
        for k in range(len(weights)):
            if weights[k] * (counts[neediest] + 0.5) > weights[neediest] * (counts[k] + 0.5):
                neediest = k
        counts[neediest] += 1
    return counts


@helper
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


@helper
def subdivide(knots: Array, parts: int, logarithmic: bool, pinched: tuple[bool, bool]) -> Array:
    """Cut every cell into `parts` along one monotone cubic through the knots, so that cell sizes vary smoothly.

    At a pinched end the cells shrink like squares, which suits a boundary where the noise vanishes.
    """
    cells = len(knots) - 1
    sizes, slopes = np.empty(cells), np.empty(cells + 1)
    for k in range(cells):
        sizes[k] = np.log(knots[k + 1] / knots[k]) if logarithmic else knots[k + 1] - knots[k]
    for k in range(1, cells):
        # The harmonic mean of the two cells keeps Hermite's cubic monotone.
        slopes[k] = 2 * sizes[k - 1] * sizes[k] / (sizes[k - 1] + sizes[k])
    slopes[0] = 0.0 if pinched[0] else sizes[0]
    slopes[cells] = 0.0 if pinched[1] else sizes[cells - 1]
    nodes = np.empty(cells * parts + 1)
    for k in range(cells):
        for j in range(parts):
            s = j / parts
            # Hermite's cubic, from 0 at s = 0 to sizes[k] at s = 1, with slopes[k] and slopes[k + 1] at those ends.
            rise = s * (slopes[k] * (1 - s) ** 2 + s * (sizes[k] * (3 - 2 * s) - slopes[k + 1] * (1 - s)))
            nodes[k * parts + j] = knots[k] * np.exp(rise) if logarithmic else knots[k] + rise
    nodes[cells * parts] = knots[cells]
    return nodes

"""Polynomial interpolation on uneven nodes."""

from __future__ import annotations

from ..formulas.tree import Array
from ..jit import helper


@helper
def window_start(nodes: Array, x: float, first: int, last: int, order: int) -> tuple[int, int]:
    """The start and the length of the `order` nodes around x, among the monotone nodes `first` to `last`."""
    low, high, rising = first, last, nodes[last] > nodes[first]
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if (nodes[middle] <= x) == rising else (low, middle)
    count = min(order, last - first + 1)
    return min(max(low + 1 - count // 2, first), last + 1 - count), count


@helper
def lagrange(nodes: Array, x: float, weights: Array, slopes: Array) -> None:
    """The weights that give, at x, the value and the slope of the polynomial through the nodes."""
    for a in range(len(nodes)):
        weight, slope = 1.0, 0.0
        for b in range(len(nodes)):
            if b != a:
                slope = (slope * (x - nodes[b]) + weight) / (nodes[a] - nodes[b])
                weight *= (x - nodes[b]) / (nodes[a] - nodes[b])
        weights[a], slopes[a] = weight, slope

"""Polynomial interpolation on uneven nodes."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ..formulas.tree import Array
from ..runtime.jit import bare
from .history import History


@bare
def period_of(times: Array, periods: NDArray[np.int64], t: float) -> int:
    """The period that holds t, among decreasing times. A date belongs to the period that it ends."""
    period = 0
    while period + 2 < len(periods) and t <= times[periods[period + 1]]:
        period += 1
    return period


@bare
def rows_around(history: History, t: float) -> tuple[int, int]:
    """The first and the last row between which u is smooth in time, around t."""
    times, corners = history.times, history.corners
    period = period_of(times, history.periods, t)
    first, last = history.periods[period], history.periods[period + 1] - 1
    later, earlier = -1, len(corners)
    while earlier - later > 1:
        middle = (later + earlier) // 2
        later, earlier = (middle, earlier) if times[corners[middle]] >= t else (later, middle)
    if later >= 0:
        first = max(first, corners[later])
    if earlier < len(corners):
        last = min(last, corners[earlier])
    return first, last


@bare
def window_start(nodes: Array, x: float, first: int, last: int, order: int) -> tuple[int, int]:
    """The start and the length of the `order` nodes around x, among the monotone nodes `first` to `last`."""
    low, high, rising = first, last, nodes[last] > nodes[first]
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if (nodes[middle] <= x) == rising else (low, middle)
    count = min(order, last - first + 1)
    return min(max(low + 1 - count // 2, first), last + 1 - count), count


@bare
def lagrange(nodes: Array, x: float, weights: Array) -> None:
    """Rows 0 to 2 become the weights for the value, slope and curvature at x of the polynomial through the nodes."""
    for a in range(len(nodes)):
        value, slope, curvature = 1.0, 0.0, 0.0
        for b in range(len(nodes)):
            if b != a:
                gap, span = x - nodes[b], nodes[a] - nodes[b]
                value, slope, curvature = (
                    value * gap / span,
                    (slope * gap + value) / span,
                    (curvature * gap + 2 * slope) / span,
                )
        weights[0, a], weights[1, a], weights[2, a] = value, slope, curvature

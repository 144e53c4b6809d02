"""Payoffs on a mesh whose nodes include their kinks and jumps."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from ...formulas.abi import call_padded
from ...formulas.roots import PRECISION
from ...formulas.tree import Array
from ...runtime.jit import kernel


@kernel
def sample(
    address: int, numbers: Array, t: float, x: Array, anchors: NDArray[np.int64], scale: float
) -> tuple[Array, int]:
    """A formula at the nodes and, at inner anchors, just below and above: three rows. Also a bad node, or -1."""
    n = len(x)
    values, beside = np.empty((3, n)), np.empty(1)
    call_padded(address, n, 1, n, t, numbers, x, x, x, x, x, values)
    for i in anchors[1:-1]:
        margin = 4 * PRECISION * (abs(x[i]) + 1e-3 * scale)
        for side in range(1, 3):
            beside[0] = x[i] + (2 * side - 3) * margin
            call_padded(address, 1, 1, 1, t, numbers, beside, x, x, x, x, values[side, i:])
        slope = (abs(values[0, i + 1] - values[2, i]) + abs(values[0, i - 1] - values[1, i])) / (x[i + 1] - x[i - 1])
        if abs(values[2, i] - values[1, i]) <= 100 * margin * slope:
            values[1, i] = values[2, i] = values[0, i]  # A kink, not a jump.
    k, bad = 1, -1
    for i in range(n):
        if i == anchors[k] and k < len(anchors) - 1:
            k += 1
        else:
            values[1, i] = values[2, i] = values[0, i]
        if bad < 0 and not abs(values[0, i] + values[1, i] + values[2, i]) < math.inf:
            bad = i
    return values, bad


@kernel
def cell_means(x: Array, anchors: NDArray[np.int64], values: Array) -> Array:
    """Row 0 of sampled values, smoothed at each anchor: the two limits are weighted by their shares of its cell."""
    means = values[0].copy()
    for i in anchors[1:-1]:
        share = (x[i] - x[i - 1]) / (x[i + 1] - x[i - 1])
        means[i] = share * values[1, i] + (1 - share) * values[2, i]
    return means

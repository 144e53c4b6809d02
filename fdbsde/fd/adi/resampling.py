"""Values on a mesh, read at the states that an event leads to."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ...formulas.tree import Array
from ...runtime.jit import inner, kernel
from ..interpolation import window_start


@inner
def _cubic(nodes: Array, place: float, first: int, last: int, weights: Array) -> tuple[int, int]:
    """Fill the weights that read a place from the nodes `first` to `last`, and return their first node and count."""
    # A span may end a part of a cell short of its barrier.
    order = 4 if nodes[max(first - 1, 0)] <= place <= nodes[min(last + 1, len(nodes) - 1)] else 2
    start, count = window_start(nodes, place, first, last, order)
    for a in range(count):
        if nodes[start + a] == place:
            weights[0] = 1.0
            return start + a, 1
    if count < 4:
        for a in range(count):
            weights[a] = 1.0
            for b in range(count):
                if b != a:
                    weights[a] *= (place - nodes[start + b]) / (nodes[start + a] - nodes[start + b])
        return start, count
    x0, x1, x2, x3 = nodes[start], nodes[start + 1], nodes[start + 2], nodes[start + 3]
    d0, d1, d2, d3 = place - x0, place - x1, place - x2, place - x3
    weights[0] = d1 * d2 * d3 / ((x0 - x1) * (x0 - x2) * (x0 - x3))
    weights[1] = d0 * d2 * d3 / ((x1 - x0) * (x1 - x2) * (x1 - x3))
    weights[2] = d0 * d1 * d3 / ((x2 - x0) * (x2 - x1) * (x2 - x3))
    weights[3] = d0 * d1 * d2 / ((x3 - x0) * (x3 - x1) * (x3 - x2))
    return start, 4


@kernel
def resampled(values: Array, axes: tuple[Array, Array, Array], w: Array, spans: NDArray[np.int64]) -> Array:
    """Interpolate values at points (d, n): cubic within a point's `spans` of nodes, and linear further out.

    In a plane, the values and the axes begin with an axis of one node. `spans` is (n, d, 2), or (1, d, 2) for all.
    """
    (d, n), weights = w.shape, np.ones((3, 4))
    out, firsts, counts = np.empty(n), np.zeros(3, dtype=np.int64), np.ones(3, dtype=np.int64)
    shared = len(spans) == 1
    for k in range(n):
        for j in range(d):
            # An event often leaves a coordinate as it is, and then a whole row of nodes has one place.
            if k and shared and w[j, k] == w[j, k - 1]:
                continue
            axis, row = 3 - d + j, 0 if shared else k
            firsts[axis], counts[axis] = _cubic(axes[axis], w[j, k], spans[row, j, 0], spans[row, j, 1], weights[axis])
        total = 0.0
        for a in range(counts[0]):
            for b in range(counts[1]):
                weight = weights[0, a] * weights[1, b]
                for c in range(counts[2]):
                    total += weight * weights[2, c] * values[firsts[0] + a, firsts[1] + b, firsts[2] + c]
        out[k] = total
    return out


def in_three_axes(
    axes: list[Array], w: Array, spans: NDArray[np.int64]
) -> tuple[tuple[Array, Array, Array], Array, NDArray[np.int64]]:
    """Axes, points and spans as the kernels take them: in a plane, after a first axis of one node."""
    unused = 3 - len(axes)
    first, second, third = [np.zeros(1)] * unused + axes
    points, all_spans = np.zeros((len(w), 3)), np.zeros((len(w), 3, 2), dtype=np.int64)
    points[:, unused:], all_spans[:, unused:] = w, spans
    return (first, second, third), points, all_spans

"""Values on a mesh, read at the states that an event leads to."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ...formulas.tree import Array
from ...runtime.jit import kernel
from ..interpolation import lagrange, window_start


@kernel
def resampled(values: Array, axes: tuple[Array, Array, Array], w: Array, spans: NDArray[np.int64]) -> Array:
    """Interpolate values at points (n, 3): cubic within a point's `spans` of nodes, and linear further out."""
    # weights[axis, 0, a] is the Lagrange weight of node firsts[axis] + a. Rows 1 and 2, for derivatives, are not used.
    out, weights = np.zeros(len(w)), np.empty((3, 3, 4))
    firsts, counts = np.empty(3, dtype=np.int64), np.empty(3, dtype=np.int64)
    for k in range(len(w)):
        for axis in range(3):
            nodes, place = axes[axis], w[k, axis]
            first, last = spans[k, axis, 0], spans[k, axis, 1]
            # A span may end a part of a cell short of its barrier.
            order = 4 if nodes[max(first - 1, 0)] <= place <= nodes[min(last + 1, len(nodes) - 1)] else 2
            firsts[axis], counts[axis] = window_start(nodes, place, first, last, order)
            lagrange(nodes[firsts[axis] : firsts[axis] + counts[axis]], place, weights[axis])
        for a in range(counts[0]):
            for b in range(counts[1]):
                weight = weights[0, 0, a] * weights[1, 0, b]
                for c in range(counts[2]):
                    out[k] += weight * weights[2, 0, c] * values[firsts[0] + a, firsts[1] + b, firsts[2] + c]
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

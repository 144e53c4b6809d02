"""The result of a backward pass on a line, which keeps its history as it goes."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ...formulas.tree import Array
from ...runtime.jit import helper, kernel
from ..barrier import spans
from ..coordinates import Derivatives
from ..history import History
from ..interpolation import lagrange, period_of, window_start
from ..surface import GridSolution
from .mesh import LineMesh


@helper
def _parabola(nodes: Array, u: Array, i: int, first: int, last: int) -> tuple[float, float]:
    """The slope and the curvature at node i, from nodes between `first` and `last`."""
    j = min(max(i, first + 1), last - 1)
    below, above = (u[j] - u[j - 1]) / (nodes[j] - nodes[j - 1]), (u[j + 1] - u[j]) / (nodes[j + 1] - nodes[j])
    curvature = 2 * (above - below) / (nodes[j + 1] - nodes[j - 1])
    return below + curvature * (nodes[i] - 0.5 * (nodes[j] + nodes[j - 1])), curvature


@kernel
def interpolate(
    history: History, nodes: Array, anchors: NDArray[np.int64], t: Array, x: Array, spans: NDArray[np.int64], order: int
) -> Array:
    """Rows of u, u_x, u_xx and u_t, from `order` nodes each way that never straddle a kink, a barrier or a date."""
    times, periods, _, values = history
    out = np.zeros((4, len(t)))
    in_space, in_time = np.empty((3, 6)), np.empty((3, 6))
    for k in range(len(t)):
        period = period_of(times, periods, t[k])
        piece = 0
        while piece + 2 < len(anchors) and x[k] > nodes[anchors[piece + 1]]:
            piece += 1
        first, last = spans[k, 0, 0], spans[k, 0, 1]
        low, high = min(max(anchors[piece], first), last - 1), max(min(anchors[piece + 1], last), first + 1)
        left, columns = window_start(nodes, x[k], low, high, order)
        lagrange(nodes[left : left + columns], x[k], in_space)
        for use in range(2):
            # The derivative in time takes four rows whatever the order.
            top, rows = window_start(times, t[k], periods[period], periods[period + 1] - 1, 4 if use else order)
            lagrange(times[top : top + rows], t[k], in_time)
            for a in range(rows):
                for b in range(columns):
                    u = values[top + a]
                    if use:
                        out[3, k] += in_time[1, a] * in_space[0, b] * u[left + b]
                    else:
                        slope, curvature = _parabola(nodes, u, left + b, first, last)
                        share = in_time[0, a] * in_space[0, b]
                        out[0, k] += share * u[left + b]
                        out[1, k] += share * slope
                        out[2, k] += share * curvature
    return out


class LineSolution(GridSolution):
    mesh: LineMesh

    def __init__(self, mesh: LineMesh, history: History) -> None:
        self.mesh, self._history = mesh, history
        self._american = mesh.region.pde.equation.american

    def history(self) -> History:
        return self._history

    def _interpolated(self, t: Array, w: Array, order: int) -> Array:
        mesh = self.mesh
        within = spans(mesh.region.pde, mesh.axes, t, w[:, None])
        return interpolate(self._history, mesh.nodes, mesh.anchors, t, w, within, order)

    def at_start(self) -> float:
        """The start is a node unless a kink is very near, and then the order must not spoil the extrapolation."""
        start = np.array([self.mesh.region.extent.start])
        return float(self._interpolated(np.zeros(1), start, 4 if self._american else 6)[0, 0])

    def derivatives(self, t: Array, w: Array) -> Derivatives:
        # Only linear interpolation keeps a convex solution convex across an exercise boundary.
        u, slope, curvature, rate = self._interpolated(t, np.array(w[:, 0]), 2 if self._american else 4)
        return Derivatives(u, slope[:, None], curvature[:, None, None], rate)

"""The result of a backward pass on a line, which keeps its history as it goes."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ...formulas.tree import Array
from ...runtime.jit import helper, kernel
from ..barrier import spans
from ..coordinates import Derivatives
from ..grid_solution import GridSolution, Interpolated
from ..history import History, only_today
from ..interpolation import lagrange, rows_around, window_start
from ..sides import sides
from .mesh import LineMesh

# Weights that give the last time level, less an eighth of the third difference of the last four. This removes
# Crank-Nicolson's change of sign at each step, which is of first order in gamma, and adds an error of third order.
_CALMING = np.array([1, -3, 3, 7]) / 8


@helper
def _parabola(nodes: Array, u: Array, i: int, first: int, last: int) -> tuple[float, float]:
    """The slope and the curvature at node i, from nodes between `first` and `last`."""
    j = min(max(i, first + 1), last - 1)
    below, above = (u[j] - u[j - 1]) / (nodes[j] - nodes[j - 1]), (u[j + 1] - u[j]) / (nodes[j + 1] - nodes[j])
    curvature = 2 * (above - below) / (nodes[j + 1] - nodes[j - 1])
    return below + curvature * (nodes[i] - 0.5 * (nodes[j] + nodes[j - 1])), curvature


@helper
def _differences(nodes: Array, u: Array, i: int, first: int, last: int) -> tuple[float, float]:
    """The slope and the curvature at node i. At an end the curvature is extrapolated, to keep its second order."""
    slope, curvature = _parabola(nodes, u, i, first, last)
    if last - first >= 3 and not first < i < last:
        inward = 1 if i == first else -1
        near, far = i + inward, i + 2 * inward
        change = curvature - _parabola(nodes, u, far, first, last)[1]
        curvature += change * (nodes[i] - nodes[near]) / (nodes[near] - nodes[far])
    return slope, curvature


@helper
def _skip_zigzag(times: Array, second_kind: int, weights: Array) -> None:
    """Changes the `weights` of five rows by a fourth difference, so that those of every second row add up to 0.

    Crank-Nicolson and BDF2 steps in turn leave errors that zigzag from row to row. How much of that an interpolant
    takes depends on where t falls, so it would not converge regularly. `second_kind` is the first such row, 0 or 1.
    """
    # The weights of the divided difference, 1 / prod_{b != a} (t_a - t_b). It is 0 for a cubic, so the order is kept.
    difference = np.ones(len(times))
    for a in range(len(times)):
        for b in range(len(times)):
            if b != a:
                difference[a] /= times[a] - times[b]
    multiple = weights[second_kind : len(times) : 2].sum() / difference[second_kind::2].sum()
    for a in range(len(times)):
        weights[a] -= multiple * difference[a]


@kernel
def interpolate(
    history: History, nodes: Array, anchors: NDArray[np.int64], t: Array, x: Array, spans: NDArray[np.int64],
    order: int, calmed: bool, zigzag: bool,
) -> Array:  # fmt: skip
    """Rows of u, u_x, u_xx and u_t, from `order` nodes each way that never straddle a kink, a barrier or a date.

    If `calmed`, which needs the order 4, u_xx at t = 0 is that of the last four rows with the weights `_CALMING`.
    With `zigzag`, the rows are those of two schemes in turn, and a fifth row takes out their difference.
    `spans` (n, 1, 2) holds the first and the last node that each point may read.
    """
    times, values = history.times, history.values
    out = np.zeros((4, len(t)))
    in_space, in_time = np.empty((3, 6)), np.empty((3, 6))
    for k in range(len(t)):
        latest, earliest = rows_around(history, t[k])
        piece = 0
        while piece + 2 < len(anchors) and x[k] > nodes[anchors[piece + 1]]:
            piece += 1
        first, last = spans[k, 0, 0], spans[k, 0, 1]
        # The nodes between the two anchors (kinks or ends) around x, cut to the span but at least one cell.
        low, high = min(max(anchors[piece], first), last - 1), max(min(anchors[piece + 1], last), first + 1)
        left, columns = window_start(nodes, x[k], low, high, order)
        lagrange(nodes[left : left + columns], x[k], in_space)
        # The first pass gives u, u_x and u_xx, and the second u_t.
        for for_rate in range(2):
            # The derivative in time takes four rows whatever the order.
            filtered = zigzag and not for_rate and order == 4 and earliest - latest >= 4 and times[earliest] < t[k]
            top, rows = window_start(times, t[k], latest, earliest, 5 if filtered else 4 if for_rate else order)
            lagrange(times[top : top + rows], t[k], in_time)
            if filtered and top > latest:
                _skip_zigzag(times[top : top + rows], (earliest - top + 1) % 2, in_time[0])
            for a in range(rows):
                for b in range(columns):
                    u = values[top + a]
                    if for_rate:
                        out[3, k] += in_time[1, a] * in_space[0, b] * u[left + b]
                    else:
                        slope, curvature = _differences(nodes, u, left + b, first, last)
                        share = in_time[0, a] * in_space[0, b]
                        out[0, k] += share * u[left + b]
                        out[1, k] += share * slope
                        out[2, k] += curvature * (_CALMING[a] * in_space[0, b] if calmed and t[k] == 0 else share)
    return out


class LineSolution(GridSolution):
    """`rings` says that the last steps are plain Crank-Nicolson, which leaves a kink of the payoff ringing.

    `zigzag` says that the rows kept are those of Crank-Nicolson and BDF2 steps in turn.
    `rates` is the scheme's own -u_t at t = 0, where a break of a coefficient may leave too few rows for a difference.
    """

    mesh: LineMesh

    def __init__(self, mesh: LineMesh, history: History, rings: bool, zigzag: bool, rates: Array | None) -> None:
        self.mesh, self._history, self._rates = mesh, history, rates
        self._rings, self._zigzag = rings, zigzag
        self._american = mesh.region.pde.equation.american

    def history(self) -> History:
        return self._history

    def _derivatives(
        self, history: History, t: Array, w: Array, within: NDArray[np.int64], order: int, calmed: bool = False
    ) -> Array:
        mesh = self.mesh
        return interpolate(history, mesh.nodes, mesh.anchors, t, w.flatten(), within, order, calmed, self._zigzag)

    def _today(self, values: Array, w: Array, within: NDArray[np.int64]) -> Array:
        """The derivatives in space of one row."""
        return self._derivatives(only_today(values), np.zeros(len(w)), w, within, 4)

    def _spans(self, t: Array, w: Array) -> NDArray[np.int64]:
        """The first and last node that each point may use: gamma jumps at a barrier and where a coefficient does."""
        mesh = self.mesh
        within = spans(mesh.region.pde, mesh.axes, t, w)
        if len(mesh.interfaces):
            above = 1 + mesh.nodes[mesh.interfaces].searchsorted(w)
            first = np.maximum(within[..., 0], mesh.anchors[above - 1])
            last = np.minimum(within[..., 1], mesh.anchors[above])
            within = np.where((last - first >= 2)[..., None], np.stack([first, last], axis=2), within)
        return within

    def at_start(self) -> float:
        """The start is a node unless a kink is very near, and then the order must not spoil the extrapolation."""
        mesh = self.mesh
        if mesh.nodes[mesh.centre] == mesh.region.extent.start:
            return float(self._history.values[-1, mesh.centre])
        t, w = np.zeros(1), np.array([[mesh.region.extent.start]])
        return float(self._derivatives(self._history, t, w, self._spans(t, w), 4 if self._american else 6)[0, 0])

    def interpolated(self, t: Array, w: Array) -> Interpolated:
        pde, within, located = self.mesh.region.pde, self._spans(t, w), None
        if pde.limits:
            located = sides(pde, self.mesh, self._history, t, w, within, self.mesh.anchors)
            within = located.spans
        # Only linear interpolation keeps a convex solution convex across an exercise boundary.
        rows = self._derivatives(self._history, t, w, within, 2 if self._american else 4, self._rings)
        u, rate = rows[0], rows[3]
        if self._rates is not None and (today := t == 0).any():
            rate[today] = -self._today(self._rates, w[today], within[today])[0]
        return Interpolated(Derivatives(u, rows[1, :, None], rows[2, :, None, None], rate), within, located)

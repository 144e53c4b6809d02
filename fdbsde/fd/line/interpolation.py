"""u and its derivatives between the nodes and the kept times of a line."""

from __future__ import annotations

import numpy as np

from ...formulas.tree import Array
from ...runtime.jit import bare, helper
from ..history import History
from ..interpolation import lagrange, rows_around, window_start
from .sampling import MeshNodes

# The entries of the result of `interpolate`.
U, SLOPE, CURVATURE, RATE = range(4)
# Weights that give the last time level, less an eighth of the third difference of the last four. This removes
# Crank-Nicolson's change of sign at each step, which is of first order in gamma, and adds an error of third order.
_CALMING = np.array([1, -3, 3, 7]) / 8


@bare
def _parabola(nodes: Array, u: Array, i: int, first: int, last: int) -> tuple[float, float]:
    """The slope and the curvature at node i, from nodes between `first` and `last`."""
    j = min(max(i, first + 1), last - 1)
    below, above = (u[j] - u[j - 1]) / (nodes[j] - nodes[j - 1]), (u[j + 1] - u[j]) / (nodes[j + 1] - nodes[j])
    curvature = 2 * (above - below) / (nodes[j + 1] - nodes[j - 1])
    return below + curvature * (nodes[i] - 0.5 * (nodes[j] + nodes[j - 1])), curvature


@bare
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


@helper
def interpolate(
    history: History,
    mesh: MeshNodes,
    t: float,
    x: float,
    span: tuple[int, int],
    order: int,
    ringing: float,
    zigzag: bool,
) -> Array:
    """u, u_x, u_xx and u_t at one point, from `order` nodes each way that never straddle a kink, a barrier or a date.

    If `ringing` is above 0, which needs the order 4, u_xx at t = 0 is from the last four rows, weighed by `_CALMING`.
    Within so many cells of a kink, but not on it, the ringing is taken out of u_x and u_t too.
    With `zigzag`, the rows are those of two schemes in turn, and a fifth row takes out their difference.
    `span` holds the first and the last node that may be read.
    """
    times, nodes, anchors, (first, last) = history.times, mesh.nodes, mesh.anchors, span
    out, in_space, in_time = np.zeros(4), np.empty((3, 6)), np.empty((3, 6))
    latest, earliest = rows_around(history, t)
    piece = 0
    while piece + 2 < len(anchors) and x > nodes[anchors[piece + 1]]:
        piece += 1
    # The nodes between the two anchors (kinks or ends) around x, cut to the span but at least one cell.
    low, high = min(max(anchors[piece], first), last - 1), max(min(anchors[piece + 1], last), first + 1)
    left, columns = window_start(nodes, x, low, high, order)
    lagrange(nodes[left : left + columns], x, in_space)

    # The ringing reaches a few nodes from a kink. Beside one it can stay the same over several grids.
    calms_all = False
    for kink in anchors[1:-1]:
        calms_all |= t == 0 and 0 < abs(x - nodes[kink]) < ringing * (nodes[kink + 1] - nodes[kink - 1]) / 2

    filtered = zigzag and order == 4 and earliest - latest >= 4 and times[earliest] < t
    top, rows = window_start(times, t, latest, earliest, 5 if filtered else order)
    lagrange(times[top : top + rows], t, in_time)
    if filtered and top > latest:
        _skip_zigzag(times[top : top + rows], (earliest - top + 1) % 2, in_time[0])
    for a in range(rows):
        u = history.values[top + a]
        for b in range(columns):
            slope, curvature = _differences(nodes, u, left + b, first, last)
            share = in_time[0, a] * in_space[0, b]
            out[U] += share * u[left + b]
            calm_share = _CALMING[a] * in_space[0, b] if ringing and t == 0 else share
            out[SLOPE] += (calm_share if calms_all else share) * slope
            out[CURVATURE] += calm_share * curvature

    # The derivative in time takes four rows whatever the order, and a fifth to take out the ringing.
    top, rows = window_start(times, t, latest, earliest, 5 if calms_all else 4)
    lagrange(times[top : top + rows], t, in_time)
    if rows == 5:
        _skip_zigzag(times[top : top + rows], 0, in_time[1])
    for a in range(rows):
        for b in range(columns):
            out[RATE] += in_time[1, a] * in_space[0, b] * history.values[top + a, left + b]
    return out

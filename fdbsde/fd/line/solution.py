"""The solution in one dimension at any (t, x), from the values that a run kept."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ...formulas.tree import Array, evaluate
from ...runtime.jit import helper, kernel
from ...solving.surface import ExerciseBoundary, Grid, Point, Surface, with_payoffs, z_from_delta
from ..extent import LIKELY
from ..interpolation import lagrange, period_of, window_start
from .region import Layout


class History(NamedTuple):
    """Row k of `values` is u at `times[k]`, which decrease. Period p is rows `periods[p]` up to `periods[p + 1]`, so
    an exercise date has two rows, before and after the decision. `anchors` are the nodes at the ends and at kinks."""

    times: Array
    periods: NDArray[np.int64]
    nodes: Array
    anchors: NDArray[np.int64]
    values: Array


@helper
def _parabola(nodes: Array, u: Array, i: int) -> tuple[float, float]:
    """The slope and the curvature at node i."""
    j = min(max(i, 1), len(nodes) - 2)
    below, above = (u[j] - u[j - 1]) / (nodes[j] - nodes[j - 1]), (u[j + 1] - u[j]) / (nodes[j + 1] - nodes[j])
    curvature = 2 * (above - below) / (nodes[j + 1] - nodes[j - 1])
    return below + curvature * (nodes[i] - 0.5 * (nodes[j] + nodes[j - 1])), curvature


@kernel
def interpolate(history: History, t: Array, x: Array, order: int) -> Array:
    """u, u_x, u_xx and u_t, from `order` nodes each way that never straddle a kink or an exercise date."""
    times, periods, nodes, anchors, values = history
    out = np.zeros((4, len(t)))
    in_space, in_time = np.empty((3, 6)), np.empty((3, 6))
    for k in range(len(t)):
        period = period_of(times, periods, t[k])
        piece = 0
        while piece + 2 < len(anchors) and x[k] > nodes[anchors[piece + 1]]:
            piece += 1
        left, columns = window_start(nodes, x[k], anchors[piece], anchors[piece + 1], order)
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
                        slope, curvature = _parabola(nodes, u, left + b)
                        share = in_time[0, a] * in_space[0, b]
                        out[0, k] += share * u[left + b]
                        out[1, k] += share * slope
                        out[2, k] += share * curvature
    return out


class LineSurface(Surface):
    """The finest run, extrapolated with the one before it by `gain` times their difference."""

    def __init__(self, layout: Layout, fine: History, coarse: History | None, gain: float) -> None:
        self.equation, self._layout = layout.pde.equation, layout
        self._fine, self._coarse, self._gain = fine, coarse, gain

    def window(self) -> tuple[Array, Array]:
        reach = self._layout.reach
        low, high = np.clip(reach.state(reach.stops[:, LIKELY]), self._fine.nodes[0], self._fine.nodes[-1])
        return np.array([low]), np.array([high])

    def contains(self, t: Array | float, x: Array) -> NDArray[np.bool_]:
        nodes = self._layout.frame.node(t, x[:, 0])
        margin = 1e-13 * np.abs(nodes)
        return (nodes >= self._fine.nodes[0] - margin) & (nodes <= self._fine.nodes[-1] + margin)

    def evaluate(self, t: Array, x: Array) -> Point:
        frame, american = self._layout.frame, self.equation.american
        if not (inside := self.contains(t, x)).all():
            time, state = t[np.argmin(inside)], x[np.argmin(inside), 0]
            low, high = frame.state(time, self._fine.nodes[[0, -1]])
            raise InputError(
                f"x = {state:g} is outside the grid, which spans {low:.6g} to {high:.6g} at t = {time:g}; "
                "solve from a start nearer to it, or with a larger width"
            )
        # Only linear interpolation keeps a convex solution convex across an exercise boundary.
        t, nodes, order = np.array(t), np.array(frame.node(t, x[:, 0])), 2 if american else 4
        values = interpolate(self._fine, t, nodes, order)
        if self._coarse is not None and self._gain and not american:
            values += self._gain * (values - interpolate(self._coarse, t, nodes, order))
        shrink = np.exp(-frame.growth * t)
        delta, gamma = values[1] * shrink, values[2] * shrink**2
        theta = values[3] - (frame.growth * x[:, 0] + frame.velocity) * delta
        z = z_from_delta(self.equation, t, x, delta[:, None])
        return Point(with_payoffs(self.equation, t, x, values[0]), z, delta[:, None], gamma[:, None, None], theta)

    def grid(self) -> Grid:
        history, frame = self._fine, self._layout.frame
        rows = np.setdiff1d(np.arange(len(history.times)), history.periods[1:-1] - 1)[::-1]
        t, shape = history.times[rows], (len(rows), len(history.nodes))
        x = np.broadcast_to(frame.state(t[:, None], history.nodes), shape).reshape(-1, 1)
        times = np.repeat(t, shape[1])
        u = with_payoffs(self.equation, times, x, history.values[rows].ravel()).reshape(shape)
        delta = np.asarray(np.gradient(u, history.nodes, axis=1, edge_order=2)) * np.exp(-frame.growth * t)[:, None]
        z = z_from_delta(self.equation, times, x, delta.reshape(-1, 1))
        return Grid(t, x.reshape(*shape, 1), u, z.reshape(*shape, 1))

    def exercise_boundary(self) -> ExerciseBoundary:
        history, equation = self._fine, self.equation
        assert equation.payoff is not None
        rows = np.arange(1, len(history.times)) if equation.american else history.periods[1:] - 1
        points = []
        for row in rows[::-1]:
            t, u = history.times[row], history.values[row]
            if equation.american or t in equation.exercise_dates:
                x = self._layout.frame.state(t, history.nodes)
                gap = u - evaluate(equation.payoff, t=t, x=x[None])
                points += [(t, end) for end in _region_ends(x, u, gap, equation.american)]
        return ExerciseBoundary(*np.reshape(points, (-1, 2)).T)


def _region_ends(x: Array, u: Array, gap: Array, american: bool) -> list[float]:
    """Where the value of waiting crosses the payoff or, for American exercise, leaves it."""
    ends = []
    stopped = gap <= 0
    for i in np.nonzero(stopped[1:] != stopped[:-1])[0]:
        held, step = (i, 1) if stopped[i] else (i + 1, -1)
        near, far = held + step, held + 2 * step
        # Far out of the money both vanish, and which is larger is a matter of rounding.
        if not 2 <= i < len(x) - 3 or gap[far] <= 1e-11 * np.median(np.abs(u)) + 1e-11 * abs(u[far]) + 1e-14:
            continue
        if not american:
            ends.append(x[held] + (x[near] - x[held]) * gap[held] / (gap[held] - gap[near]))
        elif u[held] != 0 and gap[far] > gap[near]:
            # Smooth pasting: the root of the gap is linear in the distance from the boundary.
            roots = np.sqrt(gap[[near, far]])
            end = x[near] - roots[0] * (x[far] - x[near]) / (roots[1] - roots[0])
            ends.append(float(np.clip(end, *sorted((x[held - step], x[near])))))
    return ends

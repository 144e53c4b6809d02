"""The solution in two and three dimensions at any (t, x).

A solve keeps t = 0 alone. The first request for a later time repeats the last runs, and keeps their time levels.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError, UnsupportedError
from ...formulas.tree import Array
from ...runtime.jit import kernel
from ...runtime.memory import shortage
from ...solving.surface import ExerciseBoundary, Grid, Point, Surface, with_payoffs, z_from_delta
from ..extent import LIKELY
from ..interpolation import lagrange, period_of, window_start
from ..timegrid import kept_rows
from .mesh import on_grid

if TYPE_CHECKING:
    from .hierarchy import AdiHierarchy

# About this many time levels are kept, beside those at exercise dates.
_KEPT_LEVELS = 48


class Snapshot(NamedTuple):
    """A run at t = 0: u, and minus its derivative in time at fixed w."""

    level: int
    axes: list[Array]
    values: Array
    rates: Array


class History(NamedTuple):
    """`values[k]` is u at `times[k]`, which decrease. Period p is rows `periods[p]` up to `periods[p + 1]`."""

    times: Array
    periods: NDArray[np.int64]
    values: Array


@kernel
def interpolate(
    times: Array,
    periods: NDArray[np.int64],
    values: Array,
    axes: tuple[Array, Array, Array],
    t: Array,
    w: Array,
    order: int,
) -> Array:
    """At each point: u's derivatives of orders 0 to 2 along each of three axes, (n, 3, 3, 3), with u_t at [2, 2, 2]."""
    out = np.zeros((len(t), 3, 3, 3))
    weights = np.empty((4, 3, 6))
    firsts, counts = np.empty(3, dtype=np.int64), np.empty(3, dtype=np.int64)
    for k in range(len(t)):
        for axis in range(3):
            nodes = axes[axis]
            firsts[axis], counts[axis] = window_start(nodes, w[k, axis], 0, len(nodes) - 1, order)
            lagrange(nodes[firsts[axis] : firsts[axis] + counts[axis]], w[k, axis], weights[axis])
        period = period_of(times, periods, t[k])
        top, rows = window_start(times, t[k], periods[period], periods[period + 1] - 1, 4)
        lagrange(times[top : top + rows], t[k], weights[3])
        for a in range(counts[0]):
            for b in range(counts[1]):
                for c in range(counts[2]):
                    u = change = 0.0
                    for row in range(rows):
                        entry = values[top + row, firsts[0] + a, firsts[1] + b, firsts[2] + c]
                        u, change = u + weights[3, 0, row] * entry, change + weights[3, 1, row] * entry
                    out[k, 2, 2, 2] += change * weights[0, 0, a] * weights[1, 0, b] * weights[2, 0, c]
                    for p in range(3):
                        for q in range(3 - p):
                            for r in range(3 - p - q):
                                out[k, p, q, r] += u * weights[0, p, a] * weights[1, q, b] * weights[2, r, c]
    return out


class GridSurface(Surface):
    """The finest run, extrapolated with the one before it by `gain` times their difference."""

    def __init__(self, hierarchy: AdiHierarchy, fine: Snapshot, coarse: Snapshot | None, gain: float) -> None:
        self.equation, self._hierarchy, self._pde = hierarchy.pde.equation, hierarchy, hierarchy.pde
        self._fine, self._coarse, self._gain = fine, coarse, gain
        self._histories: dict[int, History] = {}

    def _history(self, snapshot: Snapshot) -> History:
        if snapshot.level not in self._histories:
            plan, times, starts = self._hierarchy.time_steps(snapshot.level)
            slots, periods, kept_times = kept_rows(times, starts, 1 + len(plan) // _KEPT_LEVELS)
            if lacking := shortage(snapshot.values.nbytes * (len(kept_times) + 8)):
                raise UnsupportedError(f"keeping the solution through time {lacking}; solve on a coarser grid")
            values, pde = np.empty((len(kept_times), *snapshot.values.shape)), self._pde
            values[0] = on_grid(pde, pde.terminal, self.equation.maturity, snapshot.axes, smooth=False)
            march = self._hierarchy.march(snapshot.level)
            for _, reached in march.march(every_step=True):
                if slots[reached - 1] >= 0:
                    values[slots[reached - 1]] = march.values
            for row in periods[1:-1]:
                assert pde.payoff is not None
                values[row] = np.maximum(
                    values[row - 1], on_grid(pde, pde.payoff, kept_times[row], snapshot.axes, False)
                )
            self._histories[snapshot.level] = History(kept_times, periods, values)
        return self._histories[snapshot.level]

    def _derivatives(self, snapshot: Snapshot, t: Array, w: Array) -> Array:
        padding = 3 - w.shape[1]
        axes, shape = (*[np.zeros(1)] * padding, *snapshot.axes), (-1, *[1] * padding, *snapshot.values.shape)
        w = np.hstack([np.zeros((len(w), padding)), w])

        def from_rows(times: Array, periods: NDArray[np.int64], values: Array) -> Array:
            return interpolate(times, periods, values.reshape(shape), axes, t, w, 4 if self.equation.american else 6)  # type: ignore[arg-type]

        if t.any():
            return from_rows(*self._history(snapshot))
        found = from_rows(np.zeros(1), np.arange(2), snapshot.values)
        found[:, 2, 2, 2] = -from_rows(np.zeros(1), np.arange(2), snapshot.rates)[:, 0, 0, 0]
        return found

    def contains(self, t: Array | float, x: Array) -> NDArray[np.bool_]:
        w = self._pde.nodes(t, x)
        low, high = (np.array([nodes[end] for nodes in self._fine.axes]) for end in (0, -1))
        margin = 1e-9 * (high - low) if self._pde.rotated else 0
        return np.all((w >= low - margin) & (w <= high + margin), axis=1)

    def window(self) -> tuple[Array, Array]:
        ends = [reach.state(reach.stops[:, LIKELY]) for reach in self._hierarchy.box.reaches]
        if not self._pde.rotated:
            return np.array(ends).min(axis=1), np.array(ends).max(axis=1)
        radius = np.sqrt(self._pde.rotation**2 @ np.abs(ends).min(axis=1) ** 2)
        low, high = self._pde.origin - radius, self._pde.origin + radius
        return (np.exp(low), np.exp(high)) if self._pde.logarithmic else (low, high)

    def evaluate(self, t: Array, x: Array) -> Point:
        pde, d = self._pde, x.shape[1]
        if not (inside := self.contains(t, x)).all():
            raise InputError(
                f"x = {x[np.argmin(inside)].tolist()} is outside the grid at t = {t[np.argmin(inside)]:g}; "
                "solve from a start nearer to it, or with a larger width"
            )
        t, w = np.array(t), pde.nodes(t, x)
        found = self._derivatives(self._fine, t, w)
        if self._coarse is not None:
            found += self._gain * (found - self._derivatives(self._coarse, t, w))
        unit = np.eye(3, dtype=int)[3 - d :]
        slopes = found[(slice(None), *unit.T)] @ pde.rotation.T
        curvature = pde.rotation @ found[(slice(None), *np.moveaxis(unit[:, None] + unit, 2, 0))] @ pde.rotation.T
        theta = found[:, 2, 2, 2] - slopes @ pde.velocity
        if pde.logarithmic:
            curvature = (curvature - slopes[:, :, None] * np.eye(d)) / (x[:, :, None] * x[:, None])
            slopes = slopes / x
        u = with_payoffs(self.equation, t, x, found[:, 0, 0, 0])
        return Point(u, z_from_delta(self.equation, t, x, slopes), slopes, curvature, theta)

    def _states(self, t: float) -> Array:
        return np.stack(np.broadcast_arrays(*self._pde.states(t, np.ix_(*self._fine.axes))), axis=-1)

    def grid(self) -> Grid:
        history, pde, d = self._history(self._fine), self._pde, self.equation.dimension
        rows = np.setdiff1d(np.arange(len(history.times)), history.periods[1:-1] - 1)[::-1]
        if lacking := shortage(history.values.nbytes * (2 * d + 2)):
            raise UnsupportedError(f"the whole grid {lacking}; use solution.at(t, x)")
        u = history.values[rows]
        x, z = np.empty((2, *u.shape, d))
        for k, t in enumerate(history.times[rows]):
            x[k] = self._states(t)
            states = x[k].reshape(-1, d)
            u[k].flat = with_payoffs(self.equation, np.full(len(states), t), states, u[k].ravel())
            slopes = (
                np.stack(np.gradient(u[k], *self._fine.axes, edge_order=2), axis=-1).reshape(-1, d) @ pde.rotation.T
            )
            z[k].flat = z_from_delta(self.equation, t, states, slopes / (states if pde.logarithmic else 1))
        return Grid(history.times[rows], x, u, z)

    def exercise_boundary(self) -> ExerciseBoundary:
        """The outermost nodes at which the holder stops and is paid something."""
        history, equation = self._history(self._fine), self.equation
        assert self._pde.payoff is not None
        times, points = [], [np.zeros((0, equation.dimension))]
        for row in (np.arange(1, len(history.times)) if equation.american else history.periods[1:] - 1)[::-1]:
            t = history.times[row]
            if equation.american or t in equation.exercise_dates:
                payoff = on_grid(self._pde, self._pde.payoff, t, self._fine.axes, smooth=False)
                waiting = history.values[row] > payoff + 1e-12 * np.abs(payoff)
                padded, beside = np.pad(waiting, 1), np.full(waiting.shape, False)
                for axis in range(waiting.ndim):
                    beside |= (np.roll(padded, 1, axis) | np.roll(padded, -1, axis))[(slice(1, -1),) * waiting.ndim]
                points.append(self._states(t)[beside & ~waiting & (payoff != 0)])
                times += [t] * len(points[-1])
        return ExerciseBoundary(np.array(times), np.concatenate(points))

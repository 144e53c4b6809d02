"""One level of a lattice in one dimension as a function of x, just after its time and just before.

A piece is an interval of states on which the contract is alive, between two barriers or infinite ends.
"""

from __future__ import annotations

import bisect
import functools

import numpy as np
from numpy.typing import NDArray

from fdbsde.formulas import Array
from fdbsde.problem import DATE_ROUNDING, Equation

from ..trees import along, continuous_rights
from ..walks.displacement import moved
from ..walks.sde import interpolate
from .barriers import INSTANT, Barriers

# Slopes are measured over this share of a gap.
_SLOPE_SHARE = 1e-4


def clipped(equation: Equation, t: Array | float, x: Array, u: Array) -> Array:
    """The values u at the states x, after the rights that hold at all times."""
    for right in continuous_rights(equation.schedule):
        u = along(right.update, x, t=t, y=u)
    return u


def _own_date(equation: Equation, t: float) -> float:
    """A level's time as the equation's schedule has it. The dates of components may differ by rounding."""
    dates, rounding = equation.schedule.dates, DATE_ROUNDING * equation.maturity
    k = bisect.bisect_left(dates, t - rounding)
    return dates[k] if k < len(dates) and dates[k] <= t + rounding else t


class LevelProfile:
    """Interpolates a level without crossing a barrier, and applies its date's conditions. Arrays have the shape (n,).

    Parameters
    ----------
    y : at the nodes, just after the level's time; None at maturity.
    barrier_values : (pieces, 2), u just after the level's time at the lower and the upper barrier of each piece.
    sources : for each of the component's readings, the same level of the component that it reads.
    """

    def __init__(
        self,
        equation: Equation,
        barriers: Barriers,
        level: int,
        y: Array | None,
        barrier_values: Array,
        sources: list[LevelProfile],
    ) -> None:
        self.equation, self._barriers, self._level = equation, barriers, level
        self._y, self._barrier_values, self._sources = y, barrier_values, sources
        self.t, self._instant = _own_date(equation, float(barriers.walk.times[level])), INSTANT * equation.maturity
        self.states = barriers.walk.states(level, np.arange(barriers.walk.size(level), dtype=float)[None])[0]

    @functools.cached_property
    def _knots(self) -> list[tuple[Array, Array]]:
        """The states and the values that are interpolated in each piece."""
        assert self._y is not None
        x, gaps, pieces = self.states, np.diff(self.states, append=np.inf), []
        for ends, barrier_values in zip(self._barriers.after[self._level], self._barrier_values, strict=True):
            inside = (ends[0] < x) & (x < ends[1]) & (gaps > 0)
            knots = np.concatenate([ends[:1], x[inside], ends[1:]])
            values = np.concatenate([barrier_values[:1], self._y[inside], barrier_values[1:]])
            pieces.append((knots[np.isfinite(knots)], values[np.isfinite(knots)]))
        return pieces

    def _touched(self, x: Array, *, after: bool) -> Array:
        """u where the barrier has been touched: the rebate, or what a knock-in becomes."""
        if knock_in := self.equation.knock_in:
            source, formula = self._sources[knock_in.reading], self.equation.readings[knock_in.reading].formula
            return along(formula, x, t=self.t, y=source.after(x) if after else source.before(x))
        assert self._barriers.condition is not None
        return along(self._barriers.condition.rebate, x, t=self.t + (self._instant if after else -self._instant))

    def at_barriers_before(self, x: Array) -> Array:
        """The limit of u at a barrier from inside. A right may be used an instant before the touch."""
        return clipped(self.equation, self.t - self._instant, x, self._touched(x, after=False))

    def after(self, x: Array) -> Array:
        """u just after the level's time."""
        u, dead = np.full(len(x), np.nan), np.full(len(x), True)
        for (low, high), (knots, values) in zip(self._barriers.after[self._level], self._knots, strict=True):
            inside = (low <= x) & (x <= high)
            interpolated = np.empty(np.count_nonzero(inside))
            if len(knots) > 1:
                interpolate(knots, values, x[inside], interpolated)
            else:
                # The one knot's value, or 0 if there is none.
                interpolated[:] = values.sum()
            u[inside], dead[inside] = interpolated, False
        u = clipped(self.equation, self.t, x, u)
        if self._barriers.condition and dead.any():
            u[dead] = self._touched(x[dead], after=True)
        return u

    def before(self, x: Array) -> Array:
        """u just before the level's time, at live states. Beyond a barrier it may count a right that has ended."""
        if self._y is None:
            return along(self.equation.terminal, x, t=self.t)
        # Events move the state forward through the conditions, which are listed latest first. u is read at the final
        # state, and each condition then updates it at the state that held before that condition.
        conditions, states = self.equation.schedule.at(self.t), [x]
        for condition in conditions[::-1]:
            states.append(moved([condition.state], self.t, states[-1]) if condition.state else states[-1])
        u = self.after(states.pop())
        for condition in conditions:
            u = along(condition.update, states.pop(), t=self.t, y=u)
        if knock_in := self.equation.knock_in:
            barrier = knock_in.barrier
            if barrier.continuous or self.equation.schedule.is_among(barrier.dates, self.t):
                u = np.where(along(barrier.distance, x, t=self.t) > 0, u, self._touched(x, after=False))
        return u

    def values(self, x: Array) -> Array:
        """u just before the level's time, at any states."""
        u, barrier = self.before(x), self._barriers.condition
        if barrier and (dead := ~(along(barrier.distance, x, t=self.t) > 0)).any():
            u[dead] = self._touched(x[dead], after=False)
        return u

    def read(self, x: Array, after: NDArray[np.bool_]) -> tuple[Array, Array]:
        """u (n,) and Z (1, n) at the states (1, n), just after the level's time where the mask says so."""
        nudge = _SLOPE_SHARE * np.interp(x[0], self.states, np.gradient(self.states))
        sides = x[0] - nudge, x[0], x[0] + nudge
        below, u, above = (np.where(after, self.after(side), self.values(side)) for side in sides)
        # The slope is a central difference. If one side is over 100 times steeper it crosses a jump, as at a barrier,
        # and the other side's slope is used alone.
        left, right = (u - below) / nudge, (above - u) / nudge
        jumps = _SLOPE_SHARE**0.5 * np.maximum(np.abs(left), np.abs(right)) > np.minimum(np.abs(left), np.abs(right))
        slope = np.where(jumps, np.where(np.abs(left) < np.abs(right), left, right), (left + right) / 2)
        noise = along(self.equation.dynamics.diffusion()[0][0], x[0], t=self.t)
        return u, (noise * slope)[None]

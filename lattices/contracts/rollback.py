"""Rolls back a component in one dimension with a barrier watched at all times, a knock-in, or events that move x.

The kernel makes each step as for any problem. Between steps, the nodes beside a barrier are fitted (`fitting`). A date
acts on the level as a function of x (`profile`), and the result is projected on the nodes again.

A piece is an interval of live states between barriers. Where u jumps at a barrier, the jump is replaced by a corner: an
error function a few moves wide, which `fit` then widens step by step.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Self

import numpy as np
from numpy.typing import NDArray

from fdbsde.formulas import Array
from fdbsde.problem import Equation, GaussianDynamics, fault, features

from ..kernel.descent import LevelRecord
from ..kernel.rollback import Buffers, LatticeScheme, Rollback
from ..payoffs.projection import kinks_at, spread
from ..payoffs.rights import rights
from ..trees import along
from ..walks.displacement import moving_dates, nodes_for_events
from ..walks.gaussian import TimeChange
from ..walks.kinks import KinkFinder
from ..walks.sde import SdeWalk, interpolate
from ..walks.timetable import CONDITION, CONTINUOUS_OBSTACLE, LENGTH
from .barriers import INSTANT, INWARD, Barriers, watched_barrier
from .fitting import BUMP, CORNER_COLUMNS, JUMP, MOVE, PLACE, REACH, WIDTH, balancing_bump, fit, shortfall
from .profile import LevelProfile, clipped

IN_ONE_DIMENSION = (features.STATE_EVENTS, features.CONTINUOUS_KNOCK_OUT, features.KNOCK_IN)

# In moves, the width of the corner that replaces a jump at a barrier. Empirical.
_CORNER_MOVES = 3.0
# A corner is followed only if its width is this share of the barrier's reach. Empirical.
_LEAST_CORNER = 0.3
# A barrier's own side is read at this share of a gap from it.
_INSIDE = 1e-5
# In nodes of a plain lattice, the cost of a node and of a level: in a step, and at a date. Empirical.
_NODE_COST, _SDE_NODE_COST, _LEVEL_COST, _DATED_NODE_COST, _DATE_COST = 4.0, 20.0, 2e4, 500.0, 3e5


def has_contract_terms(equation: Equation) -> bool:
    """Whether the components need a `ContractRollback`."""
    return any(each.knock_in or watched_barrier(each) or each.derived(moving_dates) for each in equation.stack)


def contract_refusal(equation: Equation) -> str | None:
    if 0 in equation.derived(moving_dates):
        return "does not take an event that moves the state at t = 0; give the state after it as the start"
    if isinstance(equation.dynamics, GaussianDynamics) and not equation.derived(TimeChange).root[0, 0] > 0:
        return "needs a positive volatility for events that move the state, a knock-out at any time or a knock-in"
    return None


def contract_work(equation: Equation, steps: int) -> float:
    """The cost of a lattice with such terms, in nodes of a plain one."""
    if isinstance(equation.dynamics, GaussianDynamics):
        size, each = steps / 2 + 2 * nodes_for_events(equation, steps), _NODE_COST
    else:
        size, each = 2 * steps, _SDE_NODE_COST
    dated = len(equation.schedule.dates) * (_DATE_COST + _DATED_NODE_COST * size)
    return (2 if equation.knock_in else 1) * (steps * (_LEVEL_COST + each * size) + dated)


class ContractRollback(Rollback):
    """Takes one level at a time. The kernel's `record` lacks the conditions of a date, which `solution` has.

    Attributes
    ----------
    barrier_values : u at the barriers, just after each level.
    profile : the latest level that was a date or was wanted, as a function of x.
    """

    profile: LevelProfile

    def __init__(self, equation: Equation, scheme: LatticeScheme, barriers: Barriers, sources: Sequence[Self]) -> None:
        super().__init__(equation, scheme, barriers.walk, sources)
        self.barriers, self._date_levels = barriers, set(self.walk.date_levels)
        self.timetable[:, CONDITION] = CONTINUOUS_OBSTACLE if equation.derived(rights) else 0
        self._corners = np.zeros((*barriers.after.shape[1:], CORNER_COLUMNS))
        self.barrier_values, self._z_per_slope = np.zeros(barriers.after.shape), np.empty(len(barriers.axis))
        if barriers.condition and not equation.knock_in:
            t = self.walk.times[:, None, None] + INSTANT * equation.maturity
            rebates = along(barriers.condition.rebate, barriers.after, t=t)
            self.barrier_values = clipped(equation, t, barriers.after, rebates)

    def start(self) -> Buffers:
        buffers = self._new_buffers()
        self._take_profile(None)
        self._pass_date(buffers[self.level % 2])
        return buffers

    def lowest_level(self, top: int, goal: int) -> int:
        return top - 1

    def descend(self, buffers: Buffers, top: int, bottom: int, wanted: bool) -> None:
        self._call_kernel(self._step, buffers, top, bottom, recorded=True)
        if self.barriers.condition:
            self._fit(buffers[bottom % 2])
        if wanted or bottom in self._date_levels:
            self._take_profile(self.record.y)
        if bottom in self._date_levels and bottom > 0:
            self._pass_date(buffers[bottom % 2])

    def solution(self) -> LevelRecord:
        profile, x, z = self.profile, self.profile.states, self.record.z
        if self.barriers.condition:
            dead = ~(along(self.barriers.condition.distance, x, t=profile.t) > 0)
            z = np.where(dead, profile.read(x[None], dead)[1], z)
        return LevelRecord(profile.values(x), profile.after(x), z, self.record.control)

    def read(self, x: Array, after: NDArray[np.bool_]) -> tuple[Array, Array]:
        return self.profile.read(x, after)

    def _fit(self, stored: Array) -> None:
        """Replace y, Z and the `stored` values beside each barrier by a curve through u on the barrier."""
        walk, level, record = self.walk, self.level, self.record
        barrier_values = self.barrier_values[level]
        axis, table = self.barriers.axis[: len(record.y)], self.barriers.table[level]
        if knock_in := self.equation.knock_in:
            interpolate(axis, self.readings[knock_in.reading], table[..., PLACE].flatten(), barrier_values.reshape(-1))
        if isinstance(walk, SdeWalk):
            self._z_per_slope = walk.model.formula(walk.times[level], walk.x)[1]
        else:
            self._z_per_slope.fill(0.5 / math.sqrt(self.timetable[level, LENGTH]))
        fit(axis, table, barrier_values, self._corners, self._z_per_slope, record.y, record.z[0], stored)

    def _take_profile(self, y: Array | None) -> None:
        """Set `profile` from the values y just after the latest level's time, which are None at maturity."""
        sources, barrier_values = [source.profile for source in self.sources], self.barrier_values[self.level]
        self.profile = LevelProfile(self.equation, self.barriers, self.level, y, barrier_values, sources)

    def _pass_date(self, stored: Array) -> None:
        """Store u just before a date or maturity."""
        level, x, t = self.level, self.profile.states, self.profile.t
        values = stored[: len(x)]
        for piece, ends in enumerate(self.barriers.before[level]):
            if len(nodes := np.flatnonzero((ends[0] <= x) & (x <= ends[1]))):
                values[nodes] = self._in_piece(level, piece, nodes)
        if not (finite := np.isfinite(values)).all():
            bad = x[~finite]
            state = bad[np.argmin(np.abs(bad - self.equation.dynamics.start[0]))][None]
            raise fault(self.equation, t, state)

    def _in_piece(self, level: int, piece: int, nodes: NDArray[np.intp]) -> Array:
        """u just before a date or maturity, at the nodes of one live piece."""
        profile, ends = self.profile, self.barriers.before[level, piece]
        x = profile.states[nodes]
        low, high = inside = ends + INWARD * _INSIDE * np.gradient(profile.states)[nodes[[0, -1]]]
        if not self.scheme.smooth:
            values = profile.before(x.clip(low, high))
        elif level == self.walk.steps:
            values = self._spread(level, nodes, lambda x: profile.before(x.clip(low, high)))
        else:
            # Only what the date adds is spread, so that many dates do not blur the rest.
            def added(x: Array) -> Array:
                return profile.before(x.clip(low, high)) - profile.after(x.clip(low, high))

            values = profile.after(x) + self._spread(level, nodes, added)
        for side in np.flatnonzero(np.isfinite(ends)).tolist():
            barrier = inside[side : side + 1]
            jump = profile.before(barrier) - profile.at_barriers_before(barrier)
            values -= self._rounded_corner(level, piece, side, nodes, jump[0])
        return values

    def _spread(self, level: int, nodes: NDArray[np.intp], function: Callable[[Array], Array]) -> Array:
        """A function of x projected on these nodes, integrating between the kinks of the level's formulas."""
        equation, t = self.equation, self.profile.t
        kinks = kinks_at(equation, t)
        if equation.knock_in:
            kinks = np.union1d(kinks, equation.derived(KinkFinder).of(equation.knock_in.barrier.update, t))
        return spread(self.walk, level, nodes, function, kinks, positive=bool(equation.derived(rights)))

    def _rounded_corner(self, level: int, piece: int, side: int, nodes: NDArray[np.intp], jump: float) -> Array:
        """What to take off the nodes so that u rises smoothly from a barrier. The corner is kept for `fit`."""
        barriers, corner = self.barriers, self._corners[piece, side]
        barrier, advance = barriers.table[level - 1, piece, side], barriers.advances[level - 1, piece, side]
        move = barrier[MOVE]
        if not (move > 0 and math.isfinite(advance)):
            return np.zeros(len(nodes))
        width = _CORNER_MOVES * move
        # The Peclet number of the drift toward the barrier, over the corner's width.
        approach = 2 * advance * width / move**2
        bump = balancing_bump(approach)
        # A corner does not keep its form under a strong drift, nor where the noise ends.
        kept = jump * math.exp(-(approach**2)) if width > _LEAST_CORNER * barrier[REACH] else 0.0
        # If an earlier corner is still there, keep the one that a cubic fits worse: the larger |JUMP| / WIDTH^5.
        if abs(kept) * corner[WIDTH] ** 5 >= abs(corner[JUMP]) * width**5:
            corner[[JUMP, BUMP, WIDTH]] = kept, bump, width
        distances = np.abs(barriers.axis[nodes] - barriers.places(level, barriers.before[level, piece])[side])
        return jump * shortfall(distances / width, bump)

"""Backward induction in one dimension with events that move the state, a barrier watched at all times, or a knock-in.

The kernel makes each step as for any problem. Between steps, the nodes beside a wall are fitted (`fitting`), and a date
acts on the level as a function of x (`profile`), which is then spread over the nodes again (`spreading`).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from fdbsde.formulas import Array
from fdbsde.problem import Equation, GaussianDynamics, fault, features

from .descent import Descent, descend, new_scratch
from .displacement import extra_nodes, moving_dates
from .failures import DONE, STATUS
from .fitting import BUMP, CORNER_COLUMNS, JUMP, MOVE, PLACE, REACH, WIDTH, fit
from .formulas import StepFormulas
from .induction import BackwardInduction, Scheme, full_timetable
from .interpolated import InterpolatedWalk, interpolate
from .marks import Marks, along
from .narrow import marks_at
from .profile import Profile, clipped
from .rights import rights
from .spreading import balancing_bump, shortfall, spread
from .storing import LevelRecord, empty_record
from .timetable import CHECK_SLOPES, CONDITION, CONTINUOUS_OBSTACLE, LENGTH
from .walks import TimeChange
from .walls import INSTANT, INWARD, Walls, watched_barrier

IN_ONE_DIMENSION = (features.STATE_EVENTS, features.CONTINUOUS_KNOCK_OUT, features.KNOCK_IN)

# So many further nodes on each side of the start hold the curve beside a wall. A drift may ask for more, up to a limit.
_SPARE_FOR_WALLS, _MOST_FOR_WALLS = 6, 100_000
# In moves, the width of the corner that replaces a jump at a wall. Empirical.
_CORNER_MOVES = 3.0
# A corner is followed only if its width is this share of the wall's reach. Empirical.
_LEAST_CORNER = 0.3
# A wall's own side is read at this share of a gap from it.
_INSIDE = 1e-5
# In nodes of a plain lattice, the cost of a node and of a level: in a step, and at a date. Empirical.
_NODE_COST, _SDE_NODE_COST, _LEVEL_COST, _DATED_NODE_COST, _DATE_COST = 4.0, 20.0, 2e4, 500.0, 3e5

_NO_EXTRAS = np.zeros(0)


def needs_contract_induction(equation: Equation) -> bool:
    return bool(equation.knock_in or watched_barrier(equation) or equation.derived(moving_dates))


def contract_refusal(equation: Equation) -> str | None:
    if 0 in equation.derived(moving_dates):
        return "does not take an event that moves the state at t = 0; give the state after it as the start"
    if isinstance(equation.dynamics, GaussianDynamics) and not equation.derived(TimeChange).root[0, 0] > 0:
        return "needs a positive volatility for events that move the state, a knock-out at any time or a knock-in"
    return None


def new_induction(equation: Equation, scheme: Scheme, steps: int, spare: int = 0) -> BackwardInduction:
    kind = ContractInduction if needs_contract_induction(equation) else BackwardInduction
    return kind(equation, scheme, steps, spare)


def contract_work(equation: Equation, steps: int) -> float:
    """In nodes of a plain lattice."""
    if isinstance(equation.dynamics, GaussianDynamics):
        size, each = steps / 2 + 2 * extra_nodes(equation, steps), _NODE_COST
    else:
        size, each = 2 * steps, _SDE_NODE_COST
    dated = len(equation.schedule.dates) * (_DATE_COST + _DATED_NODE_COST * size)
    return (2 if equation.knock_in else 1) * (steps * (_LEVEL_COST + each * size) + dated)


class ContractInduction(BackwardInduction):
    """It adds to `spare` the nodes that events and walls need. Once it has run, u is `held` at the walls."""

    held: Array

    def __init__(self, equation: Equation, scheme: Scheme, steps: int, spare: int = 0) -> None:
        spare += extra_nodes(equation, steps) + _SPARE_FOR_WALLS
        super().__init__(equation, scheme, steps, spare)
        self.walls = Walls(self.walk, watched_barrier(equation))
        if (reach := self.walls.first_reach()) > _SPARE_FOR_WALLS / 2 and self.walk.nodes.growth:
            super().__init__(equation, scheme, steps, spare + math.ceil(min(reach, _MOST_FOR_WALLS)))
            self.walls = Walls(self.walk, watched_barrier(equation))

    def levels(self, wanted: Iterable[int]) -> Iterator[tuple[int, LevelRecord]]:
        for level, record, profile in self.profiles(wanted):
            x = profile.states
            z = record.z
            if self.walls.barrier:
                dead = ~(along(self.walls.barrier.room, x, t=profile.t) > 0)
                z = np.where(dead, profile.read(x[None], dead)[1], z)
            yield level, LevelRecord(profile.values(x), profile.after(x), z, record.control)

    def profiles(self, wanted: Iterable[int]) -> Iterator[tuple[int, LevelRecord, Profile]]:
        """Each wanted level before maturity, latest first, with the record of the step to it."""
        sheets, goals, dates = self._sheets(), set(wanted), {*self.walk.date_levels, self.walk.steps}
        self.held = sheets[-1].held
        for level in range(self.walk.steps, min(goals, default=self.walk.steps) - 1, -1):
            for sheet in sheets:
                if level < self.walk.steps:
                    sheet.step(level)
                if level in dates or level in goals:
                    sheet.take_profile(level)
                if level in dates and level > 0:
                    sheet.pass_date(level)
            if level in goals:
                yield level, sheets[-1].record, sheets[-1].profile

    def _sheets(self) -> list[Sheet]:
        """Each comes after those that it reads, and the last is the problem's own."""
        equation, sheets = self.equation, list[Sheet]()
        vanilla = twin = vanilla_twin = None
        for margin_free in (True, False) if equation.margin else (False,):
            if equation.knock_in:
                vanilla = Sheet(
                    self,
                    equation.source(equation.knock_in.reading),
                    Walls(self.walk, None),
                    margin_free,
                    vanilla_twin,
                    None,
                )
                sheets.append(vanilla)
            sheets.append(Sheet(self, equation, self.walls, margin_free, twin, vanilla))
            twin, vanilla_twin = sheets[-1], vanilla
        return sheets


class Sheet:
    """One equation on its way down a lattice. It may read its margin-free `twin`, and the `vanilla` of a knock-in.

    Attributes
    ----------
    record : of the latest step, so without the conditions of a date.
    profile : of the latest level that had one taken.
    held : u at the walls, just after each level.
    """

    record: LevelRecord
    profile: Profile

    def __init__(
        self,
        induction: ContractInduction,
        equation: Equation,
        walls: Walls,
        margin_free: bool,
        twin: Sheet | None,
        vanilla: Sheet | None,
    ) -> None:
        self._induction, self._equation, self._walls = induction, equation, walls
        self._twin, self._vanilla = twin, vanilla
        self._walk, scheme, formulas = induction.walk, induction.scheme, equation.derived(StepFormulas)
        self._step = (
            formulas.dual_step(scheme.smooth) if scheme.dual else formulas.theta_step(scheme.smooth, margin_free)
        )
        self._timetable = full_timetable(equation, scheme, self._walk)
        self._timetable[:, CONDITION] = CONTINUOUS_OBSTACLE if equation.derived(rights) else 0
        # An interpolated walk holds the values after both of each node's moves.
        size = (2 - self._walk.nodes.growth) * self._walk.size(self._walk.steps)
        self._buffers = np.zeros(size), np.zeros(size)
        self._scratch = new_scratch(self._walk.nodes, scheme.dual)
        self._corners = np.zeros((*walls.after.shape[1:], CORNER_COLUMNS))
        self.held = np.zeros(walls.after.shape)
        if walls.barrier and not vanilla:
            t = self._walk.times[:, None, None] + INSTANT * equation.maturity
            self.held = clipped(equation, t, walls.after, along(walls.barrier.rebate, walls.after, t=t))

    def step(self, level: int) -> None:
        walk, self.record = self._walk, empty_record(1, self._walk.size(level))
        if isinstance(walk, InterpolatedWalk):
            walk.gather(level, self._buffers[1 - level % 2])
        extras = np.abs(self._twin.record.z[0]) if self._twin else _NO_EXTRAS
        descent = Descent(walk.nodes, self._timetable, level + 1, level, self._buffers, extras, self.record)
        descend(self._step, descent, self._scratch, 0, 1)
        if self._scratch.report[STATUS] != DONE or self._timetable[level, CHECK_SLOPES]:
            self._induction.raise_failures(self._scratch.report[None])
        if self._walls.barrier:
            self._fit(level)

    def _fit(self, level: int) -> None:
        walk, record, held = self._walk, self.record, self.held[level]
        axis, table = self._walls.axis[: len(record.y)], self._walls.table[level]
        if self._vanilla:
            interpolate(axis, self._vanilla.record.y, table[..., PLACE].flatten(), held.reshape(-1))
        if isinstance(walk, InterpolatedWalk):
            swings = walk.model.formula(walk.times[level], walk.x)[1]
        else:
            swings = np.full(len(axis), 0.5 / math.sqrt(self._timetable[level, LENGTH]))
        fit(axis, table, held, self._corners, swings, record.y, record.z[0], self._buffers[level % 2])

    def take_profile(self, level: int) -> None:
        y = self.record.y if level < self._walk.steps else None
        vanilla = self._vanilla.profile if self._vanilla else None
        self.profile = Profile(self._equation, self._walls, level, y, self.held[level], vanilla)

    def pass_date(self, level: int) -> None:
        """Store u just before a date or maturity."""
        x, t = self.profile.states, self.profile.t
        values = self._buffers[level % 2][: len(x)]
        for piece, ends in enumerate(self._walls.before[level]):
            if len(nodes := np.flatnonzero((ends[0] <= x) & (x <= ends[1]))):
                values[nodes] = self._in_piece(level, piece, nodes)
        if not (finite := np.isfinite(values)).all():
            bad = x[~finite]
            state = bad[np.argmin(np.abs(bad - self._equation.dynamics.start[0]))][None]
            raise fault(self._equation, t, state)

    def _in_piece(self, level: int, piece: int, nodes: NDArray[np.intp]) -> Array:
        profile, ends = self.profile, self._walls.before[level, piece]
        x = profile.states[nodes]
        low, high = inside = ends + INWARD * _INSIDE * np.gradient(profile.states)[nodes[[0, -1]]]
        if not self._induction.scheme.smooth:
            values = profile.before(x.clip(low, high))
        elif level == self._walk.steps:
            values = self._spread(level, nodes, lambda x: profile.before(x.clip(low, high)))
        else:
            # Only what the date adds is spread, so that many dates do not blur the rest.
            def added(x: Array) -> Array:
                return profile.before(x.clip(low, high)) - profile.after(x.clip(low, high))

            values = profile.after(x) + self._spread(level, nodes, added)
        for side in np.flatnonzero(np.isfinite(ends)).tolist():
            wall = inside[side : side + 1]
            jump = profile.before(wall) - profile.at_walls_before(wall)
            values -= self._rounded_corner(level, piece, side, nodes, jump[0])
        return values

    def _spread(self, level: int, nodes: NDArray[np.intp], function: Callable[[Array], Array]) -> Array:
        equation, t = self._equation, self.profile.t
        marks = marks_at(equation, t) if equation.schedule.at(t) or level == self._walk.steps else np.zeros(0)
        if equation.knock_in:
            marks = np.union1d(marks, equation.derived(Marks).of(equation.knock_in.barrier.update, t))
        return spread(self._walk, level, nodes, function, marks, positive=bool(equation.derived(rights)))

    def _rounded_corner(self, level: int, piece: int, side: int, nodes: NDArray[np.intp], jump: float) -> Array:
        """What to take off the nodes so that u rises smoothly from a wall. The corner is kept for `fit`."""
        walls, corner = self._walls, self._corners[piece, side]
        wall, gain = walls.table[level - 1, piece, side], walls.gains[level - 1, piece, side]
        move = wall[MOVE]
        if not (move > 0 and math.isfinite(gain)):
            return np.zeros(len(nodes))
        width = _CORNER_MOVES * move
        approach = 2 * gain * width / move**2
        bump = balancing_bump(approach)
        # It does not keep its form under a strong drift, nor where the noise ends.
        kept = jump * math.exp(-(approach**2)) if width > _LEAST_CORNER * wall[REACH] else 0.0
        # Of two corners, the one that a cubic fits worse is kept.
        if abs(kept) * corner[WIDTH] ** 5 >= abs(corner[JUMP]) * width**5:
            corner[[JUMP, BUMP, WIDTH]] = kept, bump, width
        distances = np.abs(walls.axis[nodes] - walls.places(level, walls.before[level, piece])[side])
        return jump * shortfall(distances / width, bump)

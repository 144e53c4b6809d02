"""Backward induction on one lattice, from maturity through the dates of the schedule. Two levels are held at a time."""

from __future__ import annotations

import bisect
import functools
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from fdbsde.formulas import Array, evaluate
from fdbsde.kernels import aligned_zeros
from fdbsde.problem import Condition, Equation, GaussianDynamics, fault
from fdbsde.runtime import in_parts

from . import failures
from .descent import Descent, descend, fill_last_level, new_scratch
from .formulas import StepFormulas
from .interpolated import InterpolatedWalk
from .marks import along
from .narrow import narrow_levels, projected
from .step import CompiledStep
from .stops import all_stops
from .storing import LevelRecord, empty_record
from .timetable import timetable
from .walks import GaussianWalk

# All empirical. A level of this many nodes is shared among threads.
_THREADED_NODES = 100_000
# A kernel returns after about this many nodes, so that Ctrl-C is heard.
_NODES_PER_CALL = 20_000_000
# How many nodes NumPy averages the terminal function over at once.
_TERMINAL_CHUNK = 1 << 12

_NO_EXTRAS, _NO_RECORD = np.zeros(0), empty_record(0, 0)


class Scheme(NamedTuple):
    """How to step: by the dual method, or by the theta method with this weight; and whether to smooth kinks.

    With `late_dates`, the dates of a Gaussian model fall a level later, which shows how much their places matter.
    """

    dual: bool
    theta: float
    smooth: bool
    late_dates: bool = False


class Period(NamedTuple):
    """The levels from `first` up to the next period, within which every date has these `conditions`."""

    first: int
    conditions: tuple[Condition, ...]


def node_count(equation: Equation, steps: int) -> float:
    """The nodes of all levels, or what costs as much."""
    if not isinstance(equation.dynamics, GaussianDynamics):
        return 40.0 * steps**2  # Twice as many nodes at every level, and each far dearer.
    return float(steps + 0.5) ** (equation.dimension + 1) / (equation.dimension + 1)


def bytes_needed(equation: Equation, steps: int, spare: int = 0) -> float:
    """Two levels; with exogenous margin two more, and the hedge that passes between them. The tables are small."""
    d, size = equation.dimension, float(steps + 1 + 2 * spare)
    two_levels = size**d + (size - 1) ** d
    copies = 1 if equation.margin is None else 3 + d
    return 8 * (two_levels * copies + 40 * size + 400 * 2**d)


def new_walk(equation: Equation, scheme: Scheme, steps: int, spare: int) -> GaussianWalk | InterpolatedWalk:
    if isinstance(equation.dynamics, GaussianDynamics):
        return GaussianWalk(equation, steps, spare, scheme.late_dates)
    return InterpolatedWalk(equation, steps, spare)


def full_timetable(equation: Equation, scheme: Scheme, walk: GaussianWalk | InterpolatedWalk) -> Array:
    """With the columns that the stops of each right read."""
    table = timetable(equation, walk, None if scheme.dual else scheme.theta, equation.derived(StepFormulas).averaged)
    columns = [stops.columns(walk) for stops in equation.derived(all_stops) if scheme.smooth]
    return np.hstack([table, *columns]) if columns else table


class BackwardInduction:
    """A lattice of so many steps, with `spare` further nodes on each side of every level."""

    def __init__(self, equation: Equation, scheme: Scheme, steps: int, spare: int = 0) -> None:
        self.equation, self.scheme, self.formulas = equation, scheme, equation.derived(StepFormulas)
        self.walk = new_walk(equation, scheme, steps, spare)
        self.timetable = full_timetable(equation, scheme, self.walk)
        # By level, the marks of a payoff or of a date's conditions that are too close together for the kernel.
        self.narrow = narrow_levels(equation, self.walk) if scheme.smooth else {}

    def all_indices(self, level: int, first: int = 0, last: int | None = None) -> Array:
        """The indices (d, n) of a level's nodes, or of those numbered from `first` up to `last`."""
        shape = (self.walk.size(level),) * self.walk.d
        numbers = np.arange(first, math.prod(shape) if last is None else last)
        return np.array(np.unravel_index(numbers, shape), dtype=float)

    def gradient(self, t: Array | float, x: Array, z: Array) -> Array:
        """grad u from Z, both (d, n). It is NaN if the noise does not reach every direction."""
        if isinstance(self.walk, GaussianWalk) and self.walk.time_change.singular:
            return np.full_like(z, np.nan)
        return np.array([evaluate(entry, t=t, x=x, z=z) for entry in self.formulas.gradient])

    def level(self, level: int) -> LevelRecord:
        return dict(self.levels([level]))[level]

    def levels(self, wanted: Iterable[int]) -> Iterator[tuple[int, LevelRecord]]:
        """Each wanted level before maturity, latest first."""
        walk, formulas, scheme = self.walk, self.formulas, self.scheme
        buffers, top = self._buffers_at_maturity(), walk.steps
        twin_buffers = None if self.equation.margin is None else (buffers[0].copy(), buffers[1].copy())
        step = (
            formulas.dual_step(scheme.smooth) if scheme.dual else formulas.theta_step(scheme.smooth, margin_free=False)
        )
        for goal in sorted(set(wanted), reverse=True):
            while top > goal:
                bottom = self._bottom_of_call(top, goal)
                record = self._record_for(bottom) if bottom == goal or bottom in self.narrow else _NO_RECORD
                descent = Descent(walk.nodes, self.timetable, top, bottom, buffers, _NO_EXTRAS, record)
                if twin_buffers is not None:
                    twin = descent._replace(buffers=twin_buffers, record=self._record_for(bottom))
                    self._descend(formulas.theta_step(scheme.smooth, margin_free=True), twin)
                    descent = descent._replace(extras=np.linalg.norm(twin.record.z, axis=0))
                self._descend(step, descent)
                top = bottom
            yield goal, record

    def _count(self, level: int) -> int:
        return self.walk.size(level) ** self.walk.d

    def _state(self, level: int, node: int) -> Array:
        return self.walk.states(level, self.all_indices(level, node, node + 1))

    def _record_for(self, level: int) -> LevelRecord:
        return empty_record(self.walk.d, self._count(level))

    @functools.cached_property
    def _periods(self) -> list[Period]:
        """In order of time, from level 0. A call of the kernel holds one formula for dates, so it stays in one."""
        schedule, periods = self.equation.schedule, list[Period]()
        for level, date in zip(self.walk.date_levels, schedule.dates, strict=True):
            if not periods or schedule.at(date) != periods[-1].conditions:
                periods.append(Period(level if periods else 0, schedule.at(date)))
        return periods or [Period(0, ())]

    def _period_of(self, level: int) -> Period:
        return self._periods[bisect.bisect_right(self._periods, level, key=lambda period: period.first) - 1]

    def _bottom_of_call(self, top: int, goal: int) -> int:
        """The lowest level that one call of the kernel may compute. A recorded level has its own call."""
        level = top - 1
        count = self._count(level)
        python_between_levels = self.equation.margin is not None or isinstance(self.walk, InterpolatedWalk)
        if python_between_levels or count >= _THREADED_NODES or level == goal or level in self.narrow:
            return level
        narrow = max((each for each in self.narrow if each < level), default=goal)
        return max(goal + 1, narrow + 1, level - _NODES_PER_CALL // count, self._period_of(level).first)

    def _buffers_at_maturity(self) -> tuple[Array, Array]:
        """Room for the even and the odd levels, with the terminal function in that of the last."""
        walk, last = self.walk, self.walk.steps
        # An interpolated walk holds the values after both of each node's moves.
        copies = 2 if isinstance(walk, InterpolatedWalk) else 1
        values, other = (aligned_zeros(copies * self._count(level)) for level in (last, last - 1))
        count = self._count(last)
        if self.formulas.opaque:
            for first in range(0, count, _TERMINAL_CHUNK):
                end = min(first + _TERMINAL_CHUNK, count)
                values[first:end] = self._cell_averages(first, end)
        else:
            terminal = self.formulas.terminal_formula(self.scheme.smooth and last not in self.narrow)
            fill = functools.partial(fill_last_level, terminal, walk.nodes, self.timetable[-1], values)
            in_parts(fill, count >= _THREADED_NODES)
        if last in self.narrow:
            terminal_at = functools.partial(along, self.formulas.terminal, t=self.equation.maturity)
            nodes, projection = projected(walk, last, terminal_at, self.narrow[last])
            values[nodes] = projection
        if not (finite := np.isfinite(values[:count])).all():
            raise fault(self.equation, self.equation.maturity, self._state(last, int(np.argmin(finite))))
        return (other, values) if last % 2 else (values, other)

    def _cell_averages(self, first: int, end: int) -> Array:
        """A terminal function whose kinks cannot be read is smoothed by its average over each node's cell."""
        walk = self.walk
        averaged = self.scheme.smooth and walk.steps not in self.narrow
        offsets = _cell_points(walk.d) if averaged else np.zeros((1, walk.d))
        indices = self.all_indices(walk.steps, first, end)
        points = walk.states(walk.steps, (indices[:, None] + offsets.T[:, :, None]).reshape(walk.d, -1))
        return evaluate(self.formulas.terminal, x=points).reshape(len(offsets), -1).mean(axis=0)

    def _descend(self, step: CompiledStep, descent: Descent) -> None:
        """One call of the kernel, on all threads if that pays. Raises what it reports."""
        walk, conditions = self.walk, self._period_of(descent.bottom).conditions
        if conditions:
            step = step._replace(dated_conditions=self.formulas.dated_conditions(conditions, self.scheme.smooth))
        if isinstance(walk, InterpolatedWalk):
            walk.gather(descent.bottom, descent.buffers[descent.top % 2])

        def one_part(part: int, parts: int) -> Array:
            scratch = new_scratch(walk.nodes, step.maximiser != 0)
            descend(step, descent, scratch, part, parts)
            return scratch.report

        self.raise_failures(np.array(in_parts(one_part, self._count(descent.bottom) >= _THREADED_NODES)))
        if descent.bottom in self.narrow:
            self._project_conditions(descent.bottom, descent.record, descent.buffers[descent.bottom % 2])

    def raise_failures(self, reports: Array) -> None:
        """From the kernel's reports, one a row."""
        walk = self.walk
        failures.require_monotone(reports, self.scheme.theta, walk.steps)
        for report in reports[reports[:, failures.STATUS] != failures.DONE]:
            level = int(report[failures.LEVEL])
            t, x = walk.times[level], self._state(level, int(report[failures.NODE]))
            raise failures.explain(self.equation, report, t, x, self.gradient(t, x, report[failures.HEDGE :, None]))

    def _project_conditions(self, level: int, record: LevelRecord, values: Array) -> None:
        """Replace the smoothed conditions of a date by the projection of what they add to the value after it."""
        walk, schedule, date = self.walk, self.equation.schedule, self.walk.times[level]
        states = walk.states(level, self.all_indices(level))

        def added(x: Array) -> Array:
            after = np.interp(x, states[0], record.continuation)
            return schedule.apply(date, x[None], after) - after

        nodes, projection = projected(walk, level, added, self.narrow[level])
        values[: len(record.y)] = record.y[:] = schedule.apply(date, states, record.continuation)
        values[nodes] = record.continuation[nodes] + projection


def _cell_points(d: int) -> Array:
    """A Korobov rule (count, d) on the unit cell about 0, with each coordinate at the midpoints of equal parts."""
    count, generator = (67, 18) if d < 3 else (17, 3)
    multiples = np.outer(np.arange(count), [pow(generator, k, count) for k in range(d)])
    return (multiples % count + 0.5) / count - 0.5

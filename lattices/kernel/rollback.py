"""One component of an equation, rolled back down a binomial lattice by calls of the compiled kernel.

Two levels are held at a time. A call of the kernel covers as many levels as can pass without work in Python.

A component is one unknown function of the equation. Its readings are the inputs that it takes from earlier components,
its sources: each is a formula in a source's y and Z.
"""

from __future__ import annotations

import bisect
import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from fdbsde.formulas import Array, evaluate, tree
from fdbsde.kernels import aligned_zeros
from fdbsde.problem import Condition, Equation, fault
from fdbsde.runtime import in_parts

from ..payoffs.dates import hedge_before
from ..payoffs.projection import narrow_levels, projected
from ..payoffs.rights import all_stopping_points
from ..trees import along
from ..walks.gaussian import GaussianWalk
from ..walks.sde import SdeWalk
from ..walks.timetable import CHECK_SLOPES, CONDITION, DATE, timetable
from .descent import KernelCall, LevelRecord, ThreadScratch, descend, empty_record, fill_last_level, new_scratch
from .formulas import StepFormulas
from .reports import DONE, HEDGE, LEVEL, NODE, SLOPE_Y, SLOPE_Z, STATUS, explain, merged, require_monotone
from .steps import CompiledStep

# All empirical. A level of this many nodes is shared among threads.
_THREADED_NODES = 100_000
# A kernel returns after about this many nodes, so that Ctrl-C is heard.
_NODES_PER_CALL = 20_000_000
# How many nodes NumPy averages the terminal function over at once.
_TERMINAL_CHUNK = 1 << 12

_NO_RECORD = empty_record(0, 0)

# The values of the even levels, and of the odd ones.
Buffers = tuple[Array, Array]


class LatticeScheme(NamedTuple):
    """How to step: by the dual method, or by the theta method with this weight; and whether to smooth kinks.

    With `late_dates`, the dates of a Gaussian model fall a level later, which shows how much their places matter.
    """

    dual: bool
    theta: float
    smooth: bool
    late_dates: bool = False


class _Period(NamedTuple):
    """A run of dates that have the same conditions. A call of the kernel stays within one."""

    first_level: int
    conditions: tuple[Condition, ...]


class Rollback:
    """Takes one component down a walk. It is the `own` component of `equation`.

    Attributes
    ----------
    sources : for each of the component's readings, the rollback of the component that it reads.
    is_read : whether another rollback reads this one, which must then record every level.
    narrow : by level, the kinks of a payoff that are too close together to be smoothed, so that it is projected.
    level, record, readings : the latest level, its solution if that was recorded, and the readings (count, nodes).
    """

    def __init__(
        self, equation: Equation, scheme: LatticeScheme, walk: GaussianWalk | SdeWalk, sources: Sequence[Self]
    ) -> None:
        self.equation, self.scheme, self.walk, self.sources = equation, scheme, walk, sources
        self.is_read = False
        self.formulas = formulas = equation.derived(StepFormulas)
        table = timetable(equation, walk, None if scheme.dual else scheme.theta, formulas.averaged)
        stops = [each.columns(walk) for each in equation.derived(all_stopping_points) if scheme.smooth]
        self.timetable = np.hstack([table, *stops]) if stops else table
        self.narrow = narrow_levels(equation, walk) if scheme.smooth else {}
        self.level, self.record, self.readings = walk.steps, _NO_RECORD, np.zeros((0, 0))

    @functools.cached_property
    def _step(self) -> CompiledStep:
        return (self.formulas.dual_step if self.scheme.dual else self.formulas.theta_step)(self.scheme.smooth)

    @functools.cached_property
    def _scratch(self) -> ThreadScratch:
        return new_scratch(self.walk.nodes, self.scheme.dual, len(self.sources))

    def start(self) -> Buffers:
        """Space for two levels, with the terminal function at maturity."""
        walk, last, buffers = self.walk, self.walk.steps, self._new_buffers()
        values, count = buffers[last % 2], self._count(last)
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
            node = int(np.argmin(finite))
            raise fault(self.equation, self.equation.maturity, self.states(last, slice(node, node + 1)))
        return buffers

    def lowest_level(self, top: int, goal: int) -> int:
        """How far one call of `descend` may go from `top` toward `goal`. A recorded level needs its own call."""
        level = top - 1
        count = self._count(level)
        if isinstance(self.walk, SdeWalk) or count >= _THREADED_NODES or level == goal or level in self.narrow:
            return level
        narrow = max((each for each in self.narrow if each < level), default=goal)
        return max(goal + 1, narrow + 1, level - _NODES_PER_CALL // count, self._period_of(level).first_level)

    def descend(self, buffers: Buffers, top: int, bottom: int, wanted: bool) -> None:
        """Compute the levels below `top`, down to `bottom`. If that is `wanted`, `solution` and `read` then give it."""
        step = self._step
        if conditions := self._period_of(bottom).conditions:
            step = step._replace(dated_conditions=self.formulas.dated_conditions(conditions, self.scheme.smooth))
        self._call_kernel(step, buffers, top, bottom, recorded=wanted or self.is_read or bottom in self.narrow)
        if bottom in self.narrow:
            self._project_conditions(buffers[bottom % 2])

    def solution(self) -> LevelRecord:
        """The solution at the nodes of the latest level."""
        return self.record

    def read(self, x: Array, after: NDArray[np.bool_]) -> tuple[Array, Array]:
        """u (n,) and Z (d, n) on the latest level at the states (d, n): just `after` its date, or else just before."""
        walk, level, record = self.walk, self.level, self.record
        rows = np.vstack([record.y, record.continuation, record.z])
        interpolated = multilinear(rows, walk.size(level), walk.indices(level, x))
        u, continuation, z = interpolated[0], interpolated[1], interpolated[2:]
        if level not in walk.date_levels:
            return u, z
        before = hedge_before(self.equation, walk.times[level], x, continuation, z)
        return np.where(after, continuation, u), np.where(after, z, before)

    def states(self, level: int, nodes: slice = slice(None)) -> Array:
        """The states (d, n) of a level's nodes, in the order in which they are stored."""
        return self.walk.states(level, self._indices(level, nodes))

    def gradient(self, t: Array | float, x: Array, z: Array) -> Array:
        """grad u from Z, both (d, n). It is NaN if the noise does not reach every direction."""
        if isinstance(self.walk, GaussianWalk) and self.walk.time_change.singular:
            return np.full_like(z, np.nan)
        return np.array([evaluate(entry, t=t, x=x, z=z) for entry in self.formulas.gradient])

    def _count(self, level: int) -> int:
        """The number of nodes on a level."""
        return self.walk.size(level) ** self.walk.d

    def _indices(self, level: int, nodes: slice) -> Array:
        """The index along each axis (d, n) of these nodes of a level, which is stored flat."""
        numbers = np.arange(*nodes.indices(self._count(level)))
        return np.array(np.unravel_index(numbers, (self.walk.size(level),) * self.walk.d), dtype=float)

    def _new_buffers(self) -> Buffers:
        # An interpolated walk holds the values after both of each node's moves.
        copies, last = 2 if isinstance(self.walk, SdeWalk) else 1, self.walk.steps
        even, odd = (aligned_zeros(copies * self._count(last - (last + parity) % 2)) for parity in (0, 1))
        return even, odd

    @functools.cached_property
    def _periods(self) -> list[_Period]:
        schedule, periods = self.equation.schedule, list[_Period]()
        for level, date in zip(self.walk.date_levels, schedule.dates, strict=True):
            if not periods or schedule.at(date) != periods[-1].conditions:
                periods.append(_Period(level if periods else 0, schedule.at(date)))
        return periods or [_Period(0, ())]

    def _period_of(self, level: int) -> _Period:
        return self._periods[bisect.bisect_right(self._periods, level, key=lambda period: period.first_level) - 1]

    def _cell_averages(self, first: int, end: int) -> Array:
        """A terminal function whose kinks cannot be read is smoothed by its average over each node's cell."""
        walk = self.walk
        averaged = self.scheme.smooth and walk.steps not in self.narrow
        offsets = cell_points(walk.d) if averaged else np.zeros((1, walk.d))
        indices = self._indices(walk.steps, slice(first, end))
        points = walk.states(walk.steps, (indices[:, None] + offsets.T[:, :, None]).reshape(walk.d, -1))
        return evaluate(self.formulas.terminal, x=points).reshape(len(offsets), -1).mean(axis=0)

    def _take_readings(self, level: int) -> Array:
        """Each reading at a level's nodes, from the y and Z of its source just after the level's time."""
        readings = np.empty((len(self.sources), self._count(level)))
        for k, (source, formula) in enumerate(zip(self.sources, self.formulas.readings, strict=True)):
            y = source.record.continuation if source.timetable[level, CONDITION] == DATE else source.record.y
            if formula is tree.Y:  # Evaluating it would add a tenth to the time of a knock-in.
                readings[k] = y
            else:
                x = self.states(level) if "x" in formula.variables else math.nan
                readings[k] = evaluate(formula, t=self.walk.times[level], x=x, y=y, z=source.record.z)
        return readings

    def _call_kernel(self, step: CompiledStep, buffers: Buffers, top: int, bottom: int, recorded: bool) -> None:
        """One call of the kernel, on all threads if that pays. Raises what it reports."""
        walk, count = self.walk, self._count(bottom)
        self.level, self.record = bottom, empty_record(walk.d, count) if recorded else _NO_RECORD
        if self.sources:
            self.readings = self._take_readings(bottom)
        if isinstance(walk, SdeWalk):
            walk.gather(bottom, buffers[top % 2])
        descent = KernelCall(walk.nodes, self.timetable, top, bottom, buffers, self.readings, self.record)
        if count < _THREADED_NODES:
            report = self._descend_part(step, descent, 0, 1)
        else:
            report = merged(in_parts(functools.partial(self._descend_part, step, descent), True))
        if top - bottom > 1 or self.timetable[bottom, CHECK_SLOPES]:
            require_monotone(report.item(SLOPE_Z), report.item(SLOPE_Y), self.scheme.theta, walk.steps)
        if report[STATUS] != DONE:
            level, node = int(report[LEVEL]), int(report[NODE])
            t, x = walk.times[level], self.states(level, slice(node, node + 1))
            raise explain(self.equation, report, t, x, self.gradient(t, x, report[HEDGE:, None]))

    def _descend_part(self, step: CompiledStep, descent: KernelCall, part: int, parts: int) -> Array:
        scratch = new_scratch(self.walk.nodes, self.scheme.dual, len(self.sources)) if part else self._scratch
        descend(step, descent, scratch, part, parts)
        return scratch.report

    def _project_conditions(self, values: Array) -> None:
        """Replace the smoothed conditions of a date by the projection of what they add to the value after it."""
        schedule, level, record = self.equation.schedule, self.level, self.record
        date, states = self.walk.times[level], self.states(level)

        def added(x: Array) -> Array:
            after = np.interp(x, states[0], record.continuation)
            return schedule.apply(date, x[None], after) - after

        nodes, projection = projected(self.walk, level, added, self.narrow[level])
        values[: len(record.y)] = record.y[:] = schedule.apply(date, states, record.continuation)
        values[nodes] = record.continuation[nodes] + projection


def cell_points(d: int) -> Array:
    """A Korobov rule (count, d) on the unit cell about 0, with each coordinate at the midpoints of equal parts."""
    count, generator = (67, 18) if d < 3 else (17, 3)
    multiples = np.outer(np.arange(count), [pow(generator, k, count) for k in range(d)])
    return (multiples % count + 0.5) / count - 0.5


def multilinear(rows: Array, size: int, indices: Array) -> Array:
    """Interpolate rows of values on a cube of `size` nodes an axis, at the fractional indices (d, n)."""
    low = np.floor(indices).astype(int).clip(0, max(size - 2, 0))
    total = np.zeros((len(rows), indices.shape[1]))
    for corner in itertools.product((0, 1), repeat=len(indices)):
        up = np.array(corner)[:, None]
        weights = np.where(up, indices - low, 1 - (indices - low)).prod(axis=0)
        total += weights * rows[:, np.ravel_multi_index(tuple(low + up), (size,) * len(indices), mode="clip")]
    return total

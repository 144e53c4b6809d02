"""One run down one lattice, which holds two levels at a time."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from fdbsde.errors import InputError, SolverError
from fdbsde.formulas.compiler import address_and_numbers
from fdbsde.formulas.tree import Array, evaluate
from fdbsde.problem.dynamics import GaussianDynamics
from fdbsde.problem.equation import Equation
from fdbsde.problem.faults import fault
from fdbsde.runtime.pointers import aligned_zeros
from fdbsde.runtime.threads import in_parts
from fdbsde.solving.refinement import TooCoarse

from . import descent
from .averages import breaks, means
from .descent import CARRY, CHECK, DECIDE, EXPLICIT, IMPLICIT, LENGTH, SHIFT, TIME, WIDTH
from .formulas import SMOOTHING_MOVES, StepFormulas
from .interpolated import InterpolatedWalk
from .walks import GaussianWalk

_THREADED_NODES, _NODES_PER_CALL, _TERMINAL_CHUNK = 100_000, 20_000_000, 1 << 12
_NOTHING = np.zeros((0, 0))


class Scheme(NamedTuple):
    """How to step: by the dual method, or by the theta method with this weight; and whether to smooth kinks."""

    dual: bool
    theta: float
    smooth: bool


class NotMonotone(InputError, TooCoarse):
    """The step would give some successor a negative weight."""

    def __init__(self, steps: int, needed: int) -> None:
        super().__init__(
            f"steps = {steps} is too coarse for the scheme to be monotone with this driver; use at least {needed}"
        )
        self.levels = max(math.ceil(math.log2(needed / steps)), 1)


def node_count(equation: Equation, steps: int) -> float:
    if not isinstance(equation.dynamics, GaussianDynamics):
        return 40.0 * steps**2  # Twice as many nodes at every level, and each far dearer.
    return float(steps + 0.5) ** (equation.dimension + 1) / (equation.dimension + 1)


def bytes_needed(equation: Equation, steps: int, spare: int = 0) -> float:
    """Two levels; with exogenous margin two more, and the hedge that passes between them."""
    d, size = equation.dimension, float(steps + 1 + 2 * spare)
    return 8 * ((size**d + (size - 1) ** d) * (1 if equation.margin is None else 3 + d) + 40 * size + 400 * 2**d)


class BackwardInduction:
    def __init__(self, equation: Equation, recipe: Scheme, steps: int, spare: int = 0) -> None:
        self.equation, self.recipe, self.formulas = equation, recipe, equation.derived(StepFormulas)
        gaussian = isinstance(equation.dynamics, GaussianDynamics)
        self.walk = GaussianWalk(equation, steps, spare) if gaussian else InterpolatedWalk(equation, steps, spare)
        self._plan = self._make_plan()

    def _make_plan(self) -> Array:
        walk, theta = self.walk, self.recipe.theta
        plan = np.zeros((walk.steps + 1, SHIFT + walk.d + len(self.formulas.switching)))
        lengths = np.diff(walk.times)
        plan[:, TIME], plan[:-1, LENGTH], plan[:, SHIFT : SHIFT + walk.d] = walk.times, lengths, walk.shifts
        plan[:, DECIDE] = descent.AT_ANY_TIME * self.equation.american
        plan[walk.dates, DECIDE] = descent.AT_DATE
        plan[1:, WIDTH] = SMOOTHING_MOVES * np.sqrt(lengths)
        # The driver's slopes are steepest near maturity, and are sampled from there on.
        plan[-2 :: -max(walk.steps // 16, 8), CHECK] = 1
        if not self.recipe.dual and theta == 0:
            plan[:-1, EXPLICIT] = lengths
        elif not self.recipe.dual:
            # The driver is unknown at maturity and just before a decision, so the steps into those are implicit.
            plan[1:-1, CARRY] = (1 - theta) * lengths[:-1]
            plan[walk.dates, CARRY] = 0
            plan[:-1, IMPLICIT] = lengths - plan[1:, CARRY]
        cuts, edges = self.equation.derived(breaks), walk.times - plan[:, CARRY]
        for column, part in enumerate(self.formulas.switching, SHIFT + walk.d):
            plan[:-1, column] = means(part, edges, cuts)
        after = np.searchsorted(edges, cuts)
        plan[after - 1, CHECK] = plan[after, CHECK] = 1
        return plan

    def all_indices(self, level: int, first: int = 0, last: int | None = None) -> Array:
        shape = (self.walk.size(level),) * self.walk.d
        return np.array(
            np.unravel_index(np.arange(first, math.prod(shape) if last is None else last), shape), dtype=float
        )

    def _terminal(self, out: Array) -> None:
        walk, formulas, maturity = self.walk, self.formulas, self.equation.maturity
        count, smooth = walk.size(walk.steps) ** walk.d, self.recipe.smooth

        def average(first: int) -> None:
            # A function's kinks cannot be read, so it is averaged over the cell.
            offsets = _cell_points(walk.d) if smooth else np.zeros((1, walk.d))
            indices = self.all_indices(walk.steps, first, min(first + _TERMINAL_CHUNK, count))
            points = walk.states(walk.steps, (indices[:, None] + offsets.T[:, :, None]).reshape(walk.d, -1))
            out[first : first + indices.shape[1]] = (
                evaluate(formulas.terminal, x=points).reshape(len(offsets), -1).mean(axis=0)
            )

        if formulas.opaque:
            for first in range(0, count, _TERMINAL_CHUNK):
                average(first)
        else:
            arguments = (*address_and_numbers(formulas.terminal_formula(smooth)), walk.nodes, self._plan[-1], out)
            in_parts(
                lambda *part: descent.fill_last_level(*arguments, np.empty((walk.d, 240)), *part),
                count >= _THREADED_NODES,
            )
        if not (finite := np.isfinite(out[:count])).all():
            node = int(np.argmin(finite))
            raise fault(self.equation, maturity, walk.states(walk.steps, self.all_indices(walk.steps, node, node + 1)))

    def levels(self, wanted: Iterable[int]) -> Iterator[tuple[int, Array]]:
        """Each wanted level before maturity, latest first, with its rows of y, z (d) and the control (d)."""
        walk, recipe = self.walk, self.recipe
        level, d = walk.steps, walk.d
        sizes = [walk.size(level - (level - parity) % 2) ** d * (2 - walk.nodes.growth) for parity in (0, 1)]
        buffers = np.empty(sizes[0]), np.empty(sizes[1])
        self._terminal(buffers[level % 2])
        free = None if self.equation.margin is None else (buffers[0].copy(), buffers[1].copy())
        scheme = self.formulas.scheme(recipe.dual, recipe.smooth)
        for goal in sorted(set(wanted), reverse=True):
            while level > goal:
                count = walk.size(level - 1) ** d
                in_one_call = free is None and walk.nodes.growth and count < _THREADED_NODES
                bottom = (
                    min(max(goal + 1, level - 1 - _NODES_PER_CALL // count), level - 1) if in_one_call else level - 1
                )
                extras = _NOTHING.ravel()
                if free is not None:
                    hedge = np.empty((1 + 2 * d, count))
                    self._descend(self.formulas.scheme(False, recipe.smooth, True), level, bottom, free, extras, hedge)
                    extras = np.linalg.norm(hedge[1 : 1 + d], axis=0)
                record = np.empty((1 + 2 * d, count)) if bottom == goal else _NOTHING
                self._descend(scheme, level, bottom, buffers, extras, record)
                level = bottom
            yield goal, record

    def _descend(
        self,
        scheme: descent.CompiledStep,
        top: int,
        bottom: int,
        buffers: tuple[Array, Array],
        extras: Array,
        record: Array,
    ) -> None:
        walk = self.walk
        if isinstance(walk, InterpolatedWalk):
            walk.gather(bottom, buffers[top % 2])

        def part_of_it(part: int, parts: int) -> Array:
            work = aligned_zeros(descent.work_size(walk.d, self.recipe.dual, walk.nodes.tables.shape[3]))
            report, strides = np.zeros(descent.HEDGE + walk.d), np.empty(walk.d, dtype=np.int64)
            descent.descend(
                scheme, walk.nodes, self._plan, top, bottom, buffers, extras, record, strides, work, report, part, parts
            )
            return report

        reports = np.array(in_parts(part_of_it, walk.size(bottom) ** walk.d >= _THREADED_NODES))
        # A successor's weight is proportional to 1 - sqrt(dt) sum|df/dz| at worst, and to 1 - dt |df/dy|.
        by_z, by_y = reports[:, descent.SLOPE_Z].max(), reports[:, descent.SLOPE_Y].max()
        explicit_y, by_y = by_y * (self.recipe.theta == 0), by_y * max(self.recipe.theta, 1 - self.recipe.theta)
        if (excess := max((by_z / 2 + math.sqrt(by_z**2 / 4 + explicit_y)) ** 2, by_y)) > 1 + 1e-9:
            raise NotMonotone(walk.steps, math.ceil(min(walk.steps * excess - 1e-6, 1e18)))
        for report in reports[reports[:, descent.STATUS] != descent.DONE]:
            raise self._failure(report)

    def _failure(self, report: Array) -> SolverError:
        level, node, z = int(report[descent.LEVEL]), int(report[descent.NODE]), report[descent.HEDGE :]
        t, x = self.walk.times[level], self.walk.states(level, self.all_indices(level, node, node + 1))
        if report[descent.STATUS] == descent.NO_CONVERGENCE:
            return SolverError(
                f"the implicit step did not converge at t = {t:.6g}, x = {x.ravel().tolist()}; "
                "the driver may jump in y: try theta = 0, or more steps"
            )
        return fault(self.equation, t, x, report[descent.VALUE], z=z, grad=self.gradient(t, x, z[:, None]))

    def gradient(self, t: Array | float, x: Array, z: Array) -> Array:
        """grad u from Z, both (d, n). It is NaN if the noise does not reach every direction."""
        if isinstance(self.walk, GaussianWalk) and self.walk.time_change.singular:
            return np.full_like(z, np.nan)
        return np.array([evaluate(entry, t=t, x=x, z=z) for entry in self.formulas.gradient])


def _cell_points(d: int) -> Array:
    """Points that fill the unit cell evenly, with each coordinate at the midpoints of equal parts."""
    count = 67 if d < 3 else 17
    return (
        np.outer(np.arange(count), [pow(18 if d < 3 else 3, k, count) for k in range(d)]) % count + 0.5
    ) / count - 0.5

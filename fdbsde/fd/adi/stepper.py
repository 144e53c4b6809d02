"""One run on one grid."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import groupby, pairwise
from typing import Any

import numpy as np

from ...formulas.compiler import address_and_numbers
from ...formulas.stairs import has_stairs
from ...formulas.tree import Array
from ...runtime.threads import in_parts, thread_count
from ..hierarchy import StepTooLong
from ..smoothing import correction
from ..spacing import stencil
from ..timegrid import BEGIN, END, EXPLICIT, LENGTH, Steps
from . import march as machine
from . import schemes
from .mesh import on_grid
from .operator import Operator, along, assemble
from .pde import GridPde
from .schemes import CHANGE, NONE, PREDICTED, VALUE, Unknown

# Below this many nodes, waking threads for each pass costs more than it saves.
_THREADED_NODES = 150_000
# The compiled loop returns after about this many node steps, to check for NaN and to hear an interrupt.
_WORK_PER_CALL = 2_000_000


def unknowns(pde: GridPde) -> tuple[list[Unknown], int]:
    """The equations to step, with the problem's own last, and how many fields they take."""
    fields = iter(range(PREDICTED + 1, 10))
    own = Unknown(VALUE, VALUE, next(fields) if pde.equation.american else NONE)
    if pde.equation.margin is None:
        return [own], next(fields)
    free = Unknown(next(fields), next(fields), next(fields) if pde.equation.american else NONE, linear=True)
    return [free, own._replace(references=(free.old, free.new))], next(fields)


class March:
    def __init__(
        self, pde: GridPde, axes: list[Array], walls: list[tuple[bool, bool]], steps: Steps, scheme: str
    ) -> None:
        self.pde, self.axes, self._walls, self._steps = pde, axes, walls, steps
        d = len(axes)
        self._shape = tuple(len(nodes) for nodes in axes)
        self._stencils = [stencil(nodes, *ends) for nodes, ends in zip(axes, walls, strict=True)]
        self._w = [along(nodes, k + 3 - d) for k, nodes in enumerate(axes)]
        self._operator: Operator | None = None
        self._prepare(float(steps.plan[0, END]))
        terminal = on_grid(pde, pde.terminal, pde.equation.maturity, axes, smooth=True)
        self._unknowns, count = unknowns(pde)
        self._fields = np.zeros((count, *(1,) * (3 - d), *self._shape))
        for unknown in self._unknowns:
            self._field(unknown.old)[:] = terminal
        self._programs = [
            schemes.program(each, tuple(self._unknowns), d) for each in (schemes.damped, schemes.SCHEMES[scheme])
        ]
        self._threaded = terminal.size >= _THREADED_NODES and thread_count() > 1
        self._works = np.empty((thread_count() if self._threaded else 1, machine.work_size(self._fields.shape[1:])))
        self._terms = machine.Terms(
            *address_and_numbers(pde.explicit_formula), *address_and_numbers(pde.hedge_size_formula), *address_and_numbers(pde.payoff_formula),
            self._tables(), pde.velocity, bool(pde.logarithmic),
        )  # fmt: skip

    def _field(self, index: int) -> Array:
        return self._fields[index].reshape(self._shape)

    @property
    def values(self) -> Array:
        return self._field(VALUE)

    def _tables(self) -> Array:
        pde, d = self.pde, len(self.axes)
        tables = np.zeros((d, 3, max(self._shape)))
        for k, nodes in enumerate(self.axes):
            tables[:, k + 3 - d, : len(nodes)] = np.outer(pde.rotation[:, k], nodes)
        tables[:, 0] += pde.origin[:, None]
        return np.exp(tables) if pde.logarithmic else tables

    def _prepare(self, t: float) -> None:
        self._operator = None  # Freed before the next is built.
        with np.errstate(all="ignore"):
            self._operator = assemble(self.pde.local(t, self._w), self._stencils, self._walls)

    def _execute(self, program: Array, plan: Array) -> None:
        def run(program: Array, plan: Array, threaded: bool) -> None:
            assert self._operator is not None
            arguments = (self._operator, self._terms, program, plan, self._fields, self._works)
            in_parts(lambda part, parts: machine.run(*arguments, part, parts), threaded)

        if not self._threaded:
            return run(program, plan, False)
        for step in range(len(plan)):
            for k in range(len(program)):
                run(program[k : k + 1], plan[step : step + 1], True)

    def march(self, every_step: bool = False) -> Iterator[tuple[int, int]]:
        """Go from maturity to 0. Yields the period and the index of the time reached, after each batch of steps."""
        plan, times, starts = self._steps
        batch = 1 if every_step or not self.pde.steady else 1 + _WORK_PER_CALL // self.values.size
        undamped = (plan[:, EXPLICIT] > 0).tolist()
        for period, (first, last) in enumerate(pairwise(starts.tolist())):
            if period:
                self._exercise(times[first])
            for kind, group in groupby(range(first, last), undamped.__getitem__):
                run = list(group)
                for begin in run[::batch]:
                    end = min(begin + batch, run[-1] + 1)
                    if not self.pde.steady:
                        self._prepare(plan[begin, [BEGIN, END]].mean())
                    self._execute(self._programs[kind], plan[begin:end])
                    if not np.isfinite(self.values.sum()):
                        raise NotFinite
                    yield period, end

    def _exercise(self, t: float) -> None:
        assert self.pde.payoff is not None
        # The larger of a value and smoothed stairs is not the smoothed larger one.
        payoff = on_grid(self.pde, self.pde.payoff, t, self.axes, smooth=not has_stairs(self.pde.payoff))
        for unknown in self._unknowns:
            u, gap = self._field(unknown.old), self._field(CHANGE)
            np.subtract(payoff, u, out=gap)
            np.maximum(u, payoff, out=u)
            u += correction(gap)

    def rates(self, t: float) -> Array:
        """F at the current values: minus the derivative in time at fixed w. It lives in work space."""
        if not self.pde.steady:
            self._prepare(t)
        step, plan = schemes.Step(self._unknowns[-1], len(self.axes)), np.zeros((1, self._steps.plan.shape[1]))
        step.evaluate(VALUE)
        plan[0, [BEGIN, END, LENGTH]] = t, t, 1.0
        self._execute(np.array(step.program, dtype=float), plan)
        return self._field(CHANGE)

    def diagnose(self) -> StepTooLong:
        """March afresh, looking before each step, to find where the first NaN arises before the sweeps spread it."""
        times = self._steps.plan[:, [BEGIN, END]].mean(axis=1)
        march, t = self.march(every_step=True), float(times[0])
        with np.errstate(all="ignore"):
            for t in times:
                if self.pde.equation.american and self.pde.payoff is not None:
                    on_grid(self.pde, self.pde.payoff, t, self.axes, smooth=False)
                if not (finite := np.isfinite(self.rates(t))).all():
                    index: Any = np.unravel_index(np.argmin(finite), self._shape)
                    x = np.array(self.pde.states(t, [nodes[i] for nodes, i in zip(self.axes, index, strict=True)]))
                    lines = [self.values[(*index[:k], slice(None), *index[k + 1 :])] for k in range(len(index))]
                    slopes = [np.gradient(*each)[i] for *each, i in zip(lines, self.axes, index, strict=True)]
                    grad = self.pde.rotation @ slopes / (x if self.pde.logarithmic else 1)
                    return StepTooLong(str(self.pde.fault(t, x, self.values[index], grad)))
                try:
                    next(march)
                except NotFinite:
                    break
        return StepTooLong(
            f"the driver or the solution is not finite in the step at t = {t:.6g}; the driver may be undefined for "
            "values that the step passes through, or the solution may blow up: try more steps, or a shorter maturity"
        )


class NotFinite(ArithmeticError):
    """The values stopped being finite. `March.diagnose` on a new march says where."""

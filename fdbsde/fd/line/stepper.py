"""The stepper on a line, and its two variants that supply a margin to the driver."""

from __future__ import annotations

import functools
import math

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ...formulas.abi import NO_FORMULA
from ...formulas.tree import Array
from ...runtime.workspace import size_of
from ..backward import Stepper
from ..hierarchy import StepTooLong
from ..history import History
from ..stencil import FIRST, SECOND
from ..timegrid import BEGIN, END, EXPLICIT, FRESH, IMPLICIT, LENGTH, Steps
from .cvar import ConditionalCvar
from .march import DONE, NO_CONVERGENCE, RATE, STATE_ROWS, VALUE, Batch, march
from .mesh import LineMesh
from .operator import Line, Terms, lay_out
from .pde import VARIANCE, LinePde

# The compiled loop returns after about this many node steps, so that an interrupt is heard.
_WORK_PER_CALL = 20_000_000
# A batch with exogenous margin holds about this many values of it.
_MARGIN_VALUES = 250_000


@functools.lru_cache(maxsize=256)
def _space_for(n: int) -> int:
    return size_of(lay_out, n)


class LineStepper(Stepper):
    """`weights` is the stencil of the mesh. `scale` is the size of the terminal function near the start."""

    pde: LinePde
    mesh: LineMesh

    def __init__(self, terms: Terms, mesh: LineMesh, weights: Array, steps: Steps) -> None:
        self.terms, self.mesh, self.weights, self.steps = terms, mesh, weights, steps
        self.pde, n = mesh.region.pde, len(mesh.nodes)
        terminal = mesh.exact(self.pde.terminal, self.pde.equation.maturity)
        near_start = terminal[max(mesh.centre - n // 16, 0) : mesh.centre + n // 16 + 1].tolist()
        self.scale: float = max(max(near_start), -min(near_start)) + 1e-30
        self._line = Line(
            mesh.nodes, weights, *mesh.boundaries[0], self.scale, mesh.interfaces, mesh.margins, mesh.jumps
        )
        self._state, self._space = np.zeros((STATE_ROWS, n)), np.zeros(_space_for(n))
        self.values, self.rates = self._state[VALUE], self._state[RATE]
        self.unknowns, self.batch = [self.values], 1 + _WORK_PER_CALL // n

    def advance(self, begin: int, end: int, history: History | None) -> None:
        assert history is not None
        self.take_steps(begin, history.slots[begin:end], history.values)

    def take_steps(self, begin: int, slots: NDArray[np.int64], kept: Array, extra: Array | None = None) -> None:
        """One step for each of the slots, as in `Batch`."""
        plan = self.steps.plan[begin : begin + len(slots)]
        batch = Batch(plan, self._state[:1] if extra is None else extra, slots, kept)
        status, t, node = march(self.terms, self._line, batch, self._state, self._space)
        if status == DONE:
            return
        x, u = self.mesh.region.coordinates.state(t, self.mesh.nodes), self.values
        if status == NO_CONVERGENCE:
            raise StepTooLong(
                f"the implicit step did not converge at t = {t:.6g}, x = {x[node]:.6g}; the driver may be too steep "
                "or jump in y or z, or the solution may blow up: try more steps, or a shorter maturity"
            )
        with np.errstate(all="ignore"):
            error = self.pde.fault(t, x[[node]], u[node], np.gradient(u, x)[[node]])
        # A coarse grid can overshoot into values that the true solution never takes.
        raise StepTooLong(str(error))

    def noise(self, times: Array) -> Array:
        """The diffusion in the coordinates of the grid: a row for each time, or one for all."""
        coordinates, formula = self.mesh.region.coordinates, self.pde.coefficient_formula
        times = times[:1] if self.terms.steady else times
        variances = [formula(t, coordinates.state(t, self.mesh.nodes))[VARIANCE] for t in times]
        return np.sqrt(variances) * np.exp(-coordinates.growth * times)[:, None]

    def require_stable(self, omega: float, count: int) -> None:
        """Refuse `count` steps that are too long for a weight below 1/2."""
        plan = self.steps.plan[self.steps.plan[:, IMPLICIT] < self.steps.plan[:, LENGTH]]
        if len(plan):
            sample = plan[np.linspace(0, len(plan) - 1, 9).astype(int)]
            stiffness = (self.noise(sample[:, END]) ** 2 * -self.weights[SECOND + 1]).max(axis=1) / 2
            excess = float((stiffness * sample[:, LENGTH]).max()) * (1 - 2 * omega)
            if excess > 1:
                raise InputError(
                    f"omega = {omega:g} is unstable with steps = {count} on this mesh; "
                    f"use at least {math.ceil(1.05 * excess * count)} steps, fewer points, or omega of 0.5 or more"
                )


class ExogenousMarginStepper(LineStepper):
    """Steps the margin-free twin alongside, and hands the norm of its Z to the problem."""

    def __init__(self, terms: Terms, mesh: LineMesh, weights: Array, steps: Steps) -> None:
        super().__init__(terms, mesh, weights, steps)
        self._twin = LineStepper(terms._replace(nonlinear=NO_FORMULA), mesh, weights, steps)
        self.unknowns, self.batch = [self._twin.values, self.values], 1 + _MARGIN_VALUES // len(mesh.nodes)

    def advance(self, begin: int, end: int, history: History | None) -> None:
        assert history is not None
        free = np.empty((end - begin + 1, len(self.mesh.nodes)))
        free[0] = self._twin.values
        self._twin.take_steps(begin, np.arange(1, len(free)), free)
        times = np.append(self.steps.plan[begin, BEGIN], self.steps.plan[begin:end, END])
        hedge = np.abs(self._slopes(free)) * self.noise(times)
        self.take_steps(begin, history.slots[begin:end], history.values, np.repeat(hedge, 2, axis=0)[1:-1])

    def _slopes(self, values: Array) -> Array:
        change = np.diff(values)
        slopes = np.zeros_like(values)
        slopes[:, 1:] -= self.weights[FIRST, 1:] * change
        slopes[:, :-1] += self.weights[FIRST + 2, :-1] * change
        return slopes


class CvarMarginStepper(LineStepper):
    """Takes one step at a time, each with the margin that the history so far implies. Every step must be kept."""

    def __init__(self, terms: Terms, mesh: LineMesh, weights: Array, steps: Steps, cells: int) -> None:
        """`cells` is the count on the domain proper, which a run on a wider one must share."""
        super().__init__(terms, mesh, weights, steps)
        assert self.pde.equation.margin is not None
        self._cvar = ConditionalCvar(mesh.region, self.pde.equation.margin, mesh.nodes, weights, cells)
        self.batch = 1

    def advance(self, begin: int, end: int, history: History | None) -> None:
        assert history is not None
        step, known = self.steps.plan[begin], history.slots[begin]
        at_end = self._cvar(step[END], history, known)
        at_begin = self._cvar(step[BEGIN], history, known) if step[FRESH] and step[EXPLICIT] else at_end
        self.take_steps(begin, history.slots[begin:end], history.values, np.array([at_begin, at_end]))

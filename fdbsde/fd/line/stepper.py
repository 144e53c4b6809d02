"""The stepper of one component on a line."""

from __future__ import annotations

import math

import numpy as np

from ...errors import InputError
from ...formulas.tree import Array, Node, evaluate
from ..backward import Stepper
from ..hierarchy import StepTooLong
from ..history import History
from ..stencil import FIRST, SECOND
from ..timegrid import BEGIN, END, EXPLICIT, FRESH, IMPLICIT, LENGTH, Steps
from .compiled import VARIANCE
from .cvar import ConditionalCvar
from .grid import size_near_start, work_space_size
from .march import DONE, NO_CONVERGENCE, RATE, STATE_ROWS, VALUE, LineBatch, march
from .mesh import LineMesh
from .operator import Line, LineTerms
from .pde import LinePde

# The compiled loop returns after about this many node steps, so that an interrupt is heard.
_WORK_PER_CALL = 20_000_000
# A batch holds about this many values of each reading.
_READ_VALUES = 250_000


class LineStepper(Stepper):
    """Takes the implicit steps of `march`.

    Attributes
    ----------
    weights : the stencil of the mesh.
    line, space, state : the mesh as `march` reads it, its work space, and the rows that it keeps between calls.
    rates : F(u) = -u_t after the last step, with what an obstacle adds.
    trail : if the stepper `is_read`, its values at the beginning of the last batch and after each of its steps.
    """

    pde: LinePde
    mesh: LineMesh
    history: History
    trail: Array

    def __init__(
        self, pde: LinePde, terms: LineTerms, mesh: LineMesh, weights: Array, steps: Steps, cells: int
    ) -> None:
        """`cells` is the count on the domain proper, which a run on a wider one must share."""
        self.pde, self.terms, self.mesh, self.weights, self.steps = pde, terms, mesh, weights, steps
        n, nodes = len(mesh.nodes), mesh.compiled
        size = size_near_start(nodes, mesh.exact(pde.terminal, pde.equation.maturity))
        self.line = Line(mesh.nodes, weights, *mesh.boundaries[0], size, nodes.interfaces, nodes.margins, mesh.jumps)
        self.state, self.space = np.zeros((STATE_ROWS, n)), np.zeros(work_space_size(n))
        self.values, self.rates = self.state[VALUE], self.state[RATE]
        self._cvars = {
            k: ConditionalCvar(mesh.region, each.cvar, pde.readings[k], mesh.nodes, weights, cells)
            for k, each in enumerate(pde.equation.readings)
            if each.cvar
        }
        # A CVaR reads the history up to the step before.
        self.batch = 1 if self._cvars else 1 + (_READ_VALUES if pde.readings else _WORK_PER_CALL) // n

    def advance(self, begin: int, end: int) -> None:
        plan, slots, readings = self.steps.plan[begin:end], self.history.slots[begin:end], self._readings(begin, end)
        if not self.is_read:
            return self.march(LineBatch(plan, readings, slots, self.history.values))
        self.trail = np.empty((end - begin + 1, len(self.values)))
        self.trail[0] = self.values
        self.march(LineBatch(plan, readings, np.arange(1, len(self.trail)), self.trail))
        self.history.values[slots[slots >= 0]] = self.trail[1:][slots >= 0]

    def _readings(self, begin: int, end: int) -> Array:
        """Each reading at the beginning of a batch and after each of its steps, with shape (times, readings, nodes)."""
        if not self.sources:
            return self.state[None, :1]
        plan = self.steps.plan
        times = np.append(plan[begin, BEGIN], plan[begin:end, END])
        readings = np.empty((len(times), len(self.sources), len(self.values)))
        for k, source in enumerate(self.sources):
            if cvar := self._cvars.get(k):
                known_rows = self.history.slots[begin]
                readings[:, k] = cvar(times[1], self.history, known_rows)
                if plan[begin, FRESH] and plan[begin, EXPLICIT]:
                    readings[0, k] = cvar(times[0], self.history, known_rows)
            else:
                readings[:, k] = self.along(source.trail, self.pde.readings[k], times[:, None])
        return readings

    def along(self, rows: Array, formula: Node, t: Array | float, readings: Array | None = None) -> Array:
        """A formula in t, x, y and grad on each of some rows of values. Their times t are one, or a column."""
        coordinates, grad = self.mesh.region.coordinates, np.zeros(0)
        if "grad" in formula.variables:
            change, grad = np.diff(rows), np.zeros_like(rows)
            grad[:, 1:] -= self.weights[FIRST, 1:] * change
            grad[:, :-1] += self.weights[FIRST + 2, :-1] * change
            grad *= np.exp(-coordinates.growth * t)
        x = coordinates.states(t, [self.mesh.nodes]) if "x" in formula.variables else []
        return evaluate(formula, t=t, x=x, y=rows, grad=[grad], readings=readings)

    def march(self, batch: LineBatch) -> None:
        """Take a batch of steps, and raise if one fails."""
        status, t, node = march(self.terms, self.line, batch, self.state, self.space)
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
        raise StepTooLong.of(error)

    def _noise(self, times: Array) -> Array:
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
            # A step is stable if (1 - 2 omega) dt stiffness <= 1, where the stiffness is about variance / cell^2.
            stiffness = (self._noise(sample[:, END]) ** 2 * -self.weights[SECOND + 1]).max(axis=1) / 2
            excess = float((stiffness * sample[:, LENGTH]).max()) * (1 - 2 * omega)
            if excess > 1:
                raise InputError(
                    f"omega = {omega:g} is unstable with steps = {count} on this mesh; "
                    f"use at least {math.ceil(1.05 * excess * count)} steps, fewer points, or omega of 0.5 or more"
                )

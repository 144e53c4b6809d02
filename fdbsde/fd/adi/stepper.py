"""The stepper of one component in two and three dimensions.

A step runs a program of `schemes` on the fields, which are arrays of the grid's size. The field `forcing` holds what is
computed outside the compiled loop: a control's source, the jumps and the upwind term. A reading is an input of the
driver from another component. A damped step is Douglas's with theta = 1, for the rows of the plan with EXPLICIT = 0.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Iterator
from itertools import count, groupby
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...formulas.compiler import handle
from ...formulas.tree import Array
from ...runtime.threads import in_parts, thread_count
from ..backward import Stepper
from ..hierarchy import StepTooLong
from ..stencil import skew_symmetric, stencil
from ..timegrid import BEGIN, END, EXPLICIT, LENGTH, PLAN_COLUMNS, Steps
from . import schemes
from .explicit import AdiTerms, read
from .jumps import JumpTerm
from .linearised import linearised
from .march import AdiBatch, march, space_for
from .mesh import AdiMesh
from .operator import AdiCoefficients, Operator, Share, along, assemble
from .pde import AdiPde
from .policy import under_policy
from .schemes import CHANGE, EVALUATE, NONE, PREDICTED, SWEEP, VALUE, Fields
from .transport import transport
from .upwind import COURANT, UpwindTerm

# Below this many nodes, waking threads for each pass costs more than it saves.
_THREADED_NODES = 150_000
# The compiled loop returns after about this many node steps, to check for NaN and to hear an interrupt.
_WORK_PER_CALL = 2_000_000
# A step that upwinding would cut into more parts than these is given up.
_MOST_PARTS = 20_000


class NotFinite(ArithmeticError):
    """The values stopped being finite. `diagnosis.py` finds where."""


def fields_of(pde: AdiPde, upwinded: bool) -> Fields:
    """The fields that a component's stepper needs."""
    places = count(PREDICTED + 1)
    forcing = next(places) if pde.control or pde.equation.jumps or upwinded else NONE
    multiplier = next(places) if pde.limits else NONE
    return Fields(multiplier, forcing, next(places))


def _terms(pde: AdiPde, axes: list[Array]) -> AdiTerms:
    """The compiled formulas, and the tables that give the state at a node without an array of the grid's size.

    tables[k, axis, m] is what node m of that axis adds to x_k = origin_k + (rotation @ w)_k, with the origin put on
    axis 0. In a logarithmic frame the entries are exponentiated, and so multiply.
    """
    d, frame = len(axes), pde.frame
    tables = np.zeros((d, 3, max(map(len, axes))))
    for k, nodes in enumerate(axes):
        tables[:, k + 3 - d, : len(nodes)] = frame.rotation[:, k, None] * nodes
    tables[:, 0] += frame.origin[:, None]
    return AdiTerms(
        explicit=handle(pde.explicit_formula),
        obstacle=handle(pde.obstacle_formula),
        ceiling=handle(pde.ceiling_formula),
        tables=np.exp(tables) if frame.logarithmic else tables,
        velocity=frame.velocity,
        logarithmic=bool(frame.logarithmic),
        readings=np.empty((2, math.prod(map(len, axes[:-1])), len(pde.readings), len(axes[-1]))),
    )


@functools.cache
def _evaluation(fields: Fields, d: int) -> NDArray[np.void]:
    """The program that only evaluates F at the values."""
    step = schemes.StepWriter(fields, d)
    step.evaluate(VALUE)
    return schemes.as_program(step.program)


class Splitting(NamedTuple):
    """How a step is split: by a `scheme` of `SCHEMES`, and with the drift along some axes `transported` apart.

    With `implicit_driver`, the sweeps also hold the driver's slopes at the start of each step. The scheme must then be
    one whose order does not depend on the matrix of its sweeps, as that of Hundsdorfer and Verwer does not.
    Along the `upwinded` axes, the drift and the driver are explicit and one-sided.
    """

    scheme: str
    transported: tuple[int, ...]
    implicit_driver: bool
    upwinded: tuple[int, ...]


class AdiStepper(Stepper):
    """Takes the steps of a splitting scheme.

    Attributes
    ----------
    parts_taken : counts the steps so far, and each part of one that upwinding has cut.
    earlier : if the stepper `is_read`, its values at the beginning of its last step.
    """

    pde: AdiPde
    earlier: Array

    def __init__(self, pde: AdiPde, mesh: AdiMesh, steps: Steps, splitting: Splitting) -> None:
        self.pde, self.mesh, self.steps, self._splitting = pde, mesh, steps, splitting
        d = len(mesh.axes)
        self._stencils = [stencil(nodes, *ends) for nodes, ends in zip(mesh.axes, mesh.boundaries, strict=True)]
        if not pde.rotated:
            self._stencils = [skew_symmetric(weights) for weights in self._stencils]
        self._drifts: dict[int, Array] = {}
        self._w = [along(nodes, k + 3 - d) for k, nodes in enumerate(mesh.axes)]
        self._operator: Operator | None = None
        self._source: Array | float = 0.0
        self._jumps = JumpTerm(pde.equation.jumps, mesh.axes)
        self._upwind = UpwindTerm(pde, mesh, splitting.upwinded)
        self._started, self.parts_taken = False, 0
        shape = self._assemble(float(steps.plan[0, END])).shape
        self._places = fields_of(pde, bool(splitting.upwinded))
        self._fields_shape, nodes = (self._places.total, *shape), math.prod(shape)
        self._damped = schemes.program(schemes.damped, self._places, d)
        self._undamped = schemes.program(schemes.SCHEMES[splitting.scheme], self._places, d)
        self._threaded = nodes >= _THREADED_NODES and thread_count() > 1
        self._spaces = np.empty((thread_count() if self._threaded else 1, space_for(shape)))
        self._terms, self._driver_reads = _terms(pde, mesh.axes), "readings" in pde.explicit.variables
        alike = pde.steady and not (splitting.transported or splitting.implicit_driver or pde.equation.jumps)
        self.batch = 1 + _WORK_PER_CALL // nodes if alike and not (splitting.upwinded or self._driver_reads) else 1

    def start(self, terminal: Array) -> None:
        """The fields are allocated only now, when the temporaries of the terminal function are gone."""
        self._fields = np.zeros(self._fields_shape)
        self.values, self._started = self._field(VALUE), True
        super().start(terminal)

    def _field(self, index: int) -> Array:
        return self._fields[index].reshape(self.mesh.shape)

    def _coefficients(self, t: float) -> AdiCoefficients:
        """The coefficients at time t. The drifts that are transported or upwinded are taken out and set aside."""
        coefficients = self.pde.local(t, self._w)
        if self.pde.control and self._started:
            coefficients, source = under_policy(self.pde, coefficients, t, self._w, self._stencils, self.values)
            self._source = source.reshape(self.mesh.shape)
        for k in self._splitting.transported:
            self._drifts[k], coefficients.drift[k] = coefficients.drift[k], np.zeros((1, 1, 1))
        for k in self._splitting.upwinded:
            self._upwind.drifts[k], coefficients.drift[k] = coefficients.drift[k], np.zeros((1, 1, 1))
        return coefficients

    def _assemble(self, t: float) -> Operator:
        self._operator = None  # Freed before the next is built.
        with np.errstate(all="ignore"):
            self._operator = self._discretised(self._coefficients(t))
        return self._operator

    def _discretised(self, coefficients: AdiCoefficients) -> Operator:
        return assemble(coefficients, self._stencils, self.mesh.boundaries)

    def _transport(self, dt: float, axes: Iterable[int]) -> None:
        for k in axes:
            nodes, axis = self.mesh.axes[k], k + 3 - len(self.mesh.axes)
            drift = np.moveaxis(self._drifts[k], axis, 2)
            values = np.moveaxis(self._fields[VALUE], axis, 2)
            transport(values, np.ascontiguousarray(drift), nodes, self.mesh.boundaries[k], dt, np.empty(len(nodes)))

    def _step_with_implicit_driver(self, batch: AdiBatch) -> None:
        """Take one step in which the explicit passes and the sweeps each have an operator of their own."""
        t = float(batch.plan[0, [BEGIN, END]].mean())
        with np.errstate(all="ignore"):
            pde_coefficients = self._coefficients(t)
            parts = linearised(
                self.pde, pde_coefficients, t, self._w, self._stencils, self.values, self._splitting.upwinded
            )
            explicit, implicit = map(self._discretised, parts)
        # Spread over all axes, a stiff reaction would enter the product of the sweeps as its square or cube.
        implicit = implicit._replace(reaction_shares=(0.0, 0.0, 1.0))
        for k, instruction in enumerate(batch.program):
            self._operator = implicit if instruction["operation"] == SWEEP else explicit
            self._run_part(batch, k, k + 1)
        self._operator = explicit

    def _run_part(self, batch: AdiBatch, first: int, end: int) -> None:
        """Some instructions of a batch's program. Before each that reads the forcing, that is computed."""
        program, forcing = batch.program, self._places.forcing
        for k in range(first, end) if forcing != NONE else ():
            if program["operation"][k] == EVALUATE:
                self._run(AdiBatch(program[first:k], batch.plan))
                first, u = k, self._field(program["source"][k])
                self._field(forcing)[:] = self._source
                if self.pde.equation.jumps:
                    t = batch.plan[0, END if program["resume"][k] else BEGIN]
                    self._jumps.add(u, self._landed(t, u), self._field(forcing))
                if self._splitting.upwinded:
                    middle = (batch.plan[0, BEGIN] + batch.plan[0, END]) / 2
                    self._upwind.add(middle, u, self._stencils, self._field(forcing))
        self._run(AdiBatch(program[first:end], batch.plan))

    def _landed(self, t: float, u: Array) -> Array:
        """What a jump to each node is worth."""
        return u

    def _take(self, batch: AdiBatch) -> None:
        """Take steps that share one program, with half the transport on each side. Several only if all are alike."""
        first, transported = batch.plan[0], self._splitting.transported
        if not self.pde.steady:
            self._assemble(first[[BEGIN, END]].mean())
        self._transport(first[LENGTH] / 2, transported)
        if self._splitting.implicit_driver:
            self._step_with_implicit_driver(batch)
        else:
            self._run_part(batch, 0, len(batch.program))
        self._transport(first[LENGTH] / 2, reversed(transported))
        if transported:
            self._keep_within_payoffs(first[END])

    def _keep_within_payoffs(self, t: float) -> None:
        for payoff, keep in ((self.pde.ceiling, np.minimum), (self.pde.floor, np.maximum)):
            if payoff:
                keep(self.values, self.mesh.exact(payoff, t), out=self.values)

    def _read(self, t: float, ends: list[tuple[Array, Array]]) -> None:
        """Fill the readings, from the values of each source at the beginning and the end of a step."""

        def run(part: int, parts: int) -> None:
            assert self._operator is not None
            for k, formula in enumerate(self.pde.reading_formulas):
                read(self._operator, self._terms, formula.handle, t, ends[k], k, self._spaces[part], Share(part, parts))

        in_parts(run, self._threaded)

    def _run_once(self, batch: AdiBatch) -> None:
        def run(part: int, parts: int) -> None:
            assert self._operator is not None
            march(self._operator, self._terms, batch, self._fields, self._spaces[part], Share(part, parts))

        in_parts(run, self._threaded)

    def _run(self, batch: AdiBatch) -> None:
        """Run a batch. Threads must wait for each other after every instruction."""
        if not self._threaded:
            return self._run_once(batch)
        for step in range(len(batch.plan)):
            for k in range(len(batch.program)):
                self._run_once(AdiBatch(batch.program[k : k + 1], batch.plan[step : step + 1]))

    def _in_parts(self, step: Array) -> Iterator[Array]:
        """The plan of one step, cut as it goes into parts short enough for the upwind term to be stable.

        The last part is what remains, so the values move continuously with the problem's numbers.
        """
        begin, end, left = step[0, [BEGIN, END, LENGTH]].tolist()
        if not self.pde.steady:
            self._assemble((begin + end) / 2)
        self._upwind.add((begin + end) / 2, self.values, self._stencils, self._field(CHANGE))
        for _ in range(_MOST_PARTS):
            last = self._upwind.rate * left <= COURANT
            length = left if last else COURANT / self._upwind.rate
            part = step.copy()
            part[0, BEGIN], part[0, END], part[0, LENGTH] = begin, end if last else begin - length, length
            yield part
            if last:
                return
            begin, left = begin - length, left - length
        raise StepTooLong(
            f"near t = {begin:.6g} the driver or the control moves the state too fast along an axis with little "
            "noise; narrow the control's range, or use more steps"
        )

    def advance(self, begin: int, end: int) -> None:
        plan, history = self.steps.plan, self.history
        if self.is_read:
            self.earlier = self.values.copy()
        if self._driver_reads:
            # As for the coefficients, t is the middle of the step.
            middle = float(plan[begin, [BEGIN, END]].mean())
            self._read(middle, [(source.earlier, source.values) for source in self.sources])
        explicit = (plan[begin:end, EXPLICIT] > 0).tolist()

        def kind(step: int) -> tuple[bool, int]:
            """Steps of one kind run together. While a history is kept, each is a kind of its own."""
            return explicit[step - begin], step if history else 0

        for (undamped, _), group in groupby(range(begin, end), kind):
            first, *others = group
            plan_rows = plan[first : first + 1 + len(others)]
            for part in self._in_parts(plan_rows) if self._splitting.upwinded else [plan_rows]:
                self._take(AdiBatch(self._undamped if undamped else self._damped, part))
                self.parts_taken += len(part)
            if not math.isfinite(self.values.sum()):
                raise NotFinite
            if history and history.slots[first] >= 0:
                history.values[history.slots[first]] = self.values

    def rates(self, t: float) -> Array:
        """F at the current values: minus the derivative in time at fixed w. It lives in work space."""
        if not self.pde.steady:
            self._assemble(t)
        if self._driver_reads:
            self._read(t, [(source.values, source.values) for source in self.sources])
        plan = np.zeros((1, PLAN_COLUMNS))
        plan[0, BEGIN], plan[0, END], plan[0, LENGTH] = t, t, 1.0
        AdiStepper._run_part(self, AdiBatch(_evaluation(self._places, len(self.mesh.axes)), plan), 0, 1)
        rates = self._field(CHANGE)
        for k, drift in self._drifts.items():
            slopes = np.gradient(self.values, self.mesh.axes[k], axis=k)
            rates += np.broadcast_to(drift, self._fields.shape[1:]).reshape(rates.shape) * slopes
        return rates

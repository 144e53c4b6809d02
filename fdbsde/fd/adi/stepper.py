"""The stepper of one component in two and three dimensions.

A step runs a program of `schemes` on the fields, which are arrays of the grid's size. The field `forcing` holds what is
computed outside the compiled loop: a control's source, the jumps and the upwind term. A reading is an input of the
driver from another component. A damped step is Douglas's with theta = 1, for the rows of the plan with EXPLICIT = 0.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from itertools import count
from typing import NamedTuple

import numpy as np

from ...formulas.compiler import handle
from ...formulas.tree import Array
from ...runtime.pointers import aligned_zeros
from ...runtime.threads import in_parts, thread_count
from ..backward import Stepper
from ..coordinates import PrincipalAxes
from ..hierarchy import StepTooLong
from ..timegrid import BEGIN, END, EXPLICIT, LENGTH, PLAN_COLUMNS, Steps
from . import schemes
from .explicit import AdiTerms, read
from .jumps import JumpTerm
from .linearised import linearised
from .march import AdiBatch, march, space_for
from .mesh import AdiMesh
from .operator import AdiCoefficients, Operator, Share, assemble, axis_of
from .pde import AdiPde
from .policy import under_policy
from .schemes import CHANGE, NONE, PREDICTED, SWEEP, VALUE, Fields, evaluations
from .transport import transport
from .upwind import COURANT, UpwindTerm

# Below this many nodes, waking threads for each pass costs more than it saves.
_THREADED_NODES = 150_000
# The compiled loop returns after about this many node steps, to check for NaN and to hear an interrupt.
_WORK_PER_CALL = 2_000_000
# A step that upwinding would cut into more parts than these is given up.
_MOST_SUBSTEPS = 20_000
_WHOLE = Share(0, 1)


class NotFinite(ArithmeticError):
    """The values stopped being finite. `diagnosis.py` finds where."""


def fields_of(pde: AdiPde, *, forced: bool) -> Fields:
    """Number the fields that only some PDEs need: a forcing term, and Ikonen and Toivanen's multiplier of a right."""
    places = count(PREDICTED + 1)
    forcing = next(places) if pde.control or pde.equation.jumps or forced else NONE
    multiplier = next(places) if pde.limits else NONE
    return Fields(multiplier, forcing, next(places))


def _state_tables(frame: PrincipalAxes, axes: list[Array]) -> Array:
    """The tables that give the state at a node without an array of the grid's size.

    tables[k, axis, m] is what node m of that axis adds to x_k = origin_k + (rotation @ w)_k, with the origin put on
    axis 0. In a logarithmic frame the entries are exponentiated, and so multiply.
    """
    d = len(axes)
    tables = np.zeros((d, 3, max(map(len, axes))))
    for k, nodes in enumerate(axes):
        tables[:, axis_of(k, d), : len(nodes)] = frame.rotation[:, k, None] * nodes
    tables[:, 0] += frame.origin[:, None]
    return np.exp(tables) if frame.logarithmic else tables


def _terms(pde: AdiPde, mesh: AdiMesh) -> AdiTerms:
    has_formulas = pde.explicit_formula or pde.limits or pde.readings
    return AdiTerms(
        explicit=handle(pde.explicit_formula),
        explicit_reads_x="x" in pde.explicit.variables,
        explicit_reads_grad="grad" in pde.explicit.variables,
        obstacle=handle(pde.obstacle_formula),
        ceiling=handle(pde.ceiling_formula),
        tables=_state_tables(pde.frame, mesh.axes) if has_formulas else np.empty((0, 3, 0)),
        velocity=pde.frame.velocity,
        logarithmic=bool(pde.frame.logarithmic),
        readings=np.empty((2, math.prod(mesh.shape[:-1]), len(pde.readings), mesh.shape[-1])),
    )


def middle_of(step: Array) -> float:
    """The time at which a row of a plan freezes the coefficients."""
    return float(step[BEGIN] + step[END]) / 2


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
    """Takes the steps of a splitting scheme. `added` is a further source on the mesh, which its owner may change.

    Attributes
    ----------
    substeps_taken : counts the steps so far. Upwinding may cut one step into several.
    earlier : if the stepper `is_read`, its values at the beginning of its last step.
    """

    pde: AdiPde
    mesh: AdiMesh
    earlier: Array

    def __init__(
        self, pde: AdiPde, mesh: AdiMesh, steps: Steps, splitting: Splitting, added: Array | None = None
    ) -> None:
        self.pde, self.mesh, self.steps, self._splitting, self._added = pde, mesh, steps, splitting, added
        d, self._stencils = len(mesh.axes), list(mesh.stencils)
        self._drifts: dict[int, Array] = {}
        self._w = mesh.open_grid
        self._operator: Operator | None = None
        self._source: Array | float = 0.0
        self._jumps = JumpTerm(pde.equation.jumps, mesh.axes)
        self._upwind = UpwindTerm(pde, mesh, splitting.upwinded)
        self._started, self.substeps_taken = False, 0
        shape = self._assemble(float(steps.plan[0, END])).shape
        self._places = fields_of(pde, forced=bool(splitting.upwinded) or added is not None)
        self._fields_shape, nodes = (self._places.total, *shape), math.prod(shape)
        self._damped = schemes.program(schemes.damped, self._places, d)
        self._undamped = schemes.program(schemes.SCHEMES[splitting.scheme], self._places, d)
        self._threaded = nodes >= _THREADED_NODES and thread_count() > 1
        self._spaces = [aligned_zeros(space_for(shape)) for _ in range(thread_count() if self._threaded else 1)]
        self._terms, self._driver_reads = _terms(pde, mesh), "readings" in pde.explicit.variables
        is_split = splitting.transported or splitting.implicit_driver or splitting.upwinded
        # A control is never steady. So wherever a method below reads only row 0 of a plan, that is its only row.
        needs_python_each_step = is_split or pde.equation.jumps or self._driver_reads or not pde.steady
        self.batch = 1 if needs_python_each_step else 1 + _WORK_PER_CALL // nodes

    def start(self, terminal: Array) -> None:
        """The fields are allocated only now, when the temporaries of the terminal function are gone."""
        self._fields = np.zeros(self._fields_shape)
        self.values, self._started = self._field(VALUE), True
        super().start(terminal)

    def _field(self, index: int) -> Array:
        return self._fields[index].reshape(self.mesh.shape)

    @property
    def multiplier(self) -> Array | None:
        """How hard the rights push u at each node, or None without any."""
        return None if self._places.multiplier == NONE else self._field(self._places.multiplier)

    def _coefficients(self, t: float) -> AdiCoefficients:
        """The coefficients at time t. The drifts that are transported or upwinded are taken out and set aside."""
        coefficients = self.pde.local(t, self._w)
        if self.pde.control and self._started:
            coefficients, source = under_policy(self.pde, coefficients, t, self._w, self._stencils, self._fields[VALUE])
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
            nodes, axis = self.mesh.axes[k], axis_of(k, len(self.mesh.axes))
            drift = np.moveaxis(self._drifts[k], axis, 2)
            values = np.moveaxis(self._fields[VALUE], axis, 2)
            transport(values, np.ascontiguousarray(drift), nodes, self.mesh.boundaries[k], dt, np.empty(len(nodes)))

    def _step_with_implicit_driver(self, batch: AdiBatch) -> None:
        """Take one step in which the explicit passes and the sweeps each have an operator of their own."""
        t = middle_of(batch.plan[0])
        with np.errstate(all="ignore"):
            axes = [k for k in range(len(self._w)) if k not in self._splitting.upwinded]
            both = linearised(self.pde, self._coefficients(t), t, self._w, self._stencils, self._fields[VALUE], axes)
            explicit, implicit = map(self._discretised, both)
        # Spread over all axes, a stiff reaction would enter the product of the sweeps as its square or cube.
        implicit = implicit._replace(reaction_shares=(0.0, 0.0, 1.0))
        for k, instruction in enumerate(batch.program):
            self._operator = implicit if instruction["operation"] == SWEEP else explicit
            self._run_instructions(batch, k, k + 1)
        self._operator = explicit

    def _run_instructions(self, batch: AdiBatch, first: int, end: int) -> None:
        """Run instructions `first` to `end` - 1 of a batch's program, and compute the forcing before each EVALUATE."""
        program = batch.program
        if self._places.forcing != NONE:
            for k in evaluations(program, first, end):
                self._run(AdiBatch(program[first:k], batch.plan))
                self._set_forcing(self._field(program["source"][k]), batch.plan[0], program["stage"][k])
                first = k
        self._run(AdiBatch(program[first:end], batch.plan))

    def _set_forcing(self, u: Array, step: Array, stage: int) -> None:
        forcing = self._field(self._places.forcing)
        forcing[:] = self._source if self._added is None else self._source + self._added
        if self.pde.equation.jumps:
            self._jumps.add(u, self._landed(step[END if stage else BEGIN], u), forcing)
        if self._splitting.upwinded:
            self._upwind.add(middle_of(step), u, self._stencils, forcing)

    def _landed(self, t: float, u: Array) -> Array:
        """What a jump to each node is worth. The stepper for a barrier overrides it."""
        return u

    def _take(self, batch: AdiBatch) -> None:
        """Take steps that share one program, with half the transport on each side. Several only if all are alike."""
        first, transported = batch.plan[0], self._splitting.transported
        if not self.pde.steady:
            self._assemble(middle_of(first))
        if transported:
            self._transport(first[LENGTH] / 2, transported)
        if self._splitting.implicit_driver:
            self._step_with_implicit_driver(batch)
        else:
            self._run_instructions(batch, 0, len(batch.program))
        if transported:
            self._transport(first[LENGTH] / 2, reversed(transported))
            # The program's own step has met the payoffs, but the transport after it may have crossed them.
            self._keep_within_payoffs(first[END])

    def _keep_within_payoffs(self, t: float) -> None:
        for payoff, keep in ((self.pde.ceiling, np.minimum), (self.pde.floor, np.maximum)):
            if payoff:
                keep(self.values, self.mesh.exact(payoff, t), out=self.values)

    def _read(self, t: float, ends: list[tuple[Array, Array]]) -> None:
        """Fill the readings, from the values of each source at the beginning and the end of a step."""
        for k, formula in enumerate(self.pde.reading_formulas):
            self._on_threads(read, formula.handle, "x" in formula.variables, t, ends[k], k)

    def _on_threads(self, kernel: Callable[..., None], *arguments: object) -> None:
        given = self._operator, self._terms, *arguments
        if not self._threaded:
            return kernel(*given, self._spaces[0], _WHOLE)
        in_parts(lambda part, parts: kernel(*given, self._spaces[part], Share(part, parts)), worthwhile=True)

    def _run(self, batch: AdiBatch) -> None:
        """Run a batch. Threads must wait for each other after every instruction."""
        if not len(batch.program):
            return None
        if not self._threaded:
            return self._on_threads(march, batch, self._fields)
        for step in range(len(batch.plan)):
            for k in range(len(batch.program)):
                self._on_threads(march, AdiBatch(batch.program[k : k + 1], batch.plan[step : step + 1]), self._fields)

    def _substeps(self, step: Array) -> Iterator[Array]:
        """The plan of one step, cut as it goes into parts short enough for the upwind term to be stable.

        The last part is what remains, so the values move continuously with the problem's numbers.
        """
        begin, end, left = step[0, [BEGIN, END, LENGTH]].tolist()
        if not self.pde.steady:
            self._assemble((begin + end) / 2)
        # Only the term's `rate` is wanted here.
        self._upwind.add((begin + end) / 2, self.values, self._stencils, self._field(CHANGE))
        for _ in range(_MOST_SUBSTEPS):
            last = self._upwind.rate * left <= COURANT
            length = left if last else COURANT / self._upwind.rate
            part = step.copy()
            part[0, BEGIN], part[0, END], part[0, LENGTH] = begin, end if last else begin - length, length
            # The caller takes this part, and its forcing brings the upwind term's `rate` up to date.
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
            self._read(middle_of(plan[begin]), [(source.earlier, source.values) for source in self.sources])
        while begin < end:
            # Steps of one kind run together. While a history is kept, each runs alone.
            first, undamped = begin, plan[begin, EXPLICIT] > 0
            begin += 1
            while begin < end and not history and (plan[begin, EXPLICIT] > 0) == undamped:
                begin += 1
            plan_rows = plan[first:begin]
            for part in self._substeps(plan_rows) if self._splitting.upwinded else [plan_rows]:
                self._take(AdiBatch(self._undamped if undamped else self._damped, part))
                self.substeps_taken += len(part)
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
        # The barrier's own version would need the sweep that follows an evaluation, and there is none here.
        AdiStepper._run_instructions(self, AdiBatch(schemes.evaluation_only(self._places), plan), 0, 1)
        rates = self._field(CHANGE)
        for k, drift in self._drifts.items():
            slopes = np.gradient(self.values, self.mesh.axes[k], axis=k)
            rates += np.broadcast_to(drift, self._fields.shape[1:]).reshape(rates.shape) * slopes
        return rates

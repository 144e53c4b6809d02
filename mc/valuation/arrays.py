"""The stepper on NumPy arrays (rows, n), for callers that look at each step and for fits that only NumPy evaluates.

Nothing of the scheme is repeated here. One kernel copies named sections of `layout.py` into the work space, runs some
stages of `stepper.py`, and copies other sections out. A section is a run of rows, and a stage is one of the calls
`reach`, `leave`, `move`, `arrive` and `follow`.
"""

from __future__ import annotations

import functools
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from fdbsde.formulas import Array
from fdbsde.kernels import aligned_zeros, at, kernel
from fdbsde.problem import fault

from ..engine.backward import DISCOUNT
from ..engine.contract import ContractScheme
from ..engine.devices import new_reports, raise_reported
from ..engine.jumps import PriceJumps, StepJumps, drawn_jumps
from ..engine.philox import BLOCK, Stream
from ..engine.states import States, copy_block
from .fitted import Fitted, FitValues
from .layout import DEPARTURE_ROWS, OUTCOME_ROWS, Valuation, contract_space, drift_rows, lay_out, look
from .points import reach
from .stepper import arrive, follow, leave, load_jumps, move

# The stages, as flags. With `_ACT`, the conditions of a time apply as it is reached.
_ACT, _REACH, _LEAVE, _MOVE, _ARRIVE, _FOLLOW = (1 << k for k in range(6))
# Every call passes so many arrays in and out, so that the kernel has one signature.
_SLOTS = 12
_NO_ROWS = np.zeros((0, BLOCK))


class _Span(NamedTuple):
    """The time at which a call starts. `follow` runs to the time `last`, on the `stream` from its `first_block` on."""

    step: int
    last: int = 0
    stream: Stream = Stream(0, 0)
    first_block: int = 0


@kernel
def _by_blocks(
    stages: int,
    valuation: Valuation,
    contract: ContractScheme | None,
    span: _Span,
    blocks: int,
    inputs: int,
    arrays: tuple[Array, ...],
    offsets: NDArray[np.int64],
    space: Array,
    report: Array,
) -> None:
    """For each block of paths, copy inputs into the work space, run the flagged `stages`, and copy outputs out.

    `arrays` has so many `inputs` and then the outputs, and `offsets` their places in `space`. An input with fewer paths
    is repeated.
    """
    step, last, stream, first_block = span
    rows, _ = lay_out(at(space, 0), valuation, at(report, 0))
    width = np.int64(BLOCK)  # For a literal, numba would compile the copy once more.
    for block in range(blocks):
        for k in range(inputs):
            height, count = arrays[k].shape
            copy_block(height, at(arrays[k], block * BLOCK % count), count, at(space, offsets[k]), width)
        if contract is not None:
            load_jumps(valuation, contract, 0, block, rows)
        if stages & _REACH:
            reach(valuation, contract, step, acts=np.bool_(stages & _ACT), with_fit=np.bool_(True), rows=rows)
        elif stages & _LEAVE or (stages & _MOVE and (valuation.forward.general or contract is not None)):
            look(valuation.forward, step, rows)
        if stages & _LEAVE:
            leave(valuation, contract, step, rows)
        if stages & _MOVE:
            move(valuation, contract, step, rows)
        if stages & _ARRIVE:
            arrive(valuation, contract, step, with_fit=np.bool_(True), rows=rows)
        if stages & _FOLLOW:
            follow(valuation, contract, stream, first_block + block, block, step, last, rows)
        for k in range(inputs, len(offsets)):
            height, count = arrays[k].shape
            copy_block(height, at(space, offsets[k]), width, at(arrays[k], block * BLOCK), count)


def _as_rows(array: Array) -> Array:
    """The array as (rows, n), of the one type that the kernel is compiled for."""
    usable = array.dtype == np.float64 and array.flags.carray
    return (array if usable else np.array(array, dtype=float, order="C")).reshape(-1, array.shape[-1])


class _Stages:
    """Runs stages on the drifted paths of one fit. `heights` has the rows of each section that is not a single row."""

    def __init__(self, fitted: Fitted) -> None:
        backward = fitted.valuation.backward._replace(reads_grad=True)
        self.valuation, self.contract = fitted.valuation._replace(backward=backward, drifted=True), fitted.contract
        self._equation, d = fitted.simulation.equation, fitted.simulation.d
        rows, self._size = lay_out(0, self.valuation, None)  # Laid out from 0, the pointers are offsets.
        self._offsets = rows._asdict()
        self.heights = {"raw": d, "outcome": OUTCOME_ROWS, "estimate": 1 + 2 * d, "readings": len(fitted.sources)}
        self.heights["departure"] = DEPARTURE_ROWS + drift_rows(self.valuation)
        if self.contract:
            own, self._size = contract_space(self._size, self.valuation, self.contract)
            self._offsets |= {"barrier": own.barrier, "fit_after_jump": own.other_point + rows.estimate}
            self.heights["barrier"] = (own.faces - own.barrier) // BLOCK

    def row(self, section: str, name: str) -> int:
        return (self._offsets[name] - self._offsets[section]) // BLOCK

    def __call__(
        self, stages: int, span: _Span, given: dict[str, Array], wanted: list[str], *jumps: StepJumps | None
    ) -> list[Array]:
        """Run the stages on the `given` sections, with the `jumps` of each step, and return the `wanted` sections."""
        inputs = [_as_rows(each) for each in given.values()]
        count = max(each.shape[1] for each in inputs)
        outputs = [np.empty((self.heights.get(name, 1), count)) for name in wanted]
        arrays = (*inputs, *outputs, *[_NO_ROWS] * (_SLOTS - len(inputs) - len(outputs)))
        offsets, contract = np.array([self._offsets[name] for name in (*given, *wanted)]), self.contract
        if contract and (jump_rows := [each.rows for each in jumps if each]):
            contract = contract._replace(jumps=np.array(jump_rows))
        span = _Span(int(span.step), int(span.last), span.stream, int(span.first_block))  # Not NumPy's integers.
        space, report = aligned_zeros(self._size), new_reports(1, self._equation.dimension)
        _by_blocks(stages, self.valuation, contract, span, count // BLOCK, len(given), arrays, offsets, space, report)
        raise_reported(report, self._equation, self.valuation.forward)
        return outputs


_KNOWN_STAGES: WeakKeyDictionary[Fitted, _Stages] = WeakKeyDictionary()


def _stages_of(fitted: Fitted) -> _Stages:
    return _KNOWN_STAGES.get(fitted) or _KNOWN_STAGES.setdefault(fitted, _Stages(fitted))


class PathPoint(NamedTuple):
    """Paths at one time, after its events. `PathRows` describes the fields. `survival` includes the jumps' `odds`."""

    states: States
    y: Array
    z: Array
    grad: Array
    readings: Array
    defect: Array
    gains: Array
    survival: Array
    rebate: Array
    f: Array
    payoff: Array
    paid: Array
    value: Array
    stops: NDArray[np.bool_]
    odds: Array | float


def _numpy_fit(
    fitted: Fitted, states: States, found: FitValues | None = None, *, acts: bool
) -> tuple[States, dict[str, Array]]:
    """Evaluate a fit that kernels cannot. Returns the states after the events, and the fit's sections there."""
    events = fitted.simulation.events
    if acts and events and events.moves and states.step < len(fitted.forward.times) - 1:
        states = events.states_after(states, events.settle(states.t, states.x).x)
    found = found or fitted.regressor(states)
    if not (finite := np.isfinite(found.y)).all():
        bad = np.argmin(finite)
        raise fault(fitted.simulation.equation, states.t, states.x[:, bad], np.inf, z=found.z[:, bad])
    return states, found._asdict() | {"readings": fitted.readings(states)}


class _Call(NamedTuple):
    """The `stages` to run, and the sections that they are `given`.

    A fit that only NumPy evaluates is given too, at the `known` states where the stages end.
    """

    stages: int
    given: dict[str, Array]
    known: States | None


def _reached(fitted: Fitted, step: int, call: _Call, jumps: StepJumps | None = None) -> PathPoint:
    """Make a call at the time `step`, and return the point at which it ends."""
    run, d, (stages, given, known) = _stages_of(fitted), fitted.simulation.d, call
    if known and fitted.contract is None:  # Only a contract changes the states or the fit that were given.
        (outcome,) = run(stages, _Span(step), given, ["outcome"], jumps)
        states, y, z, grad, readings = known, given["y"], given["z"], given["grad"], given["readings"]
    else:
        wanted = ["outcome", "raw", "estimate", "readings"]
        outcome, raw, estimate, readings = run(stages, _Span(step), given, wanted, jumps)
        states = known if known and not jumps else States(fitted.forward, step + bool(stages & _ARRIVE), raw)
        y, z = estimate[0], estimate[1 : 1 + d]
        grad = estimate[1 + d :] if fitted.regressor.has_gradient else np.full_like(raw, np.nan)
    names = ("defect", "gains", "survival", "rebate", "f", "payoff", "paid", "value")
    rows = {name: outcome[run.row("outcome", name)] for name in names}
    stops = outcome[run.row("outcome", "stops")] != 0
    return PathPoint(states, y, z, grad, readings, **rows, stops=stops, odds=jumps.odds if jumps else 1.0)


def point_at(fitted: Fitted, states: States, found: FitValues | None = None, acts: bool = False) -> PathPoint:
    """The point at some states, before the conditions of their time if `acts` and otherwise after them.

    A fit that kernels cannot evaluate may be `found` already.
    """
    known, fit = (None, {}) if fitted.compiled else _numpy_fit(fitted, states, found, acts=acts)
    return _reached(fitted, states.step, _Call(_REACH | _ACT * acts, {"raw": states.raw, **fit}, known))


def followed(
    fitted: Fitted, states: States, last: int, stream: Stream, first_block: int
) -> tuple[States, Array, Array]:
    """`stepper.follow` for a compiled fit: the states at the time `last`, the sums of defects, and the weights."""
    equation, steps = fitted.simulation.equation, range(states.step, last)
    jumps = [drawn_jumps(equation, fitted.forward, step, states.count, stream, first_block) for step in steps]
    run, span = _stages_of(fitted), _Span(states.step, last, stream, first_block)
    raw, total, weight = run(_REACH | _FOLLOW, span, {"raw": states.raw}, ["raw", "total", "weight"], *jumps)
    return States(fitted.forward, last, raw), total[0], weight[0]


class PathStep:
    """A step of drifted paths from a point, which can be taken with many sets of normals.

    Attributes
    ----------
    drift, push : (d, n), the drifts of W and of the raw state, or None.
    by_y, growth : the driver's slope in y, and the factor on what comes later: the discount with that slope.
    g, held : the driver less the drifts' part of it, and the share of the hedge that is a control variate.
    """

    def __init__(self, fitted: Fitted, point: PathPoint) -> None:
        states, weights, d = point.states, fitted.backward.weights, fitted.simulation.d
        self.fitted, self.states, self.z, self.point, self._run = fitted, states, point.z, point, _stages_of(fitted)
        self.length = float(fitted.forward.times[states.step + 1] - states.t)
        self.discount = weights[DISCOUNT, states.step + 1] / weights[DISCOUNT, states.step]
        given = {"raw": states.raw, "y": point.y, "z": point.z, "f": point.f, "readings": point.readings}
        if fitted.slopes and fitted.regressor.has_gradient:
            given["grad"] = point.grad
        names = ["departure", "barrier"] if fitted.contract else ["departure"]
        self._departure = dict(zip(names, self._run(_LEAVE, _Span(states.step), given, names), strict=True))
        _, self.g, self._half_growth, self.held = self._departure["departure"][:DEPARTURE_ROWS]
        drifts = self._departure["departure"][DEPARTURE_ROWS:]
        self.drift, self.push = (each if each.any() else None for each in (drifts[:d], drifts[d:]))

    @property
    def by_y(self) -> Array:
        return 2 * np.log(self._half_growth) / self.length

    @functools.cached_property
    def growth(self) -> Array:
        return self.discount * self._half_growth**2

    def _start(self, normals: Array, jumps: StepJumps | None) -> dict[str, Array]:
        given = {"raw": self.states.raw, "z": self.z, "draws": normals, **self._departure}
        return given | {"grad": self.point.grad} if jumps else given

    def moved(self, normals: Array) -> States:
        """The states a step later, by the diffusion alone."""
        (raw,) = self._run(_MOVE, _Span(self.states.step), self._start(normals, None), ["raw"])
        return States(self.fitted.forward, self.states.step + 1, raw)

    def _prepared(self, normals: Array, jumps: StepJumps | None) -> _Call:
        """The call that finishes the step. A fit that only NumPy evaluates needs the paths to be moved first."""
        fitted, step, given = self.fitted, self.states.step, self._start(normals, jumps)
        if fitted.compiled:
            return _Call(_MOVE | _ARRIVE, given, known=None)
        raw, gains, jump_gains = self._run(_MOVE, _Span(step), given, ["raw", "gains", "jump_gains"], jumps)
        known, fit = _numpy_fit(fitted, States(fitted.forward, step + 1, raw), acts=True)
        if jumps:
            _, after_jump = _numpy_fit(fitted, States(fitted.forward, step + 1, raw + jumps.sizes), acts=True)
            fit["fit_after_jump"] = np.vstack(list(after_jump.values()))
        return _Call(_ARRIVE, {"raw": raw, "gains": np.vstack([gains, jump_gains]), **fit, **self._departure}, known)

    def take(self, normals: Array, jumps: StepJumps | None = None) -> PathPoint:
        """The point that these normals and jumps lead to, with the step's defect."""
        return _reached(self.fitted, self.states.step, self._prepared(normals, jumps), jumps)

    def branch(self, normals: Array, random: np.random.Generator | None = None) -> Array:
        """The defect alone, with any jumps from `random`. The normals may be of several copies of all the paths."""
        equation, jumps = self.fitted.simulation.equation, None
        if equation.jumps:
            assert random is not None
            jumps = equation.derived(PriceJumps).draw(self.length, normals.shape[1], random)
        call = self._prepared(normals, jumps)
        (defect,) = self._run(call.stages, _Span(self.states.step), call.given, ["defect"], jumps)
        return defect[0]

    def own_jumps(self, stream: Stream, first_block: int) -> StepJumps | None:
        """The jumps of this step on the paths of a stream."""
        equation, states = self.fitted.simulation.equation, self.states
        return drawn_jumps(equation, states.forward, states.step, states.count, stream, first_block)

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
_NO_ROWS, _NO_STREAM = np.zeros((0, BLOCK)), Stream(0, 0)


@kernel
def _by_blocks(
    stages: int,
    valuation: Valuation,
    contract: ContractScheme | None,
    stream: Stream,
    span: tuple[int, int, int, int, int],
    arrays: tuple[Array, ...],
    offsets: NDArray[np.int64],
    space: Array,
    report: Array,
) -> None:
    """For each block of paths, copy inputs into the work space, run the flagged `stages`, and copy outputs out.

    `span` is (step, last time of `follow`, first block of the stream, number of blocks, number of inputs). `arrays`
    has the inputs and then the outputs, and `offsets` their places in `space`. An input with fewer paths is
    repeated.
    """
    step, last, first_block, blocks, given = span
    rows, _ = lay_out(at(space, 0), valuation, at(report, 0))
    width = np.int64(BLOCK)  # For a literal, numba would compile the copy once more.
    for block in range(blocks):
        for k in range(given):
            height, count = arrays[k].shape
            copy_block(height, at(arrays[k], block * BLOCK % count), count, at(space, offsets[k]), width)
        if contract is not None:
            load_jumps(valuation, contract, 0, block, rows)
        if stages & _REACH:
            reach(valuation, contract, step, np.bool_(stages & _ACT), np.bool_(True), rows)
        elif stages & _LEAVE or (stages & _MOVE and (valuation.forward.general or contract is not None)):
            look(valuation.forward, step, rows)
        if stages & _LEAVE:
            leave(valuation, contract, step, rows)
        if stages & _MOVE:
            move(valuation, contract, step, rows)
        if stages & _ARRIVE:
            arrive(valuation, contract, step, np.bool_(True), rows)
        if stages & _FOLLOW:
            follow(valuation, contract, stream, first_block + block, block, step, last, rows)
        for k in range(given, len(offsets)):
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
            self._offsets |= {"barrier": own.barrier, "fit_after_jump": own.other + rows.estimate}
            self.heights["barrier"] = (own.faces - own.barrier) // BLOCK

    def row(self, section: str, name: str) -> int:
        return (self._offsets[name] - self._offsets[section]) // BLOCK

    def __call__(
        self,
        stages: int,
        step: int,
        given: dict[str, Array],
        wanted: list[str],
        jumps: list[StepJumps] | None = None,
        fresh: tuple[Stream, int, int] = (_NO_STREAM, 0, 0),
    ) -> list[Array]:
        """The sections that are `wanted`. `fresh` is the stream, its first block and the last time."""
        inputs = [_as_rows(each) for each in given.values()]
        count, (stream, first_block, last) = max(each.shape[1] for each in inputs), fresh
        outputs = [np.empty((self.heights.get(name, 1), count)) for name in wanted]
        arrays = (*inputs, *outputs, *[_NO_ROWS] * (_SLOTS - len(inputs) - len(outputs)))
        offsets, contract = np.array([self._offsets[name] for name in (*given, *wanted)]), self.contract
        if contract and jumps:
            contract = contract._replace(jumps=np.array([each.rows for each in jumps]))
        span = int(step), int(last), int(first_block), count // BLOCK, len(given)
        report = new_reports(1, self._equation.dimension)
        _by_blocks(stages, self.valuation, contract, stream, span, arrays, offsets, aligned_zeros(self._size), report)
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
    fitted: Fitted, states: States, acts: bool, found: FitValues | None = None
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


def _reached(
    fitted: Fitted,
    stages: int,
    step: int,
    given: dict[str, Array],
    known: States | None,
    jumps: StepJumps | None = None,
) -> PathPoint:
    """Run these stages, and return the `PathPoint` at which they end.

    For a fit that only NumPy evaluates, the caller passes the end states as `known` and the fit there among the
    `given` sections. Without a contract the kernel changes neither, so only `outcome` is copied back.
    """
    run, d, unchanged = _stages_of(fitted), fitted.simulation.d, known is not None and fitted.contract is None
    wanted = ["outcome"] if unchanged else ["outcome", "raw", "estimate", "readings"]
    outcome, *others = run(stages, step, given, wanted, jumps and [jumps])
    if known and unchanged:
        states, fit = known, [given[name] for name in PathPoint._fields[1:5]]
    else:
        raw, estimate, readings = others
        states = known if known and not jumps else States(fitted.forward, step + bool(stages & _ARRIVE), raw)
        grad = estimate[1 + d :] if fitted.regressor.has_gradient else np.full_like(raw, np.nan)
        fit = [estimate[0], estimate[1 : 1 + d], grad, readings]
    # `PathPoint` names its fields like the rows: 1 to 4 are the fit's, and the rest but `odds` lie in `outcome`.
    *rows, stops = (outcome[run.row("outcome", name)] for name in PathPoint._fields[5:-1])
    return PathPoint._make([states, *fit, *rows, stops != 0, jumps.odds if jumps else 1.0])


def point_at(fitted: Fitted, states: States, found: FitValues | None = None, acts: bool = False) -> PathPoint:
    """The point at some states, before the conditions of their time if `acts` and otherwise after them.

    A fit that kernels cannot evaluate may be `found` already.
    """
    known, fit = (None, {}) if fitted.compiled else _numpy_fit(fitted, states, acts, found)
    return _reached(fitted, _REACH | _ACT * acts, states.step, {"raw": states.raw, **fit}, known)


def followed(
    fitted: Fitted, states: States, last: int, stream: Stream, first_block: int
) -> tuple[States, Array, Array]:
    """`stepper.follow` for a compiled fit: the states at the time `last`, the sums of defects, and the weights."""
    equation, steps = fitted.simulation.equation, range(states.step, last)
    jumps = [drawn_jumps(equation, fitted.forward, step, states.count, stream, first_block) for step in steps]
    run, wanted, fresh = _stages_of(fitted), ["raw", "total", "weight"], (stream, first_block, last)
    raw, total, weight = run(_REACH | _FOLLOW, states.step, {"raw": states.raw}, wanted, [*filter(None, jumps)], fresh)
    return States(fitted.forward, last, raw), total[0], weight[0]


class PathStep:
    """A step of drifted paths from a point, which can be taken with many sets of normals.

    Attributes
    ----------
    drift, push : (d, n), the drifts of W and of the raw state, or None.
    by_y, growth : the driver's slope in y, and the factor on what comes later: the discount with that slope.
    running, held : see `PathRows`.
    """

    def __init__(self, fitted: Fitted, point: PathPoint) -> None:
        states, weights, d = point.states, fitted.backward.weights, fitted.simulation.d
        self.fitted, self.states, self.z, self._point, self._run = fitted, states, point.z, point, _stages_of(fitted)
        self.length = float(fitted.forward.times[states.step + 1] - states.t)
        self.discount = weights[DISCOUNT, states.step + 1] / weights[DISCOUNT, states.step]
        given = {"raw": states.raw, "y": point.y, "z": point.z, "f": point.f, "readings": point.readings}
        if fitted.slopes and fitted.regressor.has_gradient:
            given["grad"] = point.grad
        names = ["departure", "barrier"] if fitted.contract else ["departure"]
        self._departure = dict(zip(names, self._run(_LEAVE, states.step, given, names), strict=True))
        _, self.running, self._half_growth, self.held = self._departure["departure"][:DEPARTURE_ROWS]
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
        return given | {"grad": self._point.grad} if jumps else given

    def moved(self, normals: Array) -> States:
        """The states a step later, by the diffusion alone."""
        (raw,) = self._run(_MOVE, self.states.step, self._start(normals, None), ["raw"])
        return States(self.fitted.forward, self.states.step + 1, raw)

    def _prepared(self, normals: Array, jumps: StepJumps | None) -> tuple[int, dict[str, Array], States | None]:
        """The stages that are left of the step, what they are given, and the states at its end if those are known."""
        fitted, step, given = self.fitted, self.states.step, self._start(normals, jumps)
        if fitted.compiled:
            return _MOVE | _ARRIVE, given, None
        raw, gains, jump_gains = self._run(_MOVE, step, given, ["raw", "gains", "jump_gains"], jumps and [jumps])
        known, fit = _numpy_fit(fitted, States(fitted.forward, step + 1, raw), True)
        if jumps:
            _, after_jump = _numpy_fit(fitted, States(fitted.forward, step + 1, raw + jumps.sizes), True)
            fit["fit_after_jump"] = np.vstack(list(after_jump.values()))
        return _ARRIVE, {"raw": raw, "gains": np.vstack([gains, jump_gains]), **fit, **self._departure}, known

    def take(self, normals: Array, jumps: StepJumps | None = None) -> PathPoint:
        """The point that these normals and jumps lead to, with the step's defect."""
        stages, given, known = self._prepared(normals, jumps)
        return _reached(self.fitted, stages, self.states.step, given, known, jumps)

    def branch(self, normals: Array, random: np.random.Generator) -> Array:
        """The defect alone, with jumps of its own. The normals may be those of several copies of all the paths."""
        equation, jumps = self.fitted.simulation.equation, None
        if equation.jumps:
            jumps = equation.derived(PriceJumps).draw(self.length, normals.shape[1], random)
        stages, given, _ = self._prepared(normals, jumps)
        return self._run(stages, self.states.step, given, ["defect"], jumps and [jumps])[0][0]

    def own_jumps(self, stream: Stream, first_block: int) -> StepJumps | None:
        """The jumps of this step on the paths of a stream."""
        states = self.states
        return drawn_jumps(
            self.fitted.simulation.equation, states.forward, states.step, states.count, stream, first_block
        )

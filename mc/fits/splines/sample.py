"""The backward induction of `training.py` for events, a knock-out or jumps, on the steps of `steering.py`.

The fit of a date is the value just after it. A path that a barrier ends starts again from the state of one that is
alive, so that the sample stays where the solution matters however few survive. Its earlier responses stop at the end.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from fdbsde.errors import UnsupportedError
from fdbsde.formulas import Array
from fdbsde.kernels import aligned_zeros, at, kernel
from fdbsde.runtime import checkpoint, shortage

from ...engine.backward import LEAVING
from ...engine.devices import new_reports
from ...engine.events import WORTHLESS
from ...engine.jumps import Leaps, after_step, drawn_leaps
from ...engine.paths import LOGARITHMIC, ForwardScheme, copy
from ...engine.philox import BLOCK, Stream
from ...engine.sampling import PILOT_BLOCKS
from ...engine.simulation import Simulation
from ...engine.states import States, chunk_blocks, drawn
from ...valuation.arrays import Step, leaving_from
from ...valuation.basis import local_size, read_features
from ...valuation.fitted import Fitted
from ...valuation.stepper import Valuation, lay_out, look, work_rows
from ..bases import solve_cells
from ..compiled import Compiled
from .training import accumulate


@kernel
def _accumulate_blocks(
    valuation: Valuation, step: int, raw: Array, responses: Array, sums: Array, space: Array, report: Array
) -> None:
    d, forward = len(valuation.forward.start), valuation.forward
    rows, _ = lay_out(at(space, 0), valuation, at(report, 0))
    for block in range(len(raw)):
        copy(d * BLOCK, at(raw, block * d * BLOCK), rows.raw)
        look(forward, step, rows)
        read_features(valuation.fit, forward.times[step], rows.raw, rows.x, rows.basis)
        accumulate(valuation.fit, step, rows.basis, at(responses, block * BLOCK), at(sums, 0))


def _regress(valuation: Valuation, states: States, responses: Array) -> None:
    """Set the coefficients of the states' time."""
    fit, d, size = valuation.fit, len(states.raw), local_size(valuation.fit) + 1
    blocks = np.ascontiguousarray(states.raw.reshape(d, -1, BLOCK).transpose(1, 0, 2))
    sums, space = np.zeros(fit.cells * size * size), aligned_zeros(work_rows(valuation) * BLOCK)
    _accumulate_blocks(valuation, states.step, blocks, responses, sums, space, new_reports(1, d))
    equations = sums.reshape(-1, size, size)
    solve_cells(equations, states.count, fit.order, len(fit.terms), fit.extras, fit.coefficients[states.step])


def _onward(simulation: Simulation, states: States, stream: Stream) -> States:
    """The sample just after the next time."""
    assert simulation.events is not None
    normals = drawn(stream, 0, states.step, *states.raw.shape)
    later = after_step(states, normals, drawn_leaps(simulation.equation, states, stream))
    if later.step == len(later.forward.times) - 1:
        return later
    after = simulation.events.settle(later.t, later.x, rights=False)
    later, alive = simulation.events.states_after(later, after.x), after.open
    if simulation.bridge:
        alive = alive & simulation.bridge.gauge(later).inside
    if alive.all() or not alive.any():
        return later
    random, raw = np.random.default_rng([stream.seed, stream.purpose, later.step]), later.raw.copy()
    raw[:, ~alive] = raw[:, random.choice(np.flatnonzero(alive), np.count_nonzero(~alive))]
    return States(later.forward, later.step, raw)


def living_states(simulation: Simulation, forward: ForwardScheme, stream: Stream) -> Iterator[Array]:
    """A pilot's states (d, n) at each time, to frame a fit. Prices that an event has wiped out would stretch it."""
    states = States.at_start(forward, PILOT_BLOCKS * BLOCK)
    prices = forward.coordinates[LOGARITHMIC] != 0
    least = np.where(prices, forward.start + math.log(WORTHLESS) / 2, -np.inf)[:, None]
    yield states.x
    for _ in forward.times[1:]:
        states = _onward(simulation, states, stream)
        usual = (states.raw > least).all(axis=0)
        yield states.x[:, usual] if np.count_nonzero(usual) >= BLOCK else states.x


def _backward_states(simulation: Simulation, forward: ForwardScheme, stream: Stream, count: int) -> Iterator[States]:
    """From the last time before maturity down to 0, run again from checkpoints."""
    last = len(forward.times) - 1
    stride, kept = math.isqrt(last), [States.at_start(forward, count)]
    while kept[-1].step + stride < last:
        states = kept[-1]
        for _ in range(stride):
            states = _onward(simulation, states, stream)
        kept.append(states)
    while kept:
        stretch = [kept.pop()]
        while len(stretch) < stride and stretch[-1].step + 1 < last:
            stretch.append(_onward(simulation, stretch[-1], stream))
        yield from reversed(stretch)


def _responses(
    fitted: Fitted, states: States, guide: int, normals: Array, leaps: Leaps | None, later_responses: Array
) -> Array:
    """(2, n): the responses at these states, and the same without the driver there. The fit of the time `guide` gives
    the hedge and a first guess of that driver."""
    weights, found = fitted.backward.weights[LEAVING], np.empty((2, states.count))
    size = BLOCK * chunk_blocks(len(states.raw))
    for first in range(0, states.count, size):
        checkpoint()
        part = slice(first, first + size)
        here = States(states.forward, states.step, states.raw[:, part])
        point = leaving_from(fitted, here, fitted.regressor(States(states.forward, guide, here.raw)))
        step = Step(fitted, point)
        later, defect = step.take(normals[:, part], leaps and leaps.of(part))
        missed = np.where(later.stops, 0.0, later_responses[part] + weights[states.step + 1] * later.f - later.y)
        found[0, part] = point.y + defect + step.gains_not_held(later, normals[:, part])
        found[0, part] += step.discount * later.survival * missed
        found[1, part] = found[0, part] - weights[states.step] * point.f
    return found


def _as_fitted(simulation: Simulation, valuation: Valuation, margin_free: bool) -> Fitted:
    """Without slopes, since the sample does not follow the driver's drift."""
    reference = None
    if valuation.has_reference:
        twin = valuation._replace(fit=valuation.reference, has_reference=False)
        reference = _as_fitted(simulation, twin, margin_free=True)
    driver = simulation.margin_free_driver if margin_free else simulation.driver
    return Fitted(simulation, valuation.forward, valuation.backward, Compiled(valuation), driver, None, reference)


def train_surviving(
    simulation: Simulation, valuation: Valuation, margin_free: bool, stream: Stream, blocks: int
) -> tuple[float, Array]:
    """Fill the valuation's fit from maturity down to time 1. Returns the value at 0 before its driver, and z there."""
    assert simulation.events is not None
    forward, count, d = valuation.forward, blocks * BLOCK, simulation.d
    if lacking := shortage(8.0 * count * d * (4 * math.isqrt(len(forward.times)) + 8)):
        raise UnsupportedError(f"training on {count} paths {lacking}; use fewer, in more replications")
    fitted, undriven = _as_fitted(simulation, valuation, margin_free), np.zeros(count)
    jumps = {*simulation.events.dates, forward.times[-1]}
    for states in _backward_states(simulation, forward, stream, count):
        step, normals = states.step, drawn(stream, 0, states.step, d, count)
        leaps = drawn_leaps(simulation.equation, states, stream)
        with np.errstate(over="ignore", invalid="ignore"):
            found = _responses(fitted, states, step + 1, normals, leaps, undriven)
            if step:
                _regress(valuation, states, found[0])
            # The fit after a jump is a poor guide to the time before it, whose own first fit is better.
            if step and forward.times[step + 1] in jumps:
                found = _responses(fitted, states, step, normals, leaps, undriven)
                _regress(valuation, states, found[0])
        undriven = found[1]
    guess = fitted.regressor(States(forward, 1, states.raw[:, :BLOCK])).z[:, 0]
    return float(undriven.mean()), guess + normals @ (undriven - undriven.mean()) / count / math.sqrt(forward.times[1])

"""The paths that a fit is trained on, forward and then backward in time.

A path that a barrier ends starts again from the state of one that is alive, so that the sample stays where the solution
matters however few survive. The states of a date are those just after its events.
Raw states are log x for a price and x otherwise.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from fdbsde.errors import UnsupportedError
from fdbsde.formulas import Array
from fdbsde.runtime import shortage

from ..engine.devices import CPU, Processor
from ..engine.events import WORTHLESS, Events
from ..engine.jumps import after_jumps
from ..engine.paths import LOGARITHMIC, ForwardScheme, from_blocks, in_blocks
from ..engine.philox import BLOCK, Stream
from ..engine.sampling import PILOT_BLOCKS, started, states, walk
from ..engine.simulation import Simulation
from ..engine.sobol import Draws, at_step
from ..engine.states import States

# Up to so many bytes, a contract's states at all times are kept, which saves running its paths twice.
_KEPT_BYTES = 2**26


def _survivors(simulation: Simulation, events: Events, reached: States, stream: Stream) -> Array:
    """The raw states after the jumps and the events of a time, with the ended paths replaced."""
    later, alive = after_jumps(simulation.equation, reached, stream), np.ones(reached.count, dtype=bool)
    if later.t in events.dates:
        after = events.settle(later.t, later.x)
        later, alive = events.states_after(later, after.x), after.open
    if simulation.bridge:
        alive = alive & events.inside(later.t + simulation.bridge.nudge, later.x)
    if alive.any() and not alive.all():
        random = np.random.default_rng([stream.seed, stream.purpose, later.step])
        later.raw[:, ~alive] = later.raw[:, random.choice(np.flatnonzero(alive), np.count_nonzero(~alive))]
    return later.raw


def _advance(
    simulation: Simulation, forward: ForwardScheme, stream: Draws, steps: range, raw: Any, processor: Processor = CPU
) -> Any:
    """Move blocks of raw states over some steps, in place."""
    events = simulation.events
    if events is None:
        walk(forward, stream, steps.start, steps.stop, raw, processor)
        return raw
    for step in steps:
        drawn = at_step(stream, len(raw), step)
        walk(forward, drawn, step, step + 1, raw)
        acts = simulation.equation.jumps or simulation.bridge or forward.times[step + 1] in events.dates
        if acts and step + 2 < len(forward.times):
            raw[:] = in_blocks(_survivors(simulation, events, States(forward, step + 1, from_blocks(raw)), drawn))
    return raw


def living_states(simulation: Simulation, forward: ForwardScheme, stream: Stream) -> Iterator[Array]:
    """A pilot's states (d, n) at each time, to centre and scale a basis. Wiped-out prices would stretch its range."""
    raw, prices = started(forward, PILOT_BLOCKS), forward.coordinates[LOGARITHMIC] != 0
    least = np.where(prices, forward.start + math.log(WORTHLESS) / 2, -np.inf)[:, None]
    yield states(forward, raw)
    for step in range(len(forward.times) - 1):
        x = states(forward, _advance(simulation, forward, stream, range(step, step + 1), raw))
        if simulation.events:
            solvent = (raw > least).all(axis=1).ravel()
            x = x[:, solvent] if BLOCK <= np.count_nonzero(solvent) < len(solvent) else x
        yield x


def backward_states(
    simulation: Simulation, forward: ForwardScheme, stream: Draws, blocks: int, processor: Processor
) -> Iterator[tuple[int, Any, Any]]:
    """Each time from maturity down to 1, with the raw states (blocks, d, BLOCK) then and a step earlier.

    Gaussian paths without a contract are one array, which the caller moves back. Others run again from checkpoints.
    """
    last, reversible = len(forward.times) - 1, not forward.general and not simulation.events
    bytes_per_time = 8.0 * blocks * BLOCK * (simulation.d + 2)
    working_copies = 12 if simulation.events else 3
    if shortfall := shortage(bytes_per_time * (1 if reversible else 2 * math.isqrt(last) + working_copies)):
        raise UnsupportedError(f"training on {blocks * BLOCK} paths {shortfall}; use fewer, in more replications")
    raw = processor.repeated(started(forward, 1)[0], blocks)
    if reversible:
        walk(forward, stream, 0, last, raw, processor)
        yield from ((here, raw, raw) for here in range(last, 0, -1))
        return

    def later(steps: range, earlier: Any) -> Any:
        return _advance(simulation, forward, stream, steps, processor.copy(earlier), processor)

    # A checkpoint every sqrt(steps) steps holds about 2 sqrt(steps) states at once, for one more run of the paths.
    stride = last if simulation.events and bytes_per_time * last <= _KEPT_BYTES else math.isqrt(last)
    spans, checkpoints = [range(*ends) for ends in pairwise([*range(0, last, stride), last])], [raw]
    for span in spans[:-1]:
        checkpoints.append(later(span, checkpoints[-1]))
    for span in reversed(spans):
        stretch = [checkpoints.pop()]
        for step in span:
            stretch.append(later(range(step, step + 1), stretch[-1]))
        yield from ((step + 1, stretch.pop(), stretch[-1]) for step in reversed(span))

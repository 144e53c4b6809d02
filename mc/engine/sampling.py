"""Blocks of paths from the start, and the pilot: a small sample that shows where paths go and what they pay.

A raw state is what a step moves: the logarithm of a price, and any other coordinate before it is cut to its range.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from fdbsde.formulas import Array, evaluate
from fdbsde.kernels import Pointer, at, kernel, take, work_space
from fdbsde.problem import Equation

from .devices import CPU, Launch, Processor
from .lanes import BLOCK, own, owned, rows_of
from .paths import LOGARITHMIC, LOWER, UPPER, ForwardScheme, advance, exact_step, observe, spare_rows
from .philox import Stream, normals, purpose
from .sobol import Draws, at_step

# What a stream of random numbers is for; different uses are independent. TRAINING paths make a fit, and FRESH ones,
# which it has not seen, give the value. INNER paths start from points on other paths. PLACES are starting points within
# the cubes of the stratified method. SOURCE_ marks the same uses for a component that another one reads. AUDIT paths
# measure a fit's error, and DIRECTIONS its part where the driver curves. SHARE paths choose how much of the hedge to
# hold, and whether to branch. GREEKS paths give the sensitivities.
PILOT, TRAINING, FRESH, INNER, PLACES, SOURCE_TRAINING, SOURCE_PLACES, AUDIT, DIRECTIONS, SHARE, GREEKS = range(11)
# Empirical: enough paths to place a basis, and few beside those of a fit.
PILOT_BLOCKS = 24
# Pilot samples that belong to the problem and not to a run. They have the seed 0, and levels that no run reaches.
SCALE_PILOT, UNSEEN_PILOT, FEATURE_PILOT = (Stream(0, purpose(PILOT, level)) for level in (61, 62, 63))
_CHUNK_BLOCKS = 64


def blocks_for(paths: float) -> int:
    return max(1, -(-int(paths) // BLOCK))


def started(forward: ForwardScheme, blocks: int) -> Array:
    return np.full((blocks, len(forward.start), BLOCK), forward.start[:, None])


@work_space
def _walk_space(space: Pointer, forward: ForwardScheme) -> tuple[tuple[Pointer, Pointer, Pointer], Pointer]:
    x, space = take(space, len(forward.start) * BLOCK)
    draws, space = take(space, len(forward.start) * BLOCK)
    spare, space = take(space, spare_rows(forward) * BLOCK)
    return (x, draws, spare), space


@kernel
def walk_blocks(
    forward: ForwardScheme,
    stream: Stream,
    from_step: int,
    to_step: int,
    raw: Array,
    first: int,
    end: int,
    sums: Array,
    space: Array,
    report: Array,
) -> None:
    """Move the raw states (blocks, d, BLOCK) between two times; backward too, if they are Gaussian."""
    d = len(forward.start)
    (x, draws, spare), _ = _walk_space(own(space), forward)
    for block in owned(first, end):
        moving = at(raw, block * d * BLOCK)
        for step in range(from_step, to_step):
            if forward.general:
                observe(forward, step, moving, x, spare)
            normals(stream, block, step, d, draws)
            advance(forward, step, draws, x, moving, spare)
        # At most one of the two loops runs. This one regenerates each step's normals to undo it, so no path is stored.
        for step in range(from_step - 1, to_step - 1, -1):
            normals(stream, block, step, d, draws)
            exact_step(forward, step, -1.0, draws, moving, spare)


def walk(forward: ForwardScheme, stream: Draws, begin: int, end: int, raw: Any, processor: Processor = CPU) -> None:
    """Move blocks of raw states, in place."""
    if not isinstance(stream, Stream):  # One step's Sobol points take no more memory than the states do.
        way = 1 if end > begin else -1
        for time in range(begin, end, way):
            walk(forward, at_step(stream, len(raw), min(time, time + way)), time, time + way, raw, processor)
        return
    arguments = (forward, stream, begin, end, raw)
    launch = Launch(walk_blocks, arguments, range(len(raw)), _CHUNK_BLOCKS, rows_of(_walk_space, forward))
    processor.execute(launch, len(forward.start))


def _observe_in_place(forward: ForwardScheme, raw: Array) -> Array:
    logarithmic, lower, upper = forward.coordinates[[LOGARITHMIC, LOWER, UPPER], :, None]
    prices = logarithmic != 0
    with np.errstate(all="ignore"):
        if forward.general:
            np.clip(raw, lower, upper, out=raw, where=~prices)
        if prices.any():
            np.exp(raw, out=raw, where=True if prices.all() else prices)
    return raw


def states_of_raw(forward: ForwardScheme, raw: Array) -> Array:
    """The states (d, n) of raw ones (d, n)."""
    return _observe_in_place(forward, raw.copy())


def states(forward: ForwardScheme, raw: Array) -> Array:
    """The states (d, n) of blocks of raw ones."""
    return _observe_in_place(forward, raw.transpose(1, 0, 2).copy().reshape(raw.shape[1], -1))


def pilot(forward: ForwardScheme, stream: Stream, blocks: int = PILOT_BLOCKS) -> Iterator[Array]:
    """Blocks of raw states at each time in turn, from a small sample. The array is reused."""
    raw = started(forward, blocks)
    yield raw
    for step in range(len(forward.times) - 1):
        walk(forward, stream, step, step + 1, raw)
        yield raw


def pilot_states(forward: ForwardScheme, stream: Stream) -> Iterator[Array]:
    """The states (d, n) of a `pilot` at each time in turn."""
    return (states(forward, raw) for raw in pilot(forward, stream))


def running_cost(equation: Equation, t: float, x: Array) -> Array:
    """The driver at y = 0 and z = 0, at the states (d, n)."""
    zero = np.zeros((equation.dimension, 1))
    return evaluate(equation.with_own_readings(equation.driver), t=t, x=x, y=0.0, z=zero, grad=zero)


def finite_or_zero(values: Array) -> Array:
    return np.nan_to_num(values, nan=0.0, posinf=0.0, neginf=0.0)

"""Blocks of paths from the start, and the pilot sample."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from fdbsde.formulas.tree import Array

from ..fits.following import walk_blocks
from .devices import CPU, Launch, Processor
from .paths import LOWER, UPPER, ForwardScheme, from_blocks, spare_rows
from .philox import BLOCK, Stream

# What a stream is for.
PILOT, TRAINING, FRESH, INNER, PLACES, MARGIN_FREE, MARGIN_FREE_PLACES, AUDIT, DIRECTIONS = range(9)
PILOT_BLOCKS = 24


def blocks_for(paths: float) -> int:
    return max(1, -(-int(paths) // BLOCK))


def started(forward: ForwardScheme, blocks: int) -> Array:
    return np.tile(forward.start[:, None], (blocks, 1, BLOCK))


def walk(forward: ForwardScheme, stream: Stream, begin: int, end: int, raw: Any, processor: Processor = CPU) -> None:
    """Move blocks of raw states, in place."""
    d, arguments = len(forward.start), (forward, stream, begin, end, raw)
    processor.execute(Launch(walk_blocks, arguments, range(len(raw)), 64, spare_rows(forward) + 2 * d), d)


def states(forward: ForwardScheme, raw: Array) -> Array:
    """The states (d, n) of blocks of raw ones."""
    rows, (logarithmic, lower, upper) = from_blocks(raw), forward.coordinates[[0, LOWER, UPPER], :, None]
    with np.errstate(all="ignore"):
        return np.where(logarithmic, np.exp(rows), np.clip(rows, lower, upper))


def pilot(forward: ForwardScheme, stream: Stream) -> Iterator[Array]:
    """Blocks of raw states at each time in turn, from a small sample. The array is reused."""
    raw = started(forward, PILOT_BLOCKS)
    yield raw
    for step in range(len(forward.times) - 1):
        walk(forward, stream, step, step + 1, raw)
        yield raw

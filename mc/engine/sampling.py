"""Blocks of paths from the start, and the pilot sample."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from fdbsde.formulas.tree import Array

from ..fits.following import walk_blocks
from .devices import CPU, Launch, Processor
from .paths import LOWER, UPPER, Motion, from_blocks, spare_rows
from .philox import BLOCK, Stream

# What a stream is for.
PILOT, TRAINING, FRESH, INNER, PLACES, MARGIN_FREE, MARGIN_FREE_PLACES, AUDIT, DIRECTIONS = range(9)
PILOT_BLOCKS = 24


def blocks_for(paths: float) -> int:
    return max(1, -(-int(paths) // BLOCK))


def started(motion: Motion, blocks: int) -> Array:
    return np.tile(motion.start[:, None], (blocks, 1, BLOCK))


def walk(motion: Motion, stream: Stream, begin: int, end: int, raw: Any, processor: Processor = CPU) -> None:
    """Move blocks of raw states, in place."""
    d, arguments = len(motion.start), (motion, stream, begin, end, raw)
    processor.execute(Launch(walk_blocks, arguments, range(len(raw)), 64, spare_rows(motion) + 2 * d), d)


def states(motion: Motion, raw: Array) -> Array:
    """The states (d, n) of blocks of raw ones."""
    rows, (logarithmic, lower, upper) = from_blocks(raw), motion.coordinates[[0, LOWER, UPPER], :, None]
    with np.errstate(all="ignore"):
        return np.where(logarithmic, np.exp(rows), np.clip(rows, lower, upper))


def pilot(motion: Motion, stream: Stream) -> Iterator[Array]:
    """Blocks of raw states at each time in turn, from a small sample. The array is reused."""
    raw = started(motion, PILOT_BLOCKS)
    yield raw
    for step in range(len(motion.times) - 1):
        walk(motion, stream, step, step + 1, raw)
        yield raw

"""Running chunks of paths. Chunks are fixed and summed in order, so no result depends on the number of threads."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from fdbsde.faults import fault
from fdbsde.formulas.tree import Array
from fdbsde.problem import Equation
from fdbsde.threads import parallel_map

from .following import Scene, new_report, walk_blocks, work_space
from .paths import LOWER, UPPER, Motion, from_blocks, spare_rows
from .philox import BLOCK, Stream

Result = TypeVar("Result")
# What a stream is for.
PILOT, TRAINING, FRESH, INNER, PLACES, MARGIN_FREE = range(6)
PILOT_BLOCKS = 24


def blocks_for(paths: float) -> int:
    return max(1, -(-int(paths) // BLOCK))


def chunks(count: int, size: int) -> list[tuple[int, int]]:
    return [(first, min(first + size, count)) for first in range(0, count, size)]


def raise_reported(equation: Equation, motion: Motion, report: Array) -> None:
    if report[0] >= 0:
        d = equation.dimension
        raise fault(equation, motion.times[int(report[0])], report[1 : 1 + d], report[1 + d], z=report[2 + d :])


def watched(
    equation: Equation, scene: Scene, count: int, size: int, work: Callable[[int, int, Array, Array], Result]
) -> list[Result]:
    """`work(first, end, space, report)` for each chunk. Raises if a kernel reported a value that is not finite."""
    d = equation.dimension

    def run(chunk: tuple[int, int]) -> Result:
        report = new_report(d)
        result = work(*chunk, work_space(scene), report)
        raise_reported(equation, scene.motion, report)
        return result

    return list(parallel_map(run, chunks(count, size)))


def started(motion: Motion, blocks: int) -> Array:
    return np.tile(motion.start[:, None], (blocks, 1, BLOCK))


def walk(motion: Motion, stream: Stream, begin: int, end: int, raw: Array) -> None:
    """Move blocks of raw states forward, in place."""
    rows = spare_rows(motion) + 2 * len(motion.start)
    list(
        parallel_map(
            lambda chunk: walk_blocks(motion, stream, chunk[0], begin, end, raw[slice(*chunk)], np.empty(rows * BLOCK)),
            chunks(len(raw), 64),
        )
    )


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

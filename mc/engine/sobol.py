"""Scrambled Sobol points, laid along paths by a Brownian bridge so that the best coordinates shape the whole path."""

from __future__ import annotations

import functools
import heapq
import math

import numpy as np
from numpy.typing import NDArray

from fdbsde.errors import InputError
from fdbsde.formulas import Array
from fdbsde.kernels import at, kernel
from fdbsde.runtime import shortage

from .philox import BLOCK, Stream

# The limit of SciPy's table of direction numbers.
_MOST_COORDINATES = 21201


def balanced_blocks(blocks: int) -> int:
    """Round the blocks up to a power of two, since only so many Sobol points cover the cube evenly."""
    return 1 << (blocks - 1).bit_length()


@functools.lru_cache(maxsize=16)
def _halvings(times: bytes) -> NDArray[np.int64]:
    """Rows of the places (left, middle, right) among some times, in the order in which a bridge fills the middles.

    The longest gap is always next, and is cut nearest to its middle in time.
    """
    t, found = np.frombuffer(times), []
    gaps = [(0.0, 0, len(t) - 1)]
    while gaps:
        _, left, right = heapq.heappop(gaps)
        if right - left > 1:
            middle = left + 1 + int(np.abs(t[left + 1 : right] - (t[left] + t[right]) / 2).argmin())
            found.append((left, middle, right))
            heapq.heappush(gaps, (t[left] - t[middle], left, middle))
            heapq.heappush(gaps, (t[middle] - t[right], middle, right))
    return np.array(found, dtype=np.int64).reshape(-1, 3)


@kernel
def _bridge(draws: Array, times: Array, halvings: NDArray[np.int64]) -> Array:
    """`bridged`, for draws (steps, n). Row k holds the path at time k + 1, until it becomes the normal of step k."""
    steps, n = draws.shape
    path, origin = np.empty((steps, n)), np.zeros(n)
    path[-1] = math.sqrt(times[-1] - times[0]) * draws[0]
    for k, (left, middle, right) in enumerate(halvings):
        share = (times[middle] - times[left]) / (times[right] - times[left])
        deviation = math.sqrt(share * (times[right] - times[middle]))
        before, after = at(path, (left - 1) * n) if left else at(origin, 0), at(path, (right - 1) * n)
        here, drawn = at(path, (middle - 1) * n), at(draws, (k + 1) * n)
        for m in range(n):
            here[m] = before[m] + share * (after[m] - before[m]) + deviation * drawn[m]
    for step in range(steps - 1, -1, -1):
        before, here = at(path, (step - 1) * n) if step else at(origin, 0), at(path, step * n)
        scale = 1 / math.sqrt(times[step + 1] - times[step])
        for m in range(n):
            here[m] = scale * (here[m] - before[m])
    return path


def bridged(normals: Array, times: Array) -> Array:
    """Normals (steps, d, n) for the steps between some times, from others of which the first shape the whole path."""
    draws, times = np.ascontiguousarray(normals).reshape(len(normals), -1), np.array(times, dtype=float)
    return _bridge(draws, times, _halvings(times.tobytes())).reshape(normals.shape)


class SobolNormals:
    """Standard normals from the points of one scrambling, in turn."""

    def __init__(self, coordinates: int, random: np.random.Generator) -> None:
        from scipy.stats import qmc

        self._engine = qmc.Sobol(coordinates, seed=random)

    def next(self, count: int) -> Array:
        """The next points: shape (coordinates, count)."""
        from scipy.special import ndtri

        # The points are multiples of 2^-30. Half of that keeps them from 0, whose normal is infinite.
        return ndtri(self._engine.random(count) + 2.0**-31).T


def sobol_stream(stream: Stream, blocks: int, times: Array, d: int) -> Stream:
    """A stream with a table of quasi-random normals. Unlike Philox numbers, these are stored."""
    if blocks != balanced_blocks(blocks):
        raise ValueError(f"Sobol points come in powers of two, not in {blocks} blocks")
    steps = len(times) - 1
    if steps * d > _MOST_COORDINATES or (lacking := shortage(40.0 * blocks * BLOCK * steps * d)):
        cause = f"has {_MOST_COORDINATES} coordinates, not {steps * d}" if steps * d > _MOST_COORDINATES else lacking
        raise InputError(f'sequence = "sobol" {cause}; use fewer steps or paths, or sequence = "philox"')
    points = SobolNormals(steps * d, np.random.default_rng([stream.seed, stream.purpose]))
    normals = points.next(blocks * BLOCK).reshape(steps, d, -1)
    table = bridged(normals, times).reshape(steps, d, blocks, BLOCK)
    return stream._replace(table=np.ascontiguousarray(table.transpose(2, 0, 1, 3)).reshape(blocks, steps, -1))

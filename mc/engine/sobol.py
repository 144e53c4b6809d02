"""Scrambled Sobol points, laid along paths by a Brownian bridge so that the best coordinates shape the whole path."""

from __future__ import annotations

import math
from collections import deque

import numpy as np

from fdbsde.errors import InputError
from fdbsde.formulas import Array
from fdbsde.runtime import shortage

from .philox import BLOCK, Stream

# The limit of SciPy's table of direction numbers.
_MOST_COORDINATES = 21201


def balanced_blocks(blocks: int) -> int:
    """Round the blocks up to a power of two, since only so many Sobol points cover the cube evenly."""
    return 1 << (blocks - 1).bit_length()


def bridged(normals: Array, times: Array) -> Array:
    """Normals (steps, d, n) for the steps between some times, from others of which the first shape the whole path."""
    steps, draws = len(normals), iter(normals)
    path = np.zeros((steps + 1, *normals.shape[1:]))
    path[-1] = math.sqrt(times[-1]) * next(draws)
    gaps = deque([(0, steps)])
    while gaps:
        left, right = gaps.popleft()
        if right - left > 1:
            middle = (left + right) // 2
            share = (times[middle] - times[left]) / (times[right] - times[left])
            deviation = math.sqrt(share * (times[right] - times[middle]))
            path[middle] = path[left] + share * (path[right] - path[left]) + deviation * next(draws)
            gaps += [(left, middle), (middle, right)]
    return np.diff(path, axis=0) / np.sqrt(np.diff(times))[:, None, None]


def sobol_stream(stream: Stream, blocks: int, times: Array, d: int) -> Stream:
    """A stream with a table of quasi-random normals. Unlike Philox numbers, these are stored."""
    from scipy.special import ndtri
    from scipy.stats import qmc

    if blocks != balanced_blocks(blocks):
        raise ValueError(f"Sobol points come in powers of two, not in {blocks} blocks")
    steps = len(times) - 1
    if steps * d > _MOST_COORDINATES or (lacking := shortage(40.0 * blocks * BLOCK * steps * d)):
        cause = f"has {_MOST_COORDINATES} coordinates, not {steps * d}" if steps * d > _MOST_COORDINATES else lacking
        raise InputError(f'sequence = "sobol" {cause}; use fewer steps or paths, or sequence = "philox"')
    engine = qmc.Sobol(steps * d, seed=np.random.default_rng([stream.seed, stream.purpose]))
    # The points are multiples of 2^-30. Half of that keeps them from 0, whose normal is infinite.
    normals = ndtri(engine.random(blocks * BLOCK) + 2.0**-31).T.reshape(steps, d, -1)
    table = bridged(normals, times).reshape(steps, d, blocks, BLOCK)
    return stream._replace(table=np.ascontiguousarray(table.transpose(2, 0, 1, 3)).reshape(blocks, steps, -1))

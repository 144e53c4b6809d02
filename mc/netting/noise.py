"""The random numbers of a block of paths."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from fdbsde.formulas import Array

from ..engine.jumps import PriceJumps
from ..engine.philox import BLOCK, Stream, fill_normals
from ..engine.sobol import SobolNormals, bridged

Seed = tuple[int, ...]
# The last word of a seed, which keeps its uses apart.
_NORMALS, _JUMPS, _EXCURSIONS, INNER = range(4)
# The first normals of the bridge are Sobol points. Later ones move a path too little to gain by it.
_SOBOL_COORDINATES = 256


class Noise(NamedTuple):
    """The `normals` of each step (steps, coordinates, n), and any `jumps` of the logarithms, of the same shape.

    `excursions(coordinate)` gives exponential numbers (steps, 2, n), for below and above. Within a step of variance v,
    a path touches a level on that side if its distances a and b at the two ends have 2 a b < v times that number.
    `odds` are the likelihood ratios of the jumps, if those are drawn more often than they happen.
    """

    normals: Array
    jumps: Array | None
    excursions: Callable[[int], Array]
    odds: Array | float = 1.0

    def in_pairs(self, times: Array) -> Noise:
        """The noise of the same paths, with each two steps between these times as one."""
        roots = np.sqrt(np.diff(times))[:, None, None]
        moves = roots * self.normals
        normals = (moves[::2] + moves[1::2]) / np.hypot(roots[::2], roots[1::2])

        @functools.cache
        def excursions(coordinate: int) -> Array:
            own = self.excursions(coordinate)
            # The chance that the larger of two is exceeded, which makes it exponential again.
            single = np.exp(-np.maximum(own[::2], own[1::2]))
            return -np.log(single * (2 - single))

        return Noise(normals, None if self.jumps is None else self.jumps[::2] + self.jumps[1::2], excursions)


def noise_of(
    normals: Array, times: Array, jumps: PriceJumps | None, seed: Seed, copies: int = 1, fewest_jumps: float = 0.0
) -> Noise:
    """The noise that has these normals. Its excursions are for so many copies of the paths."""
    steps, _, n = normals.shape

    @functools.cache
    def excursions(coordinate: int) -> Array:
        return np.random.default_rng([*seed, coordinate, _EXCURSIONS]).standard_exponential((steps, 2, copies * n))

    if jumps is None:
        return Noise(normals, None, excursions)
    sizes, odds = jumps.of_steps(np.diff(times), n, np.random.default_rng([*seed, _JUMPS]), fewest_jumps)
    return Noise(normals, sizes, excursions, odds)


def scrambling(times: Array, coordinates: int, size: int, seed: Seed) -> Iterator[Array]:
    """The normals of block after block of `size` paths, from one scrambling of Sobol points along a Brownian bridge."""
    random, count = np.random.default_rng([*seed, _NORMALS]), (len(times) - 1) * coordinates
    first = min(count, _SOBOL_COORDINATES)
    points = SobolNormals(first, random)
    while True:
        normals = np.empty((count, size))
        normals[:first] = points.next(size)
        fill_normals(Stream(int(random.integers(2**63)), 0), 0, 0, normals[first:].reshape(-1, 1, BLOCK))
        yield bridged(normals.reshape(-1, coordinates, size), times)

"""The nodes of a walk's levels, for arrays whose last axis runs over the nodes of one level."""

from __future__ import annotations

import functools

import numpy as np
from numpy.typing import NDArray

from fdbsde.formulas import Array

from ..walks.gaussian import GaussianWalk, has_dates_on_levels
from ..walks.law import WalkLaw
from ..walks.sde import SdeWalk


class Levels:
    """The states, the probabilities and the successors of the nodes."""

    def __init__(self, walk: GaussianWalk | SdeWalk) -> None:
        self.walk = walk

    @functools.cached_property
    def law(self) -> WalkLaw:
        return WalkLaw(self.walk)

    @functools.cached_property
    def lateness(self) -> Array:
        """The variance that has passed by each level's time, less that of the walk's moves, in squared moves.

        It is 0 unless a date lies between two levels, and has moved them.
        """
        walk = self.walk
        if isinstance(walk, SdeWalk) or has_dates_on_levels(walk.equation, walk.steps):
            return np.zeros(walk.steps + 1)
        return np.interp(walk.times, *walk.time_change.variance) / walk.move**2 - np.arange(walk.steps + 1)

    @functools.cached_property
    def _roots(self) -> Array:
        """How far each Brownian motion goes in each step."""
        return np.sqrt(np.diff(self.walk.times) / (1 + np.diff(self.lateness)))

    def diffused(self, level: int, values: Array, variance: float) -> Array:
        """Values (..., n) after a diffusion with a small variance in squared moves, which may be negative."""
        cube = values.reshape(*values.shape[:-1], *self.shape(level)).copy()
        for axis in range(-self.walk.d, 0):
            lines = np.moveaxis(cube, axis, 0)
            lines[1:-1] += variance / 8 * np.diff(lines, 2, axis=0)  # Nodes are two moves apart.
        return cube.reshape(values.shape)

    def shape(self, level: int) -> tuple[int, ...]:
        return (self.walk.size(level),) * self.walk.d

    @property
    def start(self) -> int:
        """The number of the start among the nodes of level 0."""
        return self.walk.centre if isinstance(self.walk, SdeWalk) else self.walk.size(0) ** self.walk.d // 2

    def beside_start(self) -> NDArray[np.intp]:
        """The nodes (2, d) of level 0 that lie two moves below and above the start along each axis."""
        walk = self.walk
        strides = walk.stride * walk.size(0) ** np.arange(walk.d)[::-1]
        return np.clip([self.start - strides, self.start + strides], 0, walk.size(0) ** walk.d - 1)

    def states(self, level: int) -> Array:
        """The states (d, n) of a level's nodes."""
        walk = self.walk
        if isinstance(walk, SdeWalk):
            return walk.x[None]
        x = walk.states(level, np.indices(self.shape(level), dtype=float).reshape(walk.d, -1))
        if level == 0:
            x[:, self.start] = walk.equation.dynamics.start  # exp(log x) could fall on the other side of a jump.
        return x

    def probabilities(self, level: int) -> Array:
        """About how likely each node (n,) is."""
        along_axis = self.law.weights(level, np.arange(self.walk.size(level), dtype=float))
        return functools.reduce(np.multiply.outer, [along_axis] * self.walk.d).ravel()

    def probabilities_at(self, level: int, x: Array) -> Array:
        """About how likely a node at each of the states (d, n) would be."""
        return np.nan_to_num(self.law.weights(level, self.walk.indices(level, x))).prod(axis=0)

    def moments(self, level: int, following: Array, with_hedge: bool) -> tuple[Array, Array | None]:
        """The mean (..., n) of the next level's values over each node's successors, and Z (d, ..., n) if wanted."""
        walk, rows = self.walk, following.shape[:-1]
        root = self._roots[level]
        if isinstance(walk, SdeWalk):
            moved = np.concatenate([following, following], axis=-1)
            for row in moved.reshape(-1, moved.shape[-1]):
                walk.gather(level, row)
            down, up = np.split(moved, 2, axis=-1)
            return (up + down) / 2, ((up - down) / (2 * root))[None]
        sums, differences = following.reshape(*rows, *self.shape(level + 1)), list[Array]()
        for later_axes in reversed(range(walk.d)):
            down_nodes, up_nodes = ((..., part, *[slice(None)] * later_axes) for part in (slice(-1), slice(1, None)))
            if with_hedge:
                differences = [each[up_nodes] + each[down_nodes] for each in differences]
                differences.append(sums[up_nodes] - sums[down_nodes])
            sums = sums[up_nodes] + sums[down_nodes]
        hedge = np.reshape(differences, (walk.d, *rows, -1)) / (2**walk.d * root) if with_hedge else None
        return sums.reshape(*rows, -1) / 2**walk.d, hedge

"""A normal approximation to the law of a walk's node at each level. It weighs errors by their likelihood."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from fdbsde.formulas import Array, Node

from .displacement import moved, moving_dates
from .gaussian import GaussianWalk
from .sde import SdeWalk

Levels = NDArray[np.intp] | int
# The moves of an `sde` are tabulated at about this many times.
_TABLES = 16
# The nodes on each side of an interface whose moves can reach an uneven gap.
_UNEVEN = 3
# With this deviation in nodes, the middle node has the whole weight.
_LEAST_SPREAD = 1 / math.sqrt(2 * math.pi)


class WalkLaw:
    """The index of a path's node along each axis, which has the means `middles` and deviations `spreads` by level."""

    def __init__(self, walk: GaussianWalk | SdeWalk) -> None:
        self.walk, levels = walk, np.arange(walk.steps + 1)
        if isinstance(walk, GaussianWalk):
            self._centres, self.spreads = walk.spare + levels / 2, np.sqrt(levels) / 2
            self.middles = self._centres.copy()
            for level, moves in _moving_levels(walk).items():
                t, middle = walk.times[level], self.middles[level : level + 1]
                image = self.indices(level, moved(moves, t, self.states(level, middle)[0]))
                self.middles[level + 1 :] += np.nan_to_num(image - middle, posinf=0.0, neginf=0.0)
        else:
            self.middles, self.spreads = _linear_noise(walk)

    def relative_density(self, levels: Levels, indices: Array) -> Array:
        """The density at these indices, as a share of its largest value."""
        return np.exp(-0.5 * ((indices - self.middles[levels]) / np.maximum(self.spreads[levels], _LEAST_SPREAD)) ** 2)

    def weights(self, levels: Levels, indices: Array) -> Array:
        """The approximate probability of the node at each index: the normal density, which is at most 1."""
        return self.relative_density(levels, indices) * _LEAST_SPREAD / np.maximum(self.spreads[levels], _LEAST_SPREAD)

    def states(self, levels: Levels, indices: Array, axis: int = 0) -> Array:
        """The states (d, ...) at these indices along one axis, and in the middle of the others."""
        walk = self.walk
        if isinstance(walk, SdeWalk):
            return walk.states(0, indices)[None]
        moves = 2 * walk.move * (indices - self._centres[levels])
        places = np.array(
            [mean[levels] + row[axis] * moves for mean, row in zip(walk.means.T, walk.time_change.root, strict=True)]
        )
        with np.errstate(over="ignore"):
            return np.exp(places) if walk.nodes.logarithmic else places

    def indices(self, levels: Levels, x: Array) -> Array:
        """The inverse of `states` in one dimension, where there is noise. Beyond the nodes of an `sde` it is NaN."""
        walk = self.walk
        if isinstance(walk, SdeWalk):
            return walk.indices(0, x) + 0 * levels
        with np.errstate(all="ignore"):
            moves = (np.log(x) if walk.nodes.logarithmic else x) - walk.means[levels, 0]
            return self._centres[levels] + moves / (2 * walk.move * walk.time_change.root[0, 0])


def _moving_levels(walk: GaussianWalk | SdeWalk) -> dict[int, list[Node]]:
    """By level, the formulas of the new state for the events there that move it."""
    dates = walk.equation.derived(moving_dates)
    return {level: dates[walk.times[level]] for level in walk.date_levels if walk.times[level] in dates}


def _linear_noise(walk: SdeWalk) -> tuple[Array, Array]:
    """The mean and the deviation of an `sde`'s index at each level, with its drift linearised about the mean.

    With shift(j) and move(j) the mean and the deviation of one step from index j, the mean m and the variance v follow
        m <- m + shift(m),    v <- (1 + shift'(m))^2 v + move(m)^2.
    """
    numbers, dt = np.arange(len(walk.x)), walk.move**2
    middles, variances = np.full(walk.steps + 1, float(walk.centre)), np.zeros(walk.steps + 1)
    moving = _moving_levels(walk)
    ordinary = walk.model.times[walk.model.shares == 0]
    for levels in np.array_split(np.arange(walk.steps), min(_TABLES, walk.steps)):
        t = walk.times[levels[len(levels) // 2]]
        t = ordinary[np.argmin(np.abs(ordinary - t))] if len(ordinary) else t
        drift, noise = np.nan_to_num(walk.model.formula(t, walk.x))
        down, up = (np.interp(walk.x + drift * dt + side * noise * walk.move, walk.x, numbers) for side in (-1, 1))
        shifts, moves = (up + down) / 2 - numbers, (up - down) / 2
        stretches = np.clip(1 + np.gradient(shifts), 0, 2) ** 2
        # Near an interface the gaps are uneven, and each node is taken to be a move from the next.
        for node in walk.interfaces:
            near = slice(max(node - _UNEVEN, 0), node + _UNEVEN + 1)
            gaps = np.maximum(np.abs(noise[near]) * walk.move, np.abs(drift[near]) * dt).clip(np.finfo(float).tiny)
            shifts[near], moves[near], stretches[near] = drift[near] * dt / gaps, noise[near] * walk.move / gaps, 1
        for level in levels:
            middle = middles[level]
            if level in moving:
                image = moved(moving[level], walk.times[level], walk.states(level, np.array([middle])))
                middle = np.interp(np.nan_to_num(image[0]), walk.x, numbers)
            node = min(max(round(middle), 0), len(numbers) - 1)
            middles[level + 1] = middle + shifts[node]
            variances[level + 1] = min(variances[level] * stretches[node] + moves[node] ** 2, len(numbers) ** 2)
    return middles, np.sqrt(variances)

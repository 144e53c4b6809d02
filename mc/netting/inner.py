"""The normals of inner scenarios, which are drawn most densely where the tails of the change of value lie.

Each outer path has a direction among the normals, in which its value changes fastest. Along it the scenarios are
stratified, and they gather near both tails. In every direction they are wider than their law, so that a rare large loss
is met. Their weights undo all this.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from fdbsde.formulas import Array

from .noise import Seed

# Along the direction, half of the scenarios have this deviation, which reaches the edge of the tables. The others lie
# around the mean of each tail, with the second.
_WIDE, _NARROW = 1.7, 0.6
# A score within this distance of the quantile lies on it.
ON_QUANTILE = 1e-12


def normal_shortfall(level: float) -> float:
    """The expected shortfall of a standard normal."""
    return math.exp(-(float(ndtri(level)) ** 2) / 2) / math.sqrt(2 * math.pi) / (1 - level)


class Directed(NamedTuple):
    """The normals of scenario j of outer path i are the shared ones plus `amounts[i, j]` times its direction.

    `weights` (outer paths, count) are likelihood ratios.
    """

    amounts: Array
    weights: Array


class InnerNormals:
    """So many scenarios, in two independent and antithetic halves. A direction lies among the first `steered` normals.

    Attributes
    ----------
    shared : (size, count), the normals before any direction is taken.
    scores : (count,), the normals along the direction.
    """

    def __init__(self, seed: Seed, level: float, count: int, size: int, steered: int) -> None:
        random, centre = np.random.default_rng([*seed, size]), normal_shortfall(level)
        self._steered, self._width = steered, 1 + 1 / steered

        def uniforms(rows: int, strata: int) -> Array:
            return (
                random.permuted(np.tile(np.arange(strata), (rows, 1)), axis=1) + 1 - random.random((rows, strata))
            ) / strata

        normals, scores = [], []
        for _ in range(2):
            drawn = ndtri(uniforms(size, count // 4) / 2) * random.choice([-1, 1], (size, count // 4))
            wide, narrow = uniforms(2, count // 8)
            along = np.append(_WIDE * ndtri(wide / 2), centre + _NARROW * ndtri(narrow * (1 - 1e-12)))
            # The nearest moves to the quantile, which makes the value at risk exact if the change is monotone in the
            # score. It stays on its own side, or else the tail's weight would be biased, in both halves alike.
            gaps = np.abs(along) - ndtri(level)
            nearest = np.abs(gaps).argmin()
            along[nearest] = ndtri(level) + math.copysign(ON_QUANTILE / 2, gaps[nearest])
            normals += [drawn, -drawn]
            scores += [along, -along]
        self.shared, self.scores = np.hstack(normals), np.concatenate(scores)
        self._squares = (self.shared[:steered] ** 2).sum(axis=0)
        self.shared[:steered] *= self._width

        def density(mean: float, deviation: float) -> Array:
            return np.exp(-(((self.scores - mean) / deviation) ** 2) / 2) / deviation

        drawn_density = density(0, _WIDE) / 2 + (density(centre, _NARROW) + density(-centre, _NARROW)) / 4
        self._ratios = density(0, 1) / drawn_density * self._width ** (steered - 1)

    def directed(self, directions: Array) -> Directed:
        """The scenarios of outer paths with these unit directions (steered, outer paths)."""
        along = directions.T @ self.shared[: self._steered]
        across = self._squares - (along / self._width) ** 2
        return Directed(self.scores - along, self._ratios * np.exp(-(self._width**2 - 1) / 2 * across))

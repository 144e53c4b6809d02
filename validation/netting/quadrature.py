"""Means of positive parts, and quantiles, of a function that is known on a weighted grid.

A sum over an even grid is very accurate for a smooth integrand, but not across a kink or a jump. So each node's value
is spread over about a cell by a Gaussian kernel of sixth order, whose low moments vanish and so add almost no bias.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ..exact import Array

# In cells. A narrower kernel lets the grid show through, and a wider one has more bias.
_KERNEL_WIDTH = 0.75


def normal_weights(scores: Array) -> Array:
    weights = np.exp(-(scores**2) / 2)
    return weights / weights.sum()


def time_nodes(ends: Sequence[float], count: int) -> Iterator[tuple[float, float]]:
    """Times and weights for an integral from 0 whose integrand may behave as a root of time beside each end."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    angles = np.pi / 2 * nodes
    for low, high in itertools.pairwise(sorted({0.0, *ends})):
        times = low + (high - low) * (1 + np.sin(angles)) / 2
        yield from zip(times, (high - low) * np.pi / 4 * np.cos(angles) * weights, strict=True)


class Spread(NamedTuple):
    """Values at the nodes of a grid, and the width of the kernel at each."""

    values: Array
    widths: Array

    @classmethod
    def of(cls, values: Array, axes: int) -> Spread:
        """Spread values along their last `axes`."""
        slopes = np.sqrt(sum(np.gradient(values, axis=-1 - axis) ** 2 for axis in range(axes)))
        return cls(values, np.maximum(_KERNEL_WIDTH * slopes, 1e-12))

    def less(self, amount: Array) -> Spread:
        return Spread(self.values - amount, self.widths)

    def opposite(self) -> Spread:
        return Spread(-self.values, self.widths)

    def reshape(self, *shape: int) -> Spread:
        return Spread(self.values.reshape(shape), self.widths.reshape(shape))

    def _scores(self) -> tuple[Array, Array]:
        scores = np.clip(self.values / self.widths, -9, 9)
        return scores, np.exp(-(scores**2) / 2) / np.sqrt(2 * np.pi)

    def is_positive(self) -> Array:
        """The smoothed indicator of a value above 0."""
        scores, density = self._scores()
        return ndtr(scores) + density * scores * (7 - scores**2) / 8

    def positive_part(self) -> Array:
        """The smoothed larger of the value and 0."""
        if self.values.max() <= 0:
            return np.zeros_like(self.values)
        scores, density = self._scores()
        return self.values * ndtr(scores) + self.widths * density * (3 + scores**2) / 8

    def quantile(self, weights: Array, share: float) -> Array:
        """The quantile (n, 1) of each row of values (n, m), by Newton's method from the nearest node."""
        order = np.argsort(self.values, axis=1)
        rank = np.argmax(np.take_along_axis(weights, order, 1).cumsum(axis=1) >= share, axis=1, keepdims=True)
        nearest = np.take_along_axis(order, rank, 1)
        found, reach = (np.take_along_axis(each, nearest, 1) for each in self)
        for _ in range(3):
            beyond = self.less(found)
            scores, density = beyond._scores()
            kernel = density * (15 + scores**2 * (scores**2 - 10)) / (8 * self.widths)
            excess = (weights * beyond.is_positive()).sum(axis=1, keepdims=True) - (1 - share)
            slope = np.maximum((weights * kernel).sum(axis=1, keepdims=True), 1e-100)
            found = found + np.clip(excess / slope, -reach, reach)
        return found

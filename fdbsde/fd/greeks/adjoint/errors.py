"""The errors of the derivatives in one direction: by the rule of `SolvedLevels.sensitivity`, on arrays.

That rule is not enough for a narrow bucket where the solution has a free boundary, or the driver a kink. On a grid,
such a boundary stands still and then crosses a node at once, so the masses come in spikes. A bucket that lies between
the spikes of all grids converges smoothly to a wrong value. The buckets around it hold the spikes, and show the error.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ....formulas.tree import Array
from ....solving.extrapolation import LEVELS_NEEDED
from ...hierarchy import SolvedGrids
from ..swings import swings
from .directions import Direction

# The second differences in a tangent magnify the rounding of u about as a bump by this share of the scale would.
_ROUNDING_STEP = 1e-3
# Quotes are neighbours within this share of the maturity. The error of each is at least so many times their mean last
# change. Both are empirical, from `validation/greeks/buckets.py`.
_NEIGHBOURHOOD, _POOLED_SAFETY = 0.1, 2.0
# With fewer neighbours than this, the spikes may miss them all.
_ENOUGH_NEIGHBOURS = 5
# Changes that shrink by less than this from level to level bound nothing, as in `solving.sequences`.
_SLOWEST_SHRINK = 2**0.25


class Slopes(NamedTuple):
    """The derivatives in m numbers on each of the last levels (levels, m), and a bound on their `kinks` in each."""

    values: Array
    kinks: Array


class _Neighbours:
    """For each quote, those near it in time on which the value depends, at the same state."""

    def __init__(self, times: Array, maturity: float, matters: Array) -> None:
        reach = _NEIGHBOURHOOD * maturity
        self._first, self._last = times.searchsorted(times - reach), times.searchsorted(times + reach, side="right")
        self._matters = matters
        self.counts = self._sums(matters)

    def _sums(self, numbers: Array) -> Array:
        running = np.nan_to_num(numbers, posinf=0.0).reshape(len(self._first), -1).cumsum(axis=0)
        running = np.vstack([np.zeros_like(running[0]), running])
        return (running[self._last] - running[self._first]).ravel()

    def mean(self, numbers: Array) -> Array:
        return self._matters * self._sums(numbers) / np.maximum(self.counts, 1)


def errors_of(values: Array, slopes: Slopes, scales: Array, direction: Direction, judge: SolvedGrids) -> Array:
    """The errors of the `values` (m,) that are reported, from the `slopes` on the levels of `judge`."""
    hierarchy, pde, unseen = judge.hierarchy, judge.hierarchy.pde, swings(judge)
    distances = judge.distance(values, slopes.values, judge.found.levels[-1].rounding / (_ROUNDING_STEP * scales))
    shares = np.ones_like(values)
    has_spikes = pde.has_free_boundary or pde.has_sharp_kinks or pde.moving_barrier or not pde.linear
    if direction.buckets and has_spikes and len(slopes.values) >= LEVELS_NEEDED:
        sizes = np.nan_to_num(np.abs(slopes.values[-1]), posinf=0.0)
        neighbours = _Neighbours(direction.buckets.times, pde.equation.maturity, 1.0 * (sizes > 0))
        distances = _with_spikes(distances, values, slopes.values, neighbours)
        # Buckets whose spikes show share what is unresolved, in proportion to their derivatives.
        shares = np.where(neighbours.counts >= _ENOUGH_NEIGHBOURS, sizes / (sizes.sum() or 1.0), 1.0)
    errors = hierarchy.caution * distances + slopes.kinks + (unseen.unresolved * shares + unseen.truncation) / scales
    # NaN would say that the error was not estimated.
    return np.where(np.isnan(errors), math.inf, errors)


@np.errstate(all="ignore")
def _with_spikes(distances: Array, reported: Array, levels: Array, neighbours: _Neighbours) -> Array:
    """The distances to the limit, raised to what the neighbours show.

    A bucket that has a spike on the finest grid seems to diverge. Its changes are then taken to shrink as theirs do.
    """
    changes = np.diff(levels, axis=0)
    shrink = np.minimum(np.sqrt(neighbours.mean(np.abs(changes[-3])) / neighbours.mean(np.abs(changes[-1]))), 2)
    tails = np.abs(reported - levels[-1]) + 2 * np.abs(changes[-2:]).max(axis=0) / (shrink - 1)
    distances = np.where((distances == math.inf) & (shrink > _SLOWEST_SHRINK), tails, distances)
    # The last change between values that are extrapolated at second order.
    last_change = np.abs(4 * changes[-1] - changes[-2]) / 3
    return np.maximum(distances, _POOLED_SAFETY * neighbours.mean(last_change))

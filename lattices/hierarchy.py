"""The Greeks at the start, and their errors, from those of the last few lattices."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fdbsde.formulas import Array
from fdbsde.solving import LEVELS_NEEDED, LEVELS_READ, Convergence, Hierarchy, distance_to_limit


class Greeks(NamedTuple):
    """Of one lattice.

    Attributes
    ----------
    values : (m,), delta and then any gamma.
    doubts : (m,), bounds on the errors that the differences between lattices may not show.
    jumps : (d,), how far delta may be off because the start is on the wrong side of a free boundary.
    one_sided : whether a boundary is so near that coarser lattices say nothing of the error's leading term.
    """

    values: Array
    doubts: Array
    jumps: Array
    one_sided: bool = False


class Refined(NamedTuple):
    """Solved lattices, whose data each have their `greeks`."""

    hierarchy: Hierarchy
    found: Convergence

    @property
    def numbers(self) -> range:
        """Of the last levels."""
        return range(self.found.finest + 1 - min(len(self.found.levels), LEVELS_READ), self.found.finest + 1)

    @property
    def greeks(self) -> list[Greeks]:
        return [level.data.greeks for level in self.found.levels[-LEVELS_READ:]]

    def extrapolated(self, values: Sequence[Array]) -> Array:
        """Numbers of the last levels, combined as their values were."""
        limit = self.found.limit
        if not limit.gain or self.greeks[-1].one_sided:
            return values[-1]
        return values[-1] + limit.gain * (values[-1] - values[-1 - limit.back])

    def distance(self, reported: Array, values: Array, noise: Array | float) -> Array:
        """A bound on how far numbers (m,) are from the limit of those of the last levels (levels, m)."""
        if len(values) < LEVELS_NEEDED:
            return np.full_like(reported, math.inf)
        sizes = [self.hierarchy.resolution(number) for number in self.numbers]
        return distance_to_limit(reported, values, sizes, noise)


def with_errors(solved: Refined, judge: Refined | None) -> tuple[Array, Array]:
    """The Greeks of `solved`, and their errors by the levels of `judge`, which may be the same. NaN without one."""
    greeks = solved.extrapolated([each.values for each in solved.greeks])
    if judge is None:
        return greeks, greeks * math.nan
    values = np.array([each.values for each in judge.greeks])
    return greeks, judge.distance(greeks, values, judge.greeks[-1].doubts)

"""The limit of values from ever finer grids, and a bound on its error.

Each grid is twice as fine as the one before. The order that a scheme declares is used only once the values show it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

LEVELS_NEEDED = 4


class Limit(NamedTuple):
    """`value` is the last value plus `gain` times the last change. `order` is the one observed, or NaN."""

    value: float
    error: float
    gain: float
    order: float


def _changes(values: Sequence[float]) -> list[float]:
    return [after - before for before, after in pairwise(values)]


def _ratios(changes: Sequence[float]) -> list[float]:
    return [before / after if after else math.inf for before, after in pairwise(changes)]


def limit(values: Sequence[float], noise: float, smooth: bool) -> Limit:
    """Extrapolate if the values converge at order 2 or 1, and bound what is left.

    Changes below `noise` are rounding. `smooth` says that theory gives the error an expansion in powers of the mesh
    size; without that, a regular look may be chance, and must last longer to be believed.
    """
    changes = _changes(values)
    ratios = _ratios(changes)
    order = math.log2(ratios[-1]) if ratios and 0 < ratios[-1] < math.inf else math.nan
    if len(values) < LEVELS_NEEDED:
        return Limit(values[-1], math.inf, 0.0, order)
    for factor in (4, 2):
        if abs(ratios[-1] / factor - 1) < 0.2 and abs(ratios[-2] / factor - 1) < 0.5:
            gain = 1 / (factor - 1)
            improved = [value + gain * change for value, change in zip(values[1:], changes, strict=True)]
            return Limit(improved[-1], _remainder(_changes(improved), factor, smooth), gain, order)
    return Limit(values[-1], _tail(changes, noise), 0.0, order)


def _remainder(changes: Sequence[float], factor: int, smooth: bool) -> float:
    """The error of the last extrapolated value, from the changes between extrapolated values."""
    last, before = abs(changes[-1]), abs(changes[-2])
    regular = [0.7 < ratio / factor**2 < 1.4 for ratio in _ratios(changes)[::-1]]
    if factor == 4 and regular[0] and (smooth or regular[1:2] == [True]):
        return max(last, before / 16) / (4 if regular[1:2] == [True] else 2)
    return max(2 * last, before / (4 if smooth else 2) * 4 / factor)


def _tail(changes: Sequence[float], noise: float) -> float:
    """The sum of all changes still to come, if they shrink no faster than they have lately."""
    oldest, before, last = (abs(change) for change in changes[-3:])
    if max(before, last) <= noise:
        return max(before, last)
    recent = max(last, before / 2)
    shrink = min(2.0, math.sqrt(max(oldest, before) / max(last, noise)))
    return 2 * recent / (shrink - 1) if shrink > 1.1 else math.inf

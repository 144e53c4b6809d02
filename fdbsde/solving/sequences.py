"""The errors of many numbers at once, such as Greeks, from their values on the last few of ever finer grids.

Nothing refines until these converge regularly, as it does for the value. So the bound holds at any order from 1 up, and
below that while the changes shrink; at second order it is some tens of times the true error.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..formulas.tree import Array
from ..runtime.jit import inner, kernel

# More levels than these are too coarse to say anything of the last.
LEVELS_READ = 4
# The factor on the sum of the changes still to come. Empirical, from `validation/greeks`.
_SAFETY = 2.0
# The least order at which changes that have one sign are taken to shrink. Slower ones bound nothing.
_LEAST_ORDER = 0.25
# Changes within this many times the noise show no trend.
_TRENDLESS = 10.0


def distance_to_limit(reported: Array, values: Array, resolutions: Sequence[float], noise: Array | float) -> Array:
    """A bound on how far the `reported` numbers (m,) are from the limit of `values` (four or more levels, m).

    It is their distance from the last extrapolation at second order, and the tail of the changes between those.
    `noise` is what rounding adds to each, and a part of the bound. If resolutions grow by g a level, the tail is
    max(last change, change before / g^2) / (g - 1), which sums the changes still to come at first order.
    """
    sizes, each = np.array(resolutions, dtype=float), np.zeros(len(reported)) + noise
    return distances_to_limit(np.array(reported, dtype=float), np.array(values, dtype=float, order="C"), sizes, each)


@kernel
def distances_to_limit(reported: Array, values: Array, resolutions: Array, noise: Array) -> Array:
    """The loop of `distance_to_limit`. For each number: |reported - last extrapolation| + _SAFETY * tail + noise."""
    growth, bounds = math.sqrt(resolutions[-1] / resolutions[-3]), np.empty(len(reported))
    for k in range(len(reported)):
        oldest, before, last = (
            _improved(values, resolutions, -3, k),
            _improved(values, resolutions, -2, k),
            _improved(values, resolutions, -1, k),
        )
        earlier_change, latest_change = abs(before - oldest), abs(last - before)
        # A change can be small by chance, so it counts as at least the one before, shrunk at second order.
        tail = max(latest_change, earlier_change / growth**2) / (growth - 1)
        # The extrapolated values converge more slowly than at first order, so the tail may be longer.
        if latest_change * growth > earlier_change:
            tail = max(tail, _slow_tail(values, k, growth, noise[k]))
        distance = abs(reported[k] - last) + _SAFETY * tail + noise[k]
        bounds[k] = math.inf if math.isnan(distance + earlier_change) else distance
    return bounds


@inner
def _improved(values: Array, resolutions: Array, level: int, k: int) -> float:
    """Richardson's extrapolation of number k at second order, from a level and the one before."""
    gain = 1 / ((resolutions[level] / resolutions[level - 1]) ** 2 - 1)
    return float(values[level, k] + gain * (values[level, k] - values[level - 1, k]))


@inner
def _slow_tail(values: Array, k: int, growth: float, noise: float) -> float:
    """The changes still to come, if all so far have one sign and shrink below first order; else 0."""
    last = values[-1, k] - values[-2, k]
    for level in range(1, len(values)):
        if not (values[level, k] - values[level - 1, k]) * math.copysign(1, last) > _TRENDLESS * noise:
            return 0.0
    shrink = max(math.sqrt((values[-3, k] - values[-4, k]) / last), (values[-2, k] - values[-3, k]) / last)
    if not shrink < growth:
        return 0.0
    return abs(last) / (shrink - 1) if shrink > growth**_LEAST_ORDER else math.inf

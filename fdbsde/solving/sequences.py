"""The errors of many numbers at once, such as Greeks, from their values on the last few of ever finer grids.

Nothing refines until these converge regularly, as it does for the value. So the bound holds at any order from 1 up, and
below that while the changes shrink; at second order it is some tens of times the true error.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..formulas.tree import Array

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
    `noise` is what rounding adds to each, and a part of the bound.
    """
    sizes = np.array(resolutions, dtype=float) ** -2
    gains = sizes[1:] / (sizes[:-1] - sizes[1:])
    improved = values[1:] + gains[:, None] * (values[1:] - values[:-1])
    changes = improved[1:] - improved[:-1]
    lengths, growth = np.abs(changes), math.sqrt(resolutions[-1] / resolutions[-3])
    # A change can be small by chance, so it counts as at least the one before, shrunk at second order.
    tail = np.maximum(lengths[-1], lengths[-2] / growth**2) / (growth - 1)
    slow = lengths[-1] * growth > lengths[-2]
    if slow.any():
        tail = np.where(slow, np.maximum(tail, _slow_tail(values, growth, noise)), tail)
    found: Array = np.abs(reported - improved[-1]) + _SAFETY * tail + noise
    return np.where(np.isnan(found), math.inf, found)


def _slow_tail(values: Array, growth: float, noise: Array | float) -> Array:
    """The changes still to come, where all so far have one sign and shrink below first order; else 0."""
    changes = values[1:] - values[:-1]
    trend = np.all(changes * np.sign(changes[-1]) > _TRENDLESS * noise, axis=0)
    with np.errstate(all="ignore"):
        shrink = np.maximum(np.sqrt(changes[-3] / changes[-1]), changes[-2] / changes[-1])
        tail = np.where(shrink > growth**_LEAST_ORDER, np.abs(changes[-1]) / (shrink - 1), math.inf)
    return np.where(trend & (shrink < growth), tail, 0.0)

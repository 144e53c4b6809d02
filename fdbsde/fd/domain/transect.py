"""The points along one coordinate at which the coefficients are sampled to size a domain, and what is found there.

They run from the start down (side 0) and up (side 1). A drift is outward if it points away from the start.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...formulas.tree import Array
from ...runtime.jit import inner, kernel

# Squares of the state must stay finite.
_LARGEST_LOG = 340.0
_OFFSETS = np.concatenate([[0.0], np.geomspace(1e-10, 1, 170)])
# The offsets of the points, with each midpoint between its two; and what they become toward an open end and a bound.
_PLACES = np.interp(np.arange(2 * len(_OFFSETS) - 1) / 2, np.arange(len(_OFFSETS)), _OFFSETS)
_TO_OPEN_END, _TO_BOUND = np.expm1(100 * _PLACES), -np.expm1(-30 * _PLACES)
# The rows of a side's coefficients: their means and their maxima over time.
MEAN_VARIANCE, PEAK_VARIANCE, MEAN_OUTWARD, PEAK_OUTWARD = range(4)


class Transect(NamedTuple):
    """Points (2, n) going down and up from the start, and the midpoints between them where coefficients are read.

    `bounds` is the range of the coordinate, and `scale` a typical move.
    """

    points: Array
    middles: Array
    bounds: tuple[float, float]
    logarithmic: bool
    scale: float


@kernel
def transect_from(start: float, bounds: tuple[float, float], logarithmic: bool, scale: float) -> Transect:
    """Points that spread geometrically from the start, and approach a finite bound geometrically too."""
    points, middles = np.empty((2, len(_OFFSETS))), np.empty((2, len(_OFFSETS) - 1))
    furthest_log = _LARGEST_LOG - abs(math.log(start)) if logarithmic else 0.0
    for k in range(len(_PLACES)):
        target = middles if k % 2 else points
        if logarithmic:
            factor = math.exp(furthest_log * _PLACES[k])
            target[0, k // 2], target[1, k // 2] = start / factor, start * factor
            continue
        for side in range(2):
            bound = bounds[side]
            if math.isinf(bound):
                target[side, k // 2] = start + math.copysign(scale, bound) * _TO_OPEN_END[k]
            else:
                target[side, k // 2] = bound if k == len(_PLACES) - 1 else start + (bound - start) * _TO_BOUND[k]
    return Transect(points, middles, bounds, logarithmic, scale)


@inner
def unit_at(transect: Transect, side: int, i: int) -> float:
    """The size of the coordinate at a midpoint: a price itself, or else a typical move."""
    return transect.middles[side, i] if transect.logarithmic else transect.scale


@inner
def larger(a: float, b: float) -> float:
    """`max`, but it passes a NaN on."""
    return a if a > b or a != a else b


@kernel
def envelope(samples: Array, weights: Array, pushes: Array) -> Array:
    """The coefficients (side, row, n), from weighted samples (m, variance or drift, side, n) and outward pushes."""
    rows = np.empty((2, 4, samples.shape[3]))
    for side in range(2):
        for i in range(samples.shape[3]):
            mean_variance = mean_outward = 0.0
            peak_variance = peak_outward = -np.inf
            for k in range(len(weights)):
                variance, outward = samples[k, 0, side, i], (2 * side - 1) * samples[k, 1, side, i] + pushes[side, i]
                mean_variance += weights[k] * variance
                mean_outward += weights[k] * larger(outward, 0.0)
                peak_variance, peak_outward = larger(peak_variance, variance), larger(peak_outward, outward)
            rows[side, MEAN_VARIANCE, i], rows[side, PEAK_VARIANCE, i] = mean_variance, peak_variance
            rows[side, MEAN_OUTWARD, i], rows[side, PEAK_OUTWARD, i] = mean_outward, peak_outward
    return rows

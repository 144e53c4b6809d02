"""Many quadratic splines at once, each of a feature of its own. A row of `places` is a feature in units of its cells.

The splines are the uniform B-splines on [0, cells], continued linearly beyond.
"""

from __future__ import annotations

import math

import numpy as np

from fdbsde.formulas import Array
from fdbsde.kernels import Pointer, at, inner, kernel

# Over a smaller share of a cell, a second difference is rounding.
_LEAST_DEVIATION = 1e-6


@inner
def _locate(place: float, cells: int) -> tuple[int, float, float]:
    """The cell, the share of it that lies below the place, and the distance beyond all cells. NaN counts as 0."""
    inside = min(place, float(cells)) if place > 0 else 0.0
    cell = min(int(inside), cells - 1)
    return cell, inside - cell, place - inside


@inner
def _weights(share: float, beyond: float) -> tuple[float, float, float]:
    """The three B-splines that are not 0 in a cell, at the `share` s of it: (1 - s)^2 / 2, 1 - the others, s^2 / 2.

    Each continues along its tangent for the distance `beyond` the outermost cell.
    """
    first = 0.5 * (1 - share) ** 2 + beyond * (share - 1)
    last = 0.5 * share**2 + beyond * share
    return first, 1 - first - last, last


@kernel
def _evaluate(coefficients: Array, places: Array, values: Array, slopes: Array) -> None:
    """Add to `values`, which has a row for each spline or one for their sum. `slopes` may have no rows."""
    count, cells = places.shape[1], coefficients.shape[1] - 2
    for j in range(len(places)):
        own, place = at(coefficients, j * (cells + 2)), at(places, j * count)
        value, slope = at(values, j % len(values) * count), at(slopes, j * count if len(slopes) else 0)
        for m in range(count):
            cell, share, beyond = _locate(place[m], cells)
            left_slope, second_difference = own[cell + 1] - own[cell], own[cell + 2] - 2 * own[cell + 1] + own[cell]
            left_value, slope_here = own[cell] + 0.5 * left_slope, left_slope + share * second_difference
            value[m] += left_value + 0.5 * share * (left_slope + slope_here) + beyond * slope_here
            if len(slopes):
                slope[m] = slope_here


@inner
def _value_at(own: Pointer, place: float, cells: int) -> float:
    cell, share, beyond = _locate(place, cells)
    first, middle, last = _weights(share, beyond)
    return first * own[cell] + middle * own[cell + 1] + last * own[cell + 2]


@kernel
def _add_bends(coefficients: Array, places: Array, deviations: Array, moves: Array, total: Array) -> None:
    """Add each spline's second Hermite term, from three points of Gauss's rule. All lengths are in cells."""
    count, cells = places.shape[1], coefficients.shape[1] - 2
    for j in range(len(places)):
        own, place = at(coefficients, j * (cells + 2)), at(places, j * count)
        deviation, move = at(deviations, j * count), at(moves, j * count)
        for m in range(count):
            if deviation[m] > _LEAST_DEVIATION:
                reach = math.sqrt(3) * deviation[m]
                outer = _value_at(own, place[m] + reach, cells) + _value_at(own, place[m] - reach, cells)
                total[m] += (outer - 2 * _value_at(own, place[m], cells)) / 6 * ((move[m] / deviation[m]) ** 2 - 1)


@kernel
def _moments(places: Array, responses: Array, sums: Array, grams: Array) -> None:
    """Add B_a(place) response to `sums[j, a]` and B_a B_b to `grams[j, a, b]`, for feature j's B-splines B.

    `responses` has a row for each feature or one for all. If `grams` has no rows, it is skipped.
    """
    count, size = places.shape[1], sums.shape[1]
    for j in range(len(places)):
        own_sums, place, response = at(sums, j * size), at(places, j * count), at(responses, j % len(responses) * count)
        for m in range(count):
            cell, share, beyond = _locate(place[m], size - 2)
            weights = _weights(share, beyond)
            for a in range(3):
                own_sums[cell + a] += weights[a] * response[m]
            if len(grams):
                for a in range(3):
                    target = at(grams, (j * size + cell + a) * size + cell)
                    for b in range(3):
                        target[b] += weights[a] * weights[b]


def values(coefficients: Array, places: Array) -> Array:
    """The values of each spline."""
    found = np.zeros_like(places)
    _evaluate(coefficients, places, found, found[:0])
    return found


def total(coefficients: Array, places: Array, slopes: Array | None = None) -> Array:
    """The sum of the splines. Each one's slope goes into `slopes`."""
    found = np.zeros((1, places.shape[1]))
    _evaluate(coefficients, places, found, places[:0] if slopes is None else slopes)
    return found[0]


def bends(coefficients: Array, places: Array, deviations: Array, moves: Array) -> Array:
    """What the curvature of the splines adds to their sum over normal `moves` of these `deviations`, less its mean."""
    found = np.zeros(places.shape[1])
    _add_bends(coefficients, places, deviations, moves, found)
    return found


def moments(places: Array, responses: Array, size: int) -> Array:
    """The sums of each B-spline times the responses."""
    sums = np.zeros((len(places), size))
    _moments(places, np.atleast_2d(responses), sums, np.zeros((0, size, size)))
    return sums


def grams(places: Array, size: int) -> Array:
    """For each feature, the sums of the products of its B-splines."""
    found = np.zeros((len(places), size, size))
    _moments(places, places, np.zeros((len(places), size)), found)
    return found

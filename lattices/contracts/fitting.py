"""The nodes beside a barrier, whose moves could pass it, take their values from a curve instead of a step.

The curve goes through the barrier, at its true place, and three nodes further in. Its error is of higher order than a
step's, so the lattice's error hardly depends on where the barrier falls between nodes. At the distance s it is

    a + b s + c s^2 + d s^3,  or  a + b s + c s^2 + d exp(-s / layer)

if a drift leads away from the barrier and so makes a boundary layer, however thin. Where u jumped at the barrier, on a
date or at maturity, it has a corner singularity, and the curve is fitted to what is left without that.

A corner is that singularity: the jump, spread into an error function by the diffusion since it arose. The `stored`
values are those that the next step reads, y + CARRY f, as in `walks.timetable`.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fdbsde.formulas import Array
from fdbsde.kernels import count_below, inner, kernel

# The columns of a barrier.
PLACE = 0
REACH = 1  # The nodes within this distance are fitted.
LAYER = 2  # The width of the boundary layer, or inf.
STRIDE = 3  # How many nodes apart the curve's points are; 0 for a line to the first of them.
MOVE = 4  # The deviation of a step.
COLUMNS = 5

# The columns of a corner, which is JUMP (erf(r / sqrt 2) + BUMP r exp(-r^2 / 2)) at r of its WIDTH from the barrier.
JUMP, BUMP, WIDTH, CORNER_COLUMNS = range(4)

_POINTS = 4
# Across this share of a layer the exponential is a cubic, but for rounding.
_SMALL_SHARE = 1e-2
# Slopes are measured over this share of the finest length.
_SLOPE_SHARE = 1e-4
# Where the weight of a corner is summed, in its widths.
_DISTANCES = np.linspace(0, 8, 161)
_erfc = np.vectorize(math.erfc, otypes=[float])


class _Curve(NamedTuple):
    """u beside a barrier: a `corner`, plus a smooth part through so many `points` (distances, values)."""

    distances: Array
    values: Array
    points: int
    layer: float
    corner: Array


@inner
def _smooth_part(curve: _Curve, s: float) -> float:
    """The curve without its corner, at the distance s.

    With P[g] the Lagrange polynomial through g at those points and e(s) = exp(-s / layer) - 1, it is P[values] + k (e -
    P[e]). The second term is 0 at the points. k is the ratio of the leading coefficients of P[values] and P[e], so the
    highest power of s cancels and the exponential takes its place.
    """
    distances, values, count, layer, _ = curve
    total = missed = leading_coefficient = layer_leading_coefficient = 0.0
    for a in range(count):
        numerator = denominator = 1.0
        for b in range(count):
            if b != a:
                numerator, denominator = numerator * (s - distances[b]), denominator * (distances[a] - distances[b])
        decay = math.expm1(-distances[a] / layer)
        total += values[a] * numerator / denominator
        missed -= decay * numerator / denominator
        leading_coefficient += values[a] / denominator
        layer_leading_coefficient += decay / denominator
    if distances[count - 1] > _SMALL_SHARE * layer:
        total += leading_coefficient / layer_leading_coefficient * (missed + math.expm1(-s / layer))
    return total


@inner
def _corner(corner: Array, s: float) -> float:
    """The value of a corner at the distance s from its barrier."""
    if corner[JUMP] == 0:
        return 0.0
    r = s / corner[WIDTH]
    return corner[JUMP] * (math.erf(r / math.sqrt(2)) + corner[BUMP] * r * math.exp(-r * r / 2))


@inner
def _widen(corner: Array, move: float) -> None:
    """Advance a corner by one step of the heat equation, which keeps its form."""
    if corner[JUMP] != 0 and move > 0:
        width = math.sqrt(corner[WIDTH] ** 2 + move**2)
        corner[BUMP] *= (corner[WIDTH] / width) ** 2
        corner[WIDTH] = width


@inner
def _height(curve: _Curve, s: float) -> float:
    """u at the distance s from the barrier."""
    return _smooth_part(curve, s) + _corner(curve.corner, s)


@kernel
def fit(
    axis: Array, barriers: Array, rebates: Array, corners: Array, z_per_slope: Array, y: Array, z: Array, stored: Array
) -> None:
    """Replace y, z and the `stored` values at the nodes beside each barrier. The level's nodes lie at `axis`.

    `barriers` is (pieces, 2, COLUMNS): the lower and the upper end of each interval on which the contract is alive. On
    them u equals the `rebates` (pieces, 2). The `corners` are widened by a step.
    """
    distances, values, dead_from = np.empty(_POINTS), np.empty(_POINTS), 0
    for piece in range(len(barriers)):
        low, high = barriers[piece, 0, PLACE], barriers[piece, 1, PLACE]
        if not low <= high:
            continue
        live_from, live_to = count_below(axis, low), count_below(axis, high)
        stepped_from = count_below(axis, low + barriers[piece, 0, REACH]) if low > -math.inf else live_from
        stepped_to = count_below(axis, high - barriers[piece, 1, REACH]) if high < math.inf else live_to
        is_last = piece + 1 == len(barriers) or math.isnan(barriers[piece + 1, 0, PLACE])
        for side in range(2):
            barrier, corner = barriers[piece, side], corners[piece, side]
            if not abs(barrier[PLACE]) < math.inf:
                continue
            if side == 0:
                inward, nearest_stepped = 1, stepped_from
                dead, fitted = range(dead_from, live_from), range(live_from, min(stepped_from, live_to))
            else:
                inward, nearest_stepped = -1, stepped_to - 1
                dead = range(live_to, len(axis) if is_last else live_to)
                fitted = range(max(stepped_to, live_from), live_to)
            _widen(corner, barrier[MOVE])
            # Nothing reads the nodes beyond a barrier, but their steps must stay finite.
            for node in dead:
                stored[node] = rebates[piece, side]

            # The curve's points: the barrier with its value, then nodes further in that made an ordinary step.
            distances[0], values[0], count = 0.0, rebates[piece, side], 1
            node, stride = nearest_stepped, int(barrier[STRIDE])
            carry = stored[node] - y[node] if stepped_from < stepped_to else 0.0
            while stepped_from <= node < stepped_to and count < (_POINTS if stride else 2):
                distances[count], values[count] = abs(axis[node] - barrier[PLACE]), y[node]
                node, count = node + inward * stride, count + 1
            # With no such node between two barriers, draw a line to the other barrier.
            if count == 1 and 0 < high - low < math.inf:
                distances[1], values[1], count = high - low, rebates[piece, 1 - side], 2
            for point in range(count):
                values[point] -= _corner(corner, distances[point])
            curve = _Curve(distances, values, count, barrier[LAYER], corner)

            nudge = _SLOPE_SHARE * min(barrier[LAYER], barrier[REACH])
            for node in fitted:
                s = abs(axis[node] - barrier[PLACE])
                y[node] = _height(curve, s)
                rise = _height(curve, s + nudge) - _height(curve, s - nudge)
                z[node] = inward * z_per_slope[node] * rise / (2 * nudge)
                stored[node] = y[node] + carry
        dead_from = live_to


def balancing_bump(approach: float) -> float:
    """The `BUMP` with which a corner has the same weight as its jump, under the law of the paths that survive.

    Their density grows like 1 - exp(-`approach` r) at r widths from the barrier, if they drift toward it.
    """
    density = -np.expm1(-max(approach, 1e-9) * _DISTANCES)
    return float(density @ shortfall(_DISTANCES, 0.0) / (density @ (_DISTANCES * np.exp(-(_DISTANCES**2) / 2))))


def shortfall(r: Array, bump: float) -> Array:
    """The share of its jump that a corner lacks, at r widths from the barrier."""
    near, shares = r <= _DISTANCES[-1], np.zeros(len(r))
    shares[near] = _erfc(r[near] / math.sqrt(2)) - bump * r[near] * np.exp(-(r[near] ** 2) / 2)
    return shares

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

import numpy as np

from fdbsde.formulas import Array
from fdbsde.kernels import inner, kernel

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


@inner
def _curve(distances: Array, values: Array, count: int, layer: float, s: float) -> float:
    """The curve through the first `count` points (distances, values), at the distance s.

    With P[g] the Lagrange polynomial through g at those points and e(s) = exp(-s / layer) - 1, it is P[values] + k (e -
    P[e]). The second term is 0 at the points. k is the ratio of the leading coefficients of P[values] and P[e], so the
    highest power of s cancels and the exponential takes its place.
    """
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
def _count_below(axis: Array, place: float) -> int:
    """How many entries of the increasing `axis` are below `place`, by bisection."""
    low, high = 0, len(axis)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if axis[middle] < place else (low, middle)
    return low


@kernel
def fit(
    axis: Array, barriers: Array, held: Array, corners: Array, z_per_slope: Array, y: Array, z: Array, stored: Array
) -> None:
    """Replace y, z and the `stored` values at the nodes beside each barrier. The level's nodes lie at `axis`.

    `barriers` is (pieces, 2, COLUMNS), and u is `held` (pieces, 2) on them. The `corners` are widened by a step.
    """
    distances, values, dead_from = np.empty(_POINTS), np.empty(_POINTS), 0
    for piece in range(len(barriers)):
        low, high = barriers[piece, 0, PLACE], barriers[piece, 1, PLACE]
        if not low <= high:
            continue
        first, end = _count_below(axis, low), _count_below(axis, high)
        # The nodes from `lowest` up to `beyond` have made an ordinary step.
        lowest = _count_below(axis, low + barriers[piece, 0, REACH]) if low > -math.inf else first
        beyond = _count_below(axis, high - barriers[piece, 1, REACH]) if high < math.inf else end
        for side in range(2):
            place, layer, inward = barriers[piece, side, PLACE], barriers[piece, side, LAYER], 1 - 2 * side
            if not abs(place) < math.inf:
                continue
            corner = corners[piece, side]
            _widen(corner, barriers[piece, side, MOVE])
            # Nothing reads the nodes beyond a barrier, but their steps must stay tame.
            for node in range(end if side else dead_from, len(axis) if side else first):
                if side == 0 or piece + 1 == len(barriers) or not axis[node] >= barriers[piece + 1, 0, PLACE]:
                    stored[node] = held[piece, side]
            # The curve's points: the barrier with its value, then nodes further in that made an ordinary step.
            distances[0], values[0], count, carry = 0.0, held[piece, side], 1, 0.0
            node, stride = beyond - 1 if side else lowest, int(barriers[piece, side, STRIDE])
            if lowest <= node < beyond:
                carry = stored[node] - y[node]
            while lowest <= node < beyond and count < (_POINTS if stride else 2):
                distances[count], values[count] = abs(axis[node] - place), y[node]
                node, count = node + inward * stride, count + 1
            # With no such node between two barriers, draw a line to the other barrier.
            if count == 1 and low < high and high - low < math.inf:
                distances[1], values[1], count = high - low, held[piece, 1 - side], 2
            for point in range(count):
                values[point] -= _corner(corner, distances[point])
            nudge = _SLOPE_SHARE * min(layer, barriers[piece, side, REACH])
            for node in range(max(beyond, first) if side else first, end if side else min(lowest, end)):
                s = abs(axis[node] - place)
                nearer = _curve(distances, values, count, layer, s - nudge) + _corner(corner, s - nudge)
                further = _curve(distances, values, count, layer, s + nudge) + _corner(corner, s + nudge)
                y[node] = _curve(distances, values, count, layer, s) + _corner(corner, s)
                z[node] = inward * z_per_slope[node] * (further - nearer) / (2 * nudge)
                stored[node] = y[node] + carry
        dead_from = end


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

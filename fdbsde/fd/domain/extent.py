"""How far the state can go along one coordinate by maturity.

Distances are the Lamperti transform of the state, the integral of dx / sigma(x), so that one rule gives a logarithmic
mesh for a price, a root mesh for a variance and a uniform one for a Brownian motion. A standard deviation is then
about sqrt(T), and the domain ends `width` of them beyond where the drift alone carries the state.

Side 0 lies below the start and side 1 above it. The stops of a side are the four distances named at `CARRIED`.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ...errors import UnsupportedError
from ...formulas.tree import Array
from ...runtime.jit import bare, helper, kernel, shared
from ...runtime.pointers import borrowed
from ...runtime.vectormath import exp
from .layout_noise import layout_noise, outgrows_state
from .transect import MEAN_OUTWARD, MEAN_VARIANCE, PEAK_OUTWARD, PEAK_VARIANCE, Transect, unit_at

# The truncation error is measured against a domain this much wider.
WIDER = 1.35
# A domain that comes within this factor of a bound goes all the way, rather than leave a sliver.
_NEAR_BOUND = 1.2
# Noise below this share of the coordinate's unit, over the whole maturity, counts as that much.
LEAST_NOISE = 1e-7
# The stops of a side: where the drift alone carries the state, half the width beyond that, the edge of the domain, and
# the edge of the wider domain.
CARRIED, LIKELY, EDGE, WIDE_EDGE = range(4)


class Extent(NamedTuple):
    """One coordinate's domain. Each pair has an entry for below and one for above.

    Attributes
    ----------
    coordinates, distances : a table of states, or their logarithms if `logarithmic`, and of their signed distances.
    ends : the first and the last state of that table.
    stops : (2, 4), the signed distances of the stops.
    bounds : the range of the state.
    bounded, wide_bounded : whether the domain, and the wider one, ends at a bound of that range.
    returning : whether the noise grows so fast that the state comes straight back from the edge.
    deviation : the distance that one standard deviation covers by maturity.
    bad : a state within reach at which a coefficient is not finite, or NaN if there is none.
    overflows : whether the domain would reach beyond the range of floating point.
    """

    start: float
    logarithmic: bool
    coordinates: Array
    distances: Array
    ends: tuple[float, float]
    stops: Array
    bounds: tuple[float, float]
    bounded: tuple[bool, bool]
    wide_bounded: tuple[bool, bool]
    returning: tuple[bool, bool]
    deviation: float
    bad: float
    overflows: bool

    def state(self, distance: Array) -> Array:
        coordinate = np.interp(distance, self.distances, self.coordinates)
        return np.exp(coordinate) if self.logarithmic else coordinate

    def distance(self, state: Array) -> Array:
        return np.interp(np.log(state) if self.logarithmic else state, self.coordinates, self.distances)

    def cut(self, side: int, state: float) -> Extent:
        """The domain that ends at a barrier within this one, on one side of the start."""
        distance, stops = float(self.distance(np.array(state))), self.stops.copy()
        stops[side] = np.clip(stops[side], -abs(distance), abs(distance))
        stops[side, EDGE:] = distance

        def replaced(pair: tuple[Any, Any], value: Any) -> tuple[Any, Any]:
            return (pair[0], value) if side else (value, pair[1])

        return self._replace(
            stops=stops,
            ends=replaced(self.ends, state),
            bounds=replaced(self.bounds, math.inf if side else -math.inf),
            bounded=replaced(self.bounded, True),
            wide_bounded=replaced(self.wide_bounded, True),
        )

    def require_finite(self, largest: float = math.inf) -> None:
        if self.overflows or max(map(abs, self.ends)) > largest:
            raise beyond_floating_point()


def beyond_floating_point() -> UnsupportedError:
    return UnsupportedError(
        "fd cannot hold this model: by maturity its state spreads beyond the range of floating point; "
        "check the volatility (20% is 0.2), the drift and the size of any jumps, or shorten the maturity"
    )


@bare
def looked_up(x: float, knots: Array, values: Array) -> float:
    """`np.interp` of one number."""
    low, high = 0, len(knots) - 1
    if not knots[low] <= x < knots[high]:
        return values[low] if x < knots[low] else values[high] if x == x else x
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if knots[middle] <= x else (low, middle)
    return (values[high] - values[low]) / (knots[high] - knots[low]) * (x - knots[low]) + values[low]


@bare
def state_at(extent: Extent, distance: float) -> float:
    """`Extent.state` in compiled code."""
    coordinate = looked_up(distance, extent.distances, extent.coordinates)
    return math.exp(coordinate) if extent.logarithmic else coordinate


@bare
def distance_at(extent: Extent, state: float) -> float:
    """`Extent.distance` in compiled code."""
    return looked_up(math.log(state) if extent.logarithmic else state, extent.coordinates, extent.distances)


@shared
def beyond_drift(extent: Extent, distance: float) -> float:
    """How many deviations a place lies beyond those to which the drift alone carries the state."""
    carried = min(max(distance, extent.stops[0, CARRIED]), extent.stops[1, CARRIED])
    return (distance - carried) / extent.deviation


@kernel
def even_states(extent: Extent, count: int, stop: int) -> Array:
    """States at evenly spaced distances, from a stop below the start to the same stop above it."""
    extent = borrowed(extent)
    low, high = extent.stops[0, stop], extent.stops[1, stop]
    states, cell = np.empty(count), 0
    for k in range(count):
        distance = low + (high - low) / (count - 1) * k
        while cell + 2 < len(extent.distances) and extent.distances[cell + 1] <= distance:
            cell += 1
        states[k] = looked_up(distance, extent.distances[cell : cell + 2], extent.coordinates[cell : cell + 2])
    for k in range(count if extent.logarithmic else 0):
        states[k] = exp(states[k])
    return states


@helper
def _travel(
    transect: Transect, side: int, coefficients: Array, maturity: float, width: float
) -> tuple[Array, Array, int]:
    """Walk out along one side. Returns the distances to the points met, those to its stops, and a bad point or -1.

    A stop at w deviations is where a path pushed outward by w / sqrt(T) units of noise is at maturity, or where it has
    climbed w^2 / 2 against an inward drift, whichever comes first. With `bend` = |d sigma^2 / dx| / 4, the two are

        clock = integral of dx / (outward drift + bend + w sigma / sqrt(T)),
        climb = integral of 2 max(inward drift - bend, 0) dx / sigma^2.
    """
    points, middles = transect.points[side], transect.middles[side]
    logarithmic = transect.logarithmic
    n, root = len(middles), math.sqrt(maturity)
    deviations = 0.0, width / 2, width, WIDER * width
    distances, stops, clocks = np.zeros(n + 1), np.full(4, np.inf), np.zeros(4)
    climbed = 0.0
    for i in range(n):
        if not np.isfinite(coefficients[0, i] + coefficients[1, i] + coefficients[2, i]):
            return distances[: i + 1], stops, i if stops[WIDE_EDGE] == np.inf else -1
        step = abs(np.log(points[i + 1] / points[i])) * middles[i] if logarithmic else abs(points[i + 1] - points[i])
        quiet = LEAST_NOISE * unit_at(transect, side, i) / root
        noise = max(math.sqrt(coefficients[MEAN_VARIANCE, i]), quiet)
        # Half the slope of sigma^2 / 2, either way: the drifts under the measures of cash and of the asset itself.
        a, b = max(i - 1, 0), min(i + 1, n - 1)
        rise = coefficients[MEAN_VARIANCE, b] - coefficients[MEAN_VARIANCE, a]
        bend = abs(rise / (middles[b] - middles[a])) / 4 if middles[a] != middles[b] and np.isfinite(rise) else 0.0
        bend = coefficients[MEAN_VARIANCE, i] / (2 * middles[i]) if logarithmic else bend
        length = step / noise
        if length != length:
            return distances[: i + 1], stops, -1
        distances[i + 1] = distances[i] + length
        climb = (
            2 * max(-coefficients[PEAK_OUTWARD, i] - bend, 0.0) * step / max(coefficients[PEAK_VARIANCE, i], quiet**2)
        )
        for k in range(4):
            if stops[k] == np.inf and step > 0:
                # The drift is overstated a little, because upwinding spreads the state as noise would.
                drift = coefficients[MEAN_OUTWARD, i] * (1 + 0.05 * deviations[k])
                time = step / (drift + bend + (deviations[k] + 1e-9) * noise / root)
                # A fifth above w^2 / 2, since the climb bounds the chance of ending there and not of passing.
                summit = 0.6 * deviations[k] ** 2
                # The share of this cell after which the clock reaches maturity or the climb its summit; 1 or less sets
                # the stop.
                share = min((maturity - clocks[k]) / time, (summit - climbed) / climb if climb else np.inf)
                if share <= 1:
                    stops[k] = distances[i] + share * length
                clocks[k] += time
        climbed += climb
        if distances[i + 1] > _NEAR_BOUND * stops[WIDE_EDGE]:
            return distances[: i + 2], stops, -1
    return distances, stops, -1


class _Side(NamedTuple):
    """The `distances` to the points of a transect that the state may meet on one side. The rest is as in `Extent`."""

    distances: Array
    bounded: bool
    wide_bounded: bool
    overflows: bool
    bad: float


@helper
def _side(transect: Transect, side: int, coefficients: Array, maturity: float, width: float, stops: Array) -> _Side:
    """Survey one side, and fill its row of the signed `stops`."""
    distances, reached, bad = _travel(transect, side, coefficients[side], maturity, width)
    points, bound, furthest = transect.points[side], transect.bounds[side], distances[-1]
    if points[len(distances) - 1] == bound and furthest <= _NEAR_BOUND * reached[WIDE_EDGE]:
        reached[EDGE] = reached[WIDE_EDGE] = math.inf
    for k in range(4):
        stops[side, k] = (2 * side - 1) * min(reached[k], furthest)
    wide_bounded = reached[WIDE_EDGE] > furthest
    bad_state = transect.middles[side, bad] if bad >= 0 else math.nan
    return _Side(distances, reached[EDGE] > furthest, wide_bounded, wide_bounded and points[-1] != bound, bad_state)


@kernel
def sized_extent(
    transect: Transect, coefficients: Array, maturity: float, width: float, most_log_deviation: float
) -> Extent:
    """The domain, from the coefficients (side, row, n) on a transect.

    A finite `most_log_deviation` lays it out by the limited noise of `layout_noise`, as a general `sde` needs.
    """
    bounds, returning = transect.bounds, (False, False)
    if most_log_deviation < math.inf:
        returning = outgrows_state(transect, coefficients, 0), outgrows_state(transect, coefficients, 1)
        transect, coefficients = layout_noise(transect, coefficients, maturity, most_log_deviation, returning)
    stops = np.empty((2, 4))
    below, above = [_side(transect, side, coefficients, maturity, width, stops) for side in range(2)]
    centre = len(below.distances) - 1
    ends = transect.points[0, centre], transect.points[1, len(above.distances) - 1]
    logarithmic = transect.logarithmic or (transect.bounds[0] == 0 and ends[0] > 0)
    coordinates, distances = np.empty(centre + len(above.distances)), np.empty(centre + len(above.distances))
    for k in range(len(distances)):
        state = transect.points[int(k >= centre), abs(k - centre)]
        coordinates[k] = math.log(state) if logarithmic else state
        distances[k] = above.distances[k - centre] if k >= centre else -below.distances[centre - k]
    spread = max(abs(stops[0, EDGE] - stops[0, CARRIED]), abs(stops[1, EDGE] - stops[1, CARRIED]))
    return Extent(
        start=transect.points[0, 0],
        logarithmic=logarithmic,
        coordinates=coordinates,
        distances=distances,
        ends=ends,
        stops=stops,
        bounds=bounds,
        bounded=(below.bounded, above.bounded),
        wide_bounded=(below.wide_bounded, above.wide_bounded),
        returning=returning,
        deviation=min(math.sqrt(maturity), spread / width) if spread else math.sqrt(maturity),
        bad=above.bad if math.isnan(below.bad) else below.bad,
        overflows=below.overflows or above.overflows,
    )

"""How far the state can go along one coordinate by maturity.

Distances are the Lamperti transform of the state, the integral of dx / sigma(x), so that one rule gives a logarithmic
mesh for a price, a root mesh for a variance and a uniform one for a Brownian motion. A standard deviation is then
about sqrt(T), and the domain ends `width` of them beyond where the drift alone carries the state.

The coefficients are sampled on a transect: points that run from the start down (side 0) and up (side 1). A drift is
outward if it points away from the start. The stops of a side are the four distances named at `CARRIED`.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ...errors import UnsupportedError
from ...formulas.tree import Array
from ...runtime.jit import inner, kernel

# The truncation error is measured against a domain this much wider.
WIDER = 1.35
# A domain that comes within this factor of a bound goes all the way, rather than leave a sliver.
_NEAR_BOUND = 1.2
# Squares of the state must stay finite.
_LARGEST_LOG = 340.0
_OFFSETS = np.concatenate([[0.0], np.geomspace(1e-10, 1, 170)])
_SIGNS = np.array([[-1.0], [1.0]])
# The offsets of a transect's points and of their midpoints; and what they become toward an open end and toward a bound.
_PLACES = _OFFSETS, (_OFFSETS[:-1] + _OFFSETS[1:]) / 2
_TO_OPEN_END = [np.expm1(100 * places) for places in _PLACES]
_TO_BOUND = [-np.expm1(-30 * places) for places in _PLACES]
# Noise below this share of the coordinate's unit, over the whole maturity, counts as that much.
LEAST_NOISE = 1e-7
# The stops of a side: where the drift alone carries the state, half the width beyond that, the edge of the domain, and
# the edge of the wider domain. Then the rows of a side's coefficients: their means and their maxima over time.
CARRIED, LIKELY, EDGE, WIDE_EDGE = range(4)
MEAN_VARIANCE, PEAK_VARIANCE, MEAN_OUTWARD, PEAK_OUTWARD = range(4)


class Transect(NamedTuple):
    """Points (2, n) going down and up from the start, and the midpoints between them where coefficients are read.

    `unit` is the size of the coordinate at each midpoint, `bounds` is its range, and `scale` a typical move.
    """

    points: Array
    middles: Array
    unit: Array
    bounds: tuple[float, float]
    logarithmic: bool
    scale: float


def transect_from(start: float, lower: float, upper: float, logarithmic: bool, scale: float) -> Transect:
    """Points that spread geometrically from the start, and approach a finite bound geometrically too."""
    if logarithmic:
        furthest = _SIGNS * (_LARGEST_LOG - abs(math.log(start)))
        points, middles = (start * np.exp(furthest * places) for places in _PLACES)
    else:
        points, middles = (np.empty((2, len(places))) for places in _PLACES)
        for side, bound in enumerate((lower, upper)):
            if math.isinf(bound):
                points[side], middles[side] = (start + math.copysign(scale, bound) * each for each in _TO_OPEN_END)
            else:
                points[side], middles[side] = (start + (bound - start) * each for each in _TO_BOUND)
                points[side, -1] = bound
    unit = middles if logarithmic else np.full_like(middles, scale)
    return Transect(points, middles, unit, (float(lower), float(upper)), bool(logarithmic), float(scale))


@inner
def larger(a: float, b: float) -> float:
    """`max`, but it passes a NaN on."""
    return a if a > b or a != a else b


@kernel
def envelope(samples: Array, weights: Array, pushes: Array) -> Array:
    """`Extent`'s coefficients, from weighted samples (m, variance or drift, side, n) and further outward drifts."""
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


@kernel
def _travel(
    transect: Transect, side: int, coefficients: Array, maturity: float, width: float
) -> tuple[Array, Array, int]:
    """Walk out along one side. Returns the distances to the points met, those to its stops, and a bad point or -1.

    A stop at w deviations is where a path pushed outward by w / sqrt(T) units of noise is at maturity, or where it has
    climbed w^2 / 2 against an inward drift, whichever comes first. With `bend` = |d sigma^2 / dx| / 4, the two are

        clock = integral of dx / (outward drift + bend + w sigma / sqrt(T)),
        climb = integral of 2 max(inward drift - bend, 0) dx / sigma^2.
    """
    points, middles, unit = transect.points[side], transect.middles[side], transect.unit[side]
    logarithmic = transect.logarithmic
    n, root = len(middles), math.sqrt(maturity)
    deviations = np.array([0.0, width / 2, width, WIDER * width])
    distances, stops, clocks = np.zeros(n + 1), np.full(4, np.inf), np.zeros(4)
    climbed = 0.0
    for i in range(n):
        if not np.isfinite(coefficients[0, i] + coefficients[1, i] + coefficients[2, i]):
            return distances[: i + 1], stops, i if stops[WIDE_EDGE] == np.inf else -1
        step = abs(np.log(points[i + 1] / points[i])) * middles[i] if logarithmic else abs(points[i + 1] - points[i])
        quiet = LEAST_NOISE * unit[i] / root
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


def beyond_floating_point() -> UnsupportedError:
    return UnsupportedError(
        "fd cannot hold this model: by maturity its state spreads beyond the range of floating point; "
        "check the volatility (20% is 0.2), the drift and the size of any jumps, or shorten the maturity"
    )


class Extent:
    """One coordinate's domain. `coefficients` has shape (2, 4, n): for each side, the four rows named above.

    Attributes
    ----------
    stops : (2, 4) signed distances of the stops below and above.
    bounded : whether the domain ends, below and above, at a bound of the state's range.
    returning : whether the noise grows so fast, below and above, that the state comes straight back from the edge.
    deviation : the distance that one standard deviation covers by maturity.
    bad : a point within reach at which a coefficient is not finite, or None. Nothing else is set then.
    """

    def __init__(self, transect: Transect, coefficients: Array, maturity: float, width: float) -> None:
        self.bounds = bounds = transect.bounds
        self.returning = (False, False)
        self.start, self.bad, self._overflows = float(transect.points[0, 0]), None, False
        points, distances, at_bound, signed_stops = [], [], [], []
        for side, sign in enumerate((-1, 1)):
            along, side_stops, bad = _travel(transect, side, coefficients[side], maturity, width)
            if bad >= 0:
                self.bad = float(transect.middles[side, bad])
                return
            row, stops, furthest = transect.points[side], side_stops.tolist(), along.item(-1)
            if row[len(along) - 1] == bounds[side] and furthest <= _NEAR_BOUND * stops[WIDE_EDGE]:
                stops[EDGE] = stops[WIDE_EDGE] = math.inf
            at_bound.append([stop > furthest for stop in stops])
            self._overflows |= at_bound[side][WIDE_EDGE] and row.item(-1) != bounds[side]
            signed_stops.append([sign * min(stop, furthest) for stop in stops])
            points.append(row[: len(along)])
            distances.append(along)
        self.stops = np.array(signed_stops)
        self.bounded = (at_bound[0][EDGE], at_bound[1][EDGE])
        self.wide_bounded = (at_bound[0][WIDE_EDGE], at_bound[1][WIDE_EDGE])
        x = np.concatenate([points[0][:0:-1], points[1]])
        self.logarithmic = transect.logarithmic or (bounds[0] == 0 and x.item(0) > 0)
        self._coordinates = np.log(x) if self.logarithmic else x
        self._distances = np.concatenate([-distances[0][:0:-1], distances[1]])
        self.ends = x[0], x[-1]
        spread = max(abs(stops[EDGE] - stops[CARRIED]) for stops in signed_stops)
        self.deviation = min(math.sqrt(maturity), spread / width) or math.sqrt(maturity)

    def cut(self, side: int, state: float) -> None:
        """End the domain at a barrier within it, below (0) or above (1) the start."""
        distance = float(self.distance(np.array(state)))
        self.stops[side] = np.clip(self.stops[side], -abs(distance), abs(distance))
        self.stops[side, EDGE:] = distance

        def replaced(pair: tuple[Any, Any], value: Any) -> tuple[Any, Any]:
            return (pair[0], value) if side else (value, pair[1])

        self.ends, self.bounds = replaced(self.ends, state), replaced(self.bounds, _SIGNS[side, 0] * math.inf)
        self.bounded, self.wide_bounded = replaced(self.bounded, True), replaced(self.wide_bounded, True)

    def require_finite(self, largest: float = math.inf) -> None:
        if self._overflows or max(map(abs, self.ends)) > largest:
            raise beyond_floating_point()

    def state(self, distance: Array) -> Array:
        coordinate = np.interp(distance, self._distances, self._coordinates)
        return np.exp(coordinate) if self.logarithmic else coordinate

    def distance(self, state: Array) -> Array:
        return np.interp(np.log(state) if self.logarithmic else state, self._coordinates, self._distances)

    def beyond_drift(self, distance: float) -> float:
        """How many deviations a place lies beyond those to which the drift alone carries the state."""
        low, high = self.stops[:, CARRIED].tolist()
        return (distance - min(max(distance, low), high)) / self.deviation

    def scan(self, count: int, stop: int = WIDE_EDGE) -> Array:
        """Evenly spaced distances across the domain."""
        low, high = self.stops[:, stop].tolist()
        return low + (high - low) / (count - 1) * np.arange(count, dtype=float)

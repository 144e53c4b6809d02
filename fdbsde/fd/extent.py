"""How far the state can go along one coordinate by maturity.

Distances are measured in units of the local noise, dx / sigma(x), so that one rule gives a logarithmic mesh for a
price, a root mesh for a variance and a uniform one for a Brownian motion.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ..errors import UnsupportedError
from ..formulas.tree import Array
from ..runtime.jit import kernel

# The truncation error is measured against a domain this much wider.
WIDER = 1.35
# A domain that comes within this factor of a bound goes all the way, rather than leave a sliver.
_NEAR_BOUND = 1.2
# Squares of the state must stay finite.
_LARGEST_LOG = 340.0
_OFFSETS = np.concatenate([[0.0], np.geomspace(1e-10, 1, 170)])
_SIGNS = np.array([[-1.0], [1.0]])
# Noise below this share of the coordinate's unit, over the whole maturity, counts as that much.
LEAST_NOISE = 1e-7
# The stops of a side: where the drift alone carries the state, half the width beyond that, the edge of the domain, and
# the edge of the wider domain. Then the rows of a side's coefficients, over time.
CARRIED, LIKELY, EDGE, WIDE_EDGE = range(4)
MEAN_VARIANCE, PEAK_VARIANCE, MEAN_OUTWARD, PEAK_OUTWARD = range(4)


class Probe(NamedTuple):
    """Points (2, n) going down and up from the start, and the midpoints between them where coefficients are read.

    `unit` is the size of the coordinate at each midpoint, `bounds` is its range, and `scale` a typical move.
    """

    points: Array
    middles: Array
    unit: Array
    bounds: tuple[float, float]
    logarithmic: bool
    scale: float


def probe(start: float, lower: float, upper: float, logarithmic: bool, scale: float) -> Probe:
    """Points that spread geometrically from the start, and approach a finite bound geometrically too."""
    sides = []
    for sign, bound in ((-1, lower), (1, upper)):
        furthest = _LARGEST_LOG - abs(math.log(start)) if logarithmic else 100.0 if math.isinf(bound) else 30.0
        offsets = np.empty(2 * len(_OFFSETS) - 1)
        offsets[::2] = _OFFSETS * furthest
        offsets[1::2] = (offsets[:-1:2] + offsets[2::2]) / 2
        if logarithmic:
            x = start * np.exp(sign * offsets)
        elif math.isinf(bound):
            x = start + sign * scale * np.expm1(offsets)
        else:
            x = start - (bound - start) * np.expm1(-offsets)
            x[-1] = bound
        sides.append(x)
    both = np.array(sides)
    points, middles = np.ascontiguousarray(both[:, ::2]), np.ascontiguousarray(both[:, 1::2])
    unit = middles if logarithmic else np.full_like(middles, scale)
    return Probe(points, middles, unit, (float(lower), float(upper)), bool(logarithmic), float(scale))


def envelope(samples: Array, weights: Array, pushes: Array | float) -> Array:
    """`Extent`'s coefficients, from weighted samples (m, variance or drift, side, n) and a further outward drift."""
    variance, weights = samples[:, 0], weights[:, None, None]
    with np.errstate(all="ignore"):
        outward = samples[:, 1] * _SIGNS + pushes
        means = [(weights * each).sum(axis=0) for each in (variance, np.maximum(outward, 0))]
        return np.stack([means[0], variance.max(axis=0), means[1], outward.max(axis=0)], axis=1)


@kernel
def _travel(probed: Probe, side: int, coefficients: Array, maturity: float, width: float) -> tuple[Array, Array, int]:
    """Walk out along one side. Returns the distances to its points, those to its stops, and a bad point or -1.

    A stop at w deviations is where a path pushed outward by w / sqrt(T) units of noise is at maturity, or where it has
    climbed w^2 / 2 against an inward drift, whichever comes first.
    """
    points, middles, unit = probed.points[side], probed.middles[side], probed.unit[side]
    logarithmic = probed.logarithmic
    n, root = len(middles), math.sqrt(maturity)
    deviations = np.array([0.0, width / 2, width, WIDER * width])
    distances, stops, clocks = np.full(n + 1, np.nan), np.full(4, np.inf), np.zeros(4)
    distances[0] = climbed = 0.0
    for i in range(n):
        if not np.isfinite(coefficients[0, i] + coefficients[1, i] + coefficients[2, i]):
            return distances, stops, i if stops[WIDE_EDGE] == np.inf else -1
        step = abs(np.log(points[i + 1] / points[i])) * middles[i] if logarithmic else abs(points[i + 1] - points[i])
        quiet = LEAST_NOISE * unit[i] / root
        noise = max(math.sqrt(coefficients[MEAN_VARIANCE, i]), quiet)
        # Half the slope of sigma^2 / 2, either way: the drifts under the measures of cash and of the asset itself.
        a, b = max(i - 1, 0), min(i + 1, n - 1)
        rise = coefficients[MEAN_VARIANCE, b] - coefficients[MEAN_VARIANCE, a]
        bend = abs(rise / (middles[b] - middles[a])) / 4 if middles[a] != middles[b] and np.isfinite(rise) else 0.0
        bend = coefficients[MEAN_VARIANCE, i] / (2 * middles[i]) if logarithmic else bend
        length = step / noise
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
                share = min((maturity - clocks[k]) / time, (summit - climbed) / climb if climb else np.inf)
                if share <= 1:
                    stops[k] = distances[i] + share * length
                clocks[k] += time
        climbed += climb
        if distances[i + 1] > _NEAR_BOUND * stops[WIDE_EDGE]:
            break
    return distances, stops, -1


class Extent:
    """One coordinate's domain. `coefficients` has shape (2, 4, n): for each side, the four rows named above.

    Attributes
    ----------
    stops : (2, 4) signed distances of the stops below and above.
    walls : whether the domain ends, below and above, at a bound of the state's range.
    returning : whether the noise grows so fast, below and above, that the state comes straight back from the edge.
    deviation : the distance that one standard deviation covers by maturity.
    bad : a point within reach at which a coefficient is not finite, or None. Nothing else is set then.
    """

    def __init__(self, probed: Probe, coefficients: Array, maturity: float, width: float) -> None:
        self.bounds = bounds = probed.bounds
        self.returning = (False, False)
        self.start, self.bad, self._overflows = float(probed.points[0, 0]), None, False
        self.stops = np.empty((2, 4))
        points, distances, at_bound = [], [], []
        for side, sign in enumerate((-1, 1)):
            row = probed.points[side]
            along, stops, bad = _travel(probed, side, coefficients[side], maturity, width)
            if bad >= 0:
                self.bad = float(probed.middles[side, bad])
                return
            known = np.count_nonzero(along == along)
            if row[known - 1] == bounds[side] and along[known - 1] <= _NEAR_BOUND * stops[WIDE_EDGE]:
                stops[EDGE:] = np.inf
            ended = stops > along[known - 1]
            self._overflows |= bool(ended[WIDE_EDGE] and row[-1] != bounds[side])
            at_bound.append(ended)
            self.stops[side] = sign * np.minimum(stops, along[known - 1])
            points.append(row[:known])
            distances.append(along[:known])
        self.walls = (bool(at_bound[0][EDGE]), bool(at_bound[1][EDGE]))
        self.wide_walls = (bool(at_bound[0][WIDE_EDGE]), bool(at_bound[1][WIDE_EDGE]))
        x = np.concatenate([points[0][:0:-1], points[1]])
        self.logarithmic = probed.logarithmic or (bounds[0] == 0 and x[0] > 0)
        self._coordinates = np.log(x) if self.logarithmic else x
        self._distances = np.concatenate([-distances[0][:0:-1], distances[1]])
        self.ends = x[0], x[-1]
        self.deviation = min(
            math.sqrt(maturity), float(np.max(np.abs(self.stops[:, EDGE] - self.stops[:, CARRIED]))) / width
        ) or math.sqrt(maturity)

    def cut(self, side: int, state: float) -> None:
        """End the domain at a barrier within it, below (0) or above (1) the start."""
        distance = float(self.distance(np.array(state)))
        self.stops[side] = np.clip(self.stops[side], -abs(distance), abs(distance))
        self.stops[side, EDGE:] = distance

        def replaced(pair: tuple[Any, Any], value: Any) -> tuple[Any, Any]:
            return (pair[0], value) if side else (value, pair[1])

        self.ends, self.bounds = replaced(self.ends, state), replaced(self.bounds, _SIGNS[side, 0] * math.inf)
        self.walls, self.wide_walls = replaced(self.walls, True), replaced(self.wide_walls, True)

    def require_finite(self, largest: float = math.inf) -> None:
        if self._overflows or max(map(abs, self.ends)) > largest:
            raise UnsupportedError(
                "fd cannot hold this model: by maturity its state spreads beyond the range of floating point; "
                "check the volatility (20% is 0.2) and the drift, or shorten the maturity"
            )

    def state(self, distance: Array) -> Array:
        coordinate = np.interp(distance, self._distances, self._coordinates)
        return np.exp(coordinate) if self.logarithmic else coordinate

    def distance(self, state: Array) -> Array:
        return np.interp(np.log(state) if self.logarithmic else state, self._coordinates, self._distances)

    def scan(self, count: int, stop: int = WIDE_EDGE) -> Array:
        """Evenly spaced distances across the domain."""
        low, high = self.stops[:, stop]
        return low + (high - low) / (count - 1) * np.arange(count)

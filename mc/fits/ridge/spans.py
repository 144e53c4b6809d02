"""The span of a ridge fit: the range of places that its cells cover at each time. A place is a . raw on the ridge a."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from fdbsde.formulas import Array

from ...engine.paths import LOWER, UPPER
from ...engine.philox import BLOCK, Stream
from ...engine.simulation import Simulation
from ...engine.states import States, drawn
from ...valuation.arrays import PathStep, point_at
from ...valuation.fitted import Fitted
from .training import on_line

# A span reaches so many deviations from the mean. At early times the deviation counts as this share of the last.
_DEVIATIONS, _LEAST_SHARE = 6.5, 0.3
# A model that is not Gaussian may have a long tail, so its span reaches this many times as far as its furthest path.
_BEYOND_PATHS = 1.8
# If all its paths keep to one side of 0, the span does too, and ends at this share of the path that is nearest to 0.
_TOWARD_ZERO = 0.1
# The least width of a span, as a share of the size of its places.
_LEAST_WIDTH = 1e-3
_DRIFTED_BLOCKS = 2
# The places at which a barrier is sought, and the rounds in which each end is narrowed down by that many.
_SCANNED, _ROUNDS = 2 * BLOCK, 4


class Spans(NamedTuple):
    """The `lows` and `highs` of the places at some `times`."""

    times: Array
    lows: Array
    highs: Array

    def joined(self, other: Spans) -> Spans:
        return Spans(self.times, np.minimum(self.lows, other.lows), np.maximum(self.highs, other.highs))

    def nearly_covers(self, other: Spans) -> bool:
        """Whether it holds the middle three fifths of another, which is some four deviations to either side."""
        margins = (other.highs - other.lows) / 5
        return bool(np.all((self.lows <= other.lows + margins) & (self.highs >= other.highs - margins)))

    def at(self, times: Array) -> Spans:
        return Spans(times, np.interp(times, self.times, self.lows), np.interp(times, self.times, self.highs))


def spans_of(simulation: Simulation, times: Array, samples: Iterable[Array]) -> Spans:
    """The spans around a sample of places (n,) at each time."""
    places = np.nan_to_num(np.array(list(samples)), posinf=0.0, neginf=0.0)
    means, deviations = places.mean(axis=1), places.std(axis=1)
    least = _LEAST_WIDTH * (np.abs(means).max() or 1.0) / (2 * _DEVIATIONS)
    reach = _DEVIATIONS * np.maximum(deviations, max(_LEAST_SHARE * deviations.max(), least))
    lows, highs = means - reach, means + reach
    if simulation.gaussian:
        return Spans(times, lows, highs)
    lows = np.minimum(lows, means + _BEYOND_PATHS * (places.min(axis=1) - means))
    highs = np.maximum(highs, means + _BEYOND_PATHS * (places.max(axis=1) - means))
    if places.min() > 0:
        lows = np.maximum(lows, _TOWARD_ZERO * places.min())
    if places.max() < 0:
        highs = np.minimum(highs, _TOWARD_ZERO * places.max())
    lower, upper = simulation.forward(times).coordinates[[LOWER, UPPER], 0]
    return Spans(times, np.maximum(lows, lower), np.minimum(highs, upper))


def drifted_places(fitted: Fitted, stream: Stream) -> Iterator[Array]:
    """The places of a small sample at each time, on paths that follow the drift which the fit implies."""
    direction, count = fitted.ridge.direction, _DRIFTED_BLOCKS * BLOCK
    point = point_at(fitted, States.at_start(fitted.forward, count))
    yield direction @ point.states.raw
    for step in range(len(fitted.forward.times) - 1):
        point = PathStep(fitted, point).take(drawn(stream, 0, step, len(direction), count))
        yield direction @ point.states.raw


def short_of_barrier(fitted: Fitted, step: int, low: float, high: float) -> tuple[float, float]:
    """A span without its ends that are beyond a continuous barrier. The solution has a kink there."""
    events, bridge = fitted.simulation.events, fitted.simulation.bridge
    if events is None or bridge is None:
        return low, high

    def furthest_alive(outer: float, inner: float) -> float:
        for _ in range(_ROUNDS):
            places = np.linspace(outer, inner, _SCANNED)
            states = on_line(fitted, step, places)
            first = int(np.argmax(events.inside(states.t + bridge.nudge, states.x)))
            if not first:
                return outer
            outer, inner = places[first - 1], places[first]
        return inner

    alive_low, alive_high = furthest_alive(low, high), furthest_alive(high, low)
    return (alive_low, alive_high) if alive_low < alive_high else (low, high)

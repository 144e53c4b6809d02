"""The points at which many functions of one variable have been tried, and where to try each of them next.

Each row of the arrays is one function f(u), whose values have errors. A step of 1 in u is a large one.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..formulas.tree import Array

Flags = NDArray[np.bool_]
Places = NDArray[np.intp]
# The search stays within this distance of u = 0.
_REACH = 20.0
# A step beyond the points tried is at most twice their span, kept between these lengths.
_FIRST_STEP, _LONGEST_STEP = 0.4, 2.0
# The slope of a fitted curve changes at most by exp(_MOST_BEND) across its three points.
_MOST_BEND, _BISECTIONS = 8.0, 12
# An end of the function's domain is located this closely, and more closely if the level may still be reached.
EDGE_GAP, _LEAST_GAP = 0.1, 1e-6
# A function has levelled off if, over `_PLATEAU_WIDTH`, it covers less than this share of its distance to the level.
_PLATEAU_WIDTH, _PLATEAU_SHARE = 0.3, 1e-3
# A peak between the points is located this closely.
_PEAK_GAP = 0.03
# Interpolation may creep toward a root from one side. After so many points, every third step bisects instead.
_PATIENCE = 6


class Points(NamedTuple):
    """Values f at u, with their errors. A point that does not exist is NaN."""

    u: Array
    f: Array
    error: Array


class Curve(NamedTuple):
    """An exponential through (u, f) with this `slope` there, and with f'' / f' = `bend`, as in Ridders's method.

    It follows a price that levels off, as an option's does at low volatility, far better than a polynomial can.
    """

    u: Array
    f: Array
    slope: Array
    bend: Array

    def reaching(self, level: Array | float) -> Array:
        """Where the curve has a value, or NaN if it never has."""
        linear = (level - self.f) / self.slope
        return self.u + np.where(self.bend == 0, linear, np.log1p(self.bend * linear) / self.bend)

    def slope_at(self, u: Array) -> Array:
        return self.slope * np.exp(self.bend * (u - self.u))

    def of(self, rows: Flags | Places) -> Curve:
        return Curve(*(each[rows] for each in self))


def _growth(z: Array) -> Array:
    """The slope of a chord of a `Curve` over its slope at one end, where z is the bend times the chord's width."""
    return np.where(z == 0, 1.0, np.expm1(z) / z)


def _through(first: Points, second: Points, third: Points, prior: Curve) -> Curve:
    """The curve through three points. `prior` gives the bend without a third, and the slope without a second."""
    near, far = second.u - first.u, third.u - first.u
    chord = (second.f - first.f) / near
    ratio = (third.f - first.f) / far / chord
    bend, step = np.zeros_like(near), _MOST_BEND / np.maximum(np.maximum(abs(near), abs(far)), abs(far - near))
    for _ in range(_BISECTIONS if np.isfinite(far).any() else 0):
        step = step / 2
        bend += np.where((_growth(bend * far) / _growth(bend * near) < ratio) == (far > near), step, -step)
    bend = np.where(np.isnan(far), prior.bend, bend)
    return Curve(first.u, first.f, np.where(np.isnan(near), prior.slope, chord / _growth(bend * near)), bend)


class Step(NamedTuple):
    """The next `u` of each row, and the `curve` that led to it, which is `sure` to reach the level there or not.

    A row is `blocked` if the way toward the level is closed, and `exhausted` if no other is left to try.
    """

    u: Array
    curve: Curve
    sure: Flags
    blocked: Flags
    exhausted: Flags


class Trials:
    """The `points` of the `rows` that are still open, as arrays (rows, points) in the order of u, with NaN last.

    `edges` (2, rows) has the nearest u below and above them at which a function has no value.
    """

    def __init__(self, start: Array) -> None:
        self.rows, self.start = np.arange(len(start)), start
        self.points = Points(*np.empty((3, len(start), 0)))
        self.edges = np.repeat([[-_REACH], [_REACH]], len(start), axis=1)

    @property
    def count(self) -> Places:
        return np.count_nonzero(np.isfinite(self.points.u), axis=1)

    def add(self, new: Points) -> Flags:
        """Add a point to each row, whose f is NaN if it has no value. Returns the rows where that is between others."""
        failed, lowest, highest = np.isnan(new.f), self.at(0).u, self.at(self.count - 1).u
        self.edges = np.where([failed & (new.u < lowest), failed & (new.u > highest)], new.u, self.edges)
        joined = [
            np.column_stack([old, np.where(failed, np.nan, each)]) for old, each in zip(self.points, new, strict=True)
        ]
        order = np.argsort(joined[0], axis=1)
        self.points = Points(*(np.take_along_axis(each, order, axis=1) for each in joined))
        return failed & (lowest <= new.u) & (new.u <= highest)

    def keep(self, rows: Flags) -> None:
        self.rows, self.start, self.edges = self.rows[rows], self.start[rows], self.edges[:, rows]
        self.points = Points(*(each[rows] for each in self.points))

    def at(self, places: Places | int) -> Points:
        """One point of each row, by its place in the order of u."""
        size, width = self.points.u.shape
        if not width:
            return Points(*np.full((3, size), np.nan))
        exists, index = (places >= 0) & (places < width), (np.arange(size), np.clip(places, 0, width - 1))
        return Points(*(np.where(exists, each[index], np.nan) for each in self.points))

    def nearest(self, level: Array | float = 0.0) -> Places:
        """The place of the point whose value is nearest to a level."""
        return np.argmin(np.nan_to_num(abs(self.points.f.T - level).T, nan=np.inf), axis=1)

    def toward(self, level: Array, prior: Curve) -> Step:
        """Where each function is likely to have the value `level`. `prior` stands in for points that are missing."""
        gaps = self.points.f - level[:, None]
        sizes = np.fmin(abs(gaps[:, :-1]), abs(gaps[:, 1:]))
        crossings = np.where((gaps[:, :-1] < 0) != (gaps[:, 1:] < 0), sizes + 0 * gaps[:, 1:], np.nan)
        crosses = np.isfinite(crossings).any(axis=1)
        step = None if crosses.all() else self._beyond(level, prior)
        if not crosses.any():
            assert step is not None
            return step
        inside = self._between(np.argmin(np.nan_to_num(crossings, nan=np.inf), axis=1), level, prior)
        if step is None:
            return inside
        curve = Curve(*np.where(crosses, inside.curve, step.curve))
        return Step(np.where(crosses, inside.u, step.u), curve, *np.where(crosses, inside[2:], step[2:]))

    def _between(self, left: Places, level: Array, prior: Curve) -> Step:
        """The step where the level lies between the points at `left` and `left + 1`."""
        low, high = self.at(left), self.at(left + 1)
        left_is_nearer = abs(low.f - level) < abs(high.f - level)
        first, second = self.at(left + ~left_is_nearer), self.at(left + left_is_nearer)
        below, above = (np.nan_to_num(abs(self.at(each).u - first.u), nan=np.inf) for each in (left - 1, left + 2))
        curve = _through(first, second, self.at(np.where(below < above, left - 1, left + 2)), prior)
        u, width, tried = curve.reaching(level), high.u - low.u, self.points.u.shape[1]
        sure = np.isfinite(u) & (tried < _PATIENCE or tried % 3 > 0)
        u = np.where(sure, np.clip(u, low.u + 1e-6 * width, high.u - 1e-6 * width), low.u + width / 2)
        return Step(u, curve, sure, np.zeros_like(sure), np.zeros_like(sure))

    def _beyond(self, level: Array, prior: Curve) -> Step:
        """The step where all points lie on one side of the level."""
        last = self.count - 1
        low, high = self.at(0), self.at(last)
        # Where the ends do not differ, the prior slope shows the way. Without one, both ways are tried, upward first.
        upward = np.where(
            abs(high.f - low.f) > high.error + low.error,
            abs(high.f - level) < abs(low.f - level),
            np.where(np.isnan(prior.slope), high.u + low.u < 2 * self.start + 2, (level > low.f) == (prior.slope > 0)),
        )
        low_is_closed = self._is_closed(low, self.at(1), self.edges[0], level)
        high_is_closed = self._is_closed(high, self.at(last - 1), self.edges[1], level)
        blocked = np.where(upward, high_is_closed, low_is_closed)
        upward ^= blocked
        sign, place = np.where(upward, 1, -1), np.where(upward, last, 0)
        end = self.at(place)
        curve = _through(end, self.at(place - sign), self.at(place - 2 * sign), prior)
        wanted = sign * (curve.reaching(level) - end.u)
        longest = np.clip(2 * (high.u - low.u), _FIRST_STEP, _LONGEST_STEP)
        # Many a domain ends at 0, so that is approached slowly.
        longest = np.where(sign * end.u < 0, np.clip(abs(end.u) / 2, _FIRST_STEP, longest), longest)
        room = sign * (np.where(upward, self.edges[1], self.edges[0]) - end.u)
        length = np.where((wanted > 0) & (wanted < longest), wanted, longest)
        length = np.where(length < 0.9 * room, length, room / 2)
        peak = self._beside_peak(level)
        has_peak = np.isfinite(peak)
        u, sure = np.where(has_peak, peak, end.u + sign * length), (length == wanted) & ~has_peak
        return Step(u, curve, sure, blocked & ~has_peak, low_is_closed & high_is_closed & ~has_peak)

    def _is_closed(self, end: Points, inner: Points, edge: Array, level: Array) -> Flags:
        """Whether the level is out of reach beyond an end: the function has levelled off, or its domain ends."""
        distance, change, width = abs(end.f - level), abs(end.f - inner.f), abs(end.u - inner.u)
        negligible = end.error + inner.error + _PLATEAU_SHARE * distance
        spread = np.fmax.reduce(self.points.f, axis=1) - np.fmin.reduce(self.points.f, axis=1)
        # A function that has not yet moved anywhere may still begin to.
        has_levelled = (width >= _PLATEAU_WIDTH) & (change <= negligible) & (spread > 10 * negligible)
        gap = abs(edge - end.u)
        return has_levelled | (gap < _LEAST_GAP) | ((gap < EDGE_GAP) & (distance > 4 * gap * change / width))

    def _beside_peak(self, level: Array) -> Array:
        """A point beside the nearest to the level, if the function turns back on both sides of that. Otherwise NaN."""
        place = self.nearest(level)
        left, best, right = (self.at(place + offset) for offset in (-1, 0, 1))
        falls = [abs(each.f - best.f) - each.error - best.error for each in (left, right)]
        ends = [abs(each.f - best.f) - each.error - best.error for each in (self.at(0), self.at(self.count - 1))]
        is_peak = (np.minimum(*ends) > 0) & (np.maximum(*falls) > 0)
        other = np.where(best.u - left.u > right.u - best.u, left.u, right.u)
        return np.where(is_peak & (abs(other - best.u) > _PEAK_GAP), (best.u + other) / 2, np.nan)

"""Initial margin by revaluing the whole set on inner scenarios (Abbas-Turki, Diallo and Pagès, 2020).

The change of value is projected on the normal along its steepest direction. That linear part has a known measure, the
delta-normal margin, and serves as a control. The scenarios are two halves, whose own margins show the bias.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from fdbsde.formulas import Array
from fdbsde.runtime import checkpoint
from fdbsde.studies import MarginRule

from ..engine.sobol import bridged
from .book import Book, Values
from .inner import ON_QUANTILE, InnerNormals, normal_shortfall
from .noise import INNER, Noise, Seed, noise_of
from .paths import Origin, Paths
from .tails import AT_RISK, ERROR, SHORTFALL, Chances, tails
from .times import Places

# Outer paths share their inner normals, on all dates, in groups with about so many inner scenarios between them.
_SHARED_SCENARIOS, LEAST_MARGINED = 2**14, 16
# The fewest inner scenarios in all, and beyond the level if they were drawn from their own law.
_LEAST_INNER, _IN_TAIL = 256, 4
# A direction lies among the normals of the whole period, and those of the dates within it up to so many in all.
_STEERED = 16
# The slope along a normal is taken over so many deviations.
_PROBE = 0.25
# Rare jumps are drawn so often in each inner scenario, on average.
_FEWEST_JUMPS = 0.5


class Margins(NamedTuple):
    """The margin `received` and `posted` (3, times, n), by all inner scenarios and by each half; and their `error`."""

    received: Array
    posted: Array
    error: Array


def least_inner_count(rule: MarginRule) -> int:
    """The fewest inner scenarios, a power of two."""
    return 1 << math.ceil(math.log2(max(_IN_TAIL / (1 - rule.level), _LEAST_INNER)))


class Branching(NamedTuple):
    """The inner `paths` from some `columns` of outer ones, at the margined time of this `number`.

    Their likelihood ratios are the `weights` (outer paths, count), and their normals along the direction the `scores`.
    """

    number: int
    columns: slice
    paths: Paths
    weights: Array
    scores: Array


class InnerScenarios:
    """Gives each of the first `margined` of some outer paths `count` inner scenarios, at every margined time."""

    def __init__(self, book: Book, rule: MarginRule, margined: int, count: int, seed: Seed) -> None:
        self.book, self.rule, self.margined, self.count, self._seed = book, rule, margined, count, seed
        self._of_normal = np.array([ndtri(rule.level), normal_shortfall(rule.level)])

    def _stops(self, outer: Paths, start: int, end: int) -> Places:
        """The places through which an inner scenario goes: its start, the dates in its period, and its end."""
        times = self.book.times
        stops = np.union1d([start, end], times.acting[(start < times.acting) & (times.acting < end)])
        if times.is_exact or len(outer.places) < len(times.times):
            return stops
        # These paths take two steps for each one of the paths that measure the error of the steps.
        middles = times.times.searchsorted((times.times[stops[:-1]] + times.times[stops[1:]]) / 2 - times.instant)
        return np.union1d(stops, middles.clip(stops[:-1] + 1, stops[1:] - 1))

    def _by_step(self, normals: Array, stops: Places) -> Array:
        """The normals (steps, coordinates, n) of the steps, from the first so many (., n) of their bridge."""
        steps, d = len(stops) - 1, len(self.book.scenarios.coordinates)
        if len(normals) < steps * d:
            normals = np.vstack([normals, np.zeros((steps * d - len(normals), normals.shape[1]))])
        return bridged(normals.reshape(steps, d, -1), self.book.times.times[stops])

    def _paths(self, origin: Origin, stops: Places, noise: Noise, directions: Array, amounts: Array) -> Paths:
        # Only a condition at any time needs the start of a step.
        scenarios, first = self.book.scenarios, int(self.book.times.is_exact)
        starts = origin.outer.raw[origin.row, :, origin.columns]
        raw = scenarios.branches(stops, starts, noise, self._by_step(directions, stops), amounts, first)
        return Paths(scenarios, stops[first:], raw, noise, origin)

    def _directions(self, origin: Origin, stops: Places, steered: int) -> Array:
        """For each outer path, the unit vector (steered, n) of normals along which its value changes fastest."""
        n = origin.columns.stop - origin.columns.start
        if steered == 1:
            return np.ones((1, n))
        probes = self._by_step(_PROBE * np.eye(steered, steered + 1), stops)
        noise = Noise(probes, None, lambda _: np.zeros((len(probes), 2, n * (steered + 1))))
        unturned = np.zeros((1, n)), np.zeros((n, steered + 1))
        later = self.revalued(self._paths(origin._replace(copies=steered + 1), stops, noise, *unturned))
        worth = (later.value + later.paid).reshape(n, -1).T
        slopes = worth[:-1] - worth[-1]
        slopes[0, ~slopes.any(axis=0)] = 1.0
        return slopes / np.linalg.norm(slopes, axis=0)

    def branchings(self, outer: Paths, numbers: Places | None = None) -> Iterator[Branching]:
        """The inner scenarios at all margined times, or at those of some numbers."""
        scenarios, times, d = self.book.scenarios, self.book.times, len(self.book.scenarios.coordinates)
        sharing = max(_SHARED_SCENARIOS // self.count // (2 if d > _STEERED else 1), 1)
        chosen = range(len(times.margined)) if numbers is None else numbers.tolist()
        periods = {k: self._stops(outer, times.margined[k], times.margin_ends[k]) for k in chosen}
        for low in range(0, self.margined, sharing):
            columns, seed = slice(low, min(low + sharing, self.margined)), (*self._seed, low, INNER)
            normals_for = functools.cache(functools.partial(InnerNormals, seed, self.rule.level, self.count))
            for number, stops in periods.items():
                checkpoint()
                size, origin = (len(stops) - 1) * d, Origin(outer, int(outer.rows(stops[0])), columns, self.count)
                steered = min(size, max(d, _STEERED))
                drawn, directions = normals_for(size, steered), self._directions(origin, stops, steered)
                normals, (amounts, weights) = self._by_step(drawn.shared, stops), drawn.directed(directions)
                noise = noise_of(
                    normals, times.times[stops], scenarios.jumps, (*seed, number), len(amounts), _FEWEST_JUMPS
                )
                weights = weights * noise.odds
                yield Branching(
                    number, columns, self._paths(origin, stops, noise, directions, amounts), weights, drawn.scores
                )

    def revalued(self, paths: Paths) -> Values:
        return self.book.values(paths, np.array([len(paths.t) - 1]))

    def changes(self, branching: Branching, now: Values, later: Values) -> Array:
        """The change of value over the period with its payments, (outer paths, count). `now` is at the valued times."""
        row = self.book.times.valued.searchsorted(self.book.times.margined[branching.number])
        return (later.value + later.paid).reshape(-1, self.count) - now.value[row, branching.columns, None]

    def controlled_tails(self, branching: Branching, now: Values, signs: list[float]) -> tuple[Array, Array]:
        """The changes (n, count), and the `tails` (signs, 3, n, 3) of each sign times them: by all, and by halves."""
        weights, scores, half = branching.weights, branching.scores, self.count // 2
        later = self.revalued(branching.paths)
        changes, errors = self.changes(branching, now, later), later.error.reshape(-1, self.count)
        # On a line, all paths have the same weights.
        linear = np.tile(scores, (len(weights) if (weights != weights[0]).any() else 1, 1))
        found, products = np.empty((len(signs), 3, len(changes), 3)), weights * changes
        for k, sample in enumerate([(0, self.count), (0, half), (half, self.count)]):
            own = slice(*sample)
            slopes = products[:, own] @ scores[own] / (weights[:, own] @ scores[own] ** 2)
            # A tail is given the weight that the sample gives to the linear part's, whose noise it mostly shares.
            # The scores are antithetic, so that weight and the linear part's measures serve both signs.
            # The value at risk is sought in the middle of the weight that lies on the quantile.
            gaps = scores[own] - self._of_normal[AT_RISK]
            to_middle = np.where(np.abs(gaps) < ON_QUANTILE, 0.5, gaps > 0)
            chances = Chances(*(weights[:, own] @ each / len(gaps) for each in (to_middle, gaps > 0)))
            found[:, k] = [tails(changes, sign, errors, weights, sample, chances) for sign in signs]
            sampled = tails(linear, 1.0, linear, weights, sample, chances)[:, :ERROR]
            found[:, k, :, :ERROR] += np.abs(slopes)[:, None] * (self._of_normal - sampled)
        return changes, found

    def margins(self, outer: Paths, now: Values) -> Margins:
        """The margins on some outer paths, which have these values at the valued times."""
        times, measure = self.book.times, SHORTFALL if self.rule.is_shortfall else AT_RISK
        sides = np.zeros((2, 3, len(times.margined), self.margined))
        errors = now.error[times.valued.searchsorted(times.margined), : self.margined]
        for branching in self.branchings(outer):
            (number, columns), (_, found) = branching[:2], self.controlled_tails(branching, now, [1.0, -1.0])
            sides[:, :, number, columns] = np.maximum(found[..., measure], 0)
            errors[number, columns] += found[:, 0, :, ERROR].max(axis=0)
        return Margins(sides[0], sides[1], errors)

"""Initial margin by revaluing the whole set on inner scenarios (Abbas-Turki, Diallo and Pagès, 2020).

The change of value is projected on the inner normals. That linear part has a known measure, the delta-normal margin,
and serves as a control. The inner scenarios are two independent halves, whose own margins show the bias.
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
from fdbsde.studies import MarginRule, NettingSet

from ..engine.sobol import bridged
from .book import Book, Values
from .noise import INNER, Seed, noise_of
from .paths import Origin, Paths
from .tails import AT_RISK, ERROR, SHORTFALL, tails
from .times import Places

# The outer paths that share their inner normals, on all dates, have at least so many inner scenarios between them.
_SHARED_SCENARIOS, LEAST_MARGINED = 2**14, 16
# The fewest inner scenarios beyond the level, and for each normal that the control takes.
_IN_TAIL, _PER_NORMAL = 8, 8
# The control takes the normals of the whole period, and those of the dates within it up to so many in all.
_CONTROLLED_NORMALS = 32
# With this, one normal reaches the edge of the tables, and the weights of many have a mean square under 2.7.
_WIDENING = 0.7


class Margins(NamedTuple):
    """The margin `received` and `posted` (3, times, n), by all inner scenarios and by each half; and their `error`."""

    received: Array
    posted: Array
    error: Array


def least_inner_count(netting: NettingSet) -> int:
    """The fewest inner scenarios, a power of two."""
    assert netting.margin is not None
    normals = max(len(netting.coordinates), _CONTROLLED_NORMALS)
    return 1 << math.ceil(math.log2(max(_IN_TAIL / (1 - netting.margin.level), _PER_NORMAL * normals)))


class _Sample(NamedTuple):
    """Inner scenarios from the `first`, with their `weights`. Changes times the `projection` give their loadings."""

    first: int
    weights: Array
    normals: Array
    projection: Array


class InnerNormals:
    """`normals` (size, count) in two stratified and antithetic halves; and the `samples` of all and of each half.

    They are drawn wider than their law, so that a rare large loss is met and counts in the expected shortfall.
    """

    def __init__(self, seed: Seed, coordinates: int, count: int, steps: int) -> None:
        random, size = np.random.default_rng([*seed, steps]), steps * coordinates
        controlled = min(size, max(coordinates, _CONTROLLED_NORMALS))
        pairs, halves, width = count // 4, [], 1 + _WIDENING / math.sqrt(controlled)
        for _ in range(2):
            strata = random.permuted(np.tile(np.arange(pairs), (size, 1)), axis=1)
            drawn = ndtri((strata + 1 - random.random(strata.shape)) / (2 * pairs)) * random.choice(
                [-1, 1], strata.shape
            )
            halves += [drawn, -drawn]
        self.normals = np.hstack(halves)
        ratios = np.exp(
            controlled * math.log(width) - (width**2 - 1) / 2 * (self.normals[:controlled] ** 2).sum(axis=0)
        )
        self.normals[:controlled] *= width
        self.samples = []
        for first, last in ((0, count), (0, count // 2), (count // 2, count)):
            weights, normals = ratios[first:last] / (last - first), self.normals[:controlled, first:last]
            weighted = normals * weights
            self.samples.append(_Sample(first, weights, normals, np.linalg.solve(weighted @ normals.T, weighted).T))


class Branching(NamedTuple):
    """The inner `paths` from some `columns` of outer ones, at the margined time of this `number`."""

    number: int
    columns: slice
    paths: Paths
    drawn: InnerNormals


class InnerScenarios:
    """Gives each of the first `margined` of some outer paths `count` inner scenarios, at every margined time."""

    def __init__(self, book: Book, rule: MarginRule, margined: int, count: int, seed: Seed) -> None:
        self.book, self.rule, self.margined, self.count, self._seed = book, rule, margined, count, seed
        score = float(ndtri(rule.level))
        shortfall = math.exp(-(score**2) / 2) / math.sqrt(2 * math.pi) / (1 - rule.level)
        self._normal_measure, self._measure = (shortfall, SHORTFALL) if rule.is_shortfall else (score, AT_RISK)

    def _stops(self, outer: Paths, start: int, end: int) -> Places:
        """The places through which an inner scenario goes: its start, the dates in its period, and its end."""
        times = self.book.times
        stops = np.union1d([start, end], times.acting[(start < times.acting) & (times.acting < end)])
        if times.is_exact or len(outer.places) < len(times.times):
            return stops
        # These paths take two steps for each one of the paths that measure the error of the steps.
        middles = times.times.searchsorted((times.times[stops[:-1]] + times.times[stops[1:]]) / 2 - times.instant)
        return np.union1d(stops, middles.clip(stops[:-1] + 1, stops[1:] - 1))

    def branchings(self, outer: Paths) -> Iterator[Branching]:
        scenarios, times, d = self.book.scenarios, self.book.times, len(self.book.scenarios.coordinates)
        sharing = max(_SHARED_SCENARIOS // self.count, min(LEAST_MARGINED, d), 1)
        periods = [self._stops(outer, *each) for each in zip(times.margined, times.margin_ends, strict=True)]
        # Only a condition at any time needs the start of a step.
        first = int(times.is_exact)
        for low in range(0, self.margined, sharing):
            columns, seed = slice(low, min(low + sharing, self.margined)), (*self._seed, low, INNER)
            normals_for = functools.cache(functools.partial(InnerNormals, seed, d, self.count))
            for index, stops in enumerate(periods):
                checkpoint()
                drawn, t, row = normals_for(len(stops) - 1), times.times[stops], int(outer.rows(stops[0]))
                normals = bridged(drawn.normals.reshape(-1, d, self.count), t)
                noise = noise_of(normals, t, scenarios.jumps, (*seed, index), columns.stop - low)
                raw = scenarios.branches(stops, outer.raw[row, :, columns], noise, first)
                paths = Paths(scenarios, stops[first:], raw, noise, Origin(outer, row, columns, self.count))
                yield Branching(index, columns, paths, drawn)

    def changes(self, branching: Branching, now: Values, later: Values) -> Array:
        """The change of value over the period with its payments, (outer paths, count). `now` is at the valued times."""
        row = self.book.times.valued.searchsorted(self.book.times.margined[branching.number])
        return (later.value + later.paid).reshape(-1, self.count) - now.value[row, branching.columns, None]

    def revalued(self, branching: Branching) -> Values:
        return self.book.values(branching.paths, np.array([len(branching.paths.t) - 1]))

    def margins(self, outer: Paths, now: Values) -> Margins:
        """The margins on some outer paths, which have these values at the valued times."""
        times = self.book.times
        sides = np.zeros((2, 3, len(times.margined), self.margined))
        errors = now.error[times.valued.searchsorted(times.margined), : self.margined]
        for branching in self.branchings(outer):
            later, (index, columns) = self.revalued(branching), branching[:2]
            changes, later_errors = self.changes(branching, now, later), later.error.reshape(-1, self.count)
            for k, sample in enumerate(branching.drawn.samples):
                found = self.controlled_tails(changes, later_errors, sample)
                sides[:, k, index, columns] = np.maximum(found[..., self._measure], 0)
                errors[index, columns] += 0 if k else found[..., ERROR].max(axis=0)
        return Margins(sides[0], sides[1], errors)

    def controlled_tails(self, changes: Array, errors: Array, sample: _Sample) -> Array:
        """The `tails` (2, n, 3) of the rise and of the fall, from a sample of the changes (n, count)."""
        first, weights, normals, projection = sample
        loadings, tail = changes[:, first : first + len(weights)] @ projection, 1 - self.rule.level
        linear = loadings @ normals
        found = np.array([tails(changes, sign, errors, weights, first, tail) for sign in (1.0, -1.0)])
        # The normals are antithetic, so the linear part has one measure for both sides.
        sampled = tails(linear, 1.0, linear, weights, 0, tail)[:, self._measure]
        found[..., self._measure] += self._normal_measure * np.linalg.norm(loadings, axis=1) - sampled
        return found

"""Initial margin by revaluing the whole set on inner scenarios (Abbas-Turki, Diallo and Pagès, 2020).

The change of value is projected on the inner normals. That linear part has a known measure, the delta-normal margin,
and serves as a control. The inner scenarios are two independent halves, whose own margins show the bias.
"""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from fdbsde.formulas import Array
from fdbsde.studies import MarginRule

from .book import Book, BookOnPaths

# So many outer paths share their inner normals.
_SHARING_PATHS = 16
# The fewest inner scenarios beyond the level, and for each normal that a scenario takes.
_IN_TAIL, _PER_NORMAL = 8, 8
# With this, one normal reaches the edge of the tables, and the weights of many have a mean square under 2.7.
_WIDENING = 0.7


class Margins(NamedTuple):
    """The margin `received` and `posted` (3, n), by all inner scenarios and by each half; and their `error` (n,)."""

    received: Array
    posted: Array
    error: Array


def _stops(book: Book, place: int) -> list[int]:
    """The places through which an inner scenario goes: its start, the dates in its period, and its end."""
    end = book.times.margined[place]
    return [place, *(each for each in range(place + 1, end) if each in book.acting), end]


def least_inner_count(rule: MarginRule, book: Book) -> int:
    """The fewest inner scenarios, a power of two."""
    normals = max(len(_stops(book, place)) - 1 for place in book.times.margined) * len(book.scenarios.coordinates)
    return 1 << math.ceil(math.log2(max(_IN_TAIL / (1 - rule.level), _PER_NORMAL * normals, 256)))


def _inner_normals(random: np.random.Generator, size: int, count: int) -> tuple[Array, Array]:
    """Normals (size, count) in two stratified and antithetic halves, and their likelihood ratios (count,).

    They are drawn wider than their law, so that a rare large loss is met and counts in the expected shortfall.
    """
    pairs, halves, width = count // 4, [], 1 + _WIDENING / math.sqrt(size)
    for _ in range(2):
        strata = random.permuted(np.tile(np.arange(pairs), (size, 1)), axis=1)
        drawn = ndtri((strata + 1 - random.random(strata.shape)) / (2 * pairs)) * random.choice([-1, 1], strata.shape)
        halves += [drawn, -drawn]
    drawn = np.hstack(halves)
    return width * drawn, np.exp(size * math.log(width) - (width**2 - 1) / 2 * (drawn**2).sum(axis=0))


class InnerScenarios:
    """Gives the margins of outer paths from `count` inner scenarios each."""

    def __init__(self, rule: MarginRule, book: Book, count: int, random: np.random.Generator) -> None:
        self._rule, self._book, self._count, self._random = rule, book, count, random
        score = float(ndtri(rule.level))
        shortfall = math.exp(-(score**2) / 2) / math.sqrt(2 * math.pi) / (1 - rule.level)
        self._normal_measure = shortfall if rule.is_shortfall else score

    def margins(self, outer: BookOnPaths, place: int, scores: Array, value: Array, error: Array) -> Margins:
        """The margins on the first n outer paths, which have these scores (coordinates, n), values and errors."""
        stops, scenarios, found = _stops(self._book, place), self._book.scenarios, []
        steps = [(end, scenarios.transition(start, end)) for start, end in itertools.pairwise(stops)]
        for first in range(0, len(value), _SHARING_PATHS):
            mine = slice(first, min(first + _SHARING_PATHS, len(value)))
            normals, ratios = _inner_normals(self._random, len(steps) * len(scores), self._count)
            inner, moved = outer.branched(mine, self._count), scores[:, mine, None]
            for (end, (kept, root)), drawn in zip(steps, np.split(normals, len(steps)), strict=True):
                moved = kept[:, None, None] * moved + (root @ drawn)[:, None]
                inner.advance(end, moved.reshape(len(scores), -1))
            later, later_error = inner.value()
            changes = (later + inner.paid).reshape(-1, self._count) - value[mine, None]
            halves = zip(np.split(changes, 2, axis=1), np.split(normals, 2, axis=1), np.split(ratios, 2), strict=True)
            sides = np.stack(
                [self._both_sides(changes, normals, ratios), *itertools.starmap(self._both_sides, halves)], axis=1
            )
            errors = error[mine] + (later_error + inner.paid_error).reshape(-1, self._count).mean(axis=1)
            found.append((*sides, errors))
        return Margins(*(np.concatenate(each, axis=-1) for each in zip(*found, strict=True)))

    def _both_sides(self, changes: Array, normals: Array, ratios: Array) -> Array:
        """The measure (2, n) of the rise and of the fall, from the changes (n, m) under some normals."""
        weights = ratios / len(ratios)
        weighted = normals * weights
        loadings = np.linalg.solve(weighted @ normals.T, weighted @ changes.T).T
        linear = loadings @ normals
        order = linear.argsort(axis=1)
        # The normals are antithetic, so the linear part has one measure for both sides.
        control = self._normal_measure * np.linalg.norm(loadings, axis=1)
        control -= self._measure(-np.take_along_axis(linear, order, axis=1), weights[order])
        order = changes.argsort(axis=1)
        ordered, weights = np.take_along_axis(changes, order, axis=1), weights[order]
        sides = self._measure(ordered[:, ::-1], weights[:, ::-1]), self._measure(-ordered, weights)
        return np.maximum(np.array(sides) + control, 0)

    def _measure(self, losses: Array, weights: Array) -> Array:
        """The value at risk or the expected shortfall of each row of decreasing losses, which have these weights."""
        tail, above = 1 - self._rule.level, weights.cumsum(axis=1)
        needed = min(int((above < tail).sum(axis=1).max()) + 2, losses.shape[1])
        losses, weights, above = losses[:, :needed], weights[:, :needed], above[:, :needed]
        if self._rule.is_shortfall:
            return ((tail - above + weights).clip(0, weights) * losses).sum(axis=1) / tail
        # The quantile is linear between the middles of the weights.
        gaps = (weights[:, :-1] + weights[:, 1:]) / 2
        passed = ((tail - above + weights / 2)[:, :-1] / gaps).clip(0, 1)
        return losses[:, 0] + (passed * np.diff(losses)).sum(axis=1)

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


def _inner_normals(random: np.random.Generator, size: int, count: int) -> Array:
    """Normals (size, count) in two halves. Each is stratified and antithetic, and has the exact covariance."""
    pairs, halves = count // 4, []
    for _ in range(2):
        strata = random.permuted(np.tile(np.arange(pairs), (size, 1)), axis=1)
        drawn = -ndtri((strata + 1 - random.random(strata.shape)) / (2 * pairs))
        drawn *= random.choice([-1, 1], drawn.shape)
        variances, axes = np.linalg.eigh(drawn @ drawn.T / pairs)
        drawn = axes / np.sqrt(variances) @ axes.T @ drawn
        halves += [drawn, -drawn]
    return np.hstack(halves)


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
            normals = _inner_normals(self._random, len(steps) * len(scores), self._count)
            inner, moved = outer.branched(mine, self._count), scores[:, mine, None]
            for (end, (kept, root)), drawn in zip(steps, np.split(normals, len(steps)), strict=True):
                moved = kept[:, None, None] * moved + (root @ drawn)[:, None]
                inner.advance(end, moved.reshape(len(scores), -1))
            later, later_error = inner.value()
            changes = (later + inner.paid).reshape(-1, self._count) - value[mine, None]
            halves = zip(np.split(changes, 2, axis=1), np.split(normals, 2, axis=1), strict=True)
            sides = np.stack([self._both_sides(changes, normals), *itertools.starmap(self._both_sides, halves)], axis=1)
            errors = error[mine] + (later_error + inner.paid_error).reshape(-1, self._count).mean(axis=1)
            found.append((*sides, errors))
        return Margins(*(np.concatenate(each, axis=-1) for each in zip(*found, strict=True)))

    def _both_sides(self, changes: Array, normals: Array) -> Array:
        """The measure (2, n) of the rise and of the fall, from the changes (n, m) under some normals."""
        loadings = changes @ normals.T / normals.shape[1]
        # The normals are antithetic, so the linear part has one measure for both sides.
        linear = self._measure(np.sort(loadings @ normals, axis=1))
        control, ordered = self._normal_measure * np.linalg.norm(loadings, axis=1) - linear, np.sort(changes, axis=1)
        return np.maximum([self._measure(ordered) + control, self._measure(-ordered[:, ::-1]) + control], 0)

    def _measure(self, ordered: Array) -> Array:
        """The value at risk or the expected shortfall of each row of increasing losses."""
        count = ordered.shape[1]
        tail = count * (1 - self._rule.level)
        ranks = np.arange(math.ceil(tail) + 1)
        weights = (tail - ranks).clip(0, 1) / tail if self._rule.is_shortfall else (1 - abs(ranks + 0.5 - tail)).clip(0)
        return ordered[:, count - 1 - ranks] @ weights

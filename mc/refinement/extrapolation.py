"""Richardson's extrapolation of levels that each have twice the steps of the last, and the bias that it may leave.

The *change* is the last level's value less that of the one before. With two levels, the rest of the way to the limit is
taken to lie between -1/3 and 1 times `factor` changes, or for a slow order between 0 and 1. The middle of that range is
added, and half of its length is the `remainder`.
Three levels whose changes shrink clearly show two terms of the bias, and both are removed.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fdbsde.formulas import Array

from .biases import observed_factor

# The most levels that are read.
MOST_LEVELS = 4
# The rest of the way may go back by this share of `factor` changes, unless the order is slow.
_BACKWARD_SHARE = 1 / 3
# Extrapolations by two terms are not taken to come nearer to the limit by more than this factor in a level.
_FASTEST = 4.0
# By how much the terms of a bias shrink in a level, at the orders 1/2, 1, 2 and 3. Only a slow scheme has the first.
_RATIOS, _SLOW_FACTOR = (math.sqrt(2), 2.0, 4.0, 8.0), 3.0
# Changes shrink clearly if their ratio is in this range, wherever within their errors they are.
_LEAST_RATIO, _MOST_RATIO = 1.15, 6.0
# A level with this many times the other bias of the next has a fit of another kind, and that bias may hide the change.
_NEW_FIT = 16.0
# The share of a correction by two terms that stays in doubt; and that share if a fourth level checks the correction.
_UNCHECKED_SHARE, _CHECKED_SHARE = 0.3, 0.1


class LevelValue(NamedTuple):
    """A level's value, its 95% sampling error, and a bound on its bias from other causes than the steps."""

    value: float
    noise: float
    bias: float = 0.0


class Extrapolation(NamedTuple):
    """The `weights` of the last few levels, which sum to 1, and the bias of the steps that may remain.

    `remainder_noise` is the size that noise alone could give to the remainder.
    """

    weights: Array
    remainder: float = 0.0
    remainder_noise: float = 0.0

    def weighted(self, numbers: Sequence[float]) -> Array:
        """One number for each level, times the level's weight. Levels without a weight are left out."""
        return self.weights * numbers[-len(self.weights) :]

    def value(self, levels: Sequence[LevelValue]) -> float:
        last = levels[-1].value
        return last + float(self.weighted([each.value - last for each in levels]).sum())

    def noise(self, levels: Sequence[LevelValue]) -> float:
        return math.hypot(*self.weighted([each.noise for each in levels]))


ONE_LEVEL = Extrapolation(np.ones(1))


def _shares(factor: float) -> tuple[float, float]:
    """The middle and the half length of the range of the rest of the way, in changes."""
    least = 0.0 if factor >= _SLOW_FACTOR else -_BACKWARD_SHARE * factor
    return (factor + least) / 2, (factor - least) / 2


def from_two(fine: Array, coarse: Array, noises: tuple[Array, Array], factor: float) -> tuple[Array, Array]:
    """Extrapolate some numbers from two levels, given their `noises` in that order. Returns values and errors."""
    (added, in_doubt), change = _shares(factor), fine - coarse
    noise = np.hypot((1 + added) * noises[0], added * noises[1])
    return fine + added * change, np.hypot(noise, in_doubt * change)


def _ratios(factor: float) -> tuple[float, ...]:
    return _RATIOS if factor >= _SLOW_FACTOR else _RATIOS[1:]


def _two_term_weights(ratios: tuple[float, ...]) -> Array:
    """The weights of three levels that remove the two terms of the bias with the first of these `ratios`."""
    first, second, *_ = ratios
    return np.array([1, -first - second, first * second]) / ((first - 1) * (second - 1))


def _by_one_term(levels: Sequence[LevelValue], factor: float, *, observes: bool) -> Extrapolation:
    """Extrapolate from the last two levels.

    If it `observes`, a third level can show a slower order, or two terms of the bias that cancel in the last change.
    """
    last = levels[-3:] if observes else levels[-2:]
    values, noises = np.array([each.value - last[-1].value for each in last]), np.array([each.noise for each in last])
    if len(last) == 3:
        factor = max(factor, observed_factor(list(values), [each.noise + each.bias for each in last]))
    is_slow, noise = factor >= _SLOW_FACTOR, math.hypot(*noises[-2:])
    # A slow bias is many changes, so it matters even where the last change is lost in its noise.
    change, (added, in_doubt) = abs(values[-2]) + is_slow * noise, _shares(factor)
    if last[-2].bias > _NEW_FIT * last[-1].bias:
        change = math.hypot(change, last[-2].bias)
    found = Extrapolation(np.array([-added, 1 + added]), in_doubt * change, in_doubt * noise * (1 + is_slow))
    if len(last) < 3:
        return found
    contrast = _two_term_weights(_ratios(factor)) - [0, *found.weights]
    distance, noise = abs(float(contrast @ values)), math.hypot(*contrast * noises)
    # At order 1/2 the second term fades so slowly that it counts even where it may be noise.
    distance = distance if is_slow else distance - noise
    return Extrapolation(found.weights, distance, noise) if distance > found.remainder else found


def _shrink_clearly(levels: Sequence[LevelValue]) -> bool:
    """Whether the two changes of three levels have one sign and a ratio that shows convergence."""
    before, after = np.diff([each.value for each in levels])
    noise_before, noise_after = (math.hypot(levels[k].noise, levels[k + 1].noise) for k in (0, 1))
    shrinks = abs(before) - noise_before > _LEAST_RATIO * (abs(after) + noise_after)
    return bool(before * after > 0 and shrinks and abs(before) < _MOST_RATIO * (abs(after) - noise_after))


def _by_two_terms(levels: Sequence[LevelValue], factor: float) -> Extrapolation | None:
    """Extrapolate from the last three levels, or return None unless their changes shrink clearly.

    The remainder is the distance from a rival limit, and a share of the correction. The rival is Aitken's, which
    assumes no order; or where the changes shrink too fast for the two leading terms, the one that those would give.
    With a fourth level, the remainder may be the distance from the same extrapolation a level before.
    """
    if len(last := levels[-3:]) < 3 or not _shrink_clearly(last):
        return None
    ratios, values = _ratios(factor), np.array([each.value - last[-1].value for each in levels])
    before, after = np.diff(values[-3:])
    weights, rival = _two_term_weights(ratios), after * after / (before - after)
    if before / after > ratios[1]:
        weights, rival = _two_term_weights(ratios[1:]), weights @ values[-3:]
    correction = float(weights @ values[-3:])
    remainder = abs(correction - rival) + _UNCHECKED_SHARE * abs(correction)
    if len(levels) > 3 and _shrink_clearly(levels[-4:-1]):
        distance = abs(correction - float(weights @ values[-4:-1]))
        remainder = max(min(remainder, distance + _CHECKED_SHARE * abs(correction)), distance / _FASTEST)
    # The weights magnify the other biases of the levels too. The last level's own is counted apart.
    magnified = math.hypot(*(weights - [0, 0, 1]) * [each.bias for each in last])
    return Extrapolation(
        weights, math.hypot(remainder, magnified), math.hypot(*weights * [each.noise for each in last])
    )


def extrapolation(levels: Sequence[LevelValue], factor: float, *, of_steps: bool = True) -> Extrapolation:
    """The extrapolation of two or more levels that leaves the least error.

    `factor` is the greatest bias as a multiple of the change. Levels that do not differ in their steps (`of_steps`)
    have no order, and only the last two count.
    """
    plain = _by_one_term(levels, factor, observes=of_steps)
    found = [plain, *filter(None, [_by_two_terms(levels, factor) if of_steps else None])]
    return min(found, key=lambda each: math.hypot(each.remainder, each.noise(levels)))

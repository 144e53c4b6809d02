"""A component's value and its error, from levels that each have twice the steps of the last."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from ..refinement.biases import HALF_ORDER_FACTOR, observed_factor
from ..refinement.error_parts import EXERCISE_POLICY, FIT, RARE_EVENTS, SAMPLING, TIME_STEPS, ErrorParts
from .levels import Summary

# At the second order, each distance between levels is 4 times the next. It counts as seen between these ratios.
_LEAST_RATIO, _MOST_RATIO = 3.0, 6.0
# At the least of those ratios, extrapolation leaves 1/6 of the last distance. This share has a margin on that.
_LEFT_OVER = 0.25


class Result(NamedTuple):
    value: float
    parts: ErrorParts


def _blur(level: Summary) -> float:
    """How far a level's value may be off for other causes than its steps."""
    return float(level.noise + level.policy + level.fit)


def _is_second_order(first: Summary, coarse: Summary, fine: Summary) -> bool:
    """Whether three levels show the second order, wherever within their other errors they are."""
    before, after = coarse.linear - first.linear, fine.linear - coarse.linear
    blur_before, blur_after = math.hypot(_blur(first), _blur(coarse)), math.hypot(_blur(coarse), _blur(fine))
    is_fast = abs(before) - blur_before > _LEAST_RATIO * (abs(after) + blur_after)
    return bool(before * after > 0 and is_fast and abs(before) < _MOST_RATIO * abs(after))


def combined(levels: Sequence[Summary], factor: float) -> Result:
    """`factor` is the bias of the steps as a multiple of the distance between the last two of up to three levels."""
    *coarser, fine = levels
    parts = {SAMPLING: fine.noise, RARE_EVENTS: fine.rare, EXERCISE_POLICY: fine.policy, FIT: fine.fit}
    if not coarser:
        return Result(fine.value, parts)
    first, coarse = coarser[0], coarser[-1]
    parts[SAMPLING], change = math.hypot(fine.noise, coarse.noise), fine.linear - coarse.linear
    if len(coarser) == 1:
        return Result(fine.value, parts | {TIME_STEPS: factor * abs(change)})
    if factor < HALF_ORDER_FACTOR and _is_second_order(first, coarse, fine):
        # Richardson's extrapolation, and its distance from that of the two levels before.
        distance = abs(4 * change - (coarse.linear - first.linear)) / 3
        return Result(fine.value + change / 3, parts | {TIME_STEPS: max(distance, _LEFT_OVER * abs(change))})
    # No scheme here converges faster than at the second order, so a smaller last distance is chance.
    before = abs(coarse.linear - first.linear) - math.hypot(_blur(first), _blur(coarse))
    factor = max(factor, observed_factor([each.linear for each in levels], [*map(_blur, levels)]))
    return Result(fine.value, parts | {TIME_STEPS: factor * max(abs(change), before / 4)})

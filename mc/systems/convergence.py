"""A component's value and its error, from levels that each have twice the steps of the last."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from ..refinement.error_parts import EXERCISE_POLICY, FIT, RARE_EVENTS, SAMPLING, TIME_STEPS, ErrorParts, in_quadrature
from ..refinement.extrapolation import LevelValue, extrapolation
from .levels import Summary


class Result(NamedTuple):
    value: float
    parts: ErrorParts


def combined(levels: Sequence[Summary], factor: float) -> Result:
    """`factor` is the greatest bias of the steps, as a multiple of the distance between the last two levels."""
    fine = levels[-1]
    parts = {SAMPLING: fine.noise, RARE_EVENTS: fine.rare, EXERCISE_POLICY: fine.policy, FIT: fine.fit}
    if len(levels) == 1:
        return Result(fine.value, parts)
    values = [LevelValue(each.linear, each.noise, each.policy + each.fit) for each in levels]
    found = extrapolation(values, factor)
    parts[SAMPLING], parts[TIME_STEPS] = in_quadrature(found.noise(values), found.remainder)
    return Result(fine.value + found.value(values) - fine.linear, parts)

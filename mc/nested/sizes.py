"""Which sizes to spend the rest of a budget on: more outer paths, more steps, or more inner paths.

The parts of the present error are scaled by how each falls with those sizes. That only guides the choice; the error of
the plan that is chosen is measured anew.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

from ..refinement.error_parts import EXERCISE_POLICY, FIT, INNER_PATHS, TIME_STEPS
from .error import CorrectedValue
from .plan import LEAST_OUTER

# Empirical: the powers of the inner paths by which the noise of an outer path falls, and the gaps of the fit.
_NOISE_POWER, _GAP_POWER = 0.25, 0.5
# A new plan loses the paths so far, and must promise an error or a work that is at most this share of the present's.
_WORTH_A_CHANGE = 0.85


class Growth(NamedTuple):
    """How often the steps are halved, and how often the inner paths are doubled."""

    halvings: int = 0
    doublings: int = 0


class Forecast(NamedTuple):
    """A plan's error with n outer paths is `bias` + `noise` / sqrt(n). It has `done` of them, each of this `work`."""

    growth: Growth
    bias: float
    noise: float
    work: float
    done: int

    def paths_for(self, target: float) -> float:
        """The outer paths that meet a target, or infinitely many if the bias does not."""
        excess = self.noise / (target - self.bias) if target > self.bias else math.inf
        return excess * excess

    def work_for(self, target: float) -> float:
        """The further work that meets a target."""
        return (max(self.paths_for(target), LEAST_OUTER) - self.done) * self.work

    def paths_within(self, work: float) -> float:
        return self.done + max(work, 0.0) / self.work

    def error_within(self, work: float) -> float:
        return self.bias + self.noise / math.sqrt(self.paths_within(work))


class Rates(NamedTuple):
    """The `order` in the length of a step, and whether more inner paths make the regressions more exact."""

    order: float
    inner_helps: bool


def forecasts(
    now: CorrectedValue, paths: int, rates: Rates, growths: Iterable[Growth], work: Callable[[Growth], float]
) -> list[Forecast]:
    """A forecast for each growth, from the error `now` with so many outer paths."""
    of_steps = now.parts.get(TIME_STEPS, 0.0)
    # What does not stand out from its noise falls with more outer paths, and not with more steps.
    by_steps = math.sqrt(max(of_steps**2 - 2 * now.step_noise**2, 0.0))
    noise = (now.noise + min(of_steps - by_steps, now.step_noise)) * math.sqrt(paths)
    gaps = now.parts.get(FIT, 0.0) + now.parts.get(EXERCISE_POLICY, 0.0)
    found = []
    for growth in growths:
        inner = 2.0**growth.doublings
        for_fit = inner if rates.inner_helps else 1.0
        bias = by_steps / 2 ** (rates.order * growth.halvings) + gaps / for_fit**_GAP_POWER
        bias += now.parts.get(INNER_PATHS, 0.0) / inner
        done = 0 if any(growth) else paths
        found.append(Forecast(growth, bias, noise / for_fit**_NOISE_POWER, work(growth), done))
    return found


def best_of(found: list[Forecast], target: float, work: float) -> Forecast:
    """The forecast that meets the target soonest, or else has the least error within the `work` that is left.

    The first is that of the present plan. Any other must afford the fewest outer paths.
    """
    present, *others = found
    affordable = [present, *(each for each in others if each.paths_within(work) >= LEAST_OUTER)]

    def reluctance(each: Forecast) -> float:
        return 1.0 if each is present else 1 / _WORTH_A_CHANGE

    if meeting := [each for each in affordable if each.work_for(target) <= work]:
        return min(meeting, key=lambda each: reluctance(each) * each.work_for(target))
    return min(affordable, key=lambda each: reluctance(each) * each.error_within(work))

"""The one refinement loop of the deterministic methods: solve on ever finer levels until the error is small enough.

The error of a level is

    caution * (the error of the extrapolated limit) + truncation + rounding + unresolved,

where the first comes from the differences between levels, and the others are what those differences cannot show.
A level is one grid or lattice. Truncation is the cost of cutting off the domain, and unresolved is what the method
itself reports, as for a free boundary between nodes. A budget is the most node steps that one level may take.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

from ..runtime.jit import shared
from ..runtime.memory import shortage
from .extrapolation import LEVELS_NEEDED, Limit, limit, limit_of_finest
from .goal import NO_VALUE, Goal, Provisional
from .sequences import LEVELS_READ
from .status import Status

_TOO_NARROW = (
    "the solution depends on states far beyond the domain; check that the problem has a finite value, "
    "or use another method"
)
# A failure that this many levels share is not one of resolution.
_MOST_FAILURES = 5
# The share of the target that the truncation of the domain may take.
_TRUNCATION_SHARE = 0.25
# On doubling grids, extrapolation adds 1/3 of the last change at second order, and all of it at first.
FIRST_ORDER_GAIN = 0.9
# A level's `rounding` is a usual size, which chance may exceed so many times.
_ROUNDING_PEAK = 16
# Below this observed order, the values are said not to converge.
_LEAST_ORDER = 0.2
# A solve gives up early if it cannot reach `tol`. The order at which the error falls is measured on the last
# `_RATE_LEVELS` levels and raised by `_RATE_ALLOWANCE`; even so, the finest affordable level must miss `tol` by the
# factor `_HOPELESS_EXCESS`. It never gives up early while the next level costs under the share `_WORTH_SAVING` of the
# default budget, which is about a tenth of a second.
_RATE_LEVELS, _RATE_ALLOWANCE, _HOPELESS_EXCESS, _WORTH_SAVING = 3, 1.0, 10.0, 0.01
# A level is a long run from this share of the budget, which is some seconds.
_LONG_RUN = 0.05


class TooCoarse(Exception):
    """A failure that a finer level may not have. The next level to try is so many `levels` further.

    `is_instability` says that the steps broke down although every formula was finite.
    """

    levels = 1
    is_instability = False


class Level(NamedTuple):
    """One level's value at the start, with the solver's own `data`.

    `rounding` and the named parts of `unseen` bound the errors that differences between levels may not show.
    """

    value: float
    rounding: float
    unseen: Mapping[str, float]
    data: Any

    @property
    def unresolved(self) -> float:
        """The sum of the `unseen` errors."""
        return sum(self.unseen.values())


class Hierarchy:
    """Discretisations of one problem, numbered from the coarsest. A method says what a level is.

    Attributes
    ----------
    smooth : whether theory gives the error an expansion in powers of 1 / `resolution`.
    caution : a factor on the error that the differences between levels suggest.
    settles_late : whether the levels are close, and the coarsest may be far from the expansion that finer ones follow.
    levels_needed : how many levels an error must rest on to be believed.
    levels_granted : how many levels are solved whatever the budget, unless they follow some that were too coarse.
    levels_to_afford : after a level that is too coarse, how many more must be affordable for the solve to go on.
    """

    # The order in the method's own step, for each order in 1 / `resolution`.
    order_factor: ClassVar[float] = 1.0
    smooth: bool
    caution = 1.0
    settles_late = False
    levels_needed = LEVELS_NEEDED
    levels_granted = 1
    levels_to_afford = 1

    def resolution(self, level: int) -> float:
        """In proportion to the inverse of the mesh size."""
        raise NotImplementedError

    def work(self, level: int) -> float:
        """Nodes times steps, or what costs as much."""
        raise NotImplementedError

    def bytes(self, level: int) -> float:
        raise NotImplementedError

    def describe(self, level: int) -> str:
        """The level in a message, as in "lattice, of 64 steps,"."""
        raise NotImplementedError

    def solve(self, level: int) -> Level:
        """Raises `TooCoarse` if a finer level may succeed where this one cannot."""
        raise NotImplementedError

    def limit(self, values: Sequence[float], resolutions: Sequence[float], noise: float) -> Limit:
        """The limit of successive levels' values, and its error. Changes below `noise` are rounding."""
        return limit(values, resolutions, noise, self.smooth)

    def truncation(self, level: int, solved: Level) -> float:
        """A bound on what cutting off the domain costs."""
        return 0.0

    def overshoot(self, level: int) -> float:
        """The share of a first-order extrapolation to count as error, where finer levels would not keep that order."""
        return 0.0

    def reserve(self, goal: Goal) -> float:
        """The budget of a level while no finite error is known yet. A method may allow more than usual to get one."""
        return goal.budget

    def out_of_reach(self, failure: TooCoarse, level: int, cost: str) -> Exception:
        """What to raise if `level`, the first that a failure leaves, costs too much."""
        return failure


class Convergence(NamedTuple):
    """The `levels` solved, which end at number `finest`, and their limit. The error is in named `parts`."""

    finest: int
    levels: list[Level]
    limit: Limit
    truncation: float
    parts: Mapping[str, float]
    shortfall: str = ""
    status: Status = Status.SUCCESS

    @property
    def error(self) -> float:
        return sum(self.parts.values())


def judge(hierarchy: Hierarchy, finest: int, levels: list[Level], truncation: float) -> Convergence:
    """Extrapolate the `levels`, of which the last is number `finest`, and gather the parts of the error."""
    last = levels[-1]
    resolutions = [hierarchy.resolution(level) for level in range(finest + 1 - len(levels), finest + 1)]
    values = [level.value for level in levels]
    extrapolated = hierarchy.limit(values, resolutions, last.rounding)
    if hierarchy.settles_late and (of_finest := limit_of_finest(values, resolutions)).error < extrapolated.error:
        extrapolated = of_finest._replace(order=extrapolated.order)
    if extrapolated.error == math.inf and len(levels) >= LEVELS_NEEDED:
        leeways = [leeway(level.unresolved, level.rounding) for level in levels]
        extrapolated = extrapolated._replace(error=explained_changes(values, leeways))
    parts = {
        "discretisation": hierarchy.caution * extrapolated.error,
        "truncation": truncation,
        "rounding": last.rounding,
    }
    if extrapolated.gain > FIRST_ORDER_GAIN:
        parts["extrapolation of upwinding"] = hierarchy.overshoot(finest) * abs(extrapolated.value - last.value)
    return Convergence(finest, levels, extrapolated, truncation, {**parts, **last.unseen})


@shared
def leeway(unresolved: float, rounding: float) -> float:
    """How far a level's value may lie from the regular sequence."""
    return unresolved + _ROUNDING_PEAK * rounding


@shared
def explained_changes(values: Sequence[float], leeways: Sequence[float]) -> float:
    """Twice the larger of the last two changes between levels, if each is within twice their leeways; or inf.

    Such changes need not shrink regularly, as when a free boundary falls anywhere between two nodes. If they go on in
    one direction at first order, those to come add up to as much again, so once would leave no margin.
    """
    before, last = abs(values[-2] - values[-3]), abs(values[-1] - values[-2])
    is_explained = before <= 2 * (leeways[-3] + leeways[-2]) and last <= 2 * (leeways[-2] + leeways[-1])
    return 2 * max(before, last) if is_explained else math.inf


@shared
def needs_truncation(levels_solved: int, truncation: float, target: float) -> bool:
    """Whether to measure the truncation: once on a cheap level, and again while it is too large for the target."""
    return levels_solved == 2 or (levels_solved >= LEVELS_NEEDED and truncation > _TRUNCATION_SHARE * target)


def refine(hierarchy: Hierarchy, goal: Goal) -> Convergence:
    """Solve level after level until the goal is met, or say in the result what stood in the way."""
    levels: list[Level] = []
    errors: list[float] = []
    truncation, failures, level = math.inf, 0, 0
    while True:
        earlier_truncation = truncation
        try:
            levels.append(hierarchy.solve(level))
            target = goal.target(levels[-1].value)
            if needs_truncation(len(levels), truncation, target):
                truncation = hierarchy.truncation(level, levels[-1])
        except TooCoarse as failure:
            errors.clear()
            levels, truncation, failures, level = [], math.inf, failures + 1, level + failure.levels
            cost = _excess_cost(hierarchy, level + hierarchy.levels_to_afford - 1, hierarchy.reserve(goal))
            if cost or failures == _MOST_FAILURES:
                raise hierarchy.out_of_reach(failure, level, cost) from None
            is_dear = hierarchy.work(level) >= _WORTH_SAVING * goal.budget
            if goal.tol and goal.before_long_run and failure.is_instability and is_dear:
                goal.before_long_run(NO_VALUE)
            continue
        # Greeks read only the last `LEVELS_READ` levels, so free the solver's data on the one before them.
        if len(levels) > LEVELS_READ:
            levels[-1 - LEVELS_READ] = levels[-1 - LEVELS_READ]._replace(data=None)
        convergence = judge(hierarchy, level, levels, truncation)
        if convergence.error <= target and len(levels) >= hierarchy.levels_needed:
            return convergence
        if _too_narrow(convergence, target, earlier_truncation):
            return convergence._replace(status=Status.TRUNCATED, shortfall=_TOO_NARROW)
        errors.append(convergence.error)
        if shortfall := _shortfall(hierarchy, convergence, target, goal) or _hopeless(hierarchy, level, errors, goal):
            return convergence._replace(status=Status.MISSED, shortfall=shortfall)
        if goal.before_long_run and _is_long_shot(hierarchy, convergence, errors, goal):
            values = [each.value for each in levels]
            goal.before_long_run(Provisional(convergence.limit.value, convergence.error, values))
        level += 1


def one_level_further(hierarchy: Hierarchy, found: Convergence, goal: Goal) -> Convergence | None:
    """The result with one more level, if that is within the usual budget and both results meet the goal."""
    following = found.finest + 1
    if found.status is not Status.SUCCESS or _excess_cost(hierarchy, following, min(goal.budget, goal.defaults.budget)):
        return None
    try:
        finer = judge(hierarchy, following, [*found.levels, hierarchy.solve(following)], found.truncation)
    except TooCoarse:
        return None
    return finer if finer.error <= goal.target(finer.levels[-1].value) else None


def _too_narrow(found: Convergence, target: float, earlier_truncation: float) -> bool:
    """Whether the truncation is too large and did not halve on this level, so that finer levels cannot cure it.

    What the edges add to a coarse grid falls quickly with its cells; what they add to the equation stays.
    """
    noticeable = max(_TRUNCATION_SHARE * target, 10 * found.levels[-1].rounding)
    return len(found.levels) >= LEVELS_NEEDED and found.truncation > max(noticeable, earlier_truncation / 2)


def _excess_cost(hierarchy: Hierarchy, level: int, budget: float) -> str:
    """Why a level cannot be afforded, in memory or within `budget`, as words for a message; "" if it can be."""
    if memory_shortage := shortage(hierarchy.bytes(level)):
        return memory_shortage
    return f"would take {hierarchy.work(level):.2g} node steps" if hierarchy.work(level) > budget else ""


def _shortfall(hierarchy: Hierarchy, found: Convergence, target: float, goal: Goal) -> str:
    """Why no finer level is solved, or nothing if one can be."""
    next_level, levels_solved = found.finest + 1, len(found.levels)
    if found.levels[-1].rounding > max(target, found.limit.error / 4):
        return f"rounding errors grow larger than that on finer grids{goal.advice()}"
    if memory_shortage := shortage(hierarchy.bytes(next_level)):
        return f"the next {hierarchy.describe(next_level)} {memory_shortage}{goal.advice()}"
    budget = hierarchy.reserve(goal) if found.error == math.inf and levels_solved <= LEVELS_NEEDED else goal.budget
    # After levels that were too coarse, those that are granted begin late, and could take any time.
    is_cheap = levels_solved == next_level or hierarchy.work(next_level) <= goal.defaults.budget_with_tol
    is_granted = levels_solved < hierarchy.levels_granted and is_cheap
    if is_granted or not (cost := _excess_cost(hierarchy, next_level, budget)):
        return ""
    order = found.limit.order
    pace = f"at order {order * hierarchy.order_factor:.1f}" if order > _LEAST_ORDER else "irregularly, if at all"
    advice = goal.advice(f"raise the option budget (now {budget:.2g})")
    return f"the values converge {pace}, and the next {hierarchy.describe(next_level)} {cost}{advice}"


def _rate(hierarchy: Hierarchy, finest: int, errors: list[float]) -> float | None:
    """The order at which the latest errors fall, or None if they show none."""
    recent, resolution = errors[-_RATE_LEVELS:], hierarchy.resolution
    if len(recent) < _RATE_LEVELS or math.inf in recent or 0 in recent:
        return None
    return math.log(recent[0] / recent[-1]) / math.log(resolution(finest) / resolution(finest + 1 - _RATE_LEVELS))


def _projected_error(hierarchy: Hierarchy, finest: int, error: float, rate: float, budget: float) -> float:
    """What would be left of an error on the finest level within the budget, if it fell at this order."""
    last_affordable = finest
    while hierarchy.work(last_affordable + 1) <= budget:
        last_affordable += 1
    return error * (hierarchy.resolution(finest) / hierarchy.resolution(last_affordable)) ** rate


def _is_long_shot(hierarchy: Hierarchy, found: Convergence, errors: list[float], goal: Goal) -> bool:
    """Whether the next level is a long run, and the errors so far do not promise `tol` within the budget."""
    if goal.tol is None or hierarchy.work(found.finest + 1) < _LONG_RUN * goal.budget:
        return False
    if len(found.levels) < hierarchy.levels_needed or found.truncation > _TRUNCATION_SHARE * goal.tol:
        return False
    rate = _rate(hierarchy, found.finest, errors)
    return _projected_error(hierarchy, found.finest, errors[-1], 2 if rate is None else rate, goal.budget) > goal.tol


def _hopeless(hierarchy: Hierarchy, finest: int, errors: list[float], goal: Goal) -> str:
    """Why the levels that the budget still allows are not worth their time, or nothing if they may reach `tol`."""
    if goal.tol is None or hierarchy.work(finest + 1) < _WORTH_SAVING * goal.defaults.budget_with_tol:
        return ""
    if (rate := _rate(hierarchy, finest, errors)) is None:
        return ""
    least_error = _projected_error(hierarchy, finest, errors[-1], max(rate + _RATE_ALLOWANCE, 2), goal.budget)
    if least_error < _HOPELESS_EXCESS * goal.tol:
        return ""
    return (
        f"the error falls at order {rate * hierarchy.order_factor:.1f}, so the finest level within the option budget "
        f"({goal.budget:.2g}) would still leave {least_error:.1g} or more; ask for less"
    )

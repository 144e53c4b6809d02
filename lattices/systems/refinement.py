"""Which lattices a system is refined on, and what to say if they give no error.

An error takes `LEVELS_NEEDED` lattices, each with twice the steps of the one before. If the first has every date on a
level, as 0.29 and 0.71 of 1.9 years are with 190 steps, the last may cost far more than the goal is worth.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from fdbsde.problem import Equation
from fdbsde.runtime import shortage
from fdbsde.solving import LEVELS_NEEDED, Goal, Status, refine

from ..binomial import BinomialHierarchy, first_steps
from ..hierarchy import SolvedLattices
from ..kernel.rollback import LatticeScheme
from ..walks.gaussian import date_shares, steps_between_dates
from .estimate import with_all_errors
from .hierarchy import SystemHierarchy

# Dates on levels make the values regular. That is worth so much work for the last lattice needed, whatever the goal.
_CHEAP_WORK = 3e8
# A second attempt at the goal, or an error for a further equation, is worth this share of what one for `main` is.
_SHARE_OF_RESERVE = 0.1
# A lattice for the equations that `main` does not need may cost so many times the finest of `main`.
_FURTHER_WORK = 4.0


@dataclass(frozen=True)
class _CappedGoal(Goal):
    """The `stated` goal with a budget of at most the `cap`. What a finite error is worth stays the same."""

    stated: Goal
    cap: float

    @property
    def budget(self) -> float:
        return min(self.stated.budget, self.cap)

    def target(self, scale: float) -> float:
        return self.stated.target(scale)


def _capped(goal: Goal, cap: float) -> Goal:
    return _CappedGoal(goal.tol, goal.given_budget, goal.defaults, goal, cap)


def goal_of_others(main: SolvedLattices, goal: Goal) -> Goal:
    """The goal of the whole system's lattices, after `main` was solved on lattices of its own."""
    return _capped(goal, max(_FURTHER_WORK * main.hierarchy.work(main.found.finest), goal.defaults.budget))


def _on_dates(timeline: Equation, scheme: LatticeScheme) -> SystemHierarchy:
    return SystemHierarchy(timeline, scheme, first_steps(timeline), chooses_steps=True)


def first_hierarchy(timeline: Equation, scheme: LatticeScheme) -> SystemHierarchy:
    """Lattices with every date on a level if those are cheap, and otherwise coarser ones that separate the dates."""
    on_dates, steps = _on_dates(timeline, scheme), first_steps(timeline, steps_between_dates(timeline))
    if on_dates.steps(0) <= steps or on_dates.work(LEVELS_NEEDED - 1) <= _CHEAP_WORK:
        return on_dates
    return SystemHierarchy(timeline, scheme, steps, chooses_steps=True)


def refined_system(hierarchy: SystemHierarchy, goal: Goal) -> SolvedLattices:
    """Refine these lattices. If they miss the goal with dates between levels, try those with dates on levels."""
    on_dates = _on_dates(hierarchy.equation, hierarchy.scheme)
    worth = _extended_budget(hierarchy, goal)
    if on_dates.steps(0) == hierarchy.steps(0) or not on_dates.affords(on_dates.steps(LEVELS_NEEDED - 1), worth):
        return _refined(hierarchy, goal)
    # Half of that work keeps this attempt cheaper than the one that it may save.
    between = _refined(hierarchy, _capped(goal, on_dates.work(LEVELS_NEEDED - 1) / 2))
    if between.found.status is Status.SUCCESS:
        return between
    on_levels = _refined(on_dates, goal)
    if on_levels.found.status is Status.MISSED and between.found.error < on_levels.found.error:
        return SolvedLattices(hierarchy, between.found._replace(shortfall=on_levels.found.shortfall))
    return on_levels


def _refined(hierarchy: SystemHierarchy, goal: Goal) -> SolvedLattices:
    return with_all_errors(SolvedLattices(hierarchy, refine(hierarchy, goal)), goal, _extended_budget(hierarchy, goal))


def _extended_budget(hierarchy: SystemHierarchy, goal: Goal) -> float:
    return goal.given_budget or max(goal.budget, _SHARE_OF_RESERVE * hierarchy.reserve(goal))


def why_unbounded(solved: SolvedLattices) -> tuple[str, str]:
    """Why some lattices give no finite error, and the advice within the method, which may be empty."""
    hierarchy, found = solved.hierarchy, solved.found
    assert isinstance(hierarchy, BinomialHierarchy)
    lacking = LEVELS_NEEDED - len(found.levels)
    level = found.finest + max(lacking, 1)
    work, memory = hierarchy.work(level), shortage(hierarchy.bytes(level))
    cost = f"a {hierarchy.describe(level)} which {memory or f'would take {work:.2g} node steps'}"
    advice = "" if memory else f"raise the option budget to {2 * work:.1g}"
    if lacking <= 0:
        return f"the values do not yet converge regularly, and the next would be on {cost}", advice
    return f"it takes {cost}{crowded_dates(hierarchy)}", advice


def crowded_dates(hierarchy: BinomialHierarchy) -> str:
    """A clause that names the two nearest dates if they set the steps of the first lattice, or else nothing."""
    timeline = hierarchy.equation
    if steps_between_dates(timeline) <= first_steps(timeline, 1):
        return ""
    dates = [0.0, *timeline.schedule.dates, timeline.maturity]
    gaps = np.diff([0.0, *date_shares(timeline), 1.0])
    k = int(np.argmin(np.where(gaps > 0, gaps, math.inf)))
    return f", since even the coarsest lattice must have a step between the dates {dates[k]:g} and {dates[k + 1]:g}"

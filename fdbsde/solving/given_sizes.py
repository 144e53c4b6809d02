"""A deterministic method at the sizes that the user gave, and the error of its answer.

Enough nested levels judge themselves, as they do in `refine`. Otherwise the error is the distance from a refined
answer, plus the error of that answer.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TypeVar

from .extrapolation import LEVELS_NEEDED
from .goal import Goal, ReferenceGoal
from .refinement import Convergence, Hierarchy, Level, TooCoarse, judge
from .solved_levels import SolvedLevels

Reference = TypeVar("Reference", bound=SolvedLevels[Hierarchy])


def run_given_sizes(
    hierarchy: Hierarchy,
    count: int,
    goal: Goal,
    refined: Callable[[Goal], Reference] | None,
    *,
    judges_itself: bool,
    reference_work: float,
    skips_failures: bool = False,
) -> tuple[Convergence, Reference | None]:
    """Solve the first `count` levels. Returns their limit, and the refined answer if its error rests on one.

    Parameters
    ----------
    refined : solves the problem to a goal, on sizes of its own choice. Without it, the error is NaN.
    judges_itself : whether these levels are of a kind whose differences show their error.
    reference_work : the work that a level of the refined answer may take, as a multiple of the finest level's.
    skips_failures : whether a level that is too coarse is dropped, with those before it, unless it is the finest.
    """
    finest, levels = count - 1, list[Level]()
    for level in range(count):
        try:
            levels.append(hierarchy.solve(level))
        except TooCoarse:
            if level == finest or not skips_failures:
                raise
            levels = []
    found = judge(hierarchy, finest, levels, truncation=math.nan)
    if refined is None:
        return found, None
    if judges_itself and len(levels) >= LEVELS_NEEDED:
        # As in `refine`, the truncation is measured on the second level, which is cheap.
        judged = judge(hierarchy, finest, levels, hierarchy.truncation(count - len(levels) + 1, levels[1]))
        if judged.error < math.inf:
            return judged, None
    defaults = goal.defaults._replace(budget=max(reference_work * hierarchy.work(finest), goal.defaults.budget))
    reference = refined(ReferenceGoal(None, goal.given_budget, defaults, found.limit.value))
    distance = abs(found.limit.value - reference.found.limit.value)
    return found._replace(parts={"distance to a refined answer": distance, **reference.found.parts}), reference

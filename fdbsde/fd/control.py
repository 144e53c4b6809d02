"""Error control: climb a ladder of grids until the estimated error is small enough."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from ..runtime.memory import shortage
from ..solving.extrapolation import LEVELS_NEEDED, Limit, limit
from .ladder import Ladder, Run, StepTooLong

# A failure that this many grids in a row share is not the grid's.
_PATIENCE = 5


class Outcome(NamedTuple):
    """`error` is the whole error: that of `limit`, the truncation, and what grids cannot show."""

    ladder: Ladder
    level: int
    runs: list[Run]
    limit: Limit
    truncation: float
    error: float
    shortfall: str = ""


def judge(ladder: Ladder, level: int, runs: list[Run], truncation: float) -> Outcome:
    last = runs[-1]
    resolutions = [ladder.resolution(k) for k in range(level + 1 - len(runs), level + 1)]
    found = limit([run.value for run in runs], resolutions, last.rounding, ladder.smooth)
    return Outcome(
        ladder,
        level,
        runs,
        found,
        truncation,
        ladder.caution * found.error + truncation + last.rounding + last.unresolved,
    )


def truncation_error(ladder: Ladder, level: int, run: Run) -> float:
    """Twice what a wider domain changes. A coarse grid spreads further than a fine one, so it errs on the safe side."""
    return 2 * abs(ladder.run(level, wide=True).value - run.value) if ladder.truncated else 0.0


def climb(ladder: Ladder, wanted: Callable[[float], float], budget: float) -> Outcome:
    """Refine until the error is below `wanted(value)`, or say in the outcome what stood in the way."""
    runs: list[Run] = []
    truncation, failures, level = math.inf, 0, 0
    while True:
        try:
            runs.append(ladder.run(level))
            target = wanted(runs[-1].value)
            before = truncation
            if len(runs) == 2 or (len(runs) >= LEVELS_NEEDED and truncation > target / 4):
                truncation = truncation_error(ladder, level, runs[-1])
        except StepTooLong:
            runs, truncation, failures, level = [], math.inf, failures + 1, level + 1
            if failures == _PATIENCE or ladder.work(level) > budget:
                raise
            continue
        if len(runs) > 3:
            runs[-4] = runs[-4]._replace(data=None)
        outcome = judge(ladder, level, runs, truncation)
        if outcome.error <= target and len(runs) >= ladder.levels_needed:
            return outcome
        # What the edges add to a coarse grid falls quickly with its cells; what they add to the equation stays.
        if len(runs) >= LEVELS_NEEDED and truncation > max(target / 4, 10 * runs[-1].rounding, before / 2):
            return outcome._replace(shortfall=TOO_NARROW)
        if shortfall := _obstacle(outcome, target, budget):
            return outcome._replace(shortfall=shortfall)
        level += 1


TOO_NARROW = "the solution depends on states far beyond the domain; check that the problem has a finite value"


def _obstacle(outcome: Outcome, target: float, budget: float) -> str:
    ladder, level, found = outcome.ladder, outcome.level, outcome.limit
    if outcome.runs[-1].rounding > max(target, found.error / 4):
        return "rounding errors grow larger than that on finer grids; ask for less"
    if lacking := shortage(ladder.bytes(ladder.points(level + 1), ladder.steps * ladder.resolution(level + 1))):
        return f"the next grid {lacking}; ask for less"
    if ladder.work(level + 1) > budget and len(outcome.runs) > LEVELS_NEEDED:
        pace = f"at order {found.order:.1f}" if found.order > 0.2 else "irregularly, if at all"
        return (
            f"the values converge {pace}, and the next grid would take {ladder.work(level + 1):.2g} node steps; "
            f"ask for less, or raise the option budget (now {budget:.2g})"
        )
    return ""

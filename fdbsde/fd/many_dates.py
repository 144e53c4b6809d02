"""How grids are laid out for a contract with many dates, so that their cost follows the accuracy.

Steps that end on every date are already short, and their error is far below that of the cells. What limits the accuracy
is that each date makes its kinks and jumps anew, and they spread only by the deviation of one period. So the coarsest
grid takes the fewest steps and more cells, and its nodes gather at jumps on that scale. Finer grids still refine both,
so that their differences show both errors.

Two things that help with few dates are left out, since their errors would add up: the damped steps after each date, and
the smoothing of the kink that a right makes. Unsmoothed, that kink errs either way as it crosses the cells.
"""

from __future__ import annotations

import math

from ..formulas.tree import Array
from ..problem.conditions import Condition
from ..problem.schedule import Schedule
from ..runtime.jit import kernel, shared

MANY_DATES = 40
# Nodes gather at a date's jump within so many deviations of one period.
JUMP_RADIUS = 2.0
# The cells of the coarsest grid are multiplied by this share of the root of the count of periods.
_CELLS_FOR_ROOT = 0.2
# They are multiplied no further than keeps the grids that are always solved within so many node steps: on a
# line, and in more dimensions.
_MOST_GRANTED_WORK = (6e7, 1.5e8)


def acts_often(condition: Condition, schedule: Schedule) -> bool:
    """Whether a condition acts on many dates. One that holds at all times acts on every date of the schedule."""
    return len(schedule.dates if condition.continuous else condition.dates) > MANY_DATES


@kernel
def period_spread(dates: Array, maturity: float) -> float:
    """With many dates, the mean deviation over a period as a share of that over the maturity; otherwise 1."""
    if len(dates) < MANY_DATES:
        return 1.0
    roots, before = math.sqrt(maturity - dates[-1]), 0.0
    for date in dates:
        roots, before = roots + math.sqrt(date - before), date
    return roots / (len(dates) + 1) / math.sqrt(maturity)


@shared
def short_period(spread: float, maturity: float) -> float:
    """The length below which a period is not damped, given the `period_spread`."""
    return 2 * maturity / MANY_DATES if spread < 1 else 0.0


@shared
def wanted_factor(spread: float) -> float:
    """The factor on the usual cells of an axis that resolves what one period does."""
    return max(_CELLS_FOR_ROOT / spread, 1.0)


@shared
def affordable_factor(wanted: float, granted_work: float, dimension: int) -> float:
    """A factor on the nodes, cut to what is allowed if the last grid that is always solved has that work without it."""
    return max(min(wanted, _MOST_GRANTED_WORK[min(dimension, 2) - 1] / granted_work), 1.0)

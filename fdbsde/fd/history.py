"""The values of u that a backward pass keeps, one row for each time kept.

A period is the time between two dates of the schedule. A break is a time at which a coefficient or a payoff jumps or
has a kink (a jump in its slope), so that u may have a kink in time. A corner is a row inside a period after which the
next step is marked FRESH by `timegrid`: the row at a break or, if the implicit weight is under 1/2, nearly every row.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..formulas.tree import Array
from ..runtime.jit import bare, kernel
from .timegrid import FRESH, Steps

# A pass that keeps a selection of its rows adds the corners too, if there are no more than this.
MOST_CORNERS_ADDED = 64


class History(NamedTuple):
    """`values[k]` is u on the mesh at `times[k]`, which decrease.

    Period p is rows `periods[p]` up to `periods[p + 1]`, so a date has two rows: the last of one period, before its
    conditions act, and the first of the next. The result of step j goes to row `slots[j]`, unless that is negative.
    `corners` holds the indices of the corners that are kept.
    """

    times: Array
    periods: NDArray[np.int64]
    slots: NDArray[np.int64]
    values: Array
    corners: NDArray[np.int64]


def empty_history(steps: Steps, stride: int, shape: tuple[int, ...]) -> History:
    slots, periods, times, corners = kept_rows(steps, stride)
    return History(times, periods, slots, np.empty((len(times), *shape)), corners)


def only_today(values: Array) -> History:
    """A history of one row, at t = 0."""
    return History(np.zeros(1), np.arange(2), np.arange(0), values[None], np.arange(0))


@bare
def nearest_row(times: Array, t: float) -> int:
    """The row nearest to t among decreasing times. Of a date's two rows it is the second, as in interpolation."""
    later, earlier = 0, len(times)
    while earlier - later > 1:
        middle = (later + earlier) // 2
        later, earlier = (middle, earlier) if times[middle] >= t else (later, middle)
    earlier = min(earlier, len(times) - 1)
    return later if times[later] - t <= t - times[earlier] else earlier


@kernel
def kept_rows(steps: Steps, stride: int) -> tuple[NDArray[np.int64], NDArray[np.int64], Array, NDArray[np.int64]]:
    """Keep each period's start, and every `stride`-th step counted from its end.

    Returns each step's row or -1, each period's first row, the rows' times, and the corners.
    """
    plan, times, starts = steps
    fresh_steps = 0.0
    for step in range(len(plan)):
        fresh_steps += plan[step, FRESH]
    # Each period's first step is FRESH too, and is no corner.
    few_corners = fresh_steps - len(starts) < MOST_CORNERS_ADDED
    corners, corner_count = np.empty(len(plan), dtype=np.int64), 0
    slots, periods = np.full(len(times) - 1, -1), np.empty(len(starts), dtype=np.int64)
    row_times, row = np.empty(len(times) + len(starts)), 0
    for period in range(len(starts) - 1):
        periods[period], row_times[row] = row, times[starts[period]]
        row += 1
        for step in range(starts[period], starts[period + 1]):
            steps_left = starts[period + 1] - 1 - step
            at_corner = steps_left > 0 and plan[step + 1, FRESH] > 0
            if steps_left % stride == 0 or (at_corner and few_corners):
                if at_corner:
                    corners[corner_count] = row
                    corner_count += 1
                slots[step], row_times[row] = row, times[step + 1]
                row += 1
    periods[len(starts) - 1] = row
    return slots, periods, row_times[:row], corners[:corner_count]

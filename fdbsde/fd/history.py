"""The time levels that a backward pass keeps."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..formulas.tree import Array
from ..runtime.jit import kernel
from .timegrid import Steps


class History(NamedTuple):
    """`values[k]` is u on the mesh at `times[k]`, which decrease.

    Period p is rows `periods[p]` up to `periods[p + 1]`, so a date has two rows: the last of one period, before its
    conditions act, and the first of the next. The result of step j goes to row `slots[j]`, unless that is negative.
    """

    times: Array
    periods: NDArray[np.int64]
    slots: NDArray[np.int64]
    values: Array


def empty_history(steps: Steps, stride: int, shape: tuple[int, ...]) -> History:
    slots, periods, times = kept_rows(steps.times, steps.starts, stride)
    return History(times, periods, slots, np.empty((len(times), *shape)))


@kernel
def kept_rows(
    times: Array, starts: NDArray[np.int64], stride: int
) -> tuple[NDArray[np.int64], NDArray[np.int64], Array]:
    """Keep each period's start, and every `stride`-th step counted from its end.

    Returns each step's row or -1, each period's first row, and the rows' times.
    """
    slots, periods = np.full(len(times) - 1, -1), np.empty(len(starts), dtype=np.int64)
    kept, row = np.empty(len(times) + len(starts)), 0
    for period in range(len(starts) - 1):
        periods[period], kept[row] = row, times[starts[period]]
        row += 1
        for step in range(starts[period], starts[period + 1]):
            if (starts[period + 1] - 1 - step) % stride == 0:
                slots[step], kept[row] = row, times[step + 1]
                row += 1
    periods[len(starts) - 1] = row
    return slots, periods, kept[:row]

"""The backward pass of a system: the actions of each date, and then the steps of the period before it."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...formulas.tree import Array
from ...problem.modes import Integers
from ...runtime.progress import counted
from ..backward import LASTING_WORK
from ..history import History, kept_rows
from ..timegrid import END, Steps
from .dates import Dates, Values
from .mesh_formulas import MeshFormulas

# The numbers at t = 0 read at most so many rows of a history.
_ROWS_FOR_TODAY = 7


class Kept(NamedTuple):
    """The histories of one component in some modes. That of mode m has the values `history.values[places[m]]`.

    A mode that is not kept has the place -1. The slots are those of all steps of the pass, and `first_rows` has for
    each period of the pass the row for its first values, or -1.
    """

    history: History
    places: Integers
    first_rows: Integers

    def of(self, mode: int) -> History:
        return self.history._replace(values=self.history.values[self.places[mode]])

    def store(self, row: int, values: Array) -> None:
        if row >= 0:
            modes = np.flatnonzero(self.places >= 0)
            self.history.values[self.places[modes], row] = values[modes]


class SystemSteps:
    """Steps all members of a system on one mesh. `LineSteps` and `AdiSteps` do it."""

    formulas: MeshFormulas
    steps: Steps

    def advance(self, begin: int, end: int, values: Values, kept: Mapping[int, Kept]) -> None:
        """Take the steps of one period for the components in `values`, in place, and fill their rows of `kept`."""
        raise NotImplementedError

    def rates(self, component: int, values: Values) -> Array:
        """F(u) = -u_t of a component in all modes, after the last step of the pass."""
        raise NotImplementedError

    def first_period(self, component: int) -> int:
        system = self.formulas.system
        return sum(not system.lives_before(component, date) for date in system.dates)

    def kept(self, component: int, modes: Integers, stride: int, periods: Collection[int] | None = None) -> Kept:
        """Room for every `stride`-th step of a component. Only some `periods` of the pass are filled, if given."""
        (plan, times, starts), period = self.steps, self.first_period(component)
        first = starts[period]
        slots, rows, row_times, corners = kept_rows(Steps(plan[first:], times[first:], starts[period:] - first), stride)
        slots, first_rows = np.append(np.full(first, -1), slots), np.append(np.full(period, -1), rows[:-1])
        for unwanted in set(range(len(first_rows))) - set(periods) if periods is not None else ():
            slots[starts[unwanted] : starts[unwanted + 1]] = first_rows[unwanted] = -1
        places = np.full(self.formulas.shape[0], -1)
        places[modes] = np.arange(len(modes))
        # The memory of rows that are never filled is never touched.
        values = np.empty((len(modes), len(row_times), *self.formulas.mesh.shape))
        return Kept(History(row_times, rows, slots, values, corners), places, first_rows)

    def kept_for_today(self, component: int, stride: int, halfway: float) -> Kept:
        """Room for what the numbers at t = 0 need, in all modes: the first row, that at `halfway`, and the last few."""
        (times, periods, slots, _, corners), _, first_rows = self.kept(component, np.arange(0), stride)
        last = max(len(times) - _ROWS_FOR_TODAY, periods[-2])
        rows = np.unique([0, np.argmax(times <= halfway), *range(last, len(times))])
        renumbered = np.full(len(times) + 1, -1)
        renumbered[rows] = np.arange(len(rows))
        periods, corners = np.unique([0, renumbered[last], len(rows)]), renumbered[corners[corners >= last]]
        count, *shape = self.formulas.shape
        history = History(times[rows], periods, renumbered[slots], np.empty((count, len(rows), *shape)), corners)
        return Kept(history, np.arange(count), renumbered[first_rows])


def backward_pass(
    stepping: SystemSteps,
    kept: Mapping[int, Kept],
    last_period: int | None = None,
    after_period: Callable[[float, Values], None] | None = None,
) -> Values:
    """The values just after t = 0, or at the end of an earlier period. The actions at t = 0 are left to the caller.

    `after_period(t, values)` is shown the values at the end of each period.
    """
    formulas, steps = stepping.formulas, stepping.steps
    dates, values = Dates(formulas), Values()
    periods = list(zip(formulas.system.dates[::-1], pairwise(steps.starts.tolist()), strict=False))
    periods = periods[: None if last_period is None else last_period + 1]
    is_slow = np.prod(formulas.shape) * len(steps.plan) > LASTING_WORK
    label = f"grid {' x '.join(map(str, formulas.mesh.shape))}"
    with np.errstate(all="ignore"):
        for period, (date, (begin, end)) in enumerate(counted(periods, len(periods), label) if is_slow else periods):
            values = {k: np.array(each) for k, each in dates.before(date, values).items()}
            for k in kept.keys() & values.keys():
                kept[k].store(kept[k].first_rows[period], values[k])
            stepping.advance(begin, end, values, kept)
            if after_period:
                after_period(float(steps.plan[end - 1, END]), values)
    return values

"""The times at which a condition that holds at all times jumps, as when a right lapses or a barrier steps.

The solution can jump there as it does on an event's date. So each such time is a date of the schedule, where every
method applies the condition and restarts its scheme.
"""

from __future__ import annotations

import dataclasses

import numpy as np

from ..formulas import tree
from ..formulas.roots import precision
from ..formulas.tree import Array, Node, evaluate
from .breaks import break_times, inside, likely_points, surveyed_times
from .conditions import Condition
from .dynamics import Dynamics
from .schedule import DATE_ROUNDING

# A formula is read so many times the precision of a root to either side of it, which is within `DATE_ROUNDING`.
_SIDE = 4
# A Python function jumps if it changes this many times as much across a time as over the same span beside it.
_STEEPER = 1e3


def with_jump_dates(conditions: list[Condition], dynamics: Dynamics, maturity: float) -> list[Condition]:
    """Add to the dates of each continuous condition the times at which it jumps, unless the schedule has them."""
    known = np.array([date for each in conditions for date in each.dates])
    found = []
    for condition in conditions:
        if condition.continuous and "t" in condition.update.variables:
            times = _jump_times(condition.update, dynamics, maturity)
            times = times[np.abs(times[:, None] - known).min(axis=1) > DATE_ROUNDING * maturity]
            known = np.append(known, times)
            condition = dataclasses.replace(condition, dates=(*times.tolist(), *condition.dates))
        found.append(condition)
    return found


def _jump_times(formula: Node, dynamics: Dynamics, maturity: float) -> Array:
    """The last time before each jump at which a formula still has its old value, in order and inside (0, T)."""
    steps = [node for node in formula.walk() if node.op in tree.JUMPS and node.variables == {"t"}]
    calls = [node for node in formula.walk() if node.op == "call" and "t" in node.variables]
    times = np.union1d(break_times(steps, maturity), surveyed_times(calls, dynamics, maturity) if calls else [])
    if not len(times):
        return times
    side = _SIDE * precision(times, maturity)
    states = [state for state, *_ in likely_points(dynamics, maturity)] if calls else []

    def values(t: Array) -> Array:
        rows = [evaluate(node, t=t) for node in steps]
        rows += [evaluate(node, t=t, x=np.tile(state[:, None], len(t))) for node in calls for state in states]
        return np.vstack(rows)

    earlier, before, here, after = (values(times + k * side) for k in (-3, -1, 0, 1))
    rise = np.abs(after - before)
    jumps = rise > _STEEPER * (np.abs(before - earlier) + np.spacing(np.abs(before)))
    has_jumped = (jumps & (np.abs(here - before) > rise / 2)).any(axis=0)
    last = np.where(has_jumped, times - side, times)[jumps.any(axis=0)]
    return inside(last[np.diff(last, prepend=-np.inf) > DATE_ROUNDING * maturity], maturity)

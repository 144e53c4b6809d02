"""The times at which a condition that holds at all times jumps, as when a right lapses or a barrier steps.

The solution can jump there as it does on an event's date. So each such time is a date of the schedule, where every
method applies the condition and restarts its scheme.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from ..formulas import tree
from ..formulas.calculus import substitute
from ..formulas.roots import precision
from ..formulas.tree import Array, Node, apply, evaluate
from .breaks import break_times, inside, likely_points, mixed_points, surveyed_times, timed_calls
from .conditions import Ceiling, Condition, Obstacle, Role
from .dynamics import Dynamics
from .schedule import DATE_ROUNDING

# One-sided limits are taken this many root precisions away from a time, which is still within `DATE_ROUNDING`.
_OFFSET = 4
# A Python function jumps if it changes this many times as much across a time as over the same span beside it.
_STEEPER = 1e3


def with_jump_dates(
    conditions: list[Condition],
    dynamics: Dynamics,
    maturity: float,
    sampled: Callable[[Node], Node] = lambda node: node,
) -> list[Condition]:
    """Add to the dates of each continuous condition the times at which it jumps, unless the schedule has them.

    `sampled` turns a Python function's call into a formula in t and x alone.
    """
    known_dates = np.array([date for each in conditions for date in each.dates])
    events = [date for each in conditions if each.role is Role.EVENT for date in each.dates]
    dated_conditions = []
    for condition in conditions:
        if condition.continuous and "t" in condition.update.variables:
            # Events' dates are left out: a right that has just lapsed must not see the state after the event.
            condition = _with_left_limit(
                condition, known_dates[~_near(known_dates, np.array(events), maturity)], maturity
            )
            times = _jump_times(condition.update, dynamics, maturity, sampled)
            times = np.union1d(times, _single_instants(condition.update, maturity))
            times = times[~_near(times, known_dates, maturity)]
            known_dates = np.append(known_dates, times)
            condition = dataclasses.replace(condition, dates=(*times.tolist(), *condition.dates))
        dated_conditions.append(condition)
    return dated_conditions


def _near(times: Array, dates: Array, maturity: float) -> NDArray[np.bool_]:
    """For each of the times, whether it is one of the dates but for rounding."""
    distances: Array = np.abs(times[:, None] - dates).min(axis=1, initial=np.inf)
    return distances <= DATE_ROUNDING * maturity


def _steps_in_time(formula: Node) -> list[Node]:
    """The comparisons and floors in a formula that depend on t alone."""
    return [node for node in formula.walk() if node.op in tree.JUMPS and node.variables == {"t"}]


def _with_left_limit(right: Condition, dates: Array, maturity: float) -> Condition:
    """A right whose payoff is the better of its value and its left limit in time, where it jumps at a date.

    A payoff with the factor `t < T` is 0 at T, but the right could have been used an instant before.

    The better is the larger for the holder (an `Obstacle`), and the smaller for the writer (a `Ceiling`).
    """
    if not isinstance(right, Obstacle | Ceiling):
        return right
    offset = _OFFSET * float(precision(maturity, maturity))
    dates = dates[dates > 0]
    jumped = [
        step
        for step in _steps_in_time(right.payoff)
        if np.any(evaluate(step, t=dates) != evaluate(step, t=dates - offset))
    ]
    if not jumped:
        return right
    earlier = tree.replace_nodes(right.payoff, {step: substitute(step, {"t": tree.TIME - offset}) for step in jumped})
    if right.role is Role.EXERCISE:
        return Obstacle.below(apply("max", right.payoff, earlier), right.dates, continuous=True)
    return Ceiling.above(apply("min", right.payoff, earlier), right.dates, continuous=True)


def _jump_times(formula: Node, dynamics: Dynamics, maturity: float, sampled: Callable[[Node], Node]) -> Array:
    """The last time before each jump at which a formula still has its old value, in order and inside (0, T)."""
    steps = _steps_in_time(formula)
    calls = [sampled(node) for node in timed_calls([formula])]
    times = np.union1d(break_times(steps, maturity), surveyed_times(calls, dynamics, maturity) if calls else [])
    if not len(times):
        return times
    offset = _OFFSET * precision(times, maturity)
    points = [*likely_points(dynamics, maturity), *mixed_points(dynamics, maturity)] if calls else []
    states = [point[0] for point in points]

    def values(t: Array) -> Array:
        rows = [evaluate(node, t=t) for node in steps]
        rows += [evaluate(node, t=t, x=np.tile(state[:, None], len(t))) for node in calls for state in states]
        return np.vstack(rows)

    # Sample just around each candidate time. It is a jump if the change across it dwarfs the change just before it. If
    # the value at the time itself is already the new one, the time is moved back by the offset.
    earlier, before, here, after = (values(times + k * offset) for k in (-3, -1, 0, 1))
    change_across = np.abs(after - before)
    jumps = change_across > _STEEPER * (np.abs(before - earlier) + np.spacing(np.abs(before)))
    has_jumped = (jumps & (np.abs(here - before) > change_across / 2)).any(axis=0)
    last_old_times = np.where(has_jumped, times - offset, times)[jumps.any(axis=0)]
    return inside(last_old_times[np.diff(last_old_times, prepend=-np.inf) > DATE_ROUNDING * maturity], maturity)


def _single_instants(formula: Node, maturity: float) -> Array:
    """The times inside (0, T) that a formula picks out with a test such as `t == 0.5`."""
    found = []
    for test in (node for node in formula.walk() if node.op == "eq" and tree.TIME in node.args):
        other = test.args[1] if test.args[0] is tree.TIME else test.args[0]
        if not other.variables:
            found += np.ravel(evaluate(other)).tolist()
    return inside(np.unique(found), maturity)

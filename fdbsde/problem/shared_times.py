"""Two calendar days that have one time, as under 30/360: their conditions act at that time, one day after the other.

The calendar has put a tiny gap between the days. A period so short costs a grid its steps and is out of a lattice's
reach, so the gap is closed wherever the order of the conditions says all that it does.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping

import numpy as np

from ..formulas import tree
from ..formulas.calculus import substitute
from ..formulas.tree import Node, evaluate
from .conditions import Condition, KnockOut, Role

# A formula that changes by this share between the two days has a jump there, as a curve of steps does.
_JUMP = 1e-7


def on_shared_times(
    conditions: list[Condition], shared: Mapping[float, float], knock_in: KnockOut | None
) -> list[Condition]:
    """The conditions, with each date among the keys of `shared` at its value instead, and on its own day."""
    closed = {moved: time for moved, time in shared.items() if not _needs_gap(conditions, moved, time, knock_in)}
    return [part for condition in conditions for part in _closed(condition, closed)]


def _needs_gap(conditions: list[Condition], moved: float, time: float, knock_in: KnockOut | None) -> bool:
    def acting(date: float) -> list[Condition]:
        return [each for each in conditions if date in each.dates and not each.continuous]

    earlier, later = acting(min(moved, time)), acting(max(moved, time))
    # Methods hold one formula for the holder's payoff, and one for the barrier.
    held = [each for each in acting(moved) if each.turn > 0 and each.role is not Role.CANCELLATION]
    if any(_jumps(each, moved, time) for each in held):
        return True
    # They move no state at t = 0.
    if time == 0 and any(each.state for each in later):
        return True
    if knock_in is not None and knock_in.continuous:
        return bool(later) and any(each.state for each in earlier)
    # They watch a knock-in, and any barrier at t = 0, before all else at its time.
    first = [each for each in later if each is knock_in or (time == 0 and each.role is Role.BARRIER)]
    return bool(first) and any(each not in first for each in earlier)


def _formulas(condition: Condition) -> dict[str, Node]:
    return {name: value for name, value in vars(condition).items() if isinstance(value, Node)}


def _jumps(condition: Condition, moved: float, time: float) -> bool:
    """Whether its formulas tell the two days apart."""
    timed = (node for node in tree.walk(_formulas(condition).values()) if node.variables == {"t"})
    return not all(np.allclose(evaluate(node, t=moved), evaluate(node, t=time), _JUMP, _JUMP, True) for node in timed)


def _closed(condition: Condition, closed: Mapping[float, float]) -> list[Condition]:
    """The condition, and a copy with t filled in for each day on which its formulas need their own time."""
    if closed.keys().isdisjoint(condition.dates):
        return [condition]

    def on(dates: list[float], **formulas: Node) -> Condition:
        times = tuple(closed.get(date, date) for date in dates)
        days = tuple(int(np.sign(date - time)) for date, time in zip(dates, times, strict=True))
        return dataclasses.replace(condition, dates=times, days=days, **formulas)  # type: ignore[arg-type]

    apart = [date for date in condition.dates if date in closed and _jumps(condition, date, closed[date])]
    found = [on([date for date in condition.dates if date not in apart])]
    for date in apart:
        fixed = {name: substitute(node, {"t": tree.number(date)}) for name, node in _formulas(condition).items()}
        found.append(on([date], **fixed))
    return found

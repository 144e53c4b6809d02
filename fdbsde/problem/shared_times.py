"""Conditions on two calendar days that have the same time, as the 30th and the 31st do under 30/360.

`Calendar` has shifted one of the days by a tiny gap. So short a period wastes a grid's steps and is too short for a
lattice. So the gap is closed, and the conditions act at one time in the order of their days, unless that would change
their meaning.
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
    """The conditions with their shifted dates moved back where possible.

    `shared` maps each shifted time to the time that the day count gives that day. A gap is closed unless `_needs_gap`.
    """
    closed = {moved: time for moved, time in shared.items() if not _needs_gap(conditions, moved, time, knock_in)}
    return [part for condition in conditions for part in _without_gaps(condition, closed)]


def _needs_gap(conditions: list[Condition], moved: float, time: float, knock_in: KnockOut | None) -> bool:
    """Whether the methods could not keep the conditions of the two days in order if they shared a time."""

    def acting(date: float) -> list[Condition]:
        return [each for each in conditions if date in each.dates and not each.continuous]

    earlier, later = acting(min(moved, time)), acting(max(moved, time))
    # Methods hold one formula for the holder's payoff, and one for the barrier.
    exercises_and_barriers = [each for each in acting(moved) if each.turn > 0 and each.role is not Role.CANCELLATION]
    if any(_differs_between(each, moved, time) for each in exercises_and_barriers):
        return True
    # A condition with a `state` is an event that moves the state. Methods cannot do that at t = 0.
    if time == 0 and any(each.state for each in later):
        return True
    if knock_in is not None and knock_in.continuous:
        return bool(later) and any(each.state for each in earlier)
    # Methods watch a knock-in, and any barrier at t = 0, before all else at its time.
    watched_first = [each for each in later if each is knock_in or (time == 0 and each.role is Role.BARRIER)]
    return bool(watched_first) and any(each not in watched_first for each in earlier)


def _formulas(condition: Condition) -> dict[str, Node]:
    return {name: value for name, value in vars(condition).items() if isinstance(value, Node)}


def _differs_between(condition: Condition, moved: float, time: float) -> bool:
    """Whether a part of a condition's formulas that depends on t alone jumps between the two times."""
    timed = (node for node in tree.walk(_formulas(condition).values()) if node.variables == {"t"})
    return not all(np.allclose(evaluate(node, t=moved), evaluate(node, t=time), _JUMP, _JUMP, True) for node in timed)


def _without_gaps(condition: Condition, closed: Mapping[float, float]) -> list[Condition]:
    """The condition with its dates moved as `closed` says.

    A date at which its formulas jump gets a copy of the condition, in which t is fixed at the shifted time.
    """
    if closed.keys().isdisjoint(condition.dates):
        return [condition]

    def on(dates: list[float], **formulas: Node) -> Condition:
        """The condition on these dates, moved back. `days` keeps their order: the sign of the shift that is undone."""
        times = tuple(closed.get(date, date) for date in dates)
        days = tuple(int(np.sign(date - time)) for date, time in zip(dates, times, strict=True))
        return dataclasses.replace(condition, dates=times, days=days, **formulas)  # type: ignore[arg-type]

    apart = [date for date in condition.dates if date in closed and _differs_between(condition, date, closed[date])]
    copies = [on([date for date in condition.dates if date not in apart])]
    for date in apart:
        fixed = {name: substitute(node, {"t": tree.number(date)}) for name, node in _formulas(condition).items()}
        copies.append(on([date], **fixed))
    return copies

"""The conditions of one date, joined into one formula: u just before the date, from y = u just after it.

Formulas here are unrolled, which means that their vector operations are written out for the dimension d.
"""

from __future__ import annotations

from collections.abc import Iterable
from itertools import takewhile

from fdbsde.formulas import Array, Node, apply, derivative, evaluate, substitute, tree, unroll
from fdbsde.problem import Condition, Equation, Role, Schedule

from ..trees import continuous_rights
from .smoothing import Smoother


def is_unsmoothable(condition: Condition) -> bool:
    """Whether a condition other than exercise has a floor, a table or a user's function, which stay sharp."""
    if condition.role is Role.EXERCISE:
        return False
    parts = condition.update.walk()
    return any(node.op in ("floor", "table", "call") and node.variables & {"x", "y"} for node in parts)


def updated(y: Node, conditions: Iterable[Condition], d: int) -> Node:
    """The formula y after each of the conditions in turn."""
    for condition in conditions:
        y = substitute(unroll(condition.update, d), {"y": y})
    return y


def value_before(schedule: Schedule, conditions: tuple[Condition, ...], d: int, smoother: Smoother | None) -> Node:
    """u just before a date with these conditions, listed as they act going backward. A `smoother` smooths its kinks.

    The rights that hold at all times act just after the date and again just before it, and stay sharp. A barrier that
    is watched at all times is left out, since the lattice fits its nodes to that.
    """
    dated = [each for each in conditions if each is not schedule.knock_out]
    while dated and dated[0].continuous:
        del dated[0]
    while dated and dated[-1].continuous:
        del dated[-1]
    value = _joined(schedule, dated, d, None if any(map(is_unsmoothable, dated)) else smoother)
    rights = continuous_rights(schedule)
    return updated(substitute(value, {"y": updated(tree.Y, rights, d)}), rights, d)


def _joined(schedule: Schedule, conditions: list[Condition], d: int, smoother: Smoother | None) -> Node:
    """The conditions up to exercise are smoothed as a whole, since each changes the slope that the next one sees.

    Those that follow are barriers, or belong to an earlier calendar day, and are smoothed one by one.
    """
    until_exercise = list(takewhile(lambda each: each.role is not Role.EXERCISE, conditions))
    value = updated(tree.Y, until_exercise, d)
    if schedule.obstacle and len(until_exercise) < len(conditions):
        payoff = unroll(schedule.obstacle.payoff, d)
        value = smoother.exercised(value, payoff) if smoother else apply("max", value, payoff)
    elif smoother:
        value = smoother.smoothed(value)
    for condition in conditions[len(until_exercise) + 1 :]:
        update = unroll(condition.update, d)
        value = substitute(smoother.smoothed(update) if smoother else update, {"y": value})
    return value


def hedge_before(equation: Equation, date: float, x: Array, y: Array, z: Array) -> Array:
    """Z (d, n) just before a date that moves no state, by the chain rule from y (n,) and z (d, n) just after it."""
    d, schedule = equation.dimension, equation.schedule
    update = value_before(schedule, schedule.at(date), d, smoother=None)

    def at_points(node: Node) -> Array:
        return evaluate(node, t=date, x=x, y=y)

    hedge = z * at_points(derivative(update, ("y", None)))
    for k, row in enumerate(equation.dynamics.diffusion()):
        slope = at_points(derivative(update, ("x", k)))
        for j, entry in enumerate(row):
            hedge[j] += slope * at_points(entry)
    return hedge

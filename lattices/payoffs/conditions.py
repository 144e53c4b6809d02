"""The conditions of one date as one formula, which gives u(t-, x) from y = u(t+, x) and its hedge z."""

from __future__ import annotations

from fdbsde.formulas import Array, Node, apply, derivative, evaluate, has_stairs, substitute, tree, unroll
from fdbsde.problem import Condition, Equation, Role, Schedule

from .rights import continuous_rights
from .smoothing import Smoother


def is_unsmoothable(condition: Condition) -> bool:
    """Whether a condition other than exercise has stairs, or a user's function, whose switches cannot be read."""
    if condition.role is Role.EXERCISE:
        return False
    return any(node.op in ("floor", "call") and node.variables & {"x", "y"} for node in condition.update.walk())


def within_rights(schedule: Schedule, y: Node, d: int) -> Node:
    """y, unrolled, after the rights that hold at all times."""
    for right in continuous_rights(schedule):
        y = substitute(unroll(right.update, d), {"y": y})
    return y


def composed(schedule: Schedule, conditions: tuple[Condition, ...], d: int, smoother: Smoother | None) -> Node:
    """The updates in turn, unrolled. They are smoothed as a whole, since each changes the slope that the next sees."""
    # Between two days that share a time, a right that holds at all times has its turn too.
    turns = [k for k, each in enumerate(conditions) if not each.continuous] or [0, -1]
    between = conditions[turns[0] : turns[-1] + 1]
    dated = [each for each in between if each is not schedule.knock_out]
    if any(map(is_unsmoothable, dated)):
        smoother = None
    decision = next((k for k, each in enumerate(dated) if each.role is Role.EXERCISE), len(dated))
    value = tree.Y
    for condition in dated[:decision]:
        value = substitute(unroll(condition.update, d), {"y": value})
    if decision < len(dated) and schedule.obstacle:
        value = _exercised(value, unroll(schedule.obstacle.payoff, d), smoother)
    else:
        value = _softened(value, smoother)
    # What comes after the holder is a barrier, which switches on x alone, or belongs to an earlier day.
    for condition in dated[decision + 1 :]:
        value = substitute(_softened(unroll(condition.update, d), smoother), {"y": value})
    # A right may also be used just after the date, which the step from the next level has not allowed for.
    return within_rights(schedule, substitute(value, {"y": within_rights(schedule, tree.Y, d)}), d)


def _softened(value: Node, smoother: Smoother | None) -> Node:
    return smoother.smoothed(value) if smoother and value is not tree.Y else value


def _exercised(waiting: Node, payoff: Node, smoother: Smoother | None) -> Node:
    # The larger of a value and smoothed stairs is not the smoothed larger one.
    if smoother is None or has_stairs(payoff):
        return apply("max", _softened(waiting, smoother), payoff)
    return smoother.exercised(waiting, payoff)


def hedge_before(equation: Equation, date: float, x: Array, y: Array, z: Array) -> Array:
    """Z (d, n) just before a date that moves no state, from y (n,) and z (d, n) just after it. The chain rule."""
    d, schedule = equation.dimension, equation.schedule
    update = composed(schedule, schedule.at(date), d, None)

    def at_points(node: Node) -> Array:
        return evaluate(node, t=date, x=x, y=y)

    hedge = z * at_points(derivative(update, ("y", None)))
    for k, row in enumerate(equation.dynamics.diffusion()):
        slope = at_points(derivative(update, ("x", k)))
        for j, entry in enumerate(row):
            hedge[j] += slope * at_points(entry)
    return hedge

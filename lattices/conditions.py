"""The conditions of one date as one formula, which gives u(t-, x) from y = u(t+, x) and its hedge z."""

from __future__ import annotations

from fdbsde.formulas import Node, apply, has_stairs, substitute, tree, unroll
from fdbsde.problem import Condition, Obstacle

from .smoothing import Smoother


def is_unsmoothable(condition: Condition) -> bool:
    """Whether a condition other than exercise has stairs, or a user's function, whose switches cannot be read."""
    if isinstance(condition, Obstacle):
        return False
    return any(node.op in ("floor", "call") and node.variables & {"x", "y"} for node in condition.update.walk())


def composed(conditions: tuple[Condition, ...], d: int, smoother: Smoother | None) -> Node:
    """The updates in turn, unrolled. They are smoothed as a whole, since each changes the slope that the next sees."""
    waiting, obstacle = tree.Y, None
    for condition in conditions:
        if isinstance(condition, Obstacle):
            obstacle = condition  # The schedule puts it last.
        else:
            waiting = substitute(unroll(condition.update, d), {"y": waiting})
    if any(map(is_unsmoothable, conditions)):
        smoother = None
    soft = smoother.smoothed(waiting) if smoother and waiting is not tree.Y else waiting
    if obstacle is None:
        return soft
    payoff = unroll(obstacle.payoff, d)
    if obstacle.continuous:
        # The holder may also exercise just after the date, which the step from the next level has not allowed for.
        return apply("max", substitute(soft, {"y": apply("max", tree.Y, payoff)}), payoff)
    # The larger of a value and smoothed stairs is not the smoothed larger one.
    if smoother is None or has_stairs(payoff):
        return apply("max", soft, payoff)
    return smoother.exercised(waiting, payoff)

"""Smooths the kinks and jumps of payoffs over a few moves, and joins the conditions of a date into one formula.

The error then no longer depends on where a kink falls between nodes, which is the cause of odd-even oscillation. A
switch at g(x, y) = 0 is convolved in g with the kernel (1 - s^2)^5 (1 - 5 s^2), which adds no variance. Its half-width
is the distance that g goes in those moves: WIDTH times the norm of g's Z.

A switch is where a max, min, abs or comparison changes branch, and `gap` is its g. Stairs are the jumps of a `floor`.
`waiting` is the value of not exercising.
"""

from __future__ import annotations

import functools

from numpy.polynomial import Polynomial

from fdbsde.formulas import (
    ZERO,
    Array,
    Node,
    apply,
    component,
    derivative,
    evaluate,
    has_stairs,
    height,
    is_indicator,
    staircases,
    substitute,
    tree,
    unroll,
)
from fdbsde.problem import Condition, Equation, Role, Schedule

from ..trees import continuous_rights, sparse_product, sparse_sum
from ..walks.timetable import WIDTH

_WIDTH = tree.scalar_input(WIDTH)
# Kinks in y are mild, and close to those of the next date, so they take this share of the width. Empirical.
_SHARE_IN_Y = 0.5
# The kernel reaches at most this many stairs of a floor on each side, since each is written out.
_STAIRS = 4
# The multiple of the ramp max(g, 0) that each kink holds.
_RAMPS = {"max": 1, "min": -1, "abs": 2}


class Smoother:
    """Smooths the unrolled formulas of one equation. A result reads z if the formula reads y."""

    def __init__(self, equation: Equation) -> None:
        self.d = equation.dimension
        self._diffusion = [[unroll(entry, self.d) for entry in row] for row in equation.dynamics.diffusion()]

    def _steepness(self, gap: Node) -> Node:
        """The norm of a formula's Z, which is sigma^T grad_x + z d/dy."""
        by_x = [derivative(gap, ("x", k)) for k in range(self.d)]
        by_y = derivative(gap, ("y", None))
        squares = []
        for j in range(self.d):
            terms = [sparse_product(row[j], slope) for row, slope in zip(self._diffusion, by_x, strict=True)]
            squares.append(sparse_sum([*terms, sparse_product(by_y, component(tree.Z, j))]) ** 2)
        return apply("sqrt", sparse_sum(squares))

    def smoothed(self, root: Node) -> Node:
        """The formula with each switch smoothed. It stays sharp where that would not be finite."""
        floors = staircases(root)
        if floors is None:
            return root
        new: dict[Node, Node] = {}
        for node in root.walk():
            if node in floors:
                new[node] = self._smoothed_stairs(node, floors[node])
            else:
                new[node] = self._smoothed_operation(node, tuple(new[arg] for arg in node.args))
        return _if_finite(new[root], root)

    def _smoothed_operation(self, node: Node, args: tuple[Node, ...]) -> Node:
        """One operation, on its smoothed arguments."""
        plain = tree.rebuild(node, args)
        if not node.variables & {"x", "y"}:
            return plain
        if node.op in ("lt", "le"):
            width = _WIDTH * self._steepness(_gap(node.args))
            return plain + (2 * plain - 1) * _correction(_STEP, _gap(args), width)
        if node.op in _RAMPS:
            width = _WIDTH * self._steepness(_gap(node.args))
            if "y" in node.variables:
                width = _SHARE_IN_Y * width
            return plain + _RAMPS[node.op] * _ramp_correction(_gap(args), width)
        if node.op == "where" and is_indicator(node.args[0]):
            share, on, off = args
            return _if_finite(share * on + (1 - share) * off, apply("where", apply("lt", 0.5, share), on, off))
        return plain

    def _smoothed_stairs(self, staircase: Node, floor: Node) -> Node:
        """A function of one floor, with the smoothing of each of the nearest stairs added in proportion to its rise."""
        position = floor.args[0]
        width = apply("min", _WIDTH * self._steepness(position), _STAIRS)
        heights = {k: height(staircase, floor, floor + k) for k in range(-_STAIRS, _STAIRS + 1)}
        total = staircase
        for k in range(1 - _STAIRS, _STAIRS + 1):
            share = _correction(_STEP, position - floor - k, width)
            rise = heights[k] - heights[k - 1]
            # A stair need not be finite where the kernel does not reach it.
            total += apply("where", share, share * (rise if k <= 0 else -rise), 0)
        return total

    def exercised(self, waiting: Node, payoff: Node) -> Node:
        """The smoothed form of max(waiting, payoff)."""
        soft_waiting = waiting if waiting is tree.Y else self.smoothed(waiting)
        soft_payoff = self.smoothed(payoff)
        # Where the payoff is flat, a small value of waiting that falls quickly would pass for a boundary nearby.
        width = apply("where", self._steepness(payoff), _SHARE_IN_Y * _WIDTH * self._steepness(payoff - waiting), 0)
        return apply("max", soft_waiting, soft_payoff) + _ramp_correction(soft_payoff - soft_waiting, width)


def _gap(args: tuple[Node, ...]) -> Node:
    """The formula that vanishes where an operation of these arguments switches."""
    return args[0] if len(args) == 1 else args[1] - args[0]


def _if_finite(value: Node, otherwise: Node) -> Node:
    """Choose `value` where it is finite. A comparison would pass a NaN on, so this uses the one test that does not."""
    return apply("where", apply("finite", value), value, otherwise)


def _kernel_tails() -> tuple[Polynomial, Polynomial]:
    """What smoothing adds to a step and to a ramp at a distance s, as a share of the kernel's half-width.

    Both are divided by (1 - s)^6, which keeps them exact at the end of the kernel.
    """
    s = Polynomial([0, 1])
    kernel = (1 - s**2) ** 5 * (1 - 5 * s**2)
    step = kernel.integ(lbnd=1) / (2 * kernel.integ()(1))
    return step // (1 - s) ** 6, step.integ(lbnd=1) // (1 - s) ** 6


_STEP, _RAMP = _kernel_tails()


def _correction(tail: Polynomial, gap: Node, width: Node) -> Node:
    """What smoothing adds near a switch: tail(s) (1 - s)^6 at s = |gap| / width, and 0 for s >= 1."""
    distance = apply("abs", gap) / width
    value = functools.reduce(lambda total, coefficient: total * distance + float(coefficient), tail.coef[::-1], ZERO)
    return apply("where", apply("lt", apply("abs", gap), width), value * (1 - distance) ** 6, 0)


def _ramp_correction(gap: Node, width: Node) -> Node:
    """What smoothing adds to max(gap, 0)."""
    return width * _correction(_RAMP, gap, width)


def is_unsmoothable(condition: Condition) -> bool:
    """Whether a condition other than exercise has stairs, or a user's function, whose switches cannot be read."""
    if condition.role is Role.EXERCISE:
        return False
    return any(node.op in ("floor", "call") and node.variables & {"x", "y"} for node in condition.update.walk())


def within_rights(schedule: Schedule, y: Node, d: int) -> Node:
    """The unrolled formula y, after the rights that hold at all times."""
    for right in continuous_rights(schedule):
        y = substitute(unroll(right.update, d), {"y": y})
    return y


def composed(schedule: Schedule, conditions: tuple[Condition, ...], d: int, smoother: Smoother | None) -> Node:
    """The unrolled formula of u(t-, x) in y = u(t+, x) and its hedge z, for the conditions of one date.

    `conditions` are in the order in which they act going backward: within a day, events, cancellation, exercise and
    then barriers. Each `update` is a formula in y, the value that those before it leave. With R for the rights that
    hold at all times, the result is R(after(max(before(R(y)), payoff))), where `before` and `after` compose the updates
    on each side of exercise in that order. Without exercise, all are in `before` and there is no max.

    Those up to exercise are smoothed as a whole, since each changes the slope that the next sees. With no `smoother`,
    or if a condition cannot be smoothed, all stay sharp.
    """
    # `turns` indexes the conditions that are not continuous; if there are none, [0, -1] makes the slice empty. A
    # continuous right between two of them stays in the slice and acts there. Those outside it are the two R's.
    turns = [k for k, each in enumerate(conditions) if not each.continuous] or [0, -1]
    between = conditions[turns[0] : turns[-1] + 1]
    # A continuous knock-out is left out, since the rollback imposes it by fitting the nodes to the barrier.
    dated = [each for each in between if each is not schedule.knock_out]
    if any(map(is_unsmoothable, dated)):
        smoother = None
    # The index of exercise, or the length if the holder has no decision on this date.
    decision = next((k for k, each in enumerate(dated) if each.role is Role.EXERCISE), len(dated))
    value = tree.Y
    for condition in dated[:decision]:
        value = substitute(unroll(condition.update, d), {"y": value})
    if decision < len(dated) and schedule.obstacle:
        value = _exercised(value, unroll(schedule.obstacle.payoff, d), smoother)
    else:
        value = _softened(value, smoother)
    # A condition after exercise in the order is a barrier, whose switch does not depend on y, or belongs to an earlier
    # calendar day that shares this time. Each is smoothed separately.
    for condition in dated[decision + 1 :]:
        value = substitute(_softened(unroll(condition.update, d), smoother), {"y": value})
    # The inner R uses the continuous rights just after the date, which the step from the next level has not done. The
    # outer R uses them just before it.
    return within_rights(schedule, substitute(value, {"y": within_rights(schedule, tree.Y, d)}), d)


def _softened(value: Node, smoother: Smoother | None) -> Node:
    return smoother.smoothed(value) if smoother and value is not tree.Y else value


def _exercised(waiting: Node, payoff: Node, smoother: Smoother | None) -> Node:
    # The larger of a value and smoothed stairs is not the smoothed larger one.
    if smoother is None or has_stairs(payoff):
        return apply("max", _softened(waiting, smoother), payoff)
    return smoother.exercised(waiting, payoff)


def hedge_before(equation: Equation, date: float, x: Array, y: Array, z: Array) -> Array:
    """Z (d, n) just before a date that moves no state, by the chain rule from y (n,) and z (d, n) just after it."""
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

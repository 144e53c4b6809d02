"""Smooths the kinks and jumps of payoffs over a few moves of the lattice.

The error then no longer depends on where a kink falls between nodes, which is the cause of odd-even oscillation. A max,
min, abs or comparison switches branch where some g(x, y), its `gap`, is 0. It is convolved in g with the kernel
(1 - s^2)^5 (1 - 5 s^2), which adds no variance. The half-width is the distance that g goes in those moves: the
timetable's WIDTH times the norm of g's Z. The stairs of a `floor` are smoothed in the same way.
"""

from __future__ import annotations

import functools

from numpy.polynomial import Polynomial

from fdbsde.formulas import ZERO, Node, apply, derivative, has_stairs, height, is_indicator, staircases, tree, unroll
from fdbsde.problem import Equation

from ..trees import sparse_product, sparse_sum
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
            squares.append(sparse_sum([*terms, sparse_product(by_y, tree.component(tree.Z, j))]) ** 2)
        return apply("sqrt", sparse_sum(squares))

    def smoothed(self, root: Node) -> Node:
        """The formula with each switch smoothed. It stays sharp where that would not be finite."""
        floors = staircases(root)
        if floors is None or root is tree.Y:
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
        """The smoothed form of max(value of waiting, payoff)."""
        soft_waiting = self.smoothed(waiting)
        if has_stairs(payoff):  # The larger of a value and smoothed stairs is not the smoothed larger one.
            return apply("max", soft_waiting, payoff)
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

"""Piecewise functions.

One of few knots is built from comparisons and minima, which solvers smooth one by one. One of many is a table, whose
knots and values are data, so that the generated source does not depend on them.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from .tree import ONE, ZERO, Array, Node, Table, apply, number, rewritten, table

# Up to so many knots a function is written out. Values that depend on t cost far more to compile than numbers do.
_MOST_WRITTEN_KNOTS, _MOST_WRITTEN_TIMED_KNOTS = 64, 12
# These turn at most at a kink, as long as only one of their arguments varies.
_MONOTONE = ("add", "sub", "neg", "mul", "div", "log", "exp", "sqrt", "sum", "max", "min", "abs", "largest", "smallest")


def sign(v: Node) -> Node:
    return apply("lt", 0, v) - apply("lt", v, 0)


def suits_table(v: Node, knots: Array, *, timed: bool = False) -> bool:
    """Whether a function of v should be a table. Its values at the knots are numbers, or if `timed` curves in t.

    The survey finds a table's kinks only in t and x, and could miss them where v turns smoothly, as (x - K)^2 does.
    """
    if len(knots) <= (_MOST_WRITTEN_TIMED_KNOTS if timed else _MOST_WRITTEN_KNOTS) or not v.variables <= {"t", "x"}:
        return False
    name = "x" if "x" in v.variables else "t"
    varying = (node for node in v.walk() if node.args and name in node.variables)
    return all(node.op in _MONOTONE and sum(name in arg.variables for arg in node.args) == 1 for node in varying)


def with_rows_summed(root: Node) -> Node:
    """A formula with each table of several rows as a weighted sum of its rows, so that it is linear in parts in t."""

    def summed(node: Node, args: tuple[Node, ...]) -> Node | None:
        if node.op != "table" or len(args) == 1:
            return None
        argument, row = args
        total = ZERO
        for k, values in enumerate(node.value.values):
            weight = apply("max", 1 - apply("abs", row - number(k)), 0)
            total += weight * table(Table(node.value.knots, values, node.value.kinked), argument)
        return total

    return rewritten(root, summed)


def interpolation(v: Node, knots: Array, values: Sequence[Node]) -> Node:
    """The piecewise linear function of v through the values at increasing knots, and flat beyond them.

    It is the sum over k of values[k] (s[k - 1] - s[k]), where s[k] is the share of the interval from knot k to knot k +
    1 that lies below v. That is linear in one minimum for each knot, so smoothing treats close knots independently. The
    weights are exactly 0 or 1 at the knots and beyond, so rounding cannot take a line that falls to 0 below it.
    """
    if len(knots) == 1:
        # A flat piece keeps v in the tree, and with it v's shape and its NaN.
        return interpolation(v, np.append(knots, knots[0] + abs(knots[0]) + 1), [values[0], values[0]])
    if any(part.op in ("log", "div", "pow", "exp") for part in v.walk()):
        # The minima would all be infinite, and their differences NaN, as for log(x) at 0.
        v = apply("where", apply("eq", v, number(-math.inf)), number(knots[0]), v)
    reached = [apply("min", v, number(knot)) for knot in knots]
    shares = [(reached[k + 1] - reached[k]) / number(knots[k + 1] - knots[k]) for k in range(len(knots) - 1)]
    shares = [ONE, *shares, ZERO]
    return sum((value * (shares[k] - shares[k + 1]) for k, value in enumerate(values)), ZERO)

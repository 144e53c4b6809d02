"""Piecewise functions, built from comparisons and minima so that solvers find their jumps and kinks."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from .tree import ONE, ZERO, Array, Node, apply, number


def sign(v: Node) -> Node:
    return apply("lt", 0, v) - apply("lt", v, 0)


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

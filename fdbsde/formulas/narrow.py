"""Where a smooth formula of one variable has a bump or a step so narrow that nodes or steps could all miss it.

Such a feature is a function like exp, tanh or 1 / v, of an argument that passes quickly through the range in which that
function changes. The argument itself is broad, and so can be followed on a scan.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .roots import Function, distinct, sign_changes, turning_points
from .tree import Array, Node, apply, walk

# The values of its argument between which each function changes, out to where it has settled.
_LEVELS = {
    "exp": (-16.0, -4.0, -1.0, 1.0, 4.0, 16.0),
    "tanh": (-8.0, -2.0, -0.5, 0.5, 2.0, 8.0),
    "normcdf": (-6.0, -3.0, -1.0, 1.0, 3.0, 6.0),
    "atan": (-100.0, -10.0, -1.0, 1.0, 10.0, 100.0),
}
# For a denominator, multiples of its value where it dips towards 0.
_DENOMINATOR_LEVELS = (2.0, 10.0, 100.0, 1000.0)
# A feature is narrow if two of its levels are nearer than this share of the scan.
NARROW_SHARE = 0.01
_MOST_POINTS = 200


def _is_exponential(node: Node) -> bool:
    return node.op == "pow" and not node.args[1].constant


def argument_of(node: Node) -> Node | None:
    """What an operation could make a narrow feature of, or None if it is not of that kind."""
    if node.op in _LEVELS:
        return node.args[0]
    if node.op == "div":
        return node.args[1]
    if _is_exponential(node):
        return node.args[1] * apply("log", node.args[0])
    if node.op == "pow" and node.args[1].constant and np.all(node.args[1].value < 0):
        return node.args[0]
    return None


def is_reciprocal(part: Node) -> bool:
    """Whether a part is narrow where its argument nears 0, rather than where that passes through some fixed levels."""
    return not (part.op in _LEVELS or _is_exponential(part))


def shaped_parts(roots: list[Node], variable: str, others: frozenset[str] = frozenset()) -> list[Node]:
    """The operations that could make a narrow feature in a variable. Their arguments may also read the `others`."""
    found = []
    for node in walk(roots, stop=lambda node: variable not in node.variables):
        argument = argument_of(node) if variable in node.variables else None
        if argument and not argument.vector and variable in argument.variables <= others | {variable}:
            found.append(node)
    return found


def narrow_break_points(parts: list[Node], along: Callable[[Node], Function], scan: Array, scale: float) -> Array:
    """Points that cut the narrow features of `shaped_parts` into pieces on which they are gentle, in order.

    `along` turns a formula into a function of the variable, `scan` holds increasing values of the variable, and `scale`
    is its usual size, which sets the precision of the points.
    """
    found = [np.zeros(0)]
    for part in parts:
        argument = argument_of(part)
        assert argument is not None
        with np.errstate(all="ignore"):
            points = _crossings(part, argument, along(argument), scan, scale)
        gaps = np.diff(np.interp(points, scan, np.linspace(0, 1, len(scan))))
        if gaps.min(initial=1.0) < NARROW_SHARE and len(points) <= _MOST_POINTS:
            found.append(points)
    return distinct(np.concatenate(found), scale)


def _crossings(part: Node, argument: Node, function: Function, scan: Array, scale: float) -> Array:
    """The points at which the `argument` of a `part`, whose values `function` gives, crosses that part's levels."""
    values = function(scan)
    if not is_reciprocal(part):
        levels = _LEVELS.get(part.op, _LEVELS["exp"])
        # Skip an argument that, even at its steepest, moves by under 1 (the least gap between levels) over the share
        # `NARROW_SHARE` of the scan.
        if not np.nanmax(np.abs(np.diff(values)), initial=0) * NARROW_SHARE * len(scan) > 1:
            return np.zeros(0)
    else:
        dips = turning_points(function, scan, values, scale)
        levels = tuple(least * factor for least in function(dips) if least for factor in _DENOMINATOR_LEVELS)
    switches: list[tuple[Node, Function]] = [(argument, _minus(function, level)) for level in levels]
    return sign_changes(switches, scan, scale)


def _minus(function: Function, level: float) -> Function:
    return lambda points: function(points) - level

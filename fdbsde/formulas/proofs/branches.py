"""Removes the branches of a formula that are not taken on a box, and proves that its zeros have no volume."""

from __future__ import annotations

import numpy as np

from .. import tree
from ..tree import Node
from .intervals import Box, Interval, avoids_zero, enclosures

_ANALYTIC = ("add", "sub", "neg", "mul", "div", "exp", "sin", "cos", "tanh", "atan", "normcdf", "sum", "prod")
_PLAIN = ("literal", "number", "variable", "stack", "spread", "fixed")
_SWITCHES = ("max", "min", "abs", "where", "lt", "le")
# Each switch doubles the number of cases to prove.
_MOST_SWITCHES = 8


def restricted(root: Node, **boxes: Box) -> Node:
    """A formula without the branches of max, min, abs and where that are proved not to be taken on these boxes."""
    ranges = enclosures(root, boxes)

    def replacement(node: Node, args: tuple[Node, ...]) -> Node | None:
        taken = _branch(node, args, ranges)
        return taken if taken and taken.vector == node.vector else None

    return tree.rewritten(root, replacement)


def _branch(node: Node, args: tuple[Node, ...], ranges: dict[Node, Interval]) -> Node | None:
    """The branch that a node takes on the whole box, or None if its intervals do not decide that."""
    if node.op in ("lt", "le", "eq", "floor"):
        low, high = np.min(ranges[node].low), np.max(ranges[node].high)
        return tree.number(low) if low == high else None
    if node.op == "abs":
        low, high = ranges[node.args[0]]
        return args[0] if np.all(low >= 0) else -args[0] if np.all(high <= 0) else None
    if node.op == "where":
        test, (_, if_true, if_false) = ranges[node.args[0]], args
        if np.all((test.low > 0) | (test.high < 0)):
            return if_true
        return None if np.any(test.low) or np.any(test.high) else if_false
    if node.op in ("max", "min"):
        a, b = (ranges[arg] for arg in node.args)
        if_a_larger, if_b_larger = args if node.op == "max" else args[::-1]
        return if_a_larger if np.all(a.low >= b.high) else if_b_larger if np.all(a.high <= b.low) else None
    return None


def is_analytic(root: Node, **boxes: Box) -> bool:
    """Whether a formula is analytic on these boxes, but for poles. Unless it is 0, its zeros then have no volume."""
    root = restricted(root, **boxes)
    ranges = enclosures(root, boxes)

    def is_analytic_step(node: Node) -> bool:
        if node.op == "pow" and node.args[1].constant and np.all(node.args[1].value % 1 == 0):
            return True
        if node.op in ("sqrt", "log", "pow"):
            return bool(np.all(ranges[node.args[0]].low > 0))
        return node.op in _ANALYTIC or node.op in _PLAIN

    return all(is_analytic_step(node) for node in root.walk())


def hardly_vanishes(node: Node, **boxes: Box) -> bool:
    """Whether a scalar formula is proved to be nonzero almost everywhere on these boxes.

    Any of these proves it: its interval excludes 0; it is a product, a power or a choice of such formulas; it is
    analytic and nonzero at one point; it reads one coordinate and avoids 0 on each small piece of its range; or it is
    nonzero almost everywhere on each of its branches.
    """
    if node.constant:
        return bool(np.all(node.value))
    low, high = enclosures(node, boxes)[node]
    if np.all(low > 0) or np.all(high < 0) or node.op in ("variable", "exp"):
        return True
    factors = {"mul": node.args, "where": node.args[1:], "max": node.args, "min": node.args}.get(node.op, ())
    if node.op in ("div", "pow", "neg", "abs", "sqrt"):
        factors = node.args[:1]
    if factors and all(hardly_vanishes(factor, **boxes) for factor in factors):
        return True
    if is_analytic(node, **boxes):
        return _is_nonzero_somewhere(node, boxes)
    coordinates_read = {part.value.entry for part in node.walk() if part.op == "variable" and part.value.name == "x"}
    if len(coordinates_read) == 1 and "x" in boxes and avoids_zero(node, coordinates_read.pop() or 0, boxes):
        return True
    return _on_every_branch(restricted(node, **boxes), boxes)


def _on_every_branch(root: Node, boxes: dict[str, Box]) -> bool:
    """Whether a formula is nonzero almost everywhere for every choice of its branches, and so is itself."""
    switches = [node for node in root.walk() if node.op in _SWITCHES]
    if not 0 < len(switches) <= _MOST_SWITCHES or any(node.vector for node in switches):
        return False
    outer = switches[-1]
    branches = {"where": outer.args[1:], "abs": (outer.args[0], -outer.args[0]), "max": outer.args, "min": outer.args}
    cases = branches.get(outer.op, (tree.ZERO, tree.ONE))
    return all(hardly_vanishes(tree.replace_nodes(root, {outer: branch}), **boxes) for branch in cases)


def _is_nonzero_somewhere(node: Node, boxes: dict[str, Box]) -> bool:
    """Whether a formula's interval excludes 0 around one trial point within the boxes."""
    small: dict[str, Box] = {}
    for name in node.variables:
        low, high = np.array(boxes.get(name, (0.0, 1.0)), dtype=float)
        corner = np.clip(0.0, low, high)
        # Step from the point of the box nearest to 0 by an arbitrary share below 1. The shares differ, since formulas
        # often vanish where coordinates are equal.
        shares = np.sqrt(np.arange(2, 2 + np.size(low)) / (np.size(low) + 4.1)).reshape(np.shape(low))
        point = corner + shares * np.where(corner < high, np.minimum(high - corner, 1), np.maximum(low - corner, -1))
        small[name] = point - 1e-12 * np.abs(point), point + 1e-12 * np.abs(point)
    low, high = enclosures(node, small)[node]
    return bool(np.all(low > 0) or np.all(high < 0))

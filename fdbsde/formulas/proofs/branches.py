"""Formulas on a box where their switches are decided, and what follows for where they can be zero."""

from __future__ import annotations

import numpy as np

from .. import tree
from ..tree import Node
from .intervals import Box, Interval, avoids_zero, enclosures

_ANALYTIC = ("add", "sub", "neg", "mul", "div", "exp", "sin", "cos", "tanh", "atan", "normcdf", "sum", "prod")
_PLAIN = ("literal", "number", "variable", "stack", "spread", "fixed")
_SWITCHES = ("max", "min", "abs", "where", "lt", "le")
# Each doubles the work.
_MOST_SWITCHES = 8


def restricted(root: Node, **boxes: Box) -> Node:
    """The same formula on these boxes, without the branches that are proved not to be taken there."""
    ranges = enclosures(root, boxes)
    new: dict[Node, Node] = {}
    for node in root.walk():
        args = tuple(new[arg] for arg in node.args)
        taken = _branch(node, args, ranges)
        new[node] = taken if taken is not None and taken.vector == node.vector else tree.rebuild(node, args)
    return new[root]


def _branch(node: Node, args: tuple[Node, ...], ranges: dict[Node, Interval]) -> Node | None:
    if node.op in ("lt", "le", "eq", "floor"):
        low, high = np.min(ranges[node][0]), np.max(ranges[node][1])
        return tree.number(low) if low == high else None
    if node.op not in ("max", "min", "abs", "where"):
        return None
    low, high = ranges[node.args[0]]
    if node.op == "abs":
        return args[0] if np.all(low >= 0) else -args[0] if np.all(high <= 0) else None
    if node.op == "where":
        return args[1] if np.all((low > 0) | (high < 0)) else None if np.any(low) or np.any(high) else args[2]
    larger, smaller = args if node.op == "max" else args[::-1]
    other_low, other_high = ranges[node.args[1]]
    return larger if np.all(low >= other_high) else smaller if np.all(high <= other_low) else None


def is_analytic(root: Node, **boxes: Box) -> bool:
    """Whether a formula is analytic on these boxes, but for poles. If it is not 0 somewhere, it hardly ever is."""
    root = restricted(root, **boxes)
    ranges = enclosures(root, boxes)

    def keeps(node: Node) -> bool:
        if node.op == "pow" and node.args[1].constant and np.all(node.args[1].value % 1 == 0):
            return True
        if node.op in ("sqrt", "log", "pow"):
            return bool(np.all(ranges[node.args[0]][0] > 0))
        return node.op in _ANALYTIC or node.op in _PLAIN

    return all(keeps(node) for node in root.walk())


def hardly_vanishes(node: Node, **boxes: Box) -> bool:
    """Whether a scalar is 0 at most on a part of the boxes that has no volume."""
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
        return _has_witness(node, boxes)
    read = {part.value[1] for part in node.walk() if part.op == "variable" and part.value[0] == "x"}
    if len(read) == 1 and "x" in boxes and avoids_zero(node, read.pop() or 0, boxes):
        return True
    return _on_every_branch(restricted(node, **boxes), boxes)


def _on_every_branch(root: Node, boxes: dict[str, Box]) -> bool:
    """At each point a formula equals one choice of its branches, so it hardly vanishes if no choice does."""
    switches = [node for node in root.walk() if node.op in _SWITCHES]
    if not 0 < len(switches) <= _MOST_SWITCHES or any(node.vector for node in switches):
        return False
    outer = switches[-1]
    branches = {"where": outer.args[1:], "abs": (outer.args[0], -outer.args[0]), "max": outer.args, "min": outer.args}
    for branch in branches.get(outer.op, (tree.ZERO, tree.ONE)):
        new = {outer: branch}
        for node in root.walk():
            if node is not outer:
                new[node] = tree.rebuild(node, tuple(new[arg] for arg in node.args))
        if not hardly_vanishes(new[root], **boxes):
            return False
    return True


def _has_witness(node: Node, boxes: dict[str, Box]) -> bool:
    """Whether a formula is clearly not 0 on some small box within these."""
    small: dict[str, Box] = {}
    for name in node.variables:
        low, high = np.array(boxes.get(name, (0.0, 1.0)), dtype=float)
        corner = np.clip(0.0, low, high)
        # The shares differ, since formulas often vanish where coordinates are equal.
        shares = np.sqrt(np.arange(2, 2 + np.size(low)) / (np.size(low) + 4.1)).reshape(np.shape(low))
        point = corner + shares * np.where(corner < high, np.minimum(high - corner, 1), np.maximum(low - corner, -1))
        small[name] = point - 1e-12 * np.abs(point), point + 1e-12 * np.abs(point)
    low, high = enclosures(node, small)[node]
    return bool(np.all(low > 0) or np.all(high < 0))

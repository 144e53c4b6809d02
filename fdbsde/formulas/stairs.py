"""The parts of a payoff that jump with a `floor` of the state, for solvers that smooth jumps between their nodes.

A kernel may be wider than a stair. A nonlinear function of the smoothed floor would then tend to a wrong value, and
steadily, so that no refinement shows it. So a function of a floor is smoothed as a whole, by the heights of its stairs.
"""

from __future__ import annotations

from .calculus import split_affine, switches
from .tree import JUMPS, Node, rebuild

_ROUGH = (*JUMPS, "eq", "max", "min", "abs", "call")
_STATE = frozenset({"x", "t"})


def _is_floor(node: Node) -> bool:
    return node.op == "floor" and "x" in node.variables


def _is_smooth(node: Node) -> bool:
    return not any(part.op in _ROUGH and "x" in part.variables for part in node.walk())


def has_stairs(root: Node | None) -> bool:
    return root is not None and any(map(_is_floor, root.walk()))


def staircases(root: Node) -> dict[Node, Node] | None:
    """The largest parts of an unrolled formula that see x only through one floor, each with that floor.

    None if it cannot be smoothed part by part: if it is not linear in them with smooth factors, or a floor's argument
    is not smooth. A kernel would reach over the kink in floor(max(x, 0)), to a stair that is not there.
    """
    if not has_stairs(root):
        return {}
    floors: dict[Node, Node] = {}
    stepped: set[Node] = set()
    found: dict[Node, Node] = {}
    for node in root.walk():
        inner = [arg for arg in node.args if arg in stepped]
        sources = {floors.get(arg) for arg in node.args if "x" in arg.variables}
        if not inner and not _is_floor(node):
            continue
        stepped.add(node)
        if not inner:
            if not _is_smooth(node.args[0]):
                return None
            floors[node] = node
        elif len(sources) == 1 and None not in sources:
            floors[node] = floors[inner[0]]
        elif _is_linear(node):
            found |= {arg: floors[arg] for arg in inner if arg in floors}
        else:
            return None
    return {root: floors[root]} if root in floors else found


def is_superposition(root: Node) -> bool:
    """Whether a formula is a sum of single kinks and jumps of affine arguments, each with a smooth factor."""
    rough = (node for node in root.walk() if not _is_smooth(node))
    # A switch on a curve that closes, as (x - K)^2 < tiny does, has both sides of a band in itself.
    straight = all(split_affine(switch, frozenset({"x"}))[2].is_literal(0) for switch in switches([root], _STATE))
    return straight and all(_is_linear(node) or all(map(_is_smooth, node.args)) for node in rough)


def _is_linear(node: Node) -> bool:
    if node.op == "mul":
        return any(map(_is_smooth, node.args))
    if node.op == "div":
        return _is_smooth(node.args[1])
    if node.op == "where":
        return "x" not in node.args[0].variables
    return node.op in ("add", "sub", "neg")


def height(staircase: Node, floor: Node, stair: Node) -> Node:
    """A staircase with another value in place of its floor."""
    new = {floor: stair}
    for node in staircase.walk():
        if node is not floor:
            new[node] = rebuild(node, tuple(new[arg] for arg in node.args))
    return new[staircase]

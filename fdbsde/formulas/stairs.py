"""Staircases: the parts of a payoff that depend on the state through a `floor`, such as floor(x)^2.

Solvers smooth a payoff's jumps over a window, which may be wider than a stair. A nonlinear function of the smoothed
floor would then converge smoothly to a wrong value, so refinement would not show the error. A staircase is therefore
smoothed as a whole, from the heights of its stairs.
"""

from __future__ import annotations

from .calculus import split_affine, switches
from .tree import JUMPS, Node, replace_nodes

_NOT_SMOOTH = (*JUMPS, "eq", "max", "min", "abs", "call", "table")
_STATE = frozenset({"x", "t"})


def _is_floor(node: Node) -> bool:
    return node.op == "floor" and "x" in node.variables


def _is_smooth(node: Node) -> bool:
    return not any(part.op in _NOT_SMOOTH and "x" in part.variables for part in node.walk())


def has_stairs(root: Node | None) -> bool:
    return root is not None and any(map(_is_floor, root.walk()))


def has_table(root: Node) -> bool:
    """Whether a formula looks x up in a table, whose kinks are not operations that could be smoothed one by one."""
    return any(node.op == "table" and "x" in node.variables for node in root.walk())


def staircases(root: Node) -> dict[Node, Node] | None:
    """Map each largest part of an unrolled formula that depends on x only through one floor to that floor.

    Returns None if the formula cannot be smoothed part by part: if it `has_table`, is not linear in those parts with
    smooth factors, or has a floor whose argument is not smooth. Smoothing floor(max(x, 0)) would reach over the kink,
    to a stair that is not there.
    """
    if has_table(root):
        return None
    if not has_stairs(root):
        return {}
    # `floors` maps each node that depends on x only through one floor to that floor. `stepped` holds all nodes with a
    # floor of x in them. The result gathers the entries of `floors` that cannot grow any larger.
    floors: dict[Node, Node] = {}
    stepped: set[Node] = set()
    largest_parts: dict[Node, Node] = {}
    for node in root.walk():
        stepped_args = [arg for arg in node.args if arg in stepped]
        floors_of_args = {floors.get(arg) for arg in node.args if "x" in arg.variables}
        if not stepped_args and not _is_floor(node):
            continue
        stepped.add(node)
        if not stepped_args:
            if not _is_smooth(node.args[0]):
                return None
            floors[node] = node
        elif len(floors_of_args) == 1 and None not in floors_of_args:
            floors[node] = floors[stepped_args[0]]
        elif _is_linear(node):
            largest_parts |= {arg: floors[arg] for arg in stepped_args if arg in floors}
        else:
            return None
    return {root: floors[root]} if root in floors else largest_parts


def is_superposition(root: Node) -> bool:
    """Whether a formula is a sum of single kinks and jumps of affine arguments, each with a smooth factor."""
    rough = (node for node in root.walk() if not _is_smooth(node))
    # A test that is not affine, such as (x - K)^2 < tiny, can hold both edges of a narrow band.
    affine = all(split_affine(each, frozenset({"x"})).nonlinear.is_literal(0) for each in switches([root], _STATE))
    return affine and all(_is_linear(node) or all(map(_is_smooth, node.args)) for node in rough)


def _is_linear(node: Node) -> bool:
    """Whether an operation is linear in those of its arguments that are not smooth."""
    if node.op == "mul":
        return any(map(_is_smooth, node.args))
    if node.op == "div":
        return _is_smooth(node.args[1])
    if node.op == "where":
        return "x" not in node.args[0].variables
    return node.op in ("add", "sub", "neg")


def height(staircase: Node, floor: Node, stair: Node) -> Node:
    """The height of one stair: the formula `staircase` with the value `stair` in place of its node `floor`."""
    return replace_nodes(staircase, {floor: stair})

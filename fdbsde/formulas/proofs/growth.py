"""How fast a formula can grow in some of its variables."""

from __future__ import annotations

import math

from ..tree import Node

_BOUNDED = ("sin", "cos", "tanh", "atan", "normcdf", "lt", "le", "eq", "finite", "table")
# These grow no faster than their fastest argument.
_AT_MOST_LINEAR = ("add", "sub", "neg", "abs", "max", "min", "sum", "largest", "smallest", "stack", "spread", "floor")


def growth(root: Node, names: frozenset[str]) -> float:
    """A power p with |formula| <= C (1 + |v|)^p, where v are the named variables; infinite if none is proved."""
    powers: dict[Node, float] = {}
    for node in root.walk():
        arg_powers = [powers[arg] for arg in node.args]
        if not node.variables & names or node.op in _BOUNDED:
            powers[node] = 0.0
        elif node.op == "variable":
            powers[node] = 1.0
        elif node.op in _AT_MOST_LINEAR:
            powers[node] = max(arg_powers)
        elif node.op == "where":
            powers[node] = max(arg_powers[1:])
        elif node.op == "mul" or (node.op == "div" and not node.args[1].variables & names):
            powers[node] = sum(arg_powers)
        elif node.op == "sqrt":
            powers[node] = arg_powers[0] / 2
        elif node.op == "pow" and node.args[1].constant and not node.args[1].vector and node.args[1].value > 0:
            powers[node] = arg_powers[0] * node.args[1].value
        else:
            powers[node] = math.inf
    return powers[root]

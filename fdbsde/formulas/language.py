"""The functions of the formula language, with the checks of their arguments."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from . import tree
from .calculus import normpdf
from .tree import Node, apply

_UNARY = ("abs", "exp", "log", "sqrt", "sin", "cos", "tanh", "atan", "normcdf")
FUNCTIONS = (*_UNARY, "normpdf", "where", "max", "min", "sum", "mean", "prod", "norm", "dot")
_ARGUMENT_COUNTS = {"where": 3, "dot": 2}


class FormulaError(Exception):
    """A fault within one formula. Whoever knows the formula's key turns it into an `InputError`."""


class Language:
    """Builds trees from users' operations. The dimension is asked for late, since a formula may define it."""

    def __init__(self, dimension: Callable[[], int]) -> None:
        self._dimension = dimension

    def length(self, vector: Node) -> int:
        if vector.constant or vector.op == "stack":
            return len(vector.args or vector.value)
        return self._dimension()

    def elementwise(self, op: str, *args: Node) -> Node:
        lengths = {self.length(arg) for arg in args if arg.vector}
        if len(lengths) > 1:
            raise FormulaError(f"it combines vectors of lengths {' and '.join(map(str, sorted(lengths)))}")
        if lengths and not all(arg.constant for arg in args):
            self._require_full_length(lengths.pop())
        return apply(op, *args)

    def _require_full_length(self, length: int) -> None:
        if length != self._dimension():
            raise FormulaError(f"it uses a list of {length} entries, but the dimension is {self._dimension()}")

    def scalar(self, node: Node) -> Node:
        if not node.vector:
            return node
        if self.length(node) == 1:
            return tree.component(node, 0)
        raise FormulaError(
            f"it gives a vector of {self.length(node)} entries where one number is needed; "
            "pick an entry, as in x[0], or use sum, mean, max or min"
        )

    def index(self, vector: Node, position: Node) -> Node:
        if not position.constant or position.vector or not float(position.value).is_integer():
            raise FormulaError("an index must be a whole number, as in x[0]")
        length, index = self.length(self._vector(vector, "an index")), int(position.value)
        if not -length <= index < length:
            raise FormulaError(f"index {index} is out of range; the {length} entries are numbered 0 to {length - 1}")
        return tree.component(vector, index % length)

    def _vector(self, node: Node, use: str) -> Node:
        if node.vector:
            return node
        if self._dimension() > 1 and node.variables - {"t"}:
            raise FormulaError(f"{use} needs a vector, such as x, but got one number")
        return tree.broadcast(node, self._dimension())

    def _reduce(self, op: str, vector: Node) -> Node:
        if vector.op == "stack":
            return functools.reduce(functools.partial(apply, tree.REDUCTIONS[op]), vector.args)
        return tree.reduce(op, vector)

    def call(self, name: str, args: list[Node]) -> Node:
        if name in ("max", "min") and len(args) > 1:
            return functools.reduce(functools.partial(self.elementwise, name), args)
        expected = _ARGUMENT_COUNTS.get(name, 1)
        if len(args) != expected:
            raise FormulaError(f"{name} takes {expected} argument{'s' * (expected > 1)}, not {len(args)}")
        if name in _UNARY or name == "where":
            return self.elementwise(name, *args)
        if name == "normpdf":
            return normpdf(self.elementwise("mul", args[0], tree.ONE))
        vector = self._vector(self.elementwise("mul", *args) if name == "dot" else args[0], name)
        if name == "norm":
            return tree.norm(self.elementwise("mul", vector, tree.ONE))
        total = self._reduce({"max": "largest", "min": "smallest", "prod": "prod"}.get(name, "sum"), vector)
        return total / tree.number(self.length(vector)) if name == "mean" else total

    def compare(self, op: str, a: Node, b: Node) -> Node:
        """One of < <= > >= == !=, as 1 where it holds and 0 where it does not."""
        if op == "!=":
            return 1 - self.elementwise("eq", a, b)
        if op in (">", ">="):
            a, b = b, a
        return self.elementwise({"<": "lt", ">": "lt", "<=": "le", ">=": "le", "==": "eq"}[op], a, b)

    def logic(self, op: str, args: list[Node]) -> Node:
        """`and`, `or` or `not`, where any number but 0 is true."""
        truths = [self.elementwise("where", arg, tree.ONE, tree.ZERO) for arg in args]
        if op == "not":
            return 1 - truths[0]
        both = functools.partial(self.elementwise, "mul")
        return functools.reduce(both, truths) if op == "and" else 1 - functools.reduce(both, [1 - t for t in truths])


def exponent(value: float) -> Node:
    """A written exponent. Small whole ones and 1/2 are literals, so that they compile to products and roots."""
    return tree.literal(value) if value == 0.5 or value in np.arange(-8, 9) else tree.number(value)

"""The functions of the formula language, with the checks of their arguments."""

from __future__ import annotations

import functools
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from . import piecewise, tree
from .calculus import normpdf
from .tree import Node, apply

_UNARY = ("abs", "exp", "log", "sqrt", "sin", "cos", "tanh", "atan", "floor", "normcdf")
_COMPOSED = {"normpdf": normpdf, "sign": piecewise.sign}
_HEDGES = ("z_of", "grad_of")
FUNCTIONS = (
    *_UNARY,
    *_COMPOSED,
    "interp",
    "where",
    "max",
    "min",
    "sum",
    "mean",
    "prod",
    "norm",
    "dot",
    "bond",
    *_HEDGES,
)
# The variables that stand for another equation, and what each takes of it. Entry e of `equations` is the value of
# equation e, and entry e d + k of the others is entry k of its hedge.
READS = {"equations": tree.Y, "z_of": tree.Z, "grad_of": tree.GRAD}
_ARGUMENT_COUNTS = {"where": 3, "interp": 3, "dot": 2}


class FormulaError(Exception):
    """A fault within one formula. Whoever knows the formula's key turns it into an `InputError`."""


class Lookup(tree.Table):
    """A list of n entries that a mode or a choice indexes. Its knots are the indices from -n to n - 1."""


def equation_variable(index: int) -> Node:
    return tree.variable("equations", index)


def is_reading_of_equation(node: Node) -> bool:
    return node.op == "variable" and node.value.name in READS


def is_discrete(position: Node) -> bool:
    """Whether an index depends on modes or choices, and on nothing else."""
    return bool(position.variables) and position.variables <= {"modes", "choice"} and not position.vector


def picked(entries: list[Node], position: Node) -> Node:
    """The entry at an index that `is_discrete`. The index is checked once the reachable modes are known."""
    count, are_numbers = len(entries), all(entry.constant for entry in entries)
    values = [entry.value for entry in entries] if are_numbers else range(count)
    found = tree.table(Lookup(np.arange(-count, count, dtype=float), np.tile(values, 2) + 0.0, kinked=False), position)
    if are_numbers:
        return found
    formula = found * 0 + entries[0] if count == 1 else entries[0]
    for k in range(1, count):
        formula = apply("where", apply("eq", found, k), entries[k], formula)
    return formula


class Language:
    """Builds trees from the operations that users write, and checks the lengths of their vectors.

    `dimension` is a function, called only when needed, because a formula may itself define the dimension.
    `bond` gives the model's price of a bond by its maturity.
    """

    def __init__(self, dimension: Callable[[], int], bond: Callable[[Node], Node]) -> None:
        self._dimension, self._bond = dimension, bond

    def length(self, vector: Node) -> int:
        if vector.constant or vector.op == "stack":
            return len(vector.args or tree.by_row(vector))
        return self._dimension()

    def entries(self, vector: Node) -> list[Node]:
        return [tree.component(vector, k) for k in range(self.length(vector))]

    def elementwise(self, op: str, *args: Node) -> Node:
        return self.mapped(functools.partial(apply, op), *args)

    def mapped(self, function: Callable[..., Node], *args: Node) -> Node:
        """Apply a function entry by entry. A list whose length is not the dimension is written out, not looped over."""
        lengths = {self.length(arg) for arg in args if arg.vector}
        if len(lengths) > 1:
            args = tuple(map(self._scalar_if_one_dimensional, args))
            lengths = {self.length(arg) for arg in args if arg.vector}
        if len(lengths) > 1:
            raise FormulaError(f"it combines vectors of lengths {' and '.join(map(str, sorted(lengths)))}")
        if not lengths or all(arg.constant for arg in args) or lengths == {self._dimension()}:
            return function(*args)
        return tree.stack(function(*(tree.component(arg, k) for arg in args)) for k in range(lengths.pop()))

    def _scalar_if_one_dimensional(self, node: Node) -> Node:
        """In one dimension, x, z, grad and formulas of them count as scalars when they meet a longer list."""
        single = node.vector and not node.constant and self.length(node) == 1 == self._dimension()
        return tree.component(node, 0) if single else node

    def scalar(self, node: Node) -> Node:
        """A scalar as it is, or the entry of a vector of length 1. Any longer vector is refused."""
        if not node.vector:
            return node
        if self.length(node) == 1:
            return tree.component(node, 0)
        raise FormulaError(
            f"it gives a vector of {self.length(node)} entries where one number is needed; "
            "pick an entry, as in x[0], or use sum, mean, max or min"
        )

    def index(self, vector: Node, position: Node) -> Node:
        if is_discrete(position):
            return picked(self.entries(self._vector(vector, "an index")), position)
        return tree.component(vector, self.position(position, self.length(self._vector(vector, "an index"))))

    def position(self, position: Node, length: int) -> int:
        """Check an index into `length` entries, which may be negative, and return it counted from the front."""
        if not position.constant or position.vector or not float(position.value).is_integer():
            raise FormulaError("an index must be a whole number, as in x[0]")
        index = int(position.value)
        if not -length <= index < length:
            raise FormulaError(f"index {index} is out of range; the {length} entries are numbered 0 to {length - 1}")
        return index % length

    def _vector(self, node: Node, use: str) -> Node:
        """The argument of an operation that needs a vector. A scalar is repeated if d = 1 or it reads only t."""
        if node.vector:
            return node
        if self._dimension() > 1 and node.variables - {"t"}:
            raise FormulaError(f"{use} needs a vector, such as x, but got one number")
        return tree.broadcast(node, self._dimension())

    def _reduce(self, op: str, vector: Node) -> Node:
        if vector.op == "stack":
            return tree.fold(tree.REDUCTIONS[op], vector.args)
        return tree.reduce(op, vector)

    def call(self, name: str, args: list[Node]) -> Node:
        """The tree of a call of one of the `FUNCTIONS`."""
        if name in ("max", "min") and len(args) > 1:
            return functools.reduce(functools.partial(self.elementwise, name), args)
        expected = _ARGUMENT_COUNTS.get(name, 1)
        if len(args) != expected:
            raise FormulaError(f"{name} takes {expected} argument{'s' * (expected > 1)}, not {len(args)}")
        if name in _UNARY or name == "where":
            return self.elementwise(name, *args)
        if name in _COMPOSED:
            return self.mapped(_COMPOSED[name], *args)
        if name in _HEDGES:
            return self._hedge(name, args[0])
        if name == "bond":
            maturity = args[0]
            return tree.stack(map(self._bond, self.entries(maturity))) if maturity.vector else self._bond(maturity)
        if name == "interp":
            return self._interpolate(*args)
        vector = self._vector(self.elementwise("mul", *args) if name == "dot" else args[0], name)
        if name == "norm":
            return apply("sqrt", self._reduce("sum", self.elementwise("pow", vector, tree.literal(2))))
        total = self._reduce({"max": "largest", "min": "smallest", "prod": "prod"}.get(name, "sum"), vector)
        return total / tree.number(self.length(vector)) if name == "mean" else total

    def _hedge(self, name: str, equation: Node) -> Node:
        if equation.op != "variable" or equation.value.name != "equations":
            raise FormulaError(f"{name} takes the name of an equation of [equations], or main")
        d = self._dimension()
        return tree.stack(tree.variable(name, equation.value.entry * d + k) for k in range(d))

    def _interpolate(self, v: Node, knots: Node, values: Node) -> Node:
        if not (knots.vector and knots.constant):
            raise FormulaError("the knots of interp(v, knots, values) must be a list of constants")
        if not np.isfinite(knots.value).all():
            raise FormulaError("the knots of interp must be finite numbers")
        for before, after in pairwise(knots.value):
            if after <= before:
                raise FormulaError(f"the knots of interp must increase, but {after:g} follows {before:g}")
        if not values.vector or self.length(values) != len(knots.value):
            given = f"a list of {self.length(values)}" if values.vector else "one number"
            raise FormulaError(f"interp needs a list of {len(knots.value)} values, one for each knot, but got {given}")
        if values.constant and not isinstance(values, tree.Column) and piecewise.suits_table(v, knots.value):
            return self.mapped(functools.partial(tree.table, tree.Table(knots.value, values.value)), v)
        heights = self.entries(values)
        if v.vector and not values.constant and self.length(v) != self._dimension():
            # Even a constant v then gives a list of formulas, which `mapped` cannot tell from v alone.
            return tree.stack(piecewise.interpolation(entry, knots.value, heights) for entry in self.entries(v))
        return self.mapped(lambda entry: piecewise.interpolation(entry, knots.value, heights), v)

    def compare(self, op: str, a: Node, b: Node) -> Node:
        """The comparison `op`, one of < <= > >= == !=, as a formula that is 1 where it holds and 0 elsewhere."""
        if op == "!=":
            return self._negated(self.elementwise("eq", a, b))
        if op in (">", ">="):
            a, b = b, a
        return self.elementwise({"<": "lt", ">": "lt", "<=": "le", ">=": "le", "==": "eq"}[op], a, b)

    def logic(self, op: str, args: list[Node]) -> Node:
        """The operation `and`, `or` or `not`, as a formula that is 1 or 0. Any argument but 0 counts as true."""
        truths = [self.elementwise("where", arg, tree.ONE, tree.ZERO) for arg in args]
        if op == "not":
            return self._negated(truths[0])
        both = functools.partial(self.elementwise, "mul")
        if op == "and":
            return functools.reduce(both, truths)
        return self._negated(functools.reduce(both, map(self._negated, truths)))

    def _negated(self, truth: Node) -> Node:
        return self.elementwise("sub", tree.ONE, truth)


def exponent(value: float) -> Node:
    """The node of a constant exponent. Small integers and 1/2 are literals, which compile to products and roots."""
    return tree.literal(value) if value == 0.5 or value in np.arange(-8, 9) else tree.number(value)

"""The expression tree that every formula becomes, whether typed, named or given through sympy.

A node is a scalar or a vector with one entry per dimension. Numbers are of two kinds. A `literal` is a part of the
structure and is written into generated code. A `number` is data, handed over at run time. Nothing here looks at the
value of a `number` to shape a tree, so a new parameter value never leads to new code.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]


def _normcdf(a: Any) -> Any:
    if np.ndim(a) == 0:
        return 0.5 * math.erfc(-a / math.sqrt(2))
    from scipy.special import ndtr

    return ndtr(a)


def _comparison(test: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    return lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, test(a, b))


class Operation(NamedTuple):
    """An elementwise operation as a NumPy function, and as source to compile with {0}, {1}, ... for its arguments."""

    numpy: Any
    source: str


# All pass a NaN on, except from a branch that is not taken. Users are not offered spread, fixed, levels and finite.
ELEMENTWISE = {
    "add": Operation(np.add, "{0} + {1}"),
    "sub": Operation(np.subtract, "{0} - {1}"),
    "mul": Operation(np.multiply, "{0} * {1}"),
    "div": Operation(np.divide, "{0} / {1}"),
    "pow": Operation(np.power, "{0} ** {1}"),
    "neg": Operation(np.negative, "-{0}"),
    "abs": Operation(np.abs, "abs({0})"),
    "exp": Operation(np.exp, "exp({0})"),
    "log": Operation(np.log, "log({0})"),
    "sqrt": Operation(np.sqrt, "math.sqrt({0})"),
    "sin": Operation(np.sin, "math.sin({0})"),
    "cos": Operation(np.cos, "math.cos({0})"),
    "tanh": Operation(np.tanh, "math.tanh({0})"),
    "atan": Operation(np.arctan, "math.atan({0})"),
    "floor": Operation(np.floor, "floor({0})"),
    "normcdf": Operation(_normcdf, f"0.5 * math.erfc(-{{0}} * {math.sqrt(0.5)!r})"),
    "max": Operation(np.maximum, "{0} if ({0} > {1}) | ({0} != {0}) else {1}"),
    "min": Operation(np.minimum, "{0} if ({0} < {1}) | ({0} != {0}) else {1}"),
    "lt": Operation(_comparison(np.less), "1.0 if {0} < {1} else 0.0 if {0} >= {1} else math.nan"),
    "le": Operation(_comparison(np.less_equal), "1.0 if {0} <= {1} else 0.0 if {0} > {1} else math.nan"),
    "eq": Operation(_comparison(np.equal), "1.0 if {0} == {1} else 0.0 if ({0} < {1}) | ({0} > {1}) else math.nan"),
    "spread": Operation(np.positive, "{0}"),  # A scalar as a vector, whatever the dimension.
    "fixed": Operation(np.positive, "{0}"),  # Its argument, held constant under differentiation.
    "levels": Operation(np.positive, "{0}"),  # Its argument, flagged as one whose floor is taken.
    "finite": Operation(lambda a: 1.0 * np.isfinite(a), "1.0 if abs({0}) < math.inf else 0.0"),
    "where": Operation(
        lambda test, a, b: np.where(np.isnan(test), np.nan, np.where(test != 0, a, b)),
        "{2} if {0} == 0.0 else {1} if {0} == {0} else math.nan",
    ),
}

# Python does these on floats as NumPy does, sooner and without a warning.
_ON_FLOATS: dict[str, Any] = {"add": operator.add, "sub": operator.sub, "mul": operator.mul, "neg": operator.neg}
_LEFT_IDENTITIES = {"add": 0, "mul": 1}
_RIGHT_IDENTITIES = _LEFT_IDENTITIES | {"sub": 0, "div": 1, "pow": 1}

# The operations that jump, and are flat between their jumps.
JUMPS = ("lt", "le", "floor")

# Each reduction over the dimensions, by the operation that it repeats.
REDUCTIONS = {"sum": "add", "prod": "mul", "largest": "max", "smallest": "min"}


@dataclass(frozen=True, eq=False)
class Table:
    """A piecewise linear function through `values` at two or more increasing `knots`, and flat beyond them.

    Solvers put a step or a node at each knot of a `kinked` table. One that only serves to look values up is not kinked.
    `values` may have two or more rows, between which a second argument, from 0 to the last row, interpolates.
    """

    knots: Array
    values: Array
    kinked: bool = True

    def at(self, argument: Any, row: Any = None) -> Any:
        """The function's values at some arguments."""
        if row is None:
            return np.interp(argument, self.knots, self.values)
        cell = np.clip(self.knots.searchsorted(argument, "right") - 1, 0, len(self.knots) - 2)
        share = np.clip((argument - self.knots[cell]) / (self.knots[cell + 1] - self.knots[cell]), 0.0, 1.0)
        first = np.fmin(row, len(self.values) - 2).astype(np.intp)
        values = self.values
        below, above = (values[k, cell] * (1 - share) + values[k, cell + 1] * share for k in (first, first + 1))
        return below + (row - first) * (above - below)


_NO_VARIABLES = frozenset[str]()


class Variable(NamedTuple):
    """An input of a formula. `entry` is None for a scalar or a whole vector."""

    name: str
    entry: int | None


class Node:
    """One operation and its arguments. Nodes are immutable and shared, and compare by identity.

    Beside the elementwise operations and the reductions, `op` may be `literal` or `number` (`value` holds it),
    `variable` (`value` is a `Variable`), `stack` (a vector of scalar arguments),
    `call` (`value` is a user's compiled function) or `table` (`value` is a `Table`).
    """

    __slots__ = ("_descendants", "args", "constant", "op", "value", "variables", "vector")
    __array_ufunc__ = None  # So that a NumPy number on the left defers to the operators below.

    def __init__(self, op: str, args: tuple[Node, ...] = (), value: Any = None, *, vector: bool = False) -> None:
        self.op = op
        self.args = args
        self.value = value
        self.vector = vector
        self.constant = op in ("literal", "number")
        self._descendants: list[Node] | None = None
        variables = frozenset([value.name]) if op == "variable" else _NO_VARIABLES
        for arg in args:
            if not arg.variables <= variables:
                variables = variables | arg.variables if variables else arg.variables
        self.variables: frozenset[str] = variables

    def walk(self) -> list[Node]:
        """Every node of this tree once, arguments first. The list is cached."""
        if self._descendants is None:
            self._descendants = walk([self])[:-1]
        return [*self._descendants, self]

    def __repr__(self) -> str:
        return "<formula>"

    def is_literal(self, value: float) -> bool:
        return self.op == "literal" and self.value == value

    def __add__(self, other: Node | float) -> Node:
        return apply("add", self, other)

    def __radd__(self, other: float) -> Node:
        return apply("add", other, self)

    def __sub__(self, other: Node | float) -> Node:
        return apply("sub", self, other)

    def __rsub__(self, other: float) -> Node:
        return apply("sub", other, self)

    def __mul__(self, other: Node | float) -> Node:
        return apply("mul", self, other)

    def __rmul__(self, other: float) -> Node:
        return apply("mul", other, self)

    def __truediv__(self, other: Node | float) -> Node:
        return apply("div", self, other)

    def __rtruediv__(self, other: float) -> Node:
        return apply("div", other, self)

    def __pow__(self, other: Node | float) -> Node:
        return apply("pow", self, other)

    def __neg__(self) -> Node:
        return apply("neg", self)


class DependsOnRow(Exception):
    """The structure of a problem needs the one value of a `Column`. Rows must then be grouped by its `parameters`."""

    def __init__(self, parameters: frozenset[str]) -> None:
        self.parameters = parameters


class Column(Node):
    """A `number` with a value for each row of a table, computed from some of its `parameters`.

    `by_row` has the shape (rows,), or (entries, rows) for a vector. Code that asks for its one `value` raises
    `DependsOnRow`, so nothing that is decided for one row can be taken for all.
    """

    __slots__ = ("by_row", "parameters")

    def __init__(self, by_row: Array, parameters: frozenset[str]) -> None:
        self.op, self.args, self.constant = "number", (), True
        self.variables, self._descendants = _NO_VARIABLES, None
        self.by_row, self.parameters, self.vector = np.asarray(by_row, dtype=float), parameters, by_row.ndim > 1

    @property
    def value(self) -> Any:
        raise DependsOnRow(self.parameters)


def by_row(constant: Node) -> Any:
    """The values of a constant, with a last axis for the rows of a table. A plain scalar stays a number."""
    if isinstance(constant, Column):
        return constant.by_row
    return constant.value[:, None] if constant.vector else constant.value


def columns_among(constants: Iterable[Node]) -> frozenset[str]:
    """The parameters of a table on which some constants depend."""
    parameters = frozenset[str]()
    for each in constants:
        if isinstance(each, Column):
            parameters |= each.parameters
    return parameters


def in_first_row(root: Node) -> Node:
    """A formula with the numbers of the first row of its table, if it has any."""
    if not columns_among(root.walk()):
        return root
    return rewritten(root, lambda node, _: number(node.by_row[..., 0]) if isinstance(node, Column) else None)


def literal(value: float) -> Node:
    """A constant that is written into generated code, and that may simplify the tree."""
    return Node("literal", (), float(value))


def number(value: ArrayLike) -> Node:
    """A scalar or vector constant that is passed at run time, so that changing it compiles nothing."""
    if isinstance(value, float):
        return Node("number", (), float(value))
    array = np.array(value, dtype=float)
    return Node("number", value=array if array.ndim else float(array), vector=array.ndim > 0)


def variable(name: str, index: int | None = None, *, vector: bool = False) -> Node:
    """A named input: a scalar, a whole `vector`, or the entry `index` of a vector."""
    return Node("variable", value=Variable(name, index), vector=vector)


ZERO, ONE = literal(0), literal(1)
TIME, Y = variable("t"), variable("y")
X, Z, GRAD = (variable(name, vector=True) for name in ("x", "z", "grad"))
# The variables that depend on the solution.
UNKNOWNS = frozenset({"y", "z", "grad", "readings"})


def reading(index: int) -> Node:
    """The variable for a value taken from another component of the equation: row `index` of the input `readings`."""
    return variable("readings", index)


def scalar_input(index: int) -> Node:
    """A number that a kernel sets for all points of a call: entry `index` of the input `scalars`."""
    return variable("scalars", index)


def apply(op: str, *operands: Node | float) -> Node:
    """An elementwise operation. Python numbers become literals, and constants are folded."""
    nodes, constant, vector = [], True, False
    for operand in operands:
        node = operand if isinstance(operand, Node) else literal(operand)
        nodes.append(node)
        constant &= node.constant
        vector |= node.vector
    args = tuple(nodes)
    if constant:
        return _folded(op, args, vector)
    return _without_identities(op, args) or Node(op, args, vector=vector)


def _folded(op: str, args: tuple[Node, ...], vector: bool) -> Node:
    """The constant that an operation makes of constants. It is a literal if they all are, and it is finite."""
    if parameters := columns_among(args):
        return Column(_quietly(op, [*map(by_row, args)]), parameters)
    values, structural = [], True
    for arg in args:
        values.append(arg.value)
        structural &= arg.op == "literal"
    value = _ON_FLOATS[op](*values) if op in _ON_FLOATS and not vector else _quietly(op, values)
    return literal(value) if structural and math.isfinite(value) else number(value)


@np.errstate(all="ignore")
def _quietly(op: str, values: list[Any]) -> Any:
    return ELEMENTWISE[op].numpy(*values)


def _without_identities(op: str, args: tuple[Node, ...]) -> Node | None:
    """The simpler form of a + 0, a * 1, --a and the like, or None if there is none."""
    first, last = args[0], args[-1]
    if last.op == "literal" and last.value == _RIGHT_IDENTITIES.get(op):
        return first
    if first.op == "literal" and first.value == _LEFT_IDENTITIES.get(op):
        return last
    if op == "neg" and first.op == "neg":
        return first.args[0]
    return None


def reduce(op: str, arg: Node) -> Node:
    """The sum, product, largest or smallest entry of a vector. `op` is a key of `REDUCTIONS`."""
    if isinstance(arg, Column):
        return Column(ELEMENTWISE[REDUCTIONS[op]].numpy.reduce(arg.by_row), arg.parameters)
    if arg.constant:
        with np.errstate(all="ignore"):
            return number(ELEMENTWISE[REDUCTIONS[op]].numpy.reduce(arg.value))
    return Node(op, (arg,))


def stack(entries: Iterable[Node]) -> Node:
    """The vector of these scalars."""
    args = tuple(entries)
    if not all(arg.constant for arg in args):
        return Node("stack", args, vector=True)
    if parameters := columns_among(args):
        return Column(np.array(np.broadcast_arrays(*map(by_row, args))), parameters)
    return number([arg.value for arg in args])


def table(data: Table, *args: Node) -> Node:
    """The node that interpolates a table, entry by entry, at an argument and perhaps a row."""
    if not all(arg.constant for arg in args):
        return Node("table", args, data, vector=args[0].vector)
    if parameters := columns_among(args):
        return Column(data.at(*map(by_row, args)), parameters)
    return number(data.at(*(arg.value for arg in args)))


def knots_passed(knots: Array, argument: Node, *, kinked: bool = False) -> Node:
    """A formula that is k at knot k, counted from 0. Its floor numbers the interval that holds the argument."""
    return table(Table(knots, np.arange(len(knots), dtype=float), kinked), argument)


def broadcast(node: Node, dimension: int) -> Node:
    """A vector as it is, or a scalar repeated for every dimension."""
    if node.vector:
        return node
    if node.constant and not isinstance(node, Column):
        return number([node.value] * dimension)
    return node * number(np.ones(dimension))


def dot(left: list[Node], right: list[Node]) -> Node:
    return sum((a * b for a, b in zip(left, right, strict=True) if not (a.is_literal(0) or b.is_literal(0))), ZERO)


def norm(vector: Node) -> Node:
    return apply("sqrt", reduce("sum", vector**2))


def rebuild(node: Node, args: tuple[Node, ...]) -> Node:
    """A node with the operation of `node`, applied to other arguments."""
    if args == node.args:
        return node
    if node.op == "spread":
        return Node("spread", args, vector=True)
    if node.op == "table":
        return table(node.value, *args)
    if node.op in ELEMENTWISE:
        return apply(node.op, *args)
    if node.op in REDUCTIONS:
        return reduce(node.op, args[0])
    return stack(args) if node.op == "stack" else Node(node.op, args, node.value)


def rewritten(root: Node, rule: Callable[[Node, tuple[Node, ...]], Node | None]) -> Node:
    """A formula rebuilt from its leaves up. `rule(node, new_args)` gives a node's replacement, or None to keep it."""
    new: dict[Node, Node] = {}
    for node in root.walk():
        args = tuple(map(new.__getitem__, node.args))
        new[node] = rule(node, args) or rebuild(node, args)
    return new[root]


def replace_nodes(root: Node, replacements: dict[Node, Node]) -> Node:
    return rewritten(root, lambda node, _: replacements.get(node))


def fold(op: str, operands: Iterable[Node]) -> Node:
    """A binary operation applied from left to right, as in max(max(a, b), c)."""
    return functools.reduce(functools.partial(apply, op), operands)


def walk(roots: Iterable[Node], stop: Callable[[Node], bool] | None = None) -> list[Node]:
    """Every node once, arguments first. A node for which `stop` holds is listed but not entered."""
    order: list[Node] = []
    seen: set[Node] = set()
    # Each node on the way down from a root, with the siblings that follow it.
    path: list[tuple[Node, Iterator[Node]]] = []
    pending = iter(roots)
    while True:
        for node in pending:
            if node in seen:
                continue
            seen.add(node)
            if node.args and not (stop and stop(node)):
                path.append((node, pending))
                pending = iter(node.args)
                break
            order.append(node)
        else:
            if not path:
                return order
            node, pending = path.pop()
            order.append(node)


def component(root: Node, index: int) -> Node:
    """One entry of a vector. A scalar stands for every entry."""
    if not root.vector:
        return root
    entry: dict[Node, Node] = {}
    for node in walk([root], stop=lambda node: not node.vector or node.op == "stack"):
        if not node.vector:
            entry[node] = node
        elif isinstance(node, Column):
            entry[node] = Column(node.by_row[index], node.parameters)
        elif node.op == "number":
            entry[node] = number(node.value[index])
        elif node.op == "variable":
            entry[node] = variable(node.value.name, index)
        elif node.op == "stack":
            entry[node] = node.args[index]
        elif node.op == "spread":
            entry[node] = node.args[0]
        else:
            entry[node] = rebuild(node, tuple(map(entry.__getitem__, node.args)))
    return entry[root]


def evaluate(root: Node, **variables: Any) -> Array:
    """The value of a formula in NumPy, for set-up work where compiling would not pay.

    Scalar variables have shape () or (n,), and vectors (d, n). `readings` has a row for each reading, or is one number
    for all. The result broadcasts to (n,), or to (d, n) for a vector.
    """
    return np.asarray(evaluate_nodes(root.walk(), variables)[root], dtype=float)


def evaluate_by_row(root: Node, rows: NDArray[np.bool_] | slice, **variables: ArrayLike) -> Array:
    """`evaluate` at one point for each of some rows of a table."""
    values: dict[Node, Any] = {}
    with np.errstate(all="ignore"):
        for node in root.walk():
            args = [values[arg] for arg in node.args]
            is_column = isinstance(node, Column)
            values[node] = by_row(node)[..., rows] if is_column else evaluate_node(node, args, variables)
    return np.asarray(values[root], dtype=float)


@np.errstate(all="ignore")
def evaluate_nodes(order: list[Node], variables: dict[str, Any]) -> dict[Node, Any]:
    """The value of each node of a `walk`. Trees that are walked together share the work on their common parts."""
    values: dict[Node, Any] = {}
    for node in order:
        values[node] = evaluate_node(node, [*map(values.__getitem__, node.args)], variables)
    return values


def evaluate_node(node: Node, args: list[Any], variables: dict[str, Any]) -> Any:
    """The value of one node, given those of its arguments."""
    if node.op in ELEMENTWISE and node.op != "spread":
        return ELEMENTWISE[node.op].numpy(*args)
    if node.constant:
        return node.value[:, None] if node.vector else node.value
    if node.op == "variable":
        name, index = node.value
        given = variables[name]
        return np.asarray(given if index is None or isinstance(given, float) else given[index], dtype=float)
    if node.op in REDUCTIONS:
        return ELEMENTWISE[REDUCTIONS[node.op]].numpy.reduce(args[0], axis=0)
    if node.op == "spread":
        return args[0] + np.zeros(np.shape(variables["x"]))
    if node.op == "stack":
        return np.stack(np.broadcast_arrays(*map(np.atleast_1d, args)))
    if node.op == "call":
        return node.value.evaluate(args)
    return node.value.at(*args)

"""Generates the Python source of a function that evaluates formulas on blocks of points.

The function has the signature `abi.FORMULA`. Its innermost loop always runs over points, so that it vectorises.
Reductions are loops over the dimension, so that the source does not depend on it. Every name in the source is made
here: nothing that a user wrote reaches it.

The generated function takes n points in d dimensions. Row r of an input or of `out` has its value for point p at r *
stride + p. In its source, `first` is the first point of a block, m the size of the block, i a point within it, and k a
dimension. Node number 7 is the variable v7, and v7_ is a buffer of its values over the block.
"""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from .abi import ARGUMENTS, BLOCK
from .tree import ELEMENTWISE, REDUCTIONS, Array, Column, Node, Table, walk

_NEUTRAL = {"sum": "0.0", "prod": "1.0", "largest": "-math.inf", "smallest": "math.inf"}
# So many rows of a matrix product share one loop, since each loop costs compile time and recomputes the vector.
_ROWS_TOGETHER = 25


def _same_at_all_points(node: Node) -> bool:
    """Whether a node is a scalar that is the same at all points and can be computed ahead of the loops."""
    if node.vector or not node.variables <= {"t", "scalars"}:
        return False
    return all(part.op not in REDUCTIONS for part in walk([node]))


def _row_operand(node: Node) -> Node | None:
    """The vector v if a node is sum(constants * v), as a row of a matrix product is, and otherwise None."""
    if node.op == "sum" and node.args[0].op == "mul":
        row, operand = node.args[0].args
        if row.constant and row.vector:
            return operand
    return None


def _packed(scalars: list[Node], vectors: list[Node]) -> Array:
    """The run-time array `numbers`: a slot for each scalar, then the constant vectors, then the tables.

    The slot of a user's function holds its address, and that of a table holds the offset of the table's data: the
    number of rows, the number of knots, the number of bisections that find a cell, the knots, and the values.
    """
    head, tail = list[float](), [node.value for node in vectors]
    offsets: dict[Table, int] = {}
    for node in scalars:
        if node.op == "table":
            if node.value not in offsets:
                offsets[node.value] = len(scalars) + sum(map(len, tail))
                count, values = len(node.value.knots), node.value.values.ravel()
                tail += [[len(values) // count, count, (count - 1).bit_length()], node.value.knots, values]
            head.append(offsets[node.value])
        elif isinstance(node, Column):
            head.append(np.nan)
        else:
            # An address has under 53 bits, so a double holds it exactly.
            head.append(node.value.address if node.op == "call" else node.value)
    return np.concatenate([head, *tail], dtype=float) if tail else np.array(head, dtype=float)


def _table_lookup(name: str, slot: str, argument: str, row: str | None = None) -> list[str]:
    """The lines that interpolate a table: a bisection for the argument's cell, then a linear interpolation in it."""

    def along_row(offset: str) -> str:
        value, next_value = f"numbers[{name}_low + {offset}]", f"numbers[{name}_low + {offset} + 1]"
        return f"{next_value} if {name} >= 1.0 else {value} + {name} * ({next_value} - {value})"

    knot, next_knot = f"numbers[{name}_low]", f"numbers[{name}_low + 1]"
    search = [
        f"{name}_low = int(numbers[{slot}]) + 3",
        f"{name}_count = int(numbers[{name}_low - 2])",
        f"{name}_high = {name}_low + {name}_count - 1",
        f"for {name}_round in range(int(numbers[{name}_low - 1])):",
        f"    {name}_middle = ({name}_low + {name}_high) >> 1",
        f"    {name}_low = {name}_middle if numbers[{name}_middle] <= {argument} else {name}_low",
        f"    {name}_high = {name}_high if numbers[{name}_middle] <= {argument} else {name}_middle",
        f"{name} = ({argument} - {knot}) / ({next_knot} - {knot})",
        f"{name} = 0.0 if {name} < 0.0 else {name}",
    ]
    if row is None:
        return [*search, f"{name} = {along_row(f'{name}_count')}"]
    return [
        *search,
        f"{name}_last = numbers[int(numbers[{slot}])] - 2.0",
        f"{name}_row = floor({row} if {row} < {name}_last else {name}_last)",
        f"{name}_offset = (int({name}_row) + 1) * {name}_count",
        f"{name}_below = {along_row(f'{name}_offset')}",
        f"{name}_above = {along_row(f'{name}_offset + {name}_count')}",
        f"{name} = {name}_below + ({row} - {name}_row) * ({name}_above - {name}_below)",
    ]


def _shape(outputs: Sequence[Node], order: list[Node]) -> Hashable:
    """A key that is equal for formulas that differ only in their run-time numbers."""
    place = dict(zip(order, itertools.count())).__getitem__
    key: list[Hashable] = [tuple(map(place, outputs))]
    for node in order:
        # A literal counts by its text, which tells 0.0 from -0.0.
        written = repr(node.value) if node.op == "literal" else node.value if node.op == "variable" else None
        key.append((node.op, node.vector, written, *map(place, node.args)))
    return tuple(key)


class _Layout(NamedTuple):
    """What all formulas of one shape share. `scalars` and `vectors` are the places of the nodes that have numbers."""

    text: str
    scalars: list[int]
    vectors: list[int]
    rows_read: dict[str, int]


_layouts: dict[Hashable, _Layout] = {}


def _layout(outputs: Sequence[Node], order: list[Node]) -> _Layout:
    packed = [k for k, node in enumerate(order) if node.op in ("call", "table", "number")]
    vectors = [k for k in packed if order[k].op == "number" and order[k].vector]
    scalars = sorted({*packed} - {*vectors})
    slots = {order[place]: f"{k}" for k, place in enumerate(scalars)}
    slots |= {order[place]: f"{len(scalars)} + {k} * d + k" for k, place in enumerate(vectors)}
    entries = (node.value for node in order if node.op == "variable" and node.value.entry is not None)
    rows_read = {name: index + 1 for name, index in sorted(entries)}
    return _Layout(_Writer(outputs, order, slots).text, scalars, vectors, rows_read)


class Source:
    """The source `text` of the function that computes some outputs, and the run-time `numbers` that go with it.

    The function writes `rows` rows, d for a vector output and one for a scalar. `rows_read` says how many rows it reads
    of each input that it indexes. `columns` are those of a table, by their places in `numbers`, which hold NaN.
    """

    def __init__(self, outputs: Sequence[Node], dimension: int) -> None:
        order = walk(outputs)
        shape = _shape(outputs, order)
        layout = _layouts.get(shape) or _layouts.setdefault(shape, _layout(outputs, order))
        self.text, self.rows_read = layout.text, layout.rows_read
        scalars = [order[place] for place in layout.scalars]
        self.numbers = _packed(scalars, [order[place] for place in layout.vectors])
        self.columns = {k: node for k, node in enumerate(scalars) if isinstance(node, Column)}
        self.rows = sum([dimension if node.vector else 1 for node in outputs])


class _Writer:
    """Writes the source `text` for some outputs, given the `order` of their nodes and the `slots` of their numbers."""

    def __init__(self, outputs: Sequence[Node], order: list[Node], slots: dict[Node, str]) -> None:
        self._names, self._slots = {node: f"v{k}" for k, node in enumerate(order)}, slots
        # `_setup` has the lines that run once, and `_body` those that run for each block. `_stored` nodes already have
        # their buffer filled, and `_hoisted` ones are the same at all points and computed in the setup.
        self._setup: list[str] = []
        self._body: list[str] = []
        self._stored: set[Node] = set()
        self._hoisted = {node for node in order if _same_at_all_points(node)}
        self._shared_parts(order)
        self._outputs(outputs)
        lines = [
            f"def formula({ARGUMENTS}):",
            *_indented(self._setup),
            f"    for first in range(0, n, {BLOCK}):",
            f"        m = min({BLOCK}, n - first)",
            *_indented(_indented(self._body)),
        ]
        self.text = "\n".join(lines) + "\n"

    def _shared_parts(self, order: list[Node]) -> None:
        """Emit the hoisted nodes and the reductions. The rows of a matrix product share loops."""
        row_sums_by_vector: dict[Node, list[Node]] = {}
        for node in order:
            if operand := _row_operand(node):
                row_sums_by_vector.setdefault(operand, []).append(node)
        for node in order:
            if node in self._hoisted:
                self._setup += self._statements(node)
            elif node.op in REDUCTIONS and node not in self._stored:
                operand = _row_operand(node)
                alike = row_sums_by_vector[operand] if operand else [node]
                self._reductions([each for each in alike if each not in self._stored][:_ROWS_TOGETHER])

    def _statements(self, node: Node) -> list[str]:
        """The lines that compute one node at point i, once its arguments are computed."""
        name, args = self._names[node], [self._names[arg] for arg in node.args]
        if node in self._stored:
            return [f"{name} = {name}_[i]"]
        if node.op == "call":
            self._setup.append(f"{name}_args = scratch({len(args)})")
            packing = [f"{name}_args[{k}] = {arg}" for k, arg in enumerate(args)]
            return [*packing, f"{name} = call_function(int(numbers[{self._slots[node]}]), {name}_args)"]
        if node.op == "table":
            return _table_lookup(name, self._slots[node], *args)
        if node.op == "stack":
            # Added up, not chained with else, because Python limits how deep an expression may nest.
            return [f"{name} = 0.0", *(f"{name} += {arg} if k == {k} else 0.0" for k, arg in enumerate(args))]
        return [f"{name} = {self._expression(node, args)}"]

    def _expression(self, node: Node, args: list[str]) -> str:
        """The source of the value of one node at point i and dimension k, given the names of its arguments."""
        if node.op == "literal":
            return repr(node.value)
        if node.op == "number":
            return f"numbers[{self._slots[node]}]"
        if node.op == "variable":
            name, index = node.value
            row = "k" if node.vector else index or 0
            if name == "t":
                return name
            if name == "scalars":
                return f"scalars[{index}]"
            return f"{name}[{row} * stride + first + i]"
        if node.op == "pow" and node.args[1].op == "literal":
            power = node.args[1].value
            if power == 0.5:
                return f"math.sqrt({args[0]})"
            if power.is_integer() and 1 <= abs(power) <= 9:
                product = " * ".join([args[0]] * int(abs(power)))
                return product if power > 0 else f"1.0 / ({product})"
        return ELEMENTWISE[node.op].source.format(*args)

    def _point_loop(self, roots: Sequence[Node], writes: list[str]) -> list[str]:
        """A loop over the points of a block that computes the roots, and then runs the lines `writes`."""
        needed = walk(roots, stop=lambda node: node in self._stored or node in self._hoisted)
        lines = [line for node in needed if node not in self._hoisted for line in self._statements(node)]
        return ["for i in range(m):", *_indented(lines + writes)]

    def _store(self, scalars: Sequence[Node]) -> None:
        """Compute scalars into buffers on the stack, where the compiler can see that they overlap no input."""
        fresh = [node for node in dict.fromkeys(scalars) if node not in self._stored]
        if fresh:
            self._setup += [f"{self._names[node]}_ = scratch({BLOCK})" for node in fresh]
            self._body += self._point_loop(fresh, [f"{self._names[node]}_[i] = {self._names[node]}" for node in fresh])
            self._stored.update(fresh)

    def _vector_loop(self, vectors: Sequence[Node], writes: list[str]) -> None:
        """Emit a loop over the dimensions and points. Scalars that the vectors need are stored first, only once."""
        inputs = walk(vectors, stop=lambda node: not node.vector)
        self._store([node for node in inputs if not node.vector and node.args and node not in self._hoisted])
        self._body += ["for k in range(d):", *_indented(self._point_loop(vectors, writes))]

    def _reductions(self, nodes: Sequence[Node]) -> None:
        """Emit one loop over the dimensions for several reductions, none of which may depend on another."""
        starts, updates = [], []
        for node in nodes:
            total = f"{self._names[node]}_"
            self._setup.append(f"{total} = scratch({BLOCK})")
            starts.append(f"{total}[i] = {_NEUTRAL[node.op]}")
            update = ELEMENTWISE[REDUCTIONS[node.op]].source.format(f"{total}[i]", self._names[node.args[0]])
            updates.append(f"{total}[i] = {update}")
        self._body += ["for i in range(m):", *_indented(starts)]
        self._vector_loop([node.args[0] for node in nodes], updates)
        self._stored.update(nodes)

    def _outputs(self, outputs: Sequence[Node]) -> None:
        """Emit the loops that write the outputs to `out` in order: one row for a scalar, and d for a vector."""
        varying = [node for node in outputs if not node.vector and node not in self._hoisted]
        if len(varying) > 1:
            self._store(varying)
        vectors_before = 0
        for position, node in enumerate(outputs):
            row, name = f"{position - vectors_before} + {vectors_before} * d", self._names[node]
            if node.vector:
                self._vector_loop([node], [f"out[({row} + k) * stride + first + i] = {name}"])
                vectors_before += 1
            else:
                self._body += self._point_loop([node], [f"out[({row}) * stride + first + i] = {name}"])


def _indented(lines: list[str]) -> list[str]:
    return ["    " + line for line in lines]

"""Matrices, which exist only while a formula is parsed.

A product A @ x leaves in the tree a `stack` with one sum for each row. So solvers need know nothing of matrices, and
can still see which linear combinations of x a formula depends on.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from . import tree
from .language import FormulaError, Language, is_discrete, picked
from .tree import Node

# Each row's sum is a loop of its own in the compiled code, with its own buffer on the stack.
MAX_ROW_SUMS = 400
# A product that cannot be a loop over the dimensions is written out, at three operations a term.
_MAX_TERMS = 3000


@dataclass(frozen=True, eq=False)
class Matrix:
    """A matrix as rows of equal length, each a `number` or a `stack`."""

    rows: tuple[Node, ...]

    @property
    def width(self) -> int:
        return len(self.rows[0].args or self.rows[0].value)

    @property
    def constant(self) -> bool:
        return all(row.constant for row in self.rows)

    def entries(self) -> list[list[Node]]:
        return [[tree.component(row, k) for k in range(self.width)] for row in self.rows]

    def __str__(self) -> str:
        return f"a {len(self.rows)} by {self.width} matrix"


Value = Node | Matrix


def as_node(value: Value) -> Node:
    """The value if it is a scalar or a vector. A matrix is refused."""
    if isinstance(value, Matrix):
        raise FormulaError(
            f"it has {value} where a number or a flat list is needed; multiply it, as in A @ x, or pick from it, "
            "as in A[0] or A[0][1]"
        )
    return value


class MatrixAlgebra:
    """The operations that accept matrices as well as nodes. A product that is written twice is computed once."""

    def __init__(self, language: Language) -> None:
        self.language = language
        self._transposes: dict[Matrix, Matrix] = {}
        self._row_sums: dict[tuple[Node, Node], Node] = {}

    def matrix(self, rows: Sequence[Value]) -> Matrix:
        lists = []
        for k, row in enumerate(rows):
            if isinstance(row, Matrix):
                raise FormulaError("its lists are nested three deep, but a matrix is a list of flat lists")
            if not row.vector:
                raise FormulaError(f"row {k} of a matrix is one number; write every row as a list")
            lists.append(row if row.constant else tree.stack(self.language.entries(row)))
        lengths = [self.language.length(row) for row in lists]
        for k, length in enumerate(lengths):
            if length != lengths[0]:
                raise FormulaError(
                    f"the rows of a matrix must be of equal length, but row 0 has {lengths[0]} entries and row {k} "
                    f"has {length}"
                )
        return Matrix(tuple(lists))

    def index(self, value: Value, position: Node) -> Node:
        if isinstance(value, Matrix) and is_discrete(position):
            return tree.stack(picked(list(column), position) for column in zip(*value.entries(), strict=True))
        if isinstance(value, Matrix):
            return value.rows[self.language.position(position, len(value.rows))]
        return self.language.index(value, position)

    def elementwise(self, op: str, *args: Value) -> Value:
        """An arithmetic operation, entry by entry. A matrix combines with a scalar or a matrix of its shape."""
        matrices = [arg for arg in args if isinstance(arg, Matrix)]
        if not matrices:
            return self.language.elementwise(op, *map(as_node, args))
        first, last = matrices[0], matrices[-1]
        if (len(first.rows), first.width) != (len(last.rows), last.width):
            raise FormulaError(f"it combines {first} with {last}")
        operands = []
        for arg in args:
            if isinstance(arg, Matrix):
                operands.append(arg.rows)
            elif arg.vector and self.language.length(arg) > 1:
                raise FormulaError(f"it combines {first} with a vector entry by entry; write their product with @")
            else:
                operands.append((self.language.scalar(arg),) * len(first.rows))
        return self.matrix([self.language.elementwise(op, *alike) for alike in zip(*operands, strict=True)])

    def product(self, left: Value, right: Value) -> Value:
        """The product left @ right of vectors or matrices, as in NumPy."""
        columns = left.width if isinstance(left, Matrix) else self._length(left)
        rows = len(right.rows) if isinstance(right, Matrix) else self._length(right)
        if columns != rows:
            raise FormulaError(
                f"it multiplies {self._described(left)} by {self._described(right)}, but @ needs {columns} and "
                f"{rows} to be equal"
            )
        if isinstance(right, Node):
            if isinstance(left, Node):
                return self.language.call("dot", [left, right])
            return self._times_vector(left, right)
        if isinstance(left, Node):
            return self._times_vector(self._transposed(right), left)
        if left.constant and right.constant:
            return _from_array(_to_array(left) @ _to_array(right))
        _require_few_terms(len(left.rows) * rows * right.width)
        return self.matrix([self._times_vector(self._transposed(right), row) for row in left.rows])

    def require_compilable(self, root: Node) -> None:
        """Refuse a formula whose matrix products have over `MAX_ROW_SUMS` rows in all."""
        if len(self._row_sums) > MAX_ROW_SUMS:
            _require_few_rows(len(set(self._row_sums.values()).intersection(root.walk())))

    def _length(self, node: Node) -> int:
        if not node.vector:
            raise FormulaError("@ needs a vector or a matrix on each side, but got one number; multiply by it with *")
        return self.language.length(node)

    def _described(self, value: Value) -> str:
        return str(value) if isinstance(value, Matrix) else f"a vector of length {self._length(value)}"

    def _transposed(self, matrix: Matrix) -> Matrix:
        if matrix not in self._transposes:
            if matrix.constant:
                self._transposes[matrix] = _from_array(_to_array(matrix).T)
            else:
                self._transposes[matrix] = Matrix(tuple(map(tree.stack, zip(*matrix.entries(), strict=True))))
        return self._transposes[matrix]

    def _times_vector(self, matrix: Matrix, vector: Node) -> Node:
        if matrix.constant and vector.constant:
            return tree.number(_to_array(matrix) @ vector.value)
        parts = tree.walk([vector], stop=lambda node: not node.vector)
        if not matrix.constant or any(part.op == "stack" for part in parts):
            # A loop over a list picks from all of its entries at every turn, so it would be longer and slower.
            _require_few_terms(len(matrix.rows) * matrix.width)
            entries = self.language.entries(vector)
            products = ([a * b for a, b in zip(row, entries, strict=True)] for row in matrix.entries())
            return tree.stack(sum(terms, tree.ZERO) for terms in products)
        _require_few_rows(len(matrix.rows))
        for row in matrix.rows:
            if (row, vector) not in self._row_sums:
                self._row_sums[row, vector] = tree.reduce("sum", row * vector)
        return tree.stack(self._row_sums[row, vector] for row in matrix.rows)


def _to_array(matrix: Matrix) -> tree.Array:
    return np.array([row.value for row in matrix.rows])


def _from_array(array: tree.Array) -> Matrix:
    return Matrix(tuple(tree.number(row) for row in array))


def _require_few_rows(count: int) -> None:
    if count > MAX_ROW_SUMS:
        raise FormulaError(
            f"its matrix products have {count} rows in all, and at most {MAX_ROW_SUMS} can be compiled; use fewer"
        )


def _require_few_terms(count: int) -> None:
    if count > _MAX_TERMS:
        raise FormulaError(
            f"a product in it has {count} terms, and at most {_MAX_TERMS} can be written out; multiply constant "
            "matrices first, as in (A @ B) @ x, and keep variables out of a matrix, as in t * (A @ x)"
        )

"""Correlation matrices: their checks and their square roots."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..errors import InputError, shown
from ..formulas import tree
from ..formulas.scope import Scope, is_list
from ..formulas.tree import Array, Node

_KEY = "model.correlation"
_ROUNDING = 1e-10
# The square of the least pivot that does not count as 0.
_LEAST_PIVOT = 1e-14


def lower_root(matrix: Array) -> Array:
    """The lower Cholesky factor of a correlation matrix. Where that is singular, the column of a zero pivot is zero."""
    if len(matrix) == 1:
        return np.sqrt(matrix)
    lower = np.zeros_like(matrix)
    for j in range(len(matrix)):
        column = matrix[j:, j] - lower[j:, :j] @ lower[j, :j]
        if column[0] > _LEAST_PIVOT:
            lower[j:, j] = column / np.sqrt(column[0])
    return lower


def _common_root(rho: float, d: int) -> Array:
    """The `lower_root` for one correlation common to all pairs. Each column is constant below the diagonal."""
    pivots, below, explained = np.zeros(d), np.zeros(d), 0.0
    for j in range(d):
        if 1 - explained > _LEAST_PIVOT:
            pivots[j] = math.sqrt(1 - explained)
            below[j] = (rho - explained) / pivots[j]
            explained += below[j] ** 2
    lower = np.tril(np.broadcast_to(below, (d, d)))
    np.fill_diagonal(lower, pivots)
    return lower


class Correlation:
    """A checked correlation matrix, given as one number for all pairs or in full. Entries may depend on t."""

    def __init__(self, scope: Scope, value: Any) -> None:
        self._dimension = d = scope.dimension
        value = scope.rows(_KEY, value)
        self._common: Node | None = None
        self._factor: Array | None = None
        self._rows: list[Node] = []
        if not is_list(value):
            self._common = scope.scalar(_KEY, value, "t")
        elif len(value) == d and all(is_list(row) and len(row) == d for row in value):
            self._rows = [scope.vector(_KEY, row, "t") for row in value]
        else:
            raise InputError(f"{_KEY} = {shown(value)} must be one number or a {d} by {d} matrix, as a list of rows")
        self.formulas = parts = self._rows if self._common is None else [self._common]
        for part in parts:
            scope.require_range(_KEY, value, part, -1 - _ROUNDING, 1 + _ROUNDING)
        self.constant = all(part.constant for part in parts)
        if any("control" in part.variables for part in parts):
            return  # The problem is resolved again at fixed controls, and checked then.
        for t in [0.0] if self.constant else np.linspace(0, scope.maturity, 33):
            self._check(value, t)
        if self._common is not None and not self.constant and d > 2:
            scope.require_range(_KEY, value, self._common, -(1 + _ROUNDING) / (d - 1), 1 + _ROUNDING)

    def _check(self, value: Any, t: float) -> None:
        if self._common is not None:
            # With one correlation rho for all pairs, only the eigenvalue 1 + (d - 1) rho can be negative.
            least_eigenvalue = 1 + (self._dimension - 1) * tree.evaluate(self._common, t=t).item()
            advice = f"a correlation common to {self._dimension} assets is at least -1/{self._dimension - 1}"
        else:
            matrix = self.at(t)
            if np.abs(matrix - matrix.T).max() > _ROUNDING or np.abs(np.diag(matrix) - 1).max() > _ROUNDING:
                raise InputError(f"{_KEY} = {shown(value)} must be symmetric, with 1 on its diagonal")
            least_eigenvalue, advice = (
                np.linalg.eigvalsh(matrix)[0],
                "no assets can have these correlations; weaken some",
            )
        if least_eigenvalue < -_ROUNDING:
            raise InputError(
                f"{_KEY} = {shown(value)} is not positive semidefinite (eigenvalue {least_eigenvalue:.3g}): {advice}"
            )

    def at(self, t: float) -> Array:
        """The matrix at time t."""
        if self._common is None:
            return np.array([tree.evaluate(row, t=t).ravel() for row in self._rows])
        matrix = np.full((self._dimension, self._dimension), tree.evaluate(self._common, t=t).item())
        np.fill_diagonal(matrix, 1.0)
        return matrix

    def factor(self, t: float) -> Array:
        """The lower Cholesky factor at time t."""
        if not self.constant:
            return self._root(t)
        if self._factor is None:
            self._factor = self._root(0.0)
        return self._factor

    def _root(self, t: float) -> Array:
        if self._common is None:
            return lower_root(self.at(t))
        return _common_root(tree.evaluate(self._common, t=t).item(), self._dimension)

    @property
    def is_common(self) -> bool:
        """Whether it was given as one number for all pairs."""
        return self._common is not None

    def entry(self, i: int, j: int) -> Node:
        return tree.ONE if i == j else self._common or tree.component(self._rows[i], j)

    def factor_trees(self) -> list[list[Node]]:
        """The lower Cholesky factor, as d rows of d formulas in t.

        Where the correlation varies, Cholesky's recurrence is written out as formulas. An entry under a pivot of about
        0 is 0, as in `lower_root`.
        """
        d = self._dimension
        lower = [[tree.ZERO] * d for _ in range(d)]
        numbers = self.factor(0.0) if self.constant else np.zeros(0)
        for i in range(d):
            for j in range(i + 1):
                if self.constant:
                    lower[i][j] = tree.number(numbers[i, j])
                    continue
                residual = self.entry(i, j) - sum((lower[i][k] * lower[j][k] for k in range(j)), tree.ZERO)
                if i == j:
                    lower[i][j] = tree.apply("sqrt", tree.apply("max", residual, 0))
                else:
                    lower[i][j] = tree.apply("where", tree.apply("lt", 1e-7, lower[j][j]), residual / lower[j][j], 0)
        return lower

"""Small normal equations. They are solved here, not by LAPACK, whose last bits can depend on its threads."""

from __future__ import annotations

import math

from fdbsde.formulas import Array
from fdbsde.kernels import at, bare

# A function counts as spanned if less than this share of its square is left: well above the rounding of the sums.
_SPANNED = 1e-10


@bare
def solve_normal(matrix: Array, rights: Array) -> None:
    """Solve in place for each row of `rights`, by Cholesky on the lower triangle of a contiguous matrix.

    A function that those before it already span gets the coefficient 0, which handles any rank deficiency.
    """
    n = len(matrix)
    for i in range(n):
        row_i, first_nonzero, original = at(matrix, i * n), 0, matrix[i, i]
        while first_nonzero < i and row_i[first_nonzero] == 0:
            first_nonzero += 1
        for j in range(first_nonzero, i + 1):
            row_j, total = at(matrix, j * n), row_i[j]
            for k in range(first_nonzero, j):
                total -= row_i[k] * row_j[k]
            if j < i:
                row_i[j] = total * row_j[j]
            else:  # The diagonal holds the inverse of the pivot.
                row_i[i] = 1 / math.sqrt(total) if total > _SPANNED * original else 0.0
    for r in range(len(rights)):
        for i in range(n):
            total = rights[r, i]
            for k in range(i):
                total -= matrix[i, k] * rights[r, k]
            rights[r, i] = total * matrix[i, i]
        for i in range(n - 1, -1, -1):
            rights[r, i] *= matrix[i, i]
            for k in range(i):
                rights[r, k] -= matrix[i, k] * rights[r, i]

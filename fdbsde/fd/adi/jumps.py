"""Jumps along the axes of a grid. Their term is explicit in each stage of a step, as the mixed derivatives are."""

from __future__ import annotations

import numpy as np

from ...formulas.tree import Array
from ...problem.jumps import JumpLaw
from ...runtime.jit import kernel
from ...runtime.pointers import at
from ..jumps import Recurrence, after_jump


@kernel
def _continue_sequences(recurrence: Recurrence, terms: Array) -> None:
    """Continue a recurrence down each column of `terms`, from u in the first n rows to E u(x exp(J)) in the last n."""
    ends, places, weights = recurrence
    width, n = terms.shape[1], len(terms) - (len(ends) - 1)
    for r in range(len(ends) - 1):
        row = at(terms, (n + r) * width)
        for m in range(width):
            row[m] = 0.0
        for k in range(ends[r], ends[r + 1]):
            weight, earlier = weights[k], at(terms, places[k] * width)
            for m in range(width):
                row[m] += weight * earlier[m]


class JumpTerm:
    """The sum over the coordinates that jump of intensity E[u(after the jump) - u]."""

    def __init__(self, laws: tuple[JumpLaw | None, ...], axes: list[Array]) -> None:
        self._parts = [(k, law.intensity, after_jump(law, axes[k])) for k, law in enumerate(laws) if law]

    def add(self, u: Array, landed: Array, out: Array) -> None:
        """`landed` is what a jump to each node is worth, which beyond a barrier need not be u."""
        for k, intensity, recurrence in self._parts:
            lines, n = landed.swapaxes(0, k), u.shape[k]
            terms = np.empty((n + recurrence.rows, *lines.shape[1:]))
            terms[:n] = lines
            _continue_sequences(recurrence, terms.reshape(len(terms), -1))
            out += intensity * (terms[-n:].swapaxes(0, k) - u)

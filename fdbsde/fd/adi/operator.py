"""The discrete operator on a grid of three axes; in two dimensions the first has one node.

Each coefficient is stored only along the axes on which it depends (and along the last, for vectorisation), so constant
coefficients take no memory to speak of.
"""

from __future__ import annotations

from itertools import combinations
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...formulas.tree import Array
from ...runtime.jit import inner
from ...runtime.pointers import Pointer, at
from ..spacing import FIRST, SECOND

if TYPE_CHECKING:
    from .pde import Coefficients

# The coefficients: for each axis the weights of the two neighbours; the mixed derivatives 01, 02, 12; the reaction.
BELOW, ABOVE, MIXED, REACTION = 0, 3, 6, 9
ABSENT = -1


class Operator(NamedTuple):
    """Coefficient c on line (i, j) starts at `store[layout[c, 0] + i layout[c, 1] + j layout[c, 2]]`.

    `slopes[axis]` holds the weights of the two neighbours in the first derivative, and `share` is each axis's part of
    the reaction. `uniform` says that all lines along an axis have the same matrix.
    """

    store: Array
    layout: NDArray[np.int64]
    slopes: Array
    share: float
    uniform: bool


@inner
def line(operator: Operator, coefficient: int, i: int, j: int) -> Pointer:
    layout = operator.layout
    return at(operator.store, layout[coefficient, 0] + i * layout[coefficient, 1] + j * layout[coefficient, 2])


def along(values: Array, axis: int) -> Array:
    """A vector laid along one of the three axes."""
    return values.reshape([-1 if k == axis else 1 for k in range(3)])


def assemble(coefficients: Coefficients, stencils: list[Array], walls: list[tuple[bool, bool]]) -> Operator:
    """Central differences throughout. Mixed derivatives vanish on the edges, and a wall stops an outward drift."""
    d, length = len(stencils), stencils[-1].shape[1]
    pairs = [(j, k) for j, k in combinations(range(d), 2) if (j, k) in coefficients.covariance]
    uniform = all(
        each.size == 1
        for each in (*coefficients.covariance.values(), *coefficients.drift.values(), coefficients.reaction)
    )
    parts: dict[int, Array] = {REACTION: coefficients.reaction}
    slopes = np.zeros((3, 2, max(weights.shape[1] for weights in stencils)))
    for k, weights in enumerate(stencils):
        axis = k + 3 - d
        slopes[axis, :, : weights.shape[1]] = weights[[FIRST, FIRST + 2]]
        half_variance, drift = coefficients.covariance.pop((k, k)) / 2, coefficients.drift.pop(k)
        for side, name in enumerate((BELOW, ABOVE)):
            convection = drift * along(weights[FIRST + 2 * side], axis)
            if walls[k][1 - side]:
                end = convection.swapaxes(0, axis)[side - 1]
                np.maximum(end, 0, out=end)
            parts[name + axis] = half_variance * along(weights[SECOND + 2 * side], axis) + convection
    for j, k in pairs:
        parts[MIXED + j + k + 2 * (3 - d) - 1] = coefficients.covariance.pop((j, k))

    layout, size = np.full((10, 3), ABSENT), 0
    for name, part in parts.items():
        planes, lines = part.shape[:2]
        layout[name] = size, lines * length * (planes > 1), length * (lines > 1)
        size += planes * lines * length
    store = np.empty(size)
    while parts:
        name, part = parts.popitem()
        shape = (*part.shape[:2], length)
        store[layout[name, 0] :][: shape[0] * shape[1] * length].reshape(shape)[:] = part
    return Operator(store, layout, slopes, 1 / d, uniform)

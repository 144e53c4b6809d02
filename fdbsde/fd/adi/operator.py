"""The discrete operator on a grid of three axes; in two dimensions the first has one node.

Each coefficient is stored only along the axes on which it depends (and along the last, for vectorisation), so constant
coefficients take no memory to speak of.
"""

from __future__ import annotations

from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...formulas.tree import Array
from ...runtime.jit import inner
from ...runtime.pointers import Pointer, at
from ..boundaries import Ends
from ..stencil import FIRST, HALF_BELOW, SECOND

# The coefficients: for each axis the weights of the two neighbours; the mixed derivatives 01, 02, 12; the reaction.
BELOW, ABOVE, MIXED, REACTION = 0, 3, 6, 9
ABSENT = -1


class Coefficients(NamedTuple):
    """Arrays that broadcast against the points. A pair of axes that is left out has no covariance."""

    covariance: dict[tuple[int, int], Array]
    drift: dict[int, Array]
    reaction: Array


class Operator(NamedTuple):
    """Coefficient c on line (i, j) starts at `store[layout[c, 0] + i layout[c, 1] + j layout[c, 2]]`.

    `slopes[axis]` holds the weights of the two neighbours in the first derivative, and each axis takes its part in
    `reaction_shares`. `uniform` says that all lines along an axis have the same matrix. The grid has `shape`, of
    which the last `d` axes are in use.
    """

    store: Array
    layout: NDArray[np.int64]
    slopes: Array
    shape: tuple[int, int, int]
    d: int
    reaction_shares: tuple[float, float, float]
    uniform: bool


class Share(NamedTuple):
    """One thread's `part` of each pass over the grid."""

    part: int
    parts: int


@inner
def portion(share: Share, count: int) -> tuple[int, int]:
    """The first and the end of a thread's jobs, among so many."""
    return count * share.part // share.parts, count * (share.part + 1) // share.parts


@inner
def line(operator: Operator, coefficient: int, i: int, j: int) -> Pointer:
    layout = operator.layout
    return at(operator.store, layout[coefficient, 0] + i * layout[coefficient, 1] + j * layout[coefficient, 2])


def along(values: Array, axis: int) -> Array:
    """A vector laid along one of the three axes."""
    return values.reshape([-1 if k == axis else 1 for k in range(3)])


def least_diffusion(drift: Array, weights: Array, axis: int) -> Array:
    """The weight of u'' at which a drift along an axis gives no neighbour a negative weight."""
    inner_nodes = weights[HALF_BELOW] > 0
    below, above = (
        along(np.divide(weights[FIRST + side], weights[SECOND + side], 0 * weights[0], where=inner_nodes), axis)
        for side in (0, 2)
    )
    return np.maximum(-drift * below, -drift * above)


def _upwinded_at_outflow(diffusion: Array, drift: Array, weights: Array, ends: Ends, axis: int) -> Array:
    """An outward drift at an open end acts on the last cell's slope. Unless its neighbour looks the same way, or has
    noise enough, that slope feeds on itself and grows like exp(drift t / cell)."""
    if not drift.any():
        return diffusion
    beside_end = np.zeros(weights.shape[1], dtype=bool)
    beside_end[[1, -2]] = ends[0].lets_out, ends[1].lets_out
    return np.maximum(diffusion, np.where(along(beside_end, axis), least_diffusion(drift, weights, axis), 0.0))


def assemble(coefficients: Coefficients, stencils: list[Array], boundaries: list[Ends]) -> Operator:
    """Central differences throughout. Mixed derivatives vanish on the edges. It empties `coefficients`."""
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
        half_variance = _upwinded_at_outflow(half_variance, drift, weights, boundaries[k], axis)
        for side, name in enumerate((BELOW, ABOVE)):
            convection = drift * along(weights[FIRST + 2 * side], axis)
            # The weight of the node below belongs to the upper end, where it is the only neighbour.
            if not boundaries[k][1 - side].lets_out:
                end = convection.swapaxes(0, axis)[side - 1]
                np.maximum(end, 0, out=end)
            parts[name + axis] = half_variance * along(weights[SECOND + 2 * side], axis) + convection
    for j, k in pairs:
        parts[MIXED + j + k + 2 * (3 - d) - 1] = coefficients.covariance.pop((j, k))

    layout, size = np.full((REACTION + 1, 3), ABSENT), 0
    for name, part in parts.items():
        planes, lines = part.shape[:2]
        layout[name] = size, lines * length * (planes > 1), length * (lines > 1)
        size += planes * lines * length
    store = np.empty(size)
    while parts:
        name, part = parts.popitem()
        shape = (*part.shape[:2], length)
        store[layout[name, 0] :][: shape[0] * shape[1] * length].reshape(shape)[:] = part
    n0, n1, n2 = [1] * (3 - d) + [weights.shape[1] for weights in stencils]
    return Operator(store, layout, slopes, (n0, n1, n2), d, (1 / d, 1 / d, 1 / d), uniform)

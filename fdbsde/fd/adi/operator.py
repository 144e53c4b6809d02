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
from ...runtime.jit import inner, kernel
from ...runtime.pointers import Pointer, at
from ..domain.boundaries import Ends
from ..domain.extent import larger
from ..stencil import FIRST, HALF_BELOW, SECOND

# The coefficients: for each axis the weights of the two neighbours; the mixed derivatives 01, 02, 12; the reaction.
BELOW, ABOVE, MIXED, REACTION = 0, 3, 6, 9
ABSENT = -1
_ALONG = (-1, 1, 1), (1, -1, 1), (1, 1, -1)


class AdiCoefficients(NamedTuple):
    """Arrays that broadcast against the points. A pair of axes that is left out has no covariance."""

    covariance: dict[tuple[int, int], Array]
    drift: dict[int, Array]
    reaction: Array


class Operator(NamedTuple):
    """Coefficient c on line (i, j) starts at `store[layout[c, 0] + i layout[c, 1] + j layout[c, 2]]`.

    `slopes[axis]` holds the weights of the two neighbours in the first derivative. `reaction_shares` splits the
    reaction (the coefficient of u) among the sweeps. `uniform` says that all lines along an axis have the same matrix.
    The grid has `shape`, of which the last `d` axes are in use.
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
    return values.reshape(_ALONG[axis])


def least_diffusion(drift: Array, weights: Array, axis: int) -> Array:
    """The weight of u'' at which a drift along an axis gives no neighbour a negative weight."""
    inner_nodes = weights[HALF_BELOW] > 0
    below, above = (
        along(np.divide(weights[FIRST + side], weights[SECOND + side], 0 * weights[0], where=inner_nodes), axis)
        for side in (0, 2)
    )
    return np.maximum(-drift * below, -drift * above)


@inner
def _entry(values: Array, i: int, j: int, k: int) -> float:
    """One entry of an array of three axes, with NumPy's broadcasting."""
    n0, n1, n2 = values.shape
    return float(values[i * (n0 > 1), j * (n1 > 1), k * (n2 > 1)])


@kernel
def _neighbours(variance: Array, drift: Array, weights: Array, ends: Ends, axis: int, out: Array) -> None:
    """The weights of the nodes below and above along one axis, into `out` (2, planes, lines, length).

    An outward drift at an open end acts on the last cell's slope. If the next node has a central difference and
    little noise, that slope feeds on itself and grows like exp(drift t / cell). So that node is upwinded.
    """
    last, (lower, upper) = weights.shape[1] - 1, ends
    for i in range(out.shape[1]):
        for j in range(out.shape[2]):
            for k in range(out.shape[3]):
                m = i if axis == 0 else j if axis == 1 else k
                diffusion, velocity = _entry(variance, i, j, k) / 2, _entry(drift, i, j, k)
                below, above = velocity * weights[FIRST, m], velocity * weights[FIRST + 2, m]
                if (m == 1 and lower.lets_out) or (m == last - 1 and upper.lets_out):
                    diffusion = larger(diffusion, larger(-below / weights[SECOND, m], -above / weights[SECOND + 2, m]))
                if m == last and not upper.lets_out:
                    below = larger(below, 0.0)
                if m == 0 and not lower.lets_out:
                    above = larger(above, 0.0)
                out[0, i, j, k] = diffusion * weights[SECOND, m] + below
                out[1, i, j, k] = diffusion * weights[SECOND + 2, m] + above


def assemble(coefficients: AdiCoefficients, stencils: list[Array], boundaries: list[Ends]) -> Operator:
    """The operator by central differences. Mixed derivatives vanish on the edges.

    All coefficients lie end to end in one `store`, each as a block (planes, lines, nodes of a line). Its row of
    `layout` is the block's offset and its strides in i and in j; a stride is 0 along an axis on which it does not
    depend.
    """
    covariance, drift, reaction = coefficients
    d = len(stencils)
    n0, n1, n2 = [1] * (3 - d) + [weights.shape[1] for weights in stencils]
    mixed = (pair for pair in combinations(range(d), 2) if pair in covariance)
    # The pairs of axes 01, 02 and 12 sum to 1, 2 and 3, which gives their places after MIXED.
    copied = {REACTION: reaction} | {MIXED + j + k + 2 * (3 - d) - 1: covariance[j, k] for j, k in mixed}
    # The planes and the lines that each coefficient needs. The two neighbours of an axis are stored together.
    extents = {name: part.shape[:2] for name, part in copied.items()}
    for k, axis in enumerate(range(3 - d, 3)):
        planes, lines, _ = map(max, covariance[k, k].shape, drift[k].shape)
        extents[BELOW + axis] = extents[ABOVE + axis] = n0 if axis == 0 else planes, n1 if axis == 1 else lines
    layout, size = [(ABSENT,) * 3] * (REACTION + 1), 0
    for name, (planes, lines) in extents.items():
        layout[name] = size, lines * n2 * (planes > 1), n2 * (lines > 1)
        size += planes * lines * n2
    store, slopes = np.empty(size), np.zeros((3, 2, max(n0, n1, n2)))

    def section(name: int, count: int) -> Array:
        first, (planes, lines) = layout[name][0], extents[name]
        return store[first : first + count * planes * lines * n2].reshape(count, planes, lines, n2)

    for name, part in copied.items():
        section(name, 1)[0] = part
    for k, axis in enumerate(range(3 - d, 3)):
        slopes[axis, :, : stencils[k].shape[1]] = stencils[k][FIRST : FIRST + 3 : 2]
        variance, velocity = np.ascontiguousarray(covariance[k, k]), np.ascontiguousarray(drift[k])
        _neighbours(variance, velocity, stencils[k], boundaries[k], axis, section(BELOW + axis, 2))
    uniform = all(each.size == 1 for each in (*covariance.values(), *drift.values(), reaction))
    return Operator(store, np.array(layout), slopes, (n0, n1, n2), d, (1 / d, 1 / d, 1 / d), uniform)

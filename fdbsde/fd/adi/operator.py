"""The discrete operator on a grid of three axes; in two dimensions the first has one node.

Each coefficient is stored only along the axes on which it depends (and along the last, for vectorisation), so constant
coefficients take no memory to speak of.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...formulas.tree import Array
from ...runtime.jit import inner, kernel
from ...runtime.pointers import Pointer, at
from ..domain.boundaries import Ends
from ..domain.transect import larger
from ..stencil import FIRST, HALF_BELOW, SECOND

# The coefficients: of the two neighbours (BELOW + axis, ABOVE + axis), of the mixed derivatives, and of u.
BELOW, ABOVE, MIXED_01, MIXED_02, MIXED_12, REACTION = 0, 3, 6, 7, 8, 9
_MIXED = {(0, 1): MIXED_01, (0, 2): MIXED_02, (1, 2): MIXED_12}
_ABSENT = -1


class AdiCoefficients(NamedTuple):
    """Arrays that broadcast against the points. A pair of axes that is left out has no covariance."""

    covariance: dict[tuple[int, int], Array]
    drift: dict[int, Array]
    reaction: Array


class Operator(NamedTuple):
    """Coefficient c on line (i, j) starts at `store[layout[c, 0] + i layout[c, 1] + j layout[c, 2]]`.

    `slopes[axis]` holds the weights of the two neighbours in the first derivative. `reaction_shares` splits the
    reaction (the coefficient of u) among the sweeps. The grid has `shape`, of which the last `d` axes are in use.
    """

    store: Array
    layout: NDArray[np.int64]
    slopes: Array
    shape: tuple[int, int, int]
    d: int
    reaction_shares: tuple[float, float, float]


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


@inner
def has(operator: Operator, coefficient: int) -> bool:
    return bool(operator.layout[coefficient, 0] != _ABSENT)


def axis_of(k: int, d: int) -> int:
    """Which of the grid's three axes holds coordinate k of d."""
    return k + 3 - d


def along(values: Array, k: int, d: int) -> Array:
    """A vector laid along the axis of coordinate k of d, so that it broadcasts against the grid."""
    shape = [1, 1, 1]
    shape[axis_of(k, d)] = -1
    return values.reshape(shape)


def open_grid(axes: list[Array]) -> list[Array]:
    """The nodes of each coordinate, laid along its axis."""
    return [along(nodes, k, len(axes)) for k, nodes in enumerate(axes)]


def difference(u: Array, stencils: list[Array], k: int, order: int) -> Array:
    """The `FIRST` or the `SECOND` derivative in coordinate k, by its stencil."""
    d = len(stencils)
    axis, (below, _, above) = axis_of(k, d), stencils[k][order : order + 3]
    changes = np.diff(u, axis=axis)
    result, before, after = np.zeros(u.shape), [slice(None)] * 3, [slice(None)] * 3
    before[axis], after[axis] = slice(None, -1), slice(1, None)
    result[tuple(before)] = along(above[:-1], k, d) * changes
    result[tuple(after)] -= along(below[1:], k, d) * changes
    return result


def least_diffusion(drift: Array, stencils: list[Array], k: int) -> Array:
    """The weight of u'' at which a drift in coordinate k gives no neighbour a negative weight."""
    weights, d = stencils[k], len(stencils)
    first, second = weights[FIRST : FIRST + 3], weights[SECOND : SECOND + 3]
    is_inner_node = weights[HALF_BELOW] > 0
    below, _, above = np.divide(first, second, out=np.zeros_like(first), where=is_inner_node)
    return np.maximum(-drift * along(below, k, d), -drift * along(above, k, d))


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
    """The operator by central differences. Mixed derivatives vanish on the edges."""
    covariance, drift, reaction = coefficients
    d = len(stencils)
    n0, n1, n2 = [1] * (3 - d) + [weights.shape[1] for weights in stencils]
    mixed = {_MIXED[axis_of(j, d), axis_of(k, d)]: each for (j, k), each in covariance.items() if j < k}
    copied = {REACTION: reaction} | mixed
    # Each coefficient is a block (planes, lines, n2) of `store`. The two neighbours of an axis are stored together.
    extents = {name: part.shape[:2] for name, part in copied.items()}
    for k, axis in enumerate(range(3 - d, 3)):
        planes, lines, _ = map(max, covariance[k, k].shape, drift[k].shape)
        extents[BELOW + axis] = extents[ABOVE + axis] = n0 if axis == 0 else planes, n1 if axis == 1 else lines
    layout, size = [(_ABSENT,) * 3] * (REACTION + 1), 0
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
    return Operator(store, np.array(layout), slopes, (n0, n1, n2), d, (1 / d, 1 / d, 1 / d))

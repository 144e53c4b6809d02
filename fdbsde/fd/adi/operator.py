"""The discrete operator on a grid of three axes; in two dimensions the first has one node.

Each coefficient is stored only along the axes on which it depends (and along the last, for vectorisation), so constant
coefficients take no memory to speak of.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...formulas.tree import Array
from ...runtime.jit import bare, inner, kernel
from ...runtime.pointers import Pointer, at
from ..domain.boundaries import Ends
from ..domain.transect import larger
from ..stencil import FIRST, HALF_BELOW, SECOND

# The coefficients: of the two neighbours (BELOW + axis, ABOVE + axis), of the mixed derivatives, and of u.
BELOW, ABOVE, MIXED_01, MIXED_02, MIXED_12, REACTION = 0, 3, 6, 7, 8, 9
_MIXED = {(0, 1): MIXED_01, (0, 2): MIXED_02, (1, 2): MIXED_12}
_SHAPES_ALONG = (-1, 1, 1), (1, -1, 1), (1, 1, -1)
_ABSENT, _NOTHING = -1, np.empty((0, 0, 0))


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


@inner
def has(operator: Operator, coefficient: int) -> bool:
    return bool(operator.layout[coefficient, 0] != _ABSENT)


def axis_of(k: int, d: int) -> int:
    """Which of the grid's three axes holds coordinate k of d."""
    return k + 3 - d


def along(values: Array, k: int, d: int) -> Array:
    """A vector laid along the axis of coordinate k of d, so that it broadcasts against the grid."""
    return values.reshape(_SHAPES_ALONG[axis_of(k, d)])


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


class _Block(NamedTuple):
    """The shape in which a coefficient is stored."""

    planes: int
    lines: int
    length: int


@bare
def _spread(values: Array, block: _Block, out: Pointer) -> None:
    for i in range(block.planes):
        for j in range(block.lines):
            for k in range(block.length):
                out[(i * block.lines + j) * block.length + k] = _entry(values, i, j, k)


@bare
def _neighbours(
    variance: Array, drift: Array, weights: Array, ends: Ends, axis: int, block: _Block, out: tuple[Pointer, Pointer]
) -> None:
    """The weights of the nodes below and above along one axis, into the two blocks at `out`.

    An outward drift at an open end acts on the last cell's slope. If the next node has a central difference and
    little noise, that slope feeds on itself and grows like exp(drift t / cell). So that node is upwinded.
    """
    last, (lower, upper) = weights.shape[1] - 1, ends
    for i in range(block.planes):
        for j in range(block.lines):
            first = (i * block.lines + j) * block.length
            for k in range(block.length):
                m = i if axis == 0 else j if axis == 1 else k
                diffusion, velocity = _entry(variance, i, j, k) / 2, _entry(drift, i, j, k)
                below, above = velocity * weights[FIRST, m], velocity * weights[FIRST + 2, m]
                if (m == 1 and lower.lets_out) or (m == last - 1 and upper.lets_out):
                    diffusion = larger(diffusion, larger(-below / weights[SECOND, m], -above / weights[SECOND + 2, m]))
                if m == last and not upper.lets_out:
                    below = larger(below, 0.0)
                if m == 0 and not lower.lets_out:
                    above = larger(above, 0.0)
                out[0][first + k] = diffusion * weights[SECOND, m] + below
                out[1][first + k] = diffusion * weights[SECOND + 2, m] + above


@kernel
def _stored(
    parts: tuple[Array, ...], stencils: tuple[Array, ...], boundaries: tuple[Ends, ...], d: int
) -> tuple[Array, NDArray[np.int64], Array]:
    """The `store`, the `layout` and the `slopes` of an operator, from a stencil and boundaries for each of three axes.

    `parts` has an array for each coefficient, which is empty if that is absent. The variance along an axis stands in
    the place of `BELOW`, and the drift in that of `ABOVE`.
    """
    n0, n1, n2 = stencils[0].shape[1] if d == 3 else 1, stencils[1].shape[1], stencils[2].shape[1]
    # Each coefficient is a block (planes, lines, n2) of `store`.
    layout, blocks, size = np.empty((len(parts), 3), dtype=np.int64), np.empty((len(parts), 2), dtype=np.int64), 0
    for name in range(len(parts)):
        planes, lines, _ = parts[name].shape
        if name < MIXED_01 and planes:
            axis = name % 3
            variance, drift = parts[BELOW + axis], parts[ABOVE + axis]
            planes = n0 if axis == 0 else max(variance.shape[0], drift.shape[0])
            lines = n1 if axis == 1 else max(variance.shape[1], drift.shape[1])
        blocks[name, 0], blocks[name, 1], layout[name, 0] = planes, lines, size if planes else _ABSENT
        layout[name, 1], layout[name, 2] = lines * n2 * (planes > 1), n2 * (lines > 1)
        size += planes * lines * n2
    store, slopes = np.empty(size), np.zeros((3, 2, max(n0, n1, n2)))
    for axis in range(3 - d, 3):
        weights, below, above = stencils[axis], at(store, layout[BELOW + axis, 0]), at(store, layout[ABOVE + axis, 0])
        for m in range(weights.shape[1]):
            slopes[axis, 0, m], slopes[axis, 1, m] = weights[FIRST, m], weights[FIRST + 2, m]
        block = _Block(blocks[axis, 0], blocks[axis, 1], n2)
        _neighbours(parts[BELOW + axis], parts[ABOVE + axis], weights, boundaries[axis], axis, block, (below, above))
    for name in range(MIXED_01, len(parts)):
        _spread(parts[name], _Block(blocks[name, 0], blocks[name, 1], n2), at(store, layout[name, 0]))
    return store, layout, slopes


def assemble(coefficients: AdiCoefficients, stencils: list[Array], boundaries: list[Ends]) -> Operator:
    """The operator by central differences. Mixed derivatives vanish on the edges."""
    covariance, drift, reaction = coefficients
    d, parts = len(stencils), [_NOTHING] * REACTION + [reaction]
    for (j, k), each in covariance.items():
        parts[BELOW + axis_of(k, d) if j == k else _MIXED[axis_of(j, d), axis_of(k, d)]] = each
    for k, each in drift.items():
        parts[ABOVE + axis_of(k, d)] = each
    # In a plane the first stencil and boundaries are repeated, to fill the place of the unused axis.
    padded_stencils, padded_boundaries = (stencils[0], *stencils[-2:]), (boundaries[0], *boundaries[-2:])
    stored = _stored(tuple(map(np.ascontiguousarray, parts)), padded_stencils, padded_boundaries, d)
    n0, n1, n2 = [1] * (3 - d) + [weights.shape[1] for weights in stencils]
    return Operator(*stored, (n0, n1, n2), d, (1 / d, 1 / d, 1 / d), uniform=max(each.size for each in parts) == 1)

"""Kinks that fall between nodes.

Sampled as it is, such a kink gives an error that depends on where in its cell it lies, which no extrapolation removes.
Here max(gap, 0) is convolved, in the value of the gap, with a fourth-order Gaussian kernel about one cell wide. That
leaves a regular error of order h^4, in any dimension and at any angle to the mesh. The gap is a - b for max(a, b),
and a cell is measured by how much the gap changes across it. Stairs are a step function, such as floor(x).
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from ..formulas.calculus import is_indicator
from ..formulas.tree import Array, Node, apply
from ..runtime.jit import inner, kernel
from ..runtime.pointers import Pointer, at

# The kernel's deviation in cells. Narrower lets the kink's position through; wider raises the h^4 term.
WIDTH = 0.75
# The kernel is tabulated out to so many deviations, where it is 1e-8 of its peak, in so many cells.
REACH, _CELLS = 6.5, 4096
# A kernel this wide already leaves no ripple of even stairs, and each further stair costs a pass over the grid.
_WIDEST_IN_STAIRS = 1.5
# The two sides of a jump are computed apart for up to so many comparisons, each of which doubles the work.
MOST_COMPARISONS = 4


@inner
def gentler(behind: float, here: float, ahead: float) -> float:
    """The change per cell. Beside a jump it is that on the smooth side, so that a jump is not taken for a slope."""
    back, forth = abs(here - behind), abs(ahead - here)
    return min(0.5 * abs(ahead - behind), 2 * min(back, forth))


@inner
def _add_changes(n: int, behind: Pointer, here: Pointer, ahead: Pointer, squares: Pointer) -> None:
    for k in range(n):
        squares[k] += gentler(behind[k], here[k], ahead[k]) ** 2


@inner
def tabulated(table: Array, widths: float) -> float:
    """A row of `smoothing_tables` at a distance from the kink that is within the kernel's reach."""
    place = widths * (_CELLS / REACH)
    cell = at(table, int(place))
    return cell[0] + (place - int(place)) * (cell[1] - cell[0])


@kernel
def corrections(gap: Array, jump: bool, tables: Array, out: Array) -> None:
    """Fill `out` with `correction(gap, jump)` on three axes, by interpolation in `tables` at |gap| / width.

    The width is `WIDTH` times the length of the vector of the gap's changes per cell along the axes. `out` starts as
    zeros, and holds that squared length until the correction replaces it.
    """
    (n0, n1, n), table = gap.shape, tables[int(jump)]
    for index in range(n0 * n1):
        i, j, here, row = index // n1, index % n1, at(gap, index * n), at(out, index * n)
        _add_changes(n - 2, here, at(here, 1), at(here, 2), at(row, 1))
        _add_changes(n if 0 < j < n1 - 1 else 0, at(here, -n), here, at(here, n), row)
        _add_changes(n if 0 < i < n0 - 1 else 0, at(here, -n * n1), here, at(here, n * n1), row)
        for k in range(n):
            square, row[k] = WIDTH**2 * row[k], 0.0
            # Only nodes within the reach of a finite width are corrected. The 0.01 keeps the look-up inside the table.
            if here[k] ** 2 < (REACH - 0.01) ** 2 * square < math.inf:
                width = math.sqrt(square)
                value = tabulated(table, abs(here[k]) / width)
                row[k] = value * (width if not jump else 1.0 if here[k] > 0 else -1.0)


@functools.cache
def smoothing_tables() -> Array:
    """The corrections of a kink and of a jump at a positive gap s, in widths. The kernel is (3 - s^2) phi(s) / 2."""
    s = np.linspace(0, REACH, _CELLS + 1)
    density, tail = (
        np.exp(-s * s / 2) / math.sqrt(2 * math.pi),
        np.array([math.erfc(each) / 2 for each in s / math.sqrt(2)]),
    )
    return np.array([density / 2 - s * tail, s * density / 2 - tail])


def stairs_correction(position: Array, height: Callable[[Array], Array]) -> Array:
    """What smoothing adds to height(floor(position)) on a grid. The kernel may span many stairs."""
    squares = np.zeros(position.shape)
    for axis in range(position.ndim):
        changes = np.moveaxis(np.diff(position, axis=axis), axis, 0)
        back, forth = changes[:-1], changes[1:]
        change = np.minimum(0.5 * np.abs(back + forth), 2 * np.minimum(np.abs(back), np.abs(forth)))
        np.moveaxis(squares, axis, 0)[1:-1] += change**2
    width = np.minimum(WIDTH * np.sqrt(np.nan_to_num(squares)), _WIDEST_IN_STAIRS)
    reach, stair = math.ceil(REACH * width.max()), np.floor(position)
    distances, total = np.linspace(0, REACH, _CELLS + 1), np.zeros(position.shape)
    below = height(stair - reach)
    for k in range(1 - reach, reach + 1):
        above = height(stair + k)
        distance = np.abs(position - stair - k) / width
        added = np.interp(distance, distances, smoothing_tables()[1]) * (above - below)
        # A stair need not be finite where the kernel does not reach it.
        # The step from stair + k - 1 to stair + k lies below the position if k <= 0, and above it otherwise.
        total += np.where(distance < REACH, added if k <= 0 else -added, 0)
        below = above
    return total


def correction(gap: Array, jump: bool = False) -> Array:
    """What smoothing adds to max(gap, 0), or with `jump` to the indicator of gap > 0, on a grid of up to three axes."""
    out = np.zeros(gap.shape)
    shape = (1,) * (3 - gap.ndim) + gap.shape
    corrections(np.ascontiguousarray(gap).reshape(shape), jump, smoothing_tables(), out.reshape(shape))
    return out


def smoothed_operation(node: Node, args: Sequence[Array], value: Array) -> Array:
    """The `value` of one operation on a grid, with its own kink or jump smoothed. `args` are smoothed already."""
    if node.op == "max":
        return value + correction(args[0] - args[1])
    if node.op == "min":
        return value - correction(args[0] - args[1])
    if node.op == "abs":
        return value + 2 * correction(args[0])
    if node.op in ("lt", "le"):
        gap = args[1] - args[0]
        added = correction(gap, jump=True)
        return np.where(added == 0, value, (gap > 0) + added)
    if node.op == "where" and is_indicator(node.args[0]):
        blend = args[0] * args[1] + (1 - args[0]) * args[2]
        # A branch need not be finite where it is not taken.
        return np.where(np.isfinite(blend), blend, np.where(args[0] > 0.5, args[1], args[2]))
    return value


def smoothed_formula(node: Node, correction_of: Callable[[Node, bool], Node]) -> Node:
    """`smoothed_operation` as a formula. `correction_of(gap, jump)` gives the variable that will hold a correction.

    Where all corrections are 0, it is the operation itself.
    """
    args = node.args
    if node.op in ("max", "min"):
        added = correction_of(args[0] - args[1], False)
        return node + added if node.op == "max" else node - added
    if node.op == "abs":
        return node + 2 * correction_of(args[0], False)
    if node.op in ("lt", "le"):
        added = correction_of(args[1] - args[0], True)
        return apply("where", added, apply("lt", *args) + added, node)
    return node


def blended(weight: Node, a: Node, b: Node) -> Node:
    """where(weight, a, b), for a test that smoothing has made a weight. A branch not taken need not be finite."""
    blend = weight * a + (1 - weight) * b
    return apply("where", apply("finite", blend), blend, apply("where", apply("lt", 0.5, weight), a, b))

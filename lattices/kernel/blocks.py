"""How a level is cut into blocks of nodes that stay in the cache, and the rows of numbers that a block works on.

A level is a cube of nodes in d dimensions. A line runs along its last axis, and a plane spans its last two. A node's
successors are the 2^d nodes of the next level to which it can move.

A block is some whole lines of one plane, or a piece of one line. The next level's lines are one node longer, so a block
of several lines has a padding node between each two. Its successors are then contiguous, and each loop is one long run.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

from fdbsde.kernels import Pointer, at, inner, take, work_space

from .tilted import whole_lines
from .worst_case import search_space


class Tiling(NamedTuple):
    """The blocks of one level.

    Attributes
    ----------
    size : nodes an axis.
    pitch : the most nodes in a block.
    plane_lines : lines in a plane, which is spanned by the last two axes.
    group_lines, groups : a plane is cut into `groups` groups of at most `group_lines` lines.
    pieces : into how many a line is cut.
    blocks : how many the level has.
    """

    level: int
    d: int
    size: int
    pitch: int
    plane_lines: int
    group_lines: int
    groups: int
    pieces: int
    blocks: int


class Block(NamedTuple):
    """`lines` lines from number `line`, each with `columns` nodes from column `first`.

    Attributes
    ----------
    size : the level's nodes an axis. Within a row of the work space, lines start `size + 1` apart.
    n : the nodes, with the padding.
    pitch : the distance between rows of the work space.
    successor : where the first node's lowest successor is in the next level.
    """

    level: int
    d: int
    size: int
    line: int
    lines: int
    first: int
    columns: int
    n: int
    pitch: int
    successor: int


class BlockRows(NamedTuple):
    """A block's work space. Each row has `pitch` numbers, one a node.

    Attributes
    ----------
    moments : the conditional expectation of the next level, and then the d rows of Z.
    x : the d rows of the state.
    readings : a row for each of the component's readings.
    terms : two rows. For the theta method, f and df/dy; for the dual method, the rate and radius sqrt(dt).
    y : the value after the step, before any condition.
    conditioned : the value after the level's conditions.
    coefficients : for the dual method, the 2^d rows of `walsh.transform`.
    search : for the dual method, a `worst_case.search_space`.
    butterflies : the partial sums of `walsh.transform`.
    """

    moments: Pointer
    x: Pointer
    readings: Pointer
    terms: Pointer
    y: Pointer
    conditioned: Pointer
    coefficients: Pointer
    search: Pointer
    butterflies: Pointer


@register_jitable
def block_pitch(d: int, is_dual: bool) -> int:
    """The most nodes in a block. It is empirical, and no power of two, or all rows would share a few cache sets."""
    if d == 1:
        return 480
    return 112 if is_dual and d > 3 else 240


@work_space
def block_space(
    space: Pointer, d: int, is_dual: bool, reading_count: int, longest_line: int
) -> tuple[BlockRows, Pointer]:
    """Divide `space` into the rows of `BlockRows`. Returns those and the space that is left."""
    pitch = block_pitch(d, is_dual)
    moments, space = take(space, (1 + d) * pitch)
    x, space = take(space, d * pitch)
    readings, space = take(space, max(reading_count, 1) * pitch)
    terms, space = take(space, 2 * pitch)
    y, space = take(space, pitch)
    conditioned, space = take(space, pitch)
    coefficients, space = take(space, (1 << d) * pitch if is_dual else 0)
    # For each corner of the outer axes, a block's successors: one line and one node more than the block.
    butterflies, space = take(space, (1 << max(d - 2, 0)) * whole_lines(pitch + longest_line + 2))
    search = space
    if is_dual:
        _, space = search_space(space, d, pitch)
    return BlockRows(moments, x, readings, terms, y, conditioned, coefficients, search, butterflies), space


@inner
def tile(level: int, d: int, size: int, pitch: int) -> Tiling:
    """Cut a level with `size` nodes an axis into blocks of at most `pitch` nodes."""
    plane_lines = size if d > 1 else 1
    group_lines = max(pitch // (size + 1), 1)
    groups = (plane_lines + group_lines - 1) // group_lines
    pieces = (size + pitch - 1) // pitch
    planes = size ** max(d - 2, 0)
    return Tiling(level, d, size, pitch, plane_lines, group_lines, groups, pieces, planes * groups * pieces)


@inner
def block_at(tiling: Tiling, strides: NDArray[np.int64], index: int) -> Block:
    """One of a level's blocks. `strides` (d) are those of the next level."""
    size, pitch = tiling.size, tiling.pitch
    plane, group = divmod(index // tiling.pieces, tiling.groups)
    first = index % tiling.pieces * pitch
    line_in_plane = group * tiling.group_lines
    line = plane * tiling.plane_lines + line_in_plane
    lines = min(tiling.group_lines, tiling.plane_lines - line_in_plane)
    columns = min(pitch, size - first)
    successor = line_in_plane * (size + 1) + first
    for axis in range(tiling.d - 3, -1, -1):
        successor += plane % size * strides[axis]
        plane //= size
    n = (lines - 1) * (size + 1) + columns
    return Block(tiling.level, tiling.d, size, line, lines, first, columns, n, pitch, successor)


@inner
def place_in_row(block: Block, k: int) -> int:
    """Where a block's line k starts in a row of the work space."""
    return k * (block.size + 1)


@inner
def place_in_level(block: Block, k: int) -> int:
    """Where a block's line k starts in its level."""
    return (block.line + k) * block.size + block.first


@inner
def hedge(block: Block, rows: BlockRows) -> Pointer:
    """The d rows of Z."""
    return at(rows.moments, block.pitch)


@inner
def fill_padding(block: Block, rows: BlockRows, is_dual: bool, reading_count: int) -> None:
    """Give each padding node its neighbour's data, so that it can fail only where a true node does."""
    for k in range(1, block.lines):
        node = place_in_row(block, k) - 1
        _repeat_column(at(rows.readings, node - 1), reading_count, block.pitch)
        _repeat_column(at(rows.moments, node - 1), 1 + block.d, block.pitch)
        _repeat_column(at(rows.x, node - 1), block.d, block.pitch)
        if is_dual:
            _repeat_column(at(rows.coefficients, node - 1), 1 << block.d, block.pitch)


@inner
def _repeat_column(column: Pointer, height: int, pitch: int) -> None:
    """Copy a node's entry to the next node, in each of `height` rows that are `pitch` apart."""
    for row in range(height):
        column[row * pitch + 1] = column[row * pitch]

"""The states of a lattice's nodes, from tables with one entry for each index along each axis."""

from __future__ import annotations

from typing import NamedTuple

from fdbsde.formulas import Array
from fdbsde.kernels import Pointer, at, bare, inner


class NodeTables(NamedTuple):
    """Where the nodes lie. Each level is a cube of nodes, stored with its last axis contiguous.

    Coordinate k of a node of level n is the sum of the level's shift and, for each axis a with index j,
    `tables[(top - n) % 2, k, a, j + growth * ((top - n) // 2)]`.

    Attributes
    ----------
    tables : shape (2, d, d, nodes an axis at maturity).
    logarithmic : whether the entries and the shift are multiplied instead.
    least, growth : level n has `least + n growth` nodes an axis. If growth is 0, a step reads the values after all
        down moves and then those after all up moves.
    top : the level at maturity.
    """

    tables: Array
    logarithmic: bool
    least: int
    growth: int
    top: int


class Segment(NamedTuple):
    """`columns` nodes from column `first` of a line of a level. Lines are numbered over all axes but the last."""

    level: int
    line: int
    first: int
    columns: int


@inner
def nodes_an_axis(nodes: NodeTables, level: int) -> int:
    return nodes.least + level * nodes.growth


@bare
def fill_states(nodes: NodeTables, segment: Segment, shift: Pointer, x: Pointer, pitch: int) -> None:
    """Write a segment's states to the d rows of `x`, which are `pitch` apart. `shift` (d) is the level's."""
    level, line, first, n = segment
    tables, size, d = nodes.tables, nodes_an_axis(nodes, level), nodes.tables.shape[1]
    parity, start = (nodes.top - level) % 2, nodes.growth * ((nodes.top - level) // 2)
    # What the whole line shares is gathered in the first column.
    for k in range(d):
        x[k * pitch] = shift[k]
    for axis in range(d - 2, -1, -1):
        line, index = divmod(line, size)
        for k in range(d):
            entry = tables[parity, k, axis, start + index]
            x[k * pitch] = x[k * pitch] * entry if nodes.logarithmic else x[k * pitch] + entry
    for k in range(d):
        row, common = at(x, k * pitch), x[k * pitch]
        last_axis = at(tables, ((parity * d + k) * d + d - 1) * tables.shape[3] + start + first)
        if nodes.logarithmic:
            for m in range(n):
                row[m] = common * last_axis[m]
        else:
            for m in range(n):
                row[m] = common + last_axis[m]

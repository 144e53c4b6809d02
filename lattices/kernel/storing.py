"""From a block's rows to its level, without the padding nodes."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fdbsde.formulas import Array
from fdbsde.kernels import Pointer, at, inner, summing

from ..walks.timetable import CARRY
from .blocks import Block, Rows, hedge, place_in_level, place_in_row
from .dual import optimal_control

# Far from the money, values decay into subnormal numbers, which some processors take a hundred times longer over.
_NEGLIGIBLE = 1e-280
# They fall by a small factor a level, so it is enough to clear them on one level in so many.
_CLEARING_PERIOD = 16


class LevelRecord(NamedTuple):
    """The solution at the n nodes of a level.

    Attributes
    ----------
    y : (n,), with the level's conditions applied.
    continuation : (n,), without them: the value just after a date.
    z : (d, n), the hedge over the step that follows.
    control : (d, n), the dual method's worst drift; NaN for the theta method.
    """

    y: Array
    continuation: Array
    z: Array
    control: Array


def empty_record(d: int, n: int) -> LevelRecord:
    return LevelRecord(np.empty(n), np.empty(n), np.empty((d, n)), np.empty((d, n)))


@inner
def needs_copy(block: Block) -> bool:
    """Whether a block has padding to drop or negligible values to clear. If not, it can be computed in its place."""
    return block.lines > 1 or block.level % _CLEARING_PERIOD == 0


@summing
def all_finite(n: int, values: Pointer) -> bool:
    """Zero times a value is NaN unless the value is finite."""
    total = 0.0
    for m in range(n):
        total += 0.0 * values[m]
    return total == 0


@inner
def store_if_finite(block: Block, values: Pointer, target: Pointer) -> bool:
    """Copy a row to the level. Returns whether it was all finite; if not, the block must be stored again."""
    failures = 0
    for k in range(block.lines):
        line, out = at(values, place_in_row(block, k)), at(target, place_in_level(block, k))
        for m in range(block.columns):
            value = line[m]
            failures += not abs(value) < math.inf
            out[m] = 0.0 if abs(value) < _NEGLIGIBLE else value
    return failures == 0


@inner
def store_with_carry(scalars: Pointer, block: Block, rows: Rows, values: Pointer, target: Pointer) -> None:
    """Store values + CARRY f, as `timetable` explains."""
    carry = scalars[CARRY]
    for k in range(block.lines):
        line, f = at(values, place_in_row(block, k)), at(rows.terms, place_in_row(block, k))
        out = at(target, place_in_level(block, k))
        for m in range(block.columns):
            out[m] = line[m] + carry * f[m]


@inner
def record_block(
    scalars: Pointer, block: Block, rows: Rows, values: Pointer, is_dual: bool, record: LevelRecord
) -> None:
    z = hedge(block, rows)
    for k in range(block.lines):
        for m in range(block.columns):
            node, place = place_in_row(block, k) + m, place_in_level(block, k) + m
            record.y[place] = values[node]
            record.continuation[place] = rows.y[node]
            for axis in range(block.d):
                record.z[axis, place] = z[axis * block.pitch + node]
                record.control[axis, place] = optimal_control(scalars, block, rows, axis, node) if is_dual else math.nan

"""The compiled loop down a lattice: level by level, and block by block within a level.

Each node takes the expectation of its 2^d successors and Z = E[value dW] / dt (`walsh`), makes a step of the theta or
the dual method (`steps`), meets the conditions of its level, and is stored.

`scalars` is the level's row of the timetable, whose columns TIME, LENGTH (dt), CARRY and others hold the numbers of its
step. A block is a run of nodes that fits the cache, and `rows` is its work space, with one entry a node in each row.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdbsde.formulas import Array
from fdbsde.kernels import Handle, Pointer, aligned_zeros, at, bare, call_formula, inner, kernel, size_of, summing

from ..walks.nodes import NodeTables, Segment, fill_states, nodes_an_axis
from ..walks.timetable import CARRY, CHECK_SLOPES, CONDITION, DATE, LENGTH, SHIFT, TIME
from .blocks import (
    Block,
    BlockRows,
    block_at,
    block_pitch,
    block_space,
    fill_padding,
    hedge,
    place_in_level,
    place_in_row,
    tile,
)
from .reports import HEDGE, NO_CONVERGENCE, NO_NODE, NOT_FINITE, first_not_finite, report_failure
from .steps import CompiledStep, dual_step, evaluate_block, optimal_control, sample_slopes, theta_step
from .walsh import Successors, transform

# Far from the money, values decay into subnormal numbers, which some processors take a hundred times longer over.
_NEGLIGIBLE = 1e-280
# They fall by a small factor a level, so it is enough to clear them on one level in so many.
_CLEARING_PERIOD = 16
# A level of this many blocks has its slopes sampled on only one block in so many. Empirical.
_MANY_BLOCKS, _SAMPLING_PERIOD = 1000, 7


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
    """Whether n values are all finite. It uses that zero times any other value is NaN."""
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
def store_with_carry(scalars: Pointer, block: Block, rows: BlockRows, values: Pointer, target: Pointer) -> None:
    """Store values + CARRY f. The second term is this level's share of the driver f in the step before it."""
    carry = scalars[CARRY]
    for k in range(block.lines):
        line, f = at(values, place_in_row(block, k)), at(rows.terms, place_in_row(block, k))
        out = at(target, place_in_level(block, k))
        for m in range(block.columns):
            out[m] = line[m] + carry * f[m]


@inner
def record_block(
    scalars: Pointer, block: Block, rows: BlockRows, values: Pointer, is_dual: bool, record: LevelRecord
) -> None:
    """Copy a block's solution from its rows, without the padding, to its place in the level's record."""
    z = hedge(block, rows)
    for k in range(block.lines):
        for m in range(block.columns):
            node, place = place_in_row(block, k) + m, place_in_level(block, k) + m
            record.y[place] = values[node]
            record.continuation[place] = rows.y[node]
            for axis in range(block.d):
                record.z[axis, place] = z[axis * block.pitch + node]
                record.control[axis, place] = optimal_control(scalars, block, rows, axis, node) if is_dual else math.nan


class KernelCall(NamedTuple):
    """The levels from `top` - 1 down to `bottom`.

    Attributes
    ----------
    timetable : a row for each level of the lattice.
    buffers : level n lives in `buffers[n % 2]`.
    readings : a row for each of the component's readings, with an entry for each node.
    record : receives the solution, or is empty. Both serve one level only.
    """

    nodes: NodeTables
    timetable: Array
    top: int
    bottom: int
    buffers: tuple[Array, Array]
    readings: Array
    record: LevelRecord


class ThreadScratch(NamedTuple):
    """What one thread writes: a `block_space`, the d strides of the level that it reads, and its report."""

    work: Array
    strides: NDArray[np.int64]
    report: Array


def new_scratch(nodes: NodeTables, is_dual: bool, reading_count: int) -> ThreadScratch:
    _, d, _, longest_line = nodes.tables.shape
    work = aligned_zeros(size_of(block_space, d, is_dual, reading_count, longest_line))
    return ThreadScratch(work, np.empty(d, dtype=np.int64), np.zeros(HEDGE + d))


@kernel
def descend(step: CompiledStep, descent: KernelCall, scratch: ThreadScratch, part: int, parts: int) -> None:
    """Compute one part of each level, up to the first failure. With several parts, give one level."""
    _descend(step, descent, scratch, part, parts)


@bare
def _descend(step: CompiledStep, descent: KernelCall, scratch: ThreadScratch, part: int, parts: int) -> None:
    """The body of `descend`. Inside the kernel itself, numba would count references to the arrays at every block."""
    nodes, strides = descent.nodes, scratch.strides
    d, is_dual = nodes.tables.shape[1], step.maximiser != 0
    rows, _ = block_space(at(scratch.work, 0), d, is_dual, len(descent.readings), nodes.tables.shape[3])
    for level in range(descent.top - 1, descent.bottom - 1, -1):
        scalars = at(descent.timetable, level * descent.timetable.shape[1])
        source, target = at(descent.buffers[1 - level % 2], 0), at(descent.buffers[level % 2], 0)
        size = nodes_an_axis(nodes, level)
        for axis in range(d):
            strides[axis] = (size + 1) ** (d - 1 - axis) if nodes.growth else size
        tiling = tile(level, d, size, block_pitch(d, is_dual))
        recorded, at_date = len(descent.record.y) > 0, scalars[CONDITION] == DATE
        # The dual step reads neither the mean nor Z, but smoothing at a date does.
        needs_moments = not is_dual or recorded or at_date or step.needs_hedge
        may_fuse = step.fused.address != 0 and not recorded and not at_date
        checks_slopes = scalars[CHECK_SLOPES] != 0 and not is_dual

        for index in range(tiling.blocks * part // parts, tiling.blocks * (part + 1) // parts):
            block = block_at(tiling, strides, index)
            successors = Successors(at(source, block.successor), strides, rows.butterflies)
            _expectations(step, scalars, block, rows, successors, needs_moments)
            _inputs(step, descent, scalars, block, rows)
            sampled = checks_slopes and (tiling.blocks < _MANY_BLOCKS or index % _SAMPLING_PERIOD == 0)
            # A block that fails in one pass is done again in steps, which find the node at fault.
            if may_fuse and not sampled:
                copied = needs_copy(block)
                out = rows.y if copied else at(target, place_in_level(block, 0))
                evaluate_block(step.fused, scalars, block, rows, rows.moments, out)
                if store_if_finite(block, out, target) if copied else all_finite(block.n, out):
                    continue

            fill_padding(block, rows, is_dual, len(descent.readings))
            if sampled:
                sample_slopes(step, scalars, block, rows, scratch.report)
            status, failed = NO_CONVERGENCE, NO_NODE
            if is_dual:
                dual_step(step, scalars, block, rows)
            else:
                failed = theta_step(step, scalars, block, rows)
            values = _apply_conditions(step, scalars, block, rows)
            if failed == NO_NODE:
                status, failed = NOT_FINITE, first_not_finite(block.n, values)
            if failed != NO_NODE:
                report_failure(status, failed, block, rows, needs_moments, scratch.report)
                return
            store_with_carry(scalars, block, rows, values, target)
            if recorded:
                record_block(scalars, block, rows, values, is_dual, descent.record)


@inner
def _expectations(
    step: CompiledStep, scalars: Pointer, block: Block, rows: BlockRows, successors: Successors, needs_moments: bool
) -> None:
    """Fill `rows.moments` if they are needed, and `rows.coefficients` for the dual method."""
    if needs_moments:
        per_root_dt = 1 / math.sqrt(scalars[LENGTH])
        transform(block, successors, every_row=np.bool_(False), scale=1.0, slope_scale=per_root_dt, out=rows.moments)
    if step.maximiser:
        transform(block, successors, every_row=np.bool_(True), scale=step.sign, slope_scale=1.0, out=rows.coefficients)


@inner
def _inputs(step: CompiledStep, descent: KernelCall, scalars: Pointer, block: Block, rows: BlockRows) -> None:
    """Fill `rows.x` and `rows.readings`, if some formula reads them."""
    if step.needs_states or scalars[CONDITION]:
        for k in range(block.lines):
            segment = Segment(block.level, block.line + k, block.first, block.columns)
            fill_states(descent.nodes, segment, at(scalars, SHIFT), at(rows.x, place_in_row(block, k)), block.pitch)
    for reading in range(len(descent.readings)):
        for k in range(block.lines):
            given = at(descent.readings, reading * descent.readings.shape[1] + place_in_level(block, k))
            row = at(rows.readings, reading * block.pitch + place_in_row(block, k))
            for m in range(block.columns):
                row[m] = given[m]


@inner
def _apply_conditions(step: CompiledStep, scalars: Pointer, block: Block, rows: BlockRows) -> Pointer:
    """Apply the level's conditions to y. Returns the row that holds the result."""
    if not scalars[CONDITION]:
        return rows.y
    formula = step.dated_conditions if scalars[CONDITION] == DATE else step.continuous_obstacle
    evaluate_block(formula, scalars, block, rows, rows.y, rows.conditioned)
    return rows.conditioned


@kernel
def fill_last_level(terminal: Handle, nodes: NodeTables, scalars: Array, out: Array, part: int, parts: int) -> None:
    """The terminal formula at one part of the nodes at maturity, whose row of the timetable is `scalars`."""
    d, size = nodes.tables.shape[1], nodes_an_axis(nodes, nodes.top)
    pitch = block_pitch(d, is_dual=np.bool_(False))
    x = np.empty(d * pitch)
    end = size**d * (part + 1) // parts
    for place in range(size**d * part // parts, end, pitch):
        n, filled = min(pitch, end - place), 0
        while filled < n:
            line, first = divmod(place + filled, size)
            columns = min(size - first, n - filled)
            fill_states(nodes, Segment(nodes.top, line, first, columns), at(scalars, SHIFT), at(x, filled), pitch)
            filled += columns
        call_formula(terminal, n, pitch, scalars[TIME], at(out, place), x=x, scalars=scalars)

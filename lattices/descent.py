"""The compiled loop down a lattice: block by block within a level, and level by level."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

from fdbsde.formulas.abi import call_padded
from fdbsde.formulas.tree import Array
from fdbsde.runtime.jit import bare, inner, kernel
from fdbsde.runtime.pointers import Pointer, at

from .projections import UnitSet
from .walsh import transform
from .worst_case import call_maximise
from .worst_case import work_size as dual_work_size

# A plan has a row for each level. IMPLICIT and EXPLICIT weigh the driver there, at the value and at its expectation;
# CARRY is its weight in the step before. The level's mean state follows from SHIFT on, and then the averages of
# the driver's parts that switch in time.
TIME, LENGTH, IMPLICIT, EXPLICIT, CARRY, DECIDE, WIDTH, CHECK, SHIFT = range(9)
# A report holds the status, its level and node, y there, the largest slopes of the driver in z and y, and then z.
STATUS, LEVEL, NODE, VALUE, SLOPE_Z, SLOPE_Y, HEDGE = range(7)
DONE, NOT_FINITE, NO_CONVERGENCE = range(3)
# What DECIDE may be, beside 0. Only a decision at a date reads its width.
AT_ANY_TIME, AT_DATE = 1, 2
_NEWTON_LIMIT = 30
# Far from the money, values decay into subnormal numbers, which some processors take a hundred times longer over.
_NEGLIGIBLE = 1e-280


class CompiledStep(NamedTuple):
    """The compiled formulas of a step; an address of 0 means none.

    `driver` gives f and its slope in y, or the rate and the radius if `dual` holds the maximiser's address.
    `slopes` gives the sum of |df/dz| and
    |df/dy|. `decision` gives y after the holder's choice, and `whole` does an ordinary step of the theta method at
    once.
    """

    driver: int
    driver_numbers: Array
    slopes: int
    slopes_numbers: Array
    decision: int
    decision_numbers: Array
    whole: int
    whole_numbers: Array
    needs_states: bool
    iterate: bool
    dual: int
    sign: float
    shape: UnitSet


class NodeTables(NamedTuple):
    """Level n has `least + n growth` nodes an axis. If growth is 0, the source holds all down moves, then all up moves.

    Coordinate k of a node is the sum (or the product, if `logarithmic`) of the level's shift and, for each axis a with
    index j, `tables[(top - n) % 2, k, a, j + growth (top - n) // 2]`.
    """

    tables: Array
    logarithmic: bool
    least: int
    growth: int
    top: int


@register_jitable
def block_size(d: int, is_dual: bool) -> int:
    """Not a power of two, or all rows would fall on the same few sets of the cache."""
    return 496 if d == 1 else 112 if is_dual and d > 3 else 240


def work_size(d: int, is_dual: bool, longest: int) -> int:
    pitch = block_size(d, is_dual)
    own = (1 << d) * pitch + dual_work_size(d, pitch) if is_dual else 0
    return (2 * d + 8) * pitch + own + (1 << max(d - 2, 0)) * (pitch + 2 * longest + 2)


@bare
def _states(
    nodes: NodeTables, level: int, shift: Pointer, line: int, first: int, n: int, x: Pointer, pitch: int
) -> None:
    """The states of n nodes from column `first` of a line, which is numbered over all axes but the last."""
    tables, size, d = nodes.tables, nodes.least + level * nodes.growth, nodes.tables.shape[1]
    parity, start = (nodes.top - level) % 2, nodes.growth * ((nodes.top - level) // 2)
    for k in range(d):
        x[k * pitch] = shift[k]
    for axis in range(d - 2, -1, -1):
        line, index = divmod(line, size)
        for k in range(d):
            entry = tables[parity, k, axis, start + index]
            x[k * pitch] = x[k * pitch] * entry if nodes.logarithmic else x[k * pitch] + entry
    for k in range(d):
        common = x[k * pitch]
        last, row = at(tables, ((parity * d + k) * d + d - 1) * tables.shape[3] + start + first), at(x, k * pitch)
        if nodes.logarithmic:
            for m in range(n):
                row[m] = common * last[m]
        else:
            for m in range(n):
                row[m] = common + last[m]


@inner
def _first_not_finite(n: int, values: Pointer) -> int:
    count = 0
    for m in range(n):
        count += not abs(values[m]) < math.inf
    for m in range(n if count else 0):
        if not abs(values[m]) < math.inf:
            return m
    return -1


@inner
def _copy_lines(
    lines: int, columns: int, source: Pointer, source_pitch: int, target: Pointer, target_pitch: int
) -> bool:
    """Returns whether all that was copied is finite."""
    count = 0
    for k in range(lines):
        values, out = at(source, k * source_pitch), at(target, k * target_pitch)
        for m in range(columns):
            value = values[m]
            count += not abs(value) < math.inf
            out[m] = 0.0 if abs(value) < _NEGLIGIBLE else value
    return count == 0


@bare
def _theta(
    scheme: CompiledStep,
    step: Pointer,
    d: int,
    n: int,
    pitch: int,
    mean: Pointer,
    x: Pointer,
    extra: Pointer,
    y: Pointer,
    f: Pointer,
) -> int:
    """Solve y = mean + implicit f(y) + explicit f(mean), leaving f(y) in `f`. Returns a node that failed, or -1."""
    z, slope, implicit, explicit = at(mean, pitch), at(f, pitch), step[IMPLICIT], step[EXPLICIT]
    call_padded(scheme.driver, n, d, pitch, step[TIME], scheme.driver_numbers, x, mean, z, step, extra, f)
    for m in range(n):
        by_y = slope[m] if abs(slope[m]) < math.inf else 0.0
        f[m] = f[m] / (1 - implicit * by_y)
    for m in range(n):
        y[m] = mean[m] + (implicit + explicit) * f[m]
    failed = -1
    for _ in range(_NEWTON_LIMIT if scheme.iterate and implicit else 0):
        if _first_not_finite(n, y) >= 0:
            return -1
        call_padded(scheme.driver, n, d, pitch, step[TIME], scheme.driver_numbers, x, y, z, step, extra, f)
        failed = -1
        for m in range(n):
            by_y = slope[m] if abs(slope[m]) < math.inf else 0.0
            change = (mean[m] + implicit * f[m] - y[m]) / (1 - implicit * by_y)
            y[m] += change
            failed = max(failed, m if abs(change) > 1e-11 * (abs(y[m]) + abs(mean[m])) + 1e-200 else -1)
        if failed < 0:
            break
    return failed


@bare
def _dual(
    scheme: CompiledStep,
    step: Pointer,
    d: int,
    n: int,
    pitch: int,
    rows: Pointer,
    x: Pointer,
    y: Pointer,
    terms: Pointer,
) -> None:
    """The discounted worst case, as in (46). The rows after the coefficients end as the controls over the radius."""
    length, reach = step[LENGTH], at(terms, pitch)
    call_padded(scheme.driver, n, d, pitch, step[TIME] + length / 2, scheme.driver_numbers, x, x, x, step, x, terms)
    for m in range(n):
        reach[m] *= math.sqrt(length)
    norm, positive, projection = scheme.shape
    call_maximise(scheme.dual, (norm, positive, projection, d, n, pitch, rows, reach, at(rows, (1 << d) * pitch), y))
    rate, discount = 0.0, scheme.sign
    for m in range(n):
        if terms[m] != rate:
            rate, discount = terms[m], scheme.sign * math.exp(-terms[m] * length)
        y[m] = y[m] * discount + 0 * (reach[m] + rows[m])  # The last term passes on a NaN that a search would drop.


@kernel
def descend(
    scheme: CompiledStep, nodes: NodeTables, plan: Array, top: int, bottom: int, buffers: tuple[Array, Array], extras: Array,
    record: Array, strides: NDArray[np.int64], work: Array, report: Array, part: int, parts: int,
) -> None:  # fmt: skip
    """Compute the levels from `top` - 1 down to `bottom`; level n lives in `buffers[n % 2]`.

    With several parts, give one level. If `extras` or `record` has room for the level, the first supplies that
    variable, and the second receives y, z and the control.
    """
    d = nodes.tables.shape[1]
    is_dual = scheme.dual != 0
    pitch = block_size(d, is_dual)
    mean, x, y = at(work, 0), at(work, (d + 1) * pitch), at(work, (2 * d + 1) * pitch)
    z, f, extra, spare, rows = at(mean, pitch), at(y, pitch), at(y, 3 * pitch), at(y, 4 * pitch), at(y, 7 * pitch)
    scratch = at(work, len(work) - (1 << max(d - 2, 0)) * (pitch + 2 * nodes.tables.shape[3] + 2))
    for level in range(top - 1, bottom - 1, -1):
        step, size = at(plan, level * plan.shape[1]), nodes.least + level * nodes.growth
        source, target, wide = at(buffers[1 - level % 2], 0), at(buffers[level % 2], 0), size + 1
        for axis in range(d):
            strides[axis] = wide ** (d - 1 - axis) if nodes.growth else size
        count, root = size**d, math.sqrt(step[LENGTH])
        recorded, supplied = record.shape[1] >= count, len(extras) >= count
        # A block is some whole lines of one plane, or a piece of one line. Whole lines drag along a false node each.
        plane, together, pieces = size if d > 1 else 1, max(pitch // wide, 1), (size + pitch - 1) // pitch
        groups = (plane + together - 1) // together
        blocks = count // (plane * size) * groups * pieces
        for block in range(blocks * part // parts, blocks * (part + 1) // parts):
            outer, group = divmod(block // pieces, groups)
            first, start = block % pieces * pitch, group * together
            lines, columns = min(together, plane - start), min(pitch, size - first)
            line, n = outer * plane + start, (lines - 1) * wide + columns
            here = at(source, start * wide + first)
            for axis in range(d - 3, -1, -1):
                here, outer = at(here, outer % size * strides[axis]), outer // size

            needs_hedge = not scheme.dual or recorded or step[DECIDE] == AT_DATE
            for every in range(1 - needs_hedge, 1 + is_dual):
                scale, slope_scale = (scheme.sign, 1.0) if every else (1.0, 1 / root)
                transform(d, strides, here, n, every > 0, scale, slope_scale, scratch, rows if every else mean, pitch)
            for k in range(lines if scheme.needs_states or step[DECIDE] or supplied else 0):
                if scheme.needs_states or step[DECIDE]:
                    _states(nodes, level, at(step, SHIFT), line + k, first, columns, at(x, k * wide), pitch)
                for m in range(columns if supplied else 0):
                    extra[k * wide + m] = extras[(line + k) * size + first + m]
            checked = step[CHECK] != 0 and (blocks < 1000 or block % 7 == 0)
            if scheme.whole and not (recorded or checked or step[DECIDE] == AT_DATE):
                call_padded(scheme.whole, n, d, pitch, step[TIME], scheme.whole_numbers, x, mean, z, step, extra, y)
                if _copy_lines(lines, columns, y, wide, at(target, line * size + first), size):
                    continue

            # A false node takes its neighbour's data, so that it can fail only where a true one does.
            for false in range(wide - 1, n, wide):
                extra[false] = extra[false - 1]
                for row in range(2 * d + 1):
                    mean[row * pitch + false] = mean[row * pitch + false - 1]
                for row in range((1 << d) * is_dual):
                    rows[row * pitch + false] = rows[row * pitch + false - 1]

            status, bad = NO_CONVERGENCE, -1
            if scheme.dual:
                _dual(scheme, step, d, n, pitch, rows, x, y, f)
            else:
                if checked:
                    call_padded(
                        scheme.slopes, n, d, pitch, step[TIME], scheme.slopes_numbers, x, mean, z, step, extra, f
                    )
                    for k in range(2):
                        steepest = 0.0
                        for m in range(n):
                            steepest = f[k * pitch + m] if steepest < f[k * pitch + m] < math.inf else steepest
                        report[SLOPE_Z + k] = max(report[SLOPE_Z + k], steepest * (step[LENGTH] if k else root))
                bad = _theta(scheme, step, d, n, pitch, mean, x, extra, y, f)
            value = y
            if step[DECIDE]:
                value = spare
                call_padded(scheme.decision, n, d, pitch, step[TIME], scheme.decision_numbers, x, y, z, step, x, value)
            if bad < 0:
                status, bad = NOT_FINITE, _first_not_finite(n, value)
            if bad >= 0:
                report[STATUS], report[LEVEL], report[VALUE] = status, level, mean[bad] if needs_hedge else 0.0
                report[NODE] = (line + bad // wide) * size + first + bad % wide
                for k in range(d * needs_hedge):
                    report[HEDGE + k] = z[k * pitch + bad]
                return

            carry = step[CARRY]
            for k in range(lines):
                place, values, terms = (line + k) * size + first, at(value, k * wide), at(f, k * wide)
                out = at(target, place)
                for m in range(columns):
                    out[m] = values[m] + carry * terms[m]
                for m in range(columns if recorded else 0):
                    record[0, place + m] = values[m]
                    for axis in range(d):
                        record[1 + axis, place + m] = z[axis * pitch + k * wide + m]
                        control = rows[((1 << d) + axis) * pitch + k * wide + m] if scheme.dual else math.nan
                        record[1 + d + axis, place + m] = control * terms[pitch + m] / root


@kernel
def fill_last_level(
    address: int, numbers: Array, nodes: NodeTables, step: Array, out: Array, work: Array, part: int, parts: int
) -> None:
    """The terminal formula at every node. `work` has d rows."""
    d, size, pitch = nodes.tables.shape[1], nodes.least + nodes.top * nodes.growth, work.shape[1]
    x = at(work, 0)
    place, end = size**d * part // parts, size**d * (part + 1) // parts
    while place < end:
        n, filled = min(pitch, end - place), 0
        while filled < n:
            line, first = divmod(place + filled, size)
            columns = min(size - first, n - filled)
            _states(nodes, nodes.top, at(step, SHIFT), line, first, columns, at(x, filled), pitch)
            filled += columns
        call_padded(address, n, d, pitch, step[TIME], numbers, x, x, x, step, x, at(out, place))
        place += n

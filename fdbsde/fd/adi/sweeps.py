"""Implicit solves along one axis, many lines at once: the instruction SWEEP of `schemes`, by the Thomas algorithm.

An end row whose drift points outward has a negative weight. It is left out here, so that it acts explicitly.

With `low` and `high` the step's weight times those of the two neighbours, row m is eliminated by

    pivot = 1 / (1 + low + high - reaction - low factor_(m-1)),    factor_m = high pivot,
    v_m = (right_m + low v_(m-1)) pivot,    and then, backward, u_m = v_m + factor_m u_(m+1).

The lines that are solved together lie side by side, as columns. Those "across" the last, contiguous axis already do.
Those "along" it are transposed into work space. The recurrences run in work space in either case, because a row of the
grid that has just been written is slow to read back.
"""

from __future__ import annotations

from typing import NamedTuple

from ...runtime.jit import inner
from ...runtime.lanes import LANES, Lanes, at_least, load, load_whole, padded, store, store_whole, transpose
from ...runtime.pointers import Pointer, at
from ...runtime.workspace import size_of, take, work_space
from ..domain.transect import larger
from .operator import ABOVE, BELOW, REACTION, Operator, Share, line, portion

# The most lines solved together across the last axis; their factors then stay in the L2 cache.
_ACROSS = 128
# The most along it: enough to overlap their divisions.
_ALONG = 32
_NO_LIMIT = -1e308


class AxisSolve(NamedTuple):
    """change = (I - weight A_axis)^-1 change; but along the last axis, target = base + that."""

    axis: int
    weight: float
    change: Pointer
    base: Pointer
    target: Pointer


class _Equations(NamedTuple):
    """Where the coefficients and the right sides of some columns start."""

    below: Pointer
    above: Pointer
    reaction: Pointer
    right: Pointer


class _Columns(NamedTuple):
    """Work space for lines of `length` nodes. There is a row of `width` for each node, between two rows of zeros."""

    length: int
    width: int
    values: Pointer
    factors: Pointer


class _Uniform(NamedTuple):
    """The one elimination that serves every line of a uniform operator: a number for each node along the axis."""

    lows: Pointer
    pivots: Pointer
    factors: Pointer


@work_space
def _lay_out_uniform(space: Pointer, length: int) -> tuple[_Uniform, Pointer]:
    lows, space = take(space, padded(length))
    pivots, space = take(space, padded(length))
    factors, space = take(space, padded(length))
    return _Uniform(lows, pivots, factors), space


@work_space
def _lay_out_columns(space: Pointer, length: int, width: int) -> tuple[_Columns, Pointer]:
    values, space = take(space, (length + 2) * width)
    factors, space = take(space, (length + 1) * width)
    return _Columns(length, width, values, factors), space


@work_space
def _lay_out_along(space: Pointer, length: int, width: int) -> tuple[tuple[_Equations, _Columns], Pointer]:
    """`LANES` rows of the transposed equations, and the columns."""
    below, space = take(space, LANES * width)
    above, space = take(space, LANES * width)
    reaction, space = take(space, LANES * width)
    right, space = take(space, LANES * width)
    columns, space = _lay_out_columns(space, length, width)
    return (_Equations(below, above, reaction, right), columns), space


def sweep_space(shape: tuple[int, int, int]) -> int:
    across = size_of(_lay_out_columns, max(shape[:2]), min(_ACROSS, padded(shape[2])))
    along = size_of(_lay_out_along, shape[2], min(_ALONG, padded(shape[1])))
    return size_of(_lay_out_uniform, max(shape)) + max(across, along)


class _Matrix(NamedTuple):
    """The step's weights of the neighbours and of the reaction. If the operator `is_uniform`, its `elimination` too."""

    weight: float
    reaction_weight: float
    is_uniform: bool
    elimination: _Uniform


@inner
def _least_weight(m: int, length: int) -> float:
    """The least weight of a neighbour in row m: 0 in the end rows, and no limit elsewhere."""
    return 0.0 if m == 0 or m == length - 1 else _NO_LIMIT


@inner
def _clear_outer_rows(columns: _Columns) -> None:
    for k in range(0, columns.width, LANES):
        store_whole(columns.values, k, 0.0)
        store_whole(columns.values, (columns.length + 1) * columns.width + k, 0.0)
        store_whole(columns.factors, k, 0.0)


@inner
def _eliminate(matrix: _Matrix, columns: _Columns, m: int, row: _Equations, n: int) -> None:
    """Eliminate node m of n columns."""
    width, least = columns.width, _least_weight(m, columns.length)
    values, factors = at(columns.values, m * width), at(columns.factors, m * width)
    if matrix.is_uniform:
        one_low, one_pivot = matrix.elimination.lows[m], matrix.elimination.pivots[m]
        for k in range(0, n, LANES):
            store_whole(values, width + k, (load(row.right, k, n) + one_low * load_whole(values, k)) * one_pivot)
        return
    for k in range(0, n, LANES):
        below, above = load(row.below, k, n), load(row.above, k, n)
        reaction, right = load(row.reaction, k, n), load(row.right, k, n)
        low, high = matrix.weight * at_least(below, least), matrix.weight * at_least(above, least)
        pivot = 1 / (1 + low + high - matrix.reaction_weight * reaction - low * load_whole(factors, k))
        store_whole(factors, width + k, high * pivot)
        store_whole(values, width + k, (right + low * load_whole(values, k)) * pivot)


@inner
def _substitute(matrix: _Matrix, columns: _Columns, m: int, k: int) -> Lanes:
    """Solve for node m of the columns from k on, once the node after it is solved."""
    _, width, values, factors = columns
    here = (m + 1) * width + k
    after = load_whole(values, here + width)
    term = matrix.elimination.factors[m] * after if matrix.is_uniform else load_whole(factors, here) * after
    solved = load_whole(values, here) + term
    store_whole(values, here, solved)
    return solved


@inner
def _equations(operator: Operator, task: AxisSolve, i: int, j: int, k: int) -> _Equations:
    """The equations along the task's axis, from node (i, j, k) on."""
    _, n1, n2 = operator.shape
    below, above = line(operator, BELOW + task.axis, i, j), line(operator, ABOVE + task.axis, i, j)
    reaction, right = line(operator, REACTION, i, j), at(task.change, (i * n1 + j) * n2)
    return _Equations(at(below, k), at(above, k), at(reaction, k), at(right, k))


@inner
def _sweep_across(operator: Operator, task: AxisSolve, matrix: _Matrix, space: Pointer, share: Share) -> None:
    """Solve along axis 0 or 1."""
    (n0, n1, n2), axis = operator.shape, task.axis
    length, others, stride = (n0, n1, n1 * n2) if axis == 0 else (n1, n0, n2)
    blocks = max((n2 + _ACROSS - 1) // _ACROSS, share.parts if others < share.parts else 1)
    # A job is one block of columns of the last axis, at one index of the axis that is neither that nor the solved one.
    first_job, end_job = portion(share, others * blocks)
    for job in range(first_job, end_job):
        other = job // blocks
        first, end = portion(Share(job % blocks, blocks), n2)
        top, count = at(task.change, (other * n2 if axis == 0 else other * n1 * n2) + first), end - first
        columns, _ = _lay_out_columns(space, length, padded(count))
        _clear_outer_rows(columns)
        for m in range(length):
            i, j = (m, other) if axis == 0 else (other, m)
            _eliminate(matrix, columns, m, _equations(operator, task, i, j, first), count)
        for m in range(length - 1, -1, -1):
            for k in range(0, count, LANES):
                store(at(top, m * stride), k, count, _substitute(matrix, columns, m, k))


@inner
def _gather(lines: Pointer, stride: int, count: int, nodes: int, rows: Pointer) -> None:
    """The first `LANES` of so many nodes, on each of `count` lines, become the columns of `rows`."""
    width = padded(count)
    for k in range(0, count, LANES):
        if stride:
            transpose(at(lines, k * stride), stride, count - k, nodes, at(rows, k), width)
        else:
            for m in range(LANES):
                store_whole(rows, m * width + k, lines[min(m, nodes - 1)])


@inner
def _add_base(task: AxisSolve, first: int, count: int, columns: _Columns, square: Pointer) -> None:
    """target = base + the values of `count` columns, on the lines from the node `first`."""
    n, width, values, _ = columns
    for column in range(0, count, LANES):
        for m in range(0, n, LANES):
            transpose(at(values, (m + 1) * width + column), width, n - m, LANES, square, LANES)
            for k in range(min(LANES, count - column)):
                start = first + (column + k) * n
                store(at(task.target, start), m, n, load(at(task.base, start), m, n) + load_whole(square, k * LANES))


@inner
def _sweep_along(operator: Operator, task: AxisSolve, matrix: _Matrix, space: Pointer, share: Share) -> None:
    """Solve along the last axis. A job is a block of lines in one plane."""
    (n0, n1, n), layout = operator.shape, operator.layout
    blocks = max((n1 + _ALONG - 1) // _ALONG, share.parts if n0 < share.parts else 1)
    first_job, end_job = portion(share, n0 * blocks)
    for job in range(first_job, end_job):
        first_group, end_group = portion(Share(job % blocks, blocks), padded(n1) // LANES)
        i, j, width = job // blocks, first_group * LANES, (end_group - first_group) * LANES
        count = min(width, n1 - j)
        (rows, columns), _ = _lay_out_along(space, n, width)
        _clear_outer_rows(columns)
        for top in range(0, n, LANES):
            lines = _equations(operator, task, i, j, top)
            _gather(lines.right, n, count, n - top, rows.right)
            if not matrix.is_uniform:
                _gather(lines.below, layout[BELOW + 2, 2], count, n - top, rows.below)
                _gather(lines.above, layout[ABOVE + 2, 2], count, n - top, rows.above)
                _gather(lines.reaction, layout[REACTION, 2], count, n - top, rows.reaction)
            for m in range(min(LANES, n - top)):
                k = m * width
                row = _Equations(at(rows.below, k), at(rows.above, k), at(rows.reaction, k), at(rows.right, k))
                _eliminate(matrix, columns, top + m, row, width)
        for m in range(n - 1, -1, -1):
            for k in range(0, width, LANES):
                _substitute(matrix, columns, m, k)
        _add_base(task, (i * n1 + j) * n, count, columns, rows.below)


@inner
def _eliminate_once(operator: Operator, task: AxisSolve, matrix: _Matrix) -> None:
    """Fill the `elimination` of a uniform operator, from its first line along the task's axis."""
    axis, length, factor = task.axis, operator.shape[task.axis], 0.0
    for m in range(length):
        row = _equations(operator, task, m * (axis == 0), m * (axis == 1), m * (axis == 2))
        least = _least_weight(m, length)
        low, high = matrix.weight * larger(row.below[0], least), matrix.weight * larger(row.above[0], least)
        pivot = 1 / (1 + low + high - matrix.reaction_weight * row.reaction[0] - low * factor)
        factor = high * pivot
        matrix.elimination.lows[m], matrix.elimination.pivots[m], matrix.elimination.factors[m] = low, pivot, factor


@inner
def sweep(operator: Operator, task: AxisSolve, space: Pointer, share: Share) -> None:
    """Solve along one axis. With a uniform operator one elimination serves every line, and saves the divisions."""
    elimination, space = _lay_out_uniform(space, operator.shape[task.axis])
    matrix = _Matrix(task.weight, task.weight * operator.reaction_shares[task.axis], operator.uniform, elimination)
    if operator.uniform:
        _eliminate_once(operator, task, matrix)
    if task.axis == 2:
        _sweep_along(operator, task, matrix, space, share)
    else:
        _sweep_across(operator, task, matrix, space, share)

"""Implicit solves along one axis, many lines at once: the instruction SWEEP of `schemes`, by the Thomas algorithm.

An end row whose drift points outward has a negative weight. It is left out here, so that it acts explicitly.

With `low` and `high` the step's weight times those of the two neighbours, row m is eliminated by

    pivot = 1 / (1 + low + high - reaction - low factor_(m-1)),    factor_m = high pivot,
    v_m = (right_m + low v_(m-1)) pivot,    and then, backward, u_m = v_m + factor_m u_(m+1).

"Along" is the last, contiguous axis, and "across" either other. A lane is one of the lines that are solved together.
"""

from __future__ import annotations

from typing import NamedTuple

from ...runtime.jit import inner
from ...runtime.pointers import Pointer, at
from ...runtime.workspace import size_of, take, work_space
from .operator import ABOVE, BELOW, REACTION, Operator, Share, line, portion

# Lines solved together along an outer axis; their factors then stay in the L2 cache.
_COLUMNS = 128
# Lines that advance together along the last axis, to overlap their divisions. The code below spells out all four.
_LANES = 4
_NO_LIMIT = -1e308


class AxisSolve(NamedTuple):
    """change = (I - weight A_axis)^-1 change; but along the last axis, target = base + that."""

    axis: int
    weight: float
    change: Pointer
    base: Pointer
    target: Pointer


@work_space
def _lay_out_across(space: Pointer, length: int, width: int) -> tuple[tuple[Pointer, Pointer], Pointer]:
    """A row of factors for each node along the axis, after a row of zeros; and one row of pivots."""
    factors, space = take(space, (length + 1) * width)
    pivots, space = take(space, width)
    return (factors, pivots), space


@work_space
def _lay_out_along(space: Pointer, length: int) -> tuple[tuple[Pointer, Pointer], Pointer]:
    """The factors and the values of the lanes, interleaved."""
    factors, space = take(space, _LANES * length)
    values, space = take(space, _LANES * length)
    return (factors, values), space


class _Factorisation(NamedTuple):
    """The factors of a uniform operator: v_m = pivot_m right_m + link_m v_(m-1), u_m = v_m + factor_m u_(m+1)."""

    pivots: Pointer
    links: Pointer
    factors: Pointer
    values: Pointer


@work_space
def _lay_out_uniform(space: Pointer, length: int) -> tuple[_Factorisation, Pointer]:
    pivots, space = take(space, length)
    links, space = take(space, length)
    factors, space = take(space, length)
    values, space = take(space, _LANES * length)
    return _Factorisation(pivots, links, factors, values), space


def sweep_space(shape: tuple[int, int, int]) -> int:
    across = size_of(_lay_out_across, max(shape[:2]), _COLUMNS)
    return max(across, size_of(_lay_out_along, shape[2]), size_of(_lay_out_uniform, max(shape)))


@inner
def _at_least(value: float, least: float) -> float:
    return least if value < least else value


@inner
def _least_weight(m: int, length: int) -> float:
    """The least weight of a neighbour in row m: 0 in the end rows, and no limit elsewhere."""
    return 0.0 if m == 0 or m == length - 1 else _NO_LIMIT


@inner
def _sweep_across(operator: Operator, task: AxisSolve, space: Pointer, share: Share) -> None:
    """Solve along axis 0 or 1, with the vector lanes across the contiguous last axis."""
    (n0, n1, n2), axis, weight = operator.shape, task.axis, task.weight
    length, others, stride = (n0, n1, n1 * n2) if axis == 0 else (n1, n0, n2)
    blocks = max((n2 + _COLUMNS - 1) // _COLUMNS, share.parts if others < share.parts else 1)
    reaction_weight = weight * operator.reaction_shares[axis]
    # A job is one block of columns of the last axis, at one index of the axis that is neither that nor the solved one.
    first_job, end_job = portion(share, others * blocks)
    for job in range(first_job, end_job):
        other = job // blocks
        first, end = portion(Share(job % blocks, blocks), n2)
        width = end - first
        top = at(task.change, (other * n2 if axis == 0 else other * n1 * n2) + first)
        (all_factors, pivots), _ = _lay_out_across(space, length, width)
        for k in range(width):
            all_factors[k] = 0.0
        for m in range(length):
            i, j = (m, other) if axis == 0 else (other, m)
            below, above = at(line(operator, BELOW + axis, i, j), first), at(line(operator, ABOVE + axis, i, j), first)
            reaction = at(line(operator, REACTION, i, j), first)
            row, before = at(top, m * stride), at(top, (m - 1) * stride) if m else all_factors
            factors, earlier = at(all_factors, (m + 1) * width), at(all_factors, m * width)
            least = _least_weight(m, length)
            # Separate loops, because the compiler vectorises none that writes to two of so many arrays.
            for k in range(width):
                low, high = weight * _at_least(below[k], least), weight * _at_least(above[k], least)
                pivots[k] = 1 / (1 + low + high - reaction_weight * reaction[k] - low * earlier[k])
            for k in range(width):
                factors[k] = weight * _at_least(above[k], least) * pivots[k]
            for k in range(width):
                row[k] = (row[k] + weight * _at_least(below[k], least) * before[k]) * pivots[k]
        for m in range(length - 2, -1, -1):
            row, after, factors = at(top, m * stride), at(top, (m + 1) * stride), at(all_factors, (m + 1) * width)
            for k in range(width):
                row[k] += factors[k] * after[k]


class _Lane(NamedTuple):
    """The equations of one line along the last axis, and the weights of its diagonals and of its reaction."""

    below: Pointer
    above: Pointer
    reaction: Pointer
    right: Pointer
    weight: float
    reaction_weight: float


@inner
def _lane(operator: Operator, task: AxisSolve, index: int) -> _Lane:
    _, n1, n2 = operator.shape
    i, j = index // n1, index % n1
    below, above = line(operator, BELOW + 2, i, j), line(operator, ABOVE + 2, i, j)
    reaction, right = line(operator, REACTION, i, j), at(task.change, index * n2)
    return _Lane(below, above, reaction, right, task.weight, task.weight * operator.reaction_shares[2])


@inner
def _eliminate(lane: _Lane, k: int, least: float, factor: float, value: float) -> tuple[float, float]:
    """The factor and the value at node k, from those at the node before."""
    low, high = lane.weight * _at_least(lane.below[k], least), lane.weight * _at_least(lane.above[k], least)
    pivot = 1 / (1 + low + high - lane.reaction_weight * lane.reaction[k] - low * factor)
    return high * pivot, (lane.right[k] + low * value) * pivot


@inner
def _substitute_back(n: int, factors: Pointer, values: Pointer, shared: bool) -> None:
    """Substitute back along the interleaved lanes, whose factors are interleaved too unless they are `shared`."""
    pitch, apart = (1, 0) if shared else (_LANES, 1)
    va = vb = vc = ve = 0.0
    for k in range(n - 1, -1, -1):
        factor, row = at(factors, k * pitch), at(values, _LANES * k)
        va, vb = row[0] + factor[0] * va, row[1] + factor[apart] * vb
        vc, ve = row[2] + factor[2 * apart] * vc, row[3] + factor[3 * apart] * ve
        row[0], row[1], row[2], row[3] = va, vb, vc, ve


@inner
def _add_base(task: AxisSolve, first: int, end: int, n: int, values: Pointer) -> None:
    """target = base + the lanes' values, for the lines from `first` that come before `end`."""
    for lane in range(min(_LANES, end - first)):
        old, new = at(task.base, (first + lane) * n), at(task.target, (first + lane) * n)
        for k in range(n):
            new[k] = old[k] + values[_LANES * k + lane]


@inner
def _sweep_along(operator: Operator, task: AxisSolve, space: Pointer, share: Share) -> None:
    """Solve along the last axis, several lines at a time. Lanes beyond the last line repeat it."""
    n0, n1, n = operator.shape
    (factors, values), _ = _lay_out_along(space, n)
    start, end = portion(share, n0 * n1)
    for first in range(start, end, _LANES):
        a, b = _lane(operator, task, first), _lane(operator, task, min(first + 1, end - 1))
        c, e = _lane(operator, task, min(first + 2, end - 1)), _lane(operator, task, min(first + 3, end - 1))
        # The lanes are a, b, c and e. fa and va are the latest factor and value of lane a, and so on.
        fa = fb = fc = fe = va = vb = vc = ve = 0.0
        for k in range(n):
            least, factor, row = _least_weight(k, n), at(factors, _LANES * k), at(values, _LANES * k)
            fa, va = _eliminate(a, k, least, fa, va)
            fb, vb = _eliminate(b, k, least, fb, vb)
            fc, vc = _eliminate(c, k, least, fc, vc)
            fe, ve = _eliminate(e, k, least, fe, ve)
            factor[0], factor[1], factor[2], factor[3] = fa, fb, fc, fe
            row[0], row[1], row[2], row[3] = va, vb, vc, ve
        _substitute_back(n, factors, values, shared=False)
        _add_base(task, first, end, n, values)


@inner
def _factorise(operator: Operator, task: AxisSolve, space: Pointer) -> _Factorisation:
    """Eliminate once along the task's axis, for an operator whose lines all have the same matrix."""
    axis, weight, length = task.axis, task.weight, operator.shape[task.axis]
    matrix, _ = _lay_out_uniform(space, length)
    reaction, factor = weight * operator.reaction_shares[axis] * line(operator, REACTION, 0, 0)[0], 0.0
    for m in range(length):
        i, j, k = m if axis == 0 else 0, m if axis == 1 else 0, m if axis == 2 else 0
        low = weight * _at_least(line(operator, BELOW + axis, i, j)[k], _least_weight(m, length))
        high = weight * _at_least(line(operator, ABOVE + axis, i, j)[k], _least_weight(m, length))
        pivot = 1 / (1 + low + high - reaction - low * factor)
        factor = high * pivot
        matrix.pivots[m], matrix.links[m], matrix.factors[m] = pivot, low * pivot, factor
    return matrix


@inner
def _uniform_across(operator: Operator, task: AxisSolve, matrix: _Factorisation, share: Share) -> None:
    """Solve in place along axis 0 or 1 with one factorisation. A job is a block of contiguous columns of one plane."""
    (n0, n1, n2), length = operator.shape, operator.shape[task.axis]
    planes, breadth = (1, n1 * n2) if task.axis == 0 else (n0, n2)
    blocks = max(breadth // (4 * _COLUMNS), share.parts if planes < share.parts else 1)
    first_job, end_job = portion(share, planes * blocks)
    for job in range(first_job, end_job):
        plane = job // blocks
        first, end = portion(Share(job % blocks, blocks), breadth)
        top, width = at(task.change, plane * n1 * n2 + first), end - first
        for m in range(length):
            # The first row's link is 0, so any other row will do as the one before it.
            row, before = at(top, m * breadth), at(top, (m - 1 if m else 1) * breadth)
            pivot, link = matrix.pivots[m], matrix.links[m]
            for k in range(width):
                row[k] = pivot * row[k] + link * before[k]
        for m in range(length - 2, -1, -1):
            row, after, factor = at(top, m * breadth), at(top, (m + 1) * breadth), matrix.factors[m]
            for k in range(width):
                row[k] += factor * after[k]


@inner
def _uniform_along(operator: Operator, task: AxisSolve, matrix: _Factorisation, share: Share) -> None:
    """Solve along the last axis with one factorisation, on four lines a, b, c and e at a time."""
    (n0, n1, n), change = operator.shape, task.change
    start, end = portion(share, n0 * n1)
    for first in range(start, end, _LANES):
        a, b = at(change, first * n), at(change, min(first + 1, end - 1) * n)
        c, e = at(change, min(first + 2, end - 1) * n), at(change, min(first + 3, end - 1) * n)
        va = vb = vc = ve = 0.0
        for k in range(n):
            pivot, link, row = matrix.pivots[k], matrix.links[k], at(matrix.values, _LANES * k)
            va, vb = link * va + pivot * a[k], link * vb + pivot * b[k]
            vc, ve = link * vc + pivot * c[k], link * ve + pivot * e[k]
            row[0], row[1], row[2], row[3] = va, vb, vc, ve
        _substitute_back(n, matrix.factors, matrix.values, shared=True)
        _add_base(task, first, end, n, matrix.values)


@inner
def sweep(operator: Operator, task: AxisSolve, space: Pointer, share: Share) -> None:
    """Solve along one axis. With a uniform operator one factorisation serves every line, and saves the divisions."""
    if operator.uniform:
        matrix = _factorise(operator, task, space)
        if task.axis == 2:
            _uniform_along(operator, task, matrix, share)
        else:
            _uniform_across(operator, task, matrix, share)
    elif task.axis == 2:
        _sweep_along(operator, task, space, share)
    else:
        _sweep_across(operator, task, space, share)

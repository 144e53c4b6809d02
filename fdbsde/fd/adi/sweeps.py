"""Implicit solves along one axis, many lines at once.

An end row whose drift points outward has a negative weight. It is left out here, so that it acts explicitly.
"""

from __future__ import annotations

from ...runtime.jit import inner
from ...runtime.pointers import Pointer, at
from .operator import ABOVE, BELOW, REACTION, Operator, line

# Lines solved together along an outer axis; their factors then stay in the L2 cache.
COLUMNS = 128
_NO_FLOOR = -1e308


@inner
def _above(value: float, floor: float) -> float:
    return floor if value < floor else value


@inner
def _eliminate(
    below: float, above: float, reaction: float, right: float, factor: float, value: float, weight: float, floor: float
) -> tuple[float, float]:
    low, high = weight * _above(below, floor), weight * _above(above, floor)
    pivot = 1 / (1 + low + high - reaction - low * factor)
    return high * pivot, (right + low * value) * pivot


@inner
def sweep_across(
    operator: Operator, shape: tuple[int, int, int], axis: int, weight: float, change: Pointer, work: Pointer,
    part: int, parts: int,
) -> None:  # fmt: skip
    """Along axis 0 or 1, with the vector lanes across the contiguous last axis."""
    n0, n1, n2 = shape
    length, others, stride = (n0, n1, n1 * n2) if axis == 0 else (n1, n0, n2)
    blocks = max((n2 + COLUMNS - 1) // COLUMNS, parts if others < parts else 1)
    share = weight * operator.share
    for job in range(others * blocks * part // parts, others * blocks * (part + 1) // parts):
        other, first = job // blocks, n2 * (job % blocks) // blocks
        width = n2 * (job % blocks + 1) // blocks - first
        top = at(change, (other * n2 if axis == 0 else other * n1 * n2) + first)
        pivots = at(work, (length + 1) * width)
        for k in range(width):
            work[k] = 0.0
        for m in range(length):
            i, j = (m, other) if axis == 0 else (other, m)
            below, above = at(line(operator, BELOW + axis, i, j), first), at(line(operator, ABOVE + axis, i, j), first)
            reaction = at(line(operator, REACTION, i, j), first)
            row, before = at(top, m * stride), at(top, (m - 1) * stride) if m else work
            factors, earlier = at(work, (m + 1) * width), at(work, m * width)
            floor = 0.0 if m == 0 or m == length - 1 else _NO_FLOOR
            # Separate loops, because the compiler vectorises none that writes to two of so many arrays.
            for k in range(width):
                low, high = weight * _above(below[k], floor), weight * _above(above[k], floor)
                pivots[k] = 1 / (1 + low + high - share * reaction[k] - low * earlier[k])
            for k in range(width):
                factors[k] = weight * _above(above[k], floor) * pivots[k]
            for k in range(width):
                row[k] = (row[k] + weight * _above(below[k], floor) * before[k]) * pivots[k]
        for m in range(length - 2, -1, -1):
            row, after, factors = at(top, m * stride), at(top, (m + 1) * stride), at(work, (m + 1) * width)
            for k in range(width):
                row[k] += factors[k] * after[k]


@inner
def _rows(
    operator: Operator, change: Pointer, index: int, n1: int, n2: int
) -> tuple[Pointer, Pointer, Pointer, Pointer]:
    i, j = index // n1, index % n1
    return (
        line(operator, BELOW + 2, i, j),
        line(operator, ABOVE + 2, i, j),
        line(operator, REACTION, i, j),
        at(change, index * n2),
    )


@inner
def _finish(
    first: int, end: int, n: int, factors: Pointer, own: int, values: Pointer, base: Pointer, target: Pointer
) -> None:
    """Substitute back along four interleaved lines, and add the base. They share factors unless `own` is 1."""
    va = vb = vc = ve = 0.0
    for k in range(n - 1, -1, -1):
        factor = at(factors, k * (1 + 3 * own))
        va, vb = values[4 * k] + factor[0] * va, values[4 * k + 1] + factor[own] * vb
        vc, ve = values[4 * k + 2] + factor[2 * own] * vc, values[4 * k + 3] + factor[3 * own] * ve
        values[4 * k], values[4 * k + 1], values[4 * k + 2], values[4 * k + 3] = va, vb, vc, ve
    for lane in range(min(4, end - first)):
        old, new = at(base, (first + lane) * n), at(target, (first + lane) * n)
        for k in range(n):
            new[k] = old[k] + values[4 * k + lane]


@inner
def sweep_along(
    operator: Operator, shape: tuple[int, int, int], weight: float, change: Pointer, base: Pointer, target: Pointer,
    work: Pointer, part: int, parts: int,
) -> None:  # fmt: skip
    """Along the last axis, into target = base + result. Four lines advance together, to overlap their divisions."""
    n0, n1, n2 = shape
    share, end = weight * operator.share, n0 * n1 * (part + 1) // parts
    values = at(work, 4 * n2)
    for first in range(n0 * n1 * part // parts, end, 4):
        a, b = _rows(operator, change, first, n1, n2), _rows(operator, change, min(first + 1, end - 1), n1, n2)
        c = _rows(operator, change, min(first + 2, end - 1), n1, n2)
        e = _rows(operator, change, min(first + 3, end - 1), n1, n2)
        fa = fb = fc = fe = va = vb = vc = ve = 0.0
        for k in range(n2):
            floor = 0.0 if k == 0 or k == n2 - 1 else _NO_FLOOR
            fa, va = _eliminate(a[0][k], a[1][k], share * a[2][k], a[3][k], fa, va, weight, floor)
            fb, vb = _eliminate(b[0][k], b[1][k], share * b[2][k], b[3][k], fb, vb, weight, floor)
            fc, vc = _eliminate(c[0][k], c[1][k], share * c[2][k], c[3][k], fc, vc, weight, floor)
            fe, ve = _eliminate(e[0][k], e[1][k], share * e[2][k], e[3][k], fe, ve, weight, floor)
            work[4 * k], work[4 * k + 1], work[4 * k + 2], work[4 * k + 3] = fa, fb, fc, fe
            values[4 * k], values[4 * k + 1], values[4 * k + 2], values[4 * k + 3] = va, vb, vc, ve
        _finish(first, end, n2, work, 1, values, base, target)


@inner
def sweep_alike(
    operator: Operator, shape: tuple[int, int, int], axis: int, weight: float, change: Pointer, base: Pointer,
    target: Pointer, work: Pointer, part: int, parts: int,
) -> None:  # fmt: skip
    """Along any axis of a uniform operator: one factorisation serves every line, and no node needs a division."""
    n0, n1, n2 = shape
    length, factor = shape[axis], 0.0
    pivots, links, factors = work, at(work, length), at(work, 2 * length)
    for m in range(length):
        i, j, k = m * (axis == 0), m * (axis == 1), m * (axis == 2)
        below, above = line(operator, BELOW + axis, i, j)[k], line(operator, ABOVE + axis, i, j)[k]
        floor, reaction = (
            0.0 if m == 0 or m == length - 1 else _NO_FLOOR,
            weight * operator.share * line(operator, REACTION, 0, 0)[0],
        )
        factor, pivots[m] = _eliminate(below, above, reaction, 1.0, factor, 0.0, weight, floor)
        links[m], factors[m] = weight * _above(below, floor) * pivots[m], factor
    if axis == 2:
        _alike_along(n0 * n1 * part // parts, n0 * n1 * (part + 1) // parts, n2, change, base, target, work)
        return
    planes, breadth = (1, n1 * n2) if axis == 0 else (n0, n2)
    blocks = max(breadth // (4 * COLUMNS), parts if planes < parts else 1)
    for job in range(planes * blocks * part // parts, planes * blocks * (part + 1) // parts):
        first = breadth * (job % blocks) // blocks
        top, width = at(change, job // blocks * n1 * n2 + first), breadth * (job % blocks + 1) // blocks - first
        for m in range(length):
            row, before, pivot, link = at(top, m * breadth), at(top, (m - 1 if m else 1) * breadth), pivots[m], links[m]
            for k in range(width):
                row[k] = pivot * row[k] + link * before[k]
        for m in range(length - 2, -1, -1):
            row, after, factor = at(top, m * breadth), at(top, (m + 1) * breadth), factors[m]
            for k in range(width):
                row[k] += factor * after[k]


@inner
def _alike_along(start: int, end: int, n: int, change: Pointer, base: Pointer, target: Pointer, work: Pointer) -> None:
    pivots, links, factors, out = work, at(work, n), at(work, 2 * n), at(work, 3 * n)
    for first in range(start, end, 4):
        a, b = at(change, first * n), at(change, min(first + 1, end - 1) * n)
        c, e = at(change, min(first + 2, end - 1) * n), at(change, min(first + 3, end - 1) * n)
        va = vb = vc = ve = 0.0
        for k in range(n):
            pivot, link = pivots[k], links[k]
            va, vb, vc, ve = (
                link * va + pivot * a[k],
                link * vb + pivot * b[k],
                link * vc + pivot * c[k],
                link * ve + pivot * e[k],
            )
            out[4 * k], out[4 * k + 1], out[4 * k + 2], out[4 * k + 3] = va, vb, vc, ve
        _finish(first, end, n, factors, 0, out, base, target)

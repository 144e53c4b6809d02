"""The dual step, equation (38) of Ruszczynski and Yao: the worst constant drift over one step, for a block of nodes.

With its weights normalised, the drift a makes move k upward with probability (1 + p_k) / 2, p_k = tanh(a_k sqrt(dt)).
The expectation is then the polynomial in p whose coefficients are the rows of `walsh.transform`. It is nearly linear,
so projected gradient with an unbounded step settles in a few rounds, on all nodes at once. A node where it does not,
or where the curvature could hide a better maximum, gets projected gradient with backtracking from several starts.
"""

from __future__ import annotations

import functools
import math
from typing import Any

from numba import types

from fdbsde.formulas.abi import caller
from fdbsde.runtime.jit import bare, callback, inner
from fdbsde.runtime.pointers import Pointer, at

from .projections import UnitSet, furthest, project

_ROUNDS, _SETTLED = 12, 4e-15
# The rows of the work space, in multiples of d; the rows of single numbers and those of the contraction follow.
_POINT, _CHANCES, _GRADIENT, _NEXT, _SINGLES = range(5)


SIGNATURE = types.void(types.float64, *[types.int64] * 5, *[types.CPointer(types.float64)] * 4)
call_maximise = caller(SIGNATURE)


@functools.cache
def maximiser() -> Any:
    """Compiled apart and called by its `address`, so that a user of the theta method never waits for it."""
    return callback(_maximise, SIGNATURE, cached=True)


def work_size(d: int, pitch: int) -> int:
    return (_SINGLES * d + 5 + (1 << d) + (1 << d) // 2) * pitch + 8 * d


@inner
def _tanh(x: float) -> float:
    """Lambert's continued fraction at x / 4, doubled twice. Unlike math.tanh it vectorises; exact to rounding below
    2."""
    s = x * x / 16
    top = 0.25 * x * (2027025 + s * (270270 + s * (6930 + s * 36)))
    bottom = 2027025 + s * (945945 + s * (51975 + s * (630 + s)))
    top, bottom = 2 * top * bottom, bottom * bottom + top * top
    return 2 * top * bottom / (bottom * bottom + top * top)


@inner
def _contract(half: int, n: int, pitch: int, rows: Pointer, chance: Pointer, out: Pointer) -> None:
    """Put one axis's p into a polynomial of 2 `half` rows."""
    for row in range(half):
        low, high, target = at(rows, row * pitch), at(rows, (row + half) * pitch), at(out, row * pitch)
        for m in range(n):
            target[m] = low[m] + chance[m] * high[m]


@bare
def _evaluate(d: int, n: int, pitch: int, rows: Pointer, reach: Pointer, work: Pointer, with_gradient: bool) -> Pointer:
    """The expectation under the points of the unit set in `work`, and their gradient. `reach` is radius sqrt(dt)."""
    chances, levels = at(work, _CHANCES * d * pitch), at(work, (_SINGLES * d + 5) * pitch)
    spare = at(levels, (1 << d) * pitch)
    for k in range(d):
        point, chance = at(work, k * pitch), at(chances, k * pitch)
        for m in range(n):
            chance[m] = _tanh(point[m] * reach[m])
    for k in range(d - 1, -1, -1):
        if with_gradient:
            slope = at(rows, (1 << k) * pitch)
            for j in range(k - 1, -1, -1):
                _contract(1 << j, n, pitch, slope, at(chances, j * pitch), at(spare, (1 << j) * pitch))
                slope = at(spare, (1 << j) * pitch)
            chance, gradient = at(chances, k * pitch), at(work, (_GRADIENT * d + k) * pitch)
            for m in range(n):
                gradient[m] = slope[m] * (1 - chance[m] * chance[m])
        _contract(1 << k, n, pitch, rows, at(chances, k * pitch), at(levels, (1 << k) * pitch))
        rows = at(levels, (1 << k) * pitch)
    return rows


@bare
def _furthest_rows(
    shape: UnitSet, d: int, n: int, pitch: int, directions: Pointer, out: Pointer, spare: Pointer
) -> None:
    if shape.norm != 2 or shape.projection:
        for m in range(n):
            for k in range(d):
                spare[k] = directions[k * pitch + m]
            furthest(shape, d, spare)
            for k in range(d):
                out[k * pitch + m] = spare[k]
        return
    floor = 0.0 if shape.positive else -math.inf
    for m in range(n):
        spare[m] = 1e-300
    for k in range(d):
        direction = at(directions, k * pitch)
        for m in range(n):
            spare[m] += (floor if direction[m] < floor else direction[m]) ** 2
    for m in range(n):
        spare[m] = 1 / math.sqrt(spare[m])
    for k in range(d):
        direction, target = at(directions, k * pitch), at(out, k * pitch)
        for m in range(n):
            target[m] = (floor if direction[m] < floor else direction[m]) * spare[m]


@bare
def _ascend(
    shape: UnitSet, d: int, pitch: int, rows: Pointer, reach: Pointer, work: Pointer, best: Pointer, record: float
) -> float:
    """Projected gradient for one node from the point in `work`. Keeps the result in `best` if it beats the record."""
    point, gradient, trial = at(best, d), at(best, 2 * d), at(best, 3 * d)
    value, step, size = -math.inf, 1e3, 0.0
    for k in range(d):
        trial[k] = work[k * pitch]
    for _ in range(300):
        found = _evaluate(d, 1, pitch, rows, reach, work, d > 0)[0]
        if found > value:
            value, step, size = found, min(2 * step, 1e3), 1e-300
            for k in range(d):
                point[k], gradient[k] = trial[k], work[(_GRADIENT * d + k) * pitch]
                size = max(size, abs(gradient[k]))
            for k in range(d):
                gradient[k] /= size
        else:
            step = min(step / 4, 2.0)
        for k in range(d):
            trial[k] = point[k] + step * gradient[k]
        project(shape, d, trial)
        gain = 0.0
        for k in range(d):
            gain += gradient[k] * (trial[k] - point[k])
            work[k * pitch] = trial[k]
        if not gain * reach[0] * size > _SETTLED * abs(value) + 1e-16 * size:
            break
    if value > record:
        for k in range(d):
            best[k] = point[k]
    return max(value, record)


@bare
def _search(
    shape: UnitSet, d: int, pitch: int, rows: Pointer, reach: Pointer, work: Pointer, best: Pointer, widely: bool
) -> float:
    """Ascend from the point in `work` and, if `widely`, from the two best of the set's corners and axis points."""
    record, start = _ascend(shape, d, pitch, rows, reach, work, best, -math.inf), at(best, 4 * d)
    first = second = count = (1 << d) + 2 * d
    at_first = at_second = -math.inf
    for turn in range((count + 2) * widely):
        index = turn if turn < count else first if turn == count else second
        for k in range(d):
            axis = (index - (1 << d)) // 2
            start[k] = 2.0 * (index >> k & 1) - 1 if axis < 0 else (2.0 * (index & 1) - 1) * (k == axis)
        furthest(shape, d, start)
        for k in range(d):
            work[k * pitch] = start[k]
        if turn >= count:
            record = _ascend(shape, d, pitch, rows, reach, work, best, record)
            continue
        value = _evaluate(d, 1, pitch, rows, reach, work, d < 0)[0]
        if value > at_first:
            first, at_first, second, at_second = turn, value, first, at_first
        elif value > at_second:
            second, at_second = turn, value
    return record


def _maximise(
    norm: float, positive: int, projection: int, d: int, n: int, pitch: int, rows: Pointer, reach: Pointer, work:
    Pointer, out: Pointer,
) -> None:  # fmt: skip
    """The largest expectation at each node. The first d rows of `work` end as the best points of the unit set."""
    shape = UnitSet(norm, positive != 0, projection)
    gradients, following = at(work, _GRADIENT * d * pitch), at(work, _NEXT * d * pitch)
    gaps, sizes, slopes, bends, spare = (
        at(work, _SINGLES * d * pitch), at(work, (_SINGLES * d + 1) * pitch), at(work, (_SINGLES * d + 2) * pitch),
        at(work, (_SINGLES * d + 3) * pitch), at(work, (_SINGLES * d + 4) * pitch),
    )  # fmt: skip
    round_ball = shape.norm == 2 and not shape.projection and not shape.positive
    for m in range(n):
        sizes[m], slopes[m], bends[m], spare[m] = 0.0, 0.0 if round_ball else math.inf, 0.0, 0.0
    for k in range(d):
        slope, gradient = at(rows, (1 << k) * pitch), at(gradients, k * pitch)
        for m in range(n):
            gradient[m] = slope[m]
        for m in range(n):
            sizes[m] += abs(slope[m])
            slopes[m] = slopes[m] + slope[m] * slope[m] if round_ball else min(slopes[m], slope[m] * slope[m])
    for row in range(3, 1 << d):
        if row & (row - 1):
            coefficient = at(rows, row * pitch)
            for m in range(n):
                bends[m] += coefficient[m] * coefficient[m]
    _furthest_rows(shape, d, n, pitch, gradients, work, spare)
    for turn in range(_ROUNDS):
        values = _evaluate(d, n, pitch, rows, reach, work, d > 0)
        _furthest_rows(shape, d, n, pitch, gradients, following, spare)
        # What the next step would gain to first order, against rounding in the values.
        for m in range(n):
            out[m], gaps[m] = values[m], -_SETTLED * (abs(values[m]) + sizes[m])
        for k in range(d):
            gradient, point, ahead = at(gradients, k * pitch), at(work, k * pitch), at(following, k * pitch)
            for m in range(n):
                gaps[m] += reach[m] * gradient[m] * (ahead[m] - point[m])
        unsettled = 0
        for m in range(n):
            unsettled += gaps[m] > 0
        # A node costs some twenty times more alone than in its block.
        if unsettled * (20 if turn > 2 else n) < n or turn == _ROUNDS - 1:
            break
        for k in range(d):
            point, ahead = at(work, k * pitch), at(following, k * pitch)
            for m in range(n):
                point[m] = ahead[m]

    best = at(work, (_SINGLES * d + 5 + (1 << d) + (1 << d) // 2) * pitch)
    cornered = shape.norm < 2 or shape.projection != 0
    for m in range(n if d > 1 else 0):
        noticeable = reach[m] ** 4 * bends[m] > (_SETTLED * out[m]) ** 2
        curved = reach[m] ** 2 * bends[m] * (2 if round_ball else 4 * d) > slopes[m] or cornered
        if gaps[m] > 0 or (noticeable and curved):
            out[m] = _search(shape, d, pitch, at(rows, m), at(reach, m), at(work, m), best, curved)
            for k in range(d):
                work[k * pitch + m] = best[k]

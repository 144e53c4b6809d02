"""The worst constant drift over one step, equation (38) of Ruszczynski and Yao, for a block of nodes.

The objective is the expectation of the next level under the drift a: a polynomial in p_k = tanh(a_k sqrt(dt)), with a
row of coefficients for each set of axes. Row 2^k is the linear term of axis k. The drift is a radius times a point of
the `UnitSet`. Each row has an entry for each node, and rows are `pitch` apart.

The objective, in `tilted`, is nearly linear, so moving each point to the set's furthest one along its gradient settles
in a few rounds, on all nodes at once. A node where it does not, or where the curvature could hide a better maximum,
gets an ascent from several starts: projected gradient with backtracking.
"""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import register_jitable

from fdbsde.kernels import Pointer, at, bare, callback, caller, inner, take, work_space

from .dual_sets import TINY, UnitSet, furthest, project
from .tilted import Objective, TrialRows, evaluate, evaluate_one, trial_space, whole_lines

# A gain below this share of the value is rounding: some twenty units in the last place.
_SETTLED = 4e-15
# The rest are empirical. The most rounds on a whole block, and the number after which the rounds may stop early because
# the few unsettled nodes are cheaper to search alone.
_MOST_ROUNDS, _PATIENT_ROUNDS = 12, 3
# How many times more a node costs alone than in its block.
_COST_ALONE = 20
# The most steps of one ascent; the longest step, and the longest after a failure, which is the set's diameter.
_MOST_STEPS, _LONGEST_STEP, _RETRY_STEP = 300, 1e3, 2.0
# The most starts in a batch. It holds all those of five dimensions.
_MOST_STARTS = 48

SIGNATURE = types.void(types.float64, *[types.int64] * 5, *[types.CPointer(types.float64)] * 4)
call_maximise = caller(SIGNATURE)


@functools.cache
def maximiser() -> Any:
    """The compiled `_maximise`. It is called by its address, so that a user of the theta method never waits for it."""
    return callback(_maximise, SIGNATURE, cached=True)


class RoundRows(NamedTuple):
    """The rows of the search on a whole block.

    Attributes
    ----------
    next_point : d rows, the next point.
    gain : what moving there would gain to first order, less rounding.
    linear_size : the sum of the sizes of the linear coefficients.
    slope_squared : the sum of their squares for a round ball, and otherwise the least square.
    curvature_squared : the sum of the squares of the higher coefficients.
    scratch : for `_furthest_rows`.
    """

    next_point: Pointer
    gain: Pointer
    linear_size: Pointer
    slope_squared: Pointer
    curvature_squared: Pointer
    scratch: Pointer


class Ascent(NamedTuple):
    """The vectors (d) of one node's search: the `best` point of all ascents, and the state of the present one."""

    best: Pointer
    point: Pointer
    direction: Pointer
    candidate: Pointer


class StartingPoints(NamedTuple):
    """The far points from which a node's search may start. They are tried a batch at a time, one to a column.

    Attributes
    ----------
    points : d rows for each batch.
    placed : one number, which is 0 until `points` has been filled.
    objective, trial : the node's polynomial in every column, and the rows to evaluate it.
    """

    points: Pointer
    placed: Pointer
    objective: Objective
    trial: TrialRows


class SearchSpace(NamedTuple):
    trial: TrialRows
    rounds: RoundRows
    ascent: Ascent
    starts: StartingPoints


@register_jitable
def _start_count(d: int) -> int:
    """The number of starting points: one for each of the 2^d diagonals and the 2 d half-axes."""
    return (1 << d) + 2 * d


@work_space
def search_space(space: Pointer, d: int, pitch: int) -> tuple[SearchSpace, Pointer]:
    """Divide `space` into the rows of a `SearchSpace`. Returns that and the space that is left."""
    trial, space = trial_space(space, d, pitch)

    next_point, space = take(space, d * pitch)
    gain, space = take(space, pitch)
    linear_size, space = take(space, pitch)
    slope_squared, space = take(space, pitch)
    curvature_squared, space = take(space, pitch)
    scratch, space = take(space, pitch)
    rounds = RoundRows(next_point, gain, linear_size, slope_squared, curvature_squared, scratch)

    batch = min(whole_lines(_start_count(d)), _MOST_STARTS)
    points, space = take(space, -(-_start_count(d) // batch) * d * batch)
    copies, space = take(space, (1 << d) * batch)
    radii, space = take(space, batch)
    at_starts, space = trial_space(space, d, batch)
    placed, space = take(space, 1)
    starts = StartingPoints(points, placed, Objective(d, batch, batch, copies, radii), at_starts)

    best, space = take(space, d)
    current, space = take(space, d)
    direction, space = take(space, d)
    candidate, space = take(space, d)
    return SearchSpace(trial, rounds, Ascent(best, current, direction, candidate), starts), space


@bare
def _furthest_rows(
    unit_set: UnitSet, objective: Objective, directions: Pointer, out: Pointer, scratch: Pointer
) -> None:
    """Apply `furthest` to each node's direction. For the Euclidean ball the loops run over the nodes, and vectorise."""
    d, n, pitch = objective.d, objective.n, objective.pitch
    if unit_set.norm != 2 or unit_set.projection:
        for m in range(n):
            for k in range(d):
                scratch[k] = directions[k * pitch + m]
            furthest(unit_set, d, scratch)
            for k in range(d):
                out[k * pitch + m] = scratch[k]
        return
    floor = 0.0 if unit_set.positive else -math.inf
    squares = inverse_norms = scratch
    for m in range(n):
        squares[m] = TINY
    for k in range(d):
        direction = at(directions, k * pitch)
        for m in range(n):
            squares[m] += (floor if direction[m] < floor else direction[m]) ** 2
    for m in range(n):
        inverse_norms[m] = 1 / math.sqrt(squares[m])
    for k in range(d):
        direction, target = at(directions, k * pitch), at(out, k * pitch)
        for m in range(n):
            target[m] = (floor if direction[m] < floor else direction[m]) * inverse_norms[m]


@bare
def _ascend(unit_set: UnitSet, objective: Objective, trial: TrialRows, ascent: Ascent, highest: float) -> float:
    """Projected gradient for one node from `trial.point`. If it beats `highest`, its point becomes the best."""
    d, pitch = objective.d, objective.pitch
    best, point, direction, candidate = ascent
    value, step, gradient_size = -math.inf, _LONGEST_STEP, 0.0
    for k in range(d):
        candidate[k] = trial.point[k * pitch]
    for _ in range(_MOST_STEPS):
        candidate_value = evaluate_one(objective, trial)
        if candidate_value > value:
            value, step, gradient_size = candidate_value, min(2 * step, _LONGEST_STEP), TINY
            for k in range(d):
                point[k], direction[k] = candidate[k], trial.gradient[k * pitch]
                gradient_size = max(gradient_size, abs(direction[k]))
            for k in range(d):
                direction[k] /= gradient_size
        else:
            step = min(step / 4, _RETRY_STEP)
        for k in range(d):
            candidate[k] = point[k] + step * direction[k]
        project(unit_set, d, candidate)
        gain = 0.0
        for k in range(d):
            gain += direction[k] * (candidate[k] - point[k])
            trial.point[k * pitch] = candidate[k]
        # Stop when the first-order gain of the next step is within rounding of the value or of the gradient.
        if not gain * objective.scaled_radius[0] * gradient_size > _SETTLED * abs(value) + 1e-16 * gradient_size:
            break
    if value > highest:
        for k in range(d):
            best[k] = point[k]
    return max(value, highest)


@bare
def _place_starts(unit_set: UnitSet, starts: StartingPoints, scratch: Pointer) -> None:
    """Put the starts at the set's furthest points along the 2^d diagonals, and then along the 2 d half-axes."""
    d, batch = starts.objective.d, starts.objective.n
    for index in range(_start_count(d)):
        for k in range(d):
            if index < 1 << d:
                scratch[k] = 1.0 if index >> k & 1 else -1.0
            elif k == (index - (1 << d)) // 2:
                scratch[k] = 1.0 if index & 1 else -1.0
            else:
                scratch[k] = 0.0
        furthest(unit_set, d, scratch)
        for k in range(d):
            starts.points[(index // batch * d + k) * batch + index % batch] = scratch[k]
    starts.placed[0] = 1.0


@inner
def _fill_row(n: int, value: float, target: Pointer) -> None:
    for m in range(n):
        target[m] = value


@inner
def _best_starts(objective: Objective, starts: StartingPoints) -> tuple[int, int]:
    """The numbers of the two starts at which one node's expectation is largest."""
    d, batch, _, copies, radii = starts.objective
    for row in range(1 << d):
        _fill_row(batch, objective.coefficients[row * objective.pitch], at(copies, row * batch))
    _fill_row(batch, objective.scaled_radius[0], radii)
    first = second = 0
    at_first = at_second = -math.inf
    for begin in range(0, _start_count(d), batch):
        _copy_row(d * batch, at(starts.points, begin * d), starts.trial.point)
        values = evaluate(starts.objective, starts.trial, with_gradient=np.bool_(False))
        for m in range(min(batch, _start_count(d) - begin)):
            if values[m] > at_first:
                second, at_second = first, at_first
                first, at_first = begin + m, values[m]
            elif values[m] > at_second:
                second, at_second = begin + m, values[m]
    return first, second


@inner
def _ascend_from_afar(
    unit_set: UnitSet, objective: Objective, trial: TrialRows, search: SearchSpace, highest: float
) -> float:
    """Ascend from each of the two best starting points. Returns the largest expectation, `highest` included."""
    d, starts, batch = objective.d, search.starts, search.starts.objective.n
    if not starts.placed[0]:
        _place_starts(unit_set, starts, search.ascent.candidate)
    for index in _best_starts(objective, starts):
        for k in range(d):
            trial.point[k * objective.pitch] = starts.points[(index // batch * d + k) * batch + index % batch]
        highest = _ascend(unit_set, objective, trial, search.ascent, highest)
    return highest


@bare
def _search_alone(unit_set: UnitSet, block: Objective, search: SearchSpace, node: int, from_afar: bool) -> float:
    """The largest expectation at one node of a block, whose column of `search.trial.point` becomes the maximiser."""
    d, pitch, rows = block.d, block.pitch, search.trial
    objective = Objective(d, np.int64(1), pitch, at(block.coefficients, node), at(block.scaled_radius, node))  # type: ignore[arg-type]
    trial = TrialRows(at(rows.point, node), rows.tilts, rows.gradient, rows.partial_values, rows.partial_slopes)
    highest = _ascend(unit_set, objective, trial, search.ascent, -math.inf)
    if from_afar:
        highest = _ascend_from_afar(unit_set, objective, trial, search, highest)
    for k in range(d):
        trial.point[k * pitch] = search.ascent.best[k]
    return highest


@inner
def _measure(objective: Objective, rounds: RoundRows, round_ball: bool) -> None:
    """Fill the sizes of the coefficients in `rounds`."""
    d, n, pitch, rows, _ = objective
    linear_size, slope_squared, curvature_squared = rounds.linear_size, rounds.slope_squared, rounds.curvature_squared
    for m in range(n):
        linear_size[m] = curvature_squared[m] = 0.0
        slope_squared[m] = 0.0 if round_ball else math.inf
    for k in range(d):
        linear = at(rows, (1 << k) * pitch)
        for m in range(n):
            linear_size[m] += abs(linear[m])
            square = linear[m] * linear[m]
            slope_squared[m] = slope_squared[m] + square if round_ball else min(slope_squared[m], square)
    for row in range(3, 1 << d):
        # A row number with two or more bits set is a product of several p_k.
        if row & (row - 1):
            higher = at(rows, row * pitch)
            for m in range(n):
                curvature_squared[m] += higher[m] * higher[m]


@inner
def _copy_row(n: int, source: Pointer, target: Pointer) -> None:
    for m in range(n):
        target[m] = source[m]


@bare
def _search_together(
    unit_set: UnitSet, objective: Objective, trial: TrialRows, rounds: RoundRows, out: Pointer
) -> None:
    """Move every node to the furthest point along its gradient, from a = 0, until few would gain by more."""
    d, n, pitch, rows, scaled_radius = objective
    gain = rounds.gain
    for k in range(d):
        _copy_row(n, at(rows, (1 << k) * pitch), at(trial.gradient, k * pitch))
    _furthest_rows(unit_set, objective, trial.gradient, trial.point, rounds.scratch)
    for turn in range(_MOST_ROUNDS):
        values = evaluate(objective, trial, with_gradient=np.bool_(True))
        _furthest_rows(unit_set, objective, trial.gradient, rounds.next_point, rounds.scratch)
        for m in range(n):
            out[m], gain[m] = values[m], -_SETTLED * (abs(values[m]) + rounds.linear_size[m])
        for k in range(d):
            gradient = at(trial.gradient, k * pitch)
            point, next_point = at(trial.point, k * pitch), at(rounds.next_point, k * pitch)
            for m in range(n):
                gain[m] += scaled_radius[m] * gradient[m] * (next_point[m] - point[m])
        unsettled = 0
        for m in range(n):
            unsettled += gain[m] > 0
        cheaper_alone = turn >= _PATIENT_ROUNDS and unsettled * _COST_ALONE < n
        if unsettled == 0 or cheaper_alone or turn == _MOST_ROUNDS - 1:
            break
        for k in range(d):
            _copy_row(n, at(rounds.next_point, k * pitch), at(trial.point, k * pitch))


def _maximise(
    norm: float,
    positive: int,
    projection: int,
    d: int,
    n: int,
    pitch: int,
    coefficients: Pointer,
    scaled_radius: Pointer,
    work: Pointer,
    out: Pointer,
) -> None:
    """The largest expectation at each node. The maximisers are left in `trial.point` of `work`, a `search_space`.

    A C function takes no tuples, so the fields of a `UnitSet` and of an `Objective` come one by one.
    """
    unit_set = UnitSet(norm, positive != 0, projection)
    objective = Objective(d, n, pitch, at(coefficients, 0), at(scaled_radius, 0))
    search, _ = search_space(work, d, pitch)
    rounds = search.rounds
    round_ball = norm == 2 and not projection and not positive
    _measure(objective, rounds, round_ball)
    _search_together(unit_set, objective, search.trial, rounds, out)
    if d == 1:
        return  # The objective is monotone.
    # Curvature can hide a better maximum if it rivals the slope, by an empirical factor, or if the set has corners.
    factor = 2 if round_ball else 4 * d
    cornered = norm < 2 or projection != 0
    for m in range(n):
        noticeable = scaled_radius[m] ** 4 * rounds.curvature_squared[m] > (_SETTLED * out[m]) ** 2
        curved = scaled_radius[m] ** 2 * rounds.curvature_squared[m] * factor > rounds.slope_squared[m] or cornered
        if rounds.gain[m] > 0 or (noticeable and curved):
            out[m] = _search_alone(unit_set, objective, search, m, from_afar=curved)

"""Reads many points of a sweep from one solve, where they differ only in the start or in their units.

Under a lognormal model, for example, a call with the strike a K is worth u(t, a x; a K) = a u(t, x; K). In general
`problem.similarity` proves u_new(t, stretch x) = gain u_old(t, x). One point, the anchor, is solved, and the points
near it are read from its solution with the error that holds there. A point whose similarity is not proved, or whose
error misses its goal, is left to a solve of its own.
"""

from __future__ import annotations

import contextlib
import itertools
import math
import time
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError, SolverError
from ..formulas.tree import Array
from ..problem.equation import Equation
from ..problem.similarity import similarity
from ..problem.statement import Problem
from ..solving.goal import Goal
from ..solving.solution import Solution
from ..solving.surface import Point
from ..solving.withholding import is_lost, usual_size

# Fewer points than these are cheaper to solve one by one.
_FEWEST = 24
# Points are read within this share of a solve's window, about one standard deviation. It is less accurate further out.
_USABLE_SHARE = 1 / 3
# Errors are also read this share of the window away.
_NEARBY = 0.005
# The set-up of a solve costs about so many node steps.
_SET_UP_WORK = 400_000
# A finer solve divides the error by the first number, and is assumed to multiply the work by it. It is made only if
# that work is under the second number times the work of solving the remaining points one by one.
_TIGHTENING, _WORTHWHILE_SHARE = 6, 0.25


class SimilarPoints(NamedTuple):
    """Points that may share solves: some `fixed` parameters, and every combination of the `shared` ones.

    `unit` names the parameter, such as a strike, in proportion to which the state is stretched, or is None.
    """

    fixed: dict[str, float]
    shared: dict[str, tuple[float, ...]]
    unit: str | None

    def points(self) -> list[dict[str, float]]:
        combinations = itertools.product(*self.shared.values())
        return [self.fixed | dict(zip(self.shared, values, strict=True)) for values in combinations]


class SharedRow(NamedTuple):
    """The result at one point of a sweep, as read from another point's solve."""

    parameters: dict[str, float]
    value: float
    error: float
    delta: tuple[float, ...]
    delta_error: tuple[float, ...]
    method: str
    seconds: float


class _Rescaled(NamedTuple):
    """n points in terms of a reference point: the value of point i is gains[i] u(0, starts[i]), for the reference u.

    `starts` (n, d) is each point's own start divided by its `stretches` (n, d).
    """

    parameters: list[dict[str, float]]
    starts: Array
    stretches: Array
    gains: Array


def _equation(problem: Problem, parameters: Mapping[str, float]) -> Equation | None:
    with contextlib.suppress(InputError):  # The point's own solve reports it.
        return problem.with_parameters(**parameters).equation
    return None


def _stretch(equation: Equation, old: Mapping[str, float], new: Mapping[str, float], unit: str | None) -> Array | None:
    """The factors (d,) on the state between two points: the ratio of their units, or None unless that is positive.

    Prices are stretched, and a variance is not. A model without prices is stretched in every coordinate.
    """
    ratio = new[unit] / old[unit] if unit and old[unit] else 1.0
    prices = equation.dynamics.logarithmic
    if not 0 < ratio < math.inf:
        return None
    return np.array([ratio if is_price or not any(prices) else 1.0 for is_price in prices])


def _middle(ranges: Mapping[str, tuple[float, ...]]) -> dict[str, float]:
    return {name: values[len(values) // 2] for name, values in ranges.items()}


def similar_groups(problem: Problem, ranges: Mapping[str, tuple[float, ...]]) -> list[SimilarPoints]:
    """The groups worth trying, from one trial step in each parameter. `shared_rows` then proves every point."""
    middle = _middle(ranges)
    if math.prod(map(len, ranges.values())) < _FEWEST or (base := _equation(problem, middle)) is None:
        return []

    def is_similar(name: str, unit: str | None) -> bool:
        point = middle | {name: ranges[name][len(ranges[name]) // 2 - 1]}
        moved, stretch = _equation(problem, point), _stretch(base, middle, point, unit)
        return moved is not None and stretch is not None and similarity(base, moved, stretch) is not None

    plain = [name for name in ranges if is_similar(name, None)]
    unit = next((name for name in ranges if name not in plain and is_similar(name, name)), None)
    shared = {name: values for name, values in ranges.items() if name in plain or name == unit}
    if math.prod(map(len, shared.values())) < _FEWEST:
        return []
    others = {name: values for name, values in ranges.items() if name not in shared}
    fixed = (dict(zip(others, each, strict=True)) for each in itertools.product(*others.values()))
    return [SimilarPoints(each, shared, unit) for each in fixed]


def _rescaled(problem: Problem, group: SimilarPoints) -> _Rescaled:
    """The points of a group that are proved similar to its middle one, in terms of that one."""
    middle = group.fixed | _middle(group.shared)
    base = _equation(problem, middle)
    if base is None or not base.maturity:
        return _Rescaled([], np.zeros(0), np.zeros(0), np.zeros(0))
    parameters, rows = [], []
    for point in group.points():
        equation, stretch = _equation(problem, point), _stretch(base, middle, point, group.unit)
        if equation and stretch is not None and (gain := similarity(base, equation, stretch)):
            parameters.append(point)
            rows.append((equation.dynamics.start / stretch, stretch, gain))
    starts, stretches, gains = (np.array([row[k] for row in rows]) for k in range(3))
    return _Rescaled(parameters, starts, stretches, gains)


def _work(solution: Solution) -> float:
    """The cost of a finite-difference solve, in node steps."""
    return _SET_UP_WORK + float(np.prod(solution.settings["points"], dtype=float)) * solution.settings["steps"]


def _today(solution: Solution, states: Array) -> Point:
    return solution.at(0.0, states if states.shape[1] > 1 else states[:, 0])


def _nearby_errors(solution: Solution, states: Array) -> Array:
    """The largest error of u a little to either side of each of the states (n, d).

    Among a thousand states, the grids agree at a few by chance, and just those would be the first to meet the goal.
    """
    assert solution.surface is not None
    (low, high), (n, d) = solution.surface.window(), states.shape
    steps = _NEARBY * np.diag(high - low)
    beside = (states + np.concatenate([steps, -steps])[:, None]).reshape(-1, d)
    errors, inside = np.zeros(len(beside)), solution.surface.contains(0.0, beside)
    errors[inside] = _today(solution, beside[inside]).u_error
    return errors.reshape(2 * d, n).max(axis=0)


class _Anchor:
    """The point `index` of some rescaled points, whose solves give the others their `shared_rows`."""

    def __init__(self, rescaled: _Rescaled, index: int, goal: Goal) -> None:
        self._parameters, self._goal = rescaled.parameters, goal
        self._states = rescaled.starts * rescaled.stretches[index]
        self._gains = rescaled.gains / rescaled.gains[index]
        self._delta_gains = self._gains[:, None] * rescaled.stretches[index] / rescaled.stretches
        self.shared_rows: list[SharedRow] = []

    def within_reach(self, solution: Solution, indices: NDArray[np.int64]) -> NDArray[np.int64]:
        """The indices of the points that lie near enough to the anchor's start to be read from its solution."""
        assert solution.surface is not None
        start, states = solution.problem.equation.dynamics.start, self._states[indices]
        low, high = (start + _USABLE_SHARE * (corner - start) for corner in solution.surface.window())
        return indices[((low <= states) & (states <= high)).all(axis=1) & solution.surface.contains(0.0, states)]

    def read_rows(self, solution: Solution, indices: NDArray[np.int64]) -> NDArray[np.int64]:
        """Read these points from a solution, keep those that meet the goal, and return the indices of the rest."""
        equation, states = solution.problem.equation, self._states[indices]
        found = _today(solution, states)
        errors = np.maximum(found.u_error, _nearby_errors(solution, states))
        values, errors = self._gains[indices] * found.u, self._gains[indices] * errors
        lost = is_lost(found.delta, found.delta_error, lambda: usual_size("delta", equation, solution.value))
        met = (errors <= [self._goal.target(value) for value in values.tolist()]) & ~lost.any(axis=1)
        deltas, delta_errors = (self._delta_gains[indices] * each for each in (found.delta, found.delta_error))
        for k in np.flatnonzero(met).tolist():
            numbers = values.item(k), errors.item(k), tuple(deltas[k].tolist()), tuple(delta_errors[k].tolist())
            self.shared_rows.append(SharedRow(self._parameters[indices[k]], *numbers, solution.method, 0.0))
        return indices[~met]

    def refine(self, solve: Callable[..., Solution], solution: Solution, indices: NDArray[np.int64]) -> None:
        """Read these points from ever finer solves, while those cost less than solving the points one by one."""
        own_work, tol = _work(solution), self._goal.target(solution.value)
        while len(indices := self.read_rows(solution, indices)):
            if _TIGHTENING * _work(solution) > _WORTHWHILE_SHARE * own_work * len(indices):
                return
            tol = min(tol, solution.error or tol) / _TIGHTENING
            finer = solve(solution.problem, tol=tol)
            if _work(finer) == _work(solution):
                return
            solution = finer


def shared_rows(problem: Problem, solve: Callable[..., Solution], goal: Goal, group: SimilarPoints) -> list[SharedRow]:
    """The rows of a group that meet the goal when read from shared solves. Each is given an equal part of the time."""
    started, rescaled = time.perf_counter(), _rescaled(problem, group)
    found: list[SharedRow] = []
    pending = np.lexsort(rescaled.starts.T) if rescaled.parameters else np.arange(0)
    while len(pending) >= _FEWEST:
        index = int(pending[len(pending) // 2])
        anchor = _Anchor(rescaled, index, goal)
        try:
            solution = solve(problem.with_parameters(**rescaled.parameters[index]), tol=goal.tol)
        except (InputError, SolverError):
            break
        near = anchor.within_reach(solution, pending)
        # A finer solve may be out of reach, and the points that are left then have their own.
        with contextlib.suppress(InputError, SolverError):
            anchor.refine(solve, solution, near)
        found += anchor.shared_rows
        if len(anchor.shared_rows) < 2:
            break
        pending = pending[~np.isin(pending, [index, *near])]
    seconds = (time.perf_counter() - started) / max(len(found), 1)
    return [each._replace(seconds=seconds) for each in found]

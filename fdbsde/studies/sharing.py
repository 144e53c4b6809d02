"""The points of a sweep that one solve can serve: those that differ only in the start, or in the units of the state
and of the value, as strikes do under a lognormal model.

A point is read from the solution at a nearby one, with the error that holds there. Any point whose similarity is not
proved, or whose error misses its goal, is left to a solve of its own.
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
# A solve serves this share of its window of likely states, or about one deviation. It resolves less further out.
_REACH = 1 / 3
# Errors are also read this share of the window away.
_BESIDE = 0.005
# The set-up of a solve costs about so many node steps.
_SET_UP_WORK = 400_000
# A finer solve asks for so many times less error, and is worth it while it should cost under this share of what it
# may save. Its work is taken to grow by the same factor.
_TIGHTENING, _WORTHWHILE_SHARE = 6, 0.25


class Family(NamedTuple):
    """The points with some `fixed` parameters, and every combination of the `shared` ones.

    The state is measured in the parameter `unit`, if there is one.
    """

    fixed: dict[str, float]
    shared: dict[str, tuple[float, ...]]
    unit: str | None

    def points(self) -> list[dict[str, float]]:
        combinations = itertools.product(*self.shared.values())
        return [self.fixed | dict(zip(self.shared, values, strict=True)) for values in combinations]


class Served(NamedTuple):
    parameters: dict[str, float]
    value: float
    error: float
    delta: tuple[float, ...]
    delta_error: tuple[float, ...]
    method: str
    seconds: float


class _Placed(NamedTuple):
    """Points in the units of one of them: u(`stretches` x) = `gains` times its u(x), at x = `starts` (n, d)."""

    parameters: list[dict[str, float]]
    starts: Array
    stretches: Array
    gains: Array


def _equation(problem: Problem, parameters: Mapping[str, float]) -> Equation | None:
    with contextlib.suppress(InputError):  # The point's own solve reports it.
        return problem.with_parameters(**parameters).equation
    return None


def _stretch(equation: Equation, old: Mapping[str, float], new: Mapping[str, float], unit: str | None) -> Array | None:
    """The prices grow with the unit, and a variance does not. A model without prices grows as a whole."""
    ratio = new[unit] / old[unit] if unit and old[unit] else 1.0
    prices = equation.dynamics.logarithmic
    if not 0 < ratio < math.inf:
        return None
    return np.array([ratio if is_price or not any(prices) else 1.0 for is_price in prices])


def _middle(ranges: Mapping[str, tuple[float, ...]]) -> dict[str, float]:
    return {name: values[len(values) // 2] for name, values in ranges.items()}


def families(problem: Problem, ranges: Mapping[str, tuple[float, ...]]) -> list[Family]:
    """Those worth trying, from a step in each parameter. `served` proves each of their points."""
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
    return [Family(dict(zip(others, each, strict=True)), shared, unit) for each in itertools.product(*others.values())]


def _placed(problem: Problem, family: Family) -> _Placed:
    middle = family.fixed | _middle(family.shared)
    base = _equation(problem, middle)
    if base is None or not base.maturity:
        return _Placed([], np.zeros(0), np.zeros(0), np.zeros(0))
    parameters, rows = [], []
    for point in family.points():
        equation, stretch = _equation(problem, point), _stretch(base, middle, point, family.unit)
        if equation and stretch is not None and (gain := similarity(base, equation, stretch)):
            parameters.append(point)
            rows.append((equation.dynamics.start / stretch, stretch, gain))
    starts, stretches, gains = (np.array([row[k] for row in rows]) for k in range(3))
    return _Placed(parameters, starts, stretches, gains)


def _work(solution: Solution) -> float:
    return _SET_UP_WORK + float(np.prod(solution.settings["points"], dtype=float)) * solution.settings["steps"]


def _today(solution: Solution, states: Array) -> Point:
    return solution.at(0.0, states if states.shape[1] > 1 else states[:, 0])


def _errors_beside(solution: Solution, states: Array) -> Array:
    """The largest error a little to either side of each state.

    Among a thousand states, the grids agree at a few by chance, and just those would be the first to meet the goal.
    """
    assert solution.surface is not None
    (low, high), (n, d) = solution.surface.window(), states.shape
    steps = _BESIDE * np.diag(high - low)
    beside = (states + np.concatenate([steps, -steps])[:, None]).reshape(-1, d)
    errors, inside = np.zeros(len(beside)), solution.surface.contains(0.0, beside)
    errors[inside] = _today(solution, beside[inside]).u_error
    return errors.reshape(2 * d, n).max(axis=0)


class _Anchor:
    """The solves of one point, and the points that they serve."""

    def __init__(self, placed: _Placed, place: int, goal: Goal) -> None:
        self._parameters, self._goal = placed.parameters, goal
        self._states = placed.starts * placed.stretches[place]
        self._gains = placed.gains / placed.gains[place]
        self._delta_gains = self._gains[:, None] * placed.stretches[place] / placed.stretches
        self.served: list[Served] = []

    def within_reach(self, solution: Solution, places: NDArray[np.int64]) -> NDArray[np.int64]:
        assert solution.surface is not None
        start, states = solution.problem.equation.dynamics.start, self._states[places]
        low, high = (start + _REACH * (corner - start) for corner in solution.surface.window())
        return places[((low <= states) & (states <= high)).all(axis=1) & solution.surface.contains(0.0, states)]

    def serve(self, solution: Solution, places: NDArray[np.int64]) -> NDArray[np.int64]:
        """Returns the places that are left."""
        equation, states = solution.problem.equation, self._states[places]
        found = _today(solution, states)
        errors = np.maximum(found.u_error, _errors_beside(solution, states))
        values, errors = self._gains[places] * found.u, self._gains[places] * errors
        lost = is_lost(found.delta, found.delta_error, lambda: usual_size("delta", equation, solution.value))
        met = (errors <= [self._goal.target(value) for value in values.tolist()]) & ~lost.any(axis=1)
        deltas, delta_errors = (self._delta_gains[places] * each for each in (found.delta, found.delta_error))
        for k in np.flatnonzero(met).tolist():
            numbers = values.item(k), errors.item(k), tuple(deltas[k].tolist()), tuple(delta_errors[k].tolist())
            self.served.append(Served(self._parameters[places[k]], *numbers, solution.method, 0.0))
        return places[~met]

    def refine(self, solve: Callable[..., Solution], solution: Solution, places: NDArray[np.int64]) -> None:
        """Serve the places from ever finer solves, while those are worth their cost."""
        own_work, tol = _work(solution), self._goal.target(solution.value)
        while len(places := self.serve(solution, places)):
            if _TIGHTENING * _work(solution) > _WORTHWHILE_SHARE * own_work * len(places):
                return
            tol = min(tol, solution.error or tol) / _TIGHTENING
            finer = solve(solution.problem, tol=tol)
            if _work(finer) == _work(solution):
                return
            solution = finer


def served(problem: Problem, solve: Callable[..., Solution], goal: Goal, family: Family) -> list[Served]:
    """The points of a family that shared solves bring to the goal. Each has an equal part of the time."""
    started, placed = time.perf_counter(), _placed(problem, family)
    found: list[Served] = []
    pending = np.lexsort(placed.starts.T) if placed.parameters else np.arange(0)
    while len(pending) >= _FEWEST:
        place = int(pending[len(pending) // 2])
        anchor = _Anchor(placed, place, goal)
        try:
            solution = solve(problem.with_parameters(**placed.parameters[place]), tol=goal.tol)
        except (InputError, SolverError):
            break
        near = anchor.within_reach(solution, pending)
        # A finer solve may be out of reach, and the points that are left then have their own.
        with contextlib.suppress(InputError, SolverError):
            anchor.refine(solve, solution, near)
        found += anchor.served
        if len(anchor.served) < 2:
            break
        pending = pending[~np.isin(pending, [place, *near])]
    seconds = (time.perf_counter() - started) / max(len(found), 1)
    return [each._replace(seconds=seconds) for each in found]

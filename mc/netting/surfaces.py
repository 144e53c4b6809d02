"""The value of a contract at any time and state: by `fd` on up to three coordinates, and by `regression` beyond."""

from __future__ import annotations

import threading
import weakref
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdbsde.errors import ToleranceError, UnsupportedError
from fdbsde.formulas import Array
from fdbsde.problem import Problem, Role
from fdbsde.solving import Solution, Surface, solve
from fdbsde.studies import MOST_ON_GRIDS, Contract, Market, problem_keys, stated

from .fitted import FittedValue

# A grid on a line reaches so many deviations to each side, which is further than the tables do.
GRID_WIDTH = 8.0


class Precision(NamedTuple):
    """How well to value trades. Each step of `fineness` quarters the errors that are aimed at."""

    accuracy: float
    seed: int
    fineness: int = 0


class Reading(NamedTuple):
    """`values` and their `errors` at some points. `solved` is false where they are extrapolated."""

    values: Array
    errors: Array
    solved: NDArray[np.bool_]


def _extended(surface: Surface | None, t: float, x: Array) -> Reading:
    """u at states (d, n). Beyond the solved region it goes on straight, and all that this adds counts as error."""
    values, errors = np.zeros((2, x.shape[1]))
    if surface is None:  # The contract has been knocked out at the start.
        return Reading(values, errors, np.ones(len(values), dtype=bool))
    solved = surface.contains(t, x.T)
    if solved.all():
        return Reading(surface.values(t, x.T), errors, solved)
    outside = x.T[~solved]
    inside = surface.drawn_inside(t, outside)
    edge = surface.evaluate(np.full(len(inside), t), inside)
    change = (edge.delta * (outside - inside)).sum(axis=1)
    values[~solved], errors[~solved] = edge.u + change, np.abs(change)
    values[solved] = surface.values(t, x.T[solved])
    return Reading(values, errors, solved)


class GridValue:
    """A problem's solution by `fd`. Its distance from one on a grid of twice the spacing gives its error.

    `surfaces` are those two, or None for a contract that has ended at the start.
    """

    def __init__(self, problem: Problem, fineness: int, width: float | None) -> None:
        fine = solve(problem, "fd", width=width)
        if fineness and fine.error and problem.dimension > 1:
            fine = _as_near_as_possible(problem, fine.error / 4**fineness)
        self.problem, self.today = problem, (fine.value, fine.error)
        self.surfaces = [fine.surface, None]
        if fine.surface is not None:
            points = [(count + 1) // 2 for count in np.ravel(fine.settings["points"]).tolist()]
            kept = {key: fine.settings[key] for key in ("width", "implicit_driver")}
            steps = (fine.settings["steps"] + 1) // 2
            self.surfaces[1] = solve(problem, "fd", estimate_error=False, points=points, steps=steps, **kept).surface

    def at(self, t: float, x: Array, is_coarse: bool = False) -> Array:
        return _extended(self.surfaces[is_coarse], t, x).values

    def read(self, t: float, x: Array) -> Reading:
        values, errors, solved = _extended(self.surfaces[0], t, x)
        # At second order, a grid's error is a third of its distance from one of twice the spacing.
        return Reading(values, errors + np.abs(values - self.at(t, x, True)) / 3 + self.today[1], solved)


def _as_near_as_possible(problem: Problem, tol: float) -> Solution:
    try:
        return solve(problem, "fd", tol=tol, budget=3e8)
    except ToleranceError as missed:
        if missed.solution is None:
            raise
        return missed.solution


class RegressionValue:
    """A `FittedValue`, which is read like a `GridValue`."""

    def __init__(self, problem: Problem, precision: Precision) -> None:
        self.problem, self._fit = problem, FittedValue(problem, *precision)
        self.today = self._fit.today

    def at(self, t: float, x: Array, is_coarse: bool = False) -> Array:
        return self._fit.read(t, x)[0]

    def read(self, t: float, x: Array) -> Reading:
        return Reading(*self._fit.read(t, x), np.ones(x.shape[1], dtype=bool))


SurfaceValue = GridValue | RegressionValue
_solved: weakref.WeakKeyDictionary[Contract, tuple[Precision, SurfaceValue]] = weakref.WeakKeyDictionary()
_locks: weakref.WeakKeyDictionary[Contract, threading.Lock] = weakref.WeakKeyDictionary()


def surface_value(contract: Contract, market: Market, precision: Precision) -> SurfaceValue:
    """The value of a contract. It holds compiled code, so each process solves for it once."""
    is_fitted = len(contract.coordinates) > MOST_ON_GRIDS
    precision = precision._replace(fineness=min(precision.fineness, 1)) if is_fitted else precision
    if is_fitted and any(each.role is not Role.BARRIER for each in contract.continuous):
        raise UnsupportedError(f"a right at any time takes at most {MOST_ON_GRIDS} coordinates; give it dates")
    with _locks.setdefault(contract, threading.Lock()):
        if contract not in _solved or _solved[contract][0] != precision:
            problem = stated(problem_keys(contract, market))
            width = GRID_WIDTH if problem.dimension == 1 else None
            found = RegressionValue(problem, precision) if is_fitted else GridValue(problem, precision.fineness, width)
            _solved[contract] = precision, found
        return _solved[contract][1]

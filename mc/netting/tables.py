"""Each trade's value at the times of the paths, tabulated by the score of its coordinate."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdbsde.errors import SolverError
from fdbsde.formulas import Array, evaluate
from fdbsde.problem import Problem
from fdbsde.solving import Solution, solve
from fdbsde.studies import Contract

from .scenarios import Scenarios
from .times import Times

# Tables reach so many deviations to each side, and grids further.
WIDEST_SCORE, _GRID_WIDTH = 5.5, 8.0
SCORES = np.linspace(-WIDEST_SCORE, WIDEST_SCORE, 257)
# The error of the grid is found at every so many scores.
_ERROR_STRIDE = 4


class Valuation(NamedTuple):
    """A contract's solution, and one on a grid with twice the spacing, whose distance from it bounds its error."""

    solution: Solution
    coarse: Solution


def valuation(problem: Problem) -> Valuation:
    solution = solve(problem, "fd", width=_GRID_WIDTH)
    (points,), steps = np.ravel(solution.settings["points"]), solution.settings["steps"]
    sizes = {"points": int(points + 1) // 2, "steps": (steps + 1) // 2, "width": solution.settings["width"]}
    return Valuation(solution, solve(problem, "fd", estimate_error=False, **sizes))


def tabulated(
    contract: Contract, solved: Valuation | None, places: NDArray[np.intp], times: Times, scenarios: Scenarios
) -> Array:
    """A contract's value just after the times in some places, and its error: shape (2, places, scores).

    That of a swap leaves out the floating payment of its current period, and the notional paid with it.
    """
    found, t = np.zeros((2, len(places), len(SCORES))), times.times[places, None] + 2 * times.instant
    is_live = t[:, 0] < contract.schedule.maturity
    t, x = t[is_live], scenarios.states(contract.coordinate, places[is_live, None], SCORES)
    if swap := contract.swap:
        amounts = np.append(1.0, -swap.fixed * np.diff(swap.resets))
        amounts[-1] -= 1
        for amount, bond in zip(amounts, swap.bonds, strict=True):
            found[0, is_live] += amount * evaluate(bond, t=t, x=x[None])
        # The bonds were read two instants late, and do not change by their notional in a year.
        found[1, is_live] = 2 * times.instant
    elif is_live.any():
        assert solved is not None
        u, sampled = _read(solved.solution, t, x), np.s_[:, ::_ERROR_STRIDE]
        # At second order, a grid's error is a third of its distance from one of twice the spacing.
        gaps = np.abs(u[sampled] - _read(solved.coarse, t, x[sampled])) / 3
        gaps = np.maximum(gaps[:, :-1], gaps[:, 1:]).repeat(_ERROR_STRIDE, axis=1)
        found[:, is_live] = u, np.hstack([gaps, gaps[:, -1:]]) + solved.solution.error
    return found


def _read(solution: Solution, t: Array, x: Array) -> Array:
    assert solution.surface is not None
    for time, ends in zip(t[:, 0], x[:, [0, -1], None], strict=True):
        if not solution.surface.contains(time, ends).all():
            raise SolverError(
                f"paths reach x from {ends[0, 0]:.6g} to {ends[1, 0]:.6g} at t = {time:.6g}, beyond the region that "
                "was solved; bring the model's drift nearer to the one at which the trade's driver prices"
            )
    return solution.u(t, x)


class Table:
    """Values at the times in some `places`, as a parabola and a bound on the error in each cell between two scores."""

    def __init__(self, places: NDArray[np.intp], values_and_errors: Array) -> None:
        values, errors = values_and_errors
        bends = np.pad(np.diff(values, 2), ((0, 0), (1, 1)), mode="edge")
        bend = (bends[:, :-1] + bends[:, 1:]) / 4
        # A parabola misses a cubic by at most 1/124 of its third difference, and a kink by 3/16 of its fourth.
        fourths = np.pad(np.abs(np.diff(values, 4)), ((0, 0), (2, 2)), mode="edge")
        roughness = np.abs(np.diff(bends)) / 124 + 3 / 16 * np.maximum(fourths[:, :-1], fourths[:, 1:])
        self._cells = np.stack([values[:, :-1], np.diff(values) - bend, bend, errors[:, :-1] + roughness], axis=1)
        self._rows = {place: row for row, place in enumerate(places.tolist())}

    def read(self, place: int, scores: Array) -> tuple[Array, Array]:
        """The values and their errors. Beyond the table the last parabola goes on, and all that it adds is in doubt."""
        position = (scores - SCORES[0]) / (SCORES[1] - SCORES[0])
        cell = position.astype(np.intp).clip(0, len(SCORES) - 2)
        share = position - cell
        level, slope, bend, errors = self._cells[self._rows[place]].take(cell, axis=1)
        change = share * (slope + share * bend)
        if (is_beyond := np.abs(scores) > WIDEST_SCORE).any():
            errors += is_beyond * np.abs(change)
        return level + change, errors

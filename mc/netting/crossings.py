"""The first touch of a right or a barrier at any time, where its region is not known as intervals on a line.

A level is a function of the state that is 0 on the boundary and nearly linear beside it. That is the distance to a
barrier; and for a right, the root of the gap between u and the payoff, which u leaves smoothly. Within a step it is
taken for a Brownian motion.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from fdbsde.formulas import Array, Node, evaluate
from fdbsde.problem import Ceiling, KnockOut
from fdbsde.studies import Contract, Market

from .paths import Paths
from .regions import NEVER, Touches, payoff_of
from .surfaces import SurfaceValue
from .waiting import Waiting

# Slopes are taken over this share of the deviation of a step.
_PROBE = 0.25
# A level within this share of its deviation in a step counts as 0, since the boundary moves during the step.
_CLOSED = 0.1


class Crossings:
    """Follows the `continuous` conditions of a contract. `value_of` gives its value, and those of what it reads."""

    def __init__(self, contract: Contract, market: Market, value_of: Callable[[Contract], SurfaceValue]) -> None:
        self._contract, self._value_of, self._conditions = contract, value_of, contract.continuous
        self._equation = equation = value_of(contract).problem.equation
        self._payoffs = [market.renamed(payoff_of(each), contract.coordinates) for each in self._conditions]
        self._sides = [-1 if isinstance(each, Ceiling) else 1 for each in self._conditions]
        self._distances = {
            number: market.renamed(each.distance, contract.coordinates)
            for number, each in enumerate(self._conditions)
            if isinstance(each, KnockOut)
        }
        self._waiting = {
            number: Waiting(equation, self._payoffs[number], self._sides[number])
            for number in range(len(self._conditions))
            if number not in self._distances and not contract.reads
        }

    def _evaluate(self, formula: Node, t: float, x: Array, is_coarse: bool = False) -> Array:
        reads = self._contract.reads.items() if "equations" in formula.variables else ()
        equations = {
            entry: quantity * self._value_of(each).at(t, x, is_coarse) if t < each.schedule.maturity else 0.0
            for entry, (_, quantity, each) in reads
        }
        return evaluate(formula, t=t, x=x, equations=equations) + np.zeros(x.shape[1])

    def _level(self, number: int, t: float, x: Array, is_coarse: bool) -> Array:
        if number in self._distances:
            return self._evaluate(self._distances[number], t, x, is_coarse)
        gaps = self._value_of(self._contract).at(t, x, is_coarse) - self._evaluate(
            self._payoffs[number], t, x, is_coarse
        )
        return np.sqrt(np.maximum(self._sides[number] * gaps, 0))

    def _noise(self, t: float, x: Array, length: float) -> Array:
        """How far each Brownian motion moves the state in one deviation of a step: (motions, d, n)."""
        rows, zeros = self._equation.dynamics.diffusion(), np.zeros(x.shape[1])
        return math.sqrt(length) * np.array(
            [[evaluate(each, t=t, x=x) + zeros for each in row] for row in rows]
        ).swapaxes(0, 1)

    def _within_range(self, x: Array) -> Array:
        dynamics = self._equation.dynamics
        return x.clip(np.where(dynamics.logarithmic, 1e-300, dynamics.lower)[:, None], dynamics.upper[:, None])

    def _in_step(
        self, number: int, times: Array, states: list[Array], excursions: Array, is_coarse: bool
    ) -> tuple[NDArray[np.bool_], Array]:
        """Which paths touch a condition between two times, and where (d, n).

        `states` are those at the start, at the end before any jump, and at the end. `excursions` are (d, 2, n).
        """
        (start, end), (first, unjumped, last) = times.tolist(), states
        noise = self._noise(start, first, abs(end - start))
        probes = self._within_range(np.hstack([first, *(first + _PROBE * noise)]))
        before, *beside = np.split(self._level(number, start, probes, is_coarse), len(noise) + 1)
        slopes = (np.array(beside) - before) / _PROBE
        variances, after = (slopes**2).sum(axis=0), self._level(number, end, unjumped, is_coarse)
        # The way to the boundary that the noise is most likely to take, for one deviation.
        deviations = np.sqrt(np.where(variances > 0, variances, 1.0))
        toward = -np.einsum("jn,jkn->kn", slopes / deviations, noise)
        # The coordinate that leads there gives the draw, which the trades on that one alone then share.
        leading = (np.abs(toward) / (np.linalg.norm(noise, axis=0) + 1e-300)).argmax(axis=0), np.arange(len(before))
        drawn = excursions[leading[0], (toward[leading] > 0).astype(np.intp), leading[1]]
        is_touched = (before <= 0) | (2 * before * after <= variances * drawn)
        points = self._within_range(first + np.maximum(before, 0) / deviations * toward)
        if number not in self._distances and (near := np.flatnonzero(is_touched & (after > 0))).size:
            # A gap that only fades, and never closes, is still open at the path's furthest point.
            progress = (before[near] - after[near]) / deviations[near]
            furthest = first[:, near] + (progress + np.sqrt(progress**2 + 2 * drawn[near])) / 2 * toward[:, near]
            level = self._level(number, (start + end) / 2, self._within_range(furthest), is_coarse)
            is_touched[near] = level <= _CLOSED * deviations[near]
        if last is not unjumped:
            points = np.where(is_touched, points, last)
            is_touched |= self._level(number, end, last, is_coarse) <= 0
        if number in self._waiting:
            at, t = points[:, is_touched], np.full(is_touched.sum(), (start + end) / 2)
            is_touched[is_touched] = self._waiting[number].loses(t, at, toward[:, is_touched] / 2)
        elif number not in self._distances:
            is_touched &= self._evaluate(self._payoffs[number], start, points) != 0
        return is_touched, points

    def touches(self, paths: Paths, begins: NDArray[np.int64]) -> Touches:
        """The first touches of paths on which the contract is held from the moments `begins`."""
        contract, times = self._contract, paths.scenarios.times
        found = Touches(
            np.full((2, paths.n), NEVER, dtype=np.int64), np.zeros((2, paths.n), np.int64), np.zeros(paths.n)
        )
        excursions = [paths.noise.excursions(k) for k in contract.coordinates]
        jumps = None if paths.noise.jumps is None else np.array([paths.jumps(k) for k in contract.coordinates])
        # Barriers need no grid, unless they read an equation.
        grids = 2 if contract.reads or len(self._distances) < len(self._conditions) else 1
        for row in range(min(len(paths.t), len(times.before(paths.places, contract.schedule.maturity)) + 1)):
            previous = max(row - 1, 0)
            span = np.array(
                [paths.t[previous] + 2 * times.instant, max(paths.t[row] - 2 * times.instant, times.instant)]
            )
            first, last = (paths.states(contract.coordinates, each) for each in (previous, row))
            for grid, (number, _) in ((grid, each) for grid in range(grids) for each in enumerate(self._conditions)):
                going = np.flatnonzero((found.rows[grid] == NEVER) & (2 * row > begins))
                if not len(going):
                    continue
                end = last[:, going]
                unjumped = end * np.exp(-jumps[:, previous, going]) if jumps is not None and row else end
                own = np.array([each[previous][:, going] for each in excursions])
                is_touched, points = self._in_step(number, span, [first[:, going], unjumped, end], own, grid > 0)
                touched = going[is_touched]
                found.rows[grid, touched], found.conditions[grid, touched] = row, number
                if not grid and len(touched):
                    found.payments[touched] = self._evaluate(self._payoffs[number], span.mean(), points[:, is_touched])
        found.rows[1], found.conditions[1] = found.rows[grids - 1], found.conditions[grids - 1]
        return found

"""Derivatives of the value in a parameter, by differences between lattices with the same steps.

A lattice's value oscillates in the parameter, since kinks and boundaries slide between its nodes. Where it does so
continuously, a tiny bump gives each lattice's own derivative, and those converge. Where the value is a staircase, such
a bump would find the same wrong slope on every lattice. The bump then spans a stair, and shrinks with the moves.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable

import numpy as np

from fdbsde.errors import InputError, SolverError
from fdbsde.formulas import JUMPS, Node
from fdbsde.problem import DATE_ROUNDING, Difference, Equation, GaussianDynamics, Problem, Shift, deviations
from fdbsde.solving import BumpSlopes, Derivative, TooCoarse

from ..contracts.rollback import has_contract_terms
from ..hierarchy import LatticeHierarchy, SolvedLattices
from ..payoffs.rights import rights
from ..walks.coefficients import SdeCoefficients
from ..walks.gaussian import date_shares
from .free_boundary import region_of_start, used_at_start

# A share of the number's scale. It balances the rounding of the values against the bend of their differences.
_TINY_BUMP = 1e-6
# The most times that the coarsest lattice is solved to size a wide bump.
_PILOTS = 6
# A wide bump that cannot be taken is cut by this factor.
_RETREAT = 4
# Where the value has no hedge, it still changes by about this share over a deviation. Empirical.
_LEAST_CHANGE = 0.25
# Empirical: a wide bump is at most _WIDEST_BUMP and _WIDEST_IN_MOVES / sqrt(steps) of the parameter's scale.
_WIDEST_BUMP, _WIDEST_IN_MOVES = 0.4, 6.0
# Operations whose jumps cannot be found from the formula.
_UNREAD = ("floor", "call")


class BumpedLattices:
    """Differentiates along one `shift`. `prepared` gives the equation to solve for a problem, or raises."""

    def __init__(self, shift: Shift, prepared: Callable[[Problem], Equation]) -> None:
        self._shift, self._prepared = shift, prepared

    def derivative(self, solved: SolvedLattices, judge: SolvedLattices | None) -> Derivative:
        """The derivative of the value of `solved`, with its error estimated from the lattices `judge`, or NaN."""
        return solved.sensitivity(self._slopes, judge)

    def _values(self, hierarchy: LatticeHierarchy, difference: Difference, level: int) -> list[float]:
        """The values of the bumped problems of a finite difference, on this level's lattice."""
        return [hierarchy.bumped_value(self._prepared(problem), level) for problem in difference.problems]

    def _slopes(self, solved: SolvedLattices) -> BumpSlopes:
        """The finite-difference slope on each of the last lattices, and a bound on the error that they may share.

        The bump is tiny unless the lattice's value is a staircase in the parameter. Then it is wide, and shrinks like
        1 / sqrt(steps). Raises if a bump takes a barrier or the boundary of a right across the start.
        """
        hierarchy, numbers = solved.hierarchy, solved.numbers
        tiny_bump = _TINY_BUMP * self._shift.scale
        tiny = self._shift.difference(tiny_bump)
        if any(region_of_start(each.equation) != region_of_start(hierarchy.equation) for each in tiny.problems):
            raise SolverError("the start is on a barrier or a stop, where the value has a kink; move it a little")
        if wide := any(hierarchy.has_staircase(self._prepared(problem)) for problem in tiny.problems):
            coarsest_bump, coarsest_steps = self._wide_bump(solved), hierarchy.steps(numbers[0])
            bumps = [coarsest_bump * math.sqrt(coarsest_steps / hierarchy.steps(number)) for number in numbers]
            differences = self._within_region(hierarchy, bumps)
        else:
            bumps, differences = [tiny_bump] * len(numbers), [tiny] * len(numbers)
        slopes, bends = [], []
        for number, level, difference in zip(numbers, solved.found.levels[-len(numbers) :], differences, strict=True):
            low, high = self._values(hierarchy, difference, number)
            slopes.append(difference.slope(level.value, low, high))
            bends.append(difference.bend(level.value, low, high))
        ends = zip(differences[-1].problems, (low, high), strict=True)
        if len({used_at_start(self._prepared(problem), value) is None for problem, value in ends}) > 1:
            raise SolverError("moving it takes the boundary of a right across the start; use method fd")
        kink = bends[-1]
        if wide and len(bumps) > 1:
            # A smooth value's bend is proportional to the bump, so what extrapolates to a bump of 0 is a kink.
            kink = (bends[-1] * bumps[-2] - bends[-2] * bumps[-1]) / (bumps[-2] - bumps[-1])
        unseen = abs(kink) + self._from_oscillation(solved, bumps[-1] if wide else None)
        return BumpSlopes(np.array(slopes), bumps[-1], unseen)

    def _within_region(self, hierarchy: LatticeHierarchy, bumps: list[float]) -> list[Difference]:
        """A finite difference for each bump size, to sides on which no barrier or peak of a right passes the start."""

        def check(moved: Problem) -> None:
            if region_of_start(moved.equation) != region_of_start(hierarchy.equation):
                raise InputError("a barrier or a stop passes the start; method fd needs a smaller move")

        return self._shift.differences(bumps, check)

    def _wide_bump(self, solved: SolvedLattices) -> float:
        """The bump for the coarsest of the last levels. It changes the value by about as much as a move does."""
        hierarchy, number, scale = solved.hierarchy, solved.numbers[0], self._shift.scale
        value, share = solved.found.levels[-len(solved.numbers)].value, 1 / math.sqrt(hierarchy.steps(number))
        delta = solved.greeks[-1].values[: hierarchy.equation.dimension]
        hedged = np.nansum(np.abs(delta) * deviations(hierarchy.equation))
        allowed = share * max(hedged, _LEAST_CHANGE * abs(value))
        bump = min(_WIDEST_IN_MOVES * share, _WIDEST_BUMP) * scale
        for _ in range(_PILOTS):
            try:
                values = self._values(hierarchy, self._within_region(hierarchy, [bump])[0], number)
            except (InputError, SolverError, TooCoarse):
                bump /= _RETREAT
                continue
            change = max(abs(each - value) for each in values)
            if change <= 2 * allowed or not allowed:
                break
            bump *= allowed / change
        return bump

    def _from_oscillation(self, solved: SolvedLattices, wide_bump: float | None) -> float:
        """A bound on what kinks and boundaries add to a slope as they slide between the nodes."""
        hierarchy, found, scale = solved.hierarchy, solved.found, self._shift.scale
        # A change of the number by its scale is taken to move a boundary by the size of the state, or by a deviation.
        sizes = np.maximum(np.abs(hierarchy.equation.dynamics.start), deviations(hierarchy.equation))
        boundary = float(np.nansum(solved.greeks[-1].jumps * sizes)) / scale
        if wide_bump:
            return boundary + found.error / wide_bump
        # What a lattice does not resolve swings with each move that the nodes slide.
        unresolved = found.levels[-1].unresolved + found.truncation
        return boundary + unresolved * math.sqrt(hierarchy.steps(found.finest)) / scale


def _jumps(nodes: Iterable[Node], operations: tuple[str, ...] = (*JUMPS, "call")) -> set[Node]:
    """The parts of the formulas that may jump in the state or the solution. A Python function may."""
    parts = (part for node in nodes for part in node.walk())
    return {part for part in parts if part.op in operations and part.variables - {"t"}}


def _payoffs(equation: Equation) -> list[Node]:
    return [equation.terminal, *(each.update for each in equation.schedule.conditions)]


def _coefficients(equation: Equation) -> list[Node]:
    """The formulas other than payoffs that a step evaluates: the driver and an `sde`'s model, or the optimum."""
    if equation.control and equation.controlled_noise:
        return [equation.control.best.value]
    model = () if isinstance(equation.dynamics, GaussianDynamics) else equation.derived(SdeCoefficients).formula.outputs
    return [equation.driver, *model]


def has_jumps(equation: Equation) -> bool:
    """Whether any payoff or coefficient may jump in the state or the solution."""
    return any(_jumps([*_payoffs(each), *_coefficients(each)]) for each in equation.stack)


def has_unplaced_jumps(equation: Equation) -> bool:
    """Whether a binomial lattice that smooths has a jump that it does not follow exactly between its nodes.

    It follows barriers, and the payoffs that it projects beside them. Smoothing leaves a share of a jump's slope wrong
    on every lattice, and the value jumps a little whenever a move begins to reach a stopping point.
    """
    for each in equation.stack:
        gains = [right.gain for right in each.derived(rights)]
        if _jumps([*_coefficients(each), *gains]) or _jumps(_payoffs(each), _UNREAD):
            return True
        if _jumps(_payoffs(each)) and not has_contract_terms(each):
            return True
    return False


def dates_slide(equation: Equation, moved: Equation) -> bool:
    """Whether a bump moves a date. One that moves by less than a step keeps its level, and the variance before it."""
    before, after = date_shares(equation), date_shares(moved)
    return len(before) != len(after) or not np.allclose(before, after, 0, DATE_ROUNDING)

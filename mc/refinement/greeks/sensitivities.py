"""Derivatives of the value in numbers of the problem.

A few numbers are each moved up and down, and the last two levels are fitted and valued again on their own times and
random numbers. The fit's error then still enters only squared. Many numbers share one pass of `pathwise.py`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fdbsde.errors import InputError, SolverError
from fdbsde.formulas import Array
from fdbsde.problem import Problem, Shift
from fdbsde.runtime import counted
from fdbsde.solving import Derivative

from ...engine.blas import one_thread
from ...engine.jumps import PriceJumps
from ...engine.philox import BLOCK
from ...engine.simulation import Simulation
from ...fits.family import Family
from ...valuation.fitted import Fitted
from ..biases import biases_of
from ..confidence import rounding_allowance
from ..levels import SampledLevel
from .differences import Moved, blocks_within, double_step, noisy, values
from .pathwise import Change, is_pathwise, pathwise
from .plan import COARSE_SHARE, SENSITIVITY_PATHS, Noisy, Plan

# At least `_MANY` numbers share a pathwise pass, though its error is larger than that of differences. One pass takes
# at most `_MOST_IN_A_PASS` numbers.
_MANY, _MOST_IN_A_PASS = 5, 256
# As shares of a number's scale: the largest double step of a difference, and the step of a pathwise derivative.
_LARGEST_STEP, _TINY_STEP = 0.4, 1e-6
# The assumed bound on |second derivative| * (the number's scale) / |first derivative|.
_CURVED = 10.0
# As a share of that scale, a move that takes a problem off a special case.
_SMALL_STEP = 1e-4
# In solves: the work of a pathwise pass, that of one number's differences, and the least of it for their fresh paths.
_PASS_WORK, _DIFFERENCE_WORK, _LEAST_SAMPLING = 2.0, 1.0, 0.2
# A fit is cheap below this share of a solve's work; and the share of the paths for a check of the step alone.
_CHEAP_FIT, _CHECK_SHARE = 0.2, 0.25
# The fit's loss changes over the problem's own scale, of which the double step is a quarter or less. With a margin.
_LOSS_CHANGE = 0.5


class Solver(NamedTuple):
    """The method, with its goal and its seed. `families` lists its fits on given times, and `plan` solves a problem."""

    families: Callable[[Simulation, Array], list[Family]]
    plan: Callable[[Problem], Plan]


def _fixed_times(simulation: Simulation) -> Array:
    """The times that a grid must keep."""
    grids = simulation.grids
    return grids.dates if simulation.exact_in_time else np.union1d(grids.dates, grids.switches)


def _gains_bias(unmoved: Simulation, moved: Simulation) -> bool:
    """Whether a move adds a bias that the solve did not measure, as where a flat curve of rates gets a slope."""
    return not set(biases_of(moved)) <= set(biases_of(unmoved)) or (unmoved.linear and not moved.linear)


def _mismatch(unmoved: Simulation, moved: Simulation) -> str:
    """Why the levels of the unmoved problem cannot value the moved one, or "" if they can."""
    if _gains_bias(unmoved, moved):
        return "the driver is linear at this number, and not near it; use method fd"
    if moved.equation.features != unmoved.equation.features:
        return "the problem gains or loses a term beside this number; move the number a little, or use method fd"
    before, after = (np.isin(_fixed_times(each), each.grids.dates) for each in (unmoved, moved))
    if not np.array_equal(before, after):
        return "it moves a date across another date, or across a switch of a formula; set them apart"
    return ""


def _stretched_times(level: SampledLevel, moved: Simulation) -> Array:
    """The level's grid, stretched piecewise so that it follows the moved problem's dates."""
    return np.interp(level.design.times, _fixed_times(level.simulation), _fixed_times(moved))


class _Slopes(NamedTuple):
    """The differences of one level's value over one bump."""

    slope: Noisy
    if_waiting: Noisy  # The slope if nothing is exercised at t = 0.
    bend: Noisy  # Half the difference between the slopes on the two sides.
    paths: int


class _Differences:
    """The finite differences of the value in one number."""

    def __init__(self, plan: Plan, solver: Solver, shift: Shift) -> None:
        self._plan, self._families, self._shift = plan, solver.families, shift
        self._problems: dict[Simulation, Problem] = {}
        self._failure = "no step of it leaves the barrier about where it is"
        self._fit_has_bias = "basis" in biases_of(plan.simulation)
        # A fit that only hedges need not move, but leaves the difference far less noise if it does. One is enough.
        cheap = plan.fine.family.in_kernels and plan.fine.design.work < _CHEAP_FIT * plan.work
        self._refits = self._fit_has_bias or cheap or plan.fine.family.is_quadrature

    def _move(self, step: float, offsets: tuple[float, float] | None = None) -> Moved | None:
        """The fine level's fit, not trained again, on two moved problems. If they fail, None and `_failure` is set."""
        plan, fits = self._plan, []
        try:
            if offsets:
                problems = [self._shift.moved(offset) for offset in offsets]
            else:
                difference = self._shift.difference(step)
                offsets, problems = difference.offsets, list(difference.problems)
        except InputError as error:
            self._failure = str(error)
            return None
        for problem in problems:
            moved = problem.equation.derived(Simulation)
            if reason := _mismatch(plan.simulation, moved):
                self._failure = reason
                return None
            if problem.equation.jumps:
                problem.equation.derived(PriceJumps).draw_like(plan.simulation.equation.derived(PriceJumps))
            self._problems[moved] = problem
            fits.append(plan.fine.hedged_fit(0).carried_to(moved, _stretched_times(plan.fine, moved)))
        return Moved(offsets, fits)

    def _fitted(self, level: SampledLevel, moved: Simulation, *, refit: bool) -> Fitted:
        """The level's fit for a moved problem: trained again if `refit` and its family is offered, else reused."""
        unmoved, times = level.hedged_fit(0), _stretched_times(level, moved)
        named = [each for each in self._families(moved, times) if each.name == level.family.name] if refit else []
        if not named:
            return unmoved.carried_to(moved, times)
        request = level.request.portable._replace(problem=self._problems[moved])
        again = SampledLevel(request, named[0])
        return (again.fits.first() if self._fit_has_bias else again.design.fit(0)).holding(unmoved.share)

    def _slopes(self, level: SampledLevel, moved: Moved, work: float, *, refit: bool) -> _Slopes:
        """Value the unmoved fit and the two moved ones on common random numbers."""
        fits = [level.hedged_fit(0), *(self._fitted(level, each.simulation, refit=refit) for each in moved.fits)]
        blocks, stream = blocks_within(work / len(fits), level), self._plan.stream(level, SENSITIVITY_PATHS)
        totals, if_waiting = [], []
        for fitted in fits:
            waiting = values(level, fitted, stream, blocks)
            start = fitted.simulation.at_start(float(waiting.mean()))
            totals.append(np.full_like(waiting, start.value) if start.exercised else waiting + start.paid)
            if_waiting.append(waiting + fitted.simulation.at_start(math.inf).paid)
        slope, bend = noisy(moved.slope(*totals)), noisy(moved.bend(*totals))
        return _Slopes(slope, noisy(moved.slope(*if_waiting)), bend, blocks * BLOCK)

    def _sampling_work(self) -> float:
        """The work that is left for fresh paths, once each level has been fitted at two bumps."""
        plan = self._plan
        levels = [plan.fine, plan.coarse] if plan.coarse else [plan.fine]
        fitting = sum(each.work(0) if self._fit_has_bias else each.design.work for each in levels)
        return max(_DIFFERENCE_WORK * plan.work - 2 * fitting * self._refits, _LEAST_SAMPLING * plan.work)

    def derivative(self) -> Derivative:
        """The slope over half the chosen bump on the fine level, checked over the whole bump on the coarse level.

        Its error adds the noise and the bias of the levels, any kink at the number, the fit's bias, and rare events.
        """
        plan, fine, coarse = self._plan, self._plan.fine, self._plan.coarse
        whole = double_step(fine.fits.first(), self._move, _LARGEST_STEP * self._shift.scale)
        if whole is None:
            return Derivative.failed(self._failure)
        first_offset, second_offset = whole.moved.offsets
        half = self._move(whole.size / 2, offsets=(first_offset / 2, second_offset / 2))
        if half is None:
            return Derivative.failed(self._failure)
        work, check_share = self._sampling_work(), COARSE_SHARE if coarse else _CHECK_SHARE
        found = self._slopes(fine, half, work * (1 - check_share), refit=self._refits)
        check = self._slopes(coarse or fine, whole.moved, work * check_share, refit=self._refits and bool(coarse))

        by_fit = _LOSS_CHANGE * plan.fit_bias / whole.size
        # Where the value is smooth, the bend halves with the bump. What is left beyond its noise is a kink.
        kink = abs(2 * found.bend.mean - check.bend.mean) - 2 * found.bend.noise - check.bend.noise - by_fit
        # Two levels can agree on a slope by chance, though the bias of their values must change with the number.
        by_levels = max(float(plan.error(found.slope, check.slope)), _LOSS_CHANGE * plan.step_bias / whole.reach)
        error = by_levels + max(float(kink), 0.0) + by_fit + plan.unseen(found.paths) / whole.size
        if plan.start_is_undecided:
            payoffs = (each.simulation.at_start(-math.inf).value for each in (fine.fits.first(), *half.fits))
            error += float(np.abs(found.slope.mean - [found.if_waiting.mean, half.slope(*payoffs)]).max())
        return Derivative(float(found.slope.mean), float(error + rounding_allowance(plan.waiting) / whole.size))


def _tiny_change(plan: Plan, shift: Shift) -> Change | None:
    """The problem with the number moved a tiny step; None unless that leaves the times where they are."""
    for offset in (_TINY_STEP * shift.scale, -_TINY_STEP * shift.scale):
        try:
            moved = shift.moved(offset).equation.derived(Simulation)
        except InputError:
            continue
        # The driver's coefficient of z is read at one of several times, and the least move can choose another.
        tilt_jumps = not np.allclose(moved.tilt, plan.simulation.tilt, rtol=_SMALL_STEP, atol=_SMALL_STEP)
        same_times = np.array_equal(_fixed_times(moved), _fixed_times(plan.simulation))
        if same_times and not tilt_jumps and not _mismatch(plan.simulation, moved):
            return Change(moved, offset)
    return None


def _in_one_pass(plan: Plan, shifts: Sequence[Shift]) -> dict[int, Derivative]:
    """The derivatives that a pathwise pass can give, by their places among the shifts."""
    exercised = plan.start_is_undecided or plan.simulation.at_start(plan.waiting).exercised
    if len(shifts) < _MANY or exercised or plan.payments_are_rare or not is_pathwise(plan.fine.fits.first()):
        return {}
    derivatives: dict[int, Derivative] = {}
    for first in range(0, len(shifts), _MOST_IN_A_PASS):
        places = range(first, min(first + _MOST_IN_A_PASS, len(shifts)))
        if changes := {k: change for k in places if (change := _tiny_change(plan, shifts[k]))}:
            means, errors = pathwise(plan, list(changes.values()), _PASS_WORK * plan.work)
            # The tiny step is off by its own share of the derivative, and by the value's rounding.
            steps = np.abs([change.offset for change in changes.values()])
            errors = errors + _CURVED * _TINY_STEP * np.abs(means) + rounding_allowance(plan.waiting) / steps
            derivatives |= dict(zip(changes, map(Derivative, means, errors), strict=True))
    return derivatives


def _off_special_case(plan: Plan, shift: Shift) -> Problem | None:
    """The problem with the number moved a little, if that is needed to plan its differences."""
    problem = shift.difference(_SMALL_STEP * shift.scale).problems[1]
    unmoved, moved = plan.simulation, problem.equation.derived(Simulation)
    same_dates = len(moved.grids.dates) == len(unmoved.grids.dates)
    gains_switches = same_dates and len(_fixed_times(moved)) > len(_fixed_times(unmoved))
    gains_terms = moved.equation.features != unmoved.equation.features
    return problem if _gains_bias(unmoved, moved) or gains_switches or gains_terms else None


def _by_differences(plan: Plan, solver: Solver, shift: Shift) -> Derivative:
    """One derivative by finite differences.

    If a small move adds a bias, a term or a switch that the solve did not have, the problem is solved again at that
    moved number. The derivative is taken there, and its error allows for the move.
    """
    try:
        if (problem := _off_special_case(plan, shift)) is None:
            return _Differences(plan, solver, shift).derivative()
        found = _Differences(solver.plan(problem), solver, replace(shift, problem=problem)).derivative()
    except (InputError, SolverError) as error:
        return Derivative.failed(f"with the number moved, {error}")
    return found._replace(error=found.error + 2 * _CURVED * _SMALL_STEP * abs(found.value))


def differentiate(plan: Plan, solver: Solver, shifts: Sequence[Shift]) -> list[Derivative]:
    """The value's derivative for each shift: from a shared pathwise pass where possible, otherwise by differences."""
    with one_thread():
        found = _in_one_pass(plan, shifts)
        others = [k for k in range(len(shifts)) if k not in found]
        each = (_by_differences(plan, solver, shifts[k]) for k in others)
        found |= dict(zip(others, counted(each, len(others), "sensitivities"), strict=True))
    return [found[k] for k in range(len(shifts))]

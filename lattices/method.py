"""The method `lattice`: its options, what it can take, and its error control."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from fdbsde.errors import InputError, SolverError, UnsupportedError, require_choice
from fdbsde.formulas import depends_on, substitute, tree
from fdbsde.problem import Domain, Equation, GaussianDynamics, Problem, Shift, features
from fdbsde.runtime import shortage
from fdbsde.solving import (
    LEVELS_NEEDED,
    Declaration,
    Defaults,
    Derivative,
    Estimate,
    Goal,
    Method,
    Status,
    Support,
    alternatives,
    for_steep_problems,
    fully,
    refine,
    run_given_sizes,
)

from .binomial import BinomialHierarchy, first_steps
from .close import CloseHierarchy, coarsest_close_steps, first_close_steps
from .contracts.barriers import with_barrier_dates
from .contracts.rollback import IN_ONE_DIMENSION, contract_refusal, has_contract_terms
from .failures import NotMonotone, OutOfReach, TooFewSteps
from .greeks.sensitivities import BumpedLattices
from .hierarchy import LatticeHierarchy, SolvedLattices
from .kernel.rollback import LatticeScheme
from .surface import LatticeSurface
from .systems.estimate import system_fields, system_refusal
from .systems.hierarchy import SystemHierarchy
from .systems.needed import for_main, has_unneeded_dates
from .systems.refinement import crowded_dates, first_hierarchy, goal_of_others, refined_system, why_unbounded
from .systems.scalar_equations import surveyed, timeline
from .trinomial.hierarchy import TrinomialHierarchy, trinomial_estimate, trinomial_refusal
from .trinomial.layout import Anchors
from .walks.gaussian import SINGULAR_SHARE, TimeChange
from .walks.windows import with_windowed_drift

# Work is in nodes of a one-dimensional lattice, which take about a nanosecond each.
_DEFAULTS = Defaults(relative_error=1e-5, least_scale=1e-3, budget=3e8, budget_with_tol=2e10)
_HOPELESS_WORK = 4e11
# From so many dimensions on, the lattices of one equation are closely spaced.
_CLOSE_DIMENSIONS = 4
# If this many counts of steps each ask for a larger one, none is advised.
_TRIALS = 12
# The share of the value that may lie beyond all nodes, and so count only in its error and not in delta's.
_MOST_BEYOND_NODES = 1e-3

# The lattices that give the answer, and those from which its errors are estimated: the same ones, a separately refined
# solve if given sizes do not show their own error, or None if no estimate is wanted.
_Answer = tuple[SolvedLattices, SolvedLattices | None]


@dataclass(frozen=True, kw_only=True)
class Lattice(Method):
    """A recombining binomial lattice on the driving Brownian motions; under a controlled volatility, a trinomial one.

    Parameters
    ----------
    steps : int, optional
        Without it, the steps are raised and the values extrapolated until the error is small enough.
    scheme : {"dual", "theta"}, optional
        The dual method of Ruszczynski and Yao is the default for a `coherent` driver; the theta method takes any.
    theta : float, default 0.5
        The theta method's implicit weight: 0 is explicit and 1 is implicit.
    smoothing : bool, optional
        Spread the payoff's kinks over the last step. By default only when the method chooses the steps.
    levels : int, default 1
        How many lattices, halving from `steps`, to extrapolate from. Trinomial ones quarter.
    spacing : {"doubling", "close"}, optional
        Whether the steps double from one lattice to the next, or grow by about a quarter. By default they are close
        if the method chooses them in four or more dimensions.
    budget : float, optional
        The most work that one lattice may take on the way to `tol`, in nodes of a one-dimensional lattice.
    estimate_error : bool, default True
    """

    name: ClassVar[str] = "lattice"
    strength: ClassVar[str] = "neither finite differences nor regression can take this problem"
    most_dimensions: ClassVar[float] = 12
    supports: ClassVar[Declaration] = {
        **fully(features.GAUSSIAN_MODEL, features.BERMUDAN_EXERCISE, features.AMERICAN_EXERCISE),
        **fully(*features.POINTWISE, features.EXOGENOUS_MARGIN),
        **fully(features.AMERICAN_CANCELLATION),
        **dict.fromkeys([features.GENERAL_MODEL, *IN_ONE_DIMENSION], Support(most_dimensions=1)),
        features.TIMED_MODEL: Support(proviso="if it recombines"),
        features.CONTROLLED_NOISE: Support(most_dimensions=1),
        **dict.fromkeys(
            [features.MODES, features.DATED_CHOICES, features.AMERICAN_CHOICES, features.FURTHER_EQUATIONS],
            Support(proviso="without moves of the state, a barrier at any time or a controlled volatility"),
        ),
    }
    most_dates: ClassVar[tuple[float, ...]] = (20_000,)
    gives_sensitivities: ClassVar[bool] = True
    order: ClassVar[int] = 1
    scheme: str | None = None
    theta: float = 0.5
    smoothing: bool | None = None
    levels: int = 1
    spacing: str | None = None
    budget: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.scheme is not None:
            require_choice("scheme", self.scheme, ["dual", "theta"])
        if self.spacing is not None:
            require_choice("spacing", self.spacing, ["doubling", "close"])
        if self.smoothing is not None:
            self._flag("smoothing")
        self._number("theta", 0, 1)
        self._count("levels", 1, 24)
        self._number("budget", 1, 1e18)

    def unmet_proviso(self, problem: Problem) -> str | None:
        equation = problem.equation
        if self.spacing == "close" and (equation.system or equation.dimension < _CLOSE_DIMENSIONS):
            return f'takes spacing = "close" only for one equation in {_CLOSE_DIMENSIONS} or more dimensions'
        if equation.system:
            if self.scheme == "dual":
                return 'solves modes, choices and further equations only with scheme = "theta"'
            if reason := system_refusal(equation):
                return reason
            equation = equation.derived(timeline)
        if self.scheme == "dual" and equation.dual is None:
            return 'with scheme = "dual" needs a driver of kind "coherent" (scheme = "theta" takes any)'
        if equation.controlled_noise:
            if self.smoothing or self.theta not in (0, 0.5):
                return f"is explicit and does not smooth with {features.CONTROLLED_NOISE}, so takes no such option"
            return trinomial_refusal(equation)
        if isinstance(equation.dynamics, GaussianDynamics) and not equation.derived(TimeChange).recombines:
            return "recombines only if the correlation is constant and the volatilities stay positive and in proportion"
        if has_contract_terms(equation) and (reason := contract_refusal(equation)):
            return reason
        stack = [each for cases in equation.derived(surveyed) for each in cases] if equation.system else [equation]
        if any(each.derived(_needs_hidden_slopes) for each in stack):
            return "sees the slope of u only along the noise, and this driver needs it in a direction without any"
        if self.steps is None:
            hierarchy, level = self._refining(equation.derived(with_barrier_dates)), LEVELS_NEEDED - 1
            lacking = shortage(hierarchy.bytes(level))
            if lacking or hierarchy.work(level) > _HOPELESS_WORK:
                cost = lacking or "would take hours"
                dates = crowded_dates(hierarchy) if equation.system else ""
                if equation.system and has_unneeded_dates(problem.equation):
                    dates += " (it may help to leave out the equations that main does not read)"
                return f"needs {hierarchy.steps(level)} steps to estimate its error, which {cost}{dates}"
        return None

    def defaults(self, problem: Problem) -> Defaults:
        return _DEFAULTS

    def _chosen_scheme(self, equation: Equation, smooth: bool) -> LatticeScheme:
        dual = self.scheme == "dual" or (self.scheme is None and equation.dual is not None and self.theta == 0.5)
        return LatticeScheme(dual, self.theta, smooth if self.smoothing is None else self.smoothing)

    def _refining(self, equation: Equation) -> BinomialHierarchy:
        scheme = self._chosen_scheme(equation, smooth=True)
        if equation.system:
            return first_hierarchy(equation, scheme)
        if self.spacing != "doubling" and equation.dimension >= _CLOSE_DIMENSIONS:
            return CloseHierarchy(equation, scheme, first_close_steps(equation), chooses_steps=True)
        return BinomialHierarchy(equation, scheme, first_steps(equation), chooses_steps=True)

    def estimate(self, problem: Problem, goal: Goal, seed: int) -> Estimate:
        main_apart = problem.equation.system is not None and has_unneeded_dates(problem.equation)
        if problem.equation.controlled_noise:
            solved, judged_by = self._trinomial_lattices(problem.equation, goal)
            found = trinomial_estimate(solved, judged_by)
        else:
            solved, judged_by = self._binomial_lattices(problem, goal, main_apart)
            found = _binomial_estimate(problem.equation, solved, judged_by)
            if main_apart:
                found = self._with_other_equations(problem, found, goal_of_others(solved, goal))
            if problem.equation.system and found.status is Status.MISSED and found.error == math.inf:
                found = dataclasses.replace(found, shortfall=self._unbounded(problem, judged_by or solved))
        bumped = functools.partial(self._bumped_equation, main_apart=main_apart)

        def differentiate(shifts: Sequence[Shift]) -> list[Derivative]:
            return [BumpedLattices(shift, bumped).derivative(solved, judged_by) for shift in shifts]

        return dataclasses.replace(found, differentiate=differentiate)

    def _with_other_equations(self, problem: Problem, of_main: Estimate, goal: Goal) -> Estimate:
        """Add the equations that `main` does not need, and the surface, from lattices of the whole system."""
        solved, judged_by = self._binomial_lattices(problem, goal, main_apart=False)
        fields = system_fields(problem.equation, solved, judged_by)
        equations = {name: of_main.equations.get(name, found) for name, found in fields["equations"].items()}
        unbounded = [name for name, (_, error) in equations.items() if error == math.inf]
        notes = of_main.notes
        if unbounded and judged_by:
            notes += (f"no error is known for {' and '.join(unbounded)}: {self._unbounded(problem, judged_by)}",)
        return dataclasses.replace(of_main, equations=equations, surface=fields["surface"], notes=notes)

    def _unbounded(self, problem: Problem, solved: SolvedLattices) -> str:
        cause, advice = why_unbounded(solved)
        return f"{cause}; {alternatives(problem, self.name, advice)}"

    def _bumped_equation(self, problem: Problem, main_apart: bool) -> Equation:
        if refusal := self.refusal(problem):
            raise UnsupportedError(f"once it moves, lattice {refusal}")
        return problem.equation if problem.equation.controlled_noise else _prepared(problem, main_apart)

    def _trinomial_lattices(self, equation: Equation, goal: Goal) -> _Answer:
        refining = TrinomialHierarchy(equation, equation.derived(Anchors).first_steps)
        if self.steps is None and self.estimate_error:
            solved = _refined(refining, goal)
            return solved, solved
        given = TrinomialHierarchy(equation, self._coarsest_steps(refining))
        judges_itself = self.levels >= given.levels_needed and given.steps(0) >= refining.steps(0)
        return self._on_given_sizes(given, refining, goal, judges_itself)

    def _binomial_lattices(self, problem: Problem, goal: Goal, main_apart: bool) -> _Answer:
        equation = _prepared(problem, main_apart)
        refining = self._refining(equation)
        try:
            if self.steps is None and self.estimate_error:
                solved = _refined(refining, goal)
                answer: _Answer = solved, solved
            else:
                answer = self._on_given_binomial_sizes(problem, refining, goal)
        except OutOfReach as beyond:
            raise SolverError(self._out_of_reach(problem, refining, beyond)) from None
        if self.estimate_error:
            self._require_reach(problem, answer[0])
        return answer

    def _on_given_binomial_sizes(self, problem: Problem, refining: BinomialHierarchy, goal: Goal) -> _Answer:
        equation, finest = refining.equation, self.levels - 1
        scheme = self._chosen_scheme(equation, smooth=False)
        # Given levels halve the steps in any dimension, unless `spacing` says otherwise.
        like = dataclasses.replace(self, spacing=self.spacing or "doubling")._refining(equation)
        given = type(like)(equation, scheme, self._coarsest_steps(like), judged=self.estimate_error)
        if lacking := shortage(given.bytes(finest)):
            lattice = f"a lattice of {given.steps(finest)} steps in {equation.dimension} dimensions"
            raise UnsupportedError(f"{lattice} {lacking}; {alternatives(problem, self.name, 'use fewer steps')}")
        smoothed = type(refining)(equation, scheme._replace(smooth=True), refining.steps(0), chooses_steps=True)
        try:
            return self._on_given_sizes(given, smoothed, goal, judges_itself=scheme.smooth)
        except TooFewSteps as failure:
            raise self._too_few_steps(problem, given, failure) from None

    def _coarsest_steps(self, refining: LatticeHierarchy) -> int:
        """The steps of the first of the `levels`, so that the last has `steps`."""
        steps = self.steps or refining.steps(max(self.levels, LEVELS_NEEDED) - 1)
        if self.spacing == "close":
            return coarsest_close_steps(refining.equation, steps, self.levels)
        if steps % (factor := refining.growth ** (self.levels - 1)):
            raise InputError(f"levels = {self.levels} needs steps to be a multiple of {factor}")
        return steps // factor

    def _on_given_sizes(
        self, given: LatticeHierarchy, refining: LatticeHierarchy, goal: Goal, judges_itself: bool
    ) -> _Answer:
        """Solve the `given` lattices. Unless `judges_itself`, their error comes from a separate solve of `refining`."""
        refined = functools.partial(_refined, refining) if self.estimate_error else None
        found, reference = run_given_sizes(
            given, self.levels, goal, refined, judges_itself=judges_itself, reference_work=2
        )
        solved = SolvedLattices(given, found)
        return solved, (reference or solved) if self.estimate_error else None

    def _require_reach(self, problem: Problem, solved: SolvedLattices) -> None:
        """Raise if a noticeable share of the value may lie beyond the nodes of every lattice."""
        hierarchy, found = solved.hierarchy, solved.found
        finest = found.levels[-1]
        if hierarchy.truncation(found.finest, finest) > _MOST_BEYOND_NODES * abs(found.limit.value) + finest.rounding:
            raise SolverError(
                "much of the value may lie at prices beyond the nodes of any lattice; "
                + alternatives(problem, self.name, "check the volatility and the maturity")
            )

    def _out_of_reach(self, problem: Problem, hierarchy: BinomialHierarchy, beyond: OutOfReach) -> str:
        """The message for a failure of refinement. It advises a budget only if that can pay for enough lattices."""
        aim, finest = beyond.failure.aim, hierarchy.starting_at(beyond.steps).steps(LEVELS_NEEDED - 1)
        others = alternatives(problem, self.name)
        if isinstance(beyond.failure, NotMonotone):
            others = for_steep_problems(problem, others)
        if not beyond.too_dear:
            return f"each finer lattice has asked for more steps for {aim}; {others}"
        if not hierarchy.affords(finest, _HOPELESS_WORK):
            return f"no lattice that can be afforded has enough steps for {aim}; {others}"
        budget = 2 * hierarchy.starting_at(finest).work(0)
        advice = alternatives(problem, self.name, f"raise the option budget to {budget:.1g}")
        return f"it takes {beyond.steps} steps for {aim}, which the budget does not allow; {advice}"

    def _too_few_steps(self, problem: Problem, hierarchy: BinomialHierarchy, failure: TooFewSteps) -> InputError:
        """The error for given steps that are too few. The count that it advises is tried first, if that is cheap."""
        needed, finest = failure.needed, self.levels - 1
        trusted = not hierarchy.affords(needed, _DEFAULTS.budget)
        for _ in range(_TRIALS):
            if trusted or not hierarchy.affords(needed, _DEFAULTS.budget):
                break
            try:
                hierarchy.starting_at(needed).bumped_value(hierarchy.equation, 0)
                trusted = True
            except TooFewSteps as again:
                needed = again.needed
        cause = f"steps = {failure.steps if self.steps is None else self.steps} is too coarse for {failure.aim}"
        advice = alternatives(problem, self.name)
        if not trusted:
            return UnsupportedError(f"{cause}, and each finer lattice has asked for more; {advice}")
        advised = hierarchy.starting_at(needed).steps(finest)
        if hierarchy.affords(advised, _HOPELESS_WORK):
            return InputError(f"{cause}; use at least {advised}")
        return UnsupportedError(f"{cause}, and no lattice that can be afforded is fine enough; {advice}")


def _refined(hierarchy: LatticeHierarchy, goal: Goal) -> SolvedLattices:
    if isinstance(hierarchy, SystemHierarchy):
        return refined_system(hierarchy, goal)
    return SolvedLattices(hierarchy, refine(hierarchy, goal))


def _prepared(problem: Problem, main_apart: bool) -> Equation:
    """The equation with dates where a barrier changes, and short-lived linear hedge terms moved into the drift.

    For a system it is the `timeline`, and with `main_apart` that of the components which `main` needs.
    """
    if main_apart:
        return problem.equation.derived(for_main).derived(timeline)
    if problem.equation.system:
        return problem.equation.derived(timeline)
    return problem.equation.derived(with_barrier_dates).derived(with_windowed_drift)


def _binomial_estimate(equation: Equation, solved: SolvedLattices, judged_by: SolvedLattices | None) -> Estimate:
    hierarchy, found = solved.hierarchy, solved.found
    assert isinstance(hierarchy, BinomialHierarchy)
    scheme, (delta, delta_error) = hierarchy.scheme, solved.greeks_and_errors(judged_by)
    if equation.system:
        fields = system_fields(equation, solved, judged_by)
    else:
        fields = {"surface": LatticeSurface(hierarchy.equation, scheme, hierarchy.steps(found.finest))}
    estimate = solved.estimate(
        z=solved.extrapolated([each.z for each in solved.greeks]),
        delta=delta,
        # With singular noise there is no delta to withhold.
        delta_error=None if np.isnan(delta).all() else delta_error,
        **fields,
    )
    chosen = {**estimate.chosen, "scheme": "dual" if scheme.dual else "theta", "smoothing": scheme.smooth}
    if isinstance(hierarchy, CloseHierarchy):
        chosen["spacing"] = "close"
    control = {"control": solved.greeks[-1].control.tolist()} if scheme.dual else {}
    return dataclasses.replace(estimate, chosen=chosen, diagnostics={**estimate.diagnostics, **control})


def _needs_hidden_slopes(equation: Equation) -> bool:
    """Whether the driver may react to grad u in a direction that Z does not show."""
    dynamics, d = equation.dynamics, equation.dimension
    if "grad" not in equation.driver.variables:
        return False
    if not isinstance(dynamics, GaussianDynamics):
        noisy = equation.derived(Domain).hardly_vanishes(dynamics.diffusion()[0][0])
        return not noisy and depends_on(equation.driver, "grad", d)
    directions, sizes, _ = np.linalg.svd(equation.derived(TimeChange).root)
    # Shift grad u along each direction without noise, and see whether the driver changes. 1e-14 drops rounding.
    for hidden in directions.T[sizes <= SINGULAR_SHARE * sizes[0]]:
        shift = tree.variable("shift") * tree.number(np.where(np.abs(hidden) > 1e-14, hidden, 0))
        shifted = tree.GRAD + (shift / tree.X if dynamics.logarithmic[0] else shift)
        if depends_on(substitute(equation.driver, {"grad": shifted}), "shift", d):
            return True
    return False

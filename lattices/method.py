"""The method `lattice`: its options, what it can take, and its error control."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from fdbsde.errors import InputError, SolverError, UnsupportedError, require_choice
from fdbsde.formulas import depends_on, substitute, tree
from fdbsde.problem import Domain, Equation, GaussianDynamics, Problem, Shift, features
from fdbsde.runtime import shortage
from fdbsde.solving import (
    LEVELS_NEEDED,
    Convergence,
    Declaration,
    Defaults,
    Derivative,
    Estimate,
    Goal,
    Method,
    Support,
    alternatives,
    for_steep_problems,
    fully,
    judge,
    measured_against,
    reference_goal,
    refine,
)

from .binomial import LatticeHierarchy, first_steps
from .contracts.barriers import with_barrier_dates
from .contracts.rollback import IN_ONE_DIMENSION, contract_refusal, has_contract_terms
from .failures import NotMonotone, OutOfReach, TooFewSteps
from .greeks.sensitivities import Differences
from .hierarchy import Refined, with_errors
from .induction import BackwardInduction
from .kernel.rollback import LatticeScheme
from .surface import LatticeSurface
from .trinomial import controlled_estimate, controlled_lattices, controlled_refusal
from .walks.gaussian import SINGULAR_SHARE, TimeChange
from .walks.windows import with_windowed_drift

# Work is in nodes of a one-dimensional lattice, which take about a nanosecond each.
_DEFAULTS = Defaults(relative_error=1e-5, least_scale=1e-3, budget=3e8, budget_with_tol=2e10)
_HOPELESS_WORK = 4e11
# If this many counts of steps each ask for a larger one, none is advised.
_TRIALS = 12
# The share of the value that may lie beyond all nodes, and so count only in its error and not in delta's.
_MOST_BEYOND_NODES = 1e-3


@dataclass(frozen=True, kw_only=True)
class Lattice(Method):
    """A recombining binomial lattice on the driving Brownian motions; under a controlled volatility, a trinomial one.

    Parameters
    ----------
    steps : int, optional
        Without it, the steps are doubled and the values extrapolated until the error is small enough.
    scheme : {"dual", "theta"}, optional
        The dual method of Ruszczynski and Yao is the default for a `coherent` driver; the theta method takes any.
    theta : float, default 0.5
        The theta method's implicit weight: 0 is explicit and 1 is implicit.
    smoothing : bool, optional
        Spread the payoff's kinks over the last step. By default only when the method chooses the steps.
    levels : int, default 1
        How many lattices, halving from `steps`, to extrapolate from. Trinomial ones quarter.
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
    }
    gives_sensitivities: ClassVar[bool] = True
    order: ClassVar[int] = 1
    scheme: str | None = None
    theta: float = 0.5
    smoothing: bool | None = None
    levels: int = 1
    budget: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.scheme is not None:
            require_choice("scheme", self.scheme, ["dual", "theta"])
        if self.smoothing is not None:
            self._flag("smoothing")
        self._number("theta", 0, 1)
        self._count("levels", 1, 24)
        self._number("budget", 1, 1e18)

    def unmet_proviso(self, problem: Problem) -> str | None:
        equation = problem.equation
        if self.scheme == "dual" and equation.dual is None:
            return 'with scheme = "dual" needs a driver of kind "coherent" (scheme = "theta" takes any)'
        if equation.controlled_noise:
            if self.smoothing or self.theta not in (0, 0.5):
                return f"is explicit and does not smooth with {features.CONTROLLED_NOISE}, so takes no such option"
            return controlled_refusal(equation)
        if isinstance(equation.dynamics, GaussianDynamics) and not equation.derived(TimeChange).recombines:
            return "recombines only if the correlation is constant and the volatilities stay positive and in proportion"
        if has_contract_terms(equation) and (reason := contract_refusal(equation)):
            return reason
        if equation.derived(_needs_hidden_slopes):
            return "sees the slope of u only along the noise, and this driver needs it in a direction without any"
        if self.steps is None:
            hierarchy, level = self._refining(equation.derived(with_barrier_dates)), LEVELS_NEEDED - 1
            lacking = shortage(hierarchy.bytes(level))
            if lacking or hierarchy.work(level) > _HOPELESS_WORK:
                cost = lacking or "would take hours"
                return f"needs {hierarchy.steps(level)} steps to estimate its error, which {cost}"
        return None

    def defaults(self, problem: Problem) -> Defaults:
        return _DEFAULTS

    def _chosen_scheme(self, equation: Equation, smooth: bool) -> LatticeScheme:
        dual = self.scheme == "dual" or (self.scheme is None and equation.dual is not None and self.theta == 0.5)
        return LatticeScheme(dual, self.theta, smooth if self.smoothing is None else self.smoothing)

    def _refining(self, equation: Equation) -> LatticeHierarchy:
        scheme = self._chosen_scheme(equation, smooth=True)
        return LatticeHierarchy(equation, scheme, first_steps(equation), chooses_steps=True)

    def estimate(self, problem: Problem, goal: Goal, seed: int) -> Estimate:
        if problem.equation.controlled_noise:
            solved, judged_by = controlled_lattices(
                problem.equation, goal, self.steps, self.levels, self.estimate_error
            )
            found = controlled_estimate(solved, judged_by)
        else:
            solved, judged_by = self._binomial_lattices(problem, goal)
            self._require_reach(problem, solved.found)
            found = _estimate(solved, judged_by)

        def differentiate(shifts: Sequence[Shift]) -> list[Derivative]:
            return [Differences(shift, self._moved_equation).derivative(solved, judged_by) for shift in shifts]

        return dataclasses.replace(found, differentiate=differentiate)

    def _moved_equation(self, problem: Problem) -> Equation:
        if refusal := self.refusal(problem):
            raise UnsupportedError(f"once it moves, lattice {refusal}")
        return problem.equation if problem.equation.controlled_noise else _prepared(problem)

    def _binomial_lattices(self, problem: Problem, goal: Goal) -> tuple[Refined, Refined | None]:
        """Those that give the answer, and those that its errors are judged by."""
        equation = _prepared(problem)
        hierarchy = self._refining(equation)
        try:
            if self.steps is not None or not self.estimate_error:
                return self._on_given_sizes(problem, equation, goal)
            solved = Refined(hierarchy, refine(hierarchy, goal))
            return solved, solved
        except OutOfReach as beyond:
            raise SolverError(self._out_of_reach(problem, hierarchy, beyond)) from None

    def _require_reach(self, problem: Problem, found: Convergence) -> None:
        if found.truncation > _MOST_BEYOND_NODES * abs(found.limit.value) + found.levels[-1].rounding:
            raise SolverError(
                "much of the value may lie at prices beyond the nodes of any lattice; "
                + alternatives(problem, self.name, "check the volatility and the maturity")
            )

    def _out_of_reach(self, problem: Problem, hierarchy: LatticeHierarchy, beyond: OutOfReach) -> str:
        """A larger budget is advised only if it can pay for all the lattices that an error rests on."""
        aim, finest = beyond.failure.aim, beyond.steps << (LEVELS_NEEDED - 1)
        others = alternatives(problem, self.name)
        if isinstance(beyond.failure, NotMonotone):
            others = for_steep_problems(problem, others)
        if not beyond.too_dear:
            return f"each finer lattice has asked for more steps for {aim}; {others}"
        if not hierarchy.affords(finest, _HOPELESS_WORK):
            return f"no lattice that can be afforded has enough steps for {aim}; {others}"
        budget = 2 * LatticeHierarchy(hierarchy.equation, hierarchy.scheme, finest).work(0)
        mend = alternatives(problem, self.name, f"raise the option budget to {budget:.1g}")
        return f"it takes {beyond.steps} steps for {aim}, which the budget does not allow; {mend}"

    def _too_few_steps(self, problem: Problem, hierarchy: LatticeHierarchy, failure: TooFewSteps) -> InputError:
        """The steps to advise are tried first if that is cheap, since a finer lattice may meet steeper slopes."""
        needed, finest = failure.needed, self.levels - 1
        trusted = not hierarchy.affords(needed, _DEFAULTS.budget)
        for _ in range(_TRIALS):
            if trusted or not hierarchy.affords(needed, _DEFAULTS.budget):
                break
            try:
                BackwardInduction(hierarchy.equation, hierarchy.scheme, needed).level(0)
                trusted = True
            except TooFewSteps as again:
                needed = again.needed
        cause = f"steps = {failure.steps if self.steps is None else self.steps} is too coarse for {failure.aim}"
        mend = alternatives(problem, self.name)
        if not trusted:
            return UnsupportedError(f"{cause}, and each finer lattice has asked for more; {mend}")
        if hierarchy.affords(needed << finest, _HOPELESS_WORK):
            return InputError(f"{cause}; use at least {needed << finest}")
        return UnsupportedError(f"{cause}, and no lattice that can be afforded is fine enough; {mend}")

    def _on_given_sizes(self, problem: Problem, equation: Equation, goal: Goal) -> tuple[Refined, Refined | None]:
        finest = self.levels - 1
        steps = self.steps or first_steps(equation) << max(finest, LEVELS_NEEDED - 1)
        if steps % (1 << finest):
            raise InputError(f"levels = {self.levels} needs steps to be a multiple of {1 << finest}")
        scheme = self._chosen_scheme(equation, smooth=False)
        hierarchy = LatticeHierarchy(equation, scheme, steps >> finest, judged=self.estimate_error)
        if lacking := shortage(hierarchy.bytes(finest)):
            mend = alternatives(problem, self.name, "use fewer steps")
            raise UnsupportedError(f"a lattice of {steps} steps in {equation.dimension} dimensions {lacking}; {mend}")
        try:
            levels = [hierarchy.solve(level) for level in range(self.levels)]
        except TooFewSteps as failure:
            raise self._too_few_steps(problem, hierarchy, failure) from None
        truncation = hierarchy.truncation(finest, levels[-1]) if self.estimate_error else 0.0
        found = judge(hierarchy, finest, levels, truncation)
        solved = Refined(hierarchy, found)
        if not self.estimate_error or (scheme.smooth and found.error < math.inf):
            return solved, solved if self.estimate_error else None
        smoothed = LatticeHierarchy(equation, scheme._replace(smooth=True), first_steps(equation), chooses_steps=True)
        reference = refine(smoothed, reference_goal(goal, found, 2 * hierarchy.work(finest)))
        return Refined(hierarchy, measured_against(found, reference)), Refined(smoothed, reference)


def _prepared(problem: Problem) -> Equation:
    return problem.equation.derived(with_barrier_dates).derived(with_windowed_drift)


def _estimate(solved: Refined, judged_by: Refined | None) -> Estimate:
    hierarchy, found = solved
    assert isinstance(hierarchy, LatticeHierarchy)
    equation, scheme, limit = hierarchy.equation, hierarchy.scheme, found.limit
    steps = hierarchy.steps(found.finest)
    finest = found.levels[-1].data
    delta, delta_error = with_errors(solved, judged_by)
    diagnostics: dict[str, Any] = {
        "values": [level.value for level in found.levels],
        "order": limit.order * hierarchy.order_factor,
    }
    if scheme.dual:
        diagnostics["control"] = finest.control.tolist()
    return Estimate(
        value=limit.value,
        error=found.error,
        sources=("time", "space"),
        z=solved.extrapolated([level.data.z for level in found.levels[-len(solved.numbers) :]]),
        delta=delta,
        # With singular noise there is no delta to withhold.
        delta_error=None if np.isnan(delta).all() else delta_error,
        chosen={
            "steps": steps,
            "levels": len(found.levels),
            "scheme": "dual" if scheme.dual else "theta",
            "smoothing": scheme.smooth,
        },
        shortfall=found.shortfall,
        status=found.status,
        diagnostics=diagnostics,
        surface=LatticeSurface(equation, scheme, steps),
    )


def _needs_hidden_slopes(equation: Equation) -> bool:
    """Whether the driver may react to grad u in a direction that Z does not show."""
    dynamics, d = equation.dynamics, equation.dimension
    if "grad" not in equation.driver.variables:
        return False
    if not isinstance(dynamics, GaussianDynamics):
        noisy = equation.derived(Domain).hardly_vanishes(dynamics.diffusion()[0][0])
        return not noisy and depends_on(equation.driver, "grad", d)
    directions, sizes, _ = np.linalg.svd(equation.derived(TimeChange).root)
    for hidden in directions.T[sizes <= SINGULAR_SHARE * sizes[0]]:
        shift = tree.variable("shift") * tree.number(np.where(np.abs(hidden) > 1e-14, hidden, 0))
        shifted = tree.GRAD + (shift / tree.X if dynamics.logarithmic[0] else shift)
        if depends_on(substitute(equation.driver, {"grad": shifted}), "shift", d):
            return True
    return False

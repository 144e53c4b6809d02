"""The method `nested`: what it takes, and the way from a plan to an estimate."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any, ClassVar

from fdbsde.formulas import Array
from fdbsde.problem import Problem, features
from fdbsde.solving import Declaration, Defaults, Estimate, Goal, Support, chosen_seed, fully
from fdbsde.studies import Risk

from ..engine.events import has_contract
from ..engine.first_level import fewest_first_steps
from ..engine.simulation import Simulation
from ..engine.taming import require_no_divergence
from ..refinement.biases import biases_of, narrow_band
from ..refinement.confidence import half_width, half_widths
from ..refinement.loop import DEFAULTS, SOURCES, Conclusion, refine
from ..regression.method import CONTRACT_TERMS
from .contracts import SHARED_FIT, SharedFit, unmet_by_contract
from .hedge import hedge_at_start
from .options import NestedOptions
from .outer import OuterPaths
from .plan import Planner
from .regressions import MOST_STEPS, STEP_OVERHEAD
from .risk.profiles import RiskRequest
from .risk.study import study

# Empirical, and for 100 dimensions. Others get it in proportion to the work of a path.
_DEFAULT_BUDGET = 1.2e10
_LOW = "the value is that of the learned exercise rule, and so errs low; method bounds gives an upper estimate too"


@dataclass(frozen=True, kw_only=True)
class Nested(NestedOptions):
    """Local regressions on inner paths around each outer path, with no global basis.

    Parameters
    ----------
    steps : int, optional
        Equal steps. By default 8 or 16, which are then refined.
    paths, inner : int, optional
        Outer paths, and inner ones for each regression. With `paths` the regressions are the paper's, and the
        error is that of sampling only.
    degree : int, default 4
        The highest degree of a regression. 1 is the paper's linear one, which general models get with `paths`.
    refinements : int, optional
        The most halvings of the steps: 5 by default, and none if `steps` is given.
    bias_control : bool, default True
        Whether, with `paths`, a pilot run chooses the horizons of the regressions.
    horizon : int, optional
        A fixed number of steps ahead instead.
    variance_adjustment : bool, default False
    localised : bool, default False
        Whether those two controls work on each quarter of the outer paths by itself.
    anchor : bool, default False
        Whether each regression passes through the value learned on the outer path, as in the paper.
    explained : float, default 1
        The share of the state's variance that the regressors keep. The paper takes 0.95.
    reduce_variance : bool, default True
        Antithetic inner paths, and responses centred on what is known of them.
    budget : float, optional
        The most work, in coordinates of path steps.
    """

    name: ClassVar[str] = "nested"
    supports: ClassVar[Declaration] = {
        **fully(features.GAUSSIAN_MODEL, features.GENERAL_MODEL, features.TIMED_MODEL),
        **fully(features.BERMUDAN_EXERCISE, features.AMERICAN_EXERCISE, features.EXOGENOUS_MARGIN),
        **dict.fromkeys(CONTRACT_TERMS, Support(proviso="on the CPU")),
    }
    reaches_any_tolerance: ClassVar[bool] = False

    def unmet_proviso(self, problem: Problem) -> str | None:
        if has_contract(problem.equation):
            return unmet_by_contract(self, problem)
        if len(problem.equation.exercise_dates) >= MOST_STEPS:
            return f"takes fewer than {MOST_STEPS} exercise dates"
        if "grad" in problem.equation.driver.variables:
            simulation = problem.equation.derived(Simulation)
            if not simulation.linear and not simulation.has_regular_diffusion():
                return "sees grad u only along the noise, and so needs a regular diffusion for this driver"
        return None

    def defaults(self, problem: Problem) -> Defaults:
        if has_contract(problem.equation):
            return DEFAULTS
        return DEFAULTS._replace(budget=_DEFAULT_BUDGET * (problem.dimension + STEP_OVERHEAD) / (100 + STEP_OVERHEAD))

    def estimate(self, problem: Problem, goal: Goal, seed: int) -> Estimate:
        """Make a plan, raise its sizes until the error meets the goal, and find the hedge.

        A rough plan, with about half the steps, runs on the same outer paths to measure their bias. `omits` names
        the sources of bias that could not be measured. With events or a barrier, a shared global fit is used instead.
        """
        if has_contract(problem.equation):
            shared = SharedFit.of(self)
            found = shared.estimate(problem, goal, seed)
            diagnostics = {**found.diagnostics, "inner": 2 * shared.branch_pairs}
            return dataclasses.replace(found, notes=(SHARED_FIT, *found.notes), diagnostics=diagnostics)
        simulation = problem.equation.derived(Simulation)
        outer = OuterPaths(self, problem, Planner(self, simulation, goal, seed).plan(), goal, seed)
        if self.estimate_error and self.paths is None:
            outcome = refine(outer, goal)
        else:
            outer.extend(outer.first_count)
            outcome = Conclusion(outer.result.parts)
        plan, result = outer.plan, outer.result
        if outer.measures:
            require_no_divergence(problem, result.value, outcome.error)
        notes = [_LOW] if simulation.payoff and not outer.measures else []
        if band := narrow_band(simulation, len(plan.horizons)):
            outcome = band.allowed_for(outcome, goal)
            notes.append(band.note)
        resolves_paths = len(plan.horizons) >= fewest_first_steps(simulation)
        measured = {
            # Dates that leave no step to drop leave the error in time unmeasured.
            "time": outer.rough is not None and not band and resolves_paths,
            "basis": outer.measures and result.trusted,
        }
        omits = tuple(source for source in biases_of(simulation) if not measured[source])
        hedge = hedge_at_start(simulation, outer, outcome.error)
        return Estimate(
            value=hedge.value,
            **outcome.fields(),
            sources=SOURCES,
            omits=omits,
            z=hedge.z,
            delta=hedge.delta,
            delta_error=None if omits else hedge.delta_error,
            notes=tuple(notes),
            diagnostics=_diagnostics(outer),
        )

    def risk(
        self, problem: Problem, level: float, period: float, times: Array, functional: Any, seed: int | None
    ) -> Risk:
        """What `fdbsde.risk` returns, once it has checked its arguments. The `times` increase."""
        return study(self, problem, RiskRequest(level, period, times, functional, chosen_seed(seed)))


def _diagnostics(outer: OuterPaths) -> dict[str, Any]:
    plan, by_path = outer.plan, outer.paper
    return {
        "learned": float(by_path.learned.mean()),
        "learned_error": half_width(by_path.learned),
        "simulated": float(by_path.simulated.mean()),
        "simulated_error": half_width(by_path.simulated),
        "steps": len(plan.horizons),
        "paths": len(by_path.learned),
        "inner": plan.choices.inner,
        "times": plan.times,
        "horizons": plan.times[plan.horizons],
        "bias": by_path.defects.mean(axis=0),
        "bias_error": half_widths(by_path.defects.T),
        "sampling": outer.result.noise,
        "fit_error": outer.result.of_fit,
    }

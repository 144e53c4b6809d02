"""What `regression` and `stratified` share: their options, and the way from levels of fits to an estimate.

A fit approximates u and Z. A family is a kind of fit, such as splines; a level is one size of its grid and basis. A
replication values a level's fit on an independent batch of fresh paths, which training has not seen. The audit measures
the fit's bias on other paths. The dual gap, by which stopping with hindsight beats the fit's rule, bounds its loss.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from fdbsde.errors import InputError, require_choice
from fdbsde.formulas import Array
from fdbsde.problem import Problem, features
from fdbsde.solving import Declaration, Defaults, Estimate, Goal, Status, Surface, fully

from ..engine.blas import one_thread
from ..engine.options import Sampled
from ..engine.paths import ForwardScheme
from ..engine.philox import BLOCK, Stream
from ..engine.reach import FAR_DRIFT, drift_reach
from ..engine.sampling import blocks_for
from ..engine.simulation import Simulation
from ..engine.sobol import Draws, SobolPoints, balanced_blocks
from ..engine.taming import payments, require_no_divergence
from ..engine.unseen import unseen_error
from ..fits.family import Family
from ..fits.surface import fitted_surface, restored_surface
from .biases import biases_of, narrow_band
from .confidence import half_width
from .error_parts import RARE_EVENTS, SAMPLING
from .greeks import Plan, Solver, delta_of, differentiate
from .level_fits import Request
from .levels import SampledLevel
from .loop import DEFAULTS, SOURCES, UNTRUSTED, Conclusion, refine
from .planning import LEAST_REPLICATIONS
from .selection import FamilySelection

_DEFAULT_PATHS = 2**17
# The share of a solve's work that the driver's part may add, where that needs paths of its own.
_DRIVER_PART_SHARE = 0.1
_UNSETTLED = "the values of the last two levels are too far apart to show the bias of the steps"


class FinishedSolve(NamedTuple):
    """A solve's final levels (`plan`), the biases that its error `omits`, and that error and its status (`outcome`)."""

    plan: Plan
    omits: tuple[str, ...]
    outcome: Conclusion
    notes: tuple[str, ...]
    diagnostics: dict[str, Any]
    # The part of the error that is not the noise of the paths. The steps and the fit act through the driver.
    bias: float = 0.0


@dataclass(frozen=True, kw_only=True)
class Replicated(Sampled):
    """The base of methods that fit u and Z, value the fit on fresh paths, and refine until the error meets the goal.

    `paths` fixes the fresh paths of all replications, and turns refinement off. `replications` counts independent fits.
    `antithetic` mirrors the normals, which `sequence` draws by "philox", "sobol" or "auto" (see `scramblings.py`).
    `budget` caps work (see `loop.py`).
    A subclass gives its `families`, and may amend `fixed`, `biases`, `stream` and `branch_pairs`.
    """

    supports: ClassVar[Declaration] = {
        **fully(features.GAUSSIAN_MODEL, features.GENERAL_MODEL, features.TIMED_MODEL),
        **fully(features.BERMUDAN_EXERCISE, features.AMERICAN_EXERCISE, features.EXOGENOUS_MARGIN),
    }
    # The least that the bias of a level is taken to be, as a multiple of its distance from the level before.
    bias_per_gap: ClassVar[float] = 1.0
    fewest_paths: ClassVar[int] = 2 * BLOCK
    paths: int | None = None
    replications: int | None = None
    antithetic: bool = False
    sequence: str = "philox"
    budget: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._count("paths", self.fewest_paths, 5 * 10**11)
        self._count("replications", 1, 10**6)
        self._flag("antithetic")
        self._number("budget", 1, 1e18)
        require_choice("sequence", self.sequence, ["auto", "philox", "sobol"])
        if self.sequence == "sobol" and self.device == "cuda":
            raise InputError('sequence = "sobol" is not made on a GPU; drop it, or use device = "cpu"')

    def drawn_blocks(self, blocks: int) -> int:
        """Round a number of blocks up to one that the sequence of random numbers allows."""
        return balanced_blocks(blocks) if self.sequence == "sobol" else blocks

    def stream(self, seed: int, use: int, forward: ForwardScheme) -> Draws:
        """The random numbers of paths that train a fit, or that are not refined."""
        stream = Stream(seed, use, self.antithetic)
        return SobolPoints(stream, forward.times, len(forward.start)) if self.sequence == "sobol" else stream

    def families(self, simulation: Simulation, seed: int, times: Array | None = None) -> list[Family]:
        """The kinds of fit to try, the cheapest first. `times` is one grid for all levels, in place of their own."""
        raise NotImplementedError

    @property
    def branch_pairs(self) -> int:
        """The antithetic pairs of successors (branches) at each step of a fresh path, or 0 to let each level choose."""
        return 0

    def fixed(self) -> tuple[str, ...]:
        """The sources of bias that the options keep from being refined."""
        return ("time",) if self.steps is not None else ()

    def biases(self, simulation: Simulation) -> tuple[str, ...]:
        """The sources of bias that the method has on this problem."""
        return biases_of(simulation)

    def defaults(self, problem: Problem) -> Defaults:
        return DEFAULTS

    def restored_surface(self, problem: Problem, arrays: Mapping[str, Any]) -> Surface | None:
        return restored_surface(self.families(problem.equation.derived(Simulation), 0), arrays)

    def estimate(self, problem: Problem, goal: Goal, seed: int) -> Estimate:
        solver = Solver(
            families=lambda moved, times: self.families(moved, seed, times),
            plan=lambda moved: self._solved(moved, goal, seed).plan,
        )
        with one_thread():
            return _estimate_of(self._solved(problem, goal, seed), solver)

    def _solved(self, problem: Problem, goal: Goal, seed: int) -> FinishedSolve:
        request = Request(self, problem, seed, family=0, level=0)
        if self.paths is not None or not self.estimate_error:
            return self._on_given_sizes(request)
        return self._refined(request, goal)

    def _on_given_sizes(self, request: Request) -> FinishedSolve:
        """Run one level of the given sizes. Its error is that of sampling only."""
        simulation = request.problem.equation.derived(Simulation)
        # Without a driver the fit only decides the exercise, so its noise is of second order and one fit will do.
        single = (simulation.linear and self.sequence != "sobol") or not self.estimate_error
        count = self.replications or (1 if single else LEAST_REPLICATIONS)
        blocks = self.drawn_blocks(max(blocks_for((self.paths or _DEFAULT_PATHS) / count), 2))
        level = SampledLevel(request._replace(blocks=blocks))
        level.extend(count)
        outcome = Conclusion({SAMPLING: math.nan})
        if self.estimate_error:  # The error of rare events takes a pilot run of its own.
            outcome = Conclusion({SAMPLING: level.noise, RARE_EVENTS: unseen_error(simulation.equation, level.paths)})
        plan = Plan(level, None, level.value, bias_per_gap=1.0, work=level.work(count), value_error=outcome.error)
        return FinishedSolve(plan, self.biases(simulation), outcome, notes=(), diagnostics={})

    def _refined(self, request: Request, goal: Goal) -> FinishedSolve:
        """Refine levels and families until the goal is met or the budget is spent."""
        selection = FamilySelection(request, goal)
        outcome = refine(selection, goal)
        best, level = selection.best, selection.best.fine
        unbounded = set(self.fixed()) if level.audit.trusted else {*self.fixed(), "basis"}
        notes = self._notes(selection)
        if not best.has_settled:
            outcome = Conclusion(outcome.parts, Status.UNMEASURED, f"{_UNSETTLED}; give more steps, or use method fd")
            unbounded.add("time")
        if blindness := selection.contradiction or _nothing_met(level):
            outcome = Conclusion(outcome.parts, Status.UNMEASURED, f"{blindness}; check the value by another method")
            unbounded.add("basis")
            notes += (blindness,)
        if band := narrow_band(level.simulation, len(level.design.times) - 1):
            outcome = band.allowed_for(outcome, goal)
            unbounded.add("time")
            notes += (band.note,)
        else:  # A pilot passes over a narrow band, and so does not know what the paths can be paid.
            require_no_divergence(request.problem, level.value, best.error)
        omits = tuple(source for source in self.biases(level.simulation) if source in unbounded)
        work = sum(each.spent for each in selection.tried)
        plan = Plan(level, best.coarse, best.value, best.bias_per_gap, work, outcome.error)
        bias = math.hypot(best.extrapolation.remainder, best.value - level.value, level.audit.error)
        return FinishedSolve(plan, omits, outcome, notes, selection.diagnostics(), bias=bias)

    def _notes(self, selection: FamilySelection) -> tuple[str, ...]:
        level, notes = selection.best.fine, []
        if selection.had_choice:
            names = [*(each.family.name for each in selection.tried), *selection.failures]
            others = " and ".join(name for name in names if name != level.family.name)
            chosen = f"the audit chose the {level.family.name} fit"
            notes.append(f"{chosen} over {others}" if others else chosen)
        if level.sampler.drifted and self.device != "cpu":
            notes.append("the driver's drift is strong, so the fresh paths followed it on the CPU")
        if not level.audit.trusted:
            notes.append(UNTRUSTED)
        return tuple(notes)


def _nothing_met(level: SampledLevel) -> str:
    """A warning if all paths were paid alike, though the driver's drift could lead to states that pay otherwise."""
    equation = level.simulation.equation
    if level.path_deviation or equation.derived(payments).deviation:
        return ""
    if "x" not in equation.terminal.variables or drift_reach(equation) < FAR_DRIFT:
        return ""
    return "all paths were paid the same, but the driver's drift could lead to states that pay otherwise"


def _z_of(plan: Plan, delta: Array) -> Array:
    """Z = sigma^T delta at the start. If an entry of delta that it needs is unknown, Z comes from the first step."""
    simulation = plan.simulation
    sigma = simulation.sigma(0.0, simulation.equation.dynamics.start)
    has_noise = sigma.any(axis=1)
    # Beside a barrier, the first step is then no better.
    if np.isfinite(delta[has_noise]).all() or (simulation.bridge and np.isnan(delta).all()):
        return np.asarray(sigma[has_noise].T @ delta[has_noise])
    _, z, _ = simulation.at_least_payoff(plan.waiting, plan.fine.z)
    return z


def _estimate_of(solved: FinishedSolve, solver: Solver) -> Estimate:
    """Assemble the estimate, by applying any exercise or payment at t = 0 to the continuation value `plan.waiting`."""
    plan, level, simulation = solved.plan, solved.plan.fine, solved.plan.simulation
    delta, delta_error = simulation.delta_at_start(plan.waiting, plan.value_error, *delta_of(plan))
    driver_parts = level.driver_parts(_DRIVER_PART_SHARE * plan.work) + level.audit.correction
    return Estimate(
        value=simulation.at_start(plan.waiting).value,
        **solved.outcome.fields(),
        sources=SOURCES,
        omits=solved.omits,
        z=_z_of(plan, delta),
        delta=delta,
        delta_error=delta_error,
        differentiate=functools.partial(differentiate, plan, solver),
        notes=solved.notes,
        diagnostics={
            "fit": level.family.name,
            **level.design.sizes,
            "paths": level.paths,
            "replications": level.fits.count if level.fits.shared else len(level.replicas),
            "sequence": "sobol" if level.is_sobol else "philox",
            "driver_part": float(driver_parts.mean()),
            "driver_part_error": half_width(driver_parts) + solved.bias if len(driver_parts) > 1 else math.nan,
            **solved.diagnostics,
        },
        surface=fitted_surface(level.family, level.design.times, lambda: level.fits.first().regressor),
    )

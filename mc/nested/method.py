"""The method `nested`: its options, its plan, and its error."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from fdbsde.errors import InputError
from fdbsde.formulas.tree import Array
from fdbsde.problem import features
from fdbsde.problem.statement import Problem
from fdbsde.runtime.cluster import bound, distribute
from fdbsde.runtime.progress import counted
from fdbsde.runtime.threads import parallel_map
from fdbsde.solving.solution import Solution
from fdbsde.solving.support import Declaration, fully
from fdbsde.studies.exposure import Risk

from ..engine.devices import Sampled
from ..engine.philox import Stream, fresh_seed, purpose
from ..engine.sampling import FRESH, INNER
from ..engine.simulation import Simulation
from ..engine.taming import require_no_divergence
from ..engine.unseen import unseen_error
from ..refinement.levels import half_width
from ..refinement.method import SOURCES
from ..refinement.planning import BUDGET, DEFAULT_RELATIVE_ERROR, time_factor
from .audit import Audited, fit_error
from .clouds import Clouds
from .coarse import MOST_DEGREE
from .control import controlled_horizons, learn_to, refined_times
from .estimates import Estimates, estimates, running_cost
from .learning import MOST_STEPS, Choices, Layers, TooCoarse
from .risk import study
from .scenarios import Scenarios, simulate

# The levels of the random streams.
MAIN, ROUGH, PILOT, PILOT_FINER, HORIZONS = range(5)
_DEFAULT_STEPS, _DEFAULT_ROUNDS, _LEAST_OUTER, _LOCAL_BINS, _DENSE = 8, 5, 256, 4, 16
# In 100 dimensions; fewer get less in proportion to the work of a path.
_DEFAULT_BUDGET = 1.2e10
_LOW = "the value is that of the learned exercise rule, and so errs low; method bounds gives an upper estimate too"


class Plan(NamedTuple):
    """A grid, and for each of its times the index of the horizon."""

    times: Array
    horizons: list[int]
    choices: Choices
    explained: float

    @property
    def looks_ahead(self) -> bool:
        """Whether a value at one time is learned with the help of its own outer path's future."""
        return self.choices.anchor or min(self.horizons) < len(self.horizons)


@dataclass(frozen=True, kw_only=True)
class Nested(Sampled):
    """Local regressions on inner paths around each outer path, with no global basis.

    Parameters
    ----------
    steps : int, optional
        Equal steps. By default 8, which are then refined.
    paths, inner : int, optional
        Outer paths, and inner ones for each regression. With `paths` the error is that of sampling only.
    degree : int, default 4
        Of the polynomial along the slope. 1 is the paper's linear regression, and is what Euler models get.
    refinements : int, optional
        The most halvings of the steps: 5 by default, and none if `steps` is given.
    bias_control : bool, default True
        Whether a pilot run chooses the horizons of the regressions.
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
    }
    reaches_any_tolerance: ClassVar[bool] = False
    paths: int | None = None
    inner: int | None = None
    degree: int = 4
    refinements: int | None = None
    bias_control: bool = True
    horizon: int | None = None
    variance_adjustment: bool = False
    localised: bool = False
    anchor: bool = False
    explained: float = 1.0
    reduce_variance: bool = True
    budget: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._count("steps", 1, MOST_STEPS)
        self._count("paths", 4, 10**7)
        self._count("inner", 2, 10**7)
        self._count("degree", 1, MOST_DEGREE)
        self._count("refinements", 0, 10)
        self._count("horizon", 2, MOST_STEPS)
        self._number("explained", 0.01, 1)
        self._number("budget", 1, 1e18)
        for flag in ("bias_control", "variance_adjustment", "localised", "anchor", "reduce_variance"):
            self._flag(flag)

    def unmet_proviso(self, problem: Problem) -> str | None:
        if len(problem.equation.exercise_dates) >= MOST_STEPS:
            return f"takes fewer than {MOST_STEPS} exercise dates"
        if "grad" in problem.equation.driver.variables:
            simulation = problem.equation.derived(Simulation)
            if not simulation.linear and not simulation.has_regular_diffusion():
                return "sees grad u only along the noise, and so needs a regular diffusion for this driver"
        return None

    def choices(self, d: int) -> Choices:
        inner = self.inner or 128 * max(2, math.ceil(d / 12.5))
        bins = self.variance_adjustment * (_LOCAL_BINS if self.localised else 1)
        return Choices(inner + inner % 2, self.degree, self.anchor, bins, self.reduce_variance, self.processor)

    def group_size(self, d: int, choices: Choices, paths: int | None) -> int:
        """Outer paths that learn together: enough to keep a pass in compiled code, and to adjust variances."""
        size = min(max(2**21 // (choices.inner * (d + 8)), 128 if choices.variance_bins else 16), 512)
        return math.ceil(paths / max(math.ceil(paths / size), 1 + (not choices.variance_bins))) if paths else size

    def plan(self, simulation: Simulation, seed: int, tolerance: float | None, budget: float, usual: int) -> Plan:
        """The grid and the horizons, chosen on paths that the result does not use."""
        periods, choices = simulation.periods, self.choices(simulation.d)
        steps = self.steps or periods * max(math.ceil(usual / periods), 1 if simulation.exact_in_time else 2)
        times = simulation.times(steps, graded=False, least=0 if self.steps else 2)
        steps, count = len(times) - 1, min(max(2400 // (simulation.d + 8), 32), 256)
        if steps > MOST_STEPS:
            raise InputError(f"nested would take {steps} steps for these dates; give at most {MOST_STEPS} as steps")

        def prepared(grid: Array, level: int, many: int, outer: Scenarios | None = None) -> Layers:
            clouds, stream = Clouds(simulation, grid, self.explained), Stream(seed, purpose(INNER, level, len(grid)))
            outer = outer or simulate(clouds.forward, Stream(seed, purpose(FRESH, level, len(grid))), many)
            return Layers(
                clouds, outer.on(grid), stream, choices._replace(inner=min(choices.inner, 1024), anchor=False)
            )

        def learned(rough: Array, finer: Array) -> tuple[Layers, Layers]:
            second = prepared(finer, PILOT_FINER, count)
            first, _ = parallel_map(learn_to, [prepared(rough, PILOT, count, second.scenarios), second])
            return first, second

        sample = prepared(times, HORIZONS, 256).fine[steps].y
        allowed = (tolerance or DEFAULT_RELATIVE_ERROR * max(abs(sample.mean()), sample.std())) / 2
        rounds = (0 if self.steps else _DEFAULT_ROUNDS) if self.refinements is None else self.refinements
        most = max(steps for steps in range(MOST_STEPS) if _LEAST_OUTER * _work(simulation, steps, choices) <= budget)
        times = refined_times(times, 0 if simulation.exact_in_time else rounds, most, allowed, learned)
        last, unbiased = len(times) - 1, simulation.linear and simulation.payoff is None and not self.anchor
        if self.horizon or not self.bias_control or unbiased or last <= 2:
            return Plan(times, [min(j + (self.horizon or last), last) for j in range(last)], choices, self.explained)
        bins = _LOCAL_BINS if self.localised else 1
        plain = learn_to(prepared(times, HORIZONS, count * bins))
        trial = Layers(plain.clouds, plain.scenarios, plain.stream, plain.choices._replace(anchor=self.anchor))
        return Plan(times, controlled_horizons(trial, plain, allowed, bins), choices, self.explained)

    def risk(
        self, problem: Problem, level: float, period: float, dates: int, functional: Any, seed: int | None
    ) -> Risk:
        return study(self, problem, level, period, dates, functional, seed)

    def run(self, problem: Problem, tol: float | None, seed: int | None) -> Solution:
        settings = self.options() | {"seed": (seed := fresh_seed() if seed is None else seed)}
        if problem.equation.maturity == 0:
            return super().run(problem, tol, seed)
        simulation, d = problem.equation.derived(Simulation), problem.dimension
        budget = self.budget or (BUDGET if tol else _DEFAULT_BUDGET * (d + 8) / 108)
        usual = max(
            _DEFAULT_STEPS << simulation.equation.american, min(2 * simulation.stable_steps, 8 * _DEFAULT_STEPS)
        )
        while True:
            try:
                plans = [plan := self.plan(simulation, seed, tol, budget, usual)]
                break
            except TooCoarse:
                if self.steps or (usual := 2 * usual) > 8 * _DEFAULT_STEPS:
                    raise
        biases = ["time"] * (not simulation.exact_in_time) + ["basis"] * (
            not simulation.linear or bool(simulation.payoff)
        )
        if biases and self.estimate_error and self.paths is None:
            plans.append(_rough(simulation, plan))
        size = self.group_size(d, plan.choices, self.paths)
        works = [_work(simulation, len(each.horizons), each.choices) * (1 + each.looks_ahead) for each in plans]
        affordable, groups = int(budget / (size * sum(works))), list[list[Estimates]]()
        wanted = math.ceil(self.paths / size) if self.paths else 2 * math.ceil(_LEAST_OUTER / 2 / size)
        while True:
            jobs = range(len(groups), wanted)
            work = bound(_group, problem, plans, seed, size)
            groups += counted(distribute(self.scheduler, work, jobs), len(jobs), "nested")
            found = [Estimates(*map(np.concatenate, zip(*each, strict=True))) for each in zip(*groups, strict=True)]
            value, noise, bias, bias_noise = _judged(found)
            noise += unseen_error(simulation.equation, len(found[0].learned))
            bias, bias_noise = time_factor(simulation) * bias, time_factor(simulation) * bias_noise
            of_fit, trusted = fit_error(Audited(*found[0][-3:])) if plans[1:] else (0.0, True)
            error = noise + math.hypot(bias, bias_noise) + of_fit + 1e-13 * abs(value)
            bias += of_fit
            target = tol or DEFAULT_RELATIVE_ERROR * max(abs(value), 1e-12)
            excess = (noise + bias_noise) / max(target - bias, bias / 2)
            if self.paths or not self.estimate_error or error <= target or excess <= 1 or wanted >= affordable:
                break
            wanted = min(2 * math.ceil(wanted * min(max(excess**2, 1.25), 4) / 2), affordable)
        diagnostics = _diagnostics(plan, found[0]) | {"sampling": noise, "fit_error": of_fit}
        if plans[1:]:
            require_no_divergence(simulation.equation, value, error, "give more steps, or use method regression")
        if not trusted:  # A tolerance must not pass on an error that does not hold.
            error = max(error, 2 * target)
        if not self.paths and self.estimate_error and error > target:
            diagnostics["shortfall"] = (
                "the bias is too large; raise steps, inner or degree, or use method regression"
                if bias > target / 2
                else "raise the option budget"
            )
        value, z, delta = simulation.at_least_payoff(value, found[0].z.mean(axis=0))
        # Dates that leave no step to drop leave the error in time unmeasured.
        unmeasured = {"time": len(plans[-1].times) == len(plan.times), "basis": not (plans[1:] and trusted)}
        omits = tuple(each for each in biases if unmeasured[each]) if self.estimate_error else SOURCES
        return Solution(
            problem=problem, value=value, error=error if self.estimate_error else math.nan,
            covers=tuple(each for each in SOURCES if each not in omits), omits=omits, z=z, delta=delta,
            method=self.name, settings=settings, diagnostics=diagnostics,
            notes=(_LOW,) if simulation.payoff else (),
        )  # fmt: skip


def _rough(simulation: Simulation, plan: Plan) -> Plan:
    """Half the steps, the inner paths and the degree. The distance from it measures their bias."""
    kept = np.isin(plan.times, [0, *simulation.equation.exercise_dates, *simulation.breaks, plan.times[-1]])
    for j in range(2, len(kept) - 1):
        kept[j] |= not kept[j - 1]
    own, last = plan.choices, int(kept.sum()) - 1
    choices = own._replace(inner=max(own.inner // 4 * 2, 2), degree=(own.degree + 1) // 2, anchor=False, explicit=True)
    return Plan(plan.times[kept], [last] * last, choices, plan.explained)


def _group(problem: Problem, plans: list[Plan], seed: int, size: int, index: int) -> list[Estimates]:
    """The estimates of each plan on one group of outer paths."""
    simulation, found = problem.equation.derived(Simulation), []
    all_clouds = [Clouds(simulation, plan.times, plan.explained) for plan in plans]
    times, parts = plans[0].times, _DENSE if problem.equation.derived(running_cost) else 1
    dense = np.append((times[:-1, None] + np.diff(times)[:, None] * np.arange(parts) / parts).ravel(), times[-1])
    outer = simulate(simulation.forward(dense), Stream(seed, purpose(FRESH, MAIN, index)), size)
    for level, (clouds, plan) in enumerate(zip(all_clouds, plans, strict=True)):
        given = (clouds, outer.on(plan.times), Stream(seed, purpose(INNER, level, index)))
        plain = learn_to(Layers(*given, plan.choices._replace(anchor=False)))
        controlled = learn_to(Layers(*given, plan.choices), plan.horizons) if plan.looks_ahead else plain
        found.append(estimates(plain, controlled, outer.every(min(parts, 1 + level))))
    return found


def _work(simulation: Simulation, steps: int, choices: Choices) -> float:
    """Of one outer path, in coordinates of path steps. An Euler cloud is walked step by step, and twice."""
    walked = 1 if simulation.gaussian else 2 + 2 * steps / 3
    return (
        steps * (steps + 3) / 2 * walked * choices.inner * (simulation.d + 8) * (1 + bool(simulation.equation.margin))
    )


def _controlled(samples: Array, control: Array) -> Array:
    """Samples with the same mean and less variance, given a control of mean 0."""
    centred = control - control.mean()
    return samples - control * (samples * centred).sum() / ((centred**2).sum() + 1e-300)


def _standing_out(samples: Array) -> float:
    """The share of a correction to apply, which is none of one that is lost in its noise (James and Stein, 1961)."""
    size, noise = abs(float(samples.mean())), half_width(samples)
    return 1 - (noise / size) ** 2 if size > noise else 0.0


def _judged(found: list[Estimates]) -> tuple[float, float, float, float]:
    """The value and its sampling error; and with a rough level, the bias and the sampling error of that."""
    # Newton's correction shows what the driver makes of the errors in y and z, and counts as bias in full.
    newton = [_controlled(each.corrected - each.summed, each.control) for each in found]
    share, learned = _standing_out(newton[0]), found[0].plain
    values = [_controlled(each.summed, each.control) + share * own for each, own in zip(found, newton, strict=True)]
    withheld = (1 - _standing_out(values[0] - learned)) * float(np.mean(values[0] - learned))
    value, noise = float(values[0].mean()) - withheld, half_width(values[0]) + abs(withheld)
    if len(found) == 1:
        return value, noise, 0.0, 0.0
    gaps = (newton[0], values[0] - values[1])
    return value, noise, sum(abs(float(gap.mean())) for gap in gaps), math.hypot(*map(half_width, gaps))


def _diagnostics(plan: Plan, found: Estimates) -> dict[str, Any]:
    return {
        "learned": float(found.learned.mean()),
        "learned_error": half_width(found.learned),
        "simulated": float(found.simulated.mean()),
        "simulated_error": half_width(found.simulated),
        "steps": len(plan.horizons),
        "paths": len(found.learned),
        "inner": plan.choices.inner,
        "times": plan.times,
        "horizons": plan.times[plan.horizons],
        "bias": found.defects.mean(axis=0),
        "bias_error": np.array([half_width(each) for each in found.defects.T]),
    }

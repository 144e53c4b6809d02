"""The outer paths of one solve, learned in independent groups, and the tasks that lessen their error."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fdbsde.problem import Problem
from fdbsde.runtime import bound, counted
from fdbsde.solving import Goal

from ..engine.philox import Stream, purpose
from ..engine.sampling import FRESH, INNER
from ..engine.simulation import Simulation
from ..engine.taming import payments
from ..refinement.biases import biases_of, has_half_order
from ..refinement.confidence import grown
from ..refinement.error_parts import SAMPLING, TIME_STEPS
from ..refinement.loop import NO_VALUE_YET, Assessment, Impasse, Task
from .bias_control import learn_to
from .clouds import Clouds
from .error import measured_value, sampled_value
from .estimates import PaperEstimates, PathEstimates, estimates, paper_estimates
from .learning import ImplicitStepError, NestedLayers
from .options import NestedOptions
from .plan import LEAST_OUTER, MAIN, MOST_FIRST_STEPS, ROUGH, NestedPlan, rough_plan, usual_work
from .regressions import MOST_STEPS
from .residuals import running_cost
from .scenarios import Scenarios, simulate
from .sizes import Forecast, Growth, Rates, best_of, forecasts

# Empirical: outer paths sum a running cost over so many parts of each step.
_PARTS_OF_STEP = 16
# The fewest outer paths of a plan that no other will follow, unless `paths` is given.
_LEAST_UNMEASURED = 256
# A forecast looks so many doublings of a size ahead, and a new plan takes at most the second number of them.
_FORESEEN_DOUBLINGS, _DOUBLINGS_AT_ONCE = 6, 2
# Without a tolerance, the rest of the budget is spent only if it would bring the error below this share.
_WORTH_THE_WORK = 0.85
# A bias of the steps beyond this share of the scale is worth more than the usual work.
_LARGE_BIAS = 0.02
# A new plan starts with this share of the outer paths that are foreseen for it.
_FIRST_SHARE = 0.25
_TOO_BIASED = Impasse("the bias is too large; raise steps, inner or degree, or use method regression")
_NOT_WORTH_IT = Impasse("the sampling error needs more work; give tol, or raise the option budget")


class _Group(NamedTuple):
    """The estimates on some outer paths: the paper's, and ours on each plan."""

    paper: PaperEstimates
    main: PathEstimates
    rough: PathEstimates | None = None


def _learn_group(problem: Problem, plans: list[NestedPlan], seed: int, size: int, index: int) -> _Group:
    """Learn the main plan, and the rough one if there is one, on one group of outer paths."""
    simulation, plan = problem.equation.derived(Simulation), plans[0]
    parts, times = _PARTS_OF_STEP if problem.equation.derived(running_cost) else 1, plan.times
    dense = np.append((times[:-1, None] + np.diff(times)[:, None] * np.arange(parts) / parts).ravel(), times[-1])
    outer = simulate(simulation.forward(dense), Stream(seed, purpose(FRESH, MAIN, index)), size)
    plain = controlled = learn_to(plan.layers(simulation, outer, Stream(seed, purpose(INNER, MAIN, index))))
    if plan.looks_ahead:
        clouds, choices = Clouds(simulation, times, plan.explained), plan.choices._replace(in_halves=False)
        controlled = learn_to(NestedLayers(clouds, plain.scenarios, plain.stream, choices), plan.horizons)
    group = _Group(paper_estimates(controlled, plain), estimates(plain, outer))
    if len(plans) == 1:
        return group
    rough = learn_to(plans[1].layers(simulation, outer, Stream(seed, purpose(INNER, ROUGH, index))))
    # The rough plan also sums the running cost half as finely.
    stride = 2 if parts > 1 else 1
    return group._replace(rough=estimates(rough, Scenarios(*(each[::stride] for each in outer))))


def _joined(groups: list[_Group]) -> _Group:
    by_kind = (kind for kind in zip(*groups, strict=True) if kind[0] is not None)
    return _Group(*(type(kind[0])(*map(np.concatenate, zip(*kind, strict=True))) for kind in by_kind))


class OuterPaths:
    """The groups of outer paths of the present `plan`, as a `Refinable`.

    `extend` sets the `result`, and the estimates `paper`, `main` and `rough`. If the solve `measures` its bias, a task
    may replace the plan by a larger one, which starts again with new outer paths.
    """

    def __init__(self, options: NestedOptions, problem: Problem, plan: NestedPlan, goal: Goal, seed: int) -> None:
        self._options, self._problem, self._goal, self._seed = options, problem, goal, seed
        self._simulation = problem.equation.derived(Simulation)
        self.measures = options.estimate_error and options.paths is None and bool(biases_of(self._simulation))
        self._halvings_left = options.most_halvings(self._simulation)
        self._spent, self._first_index, self._had_large_bias = 0.0, 0, False
        self._groups: list[_Group] = []
        self._adopt(plan)

    def _plans(self, plan: NestedPlan) -> list[NestedPlan]:
        """The plan, and then its rough one if that can measure the bias of the steps."""
        rough = rough_plan(self._simulation, plan)
        has_rough = self.measures and not self._simulation.exact_in_time and len(rough.times) < len(plan.times)
        return [plan, rough] if has_rough else [plan]

    def _path_work(self, plan: NestedPlan) -> float:
        return sum(each.work(self._simulation) for each in self._plans(plan))

    def _adopt(self, plan: NestedPlan) -> None:
        self._first_index += len(self._groups)
        self.plan, self._groups, paths = plan, [], self._options.paths
        if self.measures:
            self._size = plan.group_size(self._simulation)
        else:
            self._size = self._options.group_size(self._problem.dimension, plan.choices, paths)
        fewest = LEAST_OUTER if self.measures else _LEAST_UNMEASURED
        self.first_count = math.ceil(paths / self._size) if paths else self._count_for(fewest)
        self._recipe = bound(_learn_group, self._problem, self._plans(plan), self._seed, self._size)
        self._group_work = self._size * self._path_work(plan)

    def _count_for(self, paths: float) -> int:
        """An even count of groups with at least so many outer paths."""
        return 2 * math.ceil(paths / 2 / self._size)

    def extend(self, count: int) -> None:
        """Add groups of outer paths until there are `count`. Steps too long for the implicit equation are halved."""
        jobs = range(self._first_index + len(self._groups), self._first_index + count)
        self._spent += len(jobs) * self._group_work
        try:
            groups = self._options.processor.distribute(self._options.scheduler, self._recipe, jobs)
            self._groups += counted(groups, len(jobs), "nested")
        except ImplicitStepError:
            if self._options.steps or self._options.paths or 2 * len(self.plan.horizons) > MOST_FIRST_STEPS:
                raise
            self._adopt(self._grown_plan(Growth(halvings=1)))
            self.extend(self.first_count)
            return
        self.paper, self.main, self.rough = _joined(self._groups)
        if self.measures:
            self.result = result = measured_value(self._simulation, self.main, self.rough)
            scale = max(abs(result.value), self._problem.equation.derived(payments).deviation)
            self._had_large_bias |= result.parts[TIME_STEPS] > max(_LARGE_BIAS * scale, result.noise)
        else:
            self.result = sampled_value(self._simulation, self.main)

    def assessment(self) -> Assessment:
        if not self._groups:
            return NO_VALUE_YET
        return Assessment(self.result.parts, self.result.value, self.result.trusted)

    def tasks(self, target: float) -> Iterator[Task | Impasse]:
        """Offer the growth that is foreseen to meet the target soonest, or to come nearest within the budget."""
        if not self._groups:
            yield self._more_paths(self.first_count)._replace(required=True)
            return
        found, left, error = self._forecasts(), self._work_left(), self.assessment().error
        best, needed = best_of(found, target, left), min(each.work_for(target) for each in found)
        helps = best.error_within(left) <= max(target, _WORTH_THE_WORK * error)
        is_only_untrusted, is_too_biased = error <= target, math.isinf(needed) and best.bias > error / 2
        if is_only_untrusted or (is_too_biased and (self._goal.tol or not helps)):
            yield _TOO_BIASED
        elif not (self._goal.tol or helps):
            yield _NOT_WORTH_IT
        else:
            task = self._larger_plan(best, target, left) if any(best.growth) else self._grown_sample(best, target, left)
            for_noise = self._spent * (self.result.parts[SAMPLING] / target) ** 2
            yield task._replace(least_work=for_noise if math.isinf(needed) else self._spent + needed)

    def _work_left(self) -> float:
        """What is left of the budget; or of the usual work, unless the user set a goal or the steps' bias was large."""
        goal = self._goal
        if goal.tol or goal.given_budget or not self.measures or self._had_large_bias:
            return goal.budget - self._spent
        return min(goal.budget, usual_work(self._simulation)) - self._spent

    def _grown_plan(self, growth: Growth) -> NestedPlan:
        return self.plan.grown(growth.halvings, growth.doublings, self._options.horizon)

    def _forecasts(self) -> list[Forecast]:
        """A forecast for each plan that the options allow, with the present one first."""
        simulation, steps = self._simulation, len(self.plan.horizons)
        most_halvings = min(self._halvings_left, _FORESEEN_DOUBLINGS, int(math.log2(MOST_STEPS / steps)))
        halvings = range(1 + (most_halvings if self.rough is not None else 0))
        doublings = range(1 + (_FORESEEN_DOUBLINGS if self.measures and not self._options.inner else 0))
        is_second_order = simulation.payoff is None and not simulation.grids.sharp_in_x
        order = 0.5 if has_half_order(simulation) else 1.5 if is_second_order else 1.0
        rates = Rates(order, inner_helps=not self.plan.on_line(simulation))
        growths = itertools.starmap(Growth, itertools.product(halvings, doublings))
        paths = len(self.main.plain)
        return forecasts(self.result, paths, rates, growths, lambda each: self._path_work(self._grown_plan(each)))

    def _more_paths(self, count: int) -> Task:
        work = (count - len(self._groups)) * self._group_work
        return Task("the sampling error", work, functools.partial(self.extend, count), self._spent)

    def _grown_sample(self, present: Forecast, target: float, work_left: float) -> Task:
        """More outer paths of the present plan. The last growth takes the work that is left."""
        count = len(self._groups)
        wanted = grown(count, math.sqrt(present.paths_for(target) / present.done))
        affordable = count + int(work_left / self._group_work)
        return self._more_paths(min(wanted, affordable) if affordable > count else wanted)

    def _larger_plan(self, forecast: Forecast, target: float, work_left: float) -> Task:
        """A step toward the plan of the forecast, with a first share of its outer paths."""
        growth = Growth(*(min(each, _DOUBLINGS_AT_ONCE) for each in forecast.growth))
        foreseen = min(forecast.paths_for(target), forecast.paths_within(work_left))
        plan, paths = self._grown_plan(growth), max(_FIRST_SHARE * foreseen, LEAST_OUTER)

        def run() -> None:
            self._halvings_left -= growth.halvings
            self._adopt(plan)
            self.extend(self._count_for(paths))

        cause = "the error of the time steps" if growth.halvings else "the error of the inner paths"
        return Task(cause, paths * self._path_work(plan), run, self._spent)

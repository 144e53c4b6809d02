"""The value of `nested` and its error, from groups of outer paths, and whether more of them would help.

    error = noise + sqrt(bias^2 + its noise^2) + the driver's gap + the dual gap.

The bias is a multiple of Newton's correction plus the distance from a rough plan on the same outer paths.
A plan is a run's grid and sizes, and the rough one has about half the steps, the inner paths and the degree. Newton's
correction is the first-order effect of the fit's errors in y and z through the driver. The driver's gap estimates the
second-order effect, and the dual gap bounds what the learned exercise policy loses. `estimates` computes these three.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fdbsde.formulas import Array
from fdbsde.problem import Problem
from fdbsde.runtime import bound, counted

from ..audit.gaps import drift_distance
from ..engine.philox import Stream, purpose
from ..engine.sampling import FRESH, INNER
from ..engine.simulation import Simulation
from ..engine.unseen import unseen_error
from ..refinement.biases import time_factor
from ..refinement.confidence import grown, half_width, james_stein_share, rounding_allowance
from ..refinement.error_parts import EXERCISE_POLICY, FIT, RARE_EVENTS, SAMPLING, TIME_STEPS, ErrorParts, in_quadrature
from ..refinement.loop import NO_VALUE_YET, Assessment, Impasse, Task
from .bias_control import learn_to
from .clouds import Clouds
from .estimates import PathEstimates, estimates, running_cost
from .learning import NestedLayers
from .options import NestedOptions
from .plan import LEAST_OUTER, MAIN, ROUGH, NestedPlan
from .scenarios import Scenarios, simulate

# Empirical: outer paths sum a running cost over so many parts of each step.
_PARTS_OF_STEP = 16
# Keeps 0 / 0 out of the coefficient of a control that is constant.
_TINY = 1e-300
_TOO_BIASED = Impasse("the bias is too large; raise steps, inner or degree, or use method regression")


class CorrectedValue(NamedTuple):
    """A value and the parts of its error, with the sums that say whether more outer paths would help."""

    value: float
    parts: ErrorParts
    sampling: float  # The noise of the value alone.
    noise: float  # All that more outer paths lessen.
    plan_bias: float = 0.0  # The bias in the formula above.
    of_fit: float = 0.0  # The driver's gap plus the dual gap.
    trusted: bool = True  # Whether the fit is good enough for those gaps to hold.


def _controlled(samples: Array, control: Array) -> Array:
    """Samples with the same mean and less variance, given a control of mean 0."""
    centred = control - control.mean()
    return samples - control * (samples * centred).sum() / ((centred**2).sum() + _TINY)


def _share_to_apply(corrections: Array) -> float:
    """The James-Stein share of the mean correction: near 1 if it is well beyond its noise, and 0 if within it."""
    return james_stein_share(float(corrections.mean()) ** 2, half_width(corrections) ** 2)


def _newton_corrections(found: PathEstimates) -> Array:
    """What the driver makes of the errors in y and z, by outer path."""
    return _controlled(found.corrected - found.summed, found.control)


def corrected_value(simulation: Simulation, main: PathEstimates, rough: PathEstimates | None = None) -> CorrectedValue:
    """Correct the learned value by its residuals and by Newton's step. Without `rough`, only noise is measured.

    By outer path, `plain` is the learned value, `summed` adds the BSDE's residuals, and `corrected` weighs them as
    Newton's step does. A correction is applied by its James-Stein share, which is near 0 if it is mostly noise.
    `time_factor` turns a distance between two plans into a bound on the bias of the finer one.
    """
    newton = _newton_corrections(main)
    share = _share_to_apply(newton)
    values = _controlled(main.summed, main.control) + share * newton
    # The learned value is kept as far as the change from it is lost in noise, and what is withheld counts as error.
    changes = values - main.plain
    withheld = (1 - _share_to_apply(changes)) * float(np.mean(changes))
    value = float(values.mean()) - withheld
    sampling, rare = half_width(values) + abs(withheld), unseen_error(simulation.equation, len(values))
    parts = {SAMPLING: sampling + rounding_allowance(value), RARE_EVENTS: rare}
    if rough is None:
        return CorrectedValue(value, parts, sampling, sampling + rare)
    distances = values - _controlled(rough.summed, rough.control) - share * _newton_corrections(rough)
    factor = time_factor(simulation)
    step_bias, bias_noise = factor * abs(float(distances.mean())), factor * half_width(distances)
    bias = factor * abs(float(newton.mean())) + step_bias
    by_bias, by_noise = in_quadrature(bias, bias_noise)
    by_steps = by_bias * (step_bias / bias) if bias else 0.0
    # The residuals still hold the error of hedging in discrete time, which is margin enough on the driver's gap.
    driver_gap, dual_gap = float(main.driver_gap.mean()), max(float(main.dual_gap.mean()), 0.0)
    parts[SAMPLING] += by_noise
    parts |= {TIME_STEPS: by_steps, FIT: by_bias - by_steps + driver_gap, EXERCISE_POLICY: dual_gap}
    trusted = drift_distance(driver_gap, math.sqrt(main.variance.mean())) < 1
    return CorrectedValue(value, parts, sampling, sampling + rare + bias_noise, bias, driver_gap + dual_gap, trusted)


def _learn_group(problem: Problem, plans: list[NestedPlan], seed: int, size: int, index: int) -> list[PathEstimates]:
    """The estimates of the main plan, and of the rough one if there is one, on one group of outer paths."""
    simulation, times = problem.equation.derived(Simulation), plans[0].times
    parts = _PARTS_OF_STEP if problem.equation.derived(running_cost) else 1
    dense = np.append((times[:-1, None] + np.diff(times)[:, None] * np.arange(parts) / parts).ravel(), times[-1])
    outer = simulate(simulation.forward(dense), Stream(seed, purpose(FRESH, MAIN, index)), size)
    by_plan = []
    for level, plan in zip((MAIN, ROUGH), plans, strict=False):
        clouds, scenarios = Clouds(simulation, plan.times, plan.explained), outer.on(plan.times)
        stream = Stream(seed, purpose(INNER, level, index))
        plain = controlled = learn_to(NestedLayers(clouds, scenarios, stream, plan.choices._replace(anchor=False)))
        if plan.looks_ahead:
            controlled = learn_to(NestedLayers(clouds, scenarios, stream, plan.choices), plan.horizons)
        # The rough plan also sums the running cost half as finely.
        stride = 2 if level == ROUGH and parts > 1 else 1
        by_plan.append(estimates(plain, controlled, Scenarios(*(each[::stride] for each in outer))))
    return by_plan


def _joined(groups: tuple[PathEstimates, ...]) -> PathEstimates:
    return PathEstimates(*map(np.concatenate, zip(*groups, strict=True)))


class OuterPaths:
    """The groups of outer paths, as a `Refinable`. `extend` sets `result`, and the estimates `main` and `rough`.

    `plans` has the main plan, and then the rough one if the bias is measured.
    """

    def __init__(
        self, options: NestedOptions, problem: Problem, plans: list[NestedPlan], budget: float, seed: int
    ) -> None:
        self._options, self._simulation = options, problem.equation.derived(Simulation)
        size = options.group_size(problem.dimension, plans[0].choices, options.paths)
        self.first_count = math.ceil(options.paths / size) if options.paths else 2 * math.ceil(LEAST_OUTER / 2 / size)
        self._recipe = bound(_learn_group, problem, plans, seed, size)
        self._group_work = size * sum(plan.work(self._simulation) for plan in plans)
        self._affordable = int(budget / self._group_work)
        self._groups: list[list[PathEstimates]] = []

    def extend(self, count: int) -> None:
        """Add groups of outer paths until there are `count`."""
        jobs = range(len(self._groups), count)
        groups = self._options.processor.distribute(self._options.scheduler, self._recipe, jobs)
        self._groups += counted(groups, len(jobs), "nested")
        self.main, *others = (_joined(groups) for groups in zip(*self._groups, strict=True))
        self.rough = others[0] if others else None
        self.result = corrected_value(self._simulation, self.main, self.rough)

    def assessment(self) -> Assessment:
        if not self._groups:
            return NO_VALUE_YET
        return Assessment(self.result.parts, self.result.value, self.result.trusted)

    def tasks(self, target: float) -> Iterator[Task | Impasse]:
        """More outer paths lessen only the noise, which is not worth bringing far below the bias."""
        if not self._groups:
            yield self._growth_to(self.first_count)._replace(required=True)
            return
        result, count = self.result, len(self._groups)
        bias = result.plan_bias + result.of_fit
        excess = result.noise / max(target - bias, bias / 2)
        too_noisy = self.assessment().error > target and excess > 1
        if too_noisy:
            wanted = grown(count, excess)
            # The last growth takes what is left of the budget.
            task = self._growth_to(min(wanted, self._affordable) if count < self._affordable else wanted)
            over_target = result.sampling / target
            yield task._replace(least_work=task.spent * over_target * over_target)
        if not too_noisy or bias > target / 2:
            yield _TOO_BIASED

    def _growth_to(self, count: int) -> Task:
        spent = len(self._groups) * self._group_work
        work = count * self._group_work - spent
        return Task("the sampling error", work, functools.partial(self.extend, count), spent)

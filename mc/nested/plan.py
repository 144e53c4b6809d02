"""The plan of a run: its grid of times and its horizons, chosen on pilot paths of its own. The sizes are empirical."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fdbsde.errors import InputError
from fdbsde.formulas import Array
from fdbsde.runtime import parallel_map
from fdbsde.solving import Goal

from ..engine.first_level import first_level_steps
from ..engine.philox import Stream, purpose
from ..engine.sampling import FRESH, INNER
from ..engine.simulation import Simulation
from .bias_control import controlled_horizons, learn_to, refined_times
from .clouds import Clouds
from .learning import ImplicitStepError, NestedLayers
from .options import NestedOptions
from .regressions import MOST_STEPS, STEP_OVERHEAD, Choices
from .scenarios import Scenarios, simulate

# The levels of the random streams.
MAIN, ROUGH, PILOT, PILOT_FINER, HORIZONS = range(5)
# The outer paths that a result has at the least, unless `paths` is given.
LEAST_OUTER = 256
# The steps before any refinement, by default and at the most; and the most halvings, by default.
_DEFAULT_STEPS, _MOST_FIRST_STEPS, _DEFAULT_REFINEMENTS = 8, 64, 5
# A pilot's outer paths: their work in one step, the fewest and the most. Then its most inner paths.
_PILOT_WORK, _FEWEST_PILOT_PATHS, _MOST_PILOT_PATHS, _MOST_PILOT_INNER = 2400, 32, 256, 1024


class NestedPlan(NamedTuple):
    """A grid, and for each of its times but the last the index of the horizon.

    `explained` is the share of the state's variance that regressions keep. Below 1, they drop principal components.
    """

    times: Array
    horizons: list[int]
    choices: Choices
    explained: float

    @property
    def looks_ahead(self) -> bool:
        """Whether a value at one time is learned with the help of its own outer path's future."""
        return self.choices.anchor or min(self.horizons) < len(self.horizons)

    def work(self, simulation: Simulation) -> float:
        """The work of one outer path. A plan that looks ahead is also learned without doing so."""
        once = _path_work(simulation, len(self.horizons), self.choices)
        return 2 * once if self.looks_ahead else once


def _path_work(simulation: Simulation, steps: int, choices: Choices) -> float:
    """The work of one outer path, in coordinates of path steps. A general model's cloud is walked in steps, twice."""
    passes = steps * (steps + 3) / 2
    walked = 1 if simulation.gaussian else 2 + 2 * steps / 3
    return passes * walked * choices.inner * (simulation.d + STEP_OVERHEAD) * len(simulation.equation.components)


def rough_plan(simulation: Simulation, plan: NestedPlan) -> NestedPlan:
    """A plan with half the steps, the inner paths and the degree. The distance from it measures their bias."""
    kept = np.isin(plan.times, [0, *simulation.equation.exercise_dates, *simulation.breaks, plan.times[-1]])
    for j in range(2, len(kept) - 1):
        # Besides the dates and breaks, keep every second time, so that no two neighbours are both dropped.
        kept[j] |= not kept[j - 1]
    main_choices, last = plan.choices, int(kept.sum()) - 1
    choices = main_choices._replace(
        inner=max(main_choices.inner // 4 * 2, 2), degree=(main_choices.degree + 1) // 2, anchor=False, explicit=True
    )
    return NestedPlan(plan.times[kept], [last] * last, choices, plan.explained)


class Planner:
    """The pilot runs of one solve."""

    def __init__(self, options: NestedOptions, simulation: Simulation, goal: Goal, seed: int) -> None:
        self._options, self._simulation, self._goal, self._seed = options, simulation, goal, seed
        self._choices = options.choices(simulation.d)
        self._paths = min(max(_PILOT_WORK // (simulation.d + STEP_OVERHEAD), _FEWEST_PILOT_PATHS), _MOST_PILOT_PATHS)

    def plan(self) -> NestedPlan:
        """Make the plan. The usual steps are first doubled until the implicit step converges."""
        simulation = self._simulation
        steps = 2 * _DEFAULT_STEPS if simulation.equation.american else _DEFAULT_STEPS
        steps = max(steps, min(2 * first_level_steps(simulation), _MOST_FIRST_STEPS))
        while True:
            try:
                return self._plan_from(self._first_times(steps))
            except ImplicitStepError:
                steps *= 2
                if self._options.steps or steps > _MOST_FIRST_STEPS:
                    raise

    def _plan_from(self, times: Array) -> NestedPlan:
        """Refine these times and choose the horizons, for a bias of half the target at the payoff's scale."""
        payoffs = self._layers(times, HORIZONS, _MOST_PILOT_PATHS).fine[len(times) - 1].y
        allowed_bias = self._goal.target(max(abs(payoffs.mean()), payoffs.std())) / 2
        times = refined_times(times, self._refinements(), self._most_steps(), allowed_bias, self._learned_on_both)
        return NestedPlan(times, self._horizons(times, allowed_bias), self._choices, self._options.explained)

    def _first_times(self, usual_steps: int) -> Array:
        """The grid before refinement: the given steps, or about `usual_steps` shared among the periods."""
        simulation, given = self._simulation, self._options.steps
        in_each_period = max(math.ceil(usual_steps / simulation.periods), 1 if simulation.exact_in_time else 2)
        times = simulation.times(given or simulation.periods * in_each_period, graded=False, least=0 if given else 2)
        if (steps := len(times) - 1) > MOST_STEPS:
            raise InputError(f"nested would take {steps} steps for these dates; give at most {MOST_STEPS} as steps")
        return times

    def _refinements(self) -> int:
        if self._simulation.exact_in_time:
            return 0
        if self._options.refinements is not None:
            return self._options.refinements
        return 0 if self._options.steps else _DEFAULT_REFINEMENTS

    def _most_steps(self) -> int:
        """The most steps for which the budget still pays for the fewest outer paths."""
        return max(
            steps
            for steps in range(MOST_STEPS)
            if LEAST_OUTER * _path_work(self._simulation, steps, self._choices) <= self._goal.budget
        )

    def _horizons(self, times: Array, allowed_bias: float) -> list[int]:
        """The horizon of each start: fixed steps ahead, maturity, or the furthest that passes the test of bias."""
        options, last = self._options, len(times) - 1
        unbiased = self._simulation.linear and self._simulation.payoff is None and not options.anchor
        if options.horizon or not options.bias_control or unbiased or last <= 2:
            return [min(j + (options.horizon or last), last) for j in range(last)]
        plain = learn_to(self._layers(times, HORIZONS, self._paths * options.bins))
        trial = NestedLayers(plain.clouds, plain.scenarios, plain.stream, plain.choices._replace(anchor=options.anchor))
        return controlled_horizons(trial, plain, allowed_bias, options.bins)

    def _learned_on_both(self, times: Array, finer_times: Array) -> tuple[NestedLayers, NestedLayers]:
        """Learn on two grids, along the same outer paths."""
        finer = self._layers(finer_times, PILOT_FINER, self._paths)
        rough = self._layers(times, PILOT, self._paths, finer.scenarios)
        rough, finer = parallel_map(learn_to, [rough, finer])
        return rough, finer

    def _layers(self, times: Array, level: int, paths: int, outer: Scenarios | None = None) -> NestedLayers:
        """A pilot's layers, not yet learned, on `outer` or else on so many new paths."""
        clouds = Clouds(self._simulation, times, self._options.explained)
        if outer is None:
            outer = simulate(clouds.forward, Stream(self._seed, purpose(FRESH, level, len(times))), paths)
        choices = self._choices._replace(inner=min(self._choices.inner, _MOST_PILOT_INNER), anchor=False)
        return NestedLayers(clouds, outer.on(times), Stream(self._seed, purpose(INNER, level, len(times))), choices)

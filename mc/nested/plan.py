"""The plan of a run: its grid of times and its horizons, chosen on pilot paths of its own. The sizes are empirical."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fdbsde.errors import InputError
from fdbsde.formulas import Array
from fdbsde.runtime import parallel_map
from fdbsde.solving import Goal

from ..engine.first_level import fewest_first_steps
from ..engine.philox import BLOCK, Stream, purpose
from ..engine.sampling import FRESH, INNER
from ..engine.simulation import Simulation
from ..fits.subspace import relevant_directions
from .bias_control import bisected, controlled_horizons, learn_to, refined_times
from .clouds import Clouds
from .learning import ImplicitStepError, NestedLayers
from .options import NestedOptions
from .polynomials import affordable_degree
from .regressions import LINE_POINTS, MOST_STEPS, STEP_OVERHEAD, Choices, is_line
from .scenarios import Scenarios, simulate
from .stored import StoredLayers, half_cloud

# The levels of the random streams.
MAIN, ROUGH, PILOT, PILOT_FINER, HORIZONS = range(5)
# The fewest outer paths of a plan whose bias is measured.
LEAST_OUTER = 128
# The steps before any refinement, by default and at the most.
_DEFAULT_STEPS, MOST_FIRST_STEPS = 8, 64
# The usual work of a solve is the first number times this power of the work of a path's step.
_USUAL_WORK, _USUAL_POWER = 6e8, 0.25
# A plan starts with twice the default steps if the usual work then pays for so many outer paths.
_AMPLE_OUTER = 768
# A pilot's outer paths: their work in one step, the fewest and the most. Then its most inner paths.
_PILOT_WORK, _FEWEST_PILOT_PATHS, _MOST_PILOT_PATHS, _MOST_PILOT_INNER = 2400, 32, 256, 1024
# A pilot whose halving would reach beyond this share of the steps leaves it to the measured error.
_LOCAL_SHARE = 0.75
# The error that the usual work reaches, as a share of the payoff's scale.
_USUAL_ERROR = 0.01
# A stored cloud has two blocks for so many coordinates. Its step takes this work, and that for each term beside it.
_STORED_COORDINATES, _STORED_WORK, _TERM_WORK = 6, 16, 5
# The work of a pass in a group whose bias is measured, and that group's fewest and most outer paths.
_PASS_WORK, _SMALLEST_GROUP, _LARGEST_GROUP = 2**20, 32, 256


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

    def _directions(self, simulation: Simulation) -> Array | None:
        is_plain = simulation.gaussian and not simulation.equation.readings
        return simulation.equation.derived(relevant_directions) if self.choices.in_halves and is_plain else None

    def _is_stored(self, simulation: Simulation) -> bool:
        return self.choices.in_halves and not simulation.gaussian

    def on_line(self, simulation: Simulation) -> bool:
        """Whether the clouds are evenly spread along the one direction that matters."""
        return is_line(self._directions(simulation), self.choices)

    def layers(self, simulation: Simulation, outer: Scenarios, stream: Stream) -> NestedLayers:
        """Layers on these outer paths that do not look ahead along them, not yet learned."""
        clouds = Clouds(simulation, self.times, self.explained, directions=self._directions(simulation))
        kind = StoredLayers if self._is_stored(simulation) else NestedLayers
        return kind(clouds, outer.on(self.times), stream, self.choices._replace(anchor=False))

    def _pass_work(self, simulation: Simulation) -> float:
        """The work of one regression on one cloud of `layers`."""
        if self._is_stored(simulation):
            half, d = half_cloud(self.choices.inner), simulation.d
            noise = 0 if simulation.diagonal else d * d
            return 2 * half * (_STORED_WORK + _TERM_WORK * d * affordable_degree(d, half, self.choices.degree) + noise)
        return (LINE_POINTS if self.on_line(simulation) else self.choices.inner) * (simulation.d + STEP_OVERHEAD)

    def work(self, simulation: Simulation) -> float:
        """The work of one outer path. A plan that looks ahead is also learned without doing so."""
        steps = len(self.horizons)
        as_in_paper = _path_work(simulation, steps, self.choices)
        if self._is_stored(simulation):
            once = steps * (steps + 1) / 2 * self._pass_work(simulation)
        elif self.choices.in_halves:
            halves = 2 * (1 if simulation.equation.american else steps / simulation.periods) * self.choices.inner
            once = steps * (steps + 5) / 2 * self._pass_work(simulation) + halves * (simulation.d + STEP_OVERHEAD)
        else:
            once = as_in_paper
        return once + as_in_paper if self.looks_ahead else once

    def group_size(self, simulation: Simulation) -> int:
        """How many outer paths learn together, if they are to measure the bias."""
        most = _LARGEST_GROUP if simulation.gaussian else _LARGEST_GROUP // 4
        least = _LARGEST_GROUP // 2 if self.choices.variance_bins else _SMALLEST_GROUP
        return max(min(int(_PASS_WORK // self._pass_work(simulation)), most), least)

    def grown(self, halvings: int, doublings: int, horizon: int | None) -> NestedPlan:
        """The plan with its steps halved and its inner paths doubled so many times."""
        times = self.times
        for _ in range(halvings):
            times = bisected(times, math.inf)
        choices = self.choices._replace(inner=self.choices.inner * 2**doublings)
        return NestedPlan(times, _fixed_horizons(times, horizon), choices, self.explained)


def usual_work(simulation: Simulation) -> float:
    """The work that a solve at its default settings takes, unless the bias of its steps asks for its whole budget."""
    return _USUAL_WORK * (simulation.d + STEP_OVERHEAD) ** _USUAL_POWER


def _fixed_horizons(times: Array, horizon: int | None) -> list[int]:
    """So many steps ahead of each start, or maturity."""
    last = len(times) - 1
    return [min(j + (horizon or last), last) for j in range(last)]


def _path_work(simulation: Simulation, steps: int, choices: Choices) -> float:
    """The work of one outer path, in coordinates of path steps. A general model's cloud is walked in steps, twice."""
    passes = steps * (steps + 3) / 2
    walked = 1 if simulation.gaussian else 2 + 2 * steps / 3
    return passes * walked * choices.inner * (simulation.d + STEP_OVERHEAD) * len(simulation.equation.components)


def rough_plan(simulation: Simulation, plan: NestedPlan) -> NestedPlan:
    """A plan with half the steps. The distance from it measures their bias."""
    kept = np.isin(plan.times, [0, *simulation.equation.exercise_dates, *simulation.breaks, plan.times[-1]])
    for j in range(2, len(kept) - 1):
        # Besides the dates and breaks, keep every second time, so that no two neighbours are both dropped.
        kept[j] |= not kept[j - 1]
    times, choices = plan.times[kept], plan.choices._replace(anchor=False, lenient=True)
    return NestedPlan(times, _fixed_horizons(times, None), choices, plan.explained)


class Planner:
    """The pilot runs of one solve."""

    def __init__(self, options: NestedOptions, simulation: Simulation, goal: Goal, seed: int) -> None:
        self._options, self._simulation, self._goal, self._seed = options, simulation, goal, seed
        self._choices = options.choices(simulation.d)
        self._in_halves = options.learns_in_halves(simulation)
        self._paths = min(max(_PILOT_WORK // (simulation.d + STEP_OVERHEAD), _FEWEST_PILOT_PATHS), _MOST_PILOT_PATHS)
        if not options.paths:
            self._paths = _FEWEST_PILOT_PATHS

    def plan(self) -> NestedPlan:
        """Make the plan. The usual steps are first doubled until the implicit step converges."""
        simulation = self._simulation
        steps = 2 * _DEFAULT_STEPS if simulation.equation.american else _DEFAULT_STEPS
        steps = max(steps, min(2 * fewest_first_steps(simulation), MOST_FIRST_STEPS))
        while True:
            try:
                return self._plan_from(self._first_times(steps)) if self._options.paths else self._first_plan(steps)
            except ImplicitStepError:
                steps *= 2
                if self._options.steps or steps > MOST_FIRST_STEPS:
                    raise

    def _plan_from(self, times: Array) -> NestedPlan:
        """Refine these times and choose the horizons, for a bias of half the target at the payoff's scale."""
        allowed_bias = self._goal.target(self._scale(times)) / 2
        times = self._refined(times, allowed_bias)
        return NestedPlan(times, self._horizons(times, allowed_bias), self._choices, self._options.explained)

    def _first_plan(self, steps: int) -> NestedPlan:
        """The plan from which the sizes grow, if `paths` is not given. Its horizons need no pilot.

        Only a driver that changes in time may need short steps near the start alone, which a pilot finds. Halving
        all steps is left to the measured error.
        """
        options, simulation, choices = self._options, self._simulation, self._choices
        if self._in_halves:
            stored_inner = 2 * BLOCK * math.ceil(simulation.d / _STORED_COORDINATES)
            inner = choices.inner if options.inner or simulation.gaussian else stored_inner
            choices = choices._replace(inner=inner, in_halves=True)

        def on(times: Array) -> NestedPlan:
            return NestedPlan(times, _fixed_horizons(times, options.horizon), choices, options.explained)

        times = self._first_times(steps, graded=self._in_halves)
        if options.most_halvings(simulation) and not options.steps and 2 * steps <= MOST_FIRST_STEPS:
            finer = self._first_times(2 * steps, graded=self._in_halves)
            if _AMPLE_OUTER * on(finer).work(simulation) <= min(self._goal.budget, usual_work(simulation)):
                times = finer
        if simulation.driver and "t" in simulation.driver.variables:
            allowed_bias = (self._goal.tol or _USUAL_ERROR * self._scale(times)) / 2
            times = self._refined(times, allowed_bias, latest=np.quantile(times, _LOCAL_SHARE))
        return on(times)

    def _scale(self, times: Array) -> float:
        """The size of the terminal payments."""
        payoffs = self._layers(times, HORIZONS, _MOST_PILOT_PATHS).fine[len(times) - 1].y
        return max(abs(payoffs.mean()), payoffs.std())

    def _refined(self, times: Array, allowed_bias: float, latest: float = math.inf) -> Array:
        rounds = self._options.most_halvings(self._simulation)
        return refined_times(times, rounds, self._most_steps(), allowed_bias, self._learned_on_both, latest)

    def _first_times(self, usual_steps: int, graded: bool = False) -> Array:
        """The grid before refinement: the given steps, or about `usual_steps` shared among the periods.

        If `graded`, the usual steps shrink toward each date, and a period has an even number of them.
        """
        simulation, given = self._simulation, self._options.steps
        in_each_period = max(math.ceil(usual_steps / simulation.periods), 1 if simulation.exact_in_time else 2)
        if graded and not simulation.exact_in_time:
            in_each_period += in_each_period % 2
        steps = given or simulation.periods * in_each_period
        times = simulation.times(steps, graded=graded and not given, least=0 if given else 2)
        if (steps := len(times) - 1) > MOST_STEPS:
            raise InputError(f"nested would take {steps} steps for these dates; give at most {MOST_STEPS} as steps")
        return times

    def _most_steps(self) -> int:
        """The most steps for which the budget still pays for a pilot's most outer paths."""
        return max(
            steps
            for steps in range(MOST_STEPS)
            if _MOST_PILOT_PATHS * _path_work(self._simulation, steps, self._choices) <= self._goal.budget
        )

    def _horizons(self, times: Array, allowed_bias: float) -> list[int]:
        """The horizon of each start: fixed steps ahead, maturity, or the furthest that passes the test of bias."""
        options, last = self._options, len(times) - 1
        unbiased = self._simulation.linear and self._simulation.payoff is None and not options.anchor
        if options.horizon or not options.bias_control or unbiased or last <= 2:
            return _fixed_horizons(times, options.horizon)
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

"""Conditional losses on each outer path (Abbas-Turki, Diallo and Pages, 2020, section 3.1).

The loss over a margin period is y(t + period) - y(t), with the first from the coarse approximation on inner paths.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from fdbsde.errors import InputError, UnsupportedError
from fdbsde.formulas import Array
from fdbsde.kernels import Formula
from fdbsde.problem import Equation, Problem
from fdbsde.runtime import bound, counted, shortage
from fdbsde.studies import Risk

from ...engine.philox import BLOCK, Stream, purpose
from ...engine.sampling import FRESH, INNER, blocks_for
from ...engine.simulation import Simulation
from ..clouds import Clouds
from ..learning import Induction, NestedLayers
from ..options import NestedOptions
from ..regressions import MOST_STEPS, Choices
from ..scenarios import Scenarios, simulate
from .bias import estimated_bias
from .contracts import ContractStudy
from .profiles import Profiles, RiskRequest, merged, tail_of, tail_samples
from .revaluation import FitRecipe, PooledFit

# Empirical: the default outer paths, and the fewest inner ones by default.
_SCENARIOS, _LEAST_INNER = 256, 2048
# Empirical: with events or a barrier, the default steps and inner paths, and the outer paths of a group.
_CONTRACT_STEPS, _CONTRACT_INNER, _CONTRACT_GROUP = 32, 256, 32
# Listed dates get steps at least as short as those of the default count of dates.
_LISTED_STEPS = 16
# Empirical: the level of the fit that such scenarios share, and how many fits are averaged into it.
_FIT_LEVEL, _FITS = 2, 4
# A group has at most this many outer paths times the tail's probability, which limits the losses that it holds at once.
_GROUP_PER_TAIL, _SMALLEST_GROUP = 1e5, 8


@dataclass(frozen=True)
class LocalStudy:
    """A study by local regressions. `ends` maps each date's index among the `times` to that of its period's end."""

    problem: Problem
    request: RiskRequest
    times: Array
    ends: dict[int, int]
    choices: Choices
    explained: float
    horizon: int | None

    def scenarios(self, size: int, index: int) -> Scenarios:
        """One group of outer paths."""
        forward = self.problem.equation.derived(Simulation).forward(self.times, tilted=False)
        return simulate(forward, Stream(self.request.seed, purpose(FRESH, 0, index)), size)

    def group(self, size: int, index: int) -> Profiles:
        """The profiles on one group of outer paths."""
        simulation, seed = self.problem.equation.derived(Simulation), self.request.seed
        # Values are learned with the drift of the driver's linear part; scenarios and losses have the model's own.
        priced, real = (Clouds(simulation, self.times, self.explained, tilted) for tilted in (True, False))
        layers = NestedLayers(priced, self.scenarios(size, index), Stream(seed, purpose(INNER, 0, index)), self.choices)
        functional, by_date = self.request.formula(self.problem), {}

        def regress_back(j: int, next_start: Induction | None) -> Induction:
            induction = layers.regress_back(j, self._horizon(j), next_start)
            if j in self.ends:
                by_date[j] = self._at_date(layers, real, j, induction, functional)
            return induction

        if self.horizon or self.choices.anchor or self.choices.variance_bins or simulation.payoff:
            layers.learn(regress_back)
        else:  # No start needs another, so the ends of periods need no induction of their own.
            for j in self.ends:
                regress_back(j, None)
        profiles = Profiles(*map(np.array, zip(*(by_date[j] for j in self.ends), strict=True)))
        if simulation.payoff:
            self._end_at_exercise(profiles, layers)
        return profiles

    def _horizon(self, j: int) -> int:
        """The horizon from time j, which reaches the end of every period that has begun by then."""
        last = len(self.times) - 1
        period_ends = [end for start, end in self.ends.items() if start <= j]
        return min(max([j + (self.horizon or last), *period_ends]), last)

    def _at_date(
        self, layers: NestedLayers, real: Clouds, j: int, induction: Induction, functional: Formula | None
    ) -> Profiles:
        """One date's row of each profile. A loss is the change of the value over the period, on the `real` clouds."""
        fine, samples = induction.fine, tail_samples(self.request.level, self.choices.inner)
        losses = layers.values_ahead(real, j, self.ends[j], induction, samples) - fine.y[:, None]
        if self.problem.equation.buyer:
            losses *= -1
        integral = layers.functional(j, induction, functional) if functional else np.zeros_like(fine.y)
        tails, alive = tail_of(losses, self.request.level), np.ones(layers.n, dtype=bool)
        return Profiles(fine.states.x.T, fine.y, *tails, integral, losses[0].copy(), alive)

    def _end_at_exercise(self, found: Profiles, layers: NestedLayers) -> None:
        """Set to 0 what a path has from its exercise on."""
        stopped = np.logical_or.accumulate([layers.fine[j].stops for j in range(layers.last)])[list(self.ends)]
        for profile in (found.values, found.value_at_risk, found.expected_shortfall, found.alive):
            profile[stopped] = 0
        found.losses[stopped[:, 0]] = 0


def _divided(times: Array, longest: float) -> Array:
    """The grid with each step cut into equal ones, of at most the `longest` length."""
    steps = [np.linspace(a, b, math.ceil((b - a) / longest), endpoint=False) for a, b in pairwise(times)]
    return np.concatenate([*steps, times[-1:]])


def _grid(equation: Equation, steps: int | None, starts: Array, period: float) -> tuple[Array, dict[int, int]]:
    """The `times` and the `ends` of a `LocalStudy`, for periods from these starts."""
    simulation, maturity = equation.derived(Simulation), equation.maturity
    finishes = np.minimum(starts + period, maturity)
    others = maturity * np.arange(steps) / steps if steps else simulation.breaks
    if simulation.events:
        usual = max(_CONTRACT_STEPS, simulation.periods, simulation.stable_steps)
        others = simulation.times(steps or usual, graded=True, least=1)
    times = merged(np.union1d(equation.schedule.dates, [0.0, maturity]), [*starts, *finishes, *others])
    is_a_count = np.array_equal(starts, maturity * np.arange(len(starts)) / len(starts))
    if not (is_a_count or steps or simulation.events or simulation.exact_in_time):
        # Listed dates can leave long gaps, and the bias cannot see the error of the scenarios' own steps.
        times = _divided(times, maturity / max(_LISTED_STEPS, simulation.stable_steps))
    if len(times) > MOST_STEPS:
        raise InputError(f"these {len(starts)} dates make {len(times)} times, over {MOST_STEPS}; use fewer")
    first, last = (np.abs(times[:, None] - each).argmin(axis=0).tolist() for each in (starts, finishes))
    return times, dict(zip(first, last, strict=True))


def study(options: NestedOptions, problem: Problem, request: RiskRequest) -> Risk:
    """The exposure and its tail at the dates of the request."""
    equation, d, paths = problem.equation, problem.dimension, options.paths or _SCENARIOS
    if request.functional is not None and (equation.payoff is not None or options.horizon or equation.readings):
        raise UnsupportedError("functional needs a problem without early exercise or exogenous margin, and no horizon")
    has_events = equation.derived(Simulation).events is not None
    if request.functional is not None and has_events:
        raise UnsupportedError("functional needs a problem without events or a barrier")
    starts = request.dates
    times, ends = _grid(equation, options.steps, starts, request.period)
    # d + 4 doubles for each path and date, held twice while the groups are joined.
    if memory_shortage := shortage(16.0 * paths * len(starts) * (d + 4)):
        raise UnsupportedError(f"keeping {paths} scenarios {memory_shortage}; use fewer paths")
    prepared: LocalStudy | ContractStudy
    if has_events:
        inner, size = BLOCK * blocks_for(options.inner or _CONTRACT_INNER), min(_CONTRACT_GROUP, paths)
        fit = PooledFit.of(FitRecipe(problem, request.seed, times, level=_FIT_LEVEL, rank=_FIT_LEVEL), _FITS)
        prepared = ContractStudy(problem, request, times, ends, inner, fit)
    else:
        choices = options.choices(d)
        choices = choices if options.inner else choices._replace(inner=max(2 * choices.inner, _LEAST_INNER))
        largest = max(int(_GROUP_PER_TAIL * (1 - request.level)), _SMALLEST_GROUP)
        size = min(options.group_size(d, choices, paths), largest)
        prepared = LocalStudy(problem, request, times, ends, choices, options.explained, options.horizon)
    jobs = range(math.ceil(paths / size))
    results = options.processor.distribute(options.scheduler, bound(prepared.group, size), jobs)
    groups = list(counted(results, len(jobs), "risk"))
    profiles = Profiles(*(np.concatenate(each, axis=1)[:, :paths] for each in zip(*groups, strict=True)))
    bias: dict[str, Array] = {}
    notes: tuple[str, ...] = ()
    if options.estimate_error:
        outer = (prepared.scenarios(size, index) for index in jobs) if isinstance(prepared, LocalStudy) else None
        periods = [(times[start], times[end]) for start, end in ends.items()]
        bias, notes = estimated_bias(problem, request, times, periods, profiles, outer)
    return Risk(
        problem=problem,
        level=request.level,
        period=request.period,
        times=starts,
        states=profiles.states,
        values=profiles.values,
        value_at_risk=profiles.value_at_risk,
        expected_shortfall=profiles.expected_shortfall,
        functional=None if request.functional is None else profiles.functional,
        losses=groups[0].losses,
        bias=bias,
        notes=notes,
        settings=request._asdict() | options.options(),
    )

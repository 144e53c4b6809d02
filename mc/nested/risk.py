"""Conditional losses on each outer path, from the coarse approximation a margin period later (section 3.1)."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fdbsde.errors import InputError, UnsupportedError
from fdbsde.formulas.compiler import Formula
from fdbsde.formulas.tree import Array
from fdbsde.problem.statement import Problem
from fdbsde.runtime.cluster import bound, distribute
from fdbsde.runtime.memory import shortage
from fdbsde.runtime.progress import counted
from fdbsde.studies.exposure import Risk

from ..engine.philox import BLOCK, Stream, fresh_seed, purpose
from ..engine.sampling import FRESH, INNER
from ..engine.simulation import Simulation
from .clouds import Clouds
from .learning import MOST_STEPS, Choices, Descent, Layers
from .scenarios import simulate

if TYPE_CHECKING:
    from .method import Nested

_SCENARIOS, _LEAST_INNER, _IN_THE_TAIL = 256, 2048, 80


class Profiles(NamedTuple):
    """By date and outer path, as in `Risk`; `losses` are those of the first path."""

    states: Array
    values: Array
    value_at_risk: Array
    expected_shortfall: Array
    functional: Array
    losses: Array


@dataclass(frozen=True)
class Study:
    """`ends` maps the index of each date to that of the end of its period."""

    problem: Problem
    times: Array
    ends: dict[int, int]
    level: float
    functional: Any
    choices: Choices
    explained: float
    horizon: int | None
    seed: int

    def group(self, size: int, index: int) -> Profiles:
        equation, choices = self.problem.equation, self.choices
        simulation = equation.derived(Simulation)
        # Values are learned with the drift of the driver's linear part; scenarios and losses have the model's own.
        priced, real = (Clouds(simulation, self.times, self.explained, tilted) for tilted in (True, False))
        outer = simulate(real.forward, Stream(self.seed, purpose(FRESH, 0, index)), size)
        layers = Layers(priced, outer, Stream(self.seed, purpose(INNER, 0, index)), choices)
        cost = None if self.functional is None else Formula([self.cost], simulation.d)
        samples = BLOCK * math.ceil(max(_IN_THE_TAIL / (1 - self.level), choices.inner) / BLOCK)
        tail, rows = round(samples * (1 - self.level)), {}

        def descend(j: int, following: Descent | None) -> Descent:
            wanted = max([j + (self.horizon or layers.last), *(end for start, end in self.ends.items() if start <= j)])
            descent = layers.descend(j, min(wanted, layers.last), following)
            if j in self.ends:
                fine = descent.fine
                losses = layers.values_ahead(real, j, self.ends[j], descent, samples) - fine.y[:, None]
                losses *= -1 if equation.buyer else 1
                worst = np.partition(losses, -tail, axis=1)[:, -tail:]
                integral = layers.functional(j, descent, cost) if cost else 0 * fine.y
                rows[j] = (fine.place.x.T, fine.y, worst.min(axis=1), worst.mean(axis=1), integral, losses[0].copy())
            return descent

        if self.horizon or choices.anchor or choices.variance_bins or simulation.payoff:
            layers.learn(descend)
        else:  # No start needs another, so the ends of periods need no descent of their own.
            for j in self.ends:
                descend(j, None)
        found = Profiles(*map(np.array, zip(*(rows[j] for j in self.ends), strict=True)))
        if simulation.payoff:
            stopped = np.logical_or.accumulate([layers.fine[j].stops for j in range(layers.last)])[list(self.ends)]
            for profile in (found.values, found.value_at_risk, found.expected_shortfall):
                profile[stopped] = 0
            found.losses[stopped[:, 0]] = 0
        return found

    @property
    def cost(self) -> Any:
        return self.problem.equation.scope.scalar("functional", self.functional, "t x y z grad")


def study(
    method: Nested, problem: Problem, level: float, period: float, dates: int, functional: Any, seed: int | None
) -> Risk:
    equation, d = problem.equation, problem.dimension
    seed, maturity = fresh_seed() if seed is None else seed, equation.maturity
    if functional is not None and (equation.payoff is not None or method.horizon or equation.margin):
        raise UnsupportedError("functional needs a problem without early exercise or exogenous margin, and no horizon")
    starts = maturity * np.arange(dates) / dates
    finishes = np.minimum(starts + period, maturity)
    steps = maturity * np.arange(method.steps) / method.steps if method.steps else equation.derived(Simulation).breaks
    times = np.union1d([*equation.exercise_dates, 0, maturity], [])
    for time in (*starts, *finishes, *steps):
        times = times if np.abs(times - time).min() < 1e-9 * maturity else np.union1d(times, [time])
    if len(times) > MOST_STEPS:
        raise InputError(f"dates = {dates} makes {len(times)} times, over {MOST_STEPS}; use fewer")
    first, last = (np.abs(times[:, None] - each).argmin(axis=0).tolist() for each in (starts, finishes))
    choices, paths = method.choices(d), method.paths or _SCENARIOS
    choices = choices._replace(inner=choices.inner if method.inner else max(2 * choices.inner, _LEAST_INNER))
    if lacking := shortage(16.0 * paths * dates * (d + 4)):
        raise UnsupportedError(f"keeping {paths} scenarios {lacking}; use fewer paths")
    ends = dict(zip(first, last, strict=True))
    plan = Study(problem, times, ends, level, functional, choices, method.explained, method.horizon, seed)
    size = min(method.group_size(d, choices, paths), max(int(1e5 * (1 - level)), 8))
    jobs = range(math.ceil(paths / size))
    groups = list(counted(distribute(method.scheduler, bound(plan.group, size), jobs), len(jobs), "risk"))
    found = Profiles(*(np.concatenate(each, axis=1)[:, :paths] for each in zip(*groups, strict=True)))
    settings = {"level": level, "period": period, "dates": dates, "functional": functional, "seed": seed}
    return Risk(
        problem=problem, level=level, period=period, times=starts, states=found.states, values=found.values,
        value_at_risk=found.value_at_risk, expected_shortfall=found.expected_shortfall,
        functional=None if functional is None else found.functional, losses=groups[0].losses,
        settings=settings | method.options(),
    )  # fmt: skip

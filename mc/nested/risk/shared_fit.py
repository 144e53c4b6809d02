"""One fit of `regression` for all scenarios, and paths that follow it under the model's own drift."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdbsde.formulas import Array
from fdbsde.problem import Problem
from fdbsde.runtime import checkpoint, parallel_map

from ...engine.blas import one_thread
from ...engine.philox import Stream
from ...engine.simulation import Simulation
from ...engine.states import drawn
from ...fits.compiled import coefficients
from ...fits.family import Design
from ...fits.splines.family import Splines
from ...regression.method import Regression
from ...valuation.arrays import PathPoint, PathStep
from ...valuation.fitted import Fitted


class FitRecipe(NamedTuple):
    """`level` tells the random numbers of fits apart, and `rank` is the level of the basis."""

    problem: Problem
    seed: int
    times: Array
    level: int
    rank: int

    def design(self) -> Design:
        simulation = self.problem.equation.derived(Simulation)
        return Splines(Regression(), simulation, self.seed, self.times).design(self.level, None, self.rank)


@dataclass(frozen=True)
class PooledFit:
    """The mean of several fits, in a form that can be sent to a worker."""

    recipe: FitRecipe
    pooled: list[Array]

    @classmethod
    def of(cls, recipe: FitRecipe, count: int) -> PooledFit:
        with one_thread(), np.errstate(all="ignore"):
            design = recipe.design()
            fits = list(parallel_map(lambda replication: coefficients(design.fit(replication)), range(count)))
        return cls(recipe, [np.mean(each, axis=0) for each in zip(*fits, strict=True)])

    @functools.cached_property
    def priced(self) -> Fitted:
        assemble = self.recipe.design().assemble
        assert assemble is not None
        return assemble(self.pooled)

    @functools.cached_property
    def real(self) -> Fitted:
        return under_own_drift(self.priced)


def under_own_drift(fitted: Fitted) -> Fitted:
    """The fit, with steps that follow the model's own drift and take none from the driver."""
    return replace(fitted, forward=fitted.simulation.forward(fitted.forward.times, tilted=False), slopes=None)


class LivingPaths(NamedTuple):
    """Paths at one time: the fit's `point`; which paths were `alive` before that time's conditions, and which are
    `going` on after them; and what each has been `paid` before that time."""

    point: PathPoint
    alive: NDArray[np.bool_]
    going: NDArray[np.bool_]
    paid: Array

    @property
    def worth(self) -> Array:
        return self.paid + np.where(self.alive, self.point.value, 0.0)


def living_paths(real: Fitted, start: PathPoint, last: int, stream: Stream, first_block: int) -> Iterator[LivingPaths]:
    """Yield the paths at each time after `start`, until `last`. A touch of the barrier is drawn with its chance."""
    count, random = start.states.count, np.random.default_rng([stream.seed, stream.purpose, first_block])
    point, going, paid = start, np.ones(count, dtype=bool), np.zeros(count)
    for index in range(start.states.step, last):
        checkpoint()
        point = PathStep(real, point).take(drawn(stream, first_block, index, real.simulation.d, count))
        touched = going & (random.random(count) >= point.survival)
        paid = paid + np.where(touched, point.rebate / np.where(touched, 1 - point.survival, 1), 0.0)
        alive = going & ~touched
        going = alive & ~point.stops
        yield LivingPaths(point, alive, going, paid)
        paid = paid + np.where(going, point.paid, np.where(alive, point.value, 0.0))

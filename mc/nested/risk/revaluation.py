"""Values at any state that owe nothing to the local regressions: a global fit, plus its defects on paths to maturity.

Without a driver or exercise they have no bias but that of the steps, whatever the fit. With either, the fit's error
enters to second order.

A step's defect is the amount by which the fit fails the BSDE over it: discounted later value + f dt - z . dW - y.
A raw state is x, with the logarithm of each price. Paths are simulated in blocks of `BLOCK`.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdbsde.formulas import Array
from fdbsde.kernels import Formula
from fdbsde.problem import Problem
from fdbsde.runtime import checkpoint, parallel_map

from ...engine.blas import one_thread
from ...engine.philox import BLOCK, Stream
from ...engine.sampling import blocks_for
from ...engine.simulation import EXERCISABLE, Simulation
from ...engine.states import States, chunk_blocks, drawn
from ...fits.compiled import coefficients
from ...fits.family import Design
from ...fits.splines.family import Splines
from ...regression.method import LeastSquares, Regression
from ...valuation.arrays import PathPoint, PathStep, point_at
from ...valuation.defects import defects_from
from ...valuation.fitted import Fitted
from ..clouds import Clouds
from ..scenarios import Scenarios


class FitRecipe(NamedTuple):
    """Describes a fit of `regression`. `level` tells the random numbers of fits apart, and `rank` sizes the basis."""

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


def revaluing_fit(recipe: FitRecipe) -> Fitted:
    """Fit splines, or the structured fit where a few features cannot follow a sum over many coordinates."""
    simulation = recipe.problem.equation.derived(Simulation)
    first = LeastSquares().families(simulation, recipe.seed, recipe.times)[0]
    design = recipe.design() if first.in_kernels else first.design(recipe.rank - 1, None)
    with np.errstate(all="ignore"):
        return design.fit(0)


class LivingPaths(NamedTuple):
    """Paths at one time: the fit's `point`; which paths were `alive` before that time's conditions, and which are
    `going` on after them; and what each has been `paid` before that time."""

    point: PathPoint
    alive: NDArray[np.bool_]
    going: NDArray[np.bool_]
    paid: Array

    @property
    def worth(self) -> Array:
        """What each path has been paid so far, plus the value of its contract if that is still alive."""
        return self.paid + np.where(self.alive, self.point.value, 0.0)


def living_paths(real: Fitted, start: PathPoint, last: int, stream: Stream, first_block: int) -> Iterator[LivingPaths]:
    """Yield the paths at each time after `start`, until `last`. A touch of the barrier is drawn with its chance."""
    count, random = start.states.count, np.random.default_rng([stream.seed, stream.purpose, first_block])
    point, going, paid = start, np.ones(count, dtype=bool), np.zeros(count)
    for index in range(start.states.step, last):
        checkpoint()
        point = PathStep(real, point).take(drawn(stream, first_block, index, real.simulation.d, count))
        touched = going & (random.random(count) >= point.survival)
        # `point.rebate` includes the chance of a touch, which is divided out where one is drawn.
        paid = paid + np.where(touched, point.rebate / np.where(touched, 1 - point.survival, 1), 0.0)
        alive = going & ~touched
        going = alive & ~point.stops
        yield LivingPaths(point, alive, going, paid)
        paid = paid + np.where(going, point.paid, np.where(alive, point.value, 0.0))


def _in_whole_blocks(raw: Array) -> Array:
    """Pad the states (d, n) to whole blocks, by repeating them from the first."""
    count = raw.shape[1]
    return raw[:, np.resize(np.arange(count), BLOCK * blocks_for(count))]


class Revaluation:
    """Values from one fit, at its own times. Raw states have shape (d, n), and are taken after a date's events."""

    def __init__(self, fitted: Fitted) -> None:
        self._priced, self.times, self._simulation = fitted, fitted.forward.times, fitted.simulation
        # The same fit, with steps that follow the model's own drift and take none from the driver.
        self.real = replace(fitted, forward=self._simulation.forward(self.times, tilted=False), slopes=None)
        self._clouds = Clouds(self._simulation, self.times, 1.0, tilted=False)

    def _step(self, t: float) -> int:
        return int(np.abs(self.times - t).argmin())

    def _by_chunks(self, t: float, raw: Array, inner: int, work: Callable[[States, int], Array]) -> Array:
        """Run `work(states, their first block)` on `inner` copies of each state, and return its results (n, inner)."""
        copies, blocks, results = np.repeat(np.arange(raw.shape[1]), inner), chunk_blocks(len(raw)), [np.zeros(0)]
        for first in range(0, math.ceil(len(copies) / BLOCK), blocks):
            checkpoint()
            chosen = copies[first * BLOCK : (first + blocks) * BLOCK]
            states = States(self._priced.forward, self._step(t), _in_whole_blocks(raw[:, chosen]))
            results.append(work(states, first)[: len(chosen)])
        return np.concatenate(results).reshape(-1, inner)

    def fit(self, t: float, raw: Array) -> Array:
        """The value of continuing (n,), as the fit alone has it."""
        return self._by_chunks(t, raw, 1, lambda states, _: point_at(self._priced, states).y)[:, 0]

    def values(self, t: float, raw: Array, inner: int, stream: Stream) -> Array:
        """Independent samples (n, inner) of the value of continuing."""
        defects = self._by_chunks(t, raw, inner, lambda at, first: defects_from(self._priced, at, stream, first))
        return self.fit(t, raw)[:, None] + defects

    def integrals(self, formula: Formula, t: float, raw: Array, inner: int, stream: Stream) -> Array:
        """Independent samples (n, inner) of a formula's integral until maturity, at the fit's y and z."""
        lengths, last = np.diff(self.times), len(self.times) - 1

        def integral(states: States, first_block: int) -> Array:
            total, arriving = np.zeros(states.count), 0.0
            for step in range(states.step, last):
                # The fit has no z at maturity, so the last step takes its start alone.
                leaving, found = lengths[step] / (1 if step == last - 1 else 2), self._priced.regressor(states)
                total += (arriving + leaving) * formula(states.t, states.x, y=found.y, z=found.z, grad=found.grad)[0]
                normals = drawn(stream, first_block, step, *states.raw.shape)
                states, arriving = States(states.forward, step + 1, states.moved(normals)), leaving
            return total

        return self._by_chunks(t, raw, inner, integral)

    def ahead(self, t: float, end: float, start: Array, samples: int, stream: Stream, first_block: int) -> LivingPaths:
        """Paths from one raw state (d,) to the end of a period, under the model's own drift."""
        j, k, raw = self._step(t), self._step(end), np.repeat(start[:, None], samples, axis=1)
        if self._simulation.events:
            point = point_at(self.real, States(self.real.forward, j, raw))
            return deque(living_paths(self.real, point, k, stream, first_block), maxlen=1)[0]
        forward = self._clouds(j, k).forward
        for step in range(len(forward.times) - 1):
            raw = States(forward, step, raw).moved(drawn(stream, first_block, step, *raw.shape))
        point = point_at(self.real, States(self.real.forward, k, raw), acts=True)
        return LivingPaths(point, np.ones(samples, dtype=bool), ~point.stops, np.zeros(samples))

    def _exercises(self, step: int, raw: Array) -> NDArray[np.bool_]:
        backward, payoff = self._priced.backward, self._simulation.payoff
        if payoff is None or not backward.weights[EXERCISABLE, step]:
            return np.zeros(raw.shape[1], dtype=bool)
        states = States(self._priced.forward, step, raw)
        paid = payoff(states.t, states.x)[0]
        return (paid > self._priced.regressor(states).y) & ((paid != 0) | (not backward.never_negative))

    def unexercised(self, outer: Scenarios, dates: list[float], stream: Stream) -> NDArray[np.bool_]:
        """Which outer paths (dates, n) the fit's policy has not stopped. Bridges fill in the times that they lack.

        A bridge is a path simulated from one known state, plus the correction, linear in time, that makes it end at
        the next known state.
        """
        known_states = [_in_whole_blocks(raw.T) for raw in outer.raw]
        alive = {0: ~self._exercises(0, known_states[0])}
        steps = [self._step(t) for t in outer.times[outer.times <= dates[-1]]]
        for index, (j, k) in enumerate(itertools.pairwise(steps)):
            unpinned = [known_states[index]]
            for step in range(j, k):
                normals = drawn(stream, 0, step, *unpinned[0].shape)
                unpinned.append(States(self.real.forward, step, unpinned[-1]).moved(normals))
            correction_rate = (known_states[index + 1] - unpinned[-1]) / (self.times[k] - self.times[j])
            for step in range(j + 1, k + 1):
                raw = unpinned[step - j] + (self.times[step] - self.times[j]) * correction_rate
                alive[step] = alive[step - 1] & ~self._exercises(step, raw)
        return np.array([alive[self._step(t)][: outer.raw.shape[1]] for t in dates])

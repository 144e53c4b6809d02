"""Risk with events or a knock-out, from the shared fit of `contracts.py`.

A scenario's value is the fit, plus the mean of its defects on inner paths to maturity. A loss is what the contract pays
within the period plus the change of the fit, in which much of the fit's error cancels.
"""

from __future__ import annotations

import functools
import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdbsde.formulas import Array
from fdbsde.problem import Problem
from fdbsde.runtime import checkpoint, parallel_map

from ..engine.blas import one_thread
from ..engine.paths import ForwardScheme
from ..engine.philox import BLOCK, Stream, purpose
from ..engine.sampling import FRESH, INNER, blocks_for
from ..engine.simulation import Simulation
from ..engine.states import States, chunk_blocks, drawn
from ..fits.compiled import coefficients
from ..fits.design import Design
from ..fits.regressor import Fitted
from ..fits.steering import Point, Step, assess, defects_from, leaving_from
from ..refinement.confidence import james_stein_share
from ..regression.method import Regression
from .profiles import Profiles, RiskRequest, tail_of, tail_samples

# Empirical: the level of the shared fit, and how many such fits are averaged.
_FIT_LEVEL, _FITS = 2, 4


class _Paths(NamedTuple):
    """Under the model's own drift, at one time: the fit's `point`; which paths were `alive` before that time's
    conditions, and which are `going` on after them; and what each has been `paid` before that time."""

    point: Point
    alive: NDArray[np.bool_]
    going: NDArray[np.bool_]
    paid: Array


def _paths(real: Fitted, start: Point, last: int, stream: Stream, first_block: int) -> Iterator[_Paths]:
    """At each time after a point's, until the time `last`. A touch of the barrier is drawn with its chance."""
    count, random = start.states.count, np.random.default_rng([stream.seed, stream.purpose, first_block])
    point, going, paid = start, np.ones(count, dtype=bool), np.zeros(count)
    for index in range(start.states.step, last):
        checkpoint()
        point = Step(real, point).take(drawn(stream, first_block, index, real.simulation.d, count))[0]
        touched = going & (random.random(count) >= point.survival)
        paid = paid + np.where(touched, point.rebate / np.where(touched, 1 - point.survival, 1), 0.0)
        alive = going & ~touched
        going = alive & ~point.stops
        yield _Paths(point, alive, going, paid)
        paid = paid + np.where(going, point.paid, np.where(alive, point.value, 0.0))


def _design(problem: Problem, seed: int, times: Array) -> Design:
    return Regression().design(problem.equation.derived(Simulation), seed, _FIT_LEVEL, None, times, rank=_FIT_LEVEL)


@dataclass(frozen=True)
class ContractStudy:
    """What a worker needs. `ends` maps the index of each date among the `times` to that of the end of its period.

    `pooled` are the coefficients of the fit, and `inner` is a multiple of the block.
    """

    problem: Problem
    request: RiskRequest
    times: Array
    ends: dict[int, int]
    inner: int
    pooled: list[Array]

    @classmethod
    def fitted(
        cls, problem: Problem, request: RiskRequest, times: Array, ends: dict[int, int], inner: int
    ) -> ContractStudy:
        with one_thread(), np.errstate(all="ignore"):
            design = _design(problem, request.seed, times)
            fits = list(parallel_map(lambda replication: coefficients(design.fit(replication)), range(_FITS)))
        return cls(problem, request, times, ends, inner, [np.mean(each, axis=0) for each in zip(*fits, strict=True)])

    @functools.cached_property
    def _fitted(self) -> Fitted:
        assemble = _design(self.problem, self.request.seed, self.times).assemble
        assert assemble is not None
        return assemble(self.pooled)

    @functools.cached_property
    def _real_forward(self) -> ForwardScheme:
        return self._fitted.simulation.forward(self.times, tilted=False)

    @property
    def _real(self) -> Fitted:
        """Whose steps take no drift from the driver."""
        return self._fitted._replace(forward=self._real_forward, slopes=None)

    @one_thread()
    def group(self, size: int, index: int) -> Profiles:
        """The profiles on one group of outer paths. They are those after the conditions of each date."""
        count, stream = BLOCK * blocks_for(size), Stream(self.request.seed, purpose(FRESH, 0, index))
        with np.errstate(over="ignore", invalid="ignore"):
            start = assess(self._real, States.at_start(self._real_forward, count))
            rows = [self._at_date(start.states, np.full(size, not self._ends_at_once()), index)]
            for paths in _paths(self._real, start, max(self.ends), stream, 0):
                if paths.point.states.step in self.ends:
                    rows.append(self._at_date(paths.point.states, paths.going[:size], index))
        return Profiles(*map(np.array, zip(*rows, strict=True)))

    def _ends_at_once(self) -> bool:
        """Whether the holder stops at time 0."""
        events, start = self._fitted.simulation.events, States.at_start(self._fitted.forward, BLOCK)
        assert events is not None
        after = events.settle(0.0, start.x)
        return bool(after.ending[0] > after.paid[0] + self._fitted.regressor(start).y[0])

    def _at_date(self, states: States, going: NDArray[np.bool_], group: int) -> Profiles:
        """One date's row of each profile, which is 0 for the scenarios that have ended."""
        samples, size = tail_samples(self.request.level, self.inner), len(going)
        values, at_risk, shortfall = np.zeros((3, size))
        first_losses, living = np.zeros(samples), np.flatnonzero(going)
        if len(living):
            raw = states.raw[:, np.resize(living, BLOCK * blocks_for(len(living)))]
            values[living] = self._fitted.regressor(States(self._fitted.forward, states.step, raw)).y[: len(living)]
        for path in living.tolist():
            losses = self._later_worth(states, path, samples, group) - values[path]
            losses *= -1 if self.problem.equation.buyer else 1
            at_risk[[path]], shortfall[[path]] = tail_of(losses[None], self.request.level)
            first_losses = losses if path == 0 else first_losses
        if len(living):
            values[living] += self._corrections(states, living, group)
        return Profiles(states.x.T[:size], values, at_risk, shortfall, np.zeros(size), first_losses)

    def _stream(self, use: int, group: int, step: int) -> Stream:
        """Of the inner paths from one date. The level tells their two uses apart."""
        return Stream(self.request.seed, purpose(INNER, use, group * len(self.ends) + list(self.ends).index(step)))

    def _corrections(self, states: States, living: NDArray[np.intp], group: int) -> Array:
        """Of the fit in these scenarios, shrunk as far as they are lost in their noise."""
        stream, found = self._stream(0, group, states.step), []
        batch = max(chunk_blocks(len(states.raw)) * BLOCK // self.inner, 1)
        for first in range(0, len(living), batch):
            raw = np.repeat(states.raw[:, living[first : first + batch]], self.inner, axis=1)
            starts = States(self._fitted.forward, states.step, raw)
            found.append(defects_from(self._fitted, starts, stream, first * self.inner // BLOCK))
        defects = np.concatenate(found).reshape(len(living), self.inner)
        means = defects.mean(axis=1)
        return means * james_stein_share(means @ means, defects.var(axis=1, ddof=1).sum() / self.inner)

    def _later_worth(self, states: States, path: int, samples: int, group: int) -> Array:
        """On inner paths from one scenario: the payments of the period, and the value at its end."""
        start = leaving_from(self._real, States(states.forward, states.step, np.tile(states.raw[:, [path]], samples)))
        stream, first_block = self._stream(1, group, states.step), path * math.ceil(samples / BLOCK)
        end = deque(_paths(self._real, start, self.ends[states.step], stream, first_block), maxlen=1)[0]
        return end.paid + np.where(end.alive, end.point.value, 0.0)

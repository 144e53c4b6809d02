"""Risk with events or a knock-out, from the shared fit of `contracts.py`.

A scenario's value is the fit, plus the mean of its defects on inner paths to maturity. A loss is what the contract pays
within the period plus the change of the fit, in which much of the fit's error cancels.
"""

from __future__ import annotations

import math
from collections import deque
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fdbsde.formulas import Array
from fdbsde.problem import Problem

from ...engine.blas import one_thread
from ...engine.philox import BLOCK, Stream, purpose
from ...engine.sampling import FRESH, INNER, blocks_for
from ...engine.states import States, chunk_blocks
from ...refinement.confidence import james_stein_share
from ...valuation.arrays import assess, defects_from, leaving_from
from .profiles import Profiles, RiskRequest, tail_of, tail_samples
from .shared_fit import PooledFit, Recipe, lives

# Empirical: the level of the shared fit, and how many such fits are averaged.
_FIT_LEVEL, _FITS = 2, 4


@dataclass(frozen=True)
class ContractStudy:
    """What a worker needs. `ends` maps the index of each date among the `times` to that of the end of its period.

    `inner` is a multiple of the block.
    """

    problem: Problem
    request: RiskRequest
    times: Array
    ends: dict[int, int]
    inner: int
    fit: PooledFit

    @classmethod
    def fitted(
        cls, problem: Problem, request: RiskRequest, times: Array, ends: dict[int, int], inner: int
    ) -> ContractStudy:
        recipe = Recipe(problem, request.seed, times, _FIT_LEVEL, _FIT_LEVEL)
        return cls(problem, request, times, ends, inner, PooledFit.of(recipe, _FITS))

    @one_thread()
    def group(self, size: int, index: int) -> Profiles:
        """The profiles on one group of outer paths. They are those after the conditions of each date."""
        count, stream = BLOCK * blocks_for(size), Stream(self.request.seed, purpose(FRESH, 0, index))
        with np.errstate(over="ignore", invalid="ignore"):
            start = assess(self.fit.real, States.at_start(self.fit.real.forward, count))
            rows = [self._at_date(start.states, np.full(size, not self._ends_at_once()), index)]
            for paths in lives(self.fit.real, start, max(self.ends), stream, 0):
                if paths.point.states.step in self.ends:
                    rows.append(self._at_date(paths.point.states, paths.going[:size], index))
        return Profiles(*map(np.array, zip(*rows, strict=True)))

    def _ends_at_once(self) -> bool:
        """Whether the holder stops at time 0."""
        events, start = self.fit.priced.simulation.events, States.at_start(self.fit.priced.forward, BLOCK)
        assert events is not None
        after = events.settle(0.0, start.x)
        return bool(after.ending[0] > after.paid[0] + self.fit.priced.regressor(start).y[0])

    def _at_date(self, states: States, going: NDArray[np.bool_], group: int) -> Profiles:
        """One date's row of each profile, which is 0 for the scenarios that have ended."""
        samples, size = tail_samples(self.request.level, self.inner), len(going)
        values, at_risk, shortfall = np.zeros((3, size))
        first_losses, living = np.zeros(samples), np.flatnonzero(going)
        if len(living):
            raw = states.raw[:, np.resize(living, BLOCK * blocks_for(len(living)))]
            values[living] = self.fit.priced.regressor(States(self.fit.priced.forward, states.step, raw)).y[
                : len(living)
            ]
        for path in living.tolist():
            losses = self._later_worth(states, path, samples, group) - values[path]
            losses *= -1 if self.problem.equation.buyer else 1
            at_risk[[path]], shortfall[[path]] = tail_of(losses[None], self.request.level)
            first_losses = losses if path == 0 else first_losses
        if len(living):
            values[living] += self._corrections(states, living, group)
        return Profiles(states.x.T[:size], values, at_risk, shortfall, np.zeros(size), first_losses, going)

    def _stream(self, use: int, group: int, step: int) -> Stream:
        """Of the inner paths from one date. The level tells their two uses apart."""
        return Stream(self.request.seed, purpose(INNER, use, group * len(self.ends) + list(self.ends).index(step)))

    def _corrections(self, states: States, living: NDArray[np.intp], group: int) -> Array:
        """Of the fit in these scenarios, shrunk as far as they are lost in their noise."""
        stream, found = self._stream(0, group, states.step), []
        batch = max(chunk_blocks(len(states.raw)) * BLOCK // self.inner, 1)
        for first in range(0, len(living), batch):
            raw = np.repeat(states.raw[:, living[first : first + batch]], self.inner, axis=1)
            starts = States(self.fit.priced.forward, states.step, raw)
            found.append(defects_from(self.fit.priced, starts, stream, first * self.inner // BLOCK))
        defects = np.concatenate(found).reshape(len(living), self.inner)
        means = defects.mean(axis=1)
        return means * james_stein_share(means @ means, defects.var(axis=1, ddof=1).sum() / self.inner)

    def _later_worth(self, states: States, path: int, samples: int, group: int) -> Array:
        """On inner paths from one scenario: the payments of the period, and the value at its end."""
        start = leaving_from(
            self.fit.real, States(states.forward, states.step, np.tile(states.raw[:, [path]], samples))
        )
        stream, first_block = self._stream(1, group, states.step), path * math.ceil(samples / BLOCK)
        return deque(lives(self.fit.real, start, self.ends[states.step], stream, first_block), maxlen=1)[0].worth

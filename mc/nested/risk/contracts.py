"""Risk with events or a knock-out, from one fit of `regression` that all scenarios share.

A scenario's value is the fit, plus the mean of its defects on inner paths to maturity. A loss is what the contract pays
within the period plus the change of the fit, in which much of the fit's error cancels.

A step's defect is the amount by which the fit fails the BSDE over it; see `revaluation`.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fdbsde.formulas import Array
from fdbsde.problem import Problem

from ...engine.blas import one_thread
from ...engine.philox import BLOCK, Stream, purpose
from ...engine.sampling import FRESH, INNER, blocks_for
from ...engine.states import States
from ...refinement.confidence import james_stein_share
from ...valuation.arrays import point_at
from .profiles import Profiles, RiskRequest, tail_of, tail_samples
from .revaluation import PooledFit, Revaluation, living_paths


@dataclass(frozen=True)
class ContractStudy:
    """A study by a shared fit. `ends` maps each date's index among the `times` to that of its period's end.

    `inner`, the paths that correct each scenario's value, is a multiple of `BLOCK`.
    """

    problem: Problem
    request: RiskRequest
    times: Array
    ends: dict[int, int]
    inner: int
    fit: PooledFit

    @one_thread()
    def group(self, size: int, index: int) -> Profiles:
        """The profiles on one group of outer paths. They are those after the conditions of each date."""
        count, stream = BLOCK * blocks_for(size), Stream(self.request.seed, purpose(FRESH, 0, index))
        real = Revaluation(self.fit.priced).real
        with np.errstate(over="ignore", invalid="ignore"):
            start = point_at(real, States.at_start(real.forward, count))
            begun = np.full(size, not self._ends_at_once())
            rows = [self._at_date(start.states, begun, index)] if 0 in self.ends else []
            for paths in living_paths(real, start, max(self.ends), stream, 0):
                if paths.point.states.step in self.ends:
                    rows.append(self._at_date(paths.point.states, begun & paths.going[:size], index))
        return Profiles(*map(np.array, zip(*rows, strict=True)))

    def _ends_at_once(self) -> bool:
        """Whether the holder stops at time 0."""
        events, start = self.fit.priced.simulation.events, States.at_start(self.fit.priced.forward, BLOCK)
        assert events is not None
        after = events.settle(0.0, start.x)
        return bool(after.ending[0] > after.paid[0] + self.fit.priced.regressor(start).y[0])

    def _at_date(self, states: States, going: NDArray[np.bool_], group: int) -> Profiles:
        """One date's row of each profile, which is 0 for the scenarios that have ended.

        A scenario's losses are its worth at the period's end on inner paths, less the fit now, with the opposite
        sign for a buyer. The losses themselves are kept only for the group's first scenario.
        """
        samples, size, living = tail_samples(self.request.level, self.inner), len(going), np.flatnonzero(going)
        revaluation, t, end = Revaluation(self.fit.priced), states.t, self.times[self.ends[states.step]]
        values, at_risk, shortfall = np.zeros((3, size))
        values[living], first_losses = revaluation.fit(t, states.raw[:, living]), np.zeros(samples)
        date = group * len(self.ends) + list(self.ends).index(states.step)
        for_values, for_losses = (Stream(self.request.seed, purpose(INNER, use, date)) for use in range(2))
        for path in living.tolist():
            later = revaluation.ahead(t, end, states.raw[:, path], samples, for_losses, path * samples // BLOCK)
            losses = (later.worth - values[path]) * (-1 if self.problem.equation.buyer else 1)
            at_risk[[path]], shortfall[[path]] = tail_of(losses[None], self.request.level)
            first_losses = losses if path == 0 else first_losses
        # The corrections of the fit are shrunk as far as they are lost in their noise.
        defects = revaluation.values(t, states.raw[:, living], self.inner, for_values) - values[living, None]
        means, noise = defects.mean(axis=1), defects.var(axis=1, ddof=1).sum() / self.inner
        values[living] += means * james_stein_share(means @ means, noise)
        return Profiles(states.x.T[:size], values, at_risk, shortfall, np.zeros(size), first_losses, going)

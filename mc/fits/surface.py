"""The fitted functions of one replication, as a solution's u and Z at other points."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from fdbsde.formulas import Array, evaluate
from fdbsde.problem import DATE_ROUNDING
from fdbsde.solving import Point, Surface, with_payoffs

from ..engine.paths import ForwardScheme
from ..engine.philox import BLOCK, Stream, purpose
from ..engine.sampling import PILOT, pilot, states
from ..engine.states import States
from ..valuation.fitted import Regressor
from .family import Family

# The rows of a restored fit must agree with the stored ones to this share of their size, which float32 can meet.
_AGREEMENT = 1e-5


class FittedSurface(Surface):
    """A fit as u(t, x). It is good where paths went, and an extrapolation elsewhere.

    At time 0 all paths are at the start, so other points take the shape of the first fit after it.
    """

    def __init__(self, family: Family, times: Array, regressor: Callable[[], Regressor]) -> None:
        self._name, self._simulation, self.equation = family.name, family.simulation, family.simulation.equation
        self.times, self._make_regressor = times, regressor

    @functools.cached_property
    def _regressor(self) -> Regressor:
        """A fit made on a cluster is made again here, if it is wanted."""
        return self._make_regressor()

    @functools.cached_property
    def _forward(self) -> ForwardScheme:
        return self._simulation.forward(self.times)

    def arrays(self) -> dict[str, Any]:
        """Features are found again from the problem. The fit's rows at some `probes` show that they are the same."""
        low, high = self.window()
        probes = low + (high - low) * np.random.default_rng(0).random((8, len(low)))
        found = {"fit": np.array(self._name), "times": self.times, "probes": probes, "probed": self.probed(probes)}
        return found | self._regressor.arrays()

    def probed(self, probes: Array) -> Array:
        """The rows of `fitted` at the middle time and the states `probes`, which check a fit restored from arrays."""
        return np.nan_to_num(self.fitted(len(self.times) // 2, probes))

    def fitted(self, step: int, x: Array) -> Array:
        """Rows of the value of continuing q, of z and of grad u, at `times[step]` and the states (n, d)."""
        regressor, forward = self._regressor, self._forward
        last = len(self.times) - 1 - (not regressor.has_gradient)  # Cubes have no fit at maturity.
        # The start fills up the last block.
        starts = np.tile(self.equation.dynamics.start, (BLOCK - len(x) % BLOCK, 1))
        raw = self._simulation.raw(np.vstack([x, starts])).T
        rows = np.vstack(regressor(States(forward, min(max(step, 1), last), raw)))
        if step == 0:
            # Shift the first step's fit so that at the start, its last column, it agrees with the fit of time 0.
            at_start = np.vstack(regressor(States.at_start(forward, BLOCK)))[:, :1]
            rows += np.nan_to_num(at_start - rows[:, -1:])
        return rows[:, : len(x)]

    def continuation(self, t: Array, x: Array) -> Array:
        """`fitted`, linear in time between the steps."""
        before = (np.searchsorted(self.times, t, side="right") - 1).clip(0, len(self.times) - 2)
        share, rows = (t - self.times[before]) / np.diff(self.times)[before], np.empty((2 * x.shape[1] + 1, len(t)))
        for step in np.unique(before).tolist():
            chosen = before == step
            early, late = self.fitted(step, x[chosen]), self.fitted(step + 1, x[chosen])
            rows[:, chosen] = (1 - share[chosen]) * early + share[chosen] * late
        return rows

    def evaluate(self, t: Array, x: Array) -> Point:
        """u, Z and grad u at the times (n,) and states (n, d). The fit gives no other derivatives, so they are NaN."""
        rows, d = self.continuation(t, x), x.shape[1]
        u, unknown = with_payoffs(self.equation, t, x, rows[0]), np.full((len(t), d, d), np.nan)
        return Point(u, rows[1 : 1 + d].T, rows[1 + d :].T, unknown, unknown[:, 0, 0])

    def window(self) -> tuple[Array, Array]:
        """The box that holds most paths after the first step."""
        sample = pilot(self._forward, Stream(0, purpose(PILOT)))
        next(sample)
        low, high = np.quantile(states(self._forward, next(sample)), [0.01, 0.99], axis=1)
        return low, high


class ContractSurface(FittedSurface):
    """A fit with events or a knock-out. On a date, u is the value before its conditions, and has no derivatives."""

    def _before(self, step: int, x: Array) -> Array:
        """u just before `times[step]`, at the states (n, d)."""
        events, t = self._simulation.events, float(self.times[step])
        assert events is not None
        if step == len(self.times) - 1:
            return self._simulation.terminal(t, x.T)[0]
        after = events.settle(t, x.T)
        waiting = np.where(after.open, after.paid + self.fitted(step, after.x.T)[0], -np.inf)
        return np.maximum(after.ending, waiting)

    def continuation(self, t: Array, x: Array) -> Array:
        """`fitted`, linear in time within each step. A step that ends on a date heads for u just before it."""
        events, last, d = self._simulation.events, len(self.times) - 1, x.shape[1]
        assert events is not None
        schedule, rows = self.equation.schedule, np.full((2 * d + 1, len(t)), np.nan)
        may_jump = np.isin(self.times, [*events.dates, self.times[-1]])  # The times at which u may jump.
        steps = np.searchsorted(self.times, t + DATE_ROUNDING * self.times[-1], side="right") - 1
        on_jump = schedule.is_among(self.times[may_jump], t)
        for step in np.unique(steps).tolist():
            if (chosen := (steps == step) & on_jump).any():
                rows[0, chosen] = self._before(step, x[chosen])
            if step < last and (chosen := (steps == step) & ~on_jump).any():
                share = (t[chosen] - self.times[step]) / (self.times[step + 1] - self.times[step])
                early = self.fitted(step, x[chosen])
                late = early.copy() if may_jump[step + 1] else self.fitted(step + 1, x[chosen])
                if may_jump[step + 1]:
                    late[0] = self._before(step + 1, x[chosen])
                rows[:, chosen] = (1 - share) * early + share * late
        if barrier := schedule.knock_out:
            knocked_out = ~on_jump & (evaluate(barrier.distance, t=t, x=x.T) <= 0)
            rows[1:, knocked_out] = np.nan if "x" in barrier.rebate.variables else 0.0
        return rows


def fitted_surface(family: Family, times: Array, regressor: Callable[[], Regressor]) -> FittedSurface:
    return (ContractSurface if family.simulation.events else FittedSurface)(family, times, regressor)


def restored_surface(families: Sequence[Family], arrays: Mapping[str, Any]) -> FittedSurface | None:
    """The surface that gave these arrays; or None if its family is missing, or now reads them as another function."""
    try:
        family = {each.name: each for each in families}[str(arrays["fit"])]
        regressor, stored = family.restored(arrays), arrays["probed"]
        found = fitted_surface(family, arrays["times"], lambda: regressor)
        miss = np.abs(found.probed(arrays["probes"]) - stored).max()
    except (LookupError, ValueError):
        return None
    return found if miss <= _AGREEMENT * np.abs(stored).max() else None

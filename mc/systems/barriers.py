"""Barriers at any time. Each step weighs a component by the chance that its Brownian bridge touched no barrier."""

from __future__ import annotations

import functools

import numpy as np

from fdbsde.formulas import ZERO, Array
from fdbsde.problem import Condition, Equation, KnockOut, Schedule, System, entries_read, features, specialised

from ..engine.bridge import Bridge
from ..engine.diffusion import Diffusion
from .models import Models, system_of
from .points import Points, evaluated

# A face is taken to be at most so many deviations of a year away, so that products stay finite.
_FURTHEST = 1e100


def knocked_into(system: System, condition: Condition) -> int | None:
    """The component that a knock-in turns into; None for any other condition."""
    readings = system.read_by([condition.update])
    return next((system.sources[k] for k in readings if system.readings[k].feature == features.KNOCK_IN), None)


def without_rebate(barrier: KnockOut) -> KnockOut:
    return KnockOut.where(barrier.distance, ZERO, barrier.dates, barrier.continuous)


class Barrier:
    """The barrier of one `component`, which a touch ends with a rebate, or turns `into` another.

    `bridges` has one for each group of modes that its levels tell apart.
    """

    def __init__(self, equation: Equation, component: int, knock_out: KnockOut) -> None:
        self.into = knocked_into(system_of(equation), knock_out)
        knock_out = knock_out if self.into is None else without_rebate(knock_out)
        self.component, self._knock_out, self._models = component, knock_out, equation.derived(Models)
        self._modes, alone = system_of(equation).modes, self._models.equations[0]
        self.bridges: list[Bridge] = []
        self._group_of = np.zeros(len(self._modes), dtype=np.int64)
        for group in self._modes.groups(entries_read("modes", [knock_out.distance])):
            self._group_of[group] = len(self.bridges)
            in_mode = knock_out.with_formulas(functools.partial(specialised, modes=self._modes.values[:, group[0]]))
            self.bridges.append(Bridge(alone.with_own(schedule=Schedule([in_mode], alone.maturity))))

    def _distances(self, bridge: Bridge, t: float, points: Points) -> Array:
        """How far each face is (faces, n), in units of its volatility."""
        found = np.empty((bridge.size, len(points)))
        for model, (_, places) in points.groups(self._models.of_mode):
            x, diffusion = points.x[:, places], self._models.equations[model].derived(Diffusion)
            distances, slopes = bridge.measure(t, x)
            with np.errstate(all="ignore"):
                found[:, places] = distances / np.nan_to_num(bridge.volatilities(diffusion, t, x, slopes))
        return np.nan_to_num(found).clip(0, _FURTHEST)

    def survival(self, times: tuple[float, float], before: Points, after: Points) -> Array:
        """The chances (K, n) of no touch on the way from some points to others. `after` may have several for each."""
        repeats = len(after) // len(before)
        found = np.empty((len(self._modes) if before.mode is None else 1, len(after)))
        for group, (rows, places) in after.groups(self._group_of):
            start = np.tile(self._distances(self.bridges[group], times[0], before), repeats)[:, places]
            end = self._distances(self.bridges[group], times[1], after.taken(places))
            found[rows, places] = (-np.expm1(-2 * start * end / (times[1] - times[0]))).prod(axis=0)
        return found

    def rebate(self, t: float, points: Points) -> Array:
        modes = self._modes.values[:, points.modes(len(self._modes))]
        return evaluated(self._knock_out.rebate, points.x, t=t, modes=modes)

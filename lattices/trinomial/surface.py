"""The solution of a trinomial lattice at other states and times. Each request solves it again."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from fdbsde.errors import InputError
from fdbsde.formulas import Array
from fdbsde.problem import DATE_ROUNDING, Equation
from fdbsde.solving import Nodes, Point, Surface, with_payoffs

from ..walks.lamperti import Lamperti
from .induction import TrinomialInduction

# In deviations, how far from the start states are served, and how far the likely ones lie.
_SERVED, _LIKELY = 8.0, 2.5


class TrinomialSurface(Surface):
    """Reads the finest lattice as it is: cubic in x and linear in t. Z is left to the caller, which has the control."""

    def __init__(self, equation: Equation, steps: int) -> None:
        self.equation, self._steps = equation, steps

    def contains(self, t: Array | float, x: Array) -> NDArray[np.bool_]:
        return np.abs(self.equation.derived(Lamperti).place(x[:, 0])) <= _SERVED

    def window(self) -> tuple[Array, Array]:
        ends = self.equation.derived(Lamperti).state(np.array([-_LIKELY, _LIKELY]))
        return ends[:1], ends[1:]

    def nodes(self, t: float) -> Nodes:
        if not 0 <= t <= self.equation.maturity:
            raise InputError(f"t must lie between 0 and the maturity, {self.equation.maturity:g}")
        layout = TrinomialInduction(self.equation, self._steps).layout
        t = float(layout.times[np.argmin(np.abs(layout.times - t))])
        x = layout.x[self.contains(t, layout.x[:, None])]
        found = self.at(t, x)
        return Nodes(t, x[:, None], found.u, found.z, np.full((len(x), 1), np.nan))

    def evaluate(self, t: Array, x: Array) -> Point:
        if not self.contains(t, x).all():
            raise InputError("x is outside the lattice; solve from a start nearer to it")
        spare = np.abs(self.equation.derived(Lamperti).place(x[:, 0])).max(initial=0.0)
        induction = TrinomialInduction(self.equation, self._steps, spare)
        times, rounding = induction.layout.times, DATE_ROUNDING * self.equation.maturity
        earlier = np.searchsorted(times, t + rounding, side="right") - 1
        on_level = t <= times[earlier] + rounding
        share = np.where(on_level, 0.0, (t - times[earlier]) / np.append(np.diff(times), 1.0)[earlier])
        found = np.zeros((3, len(t)))
        for level, u in induction.levels(np.union1d(earlier, earlier[~on_level] + 1).tolist()):
            after = (earlier == level) & ~on_level
            found[:, after] += (1 - share[after]) * induction.read(u, x[after, 0])
            before = np.where(on_level, earlier, earlier + 1) == level
            found[:, before] += np.where(on_level, 1.0, share)[before] * induction.read_before(level, u, x[before, 0])
        u, delta, gamma = found
        gamma[induction.lacks_gamma(x[:, 0])] = np.nan
        u, unknown = with_payoffs(self.equation, t, x, u), np.full(len(t), np.nan)
        return Point(u, unknown[:, None], delta[:, None], gamma[:, None, None], unknown)

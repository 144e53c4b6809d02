"""One solved component, as the estimates of its errors and of delta see it."""

from __future__ import annotations

import copy
import functools
from typing import NamedTuple

import numpy as np

from fdbsde.formulas import Array, Node, evaluate

from .kernel.descent import LevelRecord
from .kernel.rollback import Rollback
from .payoffs.rights import Right
from .walks.law import WalkLaw
from .walks.sde import SdeWalk

# The level whose nodes are the start's nearest neighbours on a walk that spreads from one node.
NEIGHBOURS = 2
# The drift dominates the noise where it carries the state this share of a move in a step. Empirical.
_DOMINANT_DRIFT = 0.35


class Neighbours(NamedTuple):
    """The states x (d, n) and the values u (n,) of nodes around the start at time t, none of them knocked out."""

    t: float
    x: Array
    u: Array


class SolvedComponent:
    """One component at and around the start, from its `records` of level 0 and of the level of its neighbours.

    Attributes
    ----------
    value, continuation : at the start, with and without the conditions of time 0.
    z, control : there, each (d,).
    readings : there, (count, 1).
    first_level : the values of level 0, which on an `sde` has all nodes.
    around : with a right at all times, the `Neighbours` within two moves.
    """

    def __init__(self, rollback: Rollback, records: dict[int, LevelRecord]) -> None:
        self.rollback, self.equation, self.walk = rollback, rollback.equation, rollback.walk
        walk, level, record = self.walk, max(records), records[0]
        if isinstance(walk, SdeWalk):
            centre = walk.centre
            near = np.arange(max(centre - NEIGHBOURS, 0), min(centre + NEIGHBOURS + 1, len(walk.x)))
        else:
            centre, reached = len(record.y) // 2, np.indices((level + 1,) * walk.d) + walk.spare
            near = np.ravel_multi_index(tuple(reached), (walk.size(level),) * walk.d).ravel()
        self.value, self.continuation = float(record.y[centre]), float(record.continuation[centre])
        self.z, self.control, self.first_level = record.z[:, centre], record.control[:, centre], record.y
        self.readings = rollback.readings[:, centre : centre + 1]
        t, states, values = float(walk.times[level]), rollback.states(level)[:, near], records[level].y[near]
        if barrier := self.equation.schedule.knock_out:
            alive = evaluate(barrier.distance, t=t, x=states) > 0
            states, values = states[:, alive], values[alive]
        self.around = Neighbours(t, states, values)
        self.start, self._sign = self.equation.dynamics.start[:, None], 1.0

    def seen_by(self, right: Right) -> SolvedComponent:
        """A copy whose `value`, `around` and `driver_at_start` are gains to the owner of a right."""
        seen = copy.copy(self)
        seen.value, seen._sign = right.sign * self.value, right.sign
        seen.around = self.around._replace(u=right.sign * self.around.u)
        return seen

    def driver_at_start(self, y: float) -> float:
        """The driver at the start, with this value of y."""
        return self._sign * self.at(self.equation.driver, 0.0, self.start, self._sign * y)[0]

    @functools.cached_property
    def law(self) -> WalkLaw:
        return WalkLaw(self.walk)

    @functools.cached_property
    def usual_size(self) -> float:
        """The usual size of the solution at likely states."""
        law, last = self.law, self.walk.steps
        x = law.states(last, law.middles[last] + law.spreads[last] * np.array([-1.0, 0.0, 1.0]))
        paid = np.abs(evaluate(self.equation.terminal, t=self.equation.maturity, x=x))
        return float(max(abs(self.value), np.nan_to_num(paid, posinf=0.0).max()))

    @functools.cached_property
    def drift(self) -> Array:
        """The drift of each coordinate in the first step."""
        drift = evaluate(self.equation.dynamics.drift, t=self.walk.times[1] / 2, x=self.start)
        return drift.ravel() + np.zeros(self.walk.d)

    @functools.cached_property
    def noise(self) -> Array:
        """The volatility of each coordinate in the first step."""
        t, diffusion = self.walk.times[1] / 2, self.equation.dynamics.diffusion()
        return np.linalg.norm([[self.at(entry, t, self.start)[0] for entry in row] for row in diffusion], axis=1)

    @property
    def drift_dominated(self) -> list[int]:
        """The coordinates whose moves hardly ever go against the drift."""
        return np.flatnonzero(np.abs(self.drift) * np.sqrt(self.walk.times[1]) > _DOMINANT_DRIFT * self.noise).tolist()

    def at(self, node: Node, t: Array | float, x: Array, y: float = 0.0) -> Array:
        """A formula at the states (d, n), with the start's hedge; 0 where it is not finite."""
        z = self.z[:, None]
        grad = np.nan_to_num(self.rollback.gradient(0.0, self.start, z))
        values = evaluate(node, t=t, x=x, y=y, z=z, grad=grad, readings=self.readings)
        return np.nan_to_num(values, posinf=0.0, neginf=0.0) + np.zeros(np.broadcast_shapes(np.shape(t), x.shape[1:]))

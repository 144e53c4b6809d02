"""The solution at other nodes and dates. A lattice keeps none, so each request solves it again as far as it needs."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from fdbsde.errors import InputError, UnsupportedError
from fdbsde.formulas import Array, evaluate
from fdbsde.problem import DATE_ROUNDING, Equation
from fdbsde.runtime import shortage
from fdbsde.solving import Nodes, Point, Surface, with_payoffs

from .induction import BackwardInduction, bytes_needed, new_walk
from .kernel.rollback import LatticeScheme
from .walks.displacement import nodes_for_events
from .walks.sde import SdeWalk

# States are served out to this many standard deviations at maturity.
_DEVIATIONS = 8.0


class LatticeSurface(Surface):
    """Reads the finest lattice as it is, without extrapolation."""

    def __init__(self, equation: Equation, scheme: LatticeScheme, steps: int) -> None:
        self.equation, self._scheme, self._steps = equation, scheme, steps
        self._walk = new_walk(equation, scheme, steps, nodes_for_events(equation, steps))

    def _induction(self, spare: int, top: int) -> BackwardInduction:
        """A new lattice with `spare` further nodes a side, if it fits in memory with a record of the level `top`."""
        d = self.equation.dimension
        record_bytes = 8.0 * (top + 1 + 2 * spare) ** d * (5 * d + 2)
        if lacking := shortage(bytes_needed(self.equation, self._steps, spare) + record_bytes):
            raise UnsupportedError(
                f"the lattice for these points {lacking}; ask for points nearer to the start, or use fewer steps"
            )
        return BackwardInduction(self.equation, self._scheme, self._steps, spare)

    def nodes(self, t: float) -> Nodes:
        if not 0 <= t <= self.equation.maturity:
            raise InputError(f"t must lie between 0 and the maturity, {self.equation.maturity:g}")
        level, d = int(np.argmin(np.abs(self._walk.times - t))), self.equation.dimension
        induction = self._induction(0, level)
        x, shape = induction.own.states(level), (induction.walk.size(level),) * d
        if level < self._steps:
            u, _, z, control = induction.level(level)
        else:
            u = evaluate(self.equation.terminal, x=x) + np.zeros(x.shape[1])
            z, control = np.full((2, *x.shape), np.nan)
        x, z, control = (each.T.reshape(*shape, d) for each in (x, z, control))
        return Nodes(float(induction.walk.times[level]), x, u.reshape(shape), z, control)

    def _offsets(self, level: int, x: Array) -> Array:
        """How many nodes from the middle of a level the states (n, d) lie; NaN if the lattice cannot reach them."""
        walk = self._walk
        indices = walk.indices(level, x.T)
        if isinstance(walk, SdeWalk):
            return indices - walk.centre
        reached = np.isclose(walk.states(level, indices), x.T, rtol=1e-8, atol=1e-12).all(axis=0)
        return np.where(reached, indices - (walk.size(level) - 1) / 2, np.nan)

    def contains(self, t: Array | float, x: Array) -> NDArray[np.bool_]:
        level = int(np.searchsorted(self._walk.times, np.max(t)).clip(0, self._steps))
        gaps_per_deviation = math.sqrt(self._steps) * self._walk.move_in_gaps
        return np.all(np.abs(self._offsets(level, x)) <= _DEVIATIONS * gaps_per_deviation, axis=0)

    def window(self) -> tuple[Array, Array]:
        """The lower and upper corners (d,) of the states within 2.5 deviations of the start; 1 deviation if d >= 3."""
        walk = self._walk
        middle = walk.centre if isinstance(walk, SdeWalk) else 0.0
        half_width = (2.5 if walk.d < 3 else 1.0) * math.sqrt(self._steps) * walk.move_in_gaps
        ends = walk.states(0, middle + half_width * np.hstack([np.eye(walk.d), -np.eye(walk.d)]))
        return ends.min(axis=1), ends.max(axis=1)

    def _time_weights(self, t: Array) -> dict[int, Array]:
        """The weight of each level that is needed, at each of the times."""
        times = self._walk.times
        before = (np.searchsorted(times, t, side="right") - 1).clip(0, self._steps - 1)
        share = (t - times[before]) / np.diff(times)[before]
        weights = {
            int(level): np.where(before == level, 1 - share, np.where(before + 1 == level, share, 0.0))
            for level in np.union1d(before, before + 1)
        }
        return {level: each for level, each in weights.items() if each.any() or level == self._steps - 1}

    def spare_nodes(self, points: dict[int, Array]) -> int:
        """How many further nodes each side needs, for each level to hold its points (n, d)."""
        furthest = {level: np.abs(self._offsets(level, x)).max(initial=0) for level, x in points.items()}
        if not all(far <= 2 * _DEVIATIONS * math.sqrt(self._steps) + level for level, far in furthest.items()):
            raise InputError("x is outside the lattice; solve from a start nearer to it")
        spare = max((math.ceil(far - level / 2 - 1e-9) for level, far in furthest.items()), default=0)
        return 0 if isinstance(self._walk, SdeWalk) else max(spare, 0)

    def evaluate(self, t: Array, x: Array) -> Point:
        """Interpolate between levels, linearly. In the last step, u goes toward the terminal function and Z stays."""
        d = x.shape[1]
        u_weights = self._time_weights(t)
        terminal_weights = u_weights.pop(self._steps, np.zeros(len(t)))
        z_weights = dict(u_weights)
        if self._steps - 1 in z_weights:
            z_weights[self._steps - 1] = u_weights[self._steps - 1] + terminal_weights
        served = {level: weights > 0 for level, weights in z_weights.items()}
        spare = self.spare_nodes({level: x[chosen] for level, chosen in served.items()})
        induction = self._induction(spare, max(served, default=0))

        u, z = np.zeros(len(t)), np.zeros((d, len(t)))
        for level in induction.levels(served):
            chosen = served[level]
            # A coupon that is paid at this level is no part of the value after it.
            after = t[chosen] > induction.walk.times[level] + DATE_ROUNDING * self.equation.maturity
            values, hedges = induction.own.read(x[chosen].T, after)
            u[chosen] += u_weights[level][chosen] * values
            z[:, chosen] += z_weights[level][chosen] * hedges
        if (late := terminal_weights > 0).any():
            u[late] += terminal_weights[late] * evaluate(self.equation.terminal, x=x[late].T)
        delta, unknown = induction.own.gradient(t, x.T, z), np.full((len(t), d, d), np.nan)
        return Point(with_payoffs(self.equation, t, x, u), z.T, delta.T, unknown, unknown[:, 0, 0])

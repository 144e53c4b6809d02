"""The solution at other nodes and dates. A lattice keeps none, so each request runs it again as far as it needs."""

from __future__ import annotations

import itertools
import math

import numpy as np
from numpy.typing import NDArray

from fdbsde.errors import InputError, UnsupportedError
from fdbsde.formulas.tree import Array, evaluate
from fdbsde.problem.equation import Equation
from fdbsde.runtime.memory import shortage
from fdbsde.solving.surface import Nodes, Point, Surface, with_payoffs

from .induction import BackwardInduction, Scheme, bytes_needed
from .interpolated import InterpolatedWalk

# States are served out to this many standard deviations at maturity.
_DEVIATIONS = 8.0


class LatticeSurface(Surface):
    """The finest lattice, as it is: these values are not extrapolated."""

    def __init__(self, equation: Equation, scheme: Scheme, steps: int) -> None:
        self.equation, self._scheme, self._steps = equation, scheme, steps
        self._walk = BackwardInduction(equation, scheme, steps).walk

    def _run(self, spare: int, top: int) -> BackwardInduction:
        d = self.equation.dimension
        if lacking := shortage(
            bytes_needed(self.equation, self._steps, spare) + 8.0 * (top + 1 + 2 * spare) ** d * (5 * d + 1)
        ):
            raise UnsupportedError(
                f"the lattice for these points {lacking}; ask for points nearer to the start, or use fewer steps"
            )
        return BackwardInduction(self.equation, self._scheme, self._steps, spare)

    def nodes(self, t: float) -> Nodes:
        if not 0 <= t <= self.equation.maturity:
            raise InputError(f"t must lie between 0 and the maturity, {self.equation.maturity:g}")
        level, d = int(np.argmin(np.abs(self._walk.times - t))), self.equation.dimension
        run = self._run(0, level)
        x, shape = run.walk.states(level, run.all_indices(level)), (run.walk.size(level),) * d
        if level < self._steps:
            rows = dict(run.levels([level]))[level]
        else:
            rows = np.full((1 + 2 * d, x.shape[1]), np.nan)
            rows[0] = evaluate(self.equation.terminal, x=x)
        x, z, control = (each.T.reshape(*shape, d) for each in (x, rows[1 : 1 + d], rows[1 + d :]))
        return Nodes(float(run.walk.times[level]), x, rows[0].reshape(shape), z, control)

    def _offsets(self, level: int, x: Array) -> Array:
        """How many nodes from the middle of a level the states (n, d) lie; NaN if the lattice cannot reach them."""
        walk = self._walk
        indices = walk.indices(level, x.T)
        if isinstance(walk, InterpolatedWalk):
            return indices - walk.centre
        reached = np.isclose(walk.states(level, indices), x.T, rtol=1e-8, atol=1e-12).all(axis=0)
        return np.where(reached, indices - (walk.size(level) - 1) / 2, np.nan)

    def contains(self, t: Array | float, x: Array) -> NDArray[np.bool_]:
        level = int(np.searchsorted(self._walk.times, np.max(t)).clip(0, self._steps))
        per_deviation = math.sqrt(self._steps) / (1 + self._walk.nodes.growth)
        return np.all(np.abs(self._offsets(level, x)) <= _DEVIATIONS * per_deviation, axis=0)

    def window(self) -> tuple[Array, Array]:
        walk = self._walk
        middle = walk.centre if isinstance(walk, InterpolatedWalk) else 0.0
        reach = (2.5 if walk.d < 3 else 1.0) * math.sqrt(self._steps) / (1 + walk.nodes.growth)
        ends = walk.states(0, middle + reach * np.hstack([np.eye(walk.d), -np.eye(walk.d)]))
        return ends.min(axis=1), ends.max(axis=1)

    def evaluate(self, t: Array, x: Array) -> Point:
        """Linear in time and along each axis. In the last step, toward the terminal function."""
        times, d = self._walk.times, x.shape[1]
        before = (np.searchsorted(times, t, side="right") - 1).clip(0, self._steps - 1)
        share = (t - times[before]) / np.diff(times)[before]
        uses = {
            int(level): np.where(before == level, 1 - share, share * (before + 1 == level))
            for level in np.union1d(before, before + 1)
        }
        uses = {level: weights for level, weights in uses.items() if weights.any() or level == self._steps - 1}
        last = uses.pop(self._steps, np.zeros(len(t)))
        served = {level: (weights > 0) | ((last > 0) & (level == self._steps - 1)) for level, weights in uses.items()}
        furthest = {level: np.abs(self._offsets(level, x[chosen])).max(initial=0) for level, chosen in served.items()}
        if not all(far <= 2 * _DEVIATIONS * math.sqrt(self._steps) + level for level, far in furthest.items()):
            raise InputError("x is outside the lattice; solve from a start nearer to it")
        spare = max((math.ceil(far - level / 2 - 1e-9) for level, far in furthest.items()), default=0)
        run, found = self._run(max(spare, 0) * self._walk.nodes.growth, max(uses, default=0)), np.zeros((1 + d, len(t)))
        for level, rows in run.levels(uses):
            chosen = served[level]
            values = _multilinear(rows[: 1 + d], run.walk.size(level), run.walk.indices(level, x[chosen].T))
            found[0, chosen] += uses[level][chosen] * values[0]
            found[1:, chosen] += (uses[level] + last * (level == self._steps - 1))[chosen] * values[1:]
        if last.any():
            found[0, last > 0] += last[last > 0] * evaluate(self.equation.terminal, x=x[last > 0].T)
        u, unknown = with_payoffs(self.equation, t, x, found[0]), np.full((len(t), d, d), np.nan)
        return Point(u, found[1:].T, run.gradient(t, x.T, found[1:]).T, unknown, unknown[:, 0, 0])


def _multilinear(rows: Array, size: int, indices: Array) -> Array:
    low = np.floor(indices).astype(int).clip(0, max(size - 2, 0))
    total = np.zeros((len(rows), indices.shape[1]))
    for corner in itertools.product((0, 1), repeat=len(indices)):
        up = np.array(corner)[:, None]
        weights = np.where(up, indices - low, 1 - (indices - low)).prod(axis=0)
        total += weights * rows[:, np.ravel_multi_index(tuple(low + up), (size,) * len(indices), mode="clip")]
    return total

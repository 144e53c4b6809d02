"""A system on a grid of times, with its fitted values.

Going backward, a step takes the discounted mean of the values at its end, with each mode held still. The result is
fitted, and called `waiting`. Then come the stages of that time: half a step of the drivers and of the intensities, the
actions of a date, and half of the step before. That is Strang's splitting, with the trapezoidal rule for the drivers.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from fdbsde.formulas import Array
from fdbsde.problem import Action, Switch

from .barriers import Barrier
from .basis import Basis
from .branching import Branched
from .drivers import Driven, Hedge, Hedges
from .features import feature_set
from .intensities import Mixed
from .models import Steps
from .points import SHIFT, Draws, Points
from .quadrature import lattice, trapezoidal
from .stages import Conditioned, Date, Rows, Stage
from .structure import Structure, formulas_read_by
from .switches import Rerouted, modes_set_by

# The nodes of the rule for a step at size 0. With so many, the trapezoidal rule is exact to 1e-7 for smooth values.
_FIRST_NODES = 10
# A step that ends on a date has up to so many times more branches, since the values there have kinks.
_MOST_ON_DATES = 4
# Branches are valued in groups of about so many numbers, which stay in the processor's cache.
_GROUP = 2**17
# A driver is read this share of the horizon inside its step, so that it takes the step's side of a jump.
_INSIDE = 1e-10
# With up to so many modes, valuing a point in all of them costs less than valuing copies of it in a few.
_MOST_WIDENED = 64


class Sizes(NamedTuple):
    """The `size` of a fit, with which its cells, its branches and its training paths grow, unless they are given."""

    size: int
    cells: int | None = None
    training: int | None = None


class Scheme:
    """The stages of each time, forward in time, and the fits that `training.py` fills in.

    Attributes
    ----------
    frames : for each step, where the features lie at its start.
    waiting : for each step, the coefficients of the discounted mean of the values at its end.
    settled : likewise for u just after the start of the step, whose gradient is the hedge.
    """

    def __init__(self, structure: Structure, times: Array, sizes: Sizes) -> None:
        self.structure, self.system, self.times, self.sizes = structure, structure.system, times, sizes
        self.basis = Basis(structure.equation.derived(feature_set), sizes.size, sizes.cells)
        self.steps, self.count, self.lengths = Steps(structure.models, times), len(times) - 1, np.diff(times)
        self.frames: dict[int, Array] = {}
        self.waiting: dict[int, Array] = {}
        self.settled: dict[int, Array] = {}
        self._is_date = np.isin(times, self.system.dates)
        self._known_routes: dict[Switch, Any] = {}
        # The stages between `waiting` and u just after each time; and all the stages of that time.
        self.opening = [self._opening(step) for step in range(len(times))]
        self.stages = [self._stages(step) for step in range(len(times))]

    def inside(self, step: int, side: int = 1) -> float:
        return float(self.times[step] + side * _INSIDE * self.system.horizon)

    def _share_at_end(self, step: int) -> float:
        """The weight of a step's end in the remainder's integral. Just before a date the hedge is not fitted."""
        drivers = self.structure.drivers
        return 0.0 if drivers.linear.is_stiff or (drivers.hedged and self._is_date[step + 1]) else 0.5

    def _mixed(self, t: float, length: float) -> list[Stage]:
        structure, start = self.structure, self.structure.equation.dynamics.start
        widens = not structure.steered and len(self.system.modes) <= _MOST_WIDENED
        return [Mixed(structure.intensities, t, length, start, widens=widens)] if self.system.rates else []

    def _driven(self, step: int, length: float, side: int) -> list[Stage]:
        drivers, hedges = self.structure.drivers, functools.partial(self.hedges, step)
        if not (drivers.formulas and length):
            return []
        # Under a stiff linear part, what the remainder adds decays within the step (the exponential Euler method).
        weight = drivers.linear.over_step(self.times[step], length)[1] if drivers.linear.is_stiff else length
        return [Driven(drivers, self.inside(step, side), weight, hedges, implicit=side > 0)]

    def _opening(self, step: int) -> list[Stage]:
        if step == self.count:
            return []
        t, dt = self.times[step], self.lengths[step]
        return [*self._mixed(t + dt / 4, dt / 2), *self._driven(step, (1 - self._share_at_end(step)) * dt, 1)]

    def _stages(self, step: int) -> list[Stage]:
        t, later = self.times[step], self.before(step)
        if not step:
            return later
        dt = self.lengths[step - 1]
        mixed = self._mixed(t - dt / 4, dt / 2)
        if mixed and later == self.opening[step] and "t" not in self.structure.intensities.variables:
            mixed, later = self._mixed(t, (dt + self.lengths[step]) / 2), later[1:]
        return [*self._driven(step, self._share_at_end(step - 1) * dt, -1), *mixed, *later]

    def before(self, step: int) -> list[Stage]:
        """The stages between `waiting` and u just before a time."""
        t = float(self.times[step])
        actions = list(self.system.actions(t)) if self._is_date[step] else self.system.continuous(t)
        return [*self._of_actions(t, actions), *self.opening[step]]

    def _of_actions(self, t: float, actions: list[Action]) -> list[Stage]:
        """The stages of some actions. Those read copies of the values just after the date, which are never paid."""
        system, own = self.system, list(range(len(self.system.components)))
        read = sorted({system.sources[k] for each in actions for k in system.read_by(formulas_read_by(each))})
        date = Date(system, t, {source: len(own) + k for k, source in enumerate(read)})
        stages = [self._of_action(date, action) for action in reversed(actions)]
        return [Rows(own), *stages, Rows(own + read)] if read else stages

    def _of_action(self, date: Date, action: Action) -> Stage:
        if not isinstance(switch := action.condition, Switch):
            return Conditioned(date, action)
        only_pays = not (modes_set_by(switch) or switch.state or switch.choice.ranges)
        shared = Rerouted(date, action, self.structure.models, self._known_routes)
        if self.structure.shares_paths or only_pays:
            return shared
        return Branched(date, action, self.structure.models, shared, self.sizes.size)

    def fitted(self, step: int, fits: dict[int, Array], points: Points) -> Array:
        """The values (components, K, n) of `waiting` or `settled`. After the horizon they are 0."""
        if step == self.count:
            slots = len(self.system.modes) if points.mode is None else 1
            return np.zeros((len(self.system.components), slots, len(points)))
        return self.basis.values(self.times[step], self.frames[step], fits[step], points)

    def through(self, step: int, stages: list[Stage], points: Points) -> Array:
        """The fitted values before some `stages`, which are the last of their time."""
        if not stages:
            return self.fitted(step, self.waiting, points)
        return stages[0].value(points, functools.partial(self.through, step, stages[1:]))

    def hedges(self, step: int, points: Points) -> Hedges:
        """The hedges that the drivers read."""
        if not (hedged := self.structure.drivers.hedged):
            return {}
        if (self, step) not in points.memo:
            gradients = self.basis.gradients(self.times[step], self.frames[step], self.settled[step][hedged], points)
            z = [self.structure.models.hedges(self.inside(step), points, each) for each in gradients]
            points.memo[self, step] = dict(zip(hedged, map(Hedge, gradients, z), strict=True))
        return dict(points.memo[self, step])

    def growth(self, step: int) -> Array:
        """The discount factors of a step, as a matrix for each mode (components, components, modes)."""
        return np.asarray(self.structure.drivers.linear.over_step(self.times[step], self.lengths[step])[0])

    def survivals(self, step: int, before: Points, after: Points) -> Iterator[tuple[Barrier, Array]]:
        """Each barrier that is watched during a step, with the chances (K, n) that it is not touched."""
        times = self.inside(step), self.inside(step + 1, -1)
        for barrier in self.structure.barriers:
            if self.system.lives_after(barrier.component, self.times[step]):
                yield barrier, barrier.survival(times, before, after)

    def _at_end(self, step: int, points: Points, branches: Points) -> Array:
        """The values at the end of a step, with what a touch leads to. A rebate is taken to be paid halfway."""
        values = self.through(step + 1, self.stages[step + 1], branches)
        for barrier, survival in self.survivals(step, points, branches):
            if barrier.into is None:
                rebate = barrier.rebate(self.times[step] + self.lengths[step] / 2, branches)
                growth = self.growth(step)[barrier.component, barrier.component]
                touched = rebate / np.sqrt(growth[branches.modes(len(growth))])
            else:
                touched = values[barrier.into]
            values[barrier.component] = touched + survival * (values[barrier.component] - touched)
        return values

    def direction(self, step: int, points: Points) -> Array:
        """Unit vectors (d, n) of the normals that move the best feature most."""
        if self.system.dimension == 1:
            return np.ones((1, len(points)))
        t = self.times[step] + self.lengths[step] / 2
        found = self.structure.models.hedges(t, points, self.basis.feature_gradients(t, points)[1][0][:, None])[:, 0]
        found[0, ~found.any(axis=0)] = 1.0
        return np.asarray(found / np.linalg.norm(found, axis=0))

    def nodes(self, step: int) -> int:
        """The nodes of the rule for a step's mean."""
        on_dates = min(self.count / self._is_date[1:].sum(), _MOST_ON_DATES) if self._is_date[step + 1] else 1
        return round(_FIRST_NODES * 2 ** (self.sizes.size / 2) * on_dates)

    def expected(self, step: int, points: Points, draws: Draws) -> Array:
        """An unbiased estimate (components, K, n) of what `waiting` should be, given the fit at the step's end."""
        system, nodes, closed = self.system, self.nodes(step), self.basis.features.closed
        rule, shifts = trapezoidal if closed else lattice, draws.normals(SHIFT, step, system.dimension)
        slots = len(system.modes) if points.mode is None else min(len(system.modes), _MOST_WIDENED)
        width = max(slots * len(system.components), system.dimension, self.basis.entries / 4) * nodes * (2 - closed)
        groups, parts = min(math.ceil(len(points) * width / _GROUP), len(points)), []
        for some in map(points.taken, np.array_split(np.arange(len(points)), groups)):
            normals, weights = rule(nodes, self.direction(step, some), shifts[:, some.path])
            branches = some.taken(np.tile(np.arange(len(some)), len(weights)))
            branches = self.steps.taken(step, branches, normals.reshape(len(normals), -1))
            values = self._at_end(step, some, branches)
            parts.append(np.einsum("ckbn,bn->ckn", values.reshape(*values.shape[:2], *weights.shape), weights))
        return self.structure.drivers.linear.times(self.growth(step), points, np.concatenate(parts, axis=-1))

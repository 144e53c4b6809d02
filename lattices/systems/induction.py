"""Backward induction of a system on one binomial lattice, with all components and modes of a level in one array."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fdbsde.errors import SolverError
from fdbsde.formulas import Array, Node, evaluate, switches, unroll
from fdbsde.problem import Action, Equation, fault

from ..induction import new_walk
from ..kernel.formulas import StepFormulas
from ..kernel.rollback import LatticeScheme
from ..walks.kinks import KinkFinder
from .actions import Actions, reading_formulas
from .drivers import Drivers, all_drivers
from .intensities import Intensities
from .levels import Levels
from .projection import Projection, spare_nodes
from .scalar_equations import (
    all_actions,
    alone,
    choices_of,
    formulas_of,
    in_case,
    is_shared_decision,
    jumping_components,
    place_in_system,
    system_of,
    telling_modes,
)

# Just after a date is this share of the last maturity later. That is well beyond the rounding of dates.
_INSTANT = 1e-10
# Far from the money, values decay into subnormal numbers, which are slow. They are cleared on one level in so many.
_NEGLIGIBLE, _CLEARING_PERIOD = 1e-280, 16


class SystemLevel(NamedTuple):
    """The solution at the nodes of one level, whose states are x (d, n).

    Attributes
    ----------
    waiting : the values that the step gives, before any condition.
    after, before : the values just after the level's time, and just before it. They differ only on a date.
    z : the hedge over the step that follows, or None where nothing needs it.
    missed : on a date, a bound on what its projection may miss at each node; or None.
    """

    level: int
    x: Array
    waiting: Array
    after: Array
    before: Array
    z: Array | None
    missed: Array | None = None


def needs_positive_weights(timeline: Equation) -> bool:
    """Whether a cubic's overshoot would do harm: a right would clip it, or a decision for others would turn on it."""
    return any(each.condition.continuous or is_shared_decision(each) for each in all_actions(system_of(timeline)))


def _rough_formulas(timeline: Equation) -> Callable[[Action], list[Node]]:
    """Gives an action's formulas, in each surveyed case of the modes and the choice that moves their kinks."""
    system = system_of(timeline)

    def in_cases(action: Action) -> list[Node]:
        found = []
        for formula in (unroll(each, 1) for each in formulas_of(action) if "x" in each.variables):
            rough = [each for each in switches([formula], formula.variables) if "x" in each.variables]
            rough += [node for node in formula.walk() if node.op in ("exp", "tanh", "normcdf", "call")]
            chooses = any("choice" in each.variables for each in rough)
            for mode in telling_modes(system, rough):
                for choice in choices_of(action.condition)[: None if chooses else 1]:
                    found.append(in_case(formula, system.modes.values[:, mode], choice))
        return found

    return functools.cache(in_cases)


class SystemInduction:
    """A lattice of so many steps, with `margin` further nodes on each side of every level. It is run once."""

    def __init__(self, timeline: Equation, scheme: LatticeScheme, steps: int, margin: int = 0) -> None:
        self.timeline, self.system, self.scheme, self._margin = timeline, system_of(timeline), scheme, margin
        self.walk = new_walk(timeline, scheme, steps, margin + spare_nodes(timeline.dimension))
        self.levels, self.drivers = Levels(self.walk), Drivers(self.walk, scheme.theta)
        self.intensities = Intensities(self.levels) if self.system.rates else None
        self.dates = dict(zip([*self.walk.date_levels, steps], self.system.dates, strict=True))
        formulas = [*timeline.derived(reading_formulas), *(each.f for each in timeline.derived(all_drivers))]
        self._reads_hedge = any("z" in each.variables for each in formulas)
        self._has_rights = any(each.continuous for each in self.system.components)

    def descend(self, hedged: Callable[[int], bool]) -> Iterator[SystemLevel]:
        """Each level from the last to the first. Those that are `hedged` have Z."""
        walk, system, stored = self.walk, self.system, None
        for level in range(walk.steps, -1, -1):
            x = self.levels.states(level)
            with np.errstate(all="ignore"):
                if stored is None:
                    waiting = carried = np.zeros((len(system.components), len(system.modes), x.shape[1]))
                    z = np.zeros((walk.d, *waiting.shape)) if self._reads_hedge else None
                else:
                    mean, z = self.levels.moments(level, stored, self._reads_hedge or hedged(level))
                    transitions = self.intensities.transitions(level, x) if self.intensities else None
                    waiting, carried = self.drivers.step(level, x, mean, z, transitions)
                    if not np.isfinite(waiting).all():
                        raise self._fault_of_step(level, x, mean, z, waiting)
                after = self.within_rights(level, x, waiting, z)
                found = SystemLevel(level, x, waiting, after, self.before_date(level, x, after, z), z)
                stored = found.before + carried
                if level in self.dates and level and self.scheme.smooth:
                    stored, missed = self._projected(found)
                    found = found._replace(missed=missed)
            if level % _CLEARING_PERIOD == 0:
                stored[np.abs(stored) < _NEGLIGIBLE] = 0
            yield found

    def within_rights(self, level: int, x: Array, waiting: Array, z: Array | None) -> Array:
        """The values just after a level's time, from those of waiting."""
        if not self._has_rights:
            return waiting
        t = self.walk.times[level] + _INSTANT * self.system.horizon * (level in self.dates)
        return Actions(self.timeline, t, x, waiting, z).at_all_times(self.system.continuous(t))

    def before_date(self, level: int, x: Array, after: Array, z: Array | None) -> Array:
        """The values just before a level's time, from those just after it."""
        if level not in self.dates:
            return after
        date = self.dates[level]
        return Actions(self.timeline, date, x, after, z).on_date(self.system.actions(date))

    def projected(
        self, found: SystemLevel, change: Callable[[Array, Array, Array | None], Array], kinks: Array, positive: bool
    ) -> tuple[Array, Array]:
        """`Projection.of` a function of the states, and of y and Z just after a level."""
        z = found.z if self._reads_hedge else None
        fields = found.after[None] if z is None else np.concatenate([found.after[None], z])

        def of_fields(x: Array, between: Array) -> Array:
            return change(x, between[0], None if z is None else between[1:])

        projection = Projection(self.levels, found.level, positive, self._margin)
        return projection.of(of_fields, fields, of_fields(found.x, fields), kinks)

    def _projected(self, found: SystemLevel) -> tuple[Array, Array]:
        """The values before a date with its change projected, and the bound on what that may miss."""
        date, positive = self.dates[found.level], self.timeline.derived(needs_positive_weights)
        actions = self.system.actions(date)

        def change(x: Array, after: Array, z: Array | None) -> Array:
            return self.before_date(found.level, x, after, z) - after

        # A date between levels has too much of the walk's variance on one side. That is moved to the other side.
        lateness = 0.0 if positive else float(self.levels.lateness[found.level])
        on_date = found._replace(after=self.levels.diffused(found.level, found.after, -lateness)) if lateness else found
        added, missed = self.projected(on_date, change, self._kinks(actions, date), positive)
        values = found.after + (self.levels.diffused(found.level, added, lateness) if lateness else added)
        if positive:
            # A value that is just below 0 where the truth is just above would make a payoff of 0 worth exercising.
            lowest, highest = found.before.min(axis=2, keepdims=True), found.before.max(axis=2, keepdims=True)
            values = np.where((lowest >= 0) & (highest > 0), np.maximum(values, 0), values)
            values = np.where((highest <= 0) & (lowest < 0), np.minimum(values, 0), values)
        if self.walk.d > 1:
            jumping = [k for action in actions for k in jumping_components(action)]
            missed[np.setdiff1d(np.arange(len(missed)), jumping).astype(int)] = 0
        return values, missed

    def _kinks(self, actions: Sequence[Action], date: float) -> Array:
        if self.walk.d > 1:
            return np.zeros(0)
        finder, formulas = self.timeline.derived(KinkFinder), self.timeline.derived(_rough_formulas)
        return np.concatenate([[], *(finder.of(each, date) for action in actions for each in formulas(action))])

    def _fault_of_step(self, level: int, x: Array, mean: Array, z: Array | None, waiting: Array) -> SolverError:
        """The error that names the driver at fault, for the likeliest node that is not finite."""
        system, t = self.system, float(self.walk.times[level])
        # Within a step, a fault passes to the components and the modes that read it. So look for its source first.
        drivers = self.drivers.values(level, x, mean, z)
        faulty = ~np.isfinite(waiting if np.isfinite(drivers).all() else drivers)
        likelihood = faulty * (1 + self.levels.probabilities(level))
        component, mode, node = map(int, np.unravel_index(np.argmax(likelihood), faulty.shape))
        hedges = (np.zeros((self.walk.d, *mean.shape)) if z is None else z)[:, :, mode, [node]]
        x, y = x[:, [node]], mean[:, mode, node]
        pairs = zip(self.timeline.derived(reading_formulas), system.sources, strict=True)
        readings = [evaluate(each, t=t, x=x, y=y[source], z=hedges[:, source]).item() for each, source in pairs]
        hedge, gradient = hedges[:, component], self.timeline.derived(StepFormulas).gradient
        slopes = np.array([evaluate(each, t=t, x=x, z=hedge) for each in gradient])
        equation = alone(self.timeline, component, mode, np.array(readings))
        error = fault(equation, t, x, y[component], z=hedge, grad=slopes)
        return SolverError(f"{place_in_system(system, component, mode)}{error}")

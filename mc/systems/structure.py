"""What the form of a system decides: whether the modes can share their paths, and how the time steps err."""

from __future__ import annotations

import functools
import math

import numpy as np

from fdbsde.formulas import ZERO, Array, Node
from fdbsde.problem import Action, Equation, Switch, surveyed_times

from ..engine.breaks import model_breaks
from ..engine.roughness import jumps_in_x
from ..engine.time_grid import PathGrids
from .drivers import Drivers
from .intensities import Intensities
from .models import Models, system_of

# The first level has at least so many steps, and for fast rates at most the second number.
_LEAST_STEPS, _MOST_FIRST_STEPS = 4, 256
# A switch of a formula in time that is nearer to a date, as a share of the horizon, is taken to be on it.
_CLOSEST = 1e-8
# The error of the steps over the distance between two levels, as for one equation: for order 2, 1 and 1/2.
_SECOND_ORDER, _FIRST_ORDER, _HALF_ORDER = 1.0, 1.5, 4.0


def formulas_read_by(action: Action) -> list[Node]:
    """The formulas of an action that may read other components."""
    condition = action.condition
    found = [condition.update, *(each.value for each in action.followers), *filter(None, [condition.state])]
    if isinstance(condition, Switch):
        found += [*condition.routing, *(end for ends in condition.choice.ranges for end in ends)]
    return found


class Structure:
    """The parts of a system that all its levels share.

    Attributes
    ----------
    shares_paths : whether the state is the same whatever the modes and the choices.
    chooses : the events that offer a choice.
    exact_in_time : whether any grid through the dates is free of bias.
    """

    def __init__(self, equation: Equation) -> None:
        self.equation, self.system = equation, system_of(equation)
        self.models, self.drivers = equation.derived(Models), Drivers(equation)
        self.intensities = Intensities(self.system)
        self.actions = [action for each in self.system.components for action in each.actions]
        self.switches = [each.condition for each in self.actions if isinstance(each.condition, Switch)]
        self.chooses = [each for each in self.switches if each.choice.shown]
        steered = any(not each.state.variables <= {"t", "x"} for each in self.models.moves if each.state)
        has_ranges = any(each.choice.ranges for each in self.chooses)
        self.shares_paths = len(self.models.equations) == 1 and not steered and not has_ranges
        self.continuous = [each.condition for each in self.actions if each.condition.continuous]
        rates = self.drivers.rates
        modes_commute = len(self.models.equations) == 1 and not np.ptp(rates, axis=1).any()
        mixes_exactly = not self.system.rates or (modes_commute and not self.intensities.variables)
        self.exact_in_time = self.models.gaussian and mixes_exactly and not (self.drivers.formulas or self.continuous)

    @functools.cached_property
    def fixed_times(self) -> Array:
        """The times that every grid passes through: 0, the dates, and where a formula switches or turns."""
        horizon, fixed = self.system.horizon, np.union1d([0.0], self.system.dates)
        formulas = [*self.drivers.formulas, *self.intensities.formulas, *(each.update for each in self.continuous)]
        breaks = [surveyed_times(formulas, self.equation.dynamics, horizon)]
        breaks += [each.derived(model_breaks) for each in self.models.equations if not self.exact_in_time]
        for t in np.unique(np.concatenate(breaks)):
            fixed = fixed if np.abs(fixed - t).min() < _CLOSEST * horizon else np.union1d(fixed, [t])
        return fixed

    def counts(self, steps: int) -> Array:
        """The number of steps between each two `fixed_times`, so that none is longer than the horizon over `steps`."""
        return np.ceil(np.diff(self.fixed_times) / self.system.horizon * steps * (1 - _CLOSEST))

    def times(self, counts: Array) -> Array:
        ends = self.fixed_times
        pieces = [np.linspace(ends[k], ends[k + 1], int(count) + 1)[1:] for k, count in enumerate(counts)]
        return np.concatenate([[0.0], *pieces])

    def first_steps(self) -> int:
        """The steps from which the scheme converges steadily."""
        if self.exact_in_time:
            return _LEAST_STEPS
        horizon, start = self.system.horizon, self.equation.dynamics.start[:, None]
        of_models = [PathGrids(each, ZERO, exact_in_time=False).stable_steps for each in self.models.equations]
        switching = self.intensities.fastest(horizon / 2, start) if self.system.rates else 0.0
        of_rates = horizon * max(switching, self.drivers.stiffness(self.equation), np.abs(self.drivers.rates).max())
        return max(_LEAST_STEPS * (1 + bool(self.continuous)), *of_models, math.ceil(min(of_rates, _MOST_FIRST_STEPS)))

    @functools.cached_property
    def bias_per_gap(self) -> float:
        """How many times the distance between two levels the error of the finer one's steps may be."""
        if any(each.derived(jumps_in_x) for each in self.models.equations):
            return _HALF_ORDER
        is_smooth = self.models.gaussian and not self.continuous and not self.drivers.hedged
        return _SECOND_ORDER if is_smooth else _FIRST_ORDER

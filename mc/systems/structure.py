"""What the form of a system decides: whether the modes can share their paths, and how the time steps err."""

from __future__ import annotations

import functools
import math

import numpy as np

from fdbsde.errors import SolverError
from fdbsde.formulas import ZERO, Array, Node
from fdbsde.problem import Action, Equation, KnockOut, Switch, surveyed_times

from ..engine.breaks import model_breaks
from ..engine.bridge import MOST_BRIDGE_STEPS
from ..engine.time_grid import PathGrids
from .barriers import Barrier
from .drivers import Drivers
from .intensities import Intensities
from .models import Models, system_of
from .switches import formulas_of, modes_set_by

# The first level has at least so many steps, and for a stiff driver at most the second number.
_LEAST_STEPS, _MOST_FOR_DRIVERS = 4, 2048
# It has a step for so many switches of the modes, up to the second number of steps.
_SWITCHES_PER_STEP, _MOST_FOR_SWITCHES = 2.0, 32
# A switch of a formula in time that is nearer to a date, as a share of the horizon, is taken to be on it.
_CLOSEST = 1e-8


def formulas_read_by(action: Action) -> list[Node]:
    """The formulas of an action that may read other components."""
    condition = action.condition
    own = formulas_of(condition) if isinstance(condition, Switch) else [condition.update]
    return [*own, *(each.value for each in action.followers)]


class Structure:
    """The parts of a system that all its levels share.

    Attributes
    ----------
    shares_paths : whether the state is the same whatever the modes and the choices.
    chooses : the events that offer a choice.
    steered : whether an event moves the state by its choice or by the modes, or chooses from a range.
    exact_in_time : whether any grid through the dates is free of bias.
    outruns_steps : whether the modes switch so fast that the steps do not resolve single switches.
    """

    def __init__(self, equation: Equation) -> None:
        self.equation, self.system = equation, system_of(equation)
        self.models, self.drivers = equation.derived(Models), Drivers(equation)
        self.intensities = Intensities(self.system)
        self.actions = [action for each in self.system.components for action in each.actions]
        self.switches = [each.condition for each in self.actions if isinstance(each.condition, Switch)]
        self.chooses = [each for each in self.switches if each.choice.shown]
        self.steered = any(not each.state.variables <= {"t", "x"} for each in self.models.moves if each.state)
        self.steered |= any(each.choice.ranges for each in self.chooses)
        self.shares_paths = len(self.models.equations) == 1 and not self.steered
        self.continuous = [each.condition for each in self.actions if each.condition.continuous]
        modes_commute = len(self.models.equations) == 1 and not np.ptp(self.drivers.linear.matrices, axis=0).any()
        mixes_exactly = not self.system.rates or (modes_commute and not self.intensities.variables)
        self.exact_in_time = self.models.gaussian and mixes_exactly and not (self.drivers.formulas or self.continuous)
        horizon, start = self.system.horizon, equation.dynamics.start[:, None]
        times = np.linspace(0, horizon, 9)[1::2] if self.system.rates and not self.exact_in_time else np.zeros(0)
        fastest = max((self.intensities.fastest(t, start) for t in times), default=0.0)
        self._steps_for_switches = fastest * horizon / _SWITCHES_PER_STEP
        self.outruns_steps = self._steps_for_switches > _MOST_FOR_SWITCHES

    @property
    def in_starting_mode(self) -> Equation:
        """The model of the starting mode, as a plain equation up to the horizon."""
        return self.models.equations[int(self.models.of_mode[self.system.modes.start])]

    @functools.cached_property
    def barriers(self) -> list[Barrier]:
        """The knock-outs at any time."""
        watched = [(each.component, each.condition) for each in self.actions if each.condition.continuous]
        return [Barrier(self.equation, k, condition) for k, condition in watched if isinstance(condition, KnockOut)]

    def _after_switches(self) -> Array:
        """Times that resolve how a mode is forgotten, after the start and after each event that sets it."""
        system, positions = self.system, self.system.modes.positions
        random = {
            k for rate in system.rates for k in np.flatnonzero(positions[:, rate.source] != positions[:, rate.target])
        }
        setting = [each for each in self.switches if modes_set_by(each) & random]
        count = math.ceil(math.log2(self._steps_for_switches / _MOST_FOR_SWITCHES))
        lags = system.horizon / _MOST_FOR_SWITCHES / 2.0 ** np.arange(1, count + 1)
        times = np.add.outer([0.0, *(date for each in setting for date in each.dates)], lags).ravel()
        return np.asarray(times[times < system.horizon])

    @functools.cached_property
    def fixed_times(self) -> Array:
        """The times that every grid passes through: 0, the dates, and where a formula switches or turns."""
        horizon, fixed = self.system.horizon, np.union1d([0.0], self.system.dates)
        formulas = [*self.drivers.formulas, *self.intensities.formulas, *(each.update for each in self.continuous)]
        breaks = [surveyed_times(formulas, self.equation.dynamics, horizon)]
        breaks += [each.derived(model_breaks) for each in self.models.equations if not self.exact_in_time]
        breaks += [self._after_switches()] if self.outruns_steps else []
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
        of_models = [PathGrids(each, ZERO, exact_in_time=False).stable_steps for each in self.models.equations]
        linear, horizon = self.drivers.linear, self.system.horizon
        of_drivers = horizon * (self.drivers.stiffness(self.equation) + (0.0 if linear.is_stiff else linear.rate))
        if of_drivers > _MOST_FOR_DRIVERS:
            raise SolverError(
                f"the drivers are too stiff for regression, which would need over {of_drivers:.0f} steps; use method fd"
            )
        of_bridges = [bridge.resolving_steps for each in self.barriers for bridge in each.bridges]
        least = max(_LEAST_STEPS * (2 if self.continuous else 1), min(max(of_bridges, default=0), MOST_BRIDGE_STEPS))
        return math.ceil(max(least, *of_models, of_drivers, min(self._steps_for_switches, _MOST_FOR_SWITCHES)))

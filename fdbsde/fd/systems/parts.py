"""A system as plain equations that the steppers can take, and the order in which its components are stepped.

A part is the PDE of one component between dates, in all the modes that have the same one. A member is a component in
one mode. What a part cannot state alone is supplied to it as arrays: see `constraints`.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...formulas import tree
from ...formulas.calculus import derivative, split_affine, substitute, unroll
from ...formulas.tree import ZERO, Array, Node, Y
from ...problem import features
from ...problem.comparison import keeps_sign
from ...problem.component import Component, KnockIn, Reading
from ...problem.conditions import Condition, KnockOut
from ...problem.equation import Equation
from ...problem.modes import entries_read, specialised
from ...problem.schedule import Schedule
from ...problem.switches import Switch
from ...problem.system import Action, System

Member = tuple[int, int]


class Part(NamedTuple):
    """The `equation` of one `component` in some `modes`.

    Its readings are, in order: the value beyond a barrier, if its rebate reads another component; the `readings` of the
    system that its driver takes; and on a line with intensities, the sum of each rate times u in its target mode, and
    the sum of the rates.

    In two and three dimensions, `exchanges` has the terms rate * (another component - u) that were taken out of the
    driver, as (component, rate), to be solved together with the intensities.
    """

    component: int
    modes: NDArray[np.intp]
    equation: Equation
    readings: tuple[int, ...]
    exchanges: tuple[tuple[int, float], ...]


class Parts:
    """The parts of a system.

    Attributes
    ----------
    parts, part_of : the parts, and the place (components, modes) of each member's. That is -1 at maturity 0.
    circles : the components that are stepped together, each group after those that it reads.
    alone : the components that nothing couples between dates, not even to themselves in another mode.
    """

    def __init__(self, equation: Equation) -> None:
        assert equation.system is not None
        self.equation, self.system = equation, equation.system
        self.keeps_sign = functools.cache(functools.partial(keeps_sign, equation))
        self.unrolled = functools.cache(functools.partial(unroll, dimension=equation.dimension))
        system, count = self.system, len(self.system.components)
        self._reads = np.zeros((count, count), dtype=bool)
        for reader, source in _links(system):
            self._reads[reader, source] = True
        self._reaches = _closure(self._reads)
        together = self._reaches & self._reaches.T
        circles = dict.fromkeys(tuple(np.flatnonzero(row).tolist()) for row in together)
        self.circles = sorted(circles, key=lambda circle: self._reaches[circle[0]].sum())
        self.alone = [k for k in range(count) if not (self._reads[k].any() or self._reads[:, k].any())]
        self.parts: list[Part] = []
        self.part_of = np.full((count, len(system.modes)), -1)
        for component in (k for k in range(count) if system.components[k].maturity > 0):
            for modes in self._alike(component):
                self.part_of[component, modes] = len(self.parts)
                self.parts.append(self._part(component, modes))

    @functools.cached_property
    def of_component(self) -> list[list[int]]:
        """The places of each component's parts."""
        return [np.unique(row[row >= 0]).tolist() for row in self.part_of]

    def is_circular(self, circle: tuple[int, ...]) -> bool:
        """Whether the members of a circle read each other, so that a step must be iterated."""
        return len(circle) > 1 or bool(self._reads[circle[0], circle[0]])

    def is_supplied(self, action: Action) -> bool:
        """Whether a condition at all times reads other members, and so is no condition of a part."""
        return isinstance(action.condition, Switch) or "readings" in action.condition.update.variables

    def _plain(self, component: int) -> list[Condition]:
        actions = self.system.components[component].continuous
        return [
            each.condition for each in actions if not self.is_supplied(each) or isinstance(each.condition, KnockOut)
        ]

    def _alike(self, component: int) -> Iterator[NDArray[np.intp]]:
        system = self.system
        for modes in system.modes.groups(entries_read("modes", [each.update for each in self._plain(component)])):
            for regime in np.unique(system.regime_of[modes]):
                yield modes[system.regime_of[modes] == regime]

    def in_mode(self, formula: Node, mode: int) -> Node:
        """A formula in one mode, with 0 for what it reads of other components. It serves only to lay out a grid."""
        return substitute(specialised(formula, self.system.modes.values[:, mode]), {"readings": tree.number(0)})

    def _part(self, component: int, modes: NDArray[np.intp]) -> Part:
        system, own = self.system, self.system.components[component]
        regime, in_mode = system.regime(modes[0]), functools.partial(self.in_mode, mode=modes[0])
        conditions, readings, knock_in = [], [], None
        for condition in self._plain(component):
            if isinstance(condition, KnockOut) and "readings" in condition.update.variables:
                knock_in = KnockIn(condition.with_formulas(in_mode), 0)
                readings.append(Reading(own.name, Y, features.KNOCK_IN))
            else:
                conditions.append(condition.with_formulas(in_mode))
        driver, _, control = regime.drivers[component]
        driver, exchanges = self._without_exchanges(component, driver)
        read = system.read_by([driver])
        driver = tree.replace_nodes(driver, _renumbering(driver, read, len(readings)))
        readings += [system.readings[k]._replace(component=own.name) for k in read]
        if system.rates and system.dimension == 1:
            switching = tree.reading(len(readings)) - tree.reading(len(readings) + 1) * Y
            readings += [Reading(own.name, formula, features.MODES) for formula in (ZERO, ZERO)]
            driver = driver + switching
            control = control and dataclasses.replace(control, driver=control.driver + switching)
        pauses = Condition(Y, tuple(date for date in system.dates if system.lives_after(component, date)))
        schedule = Schedule([*conditions, pauses], own.maturity)
        alone = Component(own.name, in_mode(own.terminal), driver, schedule, tuple(readings), knock_in, control=control)
        equation = dataclasses.replace(
            self.equation,
            maturity=own.maturity,
            dynamics=regime.dynamics,
            jumps=regime.jumps,
            components=(alone,),
            system=None,
        )
        return Part(component, modes, equation, tuple(read), exchanges)

    def _without_exchanges(self, component: int, driver: Node) -> tuple[Node, tuple[tuple[int, float], ...]]:
        """Take out the terms rate * (another component - u) of a circle, whose rate is a positive constant."""
        system = self.system
        if system.dimension == 1 or "readings" not in driver.variables:
            return driver, ()
        free, linear, nonlinear = split_affine(self.unrolled(driver), tree.UNKNOWNS)
        exchanges, replaced = [], dict[Node, Node]()
        for k in system.read_by([linear]):
            rate, source = derivative(linear, ("readings", k)), system.sources[k]
            in_circle = self._reaches[source, component]
            if system.readings[k].formula is Y and in_circle and rate.constant and rate.value > 0:
                exchanges.append((source, float(rate.value)))
                replaced |= {
                    node: Y for node in linear.walk() if node.op == "variable" and node.value == ("readings", k)
                }
        return free + tree.replace_nodes(linear, replaced) + nonlinear if exchanges else driver, tuple(exchanges)

    @functools.cached_property
    def influence(self) -> Array:
        """Entry [j, k] is about how much an error of 1 in component k changes component j.

        A payoff passes on an error whole, and a driver as in `Equation.error_weights`.
        """
        system, count = self.system, len(self.system.components)
        direct = np.eye(count)
        for component in system.components:
            for action in component.actions:
                formulas = [action.condition.update, *(each.value for each in action.followers)]
                direct[action.component, [system.sources[k] for k in system.read_by(formulas)]] = 1
                for follower, _ in action.followers:
                    direct[follower, action.component] = 1
        for part in self.parts:
            first = part.equation.knock_in is not None
            passed = [(system.sources[k], part.equation.response(first + j)) for j, k in enumerate(part.readings)]
            for source, weight in (*passed, *((source, rate * system.horizon) for source, rate in part.exchanges)):
                # In a circle, a fast coupling hands on no more than the error itself.
                most = 1.0 if self._reaches[source, part.component] else np.inf
                direct[part.component, source] = max(direct[part.component, source], np.fmin(weight, most))
        weights = direct
        for _ in range(count - 2):
            weights = (weights[:, :, None] * direct).max(axis=1)
        return weights


def _renumbering(formula: Node, read: list[int], first: int) -> dict[Node, Node]:
    variables = (node for node in formula.walk() if node.op == "variable" and node.value.name == "readings")
    return {node: tree.reading(first + read.index(node.value.entry)) for node in variables}


def _links(system: System) -> Iterator[tuple[int, int]]:
    """The pairs of a component and one whose values it needs between dates. That may be itself, in another mode."""
    for place, component in enumerate(system.components):
        formulas = [regime.drivers[place].driver for regime in system.regimes]
        if system.rates:
            yield place, place
        for action in component.continuous:
            formulas.append(action.condition.update)
            if isinstance(action.condition, Switch):
                formulas += action.condition.routing
                yield from ((each, source) for each in (place, *action.carried) for source in (place, each))
            for follower, value in action.followers:
                yield follower, place
                yield from ((follower, system.sources[k]) for k in system.read_by([value]))
        yield from ((place, system.sources[k]) for k in system.read_by(formulas))


def _closure(links: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Which places can be reached from which, in any number of links or none."""
    reaches = links | np.eye(len(links), dtype=bool)
    for k in range(len(links)):
        reaches |= reaches[:, [k]] & reaches[[k]]
    return reaches

"""Scalar equations that stand for a system, or for a part of it, where the lattices' code expects one."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Sequence

import numpy as np

from fdbsde.formulas import JUMPS, ZERO, Array, Node, substitute, tree, walk
from fdbsde.problem import (
    Action,
    Component,
    Condition,
    Equation,
    Schedule,
    Switch,
    System,
    Terminal,
    entries_read,
    specialised,
)

# A formula is surveyed in at most so many of the cases that its modes and choices make.
_MOST_CASES = 16


def system_of(equation: Equation) -> System:
    assert equation.system is not None
    return equation.system


def timeline(equation: Equation) -> Equation:
    """The equation that lays out a system's walk. It has the model, every date and the last maturity, and no payoff."""
    system = system_of(equation)
    schedule = Schedule([Condition(tree.Y, system.dates[:-1])], system.horizon)
    own = Component("timeline", ZERO, ZERO, schedule, control=equation.control)
    return dataclasses.replace(equation, maturity=system.horizon, components=(own,))


def with_driver(timeline: Equation, driver: Node) -> Equation:
    return dataclasses.replace(timeline.with_own(driver=driver), system=None)


def place_in_system(system: System, component: int, mode: int) -> str:
    """The start of a message about one component in one mode."""
    equation = f"in the equation {system.components[component].equation}" * (len(system.outputs) > 1)
    modes = f"with {system.modes.described(mode)}" * bool(system.modes.variables)
    return "".join(f"{each}, " for each in (equation, modes) if each)


def spread_evenly(count: int) -> list[int]:
    """The numbers of the cases that are surveyed, of so many."""
    return np.unique(np.linspace(0, count - 1, min(count, _MOST_CASES)).round().astype(int)).tolist()


def telling_modes(system: System, formulas: Sequence[Node]) -> list[int]:
    """One mode for each surveyed combination of the mode variables that some formulas read."""
    groups = system.modes.groups(entries_read("modes", formulas))
    return [int(groups[k][0]) for k in spread_evenly(len(groups))]


def choices_of(condition: Condition) -> list[list[float | Node]]:
    """The surveyed values of the input `choice`: some listed combinations, with each range at its high end."""
    if not isinstance(condition, Switch):
        return [[]]
    listed, ranges = condition.choice.listed, condition.choice.ranges
    return [[*listed[:, k], *(high for _, high in ranges)] for k in spread_evenly(listed.shape[1])]


def in_case(formula: Node, modes: Array, choice: Sequence[float | Node]) -> Node:
    # The end of a range may itself read the modes.
    return specialised(specialised(formula, (), choice), modes)


def formulas_of(action: Action) -> list[Node]:
    """All that an action evaluates."""
    routing = action.condition.routing if isinstance(action.condition, Switch) else ()
    return [action.condition.update, *routing, *(each.value for each in action.followers)]


def all_actions(system: System) -> list[Action]:
    return [action for each in system.components for action in each.actions]


def is_shared_decision(action: Action) -> bool:
    """Whether one component decides for others, whose values then jump where the decision changes."""
    chooses = isinstance(action.condition, Switch) and bool(action.condition.choice.shown)
    return bool(action.followers or (chooses and action.carried))


def may_jump(formulas: Iterable[Node]) -> bool:
    """Whether some formulas may jump in the state or in the solution. A Python function may."""
    varying = {"x", *tree.UNKNOWNS}
    return any(node.op in (*JUMPS, "call") and not node.variables.isdisjoint(varying) for node in walk(formulas))


def jumping_components(action: Action) -> list[int]:
    """The components whose values an action may make jump. That of a decision's owner has only a kink."""
    others = [*action.carried, *(each.component for each in action.followers)]
    if may_jump(formulas_of(action)):
        return [action.component, *others]
    return others if is_shared_decision(action) else []


def coefficients(system: System) -> list[Node]:
    """The drivers and the intensities."""
    drivers = [each.driver for regime in system.regimes for each in regime.drivers]
    return [*drivers, *(rate.intensity for rate in system.rates)]


def alone(timeline: Equation, component: int, mode: int, readings: Array | None = None) -> Equation:
    """One component in one mode, as if the others were known. It shows where formulas are rough, large or not finite.

    Without numbers for the `readings`, a driver reads its own y and Z instead, and a payoff reads 1. A choice becomes a
    payment for each alternative.
    """
    system = system_of(timeline)
    modes, terminal, conditions = system.modes.values[:, mode], ZERO, list[Condition]()
    driver = system.regime(mode).drivers[component].driver
    given = tree.number(1.0 if readings is None else readings)
    if "readings" in driver.variables:
        own = tree.stack(each.formula for each in system.readings)
        driver = substitute(driver, {"readings": own if readings is None else given})
    for rate in system.rates:
        if rate.source == mode and "x" in rate.intensity.variables:
            driver = driver - rate.intensity * tree.Y

    def known(formula: Node, choice: Sequence[float | Node] = ()) -> Node:
        return substitute(in_case(formula, modes, choice), {"readings": given})

    for condition in (action.condition for action in system.components[component].actions):
        if isinstance(condition, Terminal) and system.lives_before(component, system.horizon):
            terminal = known(condition.update)
        elif isinstance(condition, Switch):
            conditions += [Condition(known(condition.update, each), condition.dates) for each in choices_of(condition)]
        elif condition.continuous and "readings" in condition.update.variables:
            conditions.append(Condition(known(condition.update), condition.dates))
        else:
            conditions.append(condition.with_formulas(known))
    own_component = Component(
        system.components[component].name,
        terminal,
        driver,
        Schedule(conditions, system.horizon),
        control=timeline.control,
    )
    return dataclasses.replace(timeline, components=(own_component,), system=None)


def surveyed(timeline: Equation) -> list[list[Equation]]:
    """For each component, its equation `alone` in the starting mode, and in some others in which it differs."""
    system, found = system_of(timeline), []
    sources = {rate.source for rate in system.rates if "x" in rate.intensity.variables}
    for component in range(len(system.components)):
        read = entries_read("modes", [action.condition.update for action in system.components[component].actions])
        cases: dict[object, int] = {}
        for mode in (system.modes.start, *range(len(system.modes))):
            case = system.regime_of[mode], *system.modes.positions[read, mode], mode if mode in sources else None
            cases.setdefault(case, mode)
        modes = list(cases.values())
        found.append([alone(timeline, component, modes[k]) for k in spread_evenly(len(modes))])
    return found

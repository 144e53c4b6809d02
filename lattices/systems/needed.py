"""The part of a system that `main` needs, so that the dates of other equations do not set its steps."""

from __future__ import annotations

import dataclasses

from fdbsde.problem import Action, Equation, System

from .scalar_equations import all_actions, formulas_of, system_of


def for_main(equation: Equation) -> Equation:
    """The equation whose system has only the components on which `main` depends."""
    system = system_of(equation)
    return dataclasses.replace(equation, system=_restricted(system, _needed_by_main(system)))


def has_unneeded_dates(equation: Equation) -> bool:
    """Whether equations on which `main` does not depend add dates or a later maturity."""
    system = system_of(equation)
    needed = _needed_by_main(system)
    if len(needed) == len(system.components):
        return False
    horizon = max(system.components[k].maturity for k in needed)
    dates = [date for k in needed for action in system.components[k].actions for date in action.condition.dates]
    # A walk needs some time, and must reach every date.
    if horizon == 0 or max(dates) > horizon:
        return False
    return len(system_of(equation.derived(for_main)).dates) < len(system.dates)


def _needed_by_main(system: System) -> list[int]:
    """`main`, and the components that it reads or that decide for it, directly or through others."""
    needs: list[set[int]] = [set() for _ in system.components]
    for regime in system.regimes:
        for reader, driven in enumerate(regime.drivers):
            needs[reader].update(system.sources[k] for k in system.read_by([driven.driver]))
    for action in all_actions(system):
        own = formulas_of(action._replace(followers=()))
        needs[action.component].update(system.sources[k] for k in system.read_by(own))
        for carried in action.carried:
            needs[carried].add(action.component)
        for follower, value in action.followers:
            needs[follower].update([action.component, *(system.sources[k] for k in system.read_by([value]))])
    needed = {system.main}
    for _ in system.components:
        needed = needed.union(*(needs[k] for k in needed))
    return sorted(needed)


def _restricted(system: System, kept: list[int]) -> System:
    """The system with only these components, which must depend on no other."""
    place = {old: new for new, old in enumerate(kept)}

    def renumbered(action: Action) -> Action:
        followers = (each for each in action.followers if each.component in place)
        return action._replace(
            component=place[action.component],
            carried=tuple(place[k] for k in action.carried if k in place),
            followers=tuple(each._replace(component=place[each.component]) for each in followers),
        )

    components = [system.components[k] for k in kept]
    # Formulas take readings by number. So one that nothing takes any more stays, with a source that exists.
    readings = [
        reading if source in place else reading._replace(component=components[0].name)
        for reading, source in zip(system.readings, system.sources, strict=True)
    ]
    outputs = {name: each for name, each in system.outputs.items() if each.component in place}
    return dataclasses.replace(
        system,
        components=tuple(
            dataclasses.replace(each, actions=tuple(map(renumbered, each.actions))) for each in components
        ),
        readings=tuple(readings),
        outputs={name: each._replace(component=place[each.component]) for name, each in outputs.items()},
        regimes=tuple(each._replace(drivers=tuple(each.drivers[k] for k in kept)) for each in system.regimes),
    )

"""The bias of a system's time steps, and its tails, judged on single equations that stand in for it."""

from __future__ import annotations

import functools

from fdbsde.formulas import ZERO, Node, apply, growth, substitute, tree
from fdbsde.problem import Condition, Equation, KnockOut, Role, Schedule, entries_read, specialised

from ..engine.simulation import Simulation
from ..refinement.biases import FIRST_ORDER_FACTOR, HALF_ORDER_FACTOR, time_factor
from .barriers import knocked_into, without_rebate
from .features import formulas_of_system, merged, parts_in_state, spread_over
from .structure import Structure, formulas_read_by


def _total(formulas: list[Node]) -> Node:
    return tree.fold("add", [ZERO, *(apply("abs", each) for each in dict.fromkeys(merged(parts_in_state(formulas))))])


def _can_stand_alone(term: Condition) -> bool:
    """Whether the method takes a term at any time in one equation too, and so can judge its order."""
    return term.role is not Role.CANCELLATION and "readings" not in term.update.variables


def _continuous_terms(structure: Structure) -> list[Condition]:
    """The terms at any time. A knock-in has the order of a knock-out on the same barrier."""
    return [
        without_rebate(each)
        if isinstance(each, KnockOut) and knocked_into(structure.system, each) is not None
        else each
        for each in structure.continuous
    ]


def stand_ins(equation: Equation) -> list[Equation]:
    """An equation for each model, paying all that the system reads of the state; and one for each term at any time."""
    structure = equation.derived(Structure)
    system, horizon = structure.system, structure.system.horizon
    paid = substitute(_total([*formulas_of_system(system)]), {"t": tree.number(horizon)})
    flows = tree.fold("add", [ZERO, *parts_in_state([*structure.drivers.formulas, *structure.intensities.formulas])])
    found = [
        each.with_own(terminal=paid, driver=flows, schedule=Schedule([], horizon))
        for each in structure.models.equations
    ]
    for term in filter(_can_stand_alone, _continuous_terms(structure)):
        groups = system.modes.groups(entries_read("modes", [term.update]))
        for place in spread_over(len(groups)):
            in_mode = term.with_formulas(functools.partial(specialised, modes=system.modes.values[:, groups[place][0]]))
            found.append(found[0].with_own(schedule=Schedule([in_mode], horizon)))
    return found


def _is_steep(structure: Structure) -> bool:
    """Whether a driver that grows faster than z meets a jump in x, beside which z is as large as a step allows."""
    paid = (formula for action in structure.actions for formula in formulas_read_by(action))
    has_jumps = any(node.op in (*tree.JUMPS, "where") and "x" in node.variables for node in tree.walk(paid))
    return has_jumps and any(growth(each, frozenset({"z", "grad"})) > 1 for each in structure.drivers.formulas)


def time_factors(equation: Equation) -> list[float]:
    """For each component, the bias of the steps as a multiple of the change from half as many."""
    structure = equation.derived(Structure)
    system, factor = (
        structure.system,
        max(time_factor(each.derived(Simulation)) for each in equation.derived(stand_ins)),
    )
    if structure.drivers.hedged or structure.drivers.linear.is_stiff or structure.outruns_steps or structure.continuous:
        factor = max(factor, FIRST_ORDER_FACTOR)
    american = [each for each in structure.actions if each.condition.continuous]
    if _is_steep(structure) or not all(map(_can_stand_alone, _continuous_terms(structure))):
        factor = HALF_ORDER_FACTOR
    # The chances of missing correlated faces are multiplied, as if they were independent.
    if any(bridge.correlated for each in structure.barriers for bridge in each.bridges):
        factor = HALF_ORDER_FACTOR
    # A touch is paid at the end of its step, and without the holder's chance to exercise an instant before.
    for own, condition, *_ in american:
        has_right = sum(each.component == own for each in american) > 1
        if isinstance(condition, KnockOut) and (has_right or "x" in condition.rebate.variables):
            factor = HALF_ORDER_FACTOR
    # Steps shift the boundary of exercise by the root of their length, and a follower is not optimal there.
    followers = {follower.component for each in american for follower in each.followers}
    is_read = not followers.isdisjoint(system.sources)
    return [HALF_ORDER_FACTOR if is_read or k in followers else factor for k in range(len(system.components))]

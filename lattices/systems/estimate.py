"""What a lattice refuses of a system, and the estimate from its solved lattices."""

from __future__ import annotations

import math
from typing import Any

from fdbsde.problem import Action, Equation, Role, System, features
from fdbsde.solving import Convergence, Goal, Status, SystemSurface, TooCoarse, judge

from ..hierarchy import SolvedLattices
from .hierarchy import SystemHierarchy
from .scalar_equations import all_actions, formulas_of, system_of
from .surface import SystemLatticeValues

_NOT_IN_A_SYSTEM = (features.STATE_EVENTS, features.CONTROLLED_NOISE)
_IN_A_SYSTEM = "together with modes, choices or further equations"


def system_refusal(equation: Equation) -> str | None:
    """Why a lattice cannot take a system whose features it takes one by one, or None."""
    system = system_of(equation)
    for feature in (each for each in _NOT_IN_A_SYSTEM if each in system.features):
        return f"does not take {feature} {_IN_A_SYSTEM}"
    for action in all_actions(system):
        if action.condition.continuous and action.condition.role is Role.BARRIER:
            return f"does not take a barrier that is watched at all times {_IN_A_SYSTEM}"
        if _reads_hedge_at_maturity(system, action):
            return "has no hedge at an equation's maturity for a payoff to read"
    return None


def _reads_hedge_at_maturity(system: System, action: Action) -> bool:
    maturity = system.components[action.component].maturity
    if not system.schedule.is_among(action.condition.dates, maturity):
        return False
    hedges = (k for k in system.read_by(formulas_of(action)) if system.readings[k].formula.variables & {"z", "grad"})
    sources = (system.sources[k] for k in hedges)
    return any(system.lives_before(k, maturity) and not system.lives_after(k, maturity) for k in sources)


def _limits(solved: SolvedLattices) -> dict[str, Convergence]:
    """The limit of each further equation's values, on the lattices that `main` took."""
    hierarchy, found = solved.hierarchy, solved.found
    assert isinstance(hierarchy, SystemHierarchy)
    levels = [hierarchy.by_level[number] for number in range(found.finest + 1 - len(found.levels), found.finest + 1)]
    truncations = hierarchy.truncations()
    return {
        name: judge(hierarchy, found.finest, [each[component] for each in levels], float(truncations[component]))
        for name, (component, _) in hierarchy.system.outputs.items()
        if component != hierarchy.system.main
    }


def with_all_errors(solved: SolvedLattices, goal: Goal, budget: float) -> SolvedLattices:
    """The lattices, with finer ones while a further equation has no finite error and the `budget` allows them."""
    hierarchy, found = solved.hierarchy, solved.found
    assert isinstance(hierarchy, SystemHierarchy)
    while found.error < math.inf and any(each.error == math.inf for each in _limits(solved).values()):
        level = found.finest + 1
        if not hierarchy.affords(hierarchy.steps(level), budget):
            break
        try:
            finer = judge(hierarchy, level, [*found.levels, hierarchy.solve(level)], found.truncation)
        except TooCoarse:
            break
        if finer.error > goal.target(finer.levels[-1].value):
            if found.status is Status.SUCCESS or finer.error == math.inf:
                break
            finer = finer._replace(status=found.status, shortfall=found.shortfall)
        solved, found = SolvedLattices(hierarchy, finer), finer
    return solved


def system_fields(equation: Equation, solved: SolvedLattices, judged_by: SolvedLattices | None) -> dict[str, Any]:
    """The fields of an `Estimate` that are a system's own: the further equations, and the surface."""
    hierarchy, limits = solved.hierarchy, _limits(solved)
    assert isinstance(hierarchy, SystemHierarchy)
    references, equations = _limits(judged_by or solved), {}
    for name, found in limits.items():
        value, quantity = found.limit.value, hierarchy.system.outputs[name].quantity
        error = abs(value - references[name].limit.value) + references[name].error
        equations[name] = quantity * value, abs(quantity) * error if quantity else 0.0
    steps = hierarchy.steps(solved.found.finest)
    assert hierarchy.last_first_level is not None
    latest_steps, first = hierarchy.last_first_level
    values = SystemLatticeValues(hierarchy.equation, hierarchy.scheme, steps, first if latest_steps == steps else None)
    return {"equations": equations, "surface": SystemSurface(equation, values)}

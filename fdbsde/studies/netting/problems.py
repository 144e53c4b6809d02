"""The problem that values a contract, on its own part of the state."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ...formulas import tree
from ...formulas.calculus import substitute
from ...formulas.scope import Scope
from ...formulas.tree import Node
from ...problem.barrier import Barrier
from ...problem.cancel import Cancel
from ...problem.conditions import Ceiling, Condition, KnockOut, Obstacle, Role
from ...problem.events import Event
from ...problem.exercise import Exercise
from ...problem.further import FurtherEquation
from ...problem.misreadings import without_input_warnings
from ...problem.statement import Problem
from ...problem.swap import Swap
from .contracts import Contract, entries_of_equations
from .market import Market


@dataclass(frozen=True, kw_only=True)
class _Distance(Barrier):
    """A barrier that is touched where `on`, a formula in t and x, is 0 or less."""

    def _distance(self, scope: Scope) -> Node:
        return scope.scalar("barrier.on", self.on, "t x")


def problem_keys(contract: Contract, market: Market) -> dict[str, Any]:
    """The keys of the problem, whose formulas are trees."""
    read = {entry: units for each in contract.family() for entry, units in each.reads.items()}
    # The problem numbers only the equations that it has.
    numbers, d = {entry: number for number, entry in enumerate(read, 1)}, len(market.whole)

    def renamed(formula: Node) -> Node:
        variables = {
            node: tree.variable(node.value.name, numbers[entry] * (1 if node.value.name == "equations" else d) + k)
            for node, entry, k in (entries_of_equations([formula], d) if read else ())
        }
        return market.renamed(tree.replace_nodes(formula, variables) if variables else formula, contract.coordinates)

    keys = market.keys(contract.coordinates) | _equation_keys(contract, renamed)
    equations = {}
    for name, quantity, each in read.values():
        own = _equation_keys(each, renamed)
        keys["parameters"] = keys.get("parameters", {}) | own.pop("parameters", {})
        equations[name] = FurtherEquation(quantity=quantity, **own)
    if any(each.stated for each in contract.family()):
        keys["curves"] = market.portfolio.curves
    return keys | {"equations": equations}


def stated(keys: dict[str, Any]) -> Problem:
    """The problem with these keys. Its trade has had its warnings already."""
    with without_input_warnings():
        return Problem(**keys)


def _equation_keys(contract: Contract, renamed: Callable[[Node], Node]) -> dict[str, Any]:
    if swap := contract.swap:
        return {"swap": Swap(fixed=swap.fixed, dates=swap.resets)}
    if contract.knocks_in and contract.into:
        (touch,) = contract.schedule.conditions
        assert isinstance(touch, KnockOut)
        barrier = _Distance(
            on=renamed(touch.distance), rebate=renamed(contract.terminal), dates=_dates(touch), kind="in"
        )
        return _equation_keys(contract.into.contract, renamed) | {"barrier": barrier}
    keys: dict[str, Any] = {
        "maturity": contract.schedule.maturity,
        "terminal": renamed(contract.terminal),
        "events": [],
    }
    for condition in reversed(contract.schedule.conditions):
        if isinstance(condition, Obstacle):
            payoff = None if condition.payoff is contract.terminal else renamed(condition.payoff)
            keys["exercise"] = Exercise(_dates(condition), payoff)
        elif isinstance(condition, Ceiling):
            keys["cancel"] = Cancel(_dates(condition), renamed(condition.payoff))
        elif isinstance(condition, KnockOut):
            on, rebate = renamed(condition.distance), renamed(condition.rebate)
            keys["barrier"] = _Distance(on=on, rebate=rebate, dates=_dates(condition))
        else:
            pays = renamed(substitute(condition.update, {"y": tree.ZERO}))
            keys["events"].append(Event(_dates(condition), pays=pays))
    return keys | (dict(contract.stated) or {"driver": renamed(contract.driver)})


def _dates(condition: Condition) -> Any:
    if condition.continuous:
        return "continuous" if condition.role is Role.BARRIER else "american"
    return condition.dates

"""The smallest parts of the state that a contract depends on, and its split into a sum of legs on smaller ones.

If a contract's formulas read only a part of the state that moves by itself, then so does its value. Its slopes along
all other coordinates are 0, which often takes those out of the driver too.
"""

from __future__ import annotations

import dataclasses
from collections import defaultdict

from ...formulas import tree
from ...formulas.calculus import split_affine, substitute
from ...formulas.tree import ONE, UNKNOWNS, ZERO, Node
from ...problem.conditions import CashFlow
from ...problem.modes import entries_read
from ...problem.schedule import Schedule
from .contracts import Contract
from .market import Coordinates, Market


def _without_other_slopes(formula: Node, kept: Coordinates, market: Market) -> Node:
    """An unrolled formula for a value that depends on the `kept` coordinates alone, with z written in the gradient."""
    if formula.variables.isdisjoint(("z", "grad")):
        return formula

    def replacement(node: Node, args: tuple[Node, ...]) -> Node | None:
        if node.op == "variable" and node.value.name == "grad":
            return None if node.value.entry in kept else ZERO
        if node.op == "variable" and node.value.name == "z":
            column = [market.unrolled(market.dynamics.diffusion()[k][node.value.entry]) for k in kept]
            return tree.dot(column, [tree.variable("grad", k) for k in kept])
        factors = {"mul": args, "div": args[:1]}.get(node.op, ())
        return ZERO if any(each.is_literal(0) for each in factors) else None

    return tree.rewritten(formula, replacement)


def _needs_whole_state(contract: Contract) -> bool:
    """Whether a driver reads a margin, the hedge of another equation, or its own in a Python function."""
    drivers = [each.driver for each in contract.family()]
    if any(not each.variables.isdisjoint(("readings", "z_of", "grad_of")) for each in drivers):
        return True
    return any(node.op == "call" and node.variables & {"z", "grad"} for node in tree.walk(drivers))


def _on_smallest_state(contract: Contract, market: Market) -> Contract:
    if len(market.whole) > 1 and not _needs_whole_state(contract):
        formulas, kept = [market.unrolled(f) for each in contract.family() for f in each.formulas], Coordinates()
        while kept != market.whole:
            read = market.coordinates_in(_without_other_slopes(each, kept, market) for each in formulas)
            if (closed := market.closed(read | set(kept))) == kept:
                return contract.changed(
                    lambda each: _without_other_slopes(market.unrolled(each), closed, market), coordinates=closed
                )
            kept = closed
    return contract.changed(lambda each: each, coordinates=market.whole)


def _terms(formula: Node, variable: str) -> list[Node]:
    """Formulas that add up to an unrolled one. A factor that does not read the variable is carried into a sum."""
    found, waiting = [], [(ONE, formula)]
    while waiting:
        factor, node = waiting.pop()
        are_free = [variable not in each.variables for each in node.args]
        if node.op in ("add", "sub") and not all(are_free):
            waiting += [(factor if node.op == "add" else -factor, node.args[1]), (factor, node.args[0])]
        elif node.op == "neg":
            waiting.append((-factor, node.args[0]))
        elif node.op in ("mul", "div") and are_free[1]:
            waiting.append((tree.apply(node.op, factor, node.args[1]), node.args[0]))
        elif node.op == "mul" and are_free[0]:
            waiting.append((factor * node.args[0], node.args[1]))
        elif not node.is_literal(0):
            found.append(factor * node)
    return found


class _LinearDriver:
    """A linear driver, with its terms sorted once by the slope that they read, for the legs to pick from."""

    def __init__(self, driver: Node, market: Market) -> None:
        self._whole, self._market, self._by_slope = market.unrolled(driver), market, defaultdict(list)
        for term in _terms(self._whole, "grad"):
            slopes = entries_read("grad", [term])
            self._by_slope[slopes[0] if len(slopes) == 1 else None].append(term)

    def on(self, kept: Coordinates) -> Node:
        """The driver without the slopes along other coordinates, unless it reads others."""
        short = sum((term for slope in (None, *kept) for term in self._by_slope[slope]), ZERO)
        return short if self._market.coordinates_in([short]) <= set(kept) else self._whole


def _summands(contract: Contract, market: Market) -> list[Contract]:
    """Contracts that add up to one without rights, one for each set of coordinates among its terms.

    The driver must be linear, or there is just the contract itself.
    """
    source, linear, nonlinear = split_affine(contract.driver, UNKNOWNS)
    if not nonlinear.is_literal(0):
        return [contract]
    events = contract.schedule.conditions
    payments = [contract.terminal, source, *(substitute(each.update, {"y": ZERO}) for each in events)]
    sums: dict[frozenset[int], list[Node]] = defaultdict(lambda: [ZERO] * len(payments))
    for place, payment in enumerate(payments):
        for term in _terms(market.unrolled(payment), "x"):
            sums[frozenset(market.coordinates_in([term]))][place] += term
    found, drivers = [], _LinearDriver(linear, market)
    for coordinates, (terminal, own_source, *paid) in sums.items():
        flows = [CashFlow(tree.Y + each, event.dates) for each, event in zip(paid, events, strict=True)]
        schedule = Schedule([each for each in flows if each.update is not tree.Y], contract.schedule.maturity)
        driver = drivers.on(market.closed(set(coordinates))) + own_source
        found.append(dataclasses.replace(contract, terminal=terminal, driver=driver, schedule=schedule))
    return found


def legs_of(contract: Contract, market: Market) -> list[Contract]:
    """Contracts that add up to this one, each with its `coordinates`."""
    whole = _on_smallest_state(contract, market)
    if len(whole.coordinates) == 1 or contract.can_end_early or contract.reads or _needs_whole_state(contract):
        return [whole]
    legs = [_on_smallest_state(each, market) for each in _summands(contract, market)]
    return legs if legs and all(len(each.coordinates) < len(whole.coordinates) for each in legs) else [whole]

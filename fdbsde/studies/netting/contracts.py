"""Each trade of a portfolio as a contract: its checked formulas, and the equations that it reads or becomes."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError, UnsupportedError, suggestion
from ...formulas import tree
from ...formulas.calculus import substitute
from ...formulas.language import equation_variable, is_reading_of_equation
from ...formulas.scope import Scope
from ...formulas.tree import Array, Node
from ...problem.conditions import Condition, KnockOut, Role
from ...problem.discontinuities import with_jump_dates
from ...problem.exercise import Exercise
from ...problem.misreadings import warn_of_misread_dates
from ...problem.portfolio import Trade
from ...problem.resolution import side_driver
from ...problem.schedule import DATE_ROUNDING, Schedule
from ...problem.swap import Swap
from ...problem.terms import conditions_of
from .market import Market


class SwapTerms(NamedTuple):
    """The `fixed` rate of a swap and its `resets`. `bond` is the price at t and x of 1 paid at the time y."""

    fixed: float
    resets: Array
    bond: Node


class Units(NamedTuple):
    """A `quantity` of the `contract` of a named entry of [equations]."""

    name: str
    quantity: float
    contract: Contract


@dataclass(frozen=True, eq=False)
class Contract:
    """What one unit of a trade pays, as formulas in the whole state.

    Attributes
    ----------
    reads : the equations that its formulas read, by their entry in the variable `equations`.
    into : what it becomes on exercise; or if it `knocks_in`, at the touch of its barrier.
    swap : the terms of a swap, whose other formulas are not used.
    stated : the keys that state a driver of margin, which no formula can, and the parameters that they read.
    coordinates : those of the state that its value depends on, once they are known.
    """

    terminal: Node
    driver: Node
    schedule: Schedule
    reads: Mapping[int, Units] = field(default_factory=dict)
    into: Units | None = None
    knocks_in: bool = False
    swap: SwapTerms | None = None
    stated: Mapping[str, Any] = field(default_factory=dict)
    coordinates: tuple[int, ...] = ()

    @functools.cached_property
    def can_end_early(self) -> bool:
        return any(each.role is not Role.EVENT for each in self.schedule.conditions)

    @property
    def continuous(self) -> list[Condition]:
        """The rights and the barrier that act at any time."""
        return [each for each in self.schedule.conditions if each.continuous]

    @property
    def formulas(self) -> list[Node]:
        return [self.terminal, self.driver, *(each.update for each in self.schedule.conditions)]

    @property
    def dates(self) -> list[float]:
        """The dates on which it pays, fixes a rate or may end."""
        return self.swap.resets.tolist() if self.swap else [*self.schedule.dates, self.schedule.maturity]

    def successors(self) -> list[Contract]:
        """This contract, and in turn what it may become."""
        return [self, *(self.into.contract.successors() if self.into else ())]

    def family(self) -> list[Contract]:
        """This contract, and once each, all that it reads or becomes."""
        others = [*self.reads.values(), *filter(None, [self.into])]
        return list(dict.fromkeys([self, *(each for other in others for each in other.contract.family())]))

    def changed(self, formula: Callable[[Node], Node], **fields: Any) -> Contract:
        """The contract and its family, with each formula changed and with these fields."""
        # A payoff that is the terminal function stays so.
        formula = functools.cache(formula)

        def units(each: Units) -> Units:
            return each._replace(contract=contract(each.contract))

        @functools.cache
        def contract(each: Contract) -> Contract:
            conditions = [condition.with_formulas(formula) for condition in each.schedule.conditions]
            return dataclasses.replace(
                each,
                terminal=formula(each.terminal),
                driver=formula(each.driver),
                schedule=Schedule(conditions, each.schedule.maturity),
                reads={entry: units(read) for entry, read in each.reads.items()},
                into=each.into and units(each.into),
                **fields,
            )

        return contract(self)


def entries_of_equations(formulas: list[Node], dimension: int) -> Iterator[tuple[Node, int, int]]:
    """Each variable that reads an equation, with the number of that equation and the entry of its hedge."""
    for node in filter(is_reading_of_equation, tree.walk(formulas)):
        number, entry = divmod(node.value.entry, 1 if node.value.name == "equations" else dimension)
        yield node, number, entry


class Resolver:
    """Resolves the trades of one row of a table, whose columns have these `values`."""

    def __init__(self, market: Market, values: dict[str, float]) -> None:
        for column in values.keys() & market.shared_parameters.keys():
            raise InputError(f"the column {column} would change the model or the rate, which all trades share")
        self._market, self._values, self._names = market, values, list(market.portfolio.equations)
        # The entry 0 is that of `main`, in the problem that values a trade.
        variables = {name: equation_variable(entry) for entry, name in enumerate(self._names, 1)}
        self.scope = market.scope.rebound(values | variables, dimension=market.scope.dimension)
        self._equations: dict[str, Units] = {}
        self._resolving: list[str] = []

    def contract(self, trade: Trade) -> Contract:
        if trade.swap:
            return _swap(trade, trade.swap, self.scope)
        if trade.maturity is None:
            raise InputError("the key 'maturity' is missing; add it")
        warn_of_misread_dates(self.scope, "maturity", trade.maturity)
        scope, market = self.scope.rebound({}, maturity=trade.maturity), self._market
        if not scope.maturity:
            raise InputError("the maturity is 0, so the trade has ended; drop it")
        terminal, into = scope.function("terminal", trade.terminal, "t x", ("x", "t x")), None
        if trade.exercise and trade.exercise.into is not None:
            into = self._underlying(trade.exercise)
            trade = dataclasses.replace(trade, exercise=Exercise(trade.exercise.dates, into.name))
        conditions, knock_in = conditions_of(trade._terms(), scope, terminal)
        vanilla = [each for each in conditions if each is not knock_in]
        driver, stated = market.discounting, {}
        if trade.driver is not None:
            driver = side_driver(trade, market.portfolio.model, scope, market.dynamics)[0]
        if "readings" in driver.variables:
            parameters = {**market.portfolio.parameters, **self._values}
            stated = {"driver": trade.driver, "side": trade.side, "parameters": parameters}

        def contract(terminal: Node, conditions: list[Condition], into: Units | None) -> Contract:
            schedule = Schedule(with_jump_dates(conditions, market.dynamics, scope.maturity), scope.maturity)
            found = Contract(substitute(terminal, {"t": scope.lookup("T")}), driver, schedule, into=into, stated=stated)
            read = entries_of_equations(found.formulas, scope.dimension) if self._names else ()
            return dataclasses.replace(found, reads={entry: self._equation(entry) for _, entry, _ in read})

        if knock_in is None:
            return contract(terminal, vanilla, into)
        touch = KnockOut.where(knock_in.distance, tree.ZERO, knock_in.dates, knock_in.continuous)
        waiting = contract(knock_in.rebate, [touch], Units("", 1.0, contract(terminal, vanilla, into)))
        return dataclasses.replace(waiting, knocks_in=True)

    def _underlying(self, exercise: Exercise) -> Units:
        name = exercise.into
        if not isinstance(name, str) or name not in self._names:
            advice = suggestion(name, self._names) if self._names else f"add [equations.{name}]"
            raise InputError(f"exercise.into = {name!r} names no equation; {advice}")
        if exercise.payoff is not None:
            raise InputError("exercise.into gives the payoff; drop exercise.payoff")
        return self._equation(self._names.index(name) + 1)

    def _equation(self, entry: int) -> Units:
        name = self._names[entry - 1]
        if name in self._resolving:
            circle = " -> ".join([*self._resolving, name])
            raise UnsupportedError(f"a portfolio's equations cannot read each other in a circle, as in {circle}")
        if name not in self._equations:
            stated = self._market.portfolio.equations[name]
            self._resolving.append(name)
            try:
                if stated.table is not None:
                    raise InputError("it cannot have a table; the columns of a trade's table reach it too")
                quantity = self.scope.number("quantity", stated.quantity)
                self._equations[name] = Units(name, quantity, self.contract(stated))
            except InputError as error:
                raise type(error)(f"in [equations.{name}], {error}") from None
            self._resolving.pop()
        return self._equations[name]


def at_maturity(contract: Contract, formula: Node) -> Node:
    """A contract's formula at its maturity, where an equation that ends then is read as its terminal function."""
    maturity, replacements = contract.schedule.maturity, {}
    for node in filter(is_reading_of_equation, formula.walk()):
        _, quantity, read = contract.reads[node.value.entry]
        if abs(read.schedule.maturity - maturity) <= DATE_ROUNDING * maturity:
            replacements[node] = tree.number(quantity) * at_maturity(read, read.terminal)
    return tree.replace_nodes(formula, replacements) if replacements else formula


def _swap(trade: Trade, swap: Swap, scope: Scope) -> Contract:
    if trade.exercise or trade.cancel or trade.barrier or trade.events:
        raise UnsupportedError("a swap has no further terms; for a right to end it, add a swaption into its reverse")
    resets = swap.times(scope)
    terms = SwapTerms(swap.fixed_rate(scope), resets, swap.rates(scope).bond(tree.Y))
    return Contract(tree.ZERO, tree.ZERO, Schedule([], float(np.max(resets))), swap=terms)

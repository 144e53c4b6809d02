"""Each trade of a portfolio as a contract on the one coordinate that its formulas read."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError, UnsupportedError, suggestion
from ...formulas import tree
from ...formulas.calculus import substitute, unroll
from ...formulas.scope import Scope
from ...formulas.tree import Array, Node
from ...problem.barrier import Barrier
from ...problem.cancel import Cancel
from ...problem.conditions import Ceiling, Condition, KnockOut, Obstacle, Role
from ...problem.dynamics import Dynamics, GaussianDynamics
from ...problem.events import Event
from ...problem.exercise import Exercise
from ...problem.further import FurtherEquation
from ...problem.misreadings import warn_of_misread_dates, without_input_warnings
from ...problem.models import BlackScholes, Brownian
from ...problem.modes import entries_read
from ...problem.portfolio import Portfolio, Trade
from ...problem.resolution import side_driver
from ...problem.schedule import Schedule
from ...problem.statement import Problem
from ...problem.swap import Swap
from ...problem.terms import conditions_of

# The name of what a trade is exercised into, in the problem that values the trade.
_UNDERLYING = "underlying_of_the_trade"


class SwapTerms(NamedTuple):
    """The `fixed` rate of a swap, its `resets`, and for each of those the formula of the bond that pays then."""

    fixed: float
    resets: Array
    bonds: list[Node]


@dataclass(frozen=True, eq=False)
class Contract:
    """What one unit of a trade pays. In its formulas, x[0] is the one `coordinate` of the state that it reads.

    Attributes
    ----------
    schedule : its conditions, all on dates. The payoff of an exercise `into` a contract is the reading 0.
    into : the contract that it becomes, and how many units of it.
    swap : the terms of a swap, whose other formulas are not used.
    """

    coordinate: int
    terminal: Node
    driver: Node
    schedule: Schedule
    into: tuple[Contract, float] | None = None
    swap: SwapTerms | None = None

    @property
    def can_end_early(self) -> bool:
        return any(each.role is not Role.EVENT for each in self.schedule.conditions)

    @property
    def dates(self) -> list[float]:
        """The dates on which it pays, fixes a rate or may end, with those of what it becomes."""
        own = [*self.schedule.dates, self.schedule.maturity, *(self.swap.resets if self.swap else ())]
        return own + (self.into[0].dates if self.into else [])


class Position(NamedTuple):
    """A `quantity` of a `contract`, which the `problem` on a line values. A swap needs none."""

    name: str
    quantity: float
    contract: Contract
    problem: Problem | None
    underlying_problem: Problem | None


class Market:
    """The model and the rate of a portfolio, from which its trades are resolved."""

    def __init__(self, portfolio: Portfolio, scope: Scope) -> None:
        self.portfolio, self.scope = portfolio, scope
        self.dynamics: Dynamics = portfolio.model.resolve(scope)
        if not (isinstance(self.dynamics, GaussianDynamics) or scope.rates):
            raise UnsupportedError(
                f'a portfolio does not take a model of kind "{portfolio.model.kind}"; use black-scholes, brownian or '
                "hull-white, or for one contract use risk"
            )
        self._parameters = {name: each for name, each in portfolio.parameters.items() if scope.has_read(name)}
        self._curves = {name: each for name, each in portfolio.curves.items() if scope.has_read(name)}
        self.rate = scope.scalar("rate", portfolio.rate, "t x")
        self.shared_parameters = {name: each for name, each in scope.parameters.items() if scope.has_read(name)}

    def position(self, name: str, trade: Trade, values: dict[str, float]) -> Position:
        """The position in a trade, with these values from a row of its table."""
        for column in values.keys() & self.shared_parameters.keys():
            raise InputError(f"the column {column} would change the model or the rate, which all trades share")
        scope = self.scope.rebound(values) if values else self.scope
        contract = _on_a_line(self._contract(trade, scope), scope.dimension)
        underlying = self._problem(contract.into[0]) if contract.into else None
        return Position(name, scope.number("quantity", trade.quantity), contract, self._problem(contract), underlying)

    def _contract(self, trade: Trade, scope: Scope) -> Contract:
        """A trade, with formulas in the whole state."""
        if trade.swap:
            return _swap(trade, trade.swap, scope)
        if trade.maturity is None:
            raise InputError("the key 'maturity' is missing; add it")
        warn_of_misread_dates(scope, "maturity", trade.maturity)
        own = scope.rebound({}, maturity=trade.maturity)
        if not own.maturity:
            raise InputError("the maturity is 0, so the trade has ended; drop it")
        terminal = own.function("terminal", trade.terminal, "t x", ("x", "t x"))
        exercise, into = trade.exercise, None
        if exercise and exercise.into is not None:
            into = self._underlying(exercise, scope)
            trade = dataclasses.replace(trade, exercise=Exercise(exercise.dates))
        conditions, knock_in = conditions_of(trade._terms(), own, terminal)
        if knock_in:
            raise UnsupportedError("a trade cannot knock in; hold the contract without a barrier, less its knock-out")
        if any(each.continuous for each in conditions):
            raise UnsupportedError("a trade's rights and barriers must have dates; give a count or a list of them")
        if into:
            conditions = [
                Obstacle.below(tree.reading(0), each.dates, False) if isinstance(each, Obstacle) else each
                for each in conditions
            ]
        driver = -self.rate * tree.Y
        if trade.driver is not None:
            driver = side_driver(trade, self.portfolio.model, own, self.dynamics)[0]
        if not driver.variables <= {"t", "x", "y", *(("z", "grad") if scope.dimension == 1 else ())}:
            raise UnsupportedError("a trade's driver may read its hedge only in one dimension, and no other equation")
        terminal = substitute(terminal, {"t": own.lookup("T")})
        return Contract(0, terminal, driver, Schedule(conditions, own.maturity), into)

    def _underlying(self, exercise: Exercise, scope: Scope) -> tuple[Contract, float]:
        name, equations = exercise.into, self.portfolio.equations
        if not isinstance(name, str) or name not in equations:
            advice = suggestion(name, equations) if equations else f"add [equations.{name}]"
            raise InputError(f"exercise.into = {name!r} names no equation; {advice}")
        if exercise.payoff is not None:
            raise InputError("exercise.into gives the payoff; drop exercise.payoff")
        stated = equations[name]
        if stated.exercise or stated.cancel or stated.barrier or stated.table is not None:
            raise UnsupportedError(f"exercise.into = {name!r} must have no rights, barrier or table of its own")
        try:
            return self._contract(stated, scope), scope.number("quantity", stated.quantity)
        except InputError as error:
            raise type(error)(f"in [equations.{name}], {error}") from None

    def _problem(self, contract: Contract) -> Problem | None:
        if contract.swap:
            return None
        portfolio, keys = self.portfolio, _keys(contract)
        if contract.into:
            underlying, quantity = contract.into
            terms = underlying.swap
            stated = {"swap": Swap(fixed=terms.fixed, dates=terms.resets)} if terms else _keys(underlying)
            keys["equations"] = {_UNDERLYING: FurtherEquation(quantity=quantity, **stated)}
        if isinstance(self.dynamics, GaussianDynamics):
            keys["model"] = _marginal(self.dynamics, contract.coordinate)
        else:
            keys |= {"model": portfolio.model, "parameters": self._parameters, "curves": self._curves}
            keys |= {"today": portfolio.today, "day_count": portfolio.day_count}
        try:
            with without_input_warnings():
                return Problem(**keys)
        except InputError as error:
            raise type(error)(str(error).replace(f" {_UNDERLYING}", "").replace("a term of main", "exercise")) from None


def _swap(trade: Trade, swap: Swap, scope: Scope) -> Contract:
    if trade.exercise or trade.cancel or trade.barrier or trade.events:
        raise UnsupportedError("a swap has no further terms; for a right to end it, add a swaption into its reverse")
    resets = swap.times(scope)
    driver = swap.driver(scope, resets)
    assert scope.rates is not None
    bonds = [scope.rates.bond(tree.number(each)) for each in resets.tolist()]
    terms = SwapTerms(scope.number("swap.fixed", swap.fixed), resets, bonds)
    return Contract(0, tree.ZERO, driver, Schedule([], float(resets[-1])), swap=terms)


def _formulas(contract: Contract) -> list[Node]:
    own = [contract.terminal, contract.driver, *(each.update for each in contract.schedule.conditions)]
    return own + (_formulas(contract.into[0]) if contract.into else [])


def _on_a_line(contract: Contract, dimension: int) -> Contract:
    """A contract with x[0] in place of the one coordinate that it reads. The others cannot move that one."""
    if dimension == 1:
        return contract
    read = entries_read("x", [unroll(each, dimension) for each in _formulas(contract)]) or [0]
    if len(read) > 1:
        raise UnsupportedError(
            f"it depends on x[{read[0]}] and x[{read[1]}], but a trade may read only one coordinate, its rate included"
        )
    return _renamed(contract, read[0], dimension)


def _renamed(contract: Contract, coordinate: int, dimension: int) -> Contract:
    def renamed(formula: Node) -> Node:
        return substitute(unroll(formula, dimension), {"x": tree.variable("x", 0)})

    conditions = [each.with_formulas(renamed) for each in contract.schedule.conditions]
    into = contract.into and (_renamed(contract.into[0], coordinate, dimension), contract.into[1])
    schedule = Schedule(conditions, contract.schedule.maturity)
    return Contract(coordinate, renamed(contract.terminal), renamed(contract.driver), schedule, into)


def _marginal(dynamics: GaussianDynamics, k: int) -> BlackScholes | Brownian:
    """The model of one coordinate."""
    trend, volatility = tree.component(dynamics.trend, k), tree.component(dynamics.volatility, k)
    if dynamics.logarithmic[k]:
        return BlackScholes(spot=dynamics.start[k], drift=trend + volatility**2 / 2, volatility=volatility)
    return Brownian(start=dynamics.start[k], drift=trend, volatility=volatility)


def _keys(contract: Contract) -> dict[str, Any]:
    """The keys of an equation that state a contract."""
    keys: dict[str, Any] = {"terminal": contract.terminal, "driver": contract.driver, "events": []}
    for condition in reversed(contract.schedule.conditions):
        if condition.role is Role.EVENT:
            keys["events"].append(Event(np.array(condition.dates), pays=substitute(condition.update, {"y": tree.ZERO})))
        else:
            keys |= _right(condition, bool(contract.into))
    return keys | {"maturity": contract.schedule.maturity}


def _right(condition: Condition, has_underlying: bool) -> dict[str, Any]:
    if isinstance(condition, Obstacle):
        return {"exercise": Exercise(condition.dates, _UNDERLYING if has_underlying else condition.payoff)}
    if isinstance(condition, Ceiling):
        return {"cancel": Cancel(condition.dates, condition.payoff)}
    assert isinstance(condition, KnockOut)
    return {"barrier": _Distance(on=condition.distance, rebate=condition.rebate, dates=condition.dates)}


@dataclass(frozen=True, kw_only=True)
class _Distance(Barrier):
    """A barrier that is touched where `on`, a formula in t and x, is 0 or less."""

    def _distance(self, scope: Scope) -> Node:
        return scope.scalar("barrier.on", self.on, "t x")

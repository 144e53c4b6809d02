"""A portfolio with all its keys checked and resolved, as the pass along paths reads it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...errors import InputError, require_choice
from ...formulas import tree
from ...formulas.scope import Scope
from ...formulas.tree import Array, Node
from ...problem.dynamics import Dynamics
from ...problem.misreadings import RATE, warn_of_percentage
from ...problem.portfolio import FundingSpreads, Portfolio
from ...problem.resolution import scope_of
from ...problem.schedule import read_dates
from .positions import Market, Position
from .rows import names_in, rows_of

MAX_TRADES, MAX_PROFILE_DATES = 10_000, 500


class Adjustment(NamedTuple):
    """The integral of `rate` times a discounted amount while both survive.

    For `side` 0 that is our exposure, for 1 theirs, and for 2 the initial margin that we post.
    """

    side: int
    rate: Node


class Margining(NamedTuple):
    threshold: float
    period: float


class MarginRule(NamedTuple):
    level: float
    period: float
    is_shortfall: bool


class NettingSet(NamedTuple):
    """The `positions`, and what is asked of them.

    Attributes
    ----------
    reversion : the speed at which x returns to 0. The `dynamics` are Gaussian, or else of Hull and White.
    horizon : the last date of any trade.
    dates, quantile : those of the profile.
    intensities : the formulas of each party's intensity of default, by key.
    """

    dynamics: Dynamics
    reversion: float
    rate: Node
    positions: list[Position]
    horizon: float
    dates: Array
    quantile: float
    margining: Margining | None
    margin: MarginRule | None
    intensities: dict[str, Node]
    adjustments: dict[str, Adjustment]

    @property
    def rates(self) -> list[Node]:
        """The rate that discounts, the intensities, and the rate of each adjustment."""
        return [self.rate, *self.intensities.values(), *(each.rate for each in self.adjustments.values())]


def netting_set(portfolio: Portfolio) -> NettingSet:
    market = Market(portfolio, scope_of(portfolio, {}, maturity=1.0))
    if "T" in names_in([portfolio.model, portfolio.rate, market.shared_parameters]):
        raise InputError("the model and the rate of a portfolio cannot use T, since each trade has its own")
    positions = _positions(portfolio, market)
    horizon = max(max(each.contract.dates) for each in positions)
    # The coefficients can be checked over the whole life of the set only now.
    scope = market.scope.rebound({}, maturity=horizon)
    portfolio.model.resolve(scope)
    scope.require_range("rate", portfolio.rate, market.rate)
    warn_of_percentage("rate", scope.samples(market.rate), RATE)
    margining = None
    if stated := portfolio.collateral:
        threshold = scope.number("collateral.threshold", stated.threshold, minimum=0)
        margining = Margining(threshold, _period(scope, "collateral.margin_period", stated.margin_period, 0))
    margin = None
    if rule := portfolio.initial_margin:
        require_choice("initial_margin.measure", rule.measure, ["value-at-risk", "expected-shortfall"])
        level = scope.number("initial_margin.level", rule.level, 0.5, 0.999)
        period = _period(scope, "initial_margin.period", rule.period, 1e-5)
        margin = MarginRule(level, period, rule.measure == "expected-shortfall")
    quantile = scope.number("exposure.quantile", portfolio.exposure.quantile, 0.5, 0.999)
    reversion = getattr(scope.rates, "speed", 0.0)
    dates, credit = _profile_dates(portfolio, scope), _adjustments(portfolio, scope)
    return NettingSet(
        market.dynamics, reversion, market.rate, positions, horizon, dates, quantile, margining, margin, *credit
    )


def _period(scope: Scope, key: str, value: object, least: float) -> float:
    if (period := scope.number(key, value, minimum=least)) > 1:
        raise InputError(f"{key} = {period:g} is in years; ten trading days are 0.04")
    return period


def _positions(portfolio: Portfolio, market: Market) -> list[Position]:
    positions: list[Position] = []
    for name, trade in portfolio.trades.items():
        for row in rows_of(portfolio, name, trade, market.scope.calendar):
            if len(positions) == MAX_TRADES:
                raise InputError(f"the portfolio has over {MAX_TRADES:,} trades; merge those that differ only in size")
            try:
                positions.append(market.position(row.label, trade, row.values))
            except InputError as error:
                reads_equation = any(f"{each!r} is not defined" in str(error) for each in portfolio.equations)
                advice = ". Only exercise.into can name an equation" * reads_equation
                raise type(error)(f"in {row.place}, {error}{advice}") from None
    return positions


def _profile_dates(portfolio: Portfolio, scope: Scope) -> Array:
    """A count of dates ends at the horizon, and a list may go beyond it."""
    listed = scope.tree("exposure.dates", portfolio.exposure.dates)
    if listed.vector:
        scope = scope.rebound({}, maturity=max(scope.maturity, float(listed.value.max())))
    dates = np.array(read_dates(scope, "exposure.dates", portfolio.exposure.dates))
    if len(dates) > MAX_PROFILE_DATES:
        raise InputError(f"exposure.dates has {len(dates)} dates; give at most {MAX_PROFILE_DATES}")
    return dates


def _adjustments(portfolio: Portfolio, scope: Scope) -> tuple[dict[str, Node], dict[str, Adjustment]]:
    """The intensities of default, and the adjustments whose rate is not 0."""

    def rate(key: str, value: object, minimum: float = -np.inf) -> Node:
        found = scope.scalar(key, value, "t x")
        scope.require_range(key, value, found, minimum)
        warn_of_percentage(key, scope.samples(found), RATE)
        return found

    intensities, found = {}, {}
    for side, (name, party) in enumerate((("cva", "their"), ("dva", "our")) if portfolio.credit else ()):
        key, recovery = f"credit.{party}_intensity", getattr(portfolio.credit, f"{party}_recovery")
        intensity = intensities[key] = rate(key, getattr(portfolio.credit, f"{party}_intensity"), minimum=0)
        if recovery is None and not _is_zero(intensity):
            raise InputError(f"{key} needs the key {party}_recovery; add it")
        lost = 1 - scope.number(f"credit.{party}_recovery", recovery or 0, 0, 1)
        found[name] = Adjustment(side, tree.number(lost) * intensity)
    spreads = portfolio.funding or FundingSpreads()
    found["fca"] = Adjustment(0, rate("funding.borrow", spreads.borrow))
    found["fba"] = Adjustment(1, rate("funding.lend", spreads.lend))
    if portfolio.initial_margin:
        found["mva"] = Adjustment(2, rate("initial_margin.spread", portfolio.initial_margin.spread))
    return intensities, {name: each for name, each in found.items() if not _is_zero(each.rate)}


def _is_zero(formula: Node) -> bool:
    return formula.constant and not formula.value

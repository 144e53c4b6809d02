"""A portfolio with all its keys checked and resolved, as the pass along paths reads it."""

from __future__ import annotations

import dataclasses
import enum
import functools
import pickle
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError, require_choice
from ...formulas import tree
from ...formulas.scope import Scope
from ...formulas.tree import Array, Node
from ...problem.misreadings import RATE, warn_of_percentage, without_input_warnings
from ...problem.portfolio import FundingSpreads, Portfolio
from ...problem.resolution import scope_of
from ...problem.schedule import read_dates
from ...runtime.pickling import Portable
from .contracts import Contract, Resolver
from .legs import legs_of
from .market import Coordinates, Market, is_zero
from .problems import problem_keys, stated
from .rows import Row, names_in, rows_of

MAX_TRADES, MAX_PROFILE_DATES = 10_000, 500


class Amount(enum.IntEnum):
    """What is at stake: our exposure, theirs, or the initial margin that we post."""

    OURS, THEIRS, POSTED = range(3)


class Adjustment(NamedTuple):
    """The integral of `rate` times a discounted `amount`, while both parties survive."""

    amount: Amount
    rate: Node


class CollateralTerms(NamedTuple):
    threshold: float
    minimum_transfer: float
    period: float


class MarginRule(NamedTuple):
    level: float
    period: float
    is_shortfall: bool


class Leg(NamedTuple):
    """A `quantity` of a `contract`. It is the whole of the trade with this number, or a term of it."""

    trade: int
    quantity: float
    contract: Contract


@dataclass(frozen=True, eq=False)
class NettingSet:
    """The trades, and what is asked of them.

    Attributes
    ----------
    rows : for each trade, where it was stated.
    legs : those of all trades but the ones that are `left_out`, by the name of their entry in [trades].
    coordinates : the part of the state that paths need.
    horizon : the last date of any trade.
    dates, quantile : those of the profile.
    intensities : the formulas of each party's intensity of default, by key.
    """

    market: Market
    rows: list[Row]
    legs: list[Leg]
    coordinates: Coordinates
    horizon: float
    dates: Array
    quantile: float
    collateral: CollateralTerms | None
    margin: MarginRule | None
    intensities: dict[str, Node]
    adjustments: dict[str, Adjustment]
    left_out: frozenset[str] = frozenset()

    @property
    def rates(self) -> list[Node]:
        """The rate that discounts, the intensities, and the rate of each adjustment."""
        return [self.market.rate, *self.intensities.values(), *(each.rate for each in self.adjustments.values())]

    @functools.cached_property
    def contracts(self) -> list[Contract]:
        """The contracts of the legs, with every contract that they read or may become."""
        return [each for leg in self.legs for each in leg.contract.family()]

    @property
    def held(self) -> list[Contract]:
        """The contracts of the legs, and all that they may become."""
        return [each for leg in self.legs for each in leg.contract.successors()]

    @property
    def counts_payments(self) -> bool:
        """Whether payments matter, as they do within a period of margin."""
        return bool(self.margin or (self.collateral and self.collateral.period))

    def without(self, entries: frozenset[str]) -> NettingSet:
        """The set without the trades of some entries of [trades], on the same state and to the same horizon."""
        legs = [leg for leg in self.legs if self.rows[leg.trade].entry not in entries]
        return dataclasses.replace(self, legs=legs, left_out=entries)

    def without_adjustments(self) -> NettingSet:
        """The set with its profile alone, which needs far fewer times."""
        return dataclasses.replace(self, intensities={}, adjustments={})

    def __reduce__(self) -> tuple[Any, ...]:
        # Only the statement travels, with the rows of its tables, since compiled code belongs to one process.
        changed: dict[str, Any] = {"coordinates": self.coordinates, "margin": self.margin}
        changed |= {} if self.adjustments else {"intensities": {}, "adjustments": {}}
        return _restated, (pickle.dumps(Portable((self.market.portfolio, self.rows))), changed, self.left_out)


@functools.lru_cache(maxsize=2)
def _resolved(statement: bytes) -> NettingSet:
    with without_input_warnings():
        return netting_set(*pickle.loads(statement))


def _restated(statement: bytes, changed: dict[str, Any], left_out: frozenset[str]) -> NettingSet:
    return dataclasses.replace(_resolved(statement), **changed).without(left_out)


def netting_set(portfolio: Portfolio, rows: list[Row] | None = None) -> NettingSet:
    """Check and resolve a portfolio. Its tables are read, unless their `rows` are given."""
    market = Market(portfolio, scope_of(portfolio, {}, maturity=1.0))
    if "T" in names_in([portfolio.model, portfolio.rate, market.shared_parameters]):
        raise InputError("the model and the rate of a portfolio cannot use T, since each trade has its own")
    rows = _rows(portfolio, market.scope) if rows is None else rows
    legs = [leg for trade, row in enumerate(rows) for leg in _legs(market, trade, row)]
    horizon = max(each.schedule.maturity for leg in legs for each in leg.contract.successors())
    # The coefficients can be checked over the whole life of the set only now.
    scope = market.scope.rebound({}, maturity=horizon)
    portfolio.model.resolve(scope)
    scope.require_range("rate", portfolio.rate, market.rate)
    warn_of_percentage("rate", scope.samples(market.rate), RATE)
    intensities, adjustments = _adjustments(market, scope)
    rates = [market.rate, *intensities.values(), *(each.rate for each in adjustments.values())]
    return NettingSet(
        market=market,
        rows=rows,
        legs=legs,
        coordinates=market.closed(market.coordinates_in(rates).union(*(leg.contract.coordinates for leg in legs))),
        horizon=horizon,
        dates=_profile_dates(portfolio, scope),
        quantile=scope.number("exposure.quantile", portfolio.exposure.quantile, 0.5, 0.999),
        collateral=_collateral(portfolio, scope),
        margin=_margin_rule(portfolio, scope),
        intensities=intensities,
        adjustments=adjustments,
    )


def _rows(portfolio: Portfolio, scope: Scope) -> list[Row]:
    rows = [row for name, trade in portfolio.trades.items() for row in rows_of(portfolio, name, trade, scope.calendar)]
    if len(rows) > MAX_TRADES:
        raise InputError(f"the portfolio has over {MAX_TRADES:,} trades; merge those that differ only in size")
    return rows


def _legs(market: Market, trade: int, row: Row) -> list[Leg]:
    try:
        resolver, keys = Resolver(market, row.values), market.portfolio.trades[row.entry]
        quantity, contracts = resolver.scope.number("quantity", keys.quantity), legs_of(resolver.contract(keys), market)
        # Several terms must fit together, which their problem checks.
        for each in (each for each in contracts if each.reads or len(each.schedule.conditions) > 1):
            stated(problem_keys(each, market))
    except InputError as error:
        raise type(error)(f"in {row.place}, {error}") from None
    return [Leg(trade, quantity, each) for each in contracts]


def _period(scope: Scope, key: str, value: object, least: float) -> float:
    if (period := scope.number(key, value, minimum=least)) > 1:
        raise InputError(f"{key} = {period:g} is in years; ten trading days are 0.04")
    return period


def _collateral(portfolio: Portfolio, scope: Scope) -> CollateralTerms | None:
    if (terms := portfolio.collateral) is None:
        return None
    return CollateralTerms(
        scope.number("collateral.threshold", terms.threshold, minimum=0),
        scope.number("collateral.minimum_transfer", terms.minimum_transfer, minimum=0),
        _period(scope, "collateral.margin_period", terms.margin_period, 0),
    )


def _margin_rule(portfolio: Portfolio, scope: Scope) -> MarginRule | None:
    if (rule := portfolio.initial_margin) is None:
        return None
    require_choice("initial_margin.measure", rule.measure, ["value-at-risk", "expected-shortfall"])
    level = scope.number("initial_margin.level", rule.level, 0.5, 0.999)
    period = _period(scope, "initial_margin.period", rule.period, 1e-5)
    return MarginRule(level, period, rule.measure == "expected-shortfall")


def _profile_dates(portfolio: Portfolio, scope: Scope) -> Array:
    """A count of dates ends at the horizon, and a list may go beyond it."""
    listed = scope.tree("exposure.dates", portfolio.exposure.dates)
    if listed.vector:
        scope = scope.rebound({}, maturity=max(scope.maturity, float(listed.value.max())))
    dates = np.array(read_dates(scope, "exposure.dates", portfolio.exposure.dates))
    if len(dates) > MAX_PROFILE_DATES:
        raise InputError(f"exposure.dates has {len(dates)} dates; give at most {MAX_PROFILE_DATES}")
    return dates


def _adjustments(market: Market, scope: Scope) -> tuple[dict[str, Node], dict[str, Adjustment]]:
    """The intensities of default, and the adjustments whose rate is not 0."""

    def rate(key: str, value: object, minimum: float = -np.inf) -> Node:
        found = scope.scalar(key, value, "t x")
        scope.require_range(key, value, found, minimum)
        warn_of_percentage(key, scope.samples(found), RATE)
        return market.unrolled(found)

    portfolio, intensities, found = market.portfolio, {}, {}
    parties = (("cva", "their", Amount.OURS), ("dva", "our", Amount.THEIRS))
    for name, party, amount in parties if portfolio.credit else ():
        key, recovery = f"credit.{party}_intensity", getattr(portfolio.credit, f"{party}_recovery")
        intensity = intensities[key] = rate(key, getattr(portfolio.credit, f"{party}_intensity"), minimum=0)
        if recovery is None and not is_zero(intensity):
            raise InputError(f"{key} needs the key {party}_recovery; add it")
        lost = 1 - scope.number(f"credit.{party}_recovery", recovery or 0, 0, 1)
        found[name] = Adjustment(amount, tree.number(lost) * intensity)
    spreads = portfolio.funding or FundingSpreads()
    found["fca"] = Adjustment(Amount.OURS, rate("funding.borrow", spreads.borrow))
    found["fba"] = Adjustment(Amount.THEIRS, rate("funding.lend", spreads.lend))
    if portfolio.initial_margin:
        found["mva"] = Adjustment(Amount.POSTED, rate("initial_margin.spread", portfolio.initial_margin.spread))
    return intensities, {name: each for name, each in found.items() if not is_zero(each.rate)}

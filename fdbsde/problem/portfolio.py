"""A netting set as the user states it: its trades, and the terms of collateral, credit and funding."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from ..errors import InputError, UnsupportedError, shown
from ..formulas.calendar import DAY_COUNTS
from .component import MAIN
from .curves import Curve
from .frozen import Frozen, freeze, require_entries
from .further import FurtherEquation
from .jumps import Jumps
from .models import Model


@dataclass(frozen=True, kw_only=True)
class Trade(FurtherEquation):
    """One equation of a portfolio, of which we hold `quantity`. By default it is discounted at the portfolio's rate.

    Parameters
    ----------
    terminal, maturity, driver, side, exercise, cancel, barrier, events, quantity, swap : as for `FurtherEquation`
    table : path of a CSV file, or mapping of columns, optional
        One trade for each row, with the columns as parameters.
    """

    driver: Any = None
    table: Any = field(default=None, hash=False)

    def __post_init__(self) -> None:
        table = self.table
        object.__setattr__(self, "table", None)
        super().__post_init__()
        if hasattr(table, "keys"):
            table = {str(name): freeze(column) for name, column in table.items()}
        elif not isinstance(table, str | os.PathLike | None):
            raise InputError(f"table = {shown(table)} must be the path of a CSV file, or a mapping of columns")
        object.__setattr__(self, "table", table)
        if self.follows is not None:
            raise UnsupportedError("a trade cannot follow another; drop follows")


@dataclass(frozen=True, kw_only=True)
class Exposure(Frozen):
    """The `dates` of the profile, as a count or a list, and the `quantile` of the potential future exposure."""

    dates: Any = 20
    quantile: Any = 0.95


@dataclass(frozen=True, kw_only=True)
class Collateral(Frozen):
    """Either party posts the part of the set's value beyond the `threshold`, as it was a `margin_period` earlier.

    Margin is called each trading day, and a call for less than the `minimum_transfer` is not made.
    """

    threshold: Any
    margin_period: Any
    minimum_transfer: Any = 0


@dataclass(frozen=True, kw_only=True)
class InitialMargin(Frozen):
    """We post a `measure` of the set's fall over a `period`, and receive that of its rise. Posting costs the `spread`.

    The measure is the "value-at-risk" or the "expected-shortfall" at a `level`.
    """

    level: Any
    period: Any
    measure: str = "value-at-risk"
    spread: Any = 0


@dataclass(frozen=True, kw_only=True)
class Credit(Frozen):
    """Each party's intensity of default, a formula in t and x, and the share that is recovered from it."""

    their_intensity: Any
    their_recovery: Any
    our_intensity: Any = 0
    our_recovery: Any = None


@dataclass(frozen=True, kw_only=True)
class FundingSpreads(Frozen):
    """The spreads over the portfolio's rate at which we `borrow` and `lend`, as formulas in t and x."""

    borrow: Any = 0
    lend: Any = 0


@dataclass(frozen=True, kw_only=True)
class Portfolio(Frozen):
    """Trades with one counterparty, whose values are netted on default. `xva` checks its formulas.

    Parameters
    ----------
    model, jumps, parameters, curves, today, day_count, title : as for `Problem`
    rate : formula in t and x
        The rate that discounts. Paths follow the model's drift as stated.
    trades : mapping of names to Trade
    equations : mapping of names to Trade
        What the formulas of trades read by name, or trades become on exercise. They are not held themselves.
    exposure : Exposure
    collateral : Collateral, optional
    initial_margin : InitialMargin, optional
    credit : Credit, optional
    funding : FundingSpreads, optional
    """

    model: Model
    rate: Any
    trades: Mapping[str, Trade] = field(hash=False)
    equations: Mapping[str, Trade] = field(default_factory=dict, hash=False)
    jumps: Jumps | None = None
    exposure: Exposure = field(default_factory=Exposure)
    collateral: Collateral | None = None
    initial_margin: InitialMargin | None = None
    credit: Credit | None = None
    funding: FundingSpreads | None = None
    parameters: Mapping[str, Any] = field(default_factory=dict, hash=False)
    curves: Mapping[str, Curve] = field(default_factory=dict, hash=False)
    today: Any = None
    day_count: str = DAY_COUNTS[0]
    title: str = ""

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_kinds(
            ("model", Model, "a model, such as BlackScholes(spot=100, volatility=0.2)"),
            ("jumps", Jumps | None, "jumps, such as MertonJumps(intensity=0.1, mean=-0.5, deviation=0.4)"),
            ("exposure", Exposure, "an Exposure, such as Exposure(dates=[1, 2])"),
            ("collateral", Collateral | None, "a Collateral, such as Collateral(threshold=0, margin_period=0.04)"),
            (
                "initial_margin",
                InitialMargin | None,
                "an InitialMargin, such as InitialMargin(level=0.99, period=0.04)",
            ),
            ("credit", Credit | None, "a Credit, such as Credit(their_intensity=0.02, their_recovery=0.4)"),
            ("funding", FundingSpreads | None, "a FundingSpreads, such as FundingSpreads(borrow=0.005)"),
            ("title", str, "text in quotes"),
            *((key, Mapping, "a table of names") for key in ("trades", "equations", "curves", "parameters")),
        )
        for key, each in (("trades", Trade), ("equations", Trade), ("curves", Curve)):
            object.__setattr__(self, key, dict(getattr(self, key)))
            require_entries(key, getattr(self, key).values(), each)
        object.__setattr__(self, "parameters", {name: freeze(value) for name, value in self.parameters.items()})
        for name in self.curves.keys() & self.parameters.keys():
            raise InputError(f"{name!r} names both a curve and a parameter; rename one")
        for name in self.equations.keys() & {*self.parameters, *self.curves, MAIN}:
            raise InputError(f"the name of [equations.{name}] is taken by a parameter, a curve or `main`; rename it")
        if not self.trades:
            raise InputError("the portfolio has no trade; add [trades.NAME]")

"""The benchmark problems as QuantLib states them."""

from __future__ import annotations

from typing import Any

import QuantLib as ql

TODAY = ql.Date(1, 1, 2025)
_DAYS = ql.Actual365Fixed()
ql.Settings.instance().evaluationDate = TODAY


def in_years(years: float) -> Any:
    return TODAY + round(365 * years)


def flat(rate: float, days: Any = _DAYS) -> Any:
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, days))


def quote(value: float) -> Any:
    return ql.QuoteHandle(ql.SimpleQuote(value))


def asset(spot: float, rate: float, volatility: float, dividend: float = 0.0, days: Any = _DAYS) -> Any:
    surface = ql.BlackConstantVol(TODAY, ql.NullCalendar(), volatility, days)
    return ql.BlackScholesMertonProcess(
        quote(spot), flat(dividend, days), flat(rate, days), ql.BlackVolTermStructureHandle(surface)
    )


def price(option: Any, engine: Any) -> float:
    """Setting the engine makes QuantLib compute afresh."""
    option.setPricingEngine(engine)
    return float(option.NPV())


def european_call(strike: float) -> Any:
    return ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Call, strike), ql.EuropeanExercise(in_years(1)))


def american_put(strike: float) -> Any:
    return ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, strike), ql.AmericanExercise(TODAY, in_years(1)))

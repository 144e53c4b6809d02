"""Seeded random contracts in two dimensions, with an exact value."""

from __future__ import annotations

import dataclasses
import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import ndtr

from fdbsde import SDE, BlackScholes, Discount, Event, Problem

from .. import exact
from . import contracts
from .market import Case, Market


def _of_first(formula: Any) -> str:
    return re.sub(r"\bx\b", "x[0]", str(formula))


def _in_units(formula: Any) -> str:
    return f"x[1]*({_of_first(formula)})"


def paid_in_shares(family: Callable[[Market], Case]) -> Callable[[Market], Case]:
    """Every amount is paid in a second, correlated asset that starts at 1. With that as the numeraire, the first has
    the law that it has on a line, and so the contract has the same value."""

    def lifted(m: Market) -> Case:
        case = family(m)
        line, volatility, correlation = case.problem, m.uniform(0.1, 0.6) / math.sqrt(m.maturity), m.uniform(-0.8, 0.8)
        drift = [m.law.carry - correlation * volatility * m.volatility, 0]
        model = BlackScholes(
            spot=[m.spot, 1], drift=drift, volatility=[m.volatility, volatility], correlation=correlation
        )
        terms: dict[str, Any] = {"model": model, "driver": Discount(rate=m.rate), "terminal": _in_units(line.terminal)}
        if line.barrier:
            terms["barrier"] = dataclasses.replace(line.barrier, on="x[0]", rebate=_in_units(line.barrier.rebate))
        if line.cancel:
            terms["cancel"] = dataclasses.replace(line.cancel, payoff=_in_units(line.cancel.payoff))
        terms["events"] = [
            Event(event.dates, state=[_of_first(event.state or "x"), "x[1]"], pays=_in_units(event.pays))
            for event in line.events or ()
        ]
        return case._replace(problem=dataclasses.replace(line, **terms))

    return lifted


def _with_register(m: Market, start: float, terminal: str, event: Event, parameters: dict[str, float]) -> Problem:
    """x[1] has no motion of its own."""
    model = SDE(start=[m.spot, start], drift=["r*x[0]", 0], diffusion=["vol*x[0]", 0])
    keys: dict[str, Any] = {"driver": Discount(rate="r"), "parameters": parameters | {"r": m.rate, "vol": m.volatility}}
    return Problem(model=model, maturity=m.maturity, terminal=terminal, events=[event], **keys)


def geometric_asian(m: Market) -> Case:
    count = int(m.uniform(2, 13))
    times = m.maturity * np.arange(1, count + 1) / count
    mean, deviation = m.law.trend * times.mean(), m.volatility * math.sqrt(np.minimum.outer(times, times).mean())
    strike = math.exp(mean + m.uniform(-1.5, 1.5) * deviation)
    score = (math.log(strike) - mean) / deviation
    truth = m.law.discount * (strike * ndtr(score) - math.exp(mean + deviation**2 / 2) * ndtr(score - deviation))
    fixing = Event(count, state=["x[0]", "x[1] + log(max(x[0]/S, 1e-300))/n"])
    problem = _with_register(m, 0, "max(K - exp(x[1]), 0)", fixing, {"K": strike, "S": m.spot, "n": count})
    return Case("", problem, truth, strike * m.spread)


def forward_start(m: Market) -> Case:
    date, share = m.maturity * m.uniform(0.1, 0.9), math.exp(m.uniform(-0.5, 0.5) * m.spread)
    truth = exact.black_scholes(-1, m.spot, share * m.spot, m.maturity - date, m.rate, m.volatility)[0]
    fixing = Event([date], state=["x[0]", "x[0]"])
    return Case("", _with_register(m, m.spot, "max(k*x[1] - x[0], 0)", fixing, {"k": share}), truth, m.spot * m.spread)


def flagged(m: Market) -> Case:
    """A put that pays only if a flag was raised on one date."""
    strike, level, date = m.strike(), m.barrier(), m.maturity * m.uniform(0.1, 0.95)

    def then(x: float) -> float:
        put = exact.black_scholes(-1, x, strike, m.maturity - date, m.rate, m.volatility)[0]
        return (m.sign * (x - level) >= 0) * put

    truth = dataclasses.replace(m.law, maturity=date).european(then, [level, strike])
    flag = Event([date], state=["x[0]", "where(s*(x[0] - B) >= 0, 1, x[1])"])
    problem = _with_register(
        m, 0, "where(x[1] > 0.5, max(K - x[0], 0), 0)", flag, {"K": strike, "B": level, "s": m.sign}
    )
    return Case("", problem, truth, strike * m.spread)


# A hedge in the second asset would change the funding.
FAMILIES: dict[str, Callable[[Market], Case]] = {
    **{name: paid_in_shares(family) for name, family in contracts.FAMILIES.items() if name != "funded-on-curves"},
    **{family.__name__.replace("_", "-"): family for family in (geometric_asian, forward_start, flagged)},
}


def family_of(seed: int) -> str:
    return list(FAMILIES)[seed % len(FAMILIES)]


def draw(seed: int) -> Case:
    """Markets are milder than on a line, as grids in a plane are coarser."""
    market = Market(np.random.default_rng(seed))
    market.volatility, market.maturity = market.log_uniform(0.05, 0.8), market.log_uniform(1 / 52, 5)
    return FAMILIES[family_of(seed)](market)

"""The paper's contracts and market."""

from __future__ import annotations

import dataclasses

from fdbsde import BlackScholes, Margin, Problem

from .. import exact

SPOT, MATURITY, RATE, VOLATILITY, SPREAD, LEVEL, PERIOD = 20.0, 1.0, 0.02, 0.25, 0.02, 0.99, 0.02
CORRELATION = 0.75
PAYOFFS = {
    "call": "max(x - K, 0)",
    "put": "max(K - x, 0)",
    "butterfly": "max(x - (K - 2), 0) - 2*max(x - K, 0) + max(x - (K + 2), 0)",
}


def contract(
    kind: str, strike: float, reference: str = "gaussian", spread: float = SPREAD, period: float = PERIOD
) -> Problem:
    return Problem(
        model=BlackScholes(spot=SPOT, drift=RATE, volatility=VOLATILITY),
        maturity=MATURITY,
        terminal=PAYOFFS[kind],
        driver=Margin(rate=RATE, spread=spread, level=LEVEL, period=period, reference=reference),
        parameters={"K": strike},
    )


def closed_form(kind: str, strike: float, reference: str = "gaussian", spread: float = SPREAD) -> tuple[float, float]:
    """The price and the delta. A butterfly has one only without margin."""
    if kind == "butterfly":
        assert spread == 0
        low, middle, high = (closed_form("call", strike + shift, spread=0) for shift in (-2, 0, 2))
        return low[0] - 2 * middle[0] + high[0], low[1] - 2 * middle[1] + high[1]
    cost = spread * exact.margin_exposure(MATURITY, LEVEL, PERIOD)
    return exact.margin_option(1 if kind == "call" else -1, SPOT, strike, MATURITY, RATE, VOLATILITY, cost, reference)


def basket(spots: tuple[int, ...], spread: float = SPREAD) -> Problem:
    """Section 4.4, with the rate 0.02 where it prints 0.2."""
    model = BlackScholes(spot=spots, drift=RATE, volatility=VOLATILITY, correlation=CORRELATION)
    return dataclasses.replace(contract("call", 20, spread=spread), model=model, terminal="max(mean(x) - K, 0)")

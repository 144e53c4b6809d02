"""Long American options and notes on an index, which is a product of powers of correlated prices and so lognormal."""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from fdbsde import Barrier, BlackScholes, Cancel, Coherent, DefaultRisk, Event, Exercise, Funding, Linear, Problem
from fdbsde.formulas.tree import Array

from .shapes import PAYOFFS
from .truths import Known, Random, by_fd, pick


class Index(NamedTuple):
    """G = 100 times the product of (x / `spots`)^`powers`.

    The powers add up to 1, so the amounts held in the prices add up to that held in G, as the named drivers need.
    """

    spots: Array
    volatilities: Array
    correlation: float
    powers: Array

    @classmethod
    def drawn(cls, random: Random, d: int, signed: bool = False) -> Index:
        """An index with unequal powers, some of them negative if it is `signed`."""
        powers = random.dirichlet(np.full(d, 2.0))
        if signed:
            tilts = random.standard_normal(d) / math.sqrt(d)
            powers += tilts - tilts.mean()
        return cls(random.uniform(50, 150, d), random.uniform(0.15, 0.45, d), random.uniform(0.2, 0.7), powers)

    @property
    def volatility(self) -> float:
        loads = self.powers * self.volatilities
        return math.sqrt((1 - self.correlation) * loads @ loads + self.correlation * loads.sum() ** 2)

    def model(self, drift: float, dividend: float = 0.0) -> BlackScholes:
        """The model of G, when each price has this drift and this dividend."""
        drag = (float(self.powers @ self.volatilities**2) - self.volatility**2) / 2
        return BlackScholes(spot=100, drift=drift, volatility=self.volatility, dividend=dividend + drag)

    def known(self, label: str, drift: float, dividend: float, size: float, **keys: Any) -> Known:
        """The problem on the prices that `keys` state in terms of G. `size` scales the accuracy of its truth."""
        parameters = {"k": 1.0, **keys.pop("parameters")}
        line = Problem(model=self.model(drift, dividend), parameters=parameters | {"G": "x"}, **keys)
        prices = BlackScholes(
            spot=self.spots, drift=drift, volatility=self.volatilities, correlation=self.correlation, dividend=dividend
        )
        parameters |= {"G": "100*exp(dot(powers, log(x/spots)))", "powers": self.powers, "spots": self.spots}
        truth = by_fd(line, 1e-5, size).through((100 * self.powers / self.spots)[None])
        return Known(label, dataclasses.replace(line, model=prices, parameters=parameters), truth)


def long_american(random: Random, d: int) -> Known:
    """Puts at high rates and calls at high dividends, over 4 to 30 years. Most of the value is in early exercise."""
    payoff, maturity = pick(random, ("put", "put", "call")), 4 * 7.5 ** random.random()
    high, low = random.uniform(0.05, 0.15), random.uniform(0, 0.04)
    rate, dividend = (high, low) if payoff == "put" else (low, high)
    drivers = {
        "linear": Linear(rate="k*r"),
        "funding": Funding(lend="r", borrow="r + k*a/3"),
        "coherent": Coherent(rate="r", aversion="k*a"),
    }
    driver = pick(random, list(drivers))
    # The hedge borrows for the buyer of a put and for the seller of a call.
    side = "buyer" if payoff == "put" else "seller"
    if driver != "funding":
        side = pick(random, ("seller", "buyer"))
    moneyness = random.uniform(-0.15, 0.05) * (1 if payoff == "put" else -1)
    return Index.drawn(random, d).known(
        f"{payoff} of {maturity:.0f} years at {high:.0%}, {driver}, {side}",
        drift=rate,
        dividend=dividend,
        size=3.0,
        maturity=maturity,
        terminal=PAYOFFS[payoff],
        driver=drivers[driver],
        exercise=Exercise("american"),
        side=side,
        parameters={"r": rate, "a": random.uniform(0.05, 0.2), "K": 100 * (1 + moneyness)},
    )


def _terms(random: Random, kind: str, dates: int) -> dict[str, Any]:
    """The keys of a note with a coupon C, a low level L and a high one U."""
    at_risk, conditional = "where(G < L, G, 100)", [Event(dates=dates, pays="where(G > L, C, 0)")]
    watched = pick(random, (dates, "continuous"))
    terms: dict[str, dict[str, Any]] = {
        "autocallable": {
            "terminal": at_risk,
            "events": conditional,
            "barrier": Barrier(on="G", upper="U - 15", dates=dates, rebate="100 + C"),
        },
        "callable": {"terminal": at_risk, "events": conditional, "cancel": Cancel(dates=dates, payoff="100 + C")},
        "reverse convertible": {
            "terminal": "min(G, 100)",
            "barrier": Barrier(on="G", lower="L", kind="in", dates=watched, rebate=100),
        },
        "knock-in put": {
            "terminal": "max(100 - G, 0)",
            "barrier": Barrier(on="G", lower="L", kind="in", dates=watched),
        },
        "range coupons": {
            "terminal": "max(G - 100, 0)",
            "events": [Event(dates=dates, pays="C")],
            "barrier": Barrier(on="G", lower="L", upper="U + 20", dates=watched),
        },
    }
    return terms[kind]


def note(random: Random, d: int) -> Known:
    """Notes with coupons, knock-outs, knock-ins or cancellation, on 4 to 16 dates."""
    kind = pick(random, ("autocallable", "callable", "reverse convertible", "knock-in put", "range coupons"))
    maturity, dates, rate = random.uniform(1, 4), int(random.integers(4, 17)), random.uniform(0.01, 0.06)
    size = 10.0 if kind in ("knock-in put", "range coupons") else 100.0
    drivers = {
        "default": DefaultRisk(
            rate="r", recovery="1 - 0.6*k", thresholds=[0.7 * size, size], intensities=["a/2", "a/8"]
        ),
        "funding": Funding(lend="r", borrow="r + k*a/6"),
        "coherent": Coherent(rate="r", aversion="k*a"),
    }
    driver, side, terms = pick(random, list(drivers)), pick(random, ("seller", "buyer")), _terms(random, kind, dates)
    continuous = "barrier" in terms and terms["barrier"].dates == "continuous"
    return Index.drawn(random, d).known(
        f"{kind}, {dates} dates{', at all times' * continuous}, {driver}, {side}",
        drift=rate,
        dividend=random.uniform(0, 0.03),
        size=size / 2,
        maturity=maturity,
        driver=drivers[driver],
        side=side,
        parameters={
            "r": rate,
            "a": random.uniform(0.15, 0.4),
            "C": random.uniform(5, 12) * maturity / dates,
            "L": random.uniform(65, 85),
            "U": random.uniform(115, 125),
        },
        **terms,
    )

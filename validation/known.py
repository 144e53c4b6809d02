"""Seeded random problems in one dimension whose answers are known."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fdbsde import SDE, BlackScholes, Brownian, Coherent, Exercise, Funding, Linear, Margin, Problem

from . import exact

Known = tuple[Problem, float]


class Market:
    """A random option on a random asset."""

    def __init__(self, random: np.random.Generator) -> None:
        self.uniform = random.uniform
        self.spot, self.volatility = self.uniform(10, 200), self.log_uniform(0.05, 0.9)
        self.maturity, self.rate = self.log_uniform(0.02, 10), self.uniform(0.005, 0.1)
        self.deviation = self.volatility * math.sqrt(self.maturity)
        self.strike = self.spot * math.exp(self.uniform(-1.5, 1.5) * self.deviation)
        self.sign = int(random.choice([-1, 1]))

    def log_uniform(self, low: float, high: float) -> float:
        return math.exp(self.uniform(math.log(low), math.log(high)))

    def problem(
        self, driver: Any, terminal: str = "max(sign*(x - K), 0)", dividend: float = 0.0, **keys: Any
    ) -> Problem:
        drift = self.rate if isinstance(driver, Coherent) else self.uniform(-0.05, 0.15)
        model = BlackScholes(spot=self.spot, drift=drift, volatility=self.volatility, dividend=dividend)
        parameters = {"K": self.strike, "sign": self.sign}
        return Problem(
            model=model, maturity=self.maturity, terminal=terminal, driver=driver, parameters=parameters, **keys
        )

    def vanilla(self, rate: float, dividend: float = 0.0) -> float:
        return exact.black_scholes(self.sign, self.spot, self.strike, self.maturity, rate, self.volatility, dividend)[0]


def european(m: Market) -> Known:
    rate, dividend = m.uniform(-0.03, 0.1), m.uniform(0, 0.08)
    return m.problem(Linear(rate=rate), dividend=dividend), m.vanilla(rate, dividend)


def digital(m: Market) -> Known:
    value = 10 * exact.digital(m.spot, m.strike, m.maturity, m.rate, m.volatility)
    return m.problem(Linear(rate=m.rate), "10*(x > K)"), value


def funding(m: Market) -> Known:
    """The seller of a call always borrows and of a put always lends; the buyer does the opposite."""
    borrow, buyer = m.rate + m.uniform(0, 0.1), m.uniform() < 0.5
    problem = m.problem(Funding(lend=m.rate, borrow=borrow), side="buyer" if buyer else "seller")
    return problem, m.vanilla(borrow if (m.sign > 0) != buyer else m.rate)


def margin(m: Market) -> Known:
    spread, period, reference = (
        m.uniform(0, 0.3),
        m.uniform(0.005, 0.1),
        "gaussian" if m.uniform() < 0.5 else "exogenous",
    )
    driver = Margin(rate=m.rate, spread=spread, level=0.99, period=period, reference=reference)
    cost = spread * exact.margin_exposure(m.maturity, 0.99, period)
    return m.problem(driver), exact.margin_option(
        m.sign, m.spot, m.strike, m.maturity, m.rate, m.volatility, cost, reference
    )[0]


def coherent(m: Market) -> Known:
    aversion = m.uniform(0, 0.8)
    return m.problem(Coherent(rate=m.rate, aversion=aversion)), m.vanilla(m.rate, -m.sign * aversion * m.volatility)


def bermudan(m: Market) -> Known:
    date = m.uniform(0.1, 0.9) * m.maturity
    problem = m.problem(Linear(rate=m.rate), "max(K - x, 0)", exercise=Exercise([date, m.maturity]))
    return problem, exact.bermudan_put(m.spot, m.strike, date, m.maturity, m.rate, m.volatility)


def american(m: Market) -> Known:
    problem = m.problem(Linear(rate=m.rate), "max(K - x, 0)", exercise=Exercise("american"))
    return problem, exact.american_put(m.spot, m.strike, m.maturity, m.rate, m.volatility)[0]


def one_touch(m: Market) -> Known:
    m.strike = max(m.strike, m.spot**2 / m.strike)
    problem = m.problem(Linear(rate=m.rate), "10*(x > K)", exercise=Exercise("american"))
    return problem, 10 * exact.one_touch(m.spot, m.strike, m.maturity, m.rate, m.volatility)


def switching(m: Market) -> Known:
    """The driver's kink is crossed: Z changes sign inside the domain."""
    start, aversion = m.uniform(-1, 1) * math.sqrt(m.maturity), m.uniform(0.1, 1.5) / math.sqrt(m.maturity)
    # The drift moves the place where Z changes sign through the mesh.
    drift = m.uniform(-0.7, 0.7) / math.sqrt(m.maturity)
    model, driver = Brownian(start=start, drift=drift), Coherent(aversion=aversion)
    problem = Problem(
        model=model, maturity=m.maturity, terminal="abs(x - c)", driver=driver, parameters={"c": drift * m.maturity}
    )
    return problem, exact.worst_case_distance(start, aversion, m.maturity)


def quadratic(m: Market) -> Known:
    """By the Cole-Hopf transformation."""
    strength, kink = m.sign * m.uniform(0.2, 3), m.uniform(-1, 1)
    parameters = {"a": strength, "K": kink}
    model = Brownian(volatility=1 / math.sqrt(m.maturity))
    problem = Problem(
        model=model, maturity=m.maturity, terminal="min(abs(x - K), 2)", driver="a/2*z**2", parameters=parameters
    )
    mean = exact.normal_mean(lambda s: math.exp(strength * min(abs(s - kink), 2)), [kink - 2, kink, kink + 2])
    return problem, math.log(mean) / strength


def mean_reverting(m: Market) -> Known:
    speed, level = m.log_uniform(0.1, 10), m.spot * m.uniform(0.8, 1.2)
    noise = m.volatility * m.spot
    mean = level + (m.spot - level) * math.exp(-speed * m.maturity)
    deviation = noise * math.sqrt(-math.expm1(-2 * speed * m.maturity) / (2 * speed))
    strike = mean + m.uniform(-1.5, 1.5) * deviation
    model = SDE(start=m.spot, drift="speed*(level - x)", diffusion=noise)
    parameters = {"K": strike, "speed": speed, "level": level}
    problem = Problem(model=model, maturity=m.maturity, terminal="max(x - K, 0)", parameters=parameters)
    return problem, exact.bachelier_call(mean, deviation, strike)


def square_root(m: Market) -> Known:
    """A bond under Cox-Ingersoll-Ross, with the Feller condition often violated."""
    parameters = {"speed": m.log_uniform(0.1, 3), "level": m.uniform(0.01, 0.1), "noise": m.uniform(0.05, 0.6)}
    model = SDE(start=m.rate, drift="speed*(level - x)", diffusion="noise*sqrt(x)", lower=0)
    problem = Problem(model=model, maturity=m.maturity, terminal=100, driver="-x*y", parameters=parameters)
    return problem, 100 * exact.cir_bond(m.rate, maturity=m.maturity, **parameters)


FAMILIES: tuple[Callable[[Market], Known], ...] = (
    *(european, digital, funding, margin, coherent, bermudan),
    *(american, one_touch, switching, quadratic, mean_reverting, square_root),
)


def draw(seed: int) -> tuple[str, Problem, float]:
    """The family's name, the problem and its value. Consecutive seeds go through the families in turn."""
    family = FAMILIES[seed % len(FAMILIES)]
    return family.__name__, *family(Market(np.random.default_rng(seed)))

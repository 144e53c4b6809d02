"""Seeded random problems with a control or with jumps, and an exact value."""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.integrate import quad

from fdbsde import SDE, BlackScholes, Brownian, Control, Funding, KouJumps, Linear, MertonJumps, Problem

from .. import exact
from .market import Case, Market


def _put_with_jumps(m: Market, strike: float, intensity: float, moment: Callable[[complex], complex]) -> float:
    """By the Fourier integral of Lewis (2000). `moment(s)` is the mean of exp(s J)."""
    forward = m.spot * math.exp(m.rate * m.maturity)

    def integrand(k: float) -> float:
        s = 0.5 + 1j * k
        cumulant = m.volatility**2 * s * (s - 1) / 2 + intensity * (moment(s) - 1 - s * (moment(1) - 1))
        return float(np.exp(1j * k * math.log(forward / strike) + m.maturity * cumulant).real) / (k * k + 0.25)

    cuts = np.concatenate([[0], np.geomspace(0.1, 9 / m.law.deviation, 40)])
    total = sum(quad(integrand, a, b, epsabs=1e-14, limit=200)[0] for a, b in pairwise(cuts))
    return m.law.discount * (strike - math.sqrt(forward * strike) * total / math.pi)


def _with_jumps(m: Market, jumps: Any, moment: Callable[[complex], complex]) -> Case:
    """A put, or a call whose hedge always borrows."""
    strike, model = m.strike(), BlackScholes(spot=m.spot, drift=m.rate, volatility=m.volatility)
    truth = _put_with_jumps(m, strike, jumps.intensity, moment) + (m.sign > 0) * (m.spot - strike * m.law.discount)
    problem = Problem(
        model=model,
        maturity=m.maturity,
        terminal="max(s*(x - K), 0)",
        driver=Funding(lend=m.rate - 0.03, borrow=m.rate) if m.sign > 0 else Linear(rate=m.rate),
        jumps=jumps,
        parameters={"K": strike, "s": m.sign},
    )
    return Case("", problem, truth, m.spot * m.spread)


def merton(m: Market) -> Case:
    mean, deviation = m.uniform(-0.6, 0.3), m.log_uniform(0.01, 0.5)
    jumps = MertonJumps(intensity=m.log_uniform(0.02, 5) / max(m.maturity, 1), mean=mean, deviation=deviation)
    return _with_jumps(m, jumps, lambda s: np.exp(s * mean + (s * deviation) ** 2 / 2))


def kou(m: Market) -> Case:
    p, up, down = m.uniform(0, 1), m.log_uniform(2, 50), m.log_uniform(1, 50)
    intensity = m.log_uniform(0.02, 10) / max(m.maturity, 1)
    jumps = KouJumps(intensity=intensity, up_probability=p, up_rate=up, down_rate=down)
    return _with_jumps(m, jumps, lambda s: p * up / (up - s) + (1 - p) * down / (down + s))


def uncertain_vanilla(m: Market) -> Case:
    """A convex payoff is worth most at the highest volatility, and least at the lowest."""
    strike, goal, ends = m.strike(), m.choice(["max", "min"]), [m.volatility * m.uniform(0.3, 1), m.volatility]
    problem = Problem(
        model=BlackScholes(spot=m.spot, drift=m.rate, volatility="v"),
        maturity=m.maturity,
        terminal="max(s*(x - K), 0)",
        driver=Linear(rate=m.rate),
        control=Control(goal=goal, variables={"v": ends}),
        parameters={"K": strike, "s": m.sign},
    )
    truth = exact.black_scholes(m.sign, m.spot, strike, m.maturity, m.rate, ends[goal == "max"])[0]
    return Case(goal, problem, truth, m.spot * m.spread)


def uncertain_digital(m: Market) -> Case:
    """The solution is a normal distribution function on each side of the level, with that side's volatility."""
    low, high, root = m.volatility * m.uniform(0.2, 1), m.volatility, math.sqrt(m.maturity)
    start = m.uniform(-1.5, 1.5) * low * root
    noise = high if start < 0 else low
    tail = noise / (low + high) * math.erfc(abs(start) / (noise * root * math.sqrt(2)))
    control = Control(goal="max", variables={"v": [low, high]})
    problem = Problem(
        model=Brownian(start=start, volatility="v"), maturity=m.maturity, terminal="x > 0", control=control
    )
    return Case("", problem, tail if start < 0 else 1 - tail, 1.0)


def portfolio(m: Market) -> Case:
    """Merton's problem with a power utility. The range may bind."""
    power, most = m.choice([-2, -1, 0.3, 0.6]), m.uniform(0.5, 1.5)
    premium = m.uniform(0.2, 2) * (1 - power) * m.volatility**2
    share = min(premium / ((1 - power) * m.volatility**2), most)
    growth = power * (m.rate + share * premium - (1 - power) * (share * m.volatility) ** 2 / 2)
    problem = Problem(
        model=BlackScholes(spot=m.spot, drift="r + premium*share", volatility="vol*share"),
        maturity=m.maturity,
        terminal="(x/S)**p/p",
        control=Control(goal="max", variables={"share": [0, most]}),
        parameters={"r": m.rate, "premium": premium, "vol": m.volatility, "S": m.spot, "p": power},
    )
    truth = math.exp(growth * m.maturity) / power
    return Case("", problem, truth, abs(truth))


def regulator(m: Market) -> Case:
    """A quadratic cost of steering, with a range that does not bind."""
    start, weight = m.uniform(-2, 2) * m.law.deviation, m.log_uniform(0.1, 3) / m.maturity
    most, spread = 100 * weight * m.law.deviation, 1 + 2 * weight * m.maturity
    model = SDE(start=start, drift="a", diffusion=m.volatility)
    problem = Problem(
        model=model if m.sign > 0 else Brownian(start=start, drift="a", volatility=m.volatility),
        maturity=m.maturity,
        terminal=f"{weight}*x**2",
        driver="a**2/2",
        control=Control(goal="min", variables={"a": [-most, most]}),
    )
    truth = weight * start**2 / spread + m.volatility**2 * math.log(spread) / 2
    return Case("", problem, truth, truth)


FAMILIES: dict[str, Callable[[Market], Case]] = {
    family.__name__.replace("_", "-"): family
    for family in (merton, kou, uncertain_vanilla, uncertain_digital, portfolio, regulator)
}


def family_of(seed: int) -> str:
    return list(FAMILIES)[seed % len(FAMILIES)]


def draw(seed: int) -> Case:
    market = Market(np.random.default_rng(seed))
    market.volatility, market.maturity = market.log_uniform(0.05, 0.6), market.log_uniform(1 / 52, 5)
    return FAMILIES[family_of(seed)](market)

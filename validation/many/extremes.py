"""Payoffs on the largest and the least of independent coordinates, whose laws are products of normal ones."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import integrate, stats

from fdbsde import BlackScholes, Brownian, Coherent, Problem

from .truths import Known, Random, Truth, pick, sign

_POINTS = 801


def _range_law(means: Any, deviations: Any) -> tuple[Any, Any]:
    """Widths, and the chance that the range is below each: some coordinate is least, and the others lie near above."""
    law = stats.norm(means[:, None, None], deviations[:, None, None])
    least, widths = np.linspace(-10, 10, _POINTS // 4), np.linspace(0, 16, _POINTS)
    inside = law.cdf(least + widths[:, None]) - law.cdf(least)
    others = np.array([np.delete(inside, k, axis=0).prod(axis=0) for k in range(len(means))])
    return widths, integrate.simpson((law.pdf(least) * others).sum(axis=0), x=least)


def _cost_of_extreme(random: Random, d: int, kind: str) -> Known:
    """The driver is -c |z|^2 / 2. For G above a, E exp(-c G) = exp(-c a) - c (integral of exp(-c g) P(G > g))."""
    maturity, start, volatility = random.uniform(0.5, 1.2), random.uniform(-0.5, 0.5, d), random.uniform(0.6, 1.1, d)
    c, deviations = sign(random) * random.uniform(0.3, 1), volatility * math.sqrt(maturity)
    if kind == "range":
        g, below = _range_law(start, deviations)
    else:
        g = np.linspace(-6, 10, _POINTS)
        below = stats.norm.cdf(g, start[:, None], deviations[:, None]).prod(axis=0)
    integrals = (integrate.simpson((np.exp(-c * g) * (1 - below))[::skip], x=g[::skip]) for skip in (1, 2))
    fine, coarse = (-math.log(math.exp(-c * g[0]) - c * each) / c for each in integrals)
    problem = Problem(
        model=Brownian(start=start, volatility=volatility),
        maturity=maturity,
        terminal="max(x) - min(x)" if kind == "range" else "max(x)",
        driver="-c/2*sum(z^2)",
        parameters={"c": c},
    )
    mean = g[0] + integrate.simpson(1 - below, x=g)
    return Known(f"{kind}, quadratic", problem, Truth(fine, abs(fine - coarse) + 1e-7, fine - mean))


def _best_or_worst_of(random: Random, d: int, kind: str) -> Known:
    """The payoff rises in every price, so a box of drifts adds its radius to the drift of each motion."""
    maturity, spot, volatility = random.uniform(0.5, 2), random.uniform(90, 110, d), random.uniform(0.15, 0.35, d)
    rate, aversion = random.uniform(0, 0.06), random.uniform(0.05, 0.2)
    strike = random.uniform(100, 130) if kind == "call on the best" else random.uniform(70, 90)

    def value(radius: float) -> float:
        means = np.log(spot) + (rate + radius * volatility - volatility**2 / 2) * maturity
        law = stats.norm(means, volatility * math.sqrt(maturity))
        if kind == "digital on the worst":
            mean = 10 * law.sf(math.log(strike)).prod()
        elif kind == "call on the worst":
            mean = integrate.quad(lambda s: math.exp(s) * law.sf(s).prod(), math.log(strike), 10)[0]
        else:
            mean = integrate.quad(lambda s: math.exp(s) * (1 - law.cdf(s).prod()), math.log(strike), 10)[0]
        return math.exp(-rate * maturity) * float(mean)

    problem = Problem(
        model=BlackScholes(spot=spot, drift=rate, volatility=volatility),
        maturity=maturity,
        terminal=_ON_PRICES[kind],
        driver=pick(random, (Coherent(rate="r", aversion="a", set="box"), "-r*y + a*sum(abs(z))")),
        parameters={"K": strike, "r": rate, "a": aversion},
    )
    return Known(f"{kind}, box", problem, Truth(value(aversion), 1e-7, value(aversion) - value(0)))


_ON_PRICES = {
    "call on the best": "max(max(x) - K, 0)",
    "call on the worst": "max(min(x) - K, 0)",
    "digital on the worst": "where(min(x) > K, 10, 0)",
}


def extremes(random: Random, d: int) -> Known:
    kind = pick(random, ("range", "largest", *_ON_PRICES))
    return (_best_or_worst_of if kind in _ON_PRICES else _cost_of_extreme)(random, d, kind)

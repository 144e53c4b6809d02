"""Seeded random problems with exact values, of families on which no constant of any error estimate was set.

They are for measuring alone. A family that is used to tune a constant must move to another module.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.stats import ncx2, norm

from fdbsde import SDE, Barrier, BlackScholes, Brownian, Event, Exercise, Linear, Problem

from . import exact
from .known import Known, Market

Family = Callable[[Market], Known]


def _price(m: Market, t: float, score: float) -> float:
    """The price at time t, so many deviations from its median under the pricing measure."""
    return m.spot * math.exp((m.rate - m.volatility**2 / 2) * t + m.volatility * math.sqrt(t) * score)


def _score(m: Market, t: float, price: float) -> float:
    return math.log(price / _price(m, t, 0)) / (m.volatility * math.sqrt(t))


def _discounted_mean(m: Market, t: float, payoff: Callable[[float], float], kinks: Sequence[float]) -> float:
    mean = exact.normal_mean(lambda score: payoff(_price(m, t, score)), [_score(m, t, kink) for kink in kinks])
    return math.exp(-m.rate * t) * mean


def root_payoff(m: Market) -> Known:
    """A payoff whose slope is infinite at its kink."""
    value = _discounted_mean(m, m.maturity, lambda x: math.sqrt(m.strike * max(m.strike - x, 0)), [m.strike])
    return m.problem(Linear(rate=m.rate), "sqrt(K*max(K - x, 0))"), value


def gap(m: Market) -> Known:
    trigger = m.strike * math.exp(m.uniform(-0.5, 0.5) * m.deviation)
    value = _discounted_mean(m, m.maturity, lambda x: (m.strike - x) * (x < trigger), [trigger])
    return m.problem(Linear(rate=m.rate), f"(K - x)*(x < {trigger!r})"), value


def instalment(m: Market) -> Known:
    """A put whose holder pays a second premium on one date, or gives it up (Geske, 1979)."""
    date = m.uniform(0.1, 0.9) * m.maturity

    def put(x: float) -> float:
        return exact.black_scholes(-1, x, m.strike, m.maturity - date, m.rate, m.volatility)[0]

    critical = _price(m, date, m.uniform(-1, 1))
    premium = put(critical)
    terms: dict[str, Any] = {"events": [Event([date], pays=-premium)], "exercise": Exercise([date], 0)}
    value = _discounted_mean(m, date, lambda x: max(put(x) - premium, 0), [critical])
    return m.problem(Linear(rate=m.rate), "max(K - x, 0)", **terms), value


def lapsing_put(m: Market) -> Known:
    """An American put that ends before the contract does."""
    last = m.uniform(0.1, 0.99) * m.maturity
    right = Exercise("american", f"where(t < {last!r}, max(K - x, 0), 0)")
    value = exact.american_put(m.spot, m.strike, last, m.rate, m.volatility)[0]
    return m.problem(Linear(rate=m.rate), "0", exercise=right), value


def double_no_touch(m: Market) -> Known:
    """By the sine series of Hui (1996)."""
    below, above = (m.uniform(0.3, 2.5) * m.deviation for _ in range(2))
    width, tilt = below + above, m.rate / m.volatility**2 - 0.5
    n = np.arange(1, 400)
    waves = n * math.pi / width
    weights = 2 / width * waves * (1 - (-1.0) ** n * math.exp(tilt * width)) / (tilt**2 + waves**2)
    decays = np.exp(-tilt * below - (tilt**2 + waves**2) * m.deviation**2 / 2 - m.rate * m.maturity)
    barrier = Barrier(lower=m.spot * math.exp(-below), upper=m.spot * math.exp(above))
    return m.problem(Linear(rate=m.rate), "10", barrier=barrier), 10 * float(weights * decays @ np.sin(waves * below))


def elastic_variance(m: Market) -> Known:
    """A call under constant elasticity of variance, by the formula of Schroder (1989)."""
    power = m.uniform(0.3, 0.9)
    size = m.volatility * m.spot ** (1 - power)
    strike, spot = (each ** (2 - 2 * power) / ((1 - power) * size) ** 2 / m.maturity for each in (m.strike, m.spot))
    degrees = 1 / (1 - power)
    value = m.spot * ncx2.sf(strike, degrees + 2, spot) - m.strike * ncx2.cdf(spot, degrees, strike)
    model = SDE(start=m.spot, diffusion="size*x^power", lower=0)
    parameters = {"K": m.strike, "size": size, "power": power}
    return Problem(model=model, maturity=m.maturity, terminal="max(x - K, 0)", parameters=parameters), float(value)


def travelling_wave(m: Market) -> Known:
    """The solution of Fisher's equation by Ablowitz and Zeppetella (1979)."""
    growth, start = m.uniform(0.3, 4) / m.maturity, m.uniform(-2, 4)
    model = Brownian(start=start, volatility=math.sqrt(2 * growth))
    keys: dict[str, Any] = {"terminal": "(1 + exp(x/sqrt(6)))^-2", "driver": "a*y*(1 - y)", "parameters": {"a": growth}}
    value = (1 + math.exp(start / math.sqrt(6) - 5 * growth * m.maturity / 6)) ** -2
    return Problem(model=model, maturity=m.maturity, **keys), value


class _Pair:
    """A market's asset, and a second one at the same spot."""

    def __init__(self, m: Market) -> None:
        self._market, self.volatility, self.correlation = m, m.log_uniform(0.1, 0.6), m.uniform(-0.8, 0.8)

    def problem(self, terminal: str, dividend: float = 0.0, **keys: Any) -> Problem:
        m = self._market
        model = BlackScholes(
            spot=m.spot,
            drift=m.rate,
            volatility=[m.volatility, self.volatility],
            dividend=[0, dividend],
            correlation=self.correlation,
        )
        keys |= {"terminal": terminal, "driver": Linear(rate=m.rate), "parameters": {"K": m.strike, "S": m.spot}}
        return Problem(model=model, maturity=m.maturity, **keys)

    def second(self, t: float, first: float) -> tuple[float, float]:
        """The mean of the second price at time t and the deviation of its logarithm, given the first."""
        m, shared = self._market, self.correlation * self.volatility * math.sqrt(t)
        mean = m.spot * math.exp(m.rate * t + shared * _score(m, t, first) - shared**2 / 2)
        return mean, self.volatility * math.sqrt((1 - self.correlation**2) * t)


def spread(m: Market) -> Known:
    pair, margin = _Pair(m), m.uniform(0.02, 0.3) * m.spot * m.deviation

    def given(first: float) -> float:
        mean, deviation = pair.second(m.maturity, first)
        return exact.black_scholes(1, mean, first + margin, 1, 0, deviation)[0]

    return pair.problem(f"max(x[1] - x[0] - {margin!r}, 0)"), _discounted_mean(m, m.maturity, given, [])


def double_digital(m: Market) -> Known:
    pair = _Pair(m)

    def given(first: float) -> float:
        mean, deviation = pair.second(m.maturity, first)
        return 10 * float(norm.cdf(math.log(mean / m.spot) / deviation - deviation / 2)) * (first > m.strike)

    return pair.problem("10*(x[0] > K)*(x[1] > S)"), _discounted_mean(m, m.maturity, given, [m.strike])


def outside_trigger(m: Market) -> Known:
    """A put on the second asset, which the first can knock out on one date."""
    pair, date = _Pair(m), m.uniform(0.2, 0.9) * m.maturity
    level, left = _price(m, date, m.uniform(-1, 1)), m.maturity - date

    def given(first: float) -> float:
        mean, deviation = pair.second(date, first)
        volatility = math.sqrt(pair.volatility**2 + deviation**2 / left)
        return exact.black_scholes(-1, mean, m.spot, left, m.rate, volatility)[0] * (first < level)

    problem = pair.problem("max(S - x[1], 0)", barrier=Barrier(on="x[0]", upper=level, dates=[date]))
    return problem, _discounted_mean(m, date, given, [level])


def american_exchange(m: Market) -> Known:
    """In units of the asset received it is an American put, whose interest rate is that asset's dividend."""
    pair, dividend = _Pair(m), m.uniform(0.01, 0.08)
    variance = m.volatility**2 + pair.volatility**2 - 2 * pair.correlation * m.volatility * pair.volatility
    value = exact.american_put(m.spot, m.spot, m.maturity, dividend, math.sqrt(variance))[0]
    return pair.problem("max(x[1] - x[0], 0)", dividend, exercise=Exercise("american")), value


def two_factor_bond(m: Market) -> Known:
    """The short rate is a constant and two correlated Ornstein-Uhlenbeck factors."""
    speeds = np.array([m.log_uniform(0.3, 3), m.log_uniform(0.02, 0.3)])
    first, second, correlation = m.uniform(0.005, 0.03), m.uniform(0.005, 0.03), m.uniform(-0.9, 0.9)
    root = np.array([[first, 0], [second * correlation, second * math.sqrt(1 - correlation**2)]])

    def duration(speed: Any) -> Any:
        return -np.expm1(-speed * m.maturity) / speed

    rows, columns = speeds[:, None], speeds[None]
    overlaps = (m.maturity - duration(rows) - duration(columns) + duration(rows + columns)) / (rows * columns)
    value = 100 * math.exp(-m.rate * m.maturity + np.sum(root @ root.T * overlaps) / 2)
    model = SDE(start=[0, 0], drift="-speed*x", diffusion=root.tolist())
    keys: dict[str, Any] = {"driver": "-(r + sum(x))*y", "parameters": {"speed": speeds, "r": m.rate}}
    return Problem(model=model, maturity=m.maturity, terminal=100, **keys), value


_ON_A_LINE = (root_payoff, gap, instalment, lapsing_put, double_no_touch, elastic_variance, travelling_wave)
_IN_A_PLANE = (spread, double_digital, outside_trigger, american_exchange, two_factor_bond)


def _draw(families: Sequence[Family], seed: int) -> tuple[str, Problem, float]:
    family = families[seed % len(families)]
    return family.__name__, *family(Market(np.random.default_rng(seed)))


def draw_on_a_line(seed: int) -> tuple[str, Problem, float]:
    return _draw(_ON_A_LINE, seed)


def draw_in_a_plane(seed: int) -> tuple[str, Problem, float]:
    return _draw(_IN_A_PLANE, seed)

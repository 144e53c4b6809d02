"""Trades in many dimensions, each with its true value of continuing at any time and state."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.signal import fftconvolve
from scipy.special import ndtr
from scipy.stats import norm, poisson

import fdbsde
from fdbsde import Barrier, Event, Exercise, Problem
from fdbsde.formulas import Array

RATE = 0.03
GEOMETRIC = "exp(mean(log(x)))"
Truth = Callable[[float, Array], Array]


class Case(NamedTuple):
    """`states(t, count, random)` draws from the model's law, and `truth(t, x)` is the value there."""

    problem: Problem
    states: Callable[[float, int, np.random.Generator], Array]
    truth: Truth


def black(forward: Array, strike: float, deviation: Any, sign: int = 1) -> Array:
    high = np.log(forward / strike) / deviation + deviation / 2
    return sign * (forward * ndtr(sign * high) - strike * ndtr(sign * (high - deviation)))


class Market:
    """Prices from 100 with unequal volatilities. The logarithm of their geometric mean is a Brownian motion."""

    def __init__(
        self,
        d: int,
        correlation: float = 0.3,
        volatility: Any = (0.15, 0.4),
        maturity: float = 1.0,
        drift: float = RATE,
    ) -> None:
        self.d, self.maturity, self.drift = d, maturity, drift
        self.volatility = np.linspace(volatility[0], volatility[1], d)
        self.model = fdbsde.BlackScholes(
            spot=100, drift=drift, volatility=list(self.volatility), correlation=correlation
        )
        self.covariance = np.outer(self.volatility, self.volatility) * (correlation + (1 - correlation) * np.eye(d))
        self.trends = drift - self.volatility**2 / 2
        self.trend, self.sigma = self.trends.mean(), np.sqrt(self.covariance.mean())

    def states(self, t: float, count: int, random: np.random.Generator) -> Array:
        moves = np.linalg.cholesky(self.covariance * t) @ random.standard_normal((self.d, count))
        return 100 * np.exp(self.trends[:, None] * t + moves)

    def case(self, truth: Truth, terminal: Any, driver: str = f"-{RATE}*y", **terms: Any) -> Case:
        problem = Problem(model=self.model, maturity=self.maturity, terminal=terminal, driver=driver, **terms)
        return Case(problem, self.states, truth)

    def mean_at(self, date: float, t: float, x: Array) -> tuple[Array, float]:
        """The geometric mean's forward for a date, and the deviation of its logarithm."""
        left = date - t
        return np.exp(np.log(x).mean(axis=0) + (self.trend + self.sigma**2 / 2) * left), self.sigma * np.sqrt(left)

    def option(self, t: float, x: Array, strike: float, sign: int = 1, rate: float = RATE) -> Array:
        forward, deviation = self.mean_at(self.maturity, t, x)
        return np.exp(-rate * (self.maturity - t)) * black(forward, strike, deviation, sign)

    def digital(self, date: float, t: float, x: Array, strike: float) -> Array:
        forward, deviation = self.mean_at(date, t, x)
        return np.exp(-RATE * (date - t)) * ndtr(np.log(forward / strike) / deviation - deviation / 2)

    def induction(
        self, dates: list[float], terminal: Any, condition: Callable[[Array, Array], Array], centre: float
    ) -> Truth:
        """The value by convolutions on a fine grid of the mean's logarithm, with log(centre) between two nodes."""
        spacing = self.sigma * np.sqrt(self.maturity) / 2000
        grid = np.log(centre) + spacing * (np.arange(-24000, 24000) + 0.5)

        def earlier(values: Array, left: float) -> Array:
            reach = int(7 * self.sigma * np.sqrt(left) / spacing) + 1
            edges = spacing * (np.arange(-reach, reach + 2) - 0.5)
            chances = np.diff(ndtr((edges + self.trend * left) / (self.sigma * np.sqrt(left))))
            return np.exp(-RATE * left) * fftconvolve(values, chances, mode="same")

        before = {dates[-1]: condition(np.exp(grid), terminal(np.exp(grid)))}
        for date, later in zip(dates[-2::-1], dates[:0:-1], strict=True):
            before[date] = condition(np.exp(grid), earlier(before[later], later - date))

        def truth(t: float, x: Array) -> Array:
            date = min(each for each in dates if each > t)
            return np.interp(np.log(x).mean(axis=0), grid, earlier(before[date], date - t))

        return truth


def geometric_option(market: Market, strike: float = 100, sign: int = 1) -> Case:
    return market.case(lambda t, x: market.option(t, x, strike, sign), f"max({sign}*({GEOMETRIC} - {strike}), 0)")


def digital(market: Market, strike: float = 100) -> Case:
    return market.case(lambda t, x: market.digital(market.maturity, t, x, strike), f"{GEOMETRIC} > {strike}")


def digital_coupons(market: Market, count: int = 4, strike: float = 100) -> Case:
    """It receives 1 on each date above the strike, and pays 0.5, so that its value has both signs."""
    dates = market.maturity * np.arange(1, count + 1) / count

    def truth(t: float, x: Array) -> Array:
        coupons = [market.digital(date, t, x, strike) - 0.5 * np.exp(-RATE * (date - t)) for date in dates[dates > t]]
        return np.sum(coupons, axis=0)

    return market.case(truth, 0, events=[Event(count, pays=f"({GEOMETRIC} > {strike}) - 0.5")])


def funded_call(market: Market, strike: float = 100, spread: float = 0.05) -> Case:
    """The value is positive, so the spread is always paid."""
    driver = f"-{RATE}*y - {spread}*max(y, 0)"
    terminal = f"max({GEOMETRIC} - {strike}, 0)"
    return market.case(lambda t, x: market.option(t, x, strike, rate=RATE + spread), terminal, driver)


def borrowing_call(market: Market, strike: float = 100, borrow: float = 0.08) -> Case:
    """Bergman's rates. A call's hedge always borrows, so it is priced at that rate, whatever the drift of the paths."""
    priced = Market(market.d, 0.0, market.volatility[[0, -1]], market.maturity, drift=borrow)
    driver = f"-{RATE}*y - {market.drift - RATE}*sum(x*grad) + {borrow - RATE}*max(sum(x*grad) - y, 0)"
    terminal = f"max({GEOMETRIC} - {strike}, 0)"
    return market.case(lambda t, x: priced.option(t, x, strike, rate=borrow), terminal, driver)


def bermudan_put(market: Market, count: int = 6, strike: float = 100) -> Case:
    dates = list(market.maturity * np.arange(1, count + 1) / count)
    truth = market.induction(dates, np.zeros_like, lambda mean, value: np.maximum(value, strike - mean), strike)
    return market.case(truth, f"max({strike} - {GEOMETRIC}, 0)", exercise=Exercise(count))


def dated_knock_out(market: Market, count: int = 4, strike: float = 95, level: float = 130) -> Case:
    dates = list(market.maturity * np.arange(1, count + 1) / count)
    truth = market.induction(
        dates, lambda mean: np.maximum(mean - strike, 0), lambda mean, u: u * (mean < level), level
    )
    barrier = Barrier(upper=level, on=GEOMETRIC, dates=count)
    return market.case(truth, f"max({GEOMETRIC} - {strike}, 0)", barrier=barrier)


def down_and_out_call(market: Market, strike: float = 100, level: float = 88) -> Case:
    """A down-and-out call, judged at states above the level whether or not their paths have touched it."""

    def truth(t: float, x: Array) -> Array:
        ratio = level / np.exp(np.log(x).mean(axis=0))
        reflected = ratio ** (2 * market.trend / market.sigma**2) * market.option(t, x * ratio**2, strike)
        return market.option(t, x, strike) - reflected

    def states(t: float, count: int, random: np.random.Generator) -> Array:
        x = market.states(t, count, random)
        return x[:, np.log(x).mean(axis=0) > np.log(level)]

    barrier = Barrier(lower=level, on=GEOMETRIC)
    return market.case(truth, f"max({GEOMETRIC} - {strike}, 0)", barrier=barrier)._replace(states=states)


def max_call(market: Market, strike: float = 110) -> Case:
    """The assets must be independent."""
    nodes, weights = np.polynomial.legendre.leggauss(48)

    def truth(t: float, x: Array) -> Array:
        left = market.maturity - t
        means, deviations = np.log(x) + market.trends[:, None] * left, market.volatility[:, None] * np.sqrt(left)
        low, high = (np.maximum((means + k * deviations).max(axis=0), np.log(strike)) for k in (-6, 6))
        points = low + (high - low) * (nodes[:, None] + 1) / 2
        below = np.prod([ndtr((points - mean) / each) for mean, each in zip(means, deviations, strict=True)], axis=0)
        integral = weights @ ((1 - below) * np.exp(points)) * (high - low) / 2
        return np.exp(-RATE * left) * (np.exp(low) - strike + integral)

    return market.case(truth, f"max(max(x) - {strike}, 0)")


def two_calls(market: Market, strike: float = 100) -> Case:
    """Calls on the geometric means of the first two assets and of the others, which make two kinks."""
    first = np.arange(market.d) < 2
    halves = [first / first.sum(), ~first / np.sum(~first)]

    def truth(t: float, x: Array) -> Array:
        left, total = market.maturity - t, np.zeros(x.shape[1])
        for weights in halves:
            variance = weights @ market.covariance @ weights * left
            forward = np.exp(weights @ np.log(x) + weights @ market.trends * left + variance / 2)
            total += np.exp(-RATE * left) * black(forward, strike, np.sqrt(variance))
        return total

    return market.case(truth, " + ".join(f"max(exp(sum({w.tolist()}*log(x))) - {strike}, 0)" for w in halves))


def sum_of_calls(market: Market, strike: float = 100) -> Case:
    def truth(t: float, x: Array) -> Array:
        left = market.maturity - t
        calls = black(x * np.exp(market.drift * left), strike, market.volatility[:, None] * np.sqrt(left))
        return np.exp(-RATE * left) * calls.sum(axis=0)

    return market.case(truth, f"sum(max(x - {strike}, 0))")


def call_with_jumps(
    market: Market, strike: float = 100, intensity: float = 0.3, mean: float = -0.15, deviation: Any = 0.2
) -> Case:
    """Each price has Merton's jumps of its own, which are compensated."""
    d, compensation = market.d, intensity * np.expm1(mean + deviation**2 / 2)

    def truth(t: float, x: Array) -> Array:
        left, counts = market.maturity - t, np.arange(30)[:, None]
        forward, diffusive = market.mean_at(market.maturity, t, x)
        jump_variance = counts * (deviation / d) ** 2
        forwards = forward * np.exp(counts * mean / d + jump_variance / 2 - compensation * left)
        calls = black(forwards, strike, np.sqrt(diffusive**2 + jump_variance))
        return np.exp(-RATE * left) * np.sum(poisson.pmf(counts, d * intensity * left) * calls, axis=0)

    def states(t: float, count: int, random: np.random.Generator) -> Array:
        counts = random.poisson(intensity * t, (d, count))
        jumps = counts * mean + np.sqrt(counts) * deviation * random.standard_normal((d, count))
        return market.states(t, count, random) * np.exp(jumps - compensation * t)

    jumps = fdbsde.MertonJumps(intensity=intensity, mean=mean, deviation=deviation)
    return market.case(truth, f"max({GEOMETRIC} - {strike}, 0)", jumps=jumps)._replace(states=states)


def normal_basket(d: int, strike: float = 0.1, reversion: float = 0.0, maturity: float = 1.0) -> Case:
    """A call on the mean of independent normal coordinates: Bachelier's, or with `reversion` that of an `sde`."""
    volatility = np.linspace(0.5, 1.5, d)

    def root_time(t: float) -> float:
        return np.sqrt(-np.expm1(-2 * reversion * t) / (2 * reversion) if reversion else t)

    def truth(t: float, x: Array) -> Array:
        left = maturity - t
        gap, deviation = (
            x.mean(axis=0) * np.exp(-reversion * left) - strike,
            root_time(left) * np.hypot.reduce(volatility) / d,
        )
        return np.exp(-RATE * left) * (gap * ndtr(gap / deviation) + deviation * norm.pdf(gap / deviation))

    def states(t: float, count: int, random: np.random.Generator) -> Array:
        return volatility[:, None] * root_time(t) * random.standard_normal((d, count))

    model: Any = fdbsde.Brownian(start=[0.0] * d, volatility=list(volatility))
    if reversion:
        model = fdbsde.SDE(start=[0.0] * d, drift=f"-{reversion}*x", diffusion=list(volatility))
    problem = Problem(model=model, maturity=maturity, terminal=f"max(mean(x) - {strike}, 0)", driver=f"-{RATE}*y")
    return Case(problem, states, truth)


class Figure(NamedTuple):
    """A figure of the exposure at one time: its `true` value, the fit's `miss`, and the error that is `reported`."""

    true: float
    miss: float
    reported: float


def figures(case: Case, fit: Any, t: float, count: int = 8192) -> dict[str, Figure]:
    """The mean exposure, its 95% quantile, and the mean size of the error: overall and in the upper 5% of the value."""
    x = case.states(t, count, np.random.default_rng(0))
    (values, errors), truth = fit.read(t, x), case.truth(t, x)

    def of(statistic: Callable[[Array], Any]) -> Figure:
        return Figure(
            statistic(truth), abs(statistic(values) - statistic(truth)), statistic(values + errors) - statistic(values)
        )

    def within(region: Any) -> Figure:
        return Figure(
            np.sqrt(np.mean(truth[region] ** 2)), np.abs(values - truth)[region].mean(), errors[region].mean()
        )

    return {
        "epe": of(lambda each: np.maximum(each, 0).mean()),
        "pfe": of(lambda each: np.quantile(each, 0.95)),
        "all": within(slice(None)),
        "tail": within(values >= np.quantile(values, 0.95)),
    }

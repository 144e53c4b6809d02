"""Books of swaps in the Hull-White model, some with a European swaption that becomes its swap."""

from __future__ import annotations

import bisect
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.optimize import brentq
from scipy.special import ndtr

import fdbsde

from ..exact import Array
from .books import Book, Law, Sizes, State, named, uniform
from .quadrature import Spread, normal_weights

_TENORS = [1.0, 3.0, 6.0, 12.0]


class Rates(NamedTuple):
    """The Hull-White model on a curve of zero rates at `_TENORS`. x is the short rate less its mean."""

    zero_rates: list[float]
    speed: float
    volatility: float

    def duration(self, time: float) -> float:
        return -np.expm1(-self.speed * time) / self.speed

    def variance(self, time: float) -> float:
        return self.volatility**2 * self.duration(2 * time) / 2

    def forward_mean(self, time: float, horizon: float) -> float:
        """The mean of x after a time from 0, in the measure of the bond that pays at the horizon."""
        return -((self.volatility * self.duration(time)) ** 2) / 2 - self.variance(time) * self.duration(horizon - time)

    def bond(self, t: float, end: float, x: Array | float) -> Array:
        first, last = np.interp([t, end], [0, *_TENORS], [0, *np.multiply(_TENORS, self.zero_rates)])
        duration = self.duration(end - t)
        return np.exp(first - last - duration * (x - self.forward_mean(t, t)) - duration**2 * self.variance(t) / 2)

    def earlier(self, time: float, t: float, x: Array, horizon: float | None) -> tuple[Array, float]:
        """The mean and the deviation of x at a time, given x at a later t: in a horizon's measure, or the model's."""
        slope = np.exp(-self.speed * (t - time)) * self.variance(time) / self.variance(t)
        shift = self.forward_mean(time, horizon) - slope * self.forward_mean(t, horizon) if horizon else 0.0
        return slope * x + shift, np.sqrt(max(self.variance(time) - slope**2 * self.variance(t), 0))


class Swap(NamedTuple):
    fixed: float
    dates: list[float]
    notional: float

    def trade(self) -> fdbsde.Trade:
        return fdbsde.Trade(quantity=self.notional, swap=fdbsde.Swap(fixed=self.fixed, dates=self.dates))

    def flows(self) -> list[tuple[float, float]]:
        """The dates and the amounts of the bonds that make up a payer swap of notional 1 before it starts."""
        amounts = [1.0, *(-self.fixed * np.diff(self.dates))]
        amounts[-1] -= 1
        return list(zip(self.dates, amounts, strict=True))

    def value(self, rates: Rates, t: float, x: Array, fixing: Array) -> Array:
        """`fixing` is x at the last reset."""
        total = sum((amount * rates.bond(t, date, x) for date, amount in self.flows() if date > t), np.zeros_like(x))
        if self.dates[0] <= t < self.dates[-1]:
            k = bisect.bisect(self.dates, t)
            total = total + rates.bond(t, self.dates[k], x) / rates.bond(self.dates[k - 1], self.dates[k], fixing)
        return self.notional * total


class Swaps(Book):
    """The state is x, its value at the last reset, and whether the swaption was exercised."""

    sizes = Sizes(profile=800, integral=160, outer=240, inner=48, times=10)
    start = (np.zeros(()),) * 3

    def draw(self, random: Generator) -> None:
        level, slope, speed, volatility = uniform(random, (0.015, 0.04), (-0.012, 0.025), (0.01, 0.2), (0.005, 0.015))
        self.rates = Rates([level + slope * (1 - np.exp(-each / 4)) for each in _TENORS], speed, volatility)
        self.resets = (random.choice([0.5, 1.0]) * np.arange(random.integers(5, 12))).tolist()
        starts = [int(random.choice([0, 0, 1, 2])) for _ in range(random.integers(2, 6))]
        self.swaps = [self._draw_swap(random, start, (-1) ** k) for k, start in enumerate(starts)]
        trades, equations, self.underlying = [each.trade() for each in self.swaps], {}, None
        if random.uniform() < 0.4:
            self.underlying = swap = self._draw_swap(random, int(random.integers(1, 4)), int(random.choice([-1, 1])))
            self.held, expiry = int(random.choice([-1, 1])), swap.dates[0]
            self.boundary = brentq(lambda x: swap.value(self.rates, expiry, x, x), -1, 1, xtol=1e-14)
            right, equations = fdbsde.Exercise([expiry], into="underlying"), {"underlying": swap.trade()}
            trades.append(fdbsde.Trade(terminal=0, maturity=expiry, exercise=right, quantity=self.held))
        last = max(each.dates[-1] for each in [*self.swaps, self.underlying] if each)
        self.dates = [date for date in self.resets if 0 < date <= last]
        self.keys = {
            "model": fdbsde.HullWhite(curve="zero", mean_reversion=speed, volatility=volatility),
            "curves": {"zero": fdbsde.Curve(kind="zero-rates", times=_TENORS, values=self.rates.zero_rates)},
            "rate": "short_rate",
            "trades": named(trades),
            "equations": equations,
        }

    def _draw_swap(self, random: Generator, start: int, sign: int) -> Swap:
        dates = self.resets[start : random.integers(start + 2, len(self.resets) + 1)]
        bonds = np.array([self.rates.bond(0, date, 0.0) for date in dates])
        par = float((bonds[0] - bonds[-1]) / (np.diff(dates) @ bonds[1:]))
        return Swap(par + random.uniform(-0.006, 0.006), dates, sign * random.uniform(200, 800))

    def _swaption(self, swap: Swap, t: float, x: Array) -> Array:
        """Jamshidian's formula: each bond counts with the chance of exercise in its own measure."""
        left, total = swap.dates[0] - t, np.zeros_like(x)
        for date, amount in swap.flows():
            mean = x * np.exp(-self.rates.speed * left) + self.rates.forward_mean(left, date - t)
            chance = ndtr(np.sign(swap.notional) * (mean - self.boundary) / np.sqrt(self.rates.variance(left)))
            total = total + amount * self.rates.bond(t, date, x) * chance
        return swap.notional * total

    def values(self, t: float, state: State) -> list[Array]:
        x, fixing, exercised = state
        found = [each.value(self.rates, t, x, fixing) for each in self.swaps]
        if swap := self.underlying:
            expired = t >= swap.dates[0]
            option = exercised * swap.value(self.rates, t, x, fixing) if expired else self._swaption(swap, t, x)
            found.append(self.held * option)
        return found

    def step(self, time: float, t: float, state: State, count: int) -> Law:
        scores, deviation = np.linspace(-6, 6, count), np.sqrt(self.rates.variance(time))
        x, *others = (each[..., None] for each in state)
        tilted = normal_weights(scores - self.rates.forward_mean(time, time) / deviation)
        later = x * np.exp(-self.rates.speed * time) + deviation * scores
        return Law((later, *others), normal_weights(scores), self.rates.bond(t, t + time, x) * tilted, 1)

    def law(self, t: float, count: int) -> Law:
        (x, *_), weights, discounted, _ = self.step(t, 0.0, self.start, count)
        reset = self.resets[bisect.bisect(self.resets, t) - 1]
        # The fixing matters less than x, so it gets fewer nodes.
        scores = np.linspace(-5.5, 5.5, round(self.fineness * 24 + count / 24))[:, None]
        mean, deviation = self.rates.earlier(reset, t, x, None)
        shift = self.rates.earlier(reset, t, np.zeros(()), t)[0] / max(deviation, 1e-9)
        fixing = mean + deviation * scores
        weights, discounted = weights * normal_weights(scores), discounted * normal_weights(scores - shift)
        if not self.underlying or t < self.underlying.dates[0]:
            return Law((x, fixing, np.zeros(())), weights, discounted, 2)
        cases = [self._exercised(self.underlying, reset, fixing, horizon) for horizon in (None, t)]
        return Law((x, fixing, np.array([1.0, 0.0])[:, None, None]), weights * cases[0], discounted * cases[1], 2)

    def _exercised(self, swap: Swap, reset: float, fixing: Array, horizon: float | None) -> Array:
        """The chances that the swaption was exercised and that it was not, given the last fixing."""
        mean, deviation = self.rates.earlier(swap.dates[0], reset, fixing, horizon)
        gap = np.sign(swap.notional) * (mean - self.boundary)
        chance = Spread.of(gap, 2).is_positive() if reset == swap.dates[0] else ndtr(gap / deviation)
        return np.array([chance, 1 - chance])

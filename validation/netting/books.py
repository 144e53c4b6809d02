"""What a family of random netting sets supplies, and the European options that most of them hold."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.special import ndtr

import fdbsde

from ..exact import Array

SPOT = 100.0
State = tuple[Array, ...]

_DIGITAL = 20
_PAYOFFS = {
    "call": "max({x} - {K}, 0)",
    "put": "max({K} - {x}, 0)",
    "forward": "{x} - {K}",
    "digital": f"{_DIGITAL}*({{x}} > {{K}})",
}
KINDS, VANILLAS = tuple(_PAYOFFS), ("call", "put")


class Law(NamedTuple):
    """A quadrature of the state, with each node's probability, and its probability times the mean discount factor.

    The last `axes` of the arrays are even grids. An axis before them lists cases, such as alive and ended.
    """

    state: State
    weights: Array
    discounted: Array
    axes: int


class Sizes(NamedTuple):
    """Nodes along an axis: for a date of the profile, for a time of an integral, at the start of a margin period, and
    for the move over that period. `times` is the number of an integral's times between two dates of the trades."""

    profile: int
    integral: int
    outer: int
    inner: int
    times: int


class Book:
    """Random trades, with their values and the law of their state. Every grid is in proportion to `fineness`.

    `keys` are the portfolio's model, trades and the like, and `dates` those on which a trade pays or may end.
    `step` must be known for collateral and initial margin, and the outer grid must be fine for a threshold.
    """

    sizes = Sizes(profile=20_000, integral=3000, outer=1400, inner=100, times=20)
    takes_margin = takes_threshold = judges_value = True
    start: State = (np.array(SPOT),)
    rate: float
    keys: dict[str, Any]
    dates: list[float]

    def __init__(self, random: Generator, fineness: float) -> None:
        self.fineness = fineness
        self.draw(random)

    def draw(self, random: Generator) -> None:
        raise NotImplementedError

    def values(self, t: float, state: State) -> list[Array]:
        """What we hold of each trade, just after the payments and the decisions of time t."""
        raise NotImplementedError

    def step(self, time: float, t: float, state: State, count: int) -> Law:
        """The law a `time` after t, on new last axes. None of the `dates` lies between."""
        raise NotImplementedError

    def law(self, t: float, count: int) -> Law:
        return self.step(t, 0.0, self.start, count)

    def _law(self, time: float, state: State, weights: Array, axes: int = 1) -> Law:
        return Law(state, weights, np.exp(-self.rate * time) * weights, axes)


class Option(NamedTuple):
    kind: str
    strike: float
    maturity: float
    quantity: float

    def payoff(self, on: str = "x") -> str:
        return _PAYOFFS[self.kind].format(x=on, K=self.strike)

    def trade(self, on: str = "x", **terms: Any) -> fdbsde.Trade:
        return fdbsde.Trade(terminal=self.payoff(on), maturity=self.maturity, quantity=self.quantity, **terms)

    def mean(self, forward: Array, call: Array, chance: Array | float) -> Array:
        """The mean payoff of one, from the means of the underlying and of a call, and the chance that the call pays."""
        gain = forward - self.strike
        return np.asarray({"call": call, "put": call - gain, "forward": gain, "digital": _DIGITAL * chance}[self.kind])

    def lognormal_mean(self, forward: Array, variance: Array | float) -> Array:
        return self.mean(forward, *lognormal_call(forward, self.strike, variance))

    def held(self, t: float, rate: float) -> float:
        """The factor that turns the mean payoff of one into the value of what we hold."""
        return self.quantity * np.exp(-rate * self.left(t)) * (t < self.maturity)

    def left(self, t: float) -> float:
        return max(self.maturity - t, 0.0)


def lognormal_call(forward: Array, strike: float, variance: Array | float) -> tuple[Array, Array]:
    """The mean payoff of a call, and the chance that it pays."""
    deviation = np.sqrt(np.maximum(variance, 1e-24))
    score = np.log(forward / strike) / deviation - deviation / 2
    chance = ndtr(score)
    return forward * ndtr(score + deviation) - strike * chance, chance


class Asset(NamedTuple):
    """A lognormal price whose mean grows at the rate `growth`."""

    growth: float
    volatility: float

    def moved(self, x: Array | float, time: float, scores: Array) -> Array:
        return x * np.exp((self.growth - self.volatility**2 / 2) * time + self.volatility * np.sqrt(time) * scores)

    def mean(self, option: Option, t: float, x: Array) -> Array:
        left = option.left(t)
        return option.lognormal_mean(x * np.exp(self.growth * left), self.volatility**2 * left)

    def value(self, option: Option, t: float, x: Array, rate: float) -> Array:
        return option.held(t, rate) * self.mean(option, t, x) if t < option.maturity else np.zeros_like(x)


def uniform(random: Generator, *ranges: tuple[float, float]) -> list[float]:
    return [random.uniform(*each) for each in ranges]


def draw_option(random: Generator, kinds: tuple[str, ...] = VANILLAS, maturity: float | None = None) -> Option:
    """An option near the money, long or short, of a size that matters beside the others."""
    strike, end, size = uniform(random, (85, 115), (0.5, 3), (0.5, 2))
    return Option(str(random.choice(kinds)), strike, maturity or end, size * int(random.choice([-1, 1])))


def shared_maturity(random: Generator) -> float | None:
    """In some books all trades end together, since the adjustments under collateral are known only then."""
    return random.uniform(0.5, 3) if random.uniform() < 0.25 else None


def named(trades: list[fdbsde.Trade]) -> dict[str, fdbsde.Trade]:
    return {f"trade {k}": each for k, each in enumerate(trades)}

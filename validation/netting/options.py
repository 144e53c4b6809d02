"""Books on one lognormal asset with closed forms: European options, and a barrier that is watched at all times."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.random import Generator

import fdbsde

from ..exact import Array
from .books import (
    KINDS,
    SPOT,
    Asset,
    Book,
    Law,
    Option,
    State,
    draw_option,
    lognormal_call,
    named,
    shared_maturity,
    uniform,
)
from .quadrature import normal_weights


class Options(Book):
    """Up to six calls, puts, forwards and digitals. A subclass may put a trade of its own before them."""

    def draw(self, random: Generator) -> None:
        self.rate, growth, volatility = uniform(random, (0, 0.08), (-0.02, 0.1), (0.1, 0.6))
        self.asset, maturity = Asset(growth, volatility), shared_maturity(random)
        drawn = [uniform(random, (60, 150), (0.3, 5), (-2, 2)) for _ in range(random.integers(1, 7))]
        self.hold([Option(str(random.choice(KINDS)), strike, maturity or end, size) for strike, end, size in drawn])

    def draw_market(self, random: Generator) -> None:
        self.rate, growth, volatility = uniform(random, (0.01, 0.08), (-0.02, 0.08), (0.15, 0.45))
        self.asset = Asset(growth, volatility)

    def hold(self, options: list[Option], *first: fdbsde.Trade, **keys: Any) -> None:
        self.options, trades = options, [*first, *(each.trade() for each in options)]
        self.dates = sorted({each.maturity for each in trades})
        model = fdbsde.BlackScholes(spot=SPOT, drift=self.asset.growth, volatility=self.asset.volatility)
        self.keys = {"model": model, "rate": self.rate, "trades": named(trades), **keys}

    def values(self, t: float, state: State) -> list[Array]:
        return [self.asset.value(each, t, state[0], self.rate) for each in self.options]

    def step(self, time: float, t: float, state: State, count: int) -> Law:
        scores = np.linspace(-7, 7, count)
        x, *flags = (each[..., None] for each in state)
        return self._law(time, (self.asset.moved(x, time, scores), *flags), normal_weights(scores))


def draw_barrier(random: Generator, **keys: Any) -> tuple[fdbsde.Barrier, float]:
    """A barrier above or below the spot, and its level."""
    side = str(random.choice(["lower", "upper"]))
    level = random.uniform(65, 84) if side == "lower" else random.uniform(120, 160)
    keys[side] = level
    return fdbsde.Barrier(**keys), level


class Barriers(Options):
    """A knock-out or a knock-in beside a forward. The state is the price, and whether the level is yet untouched."""

    sizes = Options.sizes._replace(outer=1000, inner=90, times=14)
    start = (np.array(SPOT), np.array(1.0))

    def draw(self, random: Generator) -> None:
        self.draw_market(random)
        maturity, self.kind = shared_maturity(random), str(random.choice(["out", "in"]))
        self.option, forward = draw_option(random, maturity=maturity), draw_option(random, ("forward",), maturity)
        barrier, self.level = draw_barrier(random, kind=self.kind)
        self.hold([forward._replace(quantity=forward.quantity / 5)], self.option.trade(barrier=barrier))

    def _inside(self, t: float, x: Array) -> Array:
        """The mean of the payoff where the price ends on the spot's side of the level, as the strike is."""
        whole, upper = self.asset.mean(self.option, t, x), self.level > SPOT
        if upper != (self.option.kind == "call"):
            return whole
        left = self.option.left(t)
        forward = x * np.exp(self.asset.growth * left)
        call, chance = lognormal_call(forward, self.level, self.asset.volatility**2 * left)
        above = call + (self.level - self.option.strike) * chance
        return whole - above if upper else whole - above + forward - self.option.strike

    def values(self, t: float, state: State) -> list[Array]:
        x, untouched = state
        power = 2 * self.asset.growth / self.asset.volatility**2 - 1
        reflected = (self.level / x) ** power * self._inside(t, self.level**2 / x)
        out = untouched * (self._inside(t, x) - reflected)
        mean = out if self.kind == "out" else self.asset.mean(self.option, t, x) - out
        return [self.option.held(t, self.rate) * mean, *super().values(t, state)]

    def step(self, time: float, t: float, state: State, count: int) -> Law:
        before, untouched = (each[..., None] for each in state)
        (x, _), weights, *_ = super().step(time, t, state, count)
        distances = np.maximum(np.log(before / self.level) * np.log(x / self.level), 0)
        stays = untouched * -np.expm1(-2 * distances / (self.asset.volatility**2 * time))
        later = x[..., None, :], np.array([[1.0], [0.0]])
        return self._law(time, later, weights * np.stack([stays, 1 - stays], axis=-2))

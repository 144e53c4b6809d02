"""Books on several correlated assets, whose values read only two lognormal prices."""

from __future__ import annotations

import numpy as np
from numpy.random import Generator

import fdbsde

from ..exact import Array
from .books import KINDS, SPOT, Asset, Book, Law, Sizes, State, draw_option, named, uniform
from .quadrature import normal_weights

_TURN = np.arctan((np.sqrt(5) - 1) / 2)


def _product(model: fdbsde.BlackScholes, powers: Array) -> Asset:
    """The product of powers of a model's prices."""
    volatilities = np.array(model.volatility)
    loadings = powers * volatilities
    variance = (1 - model.correlation) * loadings @ loadings + model.correlation * loadings.sum() ** 2
    return Asset(powers @ (np.array(model.drift) - volatilities**2 / 2) + variance / 2, np.sqrt(variance))


class Pair(Book):
    """The state is the two prices of the `pair`."""

    sizes = Sizes(profile=400, integral=130, outer=34, inner=30, times=14)
    takes_threshold = False
    start = (np.array(SPOT), np.array(SPOT))

    def draw_market(self, random: Generator, correlation: float, first: Array, second: Array) -> None:
        """Draw a model, and take as the pair the products of these powers of its prices."""
        drifts, volatilities = (random.uniform(*each, len(first)).tolist() for each in [(-0.02, 0.08), (0.15, 0.4)])
        self.rate = random.uniform(0, 0.08)
        self.model = fdbsde.BlackScholes(spot=SPOT, drift=drifts, volatility=volatilities, correlation=correlation)
        self.pair = _product(self.model, first), _product(self.model, second)
        one, other = (each.volatility for each in self.pair)
        self.correlation = (_product(self.model, first + second).volatility ** 2 - one**2 - other**2) / (
            2 * one * other
        )

    def hold(self, trades: list[fdbsde.Trade]) -> None:
        self.keys = {"model": self.model, "rate": self.rate, "trades": named(trades)}
        self.dates = sorted({each.maturity for each in trades})

    def step(self, time: float, t: float, state: State, count: int) -> Law:
        scores = np.linspace(-5.6, 5.6, count)
        # The grid is turned, since a kink along one of its axes would meet few distinct prices.
        angles = _TURN, _TURN + np.arccos(self.correlation)
        moves = [np.cos(angle) * scores[:, None] + np.sin(angle) * scores for angle in angles]
        later = [asset.moved(x[..., None, None], time, z) for asset, x, z in zip(self.pair, state, moves, strict=True)]
        return self._law(time, tuple(later), np.outer(normal_weights(scores), normal_weights(scores)), axes=2)


class Assets(Pair):
    """An option on each of two assets, a sum of two more as one trade, and an exchange option or one on their
    geometric mean."""

    def draw(self, random: Generator) -> None:
        self.draw_market(random, random.uniform(-0.7, 0.85), *np.eye(2))
        self.singles, self.joint = [draw_option(random, KINDS) for _ in self.pair], draw_option(random)
        maturity, size = uniform(random, (0.5, 3), (0.3, 1))
        self.summed = [draw_option(random, maturity=maturity) for _ in self.pair]
        terms = [f"({each.quantity})*{each.payoff(f'x[{k}]')}" for k, each in enumerate(self.summed)]
        self.size, self.exchange = size, random.uniform() < 0.5
        if self.exchange:
            self.joint = self.joint._replace(strike=0.0)
        self.hold(
            [
                *(each.trade(f"x[{k}]") for k, each in enumerate(self.singles)),
                fdbsde.Trade(terminal=" + ".join(terms), maturity=maturity, quantity=size),
                self.joint.trade("(x[0] - x[1])" if self.exchange else "sqrt(x[0]*x[1])"),
            ]
        )

    def _joint(self, t: float, first: Array, second: Array) -> Array:
        if not self.exchange:
            return _product(self.model, np.full(2, 0.5)).value(self.joint, t, np.sqrt(first * second), self.rate)
        # Margrabe's formula: in units of the second asset, this is an option on their ratio.
        one, other = (each.growth for each in self.pair)
        ratio = Asset(one - other, _product(self.model, np.array([1.0, -1.0])).volatility)
        return second * ratio.value(self.joint._replace(strike=1.0), t, first / second, self.rate - other)

    def values(self, t: float, state: State) -> list[Array]:
        singles, summed = (
            [asset.value(option, t, x, self.rate) for asset, option, x in zip(self.pair, options, state, strict=True)]
            for options in (self.singles, self.summed)
        )
        return [*singles, self.size * (summed[0] + summed[1]), self._joint(t, *state)]


class Baskets(Pair):
    """An option on the geometric mean of 4 to 10 assets, beside a forward on one of them."""

    def draw(self, random: Generator) -> None:
        count = int(random.integers(4, 11))
        chosen = int(random.integers(count))
        self.draw_market(random, random.uniform(0, 0.7), np.full(count, 1 / count), np.eye(count)[chosen])
        option, forward = draw_option(random), draw_option(random, ("forward",))
        self.options = option, forward._replace(quantity=forward.quantity / 4)
        self.hold([option.trade("exp(mean(log(x)))"), self.options[1].trade(f"x[{chosen}]")])

    def values(self, t: float, state: State) -> list[Array]:
        return [
            asset.value(option, t, x, self.rate)
            for asset, option, x in zip(self.pair, self.options, state, strict=True)
        ]

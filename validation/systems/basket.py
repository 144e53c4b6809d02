"""A random state in any dimension. A problem reads one index of it, and so has the value of a problem on a line."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from fdbsde import SDE, BlackScholes, Brownian, Discount, Linear, Problem

from ..hard.market import Market
from .programming import REACH, Array, Line, Step, Truth


class Case(NamedTuple):
    """`truths` are by the name of the equation, with `main` first. `scale` is the size of what is at stake."""

    label: str
    problem: Problem
    truths: Mapping[str, Truth]
    scale: float


class Basket(Market):
    """Unequal, correlated coordinates. In formulas `S` is the geometric mean of prices, and `s` the mean of others.

    Whatever the dimension, the index has the `volatility`, and `S` starts at the `spot` and yields the `dividend`.
    """

    def __init__(self, random: np.random.Generator, dimensions: Sequence[int]) -> None:
        super().__init__(random)
        self.spot, self.volatility = self.log_uniform(1, 1000), self.log_uniform(0.08, 0.6)
        self.maturity, self.dividend = self.log_uniform(0.1, 4), self.choice([0, self.uniform(0, 0.06)])
        self.dimension = self.choice(dimensions)
        # Many coordinates that were nearly independent would each need a huge volatility.
        self.correlation = self.uniform(0.3 if self.dimension > 3 else 0, 0.7)
        sizes = self.uniform(0.7, 1.3, self.dimension)
        correlations = self.correlation + (1 - self.correlation) * np.eye(self.dimension)
        self._sizes = sizes * self.dimension / math.sqrt(sizes @ correlations @ sizes)
        self._root = self._sizes[:, None] * np.linalg.cholesky(correlations)

    def integer(self, least: int, most: int) -> int:
        return self.choice(range(least, most + 1))

    @property
    def deviation(self) -> float:
        return self.law.deviation

    @property
    def stake(self) -> float:
        """How far the price is likely to move."""
        return self.spot * self.spread

    @property
    def start(self) -> float:
        return math.log(self.spot)

    def ends(self, volatility: float | None = None) -> tuple[float, float]:
        """The range of a line for the price's logarithm."""
        deviation = (volatility or self.volatility) * math.sqrt(self.maturity)
        reach = REACH * deviation + deviation**2 + 0.2 * self.maturity
        return self.start - reach, self.start + reach

    def step(self, line: Line, time: float) -> Step:
        return line.step(time, self.law.trend, self.volatility, self.rate)

    def generator(self, count: int, speed: float) -> Array:
        """Random rates of switching, each near `speed`, with rows that sum to zero. Of three or more, some are 0."""
        rates = speed * self.uniform(0.3, 1.5, (count, count)) * (1 - np.eye(count))
        if count > 2:
            rates[0, 2] *= self.choice([0, 1])
        return rates - np.diag(rates.sum(axis=1))

    def prices(self, drift: Any = None, volatility: Any = None) -> BlackScholes:
        """Each price's dividend makes up for its variance, so that `S` grows like one asset."""
        size = self.volatility if volatility is None else volatility
        keys: dict[str, Any] = {"volatility": size, "dividend": self.dividend}
        if self.dimension > 1:
            dividend = f"{self.dividend} + {size}**2*(1 - sizes**2)/2"
            keys = {"volatility": f"{size}*sizes", "dividend": dividend, "correlation": self.correlation}
        return BlackScholes(spot=[self.spot] * self.dimension, drift=self.rate if drift is None else drift, **keys)

    def brownian(self, start: float, drift: Any = 0.0, volatility: Any = None) -> Brownian:
        size = self.volatility if volatility is None else volatility
        return Brownian(
            start=[start] * self.dimension, drift=drift, volatility=f"{size}*sizes", correlation=self.correlation
        )

    def reverting(self, start: float, speed: float, level: float) -> SDE:
        diffusion = (self.volatility * self._root).tolist()
        return SDE(start=[start] * self.dimension, drift=f"{speed}*({level} - x)", diffusion=diffusion)

    def system(self, parameters: Mapping[str, Any], model: Any = None, **keys: Any) -> Problem:
        """By default on prices. A quarter of those have a drift of their own, which the driver takes out."""
        driver: Any = Discount(rate=self.rate)
        if model is None:
            hedged = "driver" not in keys and "equations" not in keys and self.uniform() < 0.25
            model = self.prices(self.uniform(-0.05, 0.15) if hedged else None)
            driver = Linear(rate=self.rate) if hedged else driver
        index = {"S": "exp(mean(log(x)))"} if isinstance(model, BlackScholes) else {"s": "mean(x)"}
        shared: dict[str, Any] = dict.fromkeys(index, "x") if self.dimension == 1 else index
        shared |= {"r": self.rate, "sizes": self._sizes.tolist()}
        stated: dict[str, Any] = {"maturity": self.maturity, "terminal": 0, "driver": driver}
        return Problem(model=model, parameters=shared | dict(parameters), **stated | keys)

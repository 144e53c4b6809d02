"""European options under Merton's jumps, under Heston's model, and under an `sde` with a known law."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.interpolate import CubicSpline
from scipy.special import chndtr, ive
from scipy.stats import norm, poisson

import fdbsde

from ..exact import Array
from .books import (
    KINDS,
    SPOT,
    VANILLAS,
    Book,
    Law,
    Option,
    Sizes,
    State,
    draw_option,
    lognormal_call,
    named,
    shared_maturity,
    uniform,
)
from .options import Options


class WrittenOut(Options):
    """The Black-Scholes model as an `sde`."""

    def draw(self, random: Generator) -> None:
        super().draw(random)
        growth, volatility = self.asset
        self.keys["model"] = fdbsde.SDE(start=SPOT, drift=f"{growth}*x", diffusion=f"{volatility}*x", lower=0)


class Europeans(Book):
    """Two or three options on the first coordinate."""

    def hold(self, random: Generator, kinds: tuple[str, ...], on: str, **keys: Any) -> None:
        self.rate, maturity = random.uniform(0, 0.08), shared_maturity(random)
        self.options = [draw_option(random, kinds, maturity) for _ in range(random.integers(2, 4))]
        self.dates = sorted({each.maturity for each in self.options})
        self.keys = {"rate": self.rate, "trades": named([each.trade(on) for each in self.options]), **keys}

    def mean(self, option: Option, left: float, state: State) -> Array:
        """The mean payoff of one, with some time left."""
        raise NotImplementedError

    def values(self, t: float, state: State) -> list[Array]:
        return [
            each.held(t, self.rate) * self._mean(each, each.left(t), state) if t < each.maturity else 0 * state[0]
            for each in self.options
        ]

    def _mean(self, option: Option, left: float, state: State) -> Array:
        x = state[0]
        if left < 1e-7:
            return option.lognormal_mean(x, 0.0)
        if len(state) > 1 or x.size < 100:
            return self.mean(option, left, state)
        # These means are costly, so they are interpolated between nodes that crowd at the strike.
        scale = 10 * np.sqrt(left)
        places = np.arcsinh((x - option.strike) / scale)
        nodes = np.linspace(places.min(), places.max(), round(120 * self.fineness))
        prices = np.maximum(option.strike + scale * np.sinh(nodes), x.min())
        return CubicSpline(nodes, self.mean(option, left, (prices,)))(places)


class Merton(Europeans):
    """Given the number of jumps, the price is lognormal."""

    sizes = Book.sizes._replace(outer=1000, inner=140)

    def draw(self, random: Generator) -> None:
        self.growth, self.volatility = uniform(random, (-0.02, 0.08), (0.12, 0.35))
        intensity, mean, deviation = uniform(random, (0.1, 1.5), (-0.2, 0.05), (0.05, 0.2))
        self.jumps = fdbsde.MertonJumps(intensity=intensity, mean=mean, deviation=deviation)
        model = fdbsde.BlackScholes(spot=SPOT, drift=self.growth, volatility=self.volatility)
        self.hold(random, KINDS, "x", model=model, jumps=self.jumps)

    def _mixture(self, time: float) -> tuple[Array, Array, Array]:
        """For each number of jumps: its chance, and the mean and the variance of the logarithm's change."""
        jumps, counts = self.jumps, np.arange(30)
        chances = poisson.pmf(counts, jumps.intensity * time)
        counts, chances = counts[chances > 1e-11], chances[chances > 1e-11]
        drift = self.growth - self.volatility**2 / 2 - jumps.intensity * np.expm1(jumps.mean + jumps.deviation**2 / 2)
        return chances, drift * time + counts * jumps.mean, self.volatility**2 * time + counts * jumps.deviation**2

    def mean(self, option: Option, left: float, state: State) -> Array:
        chances, means, variances = self._mixture(left)
        return option.lognormal_mean(state[0][..., None] * np.exp(means + variances / 2), variances) @ chances

    def step(self, time: float, t: float, state: State, count: int) -> Law:
        chances, means, variances = self._mixture(time)
        reaches, scale = np.sqrt(2 * variances * np.log(chances / 1e-11)), 3 * np.sqrt(variances[0])
        # The nodes crowd where the paths without jumps are.
        nodes = np.linspace(np.arcsinh(min(means - reaches) / scale), np.arcsinh(max(means + reaches) / scale), count)
        moves = scale * np.sinh(nodes)
        weights = np.cosh(nodes) * (norm.pdf(moves[:, None], means, np.sqrt(variances)) @ chances)
        return self._law(time, (state[0][..., None] * np.exp(moves),), weights / weights.sum())


class SquareRoot(NamedTuple):
    """The process dv = (degrees noise^2 / 4 - speed v) dt + noise sqrt(v) dW. The speed may be complex."""

    degrees: int
    speed: Any
    noise: float

    @property
    def inflow(self) -> float:
        return self.degrees * self.noise**2 / 4

    def scale(self, time: float) -> Any:
        """After this time v is a noncentral chi-square variable times this."""
        return -(self.noise**2) * np.expm1(-self.speed * time) / (4 * self.speed)

    def roots(self, start: Array, time: float, count: int) -> Array:
        """An even grid that spans the law of sqrt(v), on a new last axis."""
        scale, carried = self.scale(time), start[..., None] * np.exp(-self.speed * time)
        low = np.maximum(np.sqrt(carried) - 6.5 * np.sqrt(scale), 0)
        high = np.sqrt(carried + self.degrees * scale) + 6.5 * np.sqrt(scale)
        return low + (high - low) * (np.arange(count) + 0.5) / count

    def density(self, start: Array, time: float, roots: Array, tilt: Any = 0) -> Any:
        """The density of sqrt(v), times exp(tilt)."""
        scale, centre = self.scale(time), np.sqrt(start[..., None]) * np.exp(-self.speed * time / 2)
        order, argument = self.degrees / 2 - 1, roots * centre / scale
        exponent = tilt + abs(argument.real) - (roots**2 + centre**2) / (2 * scale)
        return roots / scale * (roots / centre) ** order * ive(order, argument) * np.exp(exponent)


class Reverting(Europeans):
    """A price that follows a square-root process, as an `sde`."""

    sizes = Book.sizes._replace(outer=1000)

    def draw(self, random: Generator) -> None:
        degrees, speed, level = int(random.integers(3, 30)), *uniform(random, (0.1, 0.6), (80, 130))
        self.process = SquareRoot(degrees, speed, float(np.sqrt(4 * speed * level / degrees)))
        drift, diffusion = f"{speed}*({level} - x)", f"{self.process.noise}*sqrt(x)"
        self.hold(random, KINDS, "x", model=fdbsde.SDE(start=SPOT, drift=drift, diffusion=diffusion, lower=0))

    def mean(self, option: Option, left: float, state: State) -> Array:
        scale, degrees = self.process.scale(left), self.process.degrees
        centrality = state[0] * np.exp(-self.process.speed * left) / scale
        chance, *others = (1 - chndtr(option.strike / scale, degrees + more, centrality) for more in (0, 2, 4))
        call = scale * (degrees * others[0] + centrality * others[1]) - option.strike * chance
        return option.mean(scale * (degrees + centrality), call, chance)

    def step(self, time: float, t: float, state: State, count: int) -> Law:
        roots = self.process.roots(state[0], time, count)
        weights = self.process.density(state[0], time, roots)
        return self._law(time, (roots**2,), weights / weights.sum(axis=-1, keepdims=True))


class Heston(Europeans):
    """The state is the price (n,) and its variance (m, 1). Their joint law is a Fourier integral in the price alone."""

    sizes = Sizes(profile=500, integral=180, outer=0, inner=0, times=10)
    takes_margin = False

    def draw(self, random: Generator) -> None:
        self.growth, self.correlation = uniform(random, (-0.02, 0.08), (-0.8, 0.2))
        variance, level, speed = uniform(random, (0.02, 0.09), (0.02, 0.09), (0.8, 3))
        # With even degrees the Bessel function has no branch cut. At 2, Feller's condition just holds.
        degrees = 2 * int(random.integers(1, 5))
        self.process = SquareRoot(degrees, speed, float(np.sqrt(4 * speed * level / degrees)))
        self.start = np.array([SPOT]), np.array([[variance]])
        model = fdbsde.Heston(
            spot=SPOT,
            variance=variance,
            mean_reversion=speed,
            long_variance=level,
            vol_of_variance=self.process.noise,
            drift=self.growth,
            correlation=self.correlation,
        )
        self.hold(random, (*VANILLAS, "forward"), "x[0]", model=model)

    def _tilted(self, u: Any) -> tuple[SquareRoot, Any]:
        """The variance's process under the weight exp(i u log(price)), and the root of its Riccati equation."""
        noise = self.process.noise
        drag = self.process.speed - 1j * u * self.correlation * noise
        speed = np.sqrt(drag**2 + noise**2 * (u**2 + 1j * u))
        return self.process._replace(speed=speed), (drag - speed) / noise**2

    def _total_variance(self, v: Array, time: float) -> Array:
        level = self.process.inflow / self.process.speed
        return level * time - (v - level) * np.expm1(-self.process.speed * time) / self.process.speed

    def _frequencies(self, period: float) -> tuple[Array, float]:
        """The midpoint rule from 0 for the transform of a function that vanishes outside a period."""
        spacing = 2 * np.pi / period
        return spacing * (np.arange(round(240 * self.fineness)) + 0.5), spacing

    def mean(self, option: Option, left: float, state: State) -> Array:
        """Lewis's integral, for the difference from a lognormal price of the same mean variance."""
        x, v = state
        forward, variance = x * np.exp(self.growth * left), self._total_variance(v, left)
        moneyness, reach = np.log(forward / option.strike), 10 * np.sqrt(variance.max())
        u, spacing = self._frequencies(2 * reach)
        process, root = self._tilted(u - 0.5j)
        divisor = 1 + 2 * root * process.scale(left)
        exponent = root * (process.inflow * left + v - v * np.exp(-process.speed * left) / divisor)
        difference = np.exp(-variance * (u**2 + 0.25) / 2) - np.exp(exponent) / divisor ** (process.degrees // 2)
        integral = (difference / (u**2 + 0.25) @ np.exp(1j * np.outer(u, moneyness))).real * spacing / np.pi
        correction = np.sqrt(forward * option.strike) * integral * (abs(moneyness) < reach)
        return option.mean(forward, lognormal_call(forward, option.strike, variance)[0] + correction, np.nan)

    def law(self, t: float, count: int) -> Law:
        start = self.start[1][0, 0]
        roots = self.process.roots(np.array(start), t, count // 3)[:, None]
        # The tails are heavy, so their reach is refined too.
        reach = 2.8 + np.log(self.fineness)
        nodes = np.linspace(-reach, reach - 0.3, count)
        moves = 3 * np.sqrt(self._total_variance(start, t)) * np.sinh(nodes)
        u, _ = self._frequencies(moves[-1] - moves[0])
        process, root = self._tilted(u)
        transform = process.density(np.array(start), t, roots, tilt=root * (process.inflow * t + start - roots**2))
        weights = (transform @ np.exp(-1j * np.outer(u, moves))).real * np.cosh(nodes)
        return self._law(t, (SPOT * np.exp(self.growth * t + moves), roots**2), weights / weights.sum(), axes=2)


def any_model(random: Generator, fineness: float) -> Book:
    return (Heston, Heston, Merton, Merton, Reverting, WrittenOut)[random.integers(6)](random, fineness)

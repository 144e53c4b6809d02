"""Values of contracts with barriers, and of models with degenerate noise. They share no code with the solvers."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.integrate import quad
from scipy.special import log_ndtr
from scipy.stats import ncx2

from .. import exact

Payoff = Callable[[float], float]


@dataclass(frozen=True)
class Lognormal:
    """A price that grows at `carry`, with payments discounted at `rate`."""

    spot: float
    volatility: float
    maturity: float
    carry: float
    rate: float

    @property
    def trend(self) -> float:
        return self.carry - self.volatility**2 / 2

    @property
    def deviation(self) -> float:
        return self.volatility * math.sqrt(self.maturity)

    @property
    def discount(self) -> float:
        return math.exp(-self.rate * self.maturity)

    def price(self, score: float) -> float:
        """At maturity, so many deviations from the median."""
        return self.spot * math.exp(self.trend * self.maturity + self.deviation * score)

    def score(self, price: float) -> float:
        return (math.log(price / self.spot) - self.trend * self.maturity) / self.deviation

    def european(self, payoff: Payoff, kinks: Sequence[float]) -> float:
        """For a bounded payoff."""
        scores = [self.score(kink) for kink in kinks if kink > 0]
        return self.discount * exact.normal_mean(lambda s: payoff(self.price(s)), scores)

    def touch(self, barrier: float, rate: float) -> float:
        """1 paid on reaching the barrier before maturity, and discounted from then at this rate."""
        gap = math.log(barrier / self.spot)
        toward, gap, variance = self.trend * np.sign(gap), abs(gap), self.volatility**2
        root = math.sqrt(toward**2 + 2 * rate * variance)
        return sum(
            math.exp(gap * (toward - s * root) / variance + log_ndtr((s * root * self.maturity - gap) / self.deviation))
            for s in (1, -1)
        )

    def knocked_out(self, payoff: Payoff, kinks: Sequence[float], barrier: float) -> float:
        """The payoff at maturity unless the barrier was reached, by the crossing probability of a Brownian bridge."""
        gap = math.log(barrier / self.spot)
        layer = self.deviation**2 / (2 * gap)

        def survived(x: float) -> float:
            return payoff(x) * -math.expm1(-max(math.log(barrier / x) / layer, 0))

        edges = [barrier * math.exp(-layer * k) for k in (0, 1, 5, 30) if abs(layer * k) < 100]
        return self.european(survived, [*kinks, *edges])

    def stopped(self, payoff: Payoff, kinks: Sequence[float], barrier: float, rebate: float) -> float:
        """The value of holding until the barrier, which pays the rebate, or else until maturity."""
        return rebate * self.touch(barrier, self.rate) + self.knocked_out(payoff, kinks, barrier)


def perpetual_boundary(strike: float, rate: float, volatility: float) -> float:
    return strike / (1 + volatility**2 / (2 * rate))


def american_put_bracket(law: Lognormal, strike: float) -> tuple[float, float]:
    """Below, the value of exercising at the perpetual put's boundary; above, the perpetual put. No dividends."""
    boundary = perpetual_boundary(strike, law.rate, law.volatility)
    if law.spot <= boundary:
        return strike - law.spot, strike - law.spot
    perpetual = (strike - boundary) * (boundary / law.spot) ** (2 * law.rate / law.volatility**2)
    return law.stopped(lambda x: max(strike - x, 0), [strike], boundary, strike - boundary), perpetual


def cev_put(spot: float, strike: float, maturity: float, noise: float, power: float) -> float:
    """For dX = noise X^power dW, absorbed at 0, with a power below 1."""
    start, end = (x ** (2 * (1 - power)) / ((noise * (1 - power)) ** 2 * maturity) for x in (spot, strike))
    freedom = 1 / (1 - power)
    return float(strike * ncx2.sf(start, freedom, end) - spot * ncx2.cdf(end, freedom + 2, start))


def two_volatilities_call(start: float, strike: float, below: float, above: float) -> float:
    """For a martingale whose deviation over the whole time is `below` under 0 and `above` over it.

    The state over its deviation is a skew Brownian motion, whose density is a normal one plus a reflected one.
    """
    skew = (below - above) / (below + above)
    origin, kink = (x / (above if x > 0 else below) for x in (start, strike))

    def integrand(y: float) -> float:
        density = exact.normal_density(y - origin) + np.sign(y) * skew * exact.normal_density(abs(y) + abs(origin))
        return (y * (above if y > 0 else below) - strike) * density

    pieces = [(kink, max(kink, 0)), (max(kink, 0), abs(kink) + abs(origin) + 14)]
    return sum(quad(integrand, low, high, epsabs=0, epsrel=1e-12)[0] for low, high in pieces)

"""Closed forms in mpmath's numbers, so that they can be differentiated by tiny differences."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from mpmath import exp, factorial, log, ncdf, sqrt

# With a mean of at most 3 jumps, more than this many have a chance below 1e-20.
_MOST_JUMPS = 32


class Asset(NamedTuple):
    """A lognormal price with the time `left` to maturity. A `sign` or a `side` is 1 for up and -1 for down."""

    spot: Any
    left: Any
    vol: Any
    rate: Any
    dividend: Any

    @classmethod
    def of(cls, t: Any, x: Sequence[Any], p: Any) -> Asset:
        return cls(x[0], p.T - t, p.vol, p.r, p.q)

    @property
    def trend(self) -> Any:
        return self.rate - self.dividend - self.vol**2 / 2

    @property
    def deviation(self) -> Any:
        return self.vol * sqrt(self.left)

    def _score(self, level: Any) -> Any:
        return (log(self.spot / level) + self.trend * self.left) / self.deviation

    def cash_beyond(self, sign: int, level: Any) -> Any:
        return exp(-self.rate * self.left) * ncdf(sign * self._score(level))

    def gain_beyond(self, sign: int, level: Any, strike: Any) -> Any:
        """The price less the strike, paid if the price ends beyond the level."""
        asset = self.spot * exp(-self.dividend * self.left) * ncdf(sign * (self._score(level) + self.deviation))
        return asset - strike * self.cash_beyond(sign, level)

    def option(self, sign: int, strike: Any) -> Any:
        return sign * self.gain_beyond(sign, strike, strike)

    def knocked_out(self, sign: int, strike: Any, side: int, barrier: Any) -> Any:
        """By the method of images."""
        if side * (self.spot - barrier) >= 0:
            return 0

        def alive(asset: Asset) -> Any:
            edge = max(strike, barrier) if sign > 0 else min(strike, barrier)
            beyond = sign * asset.gain_beyond(sign, edge, strike)
            return asset.option(sign, strike) - beyond if sign == side else beyond

        image = self._replace(spot=barrier**2 / self.spot)
        return alive(self) - (barrier / self.spot) ** (2 * self.trend / self.vol**2) * alive(image)

    def touch(self, side: int, barrier: Any) -> Any:
        """1 paid on reaching the barrier."""
        gap, toward = side * log(barrier / self.spot), side * self.trend
        if gap <= 0:
            return 1
        root = sqrt(toward**2 + 2 * self.rate * self.vol**2)
        return sum(
            exp(gap * (toward - s * root) / self.vol**2) * ncdf((s * root * self.left - gap) / self.deviation)
            for s in (1, -1)
        )

    def perpetual_put(self, strike: Any) -> Any:
        power = (self.trend + sqrt(self.trend**2 + 2 * self.rate * self.vol**2)) / self.vol**2
        boundary = strike * power / (1 + power)
        return strike - self.spot if self.spot <= boundary else (strike - boundary) * (boundary / self.spot) ** power

    def merton(self, sign: int, strike: Any, intensity: Any, mean: Any, deviation: Any) -> Any:
        """Given the number of jumps, the price is lognormal."""
        expected, growth = intensity * self.left, exp(mean + deviation**2 / 2)
        total = 0
        for count in range(_MOST_JUMPS):
            spot = self.spot * growth**count * exp(-expected * (growth - 1))
            given = self._replace(spot=spot, vol=sqrt(self.vol**2 + count * deviation**2 / self.left))
            total += exp(-expected) * expected**count / factorial(count) * given.option(sign, strike)
        return total


def forward_mean(tenors: Sequence[float], quotes: Sequence[Any], start: Any, end: Any) -> Any:
    """The mean from `start` to `end` of a step function whose means from 0 to the tenors are the quotes."""
    times = [0.0, *tenors]
    totals = [0, *(quote * tenor for quote, tenor in zip(quotes, tenors, strict=True))]

    def total(t: Any) -> Any:
        k = sum(t > tenor for tenor in tenors[:-1])
        return totals[k] + (totals[k + 1] - totals[k]) * (t - times[k]) / (times[k + 1] - times[k])

    return (total(end) - total(start)) / (end - start)

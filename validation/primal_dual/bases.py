"""The paper's bases and the two regressions that it fits them with, for five independent Black-Scholes assets."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..exact import Array
from .extremes import Calls, expectation

D, SPOT, VOLATILITY = 5, 100.0, 0.2


@dataclass(frozen=True)
class Claim:
    """Calls on the best asset, or with sign -1 on the worst."""

    maturity: float
    drift: float
    sign: float
    calls: Calls
    dates: int = 1

    def payoff(self, x: Array) -> Array:
        """Of prices (D, n)."""
        extreme = x.max(axis=0) if self.sign > 0 else x.min(axis=0)
        return np.sum([amount * np.maximum(extreme - strike, 0) for strike, amount in self.calls], axis=0)

    def expected(self, left: float, x: Array) -> Array:
        """Rows of the payoff's expectation so much later, and of its slope in the logarithm of each price."""
        shift = (self.drift - VOLATILITY**2 / 2) * left
        return expectation(x, shift, VOLATILITY * math.sqrt(left), self.sign, self.calls)

    def bases(self, t: float, x: Array, prices: bool) -> tuple[list[Array], list[Array]]:
        """The functions (n,) for y, and those (D, n) for z."""
        dates = [self.maturity * k / self.dates for k in range(1, self.dates + 1)]
        ahead = [self.expected(date - t, x) for date in dates if date > t + 1e-12]
        for_y, for_z = [np.ones(x.shape[1]), *(rows[0] for rows in ahead)], [rows[1:] for rows in ahead]
        if self.dates > 1:
            now = [self.payoff(x)] if any(math.isclose(date, t) for date in dates) else []
            for_y += [*now, np.max([*now, *for_y[1:]], axis=0)]
        if prices:
            for_y, for_z = [*for_y, *x], [*for_z, x]
        return for_y, for_z


def _least_squares(functions: list[Array], response: Array) -> Array:
    design = np.array(functions)
    return np.linalg.lstsq(design @ design.T, design @ response, rcond=1e-13)[0].astype(float)


def _combined(weights: Array, functions: list[Array]) -> Array:
    """A weight is a number for y, and a column (D, 1) for z."""
    total = weights[0] * functions[0]
    for weight, function in zip(weights[1:], functions[1:], strict=True):
        total += weight * function
    return total


class Fitted:
    """Lemor, Gobet and Warin (2006), or with `martingale` Bender and Steiner (2012), as a function of (t, x)."""

    def __init__(
        self, claim: Claim, driver: Callable[[Array, Array], Array], steps: int, paths: int, prices: bool,
        martingale: bool,
    ) -> None:  # fmt: skip
        self.claim, self.prices, self.length = claim, prices, claim.maturity / steps
        self.weights: dict[int, tuple[Array, Array]] = {}
        random, dt = np.random.default_rng(2014), self.length
        growth = np.array([1, 1, *[math.exp(claim.drift * dt)] * D * prices])

        def states(step: int, w: Array) -> Array:
            return SPOT * np.exp((claim.drift - VOLATILITY**2 / 2) * step * dt + VOLATILITY * w)

        w = math.sqrt(claim.maturity) * random.standard_normal((D, paths))
        y, on_y = claim.payoff(states(steps, w)), np.eye(len(growth))[1]
        for step in range(steps - 1, -1, -1):
            # Backward along a Brownian bridge, so that only one time is held.
            later, share = w, step / (step + 1)
            w = share * later + math.sqrt(share * dt) * random.standard_normal((D, paths))
            for_y, for_z = claim.bases(step * dt, x := states(step, w), prices)
            if martingale:
                mean = on_y * growth
                on_z = VOLATILITY * np.array([np.full(D, mean[1]), *[mean[2:]] * prices])[..., None]
            else:
                responses = y * (later - w) / dt
                fits = [_least_squares([rows[k] for rows in for_z], responses[k]) for k in range(D)]
                on_z = np.transpose(fits)[..., None]
            z = _combined(on_z, for_z).T
            if martingale:
                on_y = mean + dt * _least_squares(for_y, driver(_combined(mean, for_y), z))
            else:
                on_y = _least_squares(for_y, y + dt * driver(y, z))
            self.weights[step], y = (on_y, on_z), _combined(on_y, for_y)
            if step and step * claim.dates % steps == 0:
                y = np.maximum(y, claim.payoff(x))

    def __call__(self, t: float, x: Array) -> tuple[Array, Array]:
        (on_y, on_z), (for_y, for_z) = self.weights[round(t / self.length)], self.claim.bases(t, x.T, self.prices)
        return _combined(on_y, for_y), _combined(on_z, for_z).T

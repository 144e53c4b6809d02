"""The paper's bases and the two regressions that it fits them with, for five independent Black-Scholes assets."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from fdbsde.runtime.jit import kernel
from fdbsde.runtime.vectormath import exp

from ..exact import Array

D, SPOT, VOLATILITY = 5, 100.0, 0.2
_REACH, _FINE, _NODES = 8.0, 256, 8
_SCORES = np.linspace(-_REACH, _REACH, int(2 * _REACH * _FINE) + 1)
# The normal distribution, and its slope over itself.
_TABLE = np.column_stack([ndtr(_SCORES), np.exp(-(_SCORES**2) / 2) / math.sqrt(2 * math.pi) / ndtr(_SCORES)])
_RULE = np.array(np.polynomial.legendre.leggauss(_NODES))


@kernel
def _integrate(means: Array, deviation: float, sign: float, pieces: Array, table: Array, rule: Array) -> Array:
    """E g(largest price), or with sign -1 E g(smallest), and its slopes in the logarithms: the integral of g'(s) times
    the chance that the extreme exceeds s. Each of `pieces` has a range of log s, and g' on it."""
    out, ratios, scale = np.zeros((len(means), 1 + D)), np.empty(D), sign / deviation
    for n in range(len(means)):
        middle = means[n, 0]
        for k in range(1, D):
            middle = means[n, k] if sign * (means[n, k] - middle) > 0 else middle
        low, high = middle - (4.0 if sign > 0 else 4.8) * deviation, middle + (4.8 if sign > 0 else 4.0) * deviation
        for first, last, slope in pieces:
            if low > first:
                out[n, 0] += slope * (exp(min(last, low)) - exp(first))
            begin, width = max(first, low), min(last, high) - max(first, low)
            panels = math.ceil(width / (4.5 * deviation)) if width > 0 else 0
            for index in range(panels * _NODES):
                panel, node = index // _NODES, index % _NODES
                u, every = begin + width / panels * (panel + (1 + rule[0, node]) / 2), 1.0
                for k in range(D):
                    place = min(max(scale * (u - means[n, k]) + _REACH, 0.0), 2 * _REACH) * _FINE
                    near = np.uint64(place + 0.5)
                    ratios[k] = table[near, 1]
                    every *= table[near, 0] * (1 + (place - near) / _FINE * ratios[k])
                weight = slope * rule[1, node] * width / panels / 2 * exp(u)
                out[n, 0] += weight * (1 - every if sign > 0 else every)
                for k in range(D):
                    out[n, 1 + k] += weight * every * sign * scale * ratios[k]
    return out


@dataclass(frozen=True)
class Claim:
    """A broken line in the best asset, or with sign -1 in the worst: (from, to, slope) for each piece."""

    maturity: float
    drift: float
    sign: float
    pieces: tuple[tuple[float, float, float], ...]
    dates: int = 1

    def payoff(self, x: Array) -> Array:
        extreme = x.max(axis=1) if self.sign > 0 else x.min(axis=1)
        return np.sum([slope * (extreme.clip(low, high) - low) for low, high, slope in self.pieces], axis=0)

    def expected(self, left: float, x: Array) -> Array:
        """Columns of the payoff's expectation so much later, and of x_d times its slope in x_d."""
        pieces = np.array([(math.log(max(low, 1e-300)), math.log(high), slope) for low, high, slope in self.pieces])
        means = np.ascontiguousarray(np.log(x) + (self.drift - VOLATILITY**2 / 2) * left)
        return _integrate(means, VOLATILITY * math.sqrt(left), self.sign, pieces, _TABLE, _RULE)

    def bases(self, t: float, x: Array, prices: bool) -> tuple[Array, Array]:
        """The functions for y (n, b), and for each entry of z (D, n, b)."""
        dates = self.maturity * np.arange(1, self.dates + 1) / self.dates
        ahead = np.array([self.expected(date - t, x) for date in dates if date > t + 1e-12])
        for_y, for_z = [np.ones(len(x)), *ahead[..., 0]], list(ahead[..., 1:])
        if self.dates > 1:
            now = [self.payoff(x)] if np.isclose(dates, t).any() else []
            for_y += [*now, np.max([*now, *ahead[..., 0]], axis=0)]
        if prices:
            for_y, for_z = [*for_y, *x.T], [*for_z, x]
        return np.column_stack(for_y), np.transpose(for_z, (2, 1, 0))


def _least_squares(design: Array, response: Array) -> Array:
    return np.linalg.lstsq(design.T @ design, design.T @ response, rcond=1e-13)[0].astype(float)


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

        w = math.sqrt(claim.maturity) * random.standard_normal((paths, D))
        y, on_y = claim.payoff(states(steps, w)), np.eye(len(growth))[1]
        for step in range(steps - 1, -1, -1):
            # Backward along a Brownian bridge, so that only one time is held.
            later, share = w, step / (step + 1)
            w = share * later + math.sqrt(share * dt) * random.standard_normal((paths, D))
            for_y, for_z = claim.bases(step * dt, x := states(step, w), prices)
            if martingale:
                mean = on_y * growth
                on_z = VOLATILITY * np.column_stack([np.full(D, mean[1]), *[mean[2:]] * prices])
            else:
                on_z = np.array([_least_squares(for_z[k], y * (later - w)[:, k] / dt) for k in range(D)])
            z = np.einsum("knb,kb->nk", for_z, on_z)
            if martingale:
                on_y = mean + dt * _least_squares(for_y, driver(for_y @ mean, z))
            else:
                on_y = _least_squares(for_y, y + dt * driver(y, z))
            self.weights[step], y = (on_y, on_z), for_y @ on_y
            if step and step * claim.dates % steps == 0:
                y = np.maximum(y, claim.payoff(x))

    def __call__(self, t: float, x: Array) -> tuple[Array, Array]:
        (on_y, on_z), (for_y, for_z) = self.weights[round(t / self.length)], self.claim.bases(t, x, self.prices)
        return np.einsum("nb,b->n", for_y, on_y), np.einsum("knb,kb->nk", for_z, on_z)

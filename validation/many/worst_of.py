"""Barriers on the worst of many prices, independent or correlated in pairs. Values come from killed densities.

The `effect` of a truth here is what the barrier takes from the value.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import ive, ndtr, ndtri

from fdbsde import Barrier, BlackScholes, Linear, Problem
from fdbsde.formulas.tree import Array

from .truths import Known, Random, Truth, pick

_IMAGES, _MODES, _NODES = 6, 200, 160


def _gauss(low: float, high: float) -> tuple[Array, Array]:
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    return low + (high - low) * (nodes + 1) / 2, weights * (high - low) / 2


def corridor_survival(below: Array, above: Array, drift: Array, t: float | Array) -> Array:
    """The chance that a standard Brownian motion with a drift stays within (-below, above), by the method of images."""

    def image(source: Array) -> Array:
        centre, root = source + drift * t, np.sqrt(t)
        low, high = (-below - centre) / root, (above - centre) / root
        return np.asarray(np.exp(drift * source) * np.where(low > 0, ndtr(-low) - ndtr(-high), ndtr(high) - ndtr(low)))

    shifts = [2 * k * (below + above) for k in range(-_IMAGES, _IMAGES + 1)]
    return np.asarray(sum(image(shift) - image(shift - 2 * below) for shift in shifts))


def pair_survival(distances: Array, drifts: Array, rho: float, t: float) -> float:
    """The chance that two correlated standard Brownian motions with drifts, from these distances, both stay above 0.

    Without the correlation they move in a wedge, whose killed density is a series of Bessel functions.
    """
    whiten = np.array([[1, -rho], [0, math.sqrt(1 - rho * rho)]]) / math.sqrt(1 - rho * rho)
    start, drift, angle = whiten @ distances, whiten @ drifts, math.acos(-rho)
    radius, reach = float(np.linalg.norm(start)), 7 * math.sqrt(t) + float(np.linalg.norm(drift)) * t
    (r, r_weights), (theta, theta_weights) = _gauss(max(radius - reach, 0), radius + reach), _gauss(0, angle)
    orders = np.arange(1, _MODES + 1)[:, None] * math.pi / angle
    series = ive(orders, r * radius / t).T @ (np.sin(orders * math.atan2(start[1], start[0])) * np.sin(orders * theta))
    along = np.outer(r, drift[0] * np.cos(theta) + drift[1] * np.sin(theta)) - drift @ start
    density = series * np.exp(along - drift @ drift * t / 2 - ((r - radius) ** 2 / (2 * t))[:, None])
    return float(2 / (angle * t) * (r * r_weights) @ density @ theta_weights)


class _Market(NamedTuple):
    """Prices whose logarithms, over their volatilities, have the drifts `trend` and are so far from a `distance`."""

    spot: Array
    volatility: Array
    rate: float
    maturity: float
    distance: Array

    @property
    def trend(self) -> Array:
        return self.rate / self.volatility - self.volatility / 2

    def levels(self, side: float) -> Array:
        return np.asarray(self.spot * np.exp(side * self.distance * self.volatility))

    def problem(self, terminal: str, barrier: Barrier, correlation: Array | float = 0.0) -> Problem:
        model = BlackScholes(spot=self.spot, drift=self.rate, volatility=self.volatility, correlation=correlation)
        levels = {"L": self.levels(-1), "U": self.levels(1)}
        driver = Linear(rate=self.rate)
        return Problem(
            model=model, maturity=self.maturity, terminal=terminal, driver=driver, barrier=barrier, parameters=levels
        )


def _market(random: Random, d: int, faces: int) -> _Market:
    """A market in which so many independent faces would all be missed with a chance of about 0.15 to 0.8."""
    maturity, each = random.uniform(0.3, 3), random.uniform(0.15, 0.8) ** (1 / faces)
    distance = ndtri((1 + each) / 2) * math.sqrt(maturity) * random.uniform(0.9, 1.2, d)
    return _Market(random.uniform(50, 150, d), random.uniform(0.1, 0.4, d), random.uniform(0, 0.06), maturity, distance)


def _one_sided(random: Random, side: float, rebate: float = 0.0) -> Barrier:
    """One of several ways to write that every price stays above its L, or with the side 1 below its U."""
    below = [
        ("min(x/L)", 1, None),
        ("min(x - L)", 0, None),
        ("100*max(L/x) - 100", None, 0),
        ("log(min(x/L))", 0, None),
    ]
    above = [("max(x/U)", None, 1), ("min(U - x)", 0, None), ("max(log(x/U))", None, 0)]
    on, lower, upper = pick(random, below if side < 0 else above)
    return Barrier(on=on, lower=lower, upper=upper, rebate=rebate)


def worst_of(random: Random, d: int) -> Known:
    """Independent prices with levels on one side or on both. It pays 100 or the mean price, and perhaps a rebate."""
    side = pick(random, (-1.0, -1.0, 1.0, 0.0))
    market, rebate = _market(random, d, d if side else 2 * d), pick(random, (0.0, 30.0))
    both = Barrier(on="min(min(x/L), min(U/x))", lower=1, rebate=rebate)
    far, maturity, rate = 12 * math.sqrt(market.maturity) + 0 * market.distance, market.maturity, market.rate
    below, above = (far if side == ignored else market.distance for ignored in (1, -1))
    chances = corridor_survival(below, above, market.trend, maturity)
    terminal = pick(random, ("100", "mean(x)"))
    if terminal == "100":
        whole = 100 * math.exp(-rate * maturity)
        value = whole * chances.prod()
    else:  # With a price as the numeraire, its own trend rises by its volatility.
        own = corridor_survival(below, above, market.trend + market.volatility, maturity)
        whole, value = market.spot.mean(), np.mean(market.spot * own / chances) * chances.prod()
    times, weights = _gauss(0, maturity)
    alive = np.exp(-rate * times) * corridor_survival(below, above, market.trend, times[:, None]).prod(axis=1)
    value += rebate * (1 - math.exp(-rate * maturity) * chances.prod() - rate * weights @ alive)
    barrier = _one_sided(random, side, rebate) if side else both
    label = f"{barrier.on}, pays {terminal}" + ", rebate" * bool(rebate)
    return Known(label, market.problem(terminal, barrier), Truth(value, 1e-7 * value, value - whole))


def worst_of_pairs(random: Random, d: int) -> Known:
    """A no-touch on prices that are correlated in pairs, mostly strongly. One may be left over."""
    side, market = pick(random, (-1.0, -1.0, 1.0)), _market(random, d, max(2 * d // 3, 1))
    rhos, drifts = 0.98 - 1.6 * random.random(d // 2) ** 2.5, -side * market.trend
    pairs = [slice(2 * k, 2 * k + 2) for k in range(d // 2)]
    chances = [
        pair_survival(market.distance[pair], drifts[pair], rho, market.maturity)
        for pair, rho in zip(pairs, rhos, strict=True)
    ]
    blocks = [[[1, rho], [rho, 1]] for rho in rhos]
    if d % 2:
        far = np.array(12 * math.sqrt(market.maturity))
        chances.append(float(corridor_survival(market.distance[-1], far, drifts[-1], market.maturity)))
        blocks.append([[1]])
    barrier, whole = _one_sided(random, side), 100 * math.exp(-market.rate * market.maturity)
    value = whole * math.prod(chances)
    problem = market.problem("100", barrier, block_diag(*blocks))
    return Known(
        f"{barrier.on}, correlation up to {rhos.max():.2f}", problem, Truth(value, 1e-6 * value, value - whole)
    )

"""Values of the bundled examples in many dimensions, by reduction to one. They share no code with the solvers.

With `driver=False`, each gives the value of the same problem without its driver.
"""

from __future__ import annotations

import functools
import math
from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp
from scipy.signal import fftconvolve
from scipy.special import log_ndtr, logsumexp

from .exact import Array
from .verdicts import SCORE_999, Target


def _refined(coarse: float, fine: float) -> Target:
    return Target(float(fine), float(abs(fine - coarse)) + 1e-9)


def legendre(cuts: list[float], count: int) -> tuple[Array, Array]:
    """The nodes and weights of Gauss's rule on each piece."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    pieces = [((low + high + (high - low) * nodes) / 2, (high - low) * weights / 2) for low, high in pairwise(cuts)]
    return np.concatenate([piece[0] for piece in pieces]), np.concatenate([piece[1] for piece in pieces])


@functools.cache
def allen_cahn(height: float = 1, maturity: float = 0.3, driver: bool = True, d: int = 100) -> Target:
    """`allen-cahn-100`, and with the height 40 `allen-cahn-strong-100`. In s = sum(x^2) the generator is
    4 s u'' + 2 d u', which is solved by Chebyshev collocation, out to twelve deviations of s."""

    def solved(n: int) -> float:
        s = maturity * (d + 12 * math.sqrt(2 * d)) * (1 - np.cos(np.linspace(0, np.pi, n)))
        weights = (-1.0) ** np.arange(n) * np.r_[2, np.ones(n - 2), 2]
        slope = np.outer(weights, 1 / weights) / (s[:, None] - s + np.eye(n))
        slope -= np.diag(slope.sum(axis=1))
        generator = 4 * s[:, None] * (slope @ slope) + 2 * d * slope
        generator[-1] = 0
        path = solve_ivp(
            lambda _, u: generator @ u + driver * (u - u**3), (0, maturity), height / (2 + 0.4 * s), "BDF",
            jac=lambda _, u: generator + driver * np.diag(1 - 3 * u**2), rtol=1e-10, atol=1e-12,
        )  # fmt: skip
        return path.y[0, -1]

    found = _refined(solved(96), solved(128))
    return Target(found.value, found.slack + 1e-7 * height)  # The second term is for the steps in time.


@functools.cache
def hjb(strength: float = 1, maturity: float = 1, d: int = 100) -> Target:
    """`hjb-100`, by Cole and Hopf's transform and the chi-squared law. With no strength it has no driver."""

    def solved(count: int) -> float:
        squares, weights = legendre([0, d / 10, d, 2 * d + 100], count)
        logs = np.log(weights) + (d / 2 - 1) * np.log(squares) - squares / 2
        logs, terminal = logs - logsumexp(logs), np.log(0.5 + maturity * squares)
        return -logsumexp(logs - strength * terminal) / strength if strength else np.exp(logs) @ terminal

    return _refined(solved(64), solved(128))


@functools.cache
def geometric_put(dates: int = 8, maturity: float = 1, driver: bool = True, d: int = 20) -> Target:
    """`geometric-put-20`. The geometric mean is lognormal, so each period is a convolution in its logarithm."""
    rate, period = math.log(1.1), maturity / dates
    drift, deviation = (rate - 0.4**2 / 2) * period, 0.4 * math.sqrt(period / d)

    def solved(half: int) -> float:
        logs = np.linspace(-10, 10, 2 * half + 1) * deviation * math.sqrt(dates)
        kernel = np.exp(-(((logs + drift) / deviation) ** 2) / 2)
        kernel *= math.exp(-rate * period * driver) / kernel.sum()
        value = payoff = np.maximum(100 - 100 * np.exp(logs), 0)
        for _ in range(dates):
            value = np.maximum(fftconvolve(value, kernel, "same"), payoff)
        return value[half]

    return _refined(solved(2**12), solved(2**14))


@functools.cache
def funding_max_spread(driver: bool = True, d: int = 100, paths: int = 500) -> Target:
    """`funding-max-spread-100`: the value u of a hedger who always borrows, by quadrature over the law of the maximum,
    and the gain from lending, which accrues at 0.02 max(u - sum(x grad u), 0).

    Along the paths of a hedger who lends whenever that is positive, the gain gives a lower bound. Along the borrower's
    it is larger, because lending holds prices lower, where less is gained; that is argued, not proved, to be an upper
    bound. The slack spans both, with their sampling error at 99.9%.
    """
    strikes, weights = legendre([120, 135, 150, 180, 330], 10)
    weights = np.where(strikes < 150, weights, -weights)

    def borrowing(logs: Array, left: float) -> Array:
        scores = (np.log(strikes)[:, None] - logs[:, None, :] - 0.04 * left) / (0.2 * math.sqrt(left))
        return math.exp(-0.06 * left) * -np.expm1(log_ndtr(scores).sum(axis=2)) @ weights

    start = np.full((paths, d), math.log(100))
    today = float(borrowing(start[:1], 0.5)[0])
    if not driver:
        return Target(today * math.exp(0.06 * 0.5), 1e-4)

    def gains(lends: bool) -> Array:
        random, logs, rates = np.random.default_rng(0), start, np.full(paths, 0.06)
        gain, discount = np.zeros(paths), np.ones(paths)
        for left, step in zip(0.475 - 0.05 * np.arange(10), [0.025] + [0.05] * 9, strict=True):
            logs = logs + (rates[:, None] - 0.02) * step + 0.2 * math.sqrt(step) * random.normal(size=logs.shape)
            discount *= np.exp(-rates * step)
            up, down = borrowing(logs + 0.002, left), borrowing(logs - 0.002, left)
            cash = np.maximum((up + down) / 2 - (up - down) / 0.004, 0)
            gain += 0.02 * 0.05 * discount * cash
            rates = np.where(lends & (cash > 0), 0.04, 0.06)
        return gain

    low, high = gains(lends=True), gains(lends=False)
    slack = abs(high.mean() - low.mean()) / 2 + SCORE_999 * high.std() / math.sqrt(paths)
    return Target(today + float(low.mean() + high.mean()) / 2, float(slack))

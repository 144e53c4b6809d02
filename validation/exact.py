"""Closed forms and quadratures. They share no code with the solvers."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy.integrate import quad
from scipy.interpolate import BarycentricInterpolator
from scipy.optimize import brentq
from scipy.special import log_ndtr, ndtr, ndtri

Array = NDArray[np.float64]


def normal_density(x: float) -> float:
    return math.exp(-x * x / 2) / math.sqrt(2 * math.pi)


def normal_mean(function: Callable[[float], float], kinks: Sequence[float] = ()) -> float:
    """E function(N) for a standard normal N."""
    cuts = sorted({-14.0, -4.0, 0.0, 4.0, 14.0, *(kink for kink in kinks if abs(kink) < 14)})
    return sum(
        quad(lambda s: function(s) * normal_density(s), a, b, epsabs=1e-13, epsrel=1e-12)[0] for a, b in pairwise(cuts)
    )


def black_scholes(
    sign: int, spot: float, strike: float, maturity: float, rate: float, volatility: float, dividend: float = 0.0
) -> tuple[float, float]:
    """The price and the delta of a call (sign 1) or a put (sign -1)."""
    carry, deviation = math.exp(-dividend * maturity), volatility * math.sqrt(maturity)
    cash = strike * math.exp(-rate * maturity)
    d1 = math.log(spot * carry / cash) / (deviation or 1e-300) + deviation / 2
    delta = sign * carry * ndtr(sign * d1)
    return float(spot * delta - sign * cash * ndtr(sign * (d1 - deviation))), float(delta)


def digital(spot: float, strike: float, maturity: float, rate: float, volatility: float) -> float:
    d2 = (math.log(spot / strike) + (rate - volatility**2 / 2) * maturity) / (volatility * math.sqrt(maturity))
    return float(math.exp(-rate * maturity) * ndtr(d2))


def one_touch(spot: float, barrier: float, maturity: float, rate: float, volatility: float) -> float:
    """1 paid when the price first rises to the barrier."""
    drift, gap = rate - volatility**2 / 2, math.log(barrier / spot)
    root, deviation = math.sqrt(drift**2 + 2 * rate * volatility**2), volatility * math.sqrt(maturity)
    return sum(
        math.exp(gap * (drift - s * root) / volatility**2 + log_ndtr((s * root * maturity - gap) / deviation))
        for s in (1, -1)
    )


def normal_cvar(level: float) -> float:
    return normal_density(ndtri(level)) / (1 - level)


def margin_exposure(maturity: float, level: float, period: float) -> float:
    """The integral over time of C sqrt(min(period, T - t)), with C the normal CVaR."""
    period = min(period, maturity)
    return normal_cvar(level) * math.sqrt(period) * (maturity - period / 3)


def margin_option(
    sign: int, spot: float, strike: float, maturity: float, rate: float, volatility: float, cost: float, reference: str
) -> tuple[float, float]:
    """The price and the delta with margin (Agarwal et al., 2018, Remark 4.1). `cost` is spread x `margin_exposure`."""
    shift = sign * cost * volatility
    if reference == "gaussian":
        return black_scholes(sign, spot, strike, maturity, rate, volatility, -shift / maturity)
    # The discounted margin-free Z is a martingale of one sign, so the cost is linear in today's delta.
    price, delta = black_scholes(sign, spot, strike, maturity, rate, volatility)
    deviation = volatility * math.sqrt(maturity)
    spot_gamma = normal_density((math.log(spot / strike) + rate * maturity) / deviation + deviation / 2) / deviation
    return price + shift * spot * delta, delta + shift * (delta + spot_gamma)


def bermudan_put(spot: float, strike: float, date: float, maturity: float, rate: float, volatility: float) -> float:
    """A put that can be exercised at one date before maturity."""

    def price(s: float) -> float:
        return spot * math.exp((rate - volatility**2 / 2) * date + volatility * math.sqrt(date) * s)

    def waiting(s: float) -> float:
        return black_scholes(-1, price(s), strike, maturity - date, rate, volatility)[0]

    def gain(s: float) -> float:
        return strike - price(s) - waiting(s)

    kinks = [brentq(gain, -14, 14)] if gain(-14) > 0 > gain(14) else []
    return math.exp(-rate * date) * normal_mean(lambda s: waiting(s) + max(gain(s), 0), kinks)


def american_put(spot: float, strike: float, maturity: float, rate: float, volatility: float) -> tuple[float, float]:
    """The price and today's exercise boundary, from the boundary's integral equation, for a positive rate.

    The fixed point and the variables are those of Andersen, Lake and Offengelden (2016).
    """
    roots = math.sqrt(maturity) * (1 - np.cos(np.linspace(0, np.pi, 49))) / 2
    abscissae, weights = np.polynomial.legendre.leggauss(160)
    angles, weights = (abscissae + 1) * np.pi / 4, weights * np.pi / 4
    left = roots[1:, None] ** 2
    # Waiting times as sines squared remove the root singularities at both ends of each integral.
    waits, measure = left * np.sin(angles) ** 2, left * np.sin(2 * angles) * weights
    interpolation = BarycentricInterpolator(roots, np.eye(len(roots)))(np.sqrt(left - waits))

    def d(sign: int, time: Array | float, ratio: Array | float) -> Array:
        return (np.log(ratio) + (rate + sign * volatility**2 / 2) * time) / (volatility * np.sqrt(time))

    boundary = strike * np.exp(-volatility * roots)
    for _ in range(400):
        later = strike * np.exp(-np.sqrt(np.maximum(interpolation @ np.log(boundary / strike) ** 2, 0)))
        now, time = boundary[1:], left[:, 0]
        interest = rate * (measure * np.exp(-rate * waits) * ndtr(d(-1, waits, now[:, None] / later))).sum(axis=1)
        new = (
            strike
            * (np.exp(-rate * time) * ndtr(d(-1, time, now / strike)) + interest)
            / ndtr(d(1, time, now / strike))
        )
        change, boundary[1:] = np.abs(new - now).max(), new
        if change < 1e-12 * strike:
            break
    if spot <= boundary[-1]:
        return strike - spot, float(boundary[-1])
    premium = rate * strike * measure[-1] @ (np.exp(-rate * waits[-1]) * ndtr(-d(-1, waits[-1], spot / later[-1])))
    return black_scholes(-1, spot, strike, maturity, rate, volatility)[0] + float(premium), float(boundary[-1])


def cir_bond(start: float, speed: float, level: float, noise: float, maturity: float) -> float:
    root = math.sqrt(speed**2 + 2 * noise**2)
    divisor = (root + speed) * math.expm1(root * maturity) + 2 * root
    factor = (2 * root * math.exp((speed + root) * maturity / 2) / divisor) ** (2 * speed * level / noise**2)
    return factor * math.exp(-2 * math.expm1(root * maturity) / divisor * start)


def bachelier_call(mean: float, deviation: float, strike: float) -> float:
    s = (mean - strike) / deviation
    return float(deviation * (s * ndtr(s) + normal_density(s)))


def worst_case_distance(start: float, aversion: float, maturity: float) -> float:
    """The largest E|X_T| for a Brownian motion with a drift of at most `aversion`: reflected, and pushed outward."""
    start, root, carried = abs(start), math.sqrt(maturity), aversion * maturity

    def survival(y: float) -> float:
        return ndtr((start + carried - y) / root) + math.exp(2 * aversion * y + log_ndtr(-(y + start + carried) / root))

    return quad(survival, 0, start + abs(carried) + 14 * root, epsabs=1e-13, epsrel=1e-12, limit=200)[0]


def heston_call(
    spot: float, strike: float, maturity: float, rate: float, variance: float, speed: float, level: float, noise: float,
    correlation: float,
) -> float:  # fmt: skip
    """By the Fourier integral of Lewis (2000)."""

    def integrand(k: float) -> float:
        drag = speed - correlation * noise * (0.5 + 1j * k)
        root = np.sqrt(drag**2 + noise**2 * (k * k + 0.25))
        ratio, decay = (drag - root) / (drag + root), np.exp(-root * maturity)
        exponent = speed * level * ((drag - root) * maturity - 2 * np.log((1 - ratio * decay) / (1 - ratio)))
        exponent += variance * (drag - root) * (1 - decay) / (1 - ratio * decay)
        return np.exp(exponent / noise**2 + 1j * k * (math.log(spot / strike) + rate * maturity)).real / (k * k + 0.25)

    cuts = [0, *np.geomspace(1, 1e5, 41)]
    integral = sum(quad(integrand, a, b, epsabs=1e-13, limit=2000)[0] for a, b in pairwise(cuts))
    return spot - math.sqrt(spot * strike) * math.exp(-rate * maturity / 2) * integral / math.pi


def max_call(
    spots: Array, strike: float, maturity: float, rate: float, volatilities: Array, correlation: float
) -> float:
    """A call on the better of two assets: given the first, it is a call on the second."""
    first, second = np.asarray(volatilities) * math.sqrt(maturity)
    forwards = np.asarray(spots) * math.exp(rate * maturity)

    def given(s: float) -> float:
        floor = max(forwards[0] * math.exp(first * s - first**2 / 2), strike)
        other = forwards[1] * math.exp(correlation * second * s - (correlation * second) ** 2 / 2)
        return floor - strike + black_scholes(1, other, floor, 1, 0, second * math.sqrt(1 - correlation**2))[0]

    kinks = [(math.log(strike / forwards[0]) + first**2 / 2) / first, *np.linspace(-4, 4, 17)]
    return math.exp(-rate * maturity) * normal_mean(given, kinks)

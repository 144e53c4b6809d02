"""Independent values for the contracts that have no closed form. They share no code with the solvers."""

from __future__ import annotations

import functools
import itertools
import math

import numpy as np
from scipy.linalg import helmert
from scipy.special import ndtr

from .. import exact
from ..exact import Array
from ..references import legendre
from ..verdicts import Target
from .problems import CORRELATION, LEVEL, MATURITY, PERIOD, RATE, SPOT, SPREAD, VOLATILITY, closed_form

_DRIFT = RATE - VOLATILITY**2 / 2
# Of the mesh in log x, on either side of the spot: eight deviations.
_REACH = 8 * VOLATILITY
# How often in a period the CVaR is found anew.
_REFRESHES = 4


def _payoff_means(kind: str, strike: float, logs: Array, h: float) -> Array:
    """Over each cell, so that a kink between nodes does not spoil the order."""

    def call(strike: float) -> Array:
        low, high = (np.maximum(logs + side * h / 2, math.log(strike)) for side in (-1, 1))
        return (np.exp(high) - np.exp(low) - strike * (high - low)) / h

    if kind == "butterfly":
        return call(strike - 2) - 2 * call(strike) + call(strike + 2)
    return call(strike) - (kind == "put") * (np.exp(logs) * math.sinh(h / 2) * 2 / h - strike)


def _lower_tail(values: Array, logs: Array, wait: float) -> Array:
    """From each node, the mean of the lowest 1 - LEVEL of `values` after a wait."""
    scores = np.linspace(-6, 6, 241)
    chances = np.exp(-(scores**2) / 2) / np.exp(-(scores**2) / 2).sum()
    outcomes = np.interp(logs[:, None] + _DRIFT * wait + VOLATILITY * math.sqrt(wait) * scores, logs, values)
    order = np.argsort(outcomes, axis=1)
    weights = np.diff(np.minimum(chances[order].cumsum(axis=1), 1 - LEVEL), prepend=0) / (1 - LEVEL)
    return (weights * np.take_along_axis(outcomes, order, axis=1)).sum(axis=1)


def _explicit(kind: str, strike: float, cvar: bool, level: int) -> Array:
    """The price and the delta by explicit central differences, whose error is of the order of the squared cell."""
    h, lag = 0.02 / 2**level, 8 * 4**level
    step, half = PERIOD / lag, round(_REACH / h)
    logs = math.log(SPOT) + h * np.arange(-half, half + 1)
    u, history, stride = _payoff_means(kind, strike, logs, h), [], lag // _REFRESHES
    for n in range(round(MATURITY / step)):
        slope, bend = (u[2:] - u[:-2]) / (2 * h), np.diff(u, 2) / h**2
        if not cvar:
            margin = exact.normal_cvar(LEVEL) * math.sqrt(min(PERIOD, (n + 0.5) * step)) * VOLATILITY * np.abs(slope)
        else:
            history.append(u.copy())
            if n % stride == 0:
                middle = n + stride // 2
                tail = _lower_tail(history[max(middle - lag, 0)], logs, min(middle, lag) * step)[1:-1]
            margin = u[1:-1] - tail
        u[1:-1] += step * (VOLATILITY**2 / 2 * bend + _DRIFT * slope - RATE * u[1:-1] + SPREAD * margin)
    return np.array([u[half], (u[half + 1] - u[half - 1]) / (2 * h * SPOT)])


@functools.cache
def by_differences(kind: str, strike: float, cvar: bool = False) -> list[Target]:
    """The price and the delta under (3.5), or with `cvar` under (3.2).

    Each is extrapolated from several meshes, and its slack is the spread of the extrapolations. A strike's place in its
    cell makes them irregular, so two may be close by chance. The CVaR has only two, but a larger allowance below.
    """
    values = np.array([_explicit(kind, strike, cvar, level) for level in range(3 if cvar else 4)])
    limits = (4 * values[1:] - values[:-1]) / 3
    limit = limits[-1]
    # The tail's own quadrature and its refreshing do not shrink with the mesh. They cost under 1e-3 of the margin.
    fixed = 1e-3 * abs(limit - closed_form(kind, strike, spread=0)) if cvar else 1e-7
    return [Target(*map(float, pair)) for pair in zip(limit, np.ptp(limits, axis=0) + fixed, strict=True)]


def gaussian(kind: str, strike: float) -> list[Target]:
    """The price and the delta under (3.5): for a call or a put, the closed form of Remark 4.1."""
    if kind == "butterfly":
        return by_differences(kind, strike)
    return [Target(value, 1e-12) for value in closed_form(kind, strike)]


@functools.cache
def exogenous(kind: str, strike: float) -> list[Target]:
    """The price and the delta under (3.7): in closed form, or for a butterfly by quadrature of the margin-free |Z|."""
    if kind != "butterfly":
        return [Target(value, 1e-12) for value in closed_form(kind, strike, "exogenous")]
    # In the root of the time to maturity, where the integrand is smooth, on either side of the last period.
    nodes, weights = legendre([0, math.sqrt(PERIOD), math.sqrt(MATURITY)], 64)
    roots, measure = nodes[:, None], weights * 2 * nodes * np.minimum(nodes, math.sqrt(PERIOD))
    t, normal = MATURITY - roots**2, np.linspace(-9, 9, 20001)

    def price(spot: float) -> float:
        x = spot * np.exp(_DRIFT * t + VOLATILITY * np.sqrt(t) * normal)
        d1 = [
            (np.log(x / (strike + k)) + (RATE + VOLATILITY**2 / 2) * roots**2) / (VOLATILITY * roots)
            for k in (-2, 0, 2)
        ]
        z = VOLATILITY * x * (ndtr(d1[0]) - 2 * ndtr(d1[1]) + ndtr(d1[2]))
        density = np.exp(-(normal**2) / 2)
        cost = measure @ (np.exp(-RATE * t) * np.abs(z)) @ density / density.sum()
        calls = [exact.black_scholes(1, spot, strike + k, MATURITY, RATE, VOLATILITY)[0] for k in (-2, 0, 2)]
        return float(calls[0] - 2 * calls[1] + calls[2] + SPREAD * exact.normal_cvar(LEVEL) * cost)

    wide, narrow = ((price(SPOT + bump) - price(SPOT - bump)) / (2 * bump) for bump in (0.02, 0.01))
    return [Target(price(SPOT), 1e-7), Target(narrow, abs(narrow - wide) + 1e-7)]


def _basket_call(spots: tuple[int, ...], growth: float) -> float:
    """With each spot raised by exp(growth). Given the directions across the assets' common one, it is a plain call."""
    d, (nodes, weights) = len(spots), np.polynomial.hermite_e.hermegauss(8)
    common, own = VOLATILITY * math.sqrt(CORRELATION + (1 - CORRELATION) / d), VOLATILITY * math.sqrt(1 - CORRELATION)
    total, directions = 0.0, helmert(d)
    for at in map(list, itertools.product(range(8), repeat=d - 1)):
        logs = growth + own * math.sqrt(MATURITY) * nodes[at] @ directions - (VOLATILITY**2 - common**2) * MATURITY / 2
        mean = float(np.mean(spots * np.exp(logs)))
        total += np.prod(weights[at] / weights.sum()) * exact.black_scholes(1, mean, 20, MATURITY, RATE, common)[0]
    return float(total)


@functools.cache
def basket_price(spots: tuple[int, ...], with_margin: bool) -> Target:
    """Without margin, a quadrature. With it, a bracket: every delta is positive, so |Z| is at least its part along the
    assets' common direction, and at most what it would be with perfect correlation. Either only shifts the drifts."""
    if not with_margin:
        return Target(_basket_call(spots, 0), 1e-8)
    most = SPREAD * exact.margin_exposure(MATURITY, LEVEL, PERIOD) * VOLATILITY
    low, high = (_basket_call(spots, most * math.sqrt(rho + (1 - rho) / len(spots))) for rho in (CORRELATION, 1))
    return Target((low + high) / 2, (high - low) / 2)

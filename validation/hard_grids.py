"""Seeded random problems in two dimensions that strain a splitting scheme, with values known from elsewhere."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy.integrate import quad
from scipy.special import ndtr

from fdbsde import SDE, Brownian, Discount, Heston, Linear, Problem

from . import exact
from .known import Known

Random = np.random.Generator


def _log_uniform(random: Random, low: float, high: float) -> float:
    return math.exp(random.uniform(math.log(low), math.log(high)))


def _lognormal_call(mean: float, deviation: float, strike: float) -> float:
    """E max(exp(N) - strike, 0), for a normal N."""
    low = (mean - math.log(strike)) / deviation
    return float(math.exp(mean + deviation**2 / 2) * ndtr(low + deviation) - strike * ndtr(low))


def long_heston(random: Random) -> Known:
    """Years to decades, mostly far from the Feller condition."""
    maturity, rate = _log_uniform(random, 2, 20), random.uniform(0, 0.05)
    variance, speed, level, noise, correlation = random.uniform([0.005, 0.2, 0.02, 0.3, -0.95], [0.2, 2, 0.1, 1.3, 0])
    strike = 100 * math.exp(rate * maturity + random.uniform(-0.7, 0.7) * math.sqrt(level * maturity))
    keys = {"mean_reversion": speed, "long_variance": level, "vol_of_variance": noise, "correlation": correlation}
    model = Heston(spot=100, drift=rate, variance=variance, **keys)
    terminal = "max(x[0] - K, 0)"
    problem = Problem(
        model=model, maturity=maturity, terminal=terminal, driver=Linear(rate=rate), parameters={"K": strike}
    )
    return problem, exact.heston_call(100, strike, maturity, rate, variance, speed, level, noise, correlation)


def geometric_asian(random: Random) -> Known:
    """x[1] is the integral of log x[0], and has little or no noise. A third are digitals."""
    maturity, volatility = _log_uniform(random, 0.1, 10), _log_uniform(random, 0.05, 0.8)
    rate, spot = random.uniform(0, 0.1), _log_uniform(random, 0.1, 1000)
    noise = random.choice([0, 1e-3 * volatility * maturity])
    mean = math.log(spot) + (rate - volatility**2 / 2) * maturity / 2
    deviation = math.sqrt(volatility**2 * maturity / 3 + noise**2 / maturity)
    strike = math.exp(mean + random.uniform(-1.2, 1.2) * deviation)
    terminal, value = "100*max(exp(x[1]/T)/K - 1, 0)", 100 * _lognormal_call(mean, deviation, strike) / strike
    if random.uniform() < 1 / 3:
        terminal, value = "10*(x[1]/T > log(K))", 10 * float(ndtr((mean - math.log(strike)) / deviation))
    model = SDE(start=[spot, 0], drift=["r*x[0]", "log(x[0])"], diffusion=["s*x[0]", noise], lower=[0, -math.inf])
    parameters = {"K": strike, "r": rate, "s": volatility}
    problem = Problem(
        model=model, maturity=maturity, terminal=terminal, driver=Discount(rate=rate), parameters=parameters
    )
    return problem, math.exp(-rate * maturity) * value


def short_rate(random: Random) -> Known:
    """A call under Vasicek's rate, where the price's own noise may be nearly none."""
    maturity, volatility = _log_uniform(random, 0.5, 20), _log_uniform(random, 0.01, 0.4)
    speed, noise = _log_uniform(random, 0.05, 2), _log_uniform(random, 0.003, 0.04)
    rate, correlation = random.uniform(0, 0.08), random.uniform(-0.8, 0.8)

    def bond_noise(t: float) -> float:
        return -noise * math.expm1(-speed * t) / speed

    bond = math.exp(-rate * maturity + quad(lambda t: bond_noise(t) ** 2, 0, maturity)[0] / 2)
    cross = 2 * correlation * volatility
    variance = quad(lambda t: volatility**2 + cross * bond_noise(t) + bond_noise(t) ** 2, 0, maturity)[0]
    strike = 100 / bond * math.exp(random.uniform(-1, 1) * math.sqrt(variance))
    diffusion = [["s*x[0]", 0], [noise * correlation, noise * math.sqrt(1 - correlation**2)]]
    model = SDE(start=[100, rate], drift=["x[1]*x[0]", "a*(r - x[1])"], diffusion=diffusion)
    parameters = {"K": strike, "r": rate, "s": volatility, "a": speed}
    terminal, driver = "max(x[0] - K, 0)", Discount(rate="x[1]")
    problem = Problem(model=model, maturity=maturity, terminal=terminal, driver=driver, parameters=parameters)
    return problem, bond * _lognormal_call(math.log(100 / bond) - variance / 2, math.sqrt(variance), strike)


def strong_control(random: Random) -> Known:
    """By the Cole-Hopf transformation, one coordinate at a time."""
    strength, kinks = _log_uniform(random, 2, 40) * random.choice([-1, -1, 0.2]), random.uniform(-1.5, 1.5, 2)
    terminal = "min(abs(x[0] - K[0]), 2) + log(1 + (x[1] - K[1])**2)/2"
    parameters = {"a": strength, "K": kinks}
    model = Brownian(dimension=2)
    problem = Problem(model=model, maturity=1, terminal=terminal, driver="a/2*sum(z**2)", parameters=parameters)
    first, second = kinks
    means = (
        exact.normal_mean(lambda s: math.exp(strength * min(abs(s - first), 2)), [first - 2, first, first + 2]),
        exact.normal_mean(lambda s: (1 + (s - second) ** 2) ** (strength / 2), [second]),
    )
    return problem, sum(map(math.log, means)) / strength


def stiff_reaction(random: Random) -> Known:
    """A solution of the heat equation, toward which the driver pulls hard."""
    rate, start = _log_uniform(random, 10, 1000), random.uniform(-1, 1, 2)
    known = "exp(t - T)*sin(x[0])*cos(x[1])"
    parameters = {"k": rate, "v": known}
    driver = "-k*((y - v) + (y**3 - v**3))"
    problem = Problem(model=Brownian(start=start), maturity=1, terminal="v", driver=driver, parameters=parameters)
    return problem, math.exp(-1) * math.sin(start[0]) * math.cos(start[1])


def lognormal_volatility(random: Random) -> Known:
    """The square of a normal SABR state has the mean of its variance's integral, whatever the correlation."""
    maturity, correlation = _log_uniform(random, 0.5, 10), random.uniform(-0.9, 0.9)
    spread = random.uniform(0.2, 1)
    noise = spread / math.sqrt(maturity)
    diffusion = [["x[1]", 0], ["n*r*x[1]", "n*sqrt(1 - r**2)*x[1]"]]
    model = SDE(start=[0, 1 / math.sqrt(maturity)], diffusion=diffusion, lower=[-math.inf, 0])
    problem = Problem(model=model, maturity=maturity, terminal="x[0]**2", parameters={"n": noise, "r": correlation})
    return problem, math.expm1(spread**2) / spread**2


def stopped(random: Random) -> Known:
    """A state that stops at a level, in a model whose other coordinate only scales the payoff."""
    level, strike = random.uniform(0.3, 1.5), random.uniform(-1, 0.2)
    model = SDE(start=[0, 1], diffusion=["x[0] < B", "0.3*x[1]"])
    terminal = "x[1]*where(x[0] < B, max(x[0] - K, 0), 0)"
    problem = Problem(model=model, maturity=1, terminal=terminal, parameters={"B": level, "K": strike})

    def density(x: float) -> float:
        return (math.exp(-(x**2) / 2) - math.exp(-((x - 2 * level) ** 2) / 2)) / math.sqrt(2 * math.pi)

    return problem, quad(lambda x: (x - strike) * density(x), strike, level)[0]


FAMILIES: tuple[Callable[[Random], Known], ...] = (
    *(long_heston, geometric_asian, short_rate, strong_control),
    *(stiff_reaction, lognormal_volatility, stopped),
)


def draw(seed: int) -> tuple[str, Problem, float]:
    """The family's name, the problem and its value. Consecutive seeds go through the families in turn."""
    family = FAMILIES[seed % len(FAMILIES)]
    return family.__name__.replace("_", " "), *family(np.random.default_rng(seed))

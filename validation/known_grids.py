"""Seeded random problems in two and three dimensions whose answers are known, or reduce exactly to one dimension."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

import fdbsde
from fdbsde import BlackScholes, Coherent, Exercise, Heston, Linear, Problem

from . import exact
from .known import Known


def on_geometric_mean(line: Problem, spots: Any, volatilities: Any, correlation: Any) -> tuple[Problem, Problem]:
    """A problem on the geometric mean of several assets, and the one-dimensional problem with the same value.

    `line` gives the drift, the driver, the exercise and the terminal function, which is written in G.
    """
    assert isinstance(line.model, BlackScholes)
    d, volatilities = len(spots), np.broadcast_to(volatilities, len(spots))
    matrix = correlation if np.ndim(correlation) else np.where(np.eye(d), 1, correlation)
    variance = float(volatilities @ matrix @ volatilities) / d**2
    several = dataclasses.replace(line.model, spot=spots, volatility=volatilities, correlation=correlation)
    dividend = line.model.dividend + (float(np.mean(volatilities**2)) - variance) / 2
    one = dataclasses.replace(
        line.model, spot=math.exp(np.mean(np.log(spots))), volatility=math.sqrt(variance), dividend=dividend
    )
    parameters = {**line.parameters, "G": "exp(mean(log(x)))"}
    return dataclasses.replace(line, model=several, parameters=parameters), dataclasses.replace(line, model=one)


def _geometric(
    random: np.random.Generator, d: int, terminal: str, driver: Callable[[float], Any], dates: Any = None
) -> Known:
    rate = random.uniform(0.01, 0.08)
    line = Problem(
        model=BlackScholes(spot=100, drift=rate, volatility=0.2),
        maturity=random.uniform(0.2, 3),
        terminal=terminal,
        driver=driver(rate),
        exercise=dates and Exercise(dates),
        parameters={"K": random.uniform(85, 115), "G": "x"},
    )
    several, one = on_geometric_mean(
        line, random.uniform(90, 110, d), random.uniform(0.1, 0.5, d), random.uniform(-0.3, 0.95)
    )
    return several, fdbsde.solve(one, "fd", tol=1e-5 if dates == "american" else 1e-7).value


def best_of_two(random: np.random.Generator) -> Known:
    spots, volatilities = random.uniform(85, 115, 2), random.uniform(0.1, 0.5, 2)
    maturity, rate, correlation = random.uniform(0.1, 3), random.uniform(0, 0.08), random.uniform(-0.99, 0.99)
    model = BlackScholes(spot=spots, drift=0.1, volatility=volatilities, correlation=correlation)
    problem = Problem(model=model, maturity=maturity, terminal="max(max(x) - 100, 0)", driver=Linear(rate=rate))
    return problem, exact.max_call(spots, 100, maturity, rate, volatilities, correlation)


def heston(random: np.random.Generator) -> Known:
    """The Feller condition fails about half the time."""
    strike, maturity, rate = random.uniform(85, 115), random.uniform(0.1, 3), random.uniform(0, 0.08)
    variance, speed, level, noise, correlation = random.uniform([0.01, 0.5, 0.02, 0.1, -0.95], [0.12, 4, 0.12, 1, 0.3])
    model = Heston(
        spot=100, drift=rate, variance=variance, mean_reversion=speed, long_variance=level, vol_of_variance=noise,
        correlation=correlation,
    )  # fmt: skip
    problem = Problem(
        model=model, maturity=maturity, terminal="max(x[0] - K, 0)", driver=Linear(rate=rate), parameters={"K": strike}
    )
    return problem, exact.heston_call(100, strike, maturity, rate, variance, speed, level, noise, correlation)


def _linear(rate: float) -> Linear:
    return Linear(rate=rate)


FAMILIES: dict[str, Callable[[np.random.Generator], Known]] = {
    "best of two": best_of_two,
    "heston": heston,
    "digital": lambda random: _geometric(random, 2, "where(G > K, 10, 0)", _linear),
    "bermudan": lambda random: _geometric(random, 2, "max(K - G, 0)", _linear, 4),
    "american": lambda random: _geometric(random, 2, "max(K - G, 0)", _linear, "american"),
    "funding": lambda random: _geometric(
        random, 2, "max(15 - abs(G - K), 0)", lambda r: fdbsde.Funding(lend=r, borrow=r + 0.08)
    ),
    "coherent in 3": lambda random: _geometric(random, 3, "abs(G - K)", lambda r: Coherent(rate=r, aversion=0.4)),
}


def draw(seed: int) -> tuple[str, Problem, float]:
    """The family's name, the problem and its value. Consecutive seeds go through the families in turn."""
    name = list(FAMILIES)[seed % len(FAMILIES)]
    return name, *FAMILIES[name](np.random.default_rng(seed))

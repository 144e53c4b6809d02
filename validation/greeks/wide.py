"""Random problems with known Greeks for the sampled methods: many dimensions, Heston, and coordinates without noise.

Their forms are in doubles, and central differences of them are good to about 1e-6.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from fdbsde import (
    SDE,
    Barrier,
    BlackScholes,
    Brownian,
    Coherent,
    Discount,
    Event,
    Exercise,
    Heston,
    Linear,
    Margin,
    Problem,
)

from .. import exact
from ..exact import Array

_STEP = 1e-4
Random = np.random.Generator


class Wide(NamedTuple):
    """`sensitivities` has every parameter."""

    label: str
    problem: Problem
    delta: Array
    sensitivities: Mapping[str, Any]


class Stated(NamedTuple):
    """`form(x, p)` is the value, where p has the problem's parameters."""

    label: str
    problem: Problem
    form: Callable[[Array, Any], float]


def _black(forward: Any, strike: Any, deviation: Any) -> Any:
    score = np.log(forward / strike) / deviation - deviation / 2
    return forward * ndtr(score + deviation) - strike * ndtr(score)


def _market(random: Random, d: int | None = None) -> dict[str, Any]:
    vol = np.asarray(random.uniform(0.15, 0.4, d)).tolist()
    return {"vol": vol, "r": random.uniform(0.01, 0.08), "K": random.uniform(90, 110)}


def _on_assets(random: Random, terminal: str, parameters: dict[str, Any], **keys: Any) -> Problem:
    spot = np.asarray(random.uniform(95, 105, np.shape(parameters["vol"]))).tolist()
    model = BlackScholes(spot=spot, drift="r", volatility="vol", correlation="rho" if "rho" in parameters else 0)
    keys = {"driver": Linear(rate="r"), "maturity": 1.0, **keys}
    return Problem(model=model, terminal=terminal, parameters=parameters, **keys)


def _geometric(x: Array, p: Any) -> tuple[float, float, float]:
    """The geometric mean as one asset: its price, its volatility and its dividend yield."""
    variance = (p.rho * p.vol.sum() ** 2 + (1 - p.rho) * p.vol @ p.vol) / len(x) ** 2
    return math.exp(np.log(x).mean()), math.sqrt(variance), (p.vol @ p.vol / len(x) - variance) / 2


def book(random: Random) -> Stated:
    """Each call's worst drift has the sign of its holding."""
    d = int(random.choice([4, 10, 30]))
    held = random.choice([-2.0, -1.0, 1.0, 2.0, 3.0], d)
    numbers = _market(random, d) | {"K": random.uniform(85, 115, d).tolist(), "aversion": random.uniform(0.05, 0.3)}
    driver = Coherent(rate="r", aversion="aversion", set="box")
    problem = _on_assets(random, "sum(held*max(x - K, 0))", numbers | {"held": held.tolist()}, driver=driver)

    def form(x: Array, p: Any) -> float:
        return math.exp(-p.r) * p.held @ _black(x * np.exp(p.r + p.aversion * p.vol * np.sign(held)), p.K, p.vol)

    return Stated("book", problem, form)


def basket(random: Random) -> Stated:
    """A call or a digital on the geometric mean."""
    d, digital = int(random.choice([4, 12, 50])), random.uniform() < 0.4
    terminal = "exp(mean(log(x))) > K" if digital else "max(exp(mean(log(x))) - K, 0)"
    problem = _on_assets(random, terminal, _market(random, d) | {"rho": random.uniform(0.1, 0.7)})

    def form(x: Array, p: Any) -> float:
        spot, vol, dividend = _geometric(x, p)
        if digital:
            return exact.digital(spot * math.exp(-dividend), p.K, 1, p.r, vol)
        return exact.black_scholes(1, spot, p.K, 1, p.r, vol, dividend)[0]

    return Stated("digital basket" if digital else "basket", problem, form)


def bermudan(random: Random) -> Stated:
    """A put on the geometric mean, with one early date."""
    d, date = int(random.choice([1, 5, 10])), random.uniform(0.3, 0.7)
    numbers = _market(random, d) | {"rho": random.uniform(0.1, 0.7)}
    problem = _on_assets(random, "max(K - exp(mean(log(x))), 0)", numbers, exercise=Exercise([date]))

    def form(x: Array, p: Any) -> float:
        spot, vol, dividend = _geometric(x, p)

        def worth(score: float) -> float:
            price = spot * math.exp((p.r - dividend - vol**2 / 2) * date + vol * math.sqrt(date) * score)
            return max(p.K - price, exact.black_scholes(-1, price, p.K, 1 - date, p.r, vol, dividend)[0])

        return math.exp(-p.r * date) * exact.normal_mean(worth)

    return Stated("Bermudan basket", problem, form)


def heston(random: Random) -> Stated:
    numbers = {"K": random.uniform(85, 115), "r": random.uniform(0.01, 0.06), "speed": random.uniform(0.5, 4)}
    numbers |= {"level": random.uniform(0.02, 0.1), "xi": random.uniform(0.2, 0.9), "rho": random.uniform(-0.9, -0.1)}
    of_variance = {"mean_reversion": "speed", "long_variance": "level", "vol_of_variance": "xi"}
    model = Heston(spot=100, variance=random.uniform(0.02, 0.1), drift="r", correlation="rho", **of_variance)
    maturity = random.uniform(0.3, 2)
    problem = Problem(
        model=model, maturity=maturity, terminal="max(x[0] - K, 0)", driver=Linear(rate="r"), parameters=numbers
    )
    return Stated(
        "Heston", problem, lambda x, p: exact.heston_call(x[0], p.K, maturity, p.r, x[1], p.speed, p.level, p.xi, p.rho)
    )


def asian(random: Random) -> Stated:
    """The second coordinate sums the logarithm of the first, and has no noise."""
    model = SDE(start=[100.0, 0.0], drift=["r*x[0]", "log(x[0])"], diffusion=["vol*x[0]", 0], lower=[0, -math.inf])
    problem = Problem(
        model=model, maturity=1, terminal="max(exp(x[1]) - K, 0)", driver=Discount(rate="r"), parameters=_market(random)
    )

    def form(x: Array, p: Any) -> float:
        forward = x[0] * math.exp(x[1] + p.r / 2 - p.vol**2 / 12)
        return math.exp(-p.r) * _black(forward, p.K, p.vol / math.sqrt(3))

    return Stated("Asian", problem, form)


def margin(random: Random) -> Stated:
    reference = "exogenous" if random.uniform() < 0.6 else "gaussian"
    driver = Margin(rate="r", spread="spread", level=0.99, period=0.02, reference=reference)
    numbers = _market(random) | {"spread": random.uniform(0.02, 0.2)}
    problem, exposure = (
        _on_assets(random, "max(x - K, 0)", numbers, driver=driver),
        exact.margin_exposure(1, 0.99, 0.02),
    )

    def form(x: Array, p: Any) -> float:
        return exact.margin_option(1, x[0], p.K, 1, p.r, p.vol, p.spread * exposure, reference)[0]

    return Stated(f"{reference} margin", problem, form)


def dated(random: Random) -> Stated:
    """A call with a proportional dividend, and a knock-out that is watched once."""
    date = random.uniform(0.3, 0.6)
    numbers = _market(random) | {"B": random.uniform(85, 100), "kept": random.uniform(0.9, 0.99)}
    terms = {"barrier": Barrier(lower="B", dates=[date]), "events": [Event([0.8], state="kept*x")]}

    def form(x: Array, p: Any) -> float:
        mean, deviation = math.log(x[0]) + (p.r - p.vol**2 / 2) * date, p.vol * math.sqrt(date)
        edge = (math.log(p.B) - mean) / deviation

        def worth(score: float) -> float:
            price = p.kept * math.exp(mean + deviation * score)
            return (score > edge) * exact.black_scholes(1, price, p.K, 1 - date, p.r, p.vol)[0]

        return math.exp(-p.r * date) * exact.normal_mean(worth, [edge])

    return Stated("dated terms", _on_assets(random, "max(x - K, 0)", numbers, **terms), form)


def bowl(random: Random) -> Stated:
    """Cole-Hopf, with a quadratic cost. The first coordinate may have no noise."""
    d = int(random.choice([2, 6, 20]))
    vol = random.uniform(0.3, 1, d)
    numbers = {"vol": vol.tolist(), "a": random.uniform(0.2, 1), "c": (random.uniform(0.5, 2, d) / d**0.5).tolist()}
    noisy = np.append(random.integers(2), np.ones(d - 1))
    model = Brownian(
        start=random.uniform(-1, 1, d).tolist(),
        volatility=["vol[0]" if noisy[0] else 0, *(f"vol[{k}]" for k in range(1, d))],
    )
    problem = Problem(model=model, maturity=1, terminal="sum(c*x^2)/2", driver="-a*sum(z^2)/2", parameters=numbers)

    def form(x: Array, p: Any) -> float:
        growth = 1 + p.a * p.c * (noisy * p.vol) ** 2
        return float(np.sum(p.c * x**2 / growth + np.log(growth) / p.a) / 2)

    return Stated("quadratic cost", problem, form)


FAMILIES = (book, basket, bermudan, heston, asian, margin, dated, bowl)


def wide_case(seed: int) -> Wide:
    """Consecutive seeds go through the `FAMILIES` in turn."""
    label, problem, form = FAMILIES[seed % len(FAMILIES)](np.random.default_rng(seed))
    stated = {"x": problem.equation.dynamics.start, **problem.parameters}

    def moved(name: str, index: tuple[int, ...], offset: float) -> float:
        numbers = {key: np.array(value, dtype=float) for key, value in stated.items()}
        numbers[name][index] += offset
        return form(numbers.pop("x"), SimpleNamespace(**{key: value[()] for key, value in numbers.items()}))

    def slope(name: str) -> Array:
        slopes = np.array(stated[name], dtype=float)
        for index in np.ndindex(slopes.shape):
            step = _STEP * max(abs(float(slopes[index])), 0.1)
            slopes[index] = (moved(name, index, step) - moved(name, index, -step)) / (2 * step)
        return slopes

    return Wide(label, problem, slope("x"), {name: slope(name) for name in problem.parameters})

"""Bucketed rho and vega of `fd` on random curves: sloped or flat, of any kind, with even tenors or close clusters.

Even seeds have closed forms, in the integrals of the rate and of the variance. Odd ones have a free boundary or a kink
in the driver, and their truth is the same solve on a grid that is 4 to 32 times as fine.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

import fdbsde
from fdbsde import Barrier, BlackScholes, Cancel, Curve, Event, Exercise, Funding, Linear, Problem

from ..exact import Array
from ..outcomes import attempt
from .readings import Reading, compared, marked

_SPOT, _BUDGET, _FINE_POINTS, _FINE_STEPS = 100.0, 3e6, 6401, 3200
# The closed forms are analytic, so a step along the imaginary axis differentiates them to rounding.
_STEP = 1e-20j


class Market(NamedTuple):
    """The curves `r` and `v`, and a `deviation` of the log price by `maturity`."""

    curves: dict[str, Curve]
    maturity: float
    deviation: float

    def problem(self, terminal: str, **keys: Any) -> Problem:
        stated: dict[str, Any] = {
            "model": BlackScholes(spot=_SPOT, drift="r", volatility="v"),
            "driver": Linear(rate="r"),
        }
        return Problem(maturity=self.maturity, terminal=terminal, curves=self.curves, **stated | keys)

    def price(self, deviations: float) -> float:
        return _SPOT * math.exp(deviations * self.deviation)


def _market(random: np.random.Generator) -> Market:
    maturity, count = math.exp(random.uniform(-1.5, 1.5)), random.choice([3, 12, 40, 120])
    times = np.arange(1, count + 1) / count * random.choice([1, 1.13])
    if random.uniform() < 0.3:
        runs = [10 ** random.uniform(-3, -1.7) * np.arange(random.integers(1, 8)) for _ in range(4)]
        times = np.unique(np.concatenate([random.uniform(0.003, 1) + run for run in runs]))
    rise = np.sqrt(times) * (random.uniform() < 0.6)
    rate, volatility = random.uniform(0.02, 0.08), random.uniform(0.12, 0.5)
    kinds = [("zero-rates", "implied-volatilities"), ("steps", "steps"), ("linear", "linear")]
    of_rates, of_volatilities = kinds[random.choice(3, p=[0.6, 0.2, 0.2])]
    rates, volatilities = (
        rate * (1 + random.uniform(-0.3, 0.5) * rise),
        volatility * (1 + random.uniform(-0.15, 0.3) * rise),
    )
    curves = {
        "r": Curve(kind=of_rates, times=times * maturity, values=rates),
        "v": Curve(kind=of_volatilities, times=times * maturity, values=volatilities),
    }
    return Market(curves, maturity, min(volatility * math.sqrt(maturity), 0.7))


def integral(curve: Curve, quotes: Any, power: int, end: float) -> Any:
    """The integral from 0 to `end` of a power of a curve with these quotes, which may be complex."""
    times = np.array(curve.times)
    if curve.kind in ("zero-rates", "implied-volatilities"):
        times, totals = np.append(0, times), np.append(0, times * quotes**power)
        beyond = max(end - times[-1], 0) * (totals[-1] - totals[-2]) / (times[-1] - times[-2])
        return np.interp(end, times, totals) + beyond
    cuts = np.union1d(times[times < end], [0, end])
    middles, lengths = (cuts[1:] + cuts[:-1]) / 2, np.diff(cuts)
    if curve.kind == "steps":
        return lengths @ quotes[times[1:].searchsorted(middles)] ** power
    # Gauss's rule with two points is exact for the square of a line.
    return sum(lengths @ np.interp(middles + side * lengths / 12**0.5, times, quotes) ** power for side in (-1, 1)) / 2


def _call(spot: float, strike: float, rate: Any, variance: Any) -> Any:
    """Black and Scholes's call, in the integrals of the rate and of the variance."""
    score = (math.log(spot / strike) + rate) / np.sqrt(variance) - np.sqrt(variance) / 2
    return spot * ndtr(score + np.sqrt(variance)) - strike * np.exp(-rate) * ndtr(score)


class Case(NamedTuple):
    """`form(total)` is the value, where `total(t)` gives the integrals of the rate and of the variance up to t."""

    label: str
    problem: Problem
    form: Callable[[Callable[[float], tuple[Any, Any]]], Any] | None = None


def _with_closed_form(market: Market, kind: int, random: np.random.Generator) -> Case:
    strike, maturity = market.price(random.uniform(-1, 1)), market.maturity
    call = f"max(x - {strike}, 0)"
    if kind == 0:
        return Case("call", market.problem(call), lambda total: _call(_SPOT, strike, *total(maturity)))
    if kind == 1:
        dates = np.sort(random.uniform(0.05, 1, 4)) * maturity
        strip = market.problem("0", events=[Event(dates, pays=call)])
        return Case("strip of calls", strip, lambda total: sum(_call(_SPOT, strike, *total(t)) for t in dates))
    if kind == 2:
        # The hedger of a call always borrows.
        funded = market.problem(call, driver=Funding(lend="r - 0.03", borrow="r"))
        return Case("funded call", funded, lambda total: _call(_SPOT, strike, *total(maturity)))
    # Without a drift the volatility is a change of time, and the reflection principle holds.
    level = min(strike, _SPOT) * math.exp(-market.deviation * 10 ** random.uniform(-1.5, 0))
    model = BlackScholes(spot=_SPOT, volatility="v")
    knocked_out = market.problem(call, model=model, driver="-r*y", barrier=Barrier(lower=level))

    def form(total: Callable[[float], tuple[Any, Any]]) -> Any:
        rate, variance = total(maturity)
        image = _SPOT / level * _call(level**2 / _SPOT, strike, 0, variance)
        return np.exp(-rate) * (_call(_SPOT, strike, 0, variance) - image)

    return Case("knock-out", knocked_out, form)


def _with_boundary(market: Market, kind: int, random: np.random.Generator) -> Case:
    strike, american = market.price(random.uniform(-0.7, 1.2)), Exercise("american")
    put = f"max({strike} - x, 0)"
    if kind == 0:
        return Case("American put", market.problem(put, exercise=american))
    if kind == 1:
        dividend = Event([market.maturity * random.uniform(0.2, 0.8)], state=f"x - {random.uniform(1, 4)}")
        return Case("American put with a dividend", market.problem(put, exercise=american, events=[dividend]))
    if kind == 2:
        cancel = Cancel("american", f"{put} + {_SPOT * market.deviation * random.uniform(0.1, 0.3)}")
        return Case("game put", market.problem(put, exercise=american, cancel=cancel))
    spread = f"max(x - {strike}, 0) - 2*max(x - {strike * market.price(0.6) / _SPOT}, 0)"
    return Case("funded spread", market.problem(spread, driver=Funding(lend="r", borrow="r + 0.04")))


def _truth(case: Case, name: str) -> Array:
    """The derivative of the closed form in each quote of a curve."""
    curves, form = case.problem.curves, case.form
    assert form is not None

    def slope(step: Any) -> float:
        rates, volatilities = (np.array(curves[each].values) + step * (each == name) for each in "rv")
        value = form(lambda t: (integral(curves["r"], rates, 1, t), integral(curves["v"], volatilities, 2, t)))
        return float(value.imag / _STEP.imag)

    return np.array([slope(step) for step in _STEP * np.eye(len(curves[name].values))])


def _on_a_fine_grid(problem: Problem) -> dict[str, Array]:
    steps = _FINE_STEPS + 32 * len(problem.curves["r"].times)
    fine = fdbsde.solve(problem, "fd", points=_FINE_POINTS, steps=steps, estimate_error=False, sensitivities=["r", "v"])
    return {name: found["value"] for name, found in fine.sensitivities.items()}


def readings(seed: int) -> list[Reading]:
    random = np.random.default_rng(seed)
    case = (_with_boundary if seed % 2 else _with_closed_form)(_market(random), seed // 2 % 4, random)
    options = {"tol": 10 ** random.uniform(-4, -2), "budget": _BUDGET}
    solution, refusal = attempt(case.problem, "fd", sensitivities=["r", "v"], **options)
    truths = {name: _truth(case, name) for name in "rv"} if case.form else _on_a_fine_grid(case.problem)
    quantity = "with closed forms" if case.form else "against finer grids"
    found: list[Reading] = []
    for name, truth in truths.items():
        value, error = solution.sensitivities[name].values() if solution else (None, None)
        found += compared((seed, case.label, quantity, name), value, error, truth)
    return marked(found, refusal)

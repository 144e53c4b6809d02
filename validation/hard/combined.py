"""Seeded random contracts that combine events, a knock-out, curves, exercise and a nonlinear driver.

Each is written on the geometric mean of one or several assets, which is itself such an asset. So `fd` solves the same
contract in one dimension, and that is the reference: these problems test the sampled methods only.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from fdbsde import SDE, Barrier, BlackScholes, Curve, Event, Exercise, Problem

from .market import Case, against_fd

# By name, the dimensions that it draws from.
FAMILIES = {"one-asset": (1,), "one-asset-sde": (1,), "geometric-mean": (2, 5, 12)}
_PAYOFFS = ("max(G - K, 0)", "max(K - G, 0)", "abs(G - K)", "max(G - K, 0) - 2*max(G - 1.1*K, 0)")
# H is the wealth in the assets. It earns the rate r, so the model's own drift is taken away.
_DRIVERS = {
    "linear": "-r*y + (r - mu)*H",
    "funding": "-r*y + (r - mu)*H + 0.06*max(H - y, 0)",
    "ambiguous": "-r*y + (r - mu)*H + 0.04*abs(H)",
    "credit": "-r*y + (r - mu)*H - 0.15*max(y, 0) + 0.01*G",
}


def family_of(seed: int) -> str:
    return list(FAMILIES)[seed % len(FAMILIES)]


def _barrier(random: np.random.Generator, spread: float) -> Barrier | None:
    sides = [["lower"], ["upper"], ["lower", "upper"], []][random.choice(4, p=[0.3, 0.3, 0.25, 0.15])]
    levels = {}
    for side in sides:
        distance = spread * random.uniform(0.1 if len(sides) == 1 else 0.6, 1.6)
        level = 100 * math.exp(distance if side == "upper" else -distance)
        levels[side] = f"{level}*{random.choice(['1', '1', 'exp(0.04*t)', 'where(t < 0.6*T, 1, 0.98)'])}"
    dates = "continuous" if random.uniform() < 0.65 else int(random.integers(2, 13))
    rebate = str(random.choice(["0", "0", "3", "5*(T - t)", "0.1*abs(G - 90)"]))
    return Barrier(on="G", dates=dates, rebate=rebate, **levels) if sides else None


def _events(random: np.random.Generator, maturity: float) -> list[Event]:
    events = []
    for state, pays in (("x*max(1 - 2/G, 0.5)", 0), ("0.98*x", "0.01*G"), (None, "where(G > 100, 1.5, -0.5)")):
        if random.uniform() < 0.35:
            listed = np.sort(random.uniform(0.05, 0.95, 2) * maturity).tolist()
            events.append(Event(listed if random.uniform() < 0.5 else int(random.integers(1, 5)), state, pays))
    return events


def draw(seed: int) -> Case:
    random, family = np.random.default_rng(seed), family_of(seed)
    d, correlation = int(random.choice(FAMILIES[family])), random.uniform(0.1, 0.7)
    maturity, volatility = random.uniform(0.25, 2), random.uniform(0.15, 0.4)
    # The mean's volatility is this share of an asset's.
    share = math.sqrt(correlation + (1 - correlation) / d)
    spread = share * volatility * math.sqrt(maturity)
    curved = random.uniform() < 0.4
    driver, exercise = str(random.choice(list(_DRIVERS))), [None, None, 4, "american"][random.integers(4)]
    barrier, events = _barrier(random, spread), _events(random, maturity)
    times = [0.4 * maturity, maturity]
    terms: dict[str, Any] = {
        "maturity": maturity,
        "terminal": str(random.choice(_PAYOFFS)),
        "barrier": barrier,
        "events": events or ([] if barrier else [Event(2, pays=1)]),
        "exercise": exercise and Exercise(exercise),
        "curves": {
            "r": Curve(kind="zero-rates", times=times, values=[0.03, 0.03 + 0.015 * curved]),
            "s": Curve(kind="implied-volatilities", times=times, values=[volatility, volatility * (1 - 0.1 * curved)]),
        },
    }
    parameters = {"K": 100 * math.exp(random.uniform(-0.7, 0.7) * spread), "mu": 0.06, "H": "sum(x*grad)"}
    if not curved:
        parameters |= {"r": 0.03, "s": volatility}
        del terms["curves"]
    terms["driver"] = _DRIVERS[driver]
    line = BlackScholes(spot=100, drift=f"mu - {(1 - share**2) / 2}*s**2", volatility=f"{share}*s")
    reduced = Problem(model=line, parameters=parameters | {"G": "x"}, **terms)
    problem = reduced
    if family == "one-asset-sde":
        problem = Problem(model=SDE(start=100, drift="mu*x", diffusion="s*x"), parameters=reduced.parameters, **terms)
    elif d > 1:
        assets = BlackScholes(spot=100, drift="mu", volatility="s", correlation=correlation, dimension=d)
        problem = Problem(model=assets, parameters=parameters | {"G": "exp(mean(log(x)))"}, **terms)
    watched = f"barrier {barrier.dates}" if barrier else "no barrier"
    label = f"d = {d}, {driver}, {watched}, {len(events)} events, exercise {exercise}"
    return against_fd(label, problem, reduced, _DRIVERS["linear"], 40 * spread)

"""Payoffs, drivers and Euler models as elementwise formulas, which serve for one coordinate or for many."""

from __future__ import annotations

from typing import Any

from fdbsde import SDE, Coherent, DefaultRisk, Funding

from .truths import Random

# Of G, with a strike K and a width H.
PAYOFFS = {
    "call": "max(G - K, 0)",
    "put": "max(K - G, 0)",
    "straddle": "abs(G - K)",
    "digital": "where(G > K, H, 0)",
    "call spread": "min(max(G - K, 0), H)",
    "put spread": "min(max(K - G, 0), H)",
    "butterfly": "max(H - abs(G - K), 0)",
}
CONVEX = ("call", "put", "straddle")
BOUNDED = ("digital", "call spread", "put spread", "butterfly")
# Of a state of size about 1.
PROFILES = {
    "well": "log(1 + ({0})^2)",
    "wave": "sin(1.5*({0}))",
    "step": "tanh(2*({0}))",
    "notch": "min(abs({0}), 1.5)",
}
# Of one entry of z, with H the size of the payoff.
SEPARABLE = {
    "abs(z)": "a*abs(z)",
    "max(z, 0)": "1.5*a*max(z, 0)",
    "sqrt(1 + z^2)": "1.5*a*(sqrt(H^2/16 + z^2) - H/4)",
}
# These see z only through its norm or the total amount held, so they suit a geometric mean too.
MARKET = {
    "funding": Funding(lend="r", borrow="r + k*a/2"),
    "default": DefaultRisk(rate="r", recovery="1 - 0.8*k", thresholds=["H/8", "H/2"], intensities=["1.5*a", "a/5"]),
    "coherent": Coherent(rate="r", aversion="k*a"),
}
EULER = {
    "OU": SDE(start="x0", drift="speed*(level - x)", diffusion="v"),
    "CEV": SDE(start="x0", drift="mu*x", diffusion="100*v*(max(x, 0)/100)^power", lower=0),
    "CIR": SDE(start="x0", drift="speed*(level - x)", diffusion="v*sqrt(max(x, 0))", lower=0),
    "local volatility": SDE(start="x0", drift="mu*x", diffusion="v*x*(1 + skew*tanh((100 - x)/25))", lower=0),
    "seasonal": SDE(start="x0", drift="speed*(level + sin(4*t) - x)", diffusion="v*(1 + t/T)*(1 + sin(x)/3)"),
}


def asset(random: Random) -> dict[str, Any]:
    """The parameters of a price near 100, and of a payoff on it."""
    return {
        "x0": random.uniform(90, 110),
        "mu": random.uniform(0, 0.08),
        "v": random.uniform(0.15, 0.35),
        "K": random.uniform(90, 110),
        "H": random.uniform(10, 25),
    }


def euler_state(random: Random, model: str) -> dict[str, Any]:
    """The parameters of one of `EULER`, and of a payoff on it. CIR may fail the Feller condition."""
    if model in ("CEV", "local volatility"):
        return asset(random) | {"power": random.uniform(0.5, 0.9), "skew": random.uniform(0.2, 0.6)}
    start = random.uniform(0.6, 1.4)
    return {
        "x0": start,
        "speed": random.uniform(0.5, 2),
        "level": random.uniform(0.6, 1.4),
        "v": random.uniform(0.4, 1.1),
        "K": start + random.uniform(-0.3, 0.3),
        "H": random.uniform(0.4, 1),
    }

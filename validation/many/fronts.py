"""Reaction fronts and steep drivers, with payoffs that jump or lie in a tail, along a direction that is not stated.

The payoff is a profile of S, the logarithm of an index, shifted and scaled to be standard normal at maturity.
"""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np

from fdbsde import Problem

from .indices import Index
from .truths import Known, Random, pick, sign

_PROFILES = {
    "step": "where(S > edge, 1, 0)",
    "window": "where(abs(S - edge) < 0.5, 1, 0)",
    "ramp": "min(max(2*(S - edge), 0), 1)",
}
# Each keeps the solution in [0, 1]. The rate a is per maturity, and `either` is 1 or -1.
_DRIVERS = {
    "Fisher-KPP": "k*2*a/T*y*(1 - y)",
    "bistable": "k*6*a/T*y*(1 - y)*(y - threshold)",
    "absorption": "-k*2*a/T*y^2",
    "steep ball": "k*either*a/2/sqrt(T)*norm(z)",
    "quadratic": "k*either*a*sum(z^2)",
}


def _as_product(problem: Problem) -> Problem:
    factors = "*".join(f"(x[{i}]/spots[{i}])^powers[{i}]" for i in range(problem.dimension))
    return dataclasses.replace(problem, parameters={**problem.parameters, "G": f"100*{factors}"})


def _as_function(problem: Problem, profile: str) -> Problem:
    powers, spots = (np.array(problem.parameters[name]) for name in ("powers", "spots"))
    centre, spread, edge = (float(problem.parameters[name]) for name in ("centre", "spread", "edge"))

    def step(x: Any) -> float:
        return 1.0 if (np.sum(powers * np.log(x / spots)) - centre) / spread > edge else 0.0

    def window(x: Any) -> float:
        return 1.0 if abs((np.sum(powers * np.log(x / spots)) - centre) / spread - edge) < 0.5 else 0.0

    def ramp(x: Any) -> float:
        return min(max(2 * ((np.sum(powers * np.log(x / spots)) - centre) / spread - edge), 0.0), 1.0)

    return dataclasses.replace(problem, terminal={"step": step, "window": window, "ramp": ramp}[profile])


def front(random: Random, d: int) -> Known:
    """Half of the payoffs begin near the median, and half 1.5 to 3 standard deviations from it."""
    index = Index.drawn(random, d, signed=True)
    profile, driver = pick(random, list(_PROFILES)), pick(random, list(_DRIVERS))
    maturity, drift = random.uniform(0.5, 2), random.uniform(0, 0.08)
    edge = random.uniform(*pick(random, ((-0.7, 0.7), (1.5, 3))))
    trend = drift - float(index.powers @ index.volatilities**2) / 2
    _, problem, truth = index.known(
        "",
        drift=drift,
        dividend=0.0,
        size=0.2,
        maturity=maturity,
        terminal=_PROFILES[profile],
        driver=_DRIVERS[driver],
        parameters={
            "S": "(log(G/100) - centre)/spread",
            "centre": trend * maturity,
            "spread": index.volatility * math.sqrt(maturity),
            "edge": edge,
            "a": random.uniform(0.7, 2),
            "threshold": random.uniform(0.15, 0.45),
            "either": sign(random),
        },
    )
    written = pick(random, ("logarithms", "product", "Python function"))
    if written == "product":
        problem = _as_product(problem)
    elif written == "Python function":
        problem = _as_function(problem, profile)
    return Known(f"{profile} at {edge:.1f}, {driver}, {written}", problem, truth)

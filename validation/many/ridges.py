"""One-dimensional problems along random directions, under drivers that see z only through its norm."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from fdbsde import Brownian, Problem

from .shapes import PROFILES
from .truths import Known, Random, by_fd, pick, sign, total

_MOST_RIDGES = 5
_DRIVERS = {
    "ball": "-0.05*y + k*a*norm(z)",
    "Allen-Cahn": "2*k*abs(a)*(y - y^3)",
    "ball and sin(y)": "k*(a*norm(z) + sin(2*y)/2)",
}


def rotated_sum(random: Random, d: int) -> Known:
    """Orthogonal ridges of an isotropic motion are independent, and the square of z splits along them."""
    count = min(d, int(random.integers(2, _MOST_RIDGES + 1)))
    directions = np.linalg.qr(random.standard_normal((d, count)))[0].T
    start = random.uniform(-0.7, 0.7, d)
    maturity, volatility = random.uniform(0.5, 1.5), random.uniform(0.6, 1.3)
    profile = pick(random, list(PROFILES))
    curvature = sign(random) * random.uniform(0.3, 1)
    weights = random.choice([-1, 1], count) * random.uniform(0.5, 1.2, count)
    costs = random.uniform(-0.4, 0.4, count)

    def assembled(origin: Any, ridges: list[tuple[Any, float, float]]) -> Problem:
        parameters: dict[str, Any] = {"k": 1.0, "c": curvature}
        for j, (direction, weight, cost) in enumerate(ridges):
            parameters |= {f"q{j}": direction, f"s{j}": f"dot(q{j}, x)", f"w{j}": weight, f"cost{j}": cost}
        terms = range(len(ridges))
        return Problem(
            model=Brownian(start=origin, volatility=volatility),
            maturity=maturity,
            terminal=" + ".join(f"w{j}*{PROFILES[profile].format(f's{j}')}" for j in terms),
            driver="-k*c/2*sum(z^2) + " + " + ".join(f"cost{j}*cos(s{j})" for j in terms),
            parameters=parameters,
        )

    ridges = list(zip(directions, weights, costs, strict=True))
    truths = [by_fd(assembled(direction @ start, [([1.0], weight, cost)])) for direction, weight, cost in ridges]
    return Known(f"{count} x {profile}, quadratic", assembled(start, ridges), total(truths).through(directions))


def ridge(random: Random, d: int) -> Known:
    """A single ridge of a correlated motion, which allows any dependence on y."""
    profile, driver = pick(random, list(PROFILES)), pick(random, list(_DRIVERS))
    start, drift = random.uniform(-0.7, 0.7, d), random.uniform(-0.3, 0.3, d)
    volatility, correlation = random.uniform(0.6, 1.3, d), random.uniform(0, 0.6)
    direction = random.standard_normal(d)
    loads = direction * volatility
    direction /= math.sqrt((1 - correlation) * loads @ loads + correlation * loads.sum() ** 2)
    maturity, aversion = random.uniform(0.5, 1.5), sign(random) * random.uniform(0.2, 0.6)

    def along(model: Brownian, q: Any) -> Problem:
        terminal = PROFILES[profile].format("dot(q, x)")
        parameters = {"k": 1.0, "a": aversion, "q": q}
        return Problem(
            model=model, maturity=maturity, terminal=terminal, driver=_DRIVERS[driver], parameters=parameters
        )

    line = along(Brownian(start=direction @ start, drift=direction @ drift), [1.0])
    problem = along(Brownian(start=start, drift=drift, volatility=volatility, correlation=correlation), direction)
    return Known(f"{profile}, {driver}", problem, by_fd(line).through(direction[None]))

"""Problems that depend on two or three directions of a correlated motion together, and are no sums along them.

The directions s0, s1 and s2 are independent standard motions with drifts, so the norm of z is the same in both spaces.
"""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from fdbsde import Brownian, Problem
from fdbsde.formulas.tree import Array, evaluate

from .cole_hopf import transformed
from .truths import Known, Random, Truth, by_fd, pick, sign

_OF_TWO = {
    "best of two": "max(max(s0, s1) - 0.3, 0)",
    "cone": "max(1.8 - sqrt(s0^2 + s1^2), 0)",
    "bent front": "tanh(1.5*(s1 - s0^2/2 + 0.5))",
    "switched call": "max(s0, 0)*tanh(s1)",
    "saddle": "sin(s0*s1/2 + s0)",
}
_OF_THREE = {
    "twisted step": "tanh(s0*s1/2 + s2)",
    "triple wave": "sin(s0 + 0.5)*cos(s1 - s2^2/4)*2",
    "curved well": "log(1 + (s0 - s1*s2/2)^2)",
}
_DRIVERS = {
    "ball": "-0.05*y + k*a*norm(z)",
    "quadratic": "k*a*sum(z^2)",
    "ball and sin(y)": "k*(a*norm(z) + sin(2*y)/2)",
    "local discount": "-k*2*abs(a)*(1 + tanh(s0 - s1))*max(y, 0)",
}
# The trapezoidal rule has so many points on each axis, within so many standard deviations.
_POINTS, _REACH = 121, 7.0


def _by_quadrature(reduced: Problem, mean: Array) -> Truth:
    """The truth under the driver -c |z|^2 / 2, for three standard motions that end at `mean` on average."""
    root = math.sqrt(reduced.equation.maturity)
    axis = np.linspace(-_REACH, _REACH, _POINTS)
    normals = np.array(np.meshgrid(axis, axis, axis, indexing="ij"))
    payoffs = evaluate(reduced.equation.terminal, x=mean[:, None] + root * normals.reshape(3, -1))
    density = np.exp(-np.sum(normals**2, axis=0) / 2)
    integrand = np.exp(-reduced.parameters["c"] * payoffs.reshape(density.shape)) * density

    def integrals(skip: int) -> Array:
        kept = (slice(None, None, skip),) * 3
        slopes = [np.sum(integrand[kept] * each[kept]) / root for each in normals]
        return np.append(integrand[kept].sum(), slopes) / density[kept].sum()

    return transformed(reduced, integrals(1), integrals(2))


def planes(random: Random, d: int) -> Known:
    """Two directions have their truth from `fd` in a plane, and three from the transform of Cole and Hopf."""
    count = min(d, pick(random, (2, 2, 3)))
    start, drift = random.uniform(-0.5, 0.5, d), random.uniform(-0.3, 0.3, d)
    volatility, correlation = random.uniform(0.6, 1.3, d), random.uniform(0, 0.6)
    covariance = np.outer(volatility, volatility) * np.where(np.eye(d), 1, correlation)
    drawn = random.standard_normal((count, d))
    directions = solve_triangular(cholesky(drawn @ covariance @ drawn.T, lower=True), drawn, lower=True)
    maturity, strength = random.uniform(0.5, 1.5), sign(random) * random.uniform(0.2, 0.6)
    payoffs, drivers = (_OF_TWO, _DRIVERS) if count == 2 else (_OF_THREE, {"quadratic": "-c/2*sum(z^2)"})
    payoff, driver = pick(random, list(payoffs)), pick(random, list(drivers))

    shared: dict[str, Any] = {"k": 1.0, "a": strength} if count == 2 else {"c": 2 * strength}
    reduced = Problem(
        model=Brownian(start=directions @ start, drift=directions @ drift),
        maturity=maturity,
        terminal=payoffs[payoff],
        driver=drivers[driver],
        parameters=shared | {f"s{j}": f"x[{j}]" for j in range(count)},
    )
    truth = by_fd(reduced, 3e-5) if count == 2 else _by_quadrature(reduced, directions @ (start + drift * maturity))
    for j, direction in enumerate(directions):
        shared |= {f"q{j}": direction, f"s{j}": f"dot(q{j}, x)"}
    model = Brownian(start=start, drift=drift, volatility=volatility, correlation=correlation)
    problem = dataclasses.replace(reduced, model=model, parameters=shared)
    return Known(f"{payoff} of {count}, {driver}", problem, truth.through(directions))

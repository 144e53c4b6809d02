"""Terminal functions that are no sums, under the driver -c |z|^2 / 2. The value is -log(E exp(-c g)) / c."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import integrate, stats

from fdbsde import Brownian, Problem
from fdbsde.formulas.tree import Array, evaluate

from .payoffs import payoff_sample
from .shapes import PROFILES
from .truths import Delta, Known, Random, Truth, pick, sign

_DRIVER = "-c/2*sum(z^2)"


def transformed(problem: Problem, fine: Array, coarse: Array) -> Truth:
    """The truth from E exp(-c g) and then its derivatives in the start, as a fine and a coarse rule give them."""
    c = problem.parameters["c"]
    mean, errors = float(fine[0]), np.abs(fine - coarse) + 1e-9
    value, gradient = -math.log(mean) / c, -fine[1:] / (c * mean)
    delta = Delta(gradient, errors[1:] / abs(c * mean) + np.abs(gradient) * errors[0] / mean)
    effect = value - float(payoff_sample(problem).mean())
    return Truth(value, float(errors[0]) / abs(c * mean), effect, delta)


def _mixture(random: Random, d: int) -> Known:
    """exp(-c g) is a constant and some Gaussian bumps, whose widths grow with d so that each varies by about itself."""
    maturity, start = random.uniform(0.5, 1.5), random.uniform(-0.5, 0.5, d)
    volatility = random.uniform(0.6, 1.3, d)
    variance = volatility**2 * maturity
    count = int(random.integers(2, 5))
    mean, slopes = random.uniform(0.05, 0.3), np.zeros(d)
    parameters: dict[str, Any] = {"c": sign(random) * random.uniform(0.5, 2), "floor": mean}
    for j in range(count):
        width = math.sqrt(d) * variance.mean() * random.uniform(0.7, 2)
        offset = random.standard_normal(d) * width / math.sqrt(variance.sum())
        logarithm = -np.sum(np.log1p(variance / width) + offset**2 / (width + variance)) / 2
        share = random.uniform(0.2, 1)
        mean += share
        slopes += share * offset / (width + variance)
        parameters |= {f"m{j}": start + offset, f"s{j}": 2 * width, f"h{j}": math.log(share) - logarithm}
    bumps = " + ".join(f"exp(h{j} - sum((x - m{j})^2)/s{j})" for j in range(count))
    problem = Problem(
        model=Brownian(start=start, volatility=volatility),
        maturity=maturity,
        terminal=f"-log(floor + {bumps})/c",
        driver=_DRIVER,
        parameters=parameters,
    )
    exact = np.append(mean, slopes)
    return Known(f"mixture of {count} Gaussians", problem, transformed(problem, exact, exact))


def _radial(random: Random, d: int, opaque: bool) -> Known:
    """A profile of the standardised square of the radius, whose law is a noncentral chi-squared."""
    maturity, volatility = random.uniform(0.5, 1.5), random.uniform(0.6, 1.3)
    start = random.uniform(-0.7, 0.7, d)
    variance = volatility**2 * maturity
    law = stats.ncx2(d, start @ start / variance, scale=variance)
    width = float(law.std())
    centre = float(law.mean()) + random.uniform(-0.5, 0.5) * width
    profile = "step" if opaque else pick(random, list(PROFILES))
    c = sign(random) * random.uniform(0.4, 1.2)

    def function(x: Any) -> float:
        return math.tanh(2 * (np.sum(x * x) - centre) / width)

    def stated(model: Brownian, terminal: Any) -> Problem:
        parameters = {"c": c, "centre": centre, "width": width}
        return Problem(model=model, maturity=maturity, terminal=terminal, driver=_DRIVER, parameters=parameters)

    formula = PROFILES[profile].format("(sum(x^2) - centre)/width")
    radii = np.linspace(1e-12, math.sqrt(law.isf(1e-15)), 8001)
    payoffs = evaluate(stated(Brownian(), formula).equation.terminal, x=radii[None])
    # The density's derivative in the noncentrality is half its change with two more degrees of freedom.
    raised = stats.ncx2(d + 2, start @ start / variance, scale=variance)
    integrands = np.exp(-c * payoffs) * 2 * radii * np.array([law.pdf(radii**2), raised.pdf(radii**2)])

    def integrals(skip: int) -> Array:
        mean, raised_mean = integrate.simpson(integrands[:, ::skip], x=radii[::skip])
        return np.append(mean, (raised_mean - mean) * start / variance)

    problem = stated(Brownian(start=start, volatility=volatility), function if opaque else formula)
    label = f"radial {profile}{', Python function' * opaque}"
    return Known(label, problem, transformed(problem, integrals(1), integrals(4)))


def cole_hopf(random: Random, d: int) -> Known:
    kind = pick(random, ("mixture", "mixture", "radial", "radial", "opaque"))
    return _mixture(random, d) if kind == "mixture" else _radial(random, d, kind == "opaque")

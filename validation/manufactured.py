"""Problems with a chosen solution, whose source term sympy derives, and the orders of convergence measured on them."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np
import sympy

import fdbsde
from fdbsde import SDE, Brownian, Problem

from .exact import Array

# The problem, and its solution at t = 0 as a function of the coordinates.
Manufactured = tuple[Problem, Callable[..., Array]]


@functools.cache
def manufactured(d: int, kind: str) -> Manufactured:
    """Correlated noise, and a driver that is nonlinear in y and z. `kind` is "brownian" or "sde"."""
    t, y = sympy.symbols("t y")
    x, z = sympy.Matrix(sympy.symbols(f"x:{d}")), sympy.Matrix(sympy.symbols(f"z:{d}"))
    start = [0.3, -0.2, 0.1][:d]
    root = sympy.Matrix(np.linalg.cholesky(np.where(np.eye(d), 1, 0.6)) * 0.7)
    if kind == "sde":
        sigma, drift = sympy.diag(*(1 + sympy.sin(x[k - 1]) / 4 for k in range(d))) * root, sympy.ones(d, 1) / 4 - x / 2
        model: SDE | Brownian = SDE(start=start, drift=list(drift), diffusion=sigma.tolist())
    else:
        sigma, drift = root, sympy.ones(d, 1) / 4
        model = Brownian(start=start, drift=0.25, volatility=0.7, correlation=0.6)
    u = sympy.exp(t / 2) * sympy.sin(x[0] + x[1] / 2 + t) + sympy.cos(x[d - 1] - x[0] / 3)
    gradient = sympy.Matrix([u]).jacobian(x).T
    generator = drift.dot(gradient) + (sigma * sigma.T * sympy.hessian(u, x)).trace() / 2
    nonlinear = sympy.sin(y) * z[0] + sympy.sqrt(1 + z.dot(z)) / 2 - y**2 / 4
    source = -(u.diff(t) + generator + nonlinear.subs({y: u, **dict(zip(z, sigma.T * gradient, strict=True))}))
    problem = Problem(model=model, maturity=1, terminal=u, driver=nonlinear + source)
    return problem, sympy.lambdify(list(x), u.subs(t, 0))


def errors(known: Manufactured, refined: str, scheme: str | None = None) -> tuple[list[int], Array]:
    """Counts of steps or cells, and the root mean square errors with them over points around the start.

    At one point alone the leading term can cancel. The other variable's error is extrapolated away.
    """
    problem, truth = known
    points = problem.equation.dynamics.start + np.random.default_rng(0).uniform(-0.7, 0.7, (200, problem.dimension))

    def values(cells: int, steps: int) -> Array:
        return fdbsde.solve(problem, "fd", points=cells + 1, steps=steps, scheme=scheme, estimate_error=False).u(
            0, points
        )

    counts = [16, 32, 64]
    if refined == "space":
        counts = [12, 24, 48] if problem.dimension == 3 else counts
        found = [(4 * values(count, 64) - values(count, 32)) / 3 - truth(*points.T) for count in counts]
    else:
        coarse, fine = values(16, 256), values(16, 512)
        limit = fine + (fine - coarse) / (2 ** fdbsde.FiniteDifferences(scheme=scheme).order - 1)
        found = [values(16, count) - limit for count in counts]
    return counts, np.sqrt(np.mean(np.square(found), axis=1))


def measured_orders(known: Manufactured, refined: str, scheme: str | None = None) -> Array:
    return -np.diff(np.log2(errors(known, refined, scheme)[1]))

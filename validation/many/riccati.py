"""Linear dynamics and quadratic costs under the driver -c |z|^2 / 2. The value is quadratic, and solves ODEs."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import cholesky

from fdbsde import SDE, Brownian, Problem
from fdbsde.formulas.tree import Array

from .truths import Delta, Known, Random, Truth


class _Regulator(NamedTuple):
    """dX = (`feedback` X + `push`) dt + `noise` dW, at a cost of x'`running`x / 2, and x'`final`x / 2 at the end."""

    start: Array
    maturity: float
    feedback: Array
    push: Array
    noise: Array
    running: Array
    final: Array

    def solved(self, c: float, tol: float) -> tuple[float, Array]:
        """The value and the gradient of u = x'Px / 2 + p.x + q, which is integrated in the time to maturity."""
        d = len(self.start)
        covariance = self.noise @ self.noise.T

        def parts(state: Array) -> tuple[Array, Array, float]:
            return state[: d * d].reshape(d, d), state[d * d : -1], state[-1]

        def rates(_: float, state: Array) -> Array:
            P, p, _ = parts(state)
            gain = c * P @ covariance
            quadratic = self.feedback.T @ P + P @ self.feedback - gain @ P + self.running
            linear = self.feedback.T @ p + P @ self.push - gain @ p
            constant = self.push @ p + np.sum(covariance * P) / 2 - c / 2 * p @ covariance @ p
            return np.concatenate([quadratic.ravel(), linear, [constant]])

        last = np.append(self.final, np.zeros(d + 1))
        P, p, q = parts(solve_ivp(rates, (0, self.maturity), last, "DOP853", rtol=tol, atol=tol).y[:, -1])
        return float(self.start @ P @ self.start / 2 + p @ self.start + q), P @ self.start + p

    def truth(self, c: float) -> Truth:
        value, gradient = self.solved(c, 1e-11)
        rough_value, rough_gradient = self.solved(c, 1e-8)
        error = abs(value - rough_value) + 1e-10 * abs(value)
        delta = Delta(gradient, np.abs(gradient - rough_gradient) + 1e-10)
        return Truth(value, error, value - self.solved(0, 1e-6)[0], delta)


def diagonal_riccati(random: Random, d: int) -> Known:
    start, push = random.uniform(-1, 1, d), random.uniform(-0.3, 0.3, d)
    volatility = random.uniform(0.5, 1.2, d)
    running, final = random.uniform(0, 0.5, d), random.uniform(0.3, 1.2, d)
    maturity, c = random.uniform(0.5, 1.5), random.uniform(0.15, 0.8)
    problem = Problem(
        model=Brownian(start=start, drift=push, volatility=volatility),
        maturity=maturity,
        terminal="dot(G, x^2)/2",
        driver="-c/2*sum(z^2) + dot(Q, x^2)/2",
        parameters={"c": c, "G": final, "Q": running},
    )
    regulator = _Regulator(
        start, maturity, np.zeros((d, d)), push, np.diag(volatility), np.diag(running), np.diag(final)
    )
    return Known("diagonal", problem, regulator.truth(c))


def _definite(random: Random, d: int, low: float, high: float) -> Array:
    axes = np.linalg.qr(random.standard_normal((d, d)))[0]
    return axes * random.uniform(low, high, d) @ axes.T


def _form(name: str, d: int) -> str:
    return "(" + " + ".join(f"x[{i}]*dot({name}{i}, x)" for i in range(d)) + ")/2"


def full_riccati(random: Random, d: int) -> Known:
    """Every matrix is dense, and the drift is linear in the state."""
    regulator = _Regulator(
        start=random.uniform(-1, 1, d),
        maturity=random.uniform(0.5, 1.5),
        feedback=random.normal(0, 0.4 / math.sqrt(d), (d, d)) - random.uniform(0, 0.8) * np.eye(d),
        push=random.uniform(-0.3, 0.3, d),
        noise=cholesky(_definite(random, d, 0.1, 1.5), lower=True),
        running=_definite(random, d, 0, 0.6),
        final=_definite(random, d, 0.1, 1.5),
    )
    c = random.uniform(0.2, 1)
    parameters: dict[str, Any] = {"c": c, "b": regulator.push}
    for name, matrix in (("B", regulator.feedback), ("Q", regulator.running), ("G", regulator.final)):
        parameters |= {f"{name}{i}": row for i, row in enumerate(matrix)}
    drift = [f"dot(B{i}, x) + b[{i}]" for i in range(d)]
    problem = Problem(
        model=SDE(start=regulator.start, drift=drift, diffusion=regulator.noise.tolist()),
        maturity=regulator.maturity,
        terminal=_form("G", d),
        driver=f"-c/2*sum(z^2) + {_form('Q', d)}",
        parameters=parameters,
    )
    return Known("dense, linear drift", problem, regulator.truth(c))

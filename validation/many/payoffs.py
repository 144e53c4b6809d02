"""A small sample of a problem's terminal payoff, in NumPy alone. It sets scales, and is never a truth."""

from __future__ import annotations

import math

import numpy as np

from fdbsde import Problem
from fdbsde.formulas.tree import Array, evaluate
from fdbsde.problem.dynamics import Dynamics, GaussianDynamics

_STEPS = 16


def payoff_sample(problem: Problem, paths: int = 4000) -> Array:
    """The same sample at every call, under the model's own drift."""
    equation = problem.equation
    random = np.random.default_rng(0)
    if isinstance(equation.dynamics, GaussianDynamics):
        states = _gaussian(equation.dynamics, equation.maturity, paths, random)
    else:
        states = _euler(equation.dynamics, equation.maturity, paths, random)
    return evaluate(equation.terminal, x=states)


def _gaussian(dynamics: GaussianDynamics, maturity: float, paths: int, random: np.random.Generator) -> Array:
    """In one step, with the mean trend and variance."""
    times = (np.arange(_STEPS) + 0.5) * maturity / _STEPS
    trend = np.mean(evaluate(dynamics.trend, t=times), axis=1, keepdims=True)
    variance = np.mean(evaluate(dynamics.volatility, t=times) ** 2, axis=1, keepdims=True)
    start = dynamics.start[:, None]
    noise = dynamics.correlation.factor(0.0) @ random.standard_normal((len(start), paths))
    move = trend * maturity + np.sqrt(variance * maturity) * noise
    return start * np.exp(move) if dynamics.logarithmic[0] else start + move


def _euler(dynamics: Dynamics, maturity: float, paths: int, random: np.random.Generator) -> Array:
    step = maturity / _STEPS
    matrix = dynamics.diffusion()
    entries = [(i, j, entry) for i, row in enumerate(matrix) for j, entry in enumerate(row) if not entry.is_literal(0)]
    x = np.tile(dynamics.start[:, None], paths)
    for t in (np.arange(_STEPS) + 0.5) * step:
        noise = math.sqrt(step) * random.standard_normal(x.shape)
        moved = x + step * evaluate(dynamics.drift, t=t, x=x)
        for i, j, entry in entries:
            moved[i] += evaluate(entry, t=t, x=x) * noise[j]
        x = np.clip(moved, dynamics.lower[:, None], dynamics.upper[:, None])
    return x

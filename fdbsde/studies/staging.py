"""Risk in two stages (Ruszczynski and Yao, section 6.1): scenarios up to a horizon, and a repricing in each."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from ..errors import InputError, shown
from ..formulas.tree import Array, Node, evaluate
from ..problem.equation import Equation
from ..problem.models import Model
from ..problem.statement import Problem
from ..solving.solution import Solution

# A solution's grid must hold the scenarios out to this many standard deviations. Beyond it, the edge's value is used.
_DEVIATIONS = 5.0
# The model's coefficients are averaged over so many times.
_SAMPLED_TIMES = 16


def two_stage(
    reprice: Solution | Callable[..., Any], *, model: Model, horizon: float, driver: Any, **keys: Any
) -> Problem:
    """The problem whose value is the dynamic risk of a position's loss, reprice(0, X_0) - reprice(horizon, X_horizon).

    Parameters
    ----------
    reprice : Solution, or function of (t, x)
        The position's value. A function gets a time and a NumPy array of states, of shape (n,) in one dimension and
        (n, d) in more; numba need not be able to compile it. Its own error is no part of the risk's reported error.
    model : the real-world model of the scenarios
    horizon : float
    driver : the risk measure, such as `Coherent(aversion=0.5)`
    **keys
        Further arguments of `Problem`.
    """
    from ..formulas.functions import Uncompiled

    problem = Problem(model=model, maturity=horizon, terminal=0, driver=driver, **keys)
    if isinstance(reprice, Solution):
        _require_scenarios_inside(reprice, problem)
    elif not callable(reprice):
        raise InputError(f"reprice = {shown(reprice)} must be a Solution, or a function of (t, x)")
    return dataclasses.replace(problem, terminal=Uncompiled(_Loss(reprice, problem)))


class _Loss:
    """The terminal function of the outer problem: reprice(0, X_0) - reprice(horizon, x), for states x (n, d)."""

    def __init__(self, reprice: Solution | Callable[..., Any], problem: Problem) -> None:
        self._reprice, self._horizon = reprice, problem.equation.maturity
        self._start = problem.equation.dynamics.start
        here = isinstance(reprice, Solution) and np.array_equal(self._start, reprice.problem.equation.dynamics.start)
        self._today = (
            reprice.value if here and isinstance(reprice, Solution) else self._value(0.0, self._start[None])[0]
        )

    def __call__(self, x: Array) -> Array:
        return self._today - self._value(self._horizon, x)

    def _value(self, t: float, x: Array) -> Array:
        reprice = self._reprice
        if isinstance(reprice, Solution):
            assert reprice.surface is not None
            x, reprice = reprice.surface.drawn_inside(t, x), reprice.u
        values = np.asarray(reprice(t, x[:, 0] if x.shape[1] == 1 else x), dtype=float)
        if values.size != len(x):
            raise InputError(f"reprice gave shape {values.shape} for {len(x)} states; it must give one value for each")
        return values.ravel()


def _extreme_scenarios(equation: Equation) -> Array:
    """The states (2 d, d) at maturity if one Brownian motion ends `_DEVIATIONS` deviations up or down.

    The coefficients are frozen at the starting state, and averaged over time. A price moves in its logarithm.
    """
    dynamics, horizon = equation.dynamics, equation.maturity
    times = (np.arange(_SAMPLED_TIMES) + 0.5) * horizon / _SAMPLED_TIMES
    start = np.repeat(dynamics.start[:, None], _SAMPLED_TIMES, axis=1)

    def sampled(coefficient: Node) -> Array:
        return evaluate(coefficient, t=times, x=start) + np.zeros_like(times)

    unit = np.where(dynamics.logarithmic, dynamics.start, 1)  # A price's move over this is the move of its logarithm.
    sigma = np.array([[sampled(entry) for entry in row] for row in dynamics.diffusion()]).mean(axis=2)
    by_noise = _DEVIATIONS * np.sqrt(horizon) * sigma.T / unit
    by_drift = horizon * (sampled(dynamics.drift) / unit[:, None]).mean(axis=1)
    moves = np.vstack([by_noise, -by_noise]) + by_drift
    with np.errstate(over="ignore"):
        states = np.where(dynamics.logarithmic, unit * np.exp(moves), dynamics.start + moves)
    return np.clip(states, dynamics.lower, dynamics.upper)


def _require_scenarios_inside(solution: Solution, problem: Problem) -> None:
    """Refuse a solution whose grid does not hold the likely scenarios of the problem at its horizon."""
    inner, horizon = solution.problem.equation, problem.equation.maturity
    if solution.surface is None or inner.dimension != problem.dimension or inner.maturity < horizon:
        raise InputError("reprice must be a solution that has u(t, x), in the model's dimension, up to the horizon")
    states = np.vstack([_extreme_scenarios(problem.equation), inner.dynamics.start])
    if not solution.surface.contains(horizon, states).all():
        raise InputError("the scenarios at the horizon leave the grid of reprice; solve it with a larger width")

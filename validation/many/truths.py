"""What a family returns, and the values by finite differences that most families are built from."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np

import fdbsde
from fdbsde import Problem

from .payoffs import payoff_sample

Random = np.random.Generator
Choice = TypeVar("Choice")


class Truth(NamedTuple):
    """`effect` is roughly how far the driver moves the value; only its nonlinear part, where it has one."""

    value: float
    error: float
    effect: float


class Known(NamedTuple):
    label: str
    problem: Problem
    truth: Truth


def pick(random: Random, choices: Sequence[Choice]) -> Choice:
    return choices[int(random.integers(len(choices)))]


def sign(random: Random) -> float:
    return pick(random, (-1.0, 1.0))


def _best(problem: Problem, tol: float) -> fdbsde.Solution:
    try:
        return fdbsde.solve(problem, "fd", tol=tol, budget=2e7)
    except fdbsde.ToleranceError as missed:
        return missed.solution


def by_fd(problem: Problem, accuracy: float = 1e-5) -> Truth:
    """The value, to `accuracy` times the payoff's size. The parameter k is 1, and at 0 turns the driver off."""
    payoffs = payoff_sample(problem, paths=500)
    size = max(float(np.sqrt(np.mean(payoffs**2))), 1e-3)
    if problem.equation.american:
        accuracy = max(accuracy, 2e-4)
    solution = _best(problem, accuracy * size)
    without = _best(problem.with_parameters(k=0.0), 3e-3 * size)
    return Truth(solution.value, solution.error, solution.value - without.value)


def total(truths: Sequence[Truth]) -> Truth:
    """Of a sum of independent problems."""
    return Truth(*map(float, np.sum(truths, axis=0)))


def repeats(random: Random, places: int, most: int) -> list[int]:
    """For each place, which of at most `most` distinct pieces stands there."""
    return random.permutation(np.arange(places) % most).tolist()

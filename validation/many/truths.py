"""What a family returns, and the values by finite differences that most families are built from."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np

import fdbsde
from fdbsde import Problem
from fdbsde.formulas.tree import Array

from .payoffs import payoff_sample

Random = np.random.Generator
Choice = TypeVar("Choice")


class Delta(NamedTuple):
    """The true gradient at the start and its error, of shape (d,). An entry that is not known is NaN."""

    entries: Array
    errors: Array


class Truth(NamedTuple):
    """`effect` is roughly how far the driver moves the value; only its nonlinear part, where it has one."""

    value: float
    error: float
    effect: float
    delta: Delta | None = None

    def through(self, jacobian: Array) -> Truth:
        """The truth for d coordinates, of which this one's m are functions with the derivatives `jacobian` (m, d)."""
        assert self.delta is not None
        return self._replace(delta=Delta(self.delta.entries @ jacobian, self.delta.errors @ np.abs(jacobian)))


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


def by_fd(problem: Problem, accuracy: float = 1e-5, size: float | None = None) -> Truth:
    """The value, to `accuracy` times `size`, which by default is the payoff's.

    The parameter k is 1, and at 0 turns the driver off.
    """
    if size is None:
        payoffs = payoff_sample(problem, paths=500)
        size = max(float(np.sqrt(np.mean(payoffs**2))), 1e-3)
    if problem.equation.american:
        accuracy = max(accuracy, 2e-4)
    solution = _best(problem, accuracy * size)
    without = _best(problem.with_parameters(k=0.0), 3e-3 * size)
    delta = Delta(solution.delta, np.asarray(solution.delta_error, dtype=float))
    return Truth(solution.value, solution.error, solution.value - without.value, delta)


def total(truths: Sequence[Truth]) -> Truth:
    """The truth of a sum of independent problems, whose coordinates follow each other in this order."""
    value, error, effect = map(float, np.sum([(each.value, each.error, each.effect) for each in truths], axis=0))
    entries, errors = np.hstack([np.array(each.delta) for each in truths])
    return Truth(value, error, effect, Delta(entries, errors))


def repeats(random: Random, places: int, most: int) -> list[int]:
    """For each place, which of at most `most` distinct pieces stands there."""
    return random.permutation(np.arange(places) % most).tolist()

"""What a study of risk is asked and finds, and the tail of a sample of losses."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdbsde.formulas import Array
from fdbsde.kernels import Formula
from fdbsde.problem import Problem

from ...engine.philox import BLOCK

# Empirical: the fewest losses beyond the value at risk.
_IN_THE_TAIL = 80
# Times within this share of the maturity are one time of the grid.
_SAME_TIME = 1e-9


class RiskRequest(NamedTuple):
    """The arguments of `fdbsde.risk`, with the seed chosen, and the `dates` as increasing times."""

    level: float
    period: float
    dates: Array
    functional: Any
    seed: int

    def formula(self, problem: Problem) -> Formula | None:
        """The functional, compiled."""
        if self.functional is None:
            return None
        node = problem.equation.scope.scalar("functional", self.functional, "t x y z grad")
        return Formula([node], problem.dimension)


class Profiles(NamedTuple):
    """The arrays of `Risk`, by date and outer path. `alive` is false after exercise or a knock-out."""

    states: Array
    values: Array
    value_at_risk: Array
    expected_shortfall: Array
    functional: Array
    losses: Array
    alive: NDArray[np.bool_]


def merged(times: Array, others: Iterable[float]) -> Array:
    """A grid up to maturity, with those of the other times that it lacks."""
    for time in others:
        if np.abs(times - time).min() >= _SAME_TIME * times[-1]:
            times = np.union1d(times, [time])
    return times


def tail_samples(level: float, least: int) -> int:
    """How many losses to draw in each scenario."""
    return BLOCK * math.ceil(max(_IN_THE_TAIL / (1 - level), least) / BLOCK)


def tail_of(losses: Array, level: float) -> tuple[Array, Array]:
    """The value at risk and the expected shortfall (n,), of the losses (n, samples)."""
    tail = round(losses.shape[1] * (1 - level))
    worst = np.partition(losses, -tail, axis=1)[:, -tail:]
    return worst.min(axis=1), worst.mean(axis=1)

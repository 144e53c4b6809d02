"""The random sizes of a problem, each over several orders of magnitude."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from fdbsde import SDE, BlackScholes, Discount, Linear, Problem, SolverError

from ..outcomes import attempt
from ..verdicts import needed_accuracy
from .truths import Lognormal

Choice = TypeVar("Choice")


class Case(NamedTuple):
    """`scale` is the size of what is at stake, and `slack` the truth's own error beyond that of quadrature.
    `needed` is the accuracy that resolves a nonlinear driver, where that is known."""

    label: str
    problem: Problem
    truth: float
    scale: float
    slack: float = 0.0
    needed: float | None = None


def against_fd(label: str, problem: Problem, line: Problem, linear_driver: Any, scale: float) -> Case:
    """A case whose truth is what `fd` gives for `line`, a problem in one dimension with the same value."""
    truth, refusal = attempt(line, "fd", tol=1e-4 * scale)
    linear, _ = attempt(dataclasses.replace(line, driver=linear_driver), "fd", tol=1e-3 * scale)
    if truth is None:
        raise SolverError(f"there is no reference for {label}: {refusal}")
    case = Case(label, problem, truth.value, scale, truth.error)
    if linear is None or abs(truth.value - linear.value) <= truth.error + linear.error:
        return case
    return case._replace(needed=needed_accuracy(truth.value, linear.value))


class Market:
    """A random asset and rate. A family may change them before it asks for the `law` or a `problem`."""

    def __init__(self, random: np.random.Generator) -> None:
        self.uniform = random.uniform
        self.spot, self.volatility = self.log_uniform(1e-2, 1e4), self.log_uniform(1e-3, 2)
        self.maturity, self.rate = self.log_uniform(1 / 365, 30), self.uniform(0.002, 0.1)
        self.dividend, self.sign = 0.0, self.choice([-1, 1])

    def log_uniform(self, low: float, high: float) -> float:
        return math.exp(self.uniform(math.log(low), math.log(high)))

    def choice(self, among: Sequence[Choice]) -> Choice:
        return among[int(self.uniform(0, len(among)))]

    @property
    def law(self) -> Lognormal:
        return Lognormal(self.spot, self.volatility, self.maturity, self.rate - self.dividend, self.rate)

    @property
    def spread(self) -> float:
        """The deviation of the price's logarithm, as far as it serves as a share of the price."""
        return min(self.law.deviation, 1.0)

    def strike(self) -> float:
        forward = self.spot * math.exp(self.law.carry * self.maturity)
        return forward * math.exp(self.uniform(-1.5, 1.5) * self.spread)

    def barrier(self) -> float:
        """A level on the side of `sign` that the price has a fair chance to reach. It is often very near."""
        toward = self.sign * self.law.trend
        reach = min(self.spread, self.volatility**2 / -toward) if toward < 0 else self.spread
        carried = min(max(toward, 0) * self.maturity, 3) * self.choice([0, self.uniform(0, 1.1)])
        return self.spot * math.exp(self.sign * (carried + reach * self.log_uniform(0.01, 2)))

    def problem(self, terminal: Any, parameters: dict[str, float], **keys: Any) -> Problem:
        """A quarter of the models are written as an `sde`, for which both methods have other code."""
        parameters = parameters | {"s": self.sign, "carry": self.law.carry, "vol": self.volatility}
        stated: dict[str, Any]
        if self.uniform() < 0.25:
            model = SDE(start=self.spot, drift="carry*x", diffusion="vol*x")
            stated = {"model": model, "driver": Discount(rate=self.rate)}
        else:
            asset = BlackScholes(spot=self.spot, drift=self.rate, volatility=self.volatility, dividend=self.dividend)
            stated = {"model": asset, "driver": Linear(rate=self.rate)}
        return Problem(maturity=self.maturity, terminal=terminal, parameters=parameters, **stated | keys)

"""The options that say where a Monte Carlo method runs."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from fdbsde.errors import InputError, require_choice
from fdbsde.problem import GaussianDynamics, Problem
from fdbsde.runtime import check_scheduler
from fdbsde.solving import Method

from .devices import CPU, Processor
from .tails import OUT_OF_REACH, mean_is_out_of_reach

# The dimensions that take under about a minute at default sizes. Empirical. The steps of a steady Gaussian model with
# one correlation for all pairs cost d, those of another Gaussian one d^2, and an sde is compiled entry by entry.
_MOST_PLAIN, _MOST_GAUSSIAN, _MOST_GENERAL = 3000, 1000, 500


@dataclass(frozen=True, kw_only=True)
class Sampled(Method):
    """The base of the methods that sample."""

    samples: ClassVar[bool] = True
    most_dates: ClassVar[tuple[float, ...]] = (5_000,)
    device: str = "cpu"
    precision: str = "float64"
    scheduler: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("device", self.device, ["cpu", "cuda"])
        require_choice("precision", self.precision, ["float64", "float32"])
        check_scheduler(self.scheduler)
        if self.device == "cpu" and self.precision != "float64":
            raise InputError('precision = "float32" is for device = "cuda"; give that, or drop it')

    def refusal(self, problem: Problem) -> str | None:
        if reason := self._too_many_dimensions(problem) or super().refusal(problem):
            return reason
        if problem.equation.derived(mean_is_out_of_reach):
            return OUT_OF_REACH
        return None

    def _too_many_dimensions(self, problem: Problem) -> str | None:
        """A refusal of what would take minutes at default sizes. A user who gives sizes is prepared to wait."""
        dynamics, options = problem.equation.dynamics, self.options()
        if problem.dimension > self.most_dimensions or options.get("budget") or options.get("paths"):
            return None
        if not isinstance(dynamics, GaussianDynamics):
            most, model = _MOST_GENERAL, " with an sde"
        elif dynamics.steady and dynamics.correlation.is_common:
            most, model = _MOST_PLAIN, ""
        else:
            most, model = _MOST_GAUSSIAN, " with a correlation matrix or a model that changes in time"
        if problem.dimension <= most:
            return None
        return (
            f"takes up to {most:,} dimensions{model}, not {problem.dimension:,} "
            "(to wait for minutes or more, name the method and give it the option budget or paths)"
        )

    @property
    def processor(self) -> Processor:
        if self.device == "cpu":
            return CPU
        from .cuda import Gpu

        return Gpu(self.precision)

    @property
    def portable(self) -> Self:
        """This method without its scheduler, as a worker gets it."""
        return dataclasses.replace(self, scheduler=None)

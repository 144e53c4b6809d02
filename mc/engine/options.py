"""The options that say where a Monte Carlo method runs."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from fdbsde.errors import InputError, require_choice
from fdbsde.problem import Problem
from fdbsde.runtime import check_scheduler
from fdbsde.solving import Method

from .devices import CPU, Processor
from .tails import OUT_OF_REACH, mean_is_out_of_reach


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
        if reason := super().refusal(problem):
            return reason
        if problem.equation.derived(mean_is_out_of_reach):
            return OUT_OF_REACH
        return None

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

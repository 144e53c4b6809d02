"""The options that say where a Monte Carlo method runs."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from fdbsde.errors import InputError, require_choice
from fdbsde.runtime import check_scheduler
from fdbsde.solving import Method

from .devices import CPU, Processor


@dataclass(frozen=True, kw_only=True)
class Sampled(Method):
    """The base of the methods that sample."""

    samples: ClassVar[bool] = True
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

    @property
    def processor(self) -> Processor:
        if self.device == "cpu":
            return CPU
        from .cuda import Gpu

        return Gpu(self.precision)

    @property
    def portable(self) -> Self:
        """The same method as a worker gets it."""
        return dataclasses.replace(self, scheduler=None)

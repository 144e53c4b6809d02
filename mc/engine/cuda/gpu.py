"""Launches: a block of threads for each job, as many at once as the free memory holds."""

from __future__ import annotations

import threading
from dataclasses import dataclass
from typing import Any

import numpy as np
from numba import cuda

from fdbsde.errors import InputError, UnsupportedError
from fdbsde.formulas import Array
from fdbsde.runtime import checkpoint

from ..devices import Launch, Processor, new_reports
from ..lanes import BLOCK
from . import primitives
from .twins import device_kernel, formulas_in

# More blocks than any GPU runs at once; each then takes several jobs.
_MOST_BLOCKS = 4096
# Of the free memory. The rest is left for the arguments and the driver.
_MEMORY_SHARE = 0.8
# One launch at a time, so that each can count on the memory that it saw free.
_launching = threading.Lock()


def _uploaded(argument: Any) -> Any:
    if isinstance(argument, np.ndarray):
        return cuda.to_device(argument)
    if isinstance(argument, tuple):
        entries = [_uploaded(entry) for entry in argument]
        return type(argument)(*entries) if hasattr(argument, "_fields") else tuple(entries)
    return argument


@dataclass(frozen=True)
class Gpu(Processor):
    """With the `precision` float32, paths and work space are held in it. Sums are always float64."""

    precision: str = "float64"

    def _require(self) -> None:
        if not cuda.is_available():
            raise InputError('device = "cuda" found no GPU with a working driver; use device = "cpu"')

    def keep(self, array: Array) -> Any:
        self._require()
        if array.size * np.dtype(self.precision).itemsize > cuda.current_context().get_memory_info().free:
            raise UnsupportedError("the training paths do not fit on the GPU; use fewer, in more replications")
        return cuda.to_device(array.astype(self.precision))

    def copy(self, kept: Any) -> Any:
        found = cuda.device_array(kept.shape, kept.dtype)
        found.copy_to_device(kept)
        return found

    def blocks(self, launch: Launch, free: float) -> int:
        each, common = launch.rows * BLOCK * np.dtype(self.precision).itemsize, 0
        if launch.by_job:
            common = 8 * launch.width * len(launch.jobs)
        else:
            each += 8 * launch.width
        if (fitting := (_MEMORY_SHARE * free - common) / each) < 1:
            raise UnsupportedError(f"one block of paths needs {each / 1e6:.3g} MB, more than the GPU has free")
        return int(min(len(launch.jobs), _MOST_BLOCKS, fitting))

    def execute(self, launch: Launch, d: int) -> tuple[Array, Array]:
        self._require()
        checkpoint()
        with _launching:
            kernel, width = device_kernel(launch.kernel, formulas_in(launch.arguments)), max(launch.width, 1)
            blocks = self.blocks(launch, cuda.current_context().get_memory_info().free)
            sums = cuda.device_array((len(launch.jobs) if launch.by_job else blocks, width))
            space = cuda.device_array((blocks, launch.rows * BLOCK), self.precision)
            reports = cuda.to_device(new_reports(blocks, d))
            for rows in (sums, space):
                device_kernel(primitives.clear)[blocks, BLOCK](rows)
            kernel[blocks, BLOCK](
                *_uploaded(launch.arguments), launch.jobs.start, launch.jobs.stop, sums, space, reports
            )
            if not launch.by_job:
                sums, rows = cuda.device_array(width), sums
                device_kernel(primitives.fold)[-(-width // BLOCK), BLOCK](rows, sums)
            return sums.copy_to_host(), reports.copy_to_host()

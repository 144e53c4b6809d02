"""Every call to the CUDA driver, and the same calls on the host's memory for numba's simulator.

Memory is known by its address. All calls go to the default stream, so each sees what those before it have done.
"""

from __future__ import annotations

import ctypes
import math
from typing import Any

import numpy as np
from cuda.bindings import driver as api
from numba import cuda

from fdbsde.errors import InputError, SolverError

from ..lanes import BLOCK
from . import binaries, primitives
from .programs import GpuProgram, entry_of
from .translation import SIMULATED


def _require_success(name: str, status: Any) -> None:
    if status != api.CUresult.CUDA_SUCCESS:
        raise SolverError(f'the GPU failed in {name}, with {status.name}; use device = "cpu"')


def _checked(name: str, *arguments: Any) -> list[Any]:
    """Call the driver function of this name, raise if it fails, and return its results without the status."""
    status, *results = getattr(api, name)(*arguments)
    _require_success(name, status)
    return results


class CudaDriver:
    """Memory, copies and launches on a real GPU. A failed call raises a `SolverError`."""

    def __init__(self) -> None:
        self._functions: dict[GpuProgram, Any] = {}

    def attach(self) -> None:
        """Give this thread a CUDA context. It must come before the thread's other calls."""
        if not cuda.is_available():
            raise InputError('device = "cuda" found no GPU with a working driver; use device = "cpu"')
        cuda.current_context()

    def free_bytes(self) -> float:
        return _checked("cuMemGetInfo")[0]

    def allocate(self, size: int) -> int | None:
        """The address of so many new bytes, or None if the memory is full."""
        status, address = api.cuMemAlloc(size)
        if status == api.CUresult.CUDA_ERROR_OUT_OF_MEMORY:
            return None
        _require_success("cuMemAlloc", status)
        return int(address)

    def free(self, address: int) -> None:
        _checked("cuMemFree", address)

    def upload(self, address: int, source: np.ndarray) -> None:
        _checked("cuMemcpyHtoD", address, source.ctypes.data, source.nbytes)

    def download(self, target: np.ndarray, address: int) -> None:
        _checked("cuMemcpyDtoH", target.ctypes.data, address, target.nbytes)

    def copy(self, target: int, source: int, size: int) -> None:
        _checked("cuMemcpyDtoD", target, source, size)

    def load(self, program: GpuProgram) -> None:
        if program not in self._functions:
            cubin = binaries.cubin(program, tuple(cuda.current_context().device.compute_capability))
            (module,) = _checked("cuModuleLoadData", cubin)
            (self._functions[program],) = _checked("cuModuleGetFunction", module, binaries.ENTRY.encode())

    def launch(self, program: GpuProgram, blocks: int, members: int, arguments: tuple[int, int, int]) -> None:
        """Run a loaded program with so many blocks of threads for each member, and wait for its end."""
        grid, threads, typed = (blocks, members, 1), (BLOCK, 1, 1), (arguments, (ctypes.c_int64,) * len(arguments))
        # The three zeros mean no dynamic shared memory, the default stream, and no extra options.
        _checked("cuLaunchKernel", self._functions[program], *grid, *threads, 0, 0, typed, 0)
        _checked("cuCtxSynchronize")


class _SimulatedDriver(CudaDriver):
    """A driver for numba's simulator, whose memory is NumPy arrays on the host."""

    def __init__(self) -> None:
        super().__init__()
        self._held: dict[int, np.ndarray] = {}

    def free_bytes(self) -> float:
        return math.inf

    def allocate(self, size: int) -> int:
        memory = np.full(size, 255, np.uint8)  # NaN, since a GPU's new memory is not cleared either.
        self._held[memory.ctypes.data] = memory
        return memory.ctypes.data

    def free(self, address: int) -> None:
        del self._held[address]

    def upload(self, address: int, source: np.ndarray) -> None:
        self.copy(address, source.ctypes.data, source.nbytes)

    def download(self, target: np.ndarray, address: int) -> None:
        self.copy(target.ctypes.data, address, target.nbytes)

    def copy(self, target: int, source: int, size: int) -> None:
        ctypes.memmove(target, source, size)

    def load(self, program: GpuProgram) -> None:
        if program not in self._functions:
            self._functions[program] = primitives.simulated(entry_of(program))

    def launch(self, program: GpuProgram, blocks: int, members: int, arguments: tuple[int, int, int]) -> None:
        self._functions[program][(blocks, members), BLOCK](*arguments)


def new_driver() -> CudaDriver:
    return _SimulatedDriver() if SIMULATED else CudaDriver()

"""A CUDA driver without a GPU. It counts its calls, holds memory on the host, and computes with the CPU's kernels."""

from __future__ import annotations

import collections
import contextlib
import ctypes
import functools
from collections.abc import Iterator
from typing import Any
from unittest import mock

import numpy as np
from cuda.bindings.driver import CUresult

from fdbsde.formulas.compiler import _address
from fdbsde.kernels import Handle
from mc.engine.cuda import driver, gpu, primitives
from mc.engine.cuda.programs import GpuProgram, host_array

_DONE = CUresult.CUDA_SUCCESS


def _row(program: GpuProgram, address: int) -> Any:
    """What the program's entry reads there, with the CPU's addresses in its handles."""

    def handle(number: int, *others: Any) -> Handle:
        return Handle(_address(program.formulas[number - 1]) if number else 0, *others)

    names: dict[str, Any] = {f"tuple{k}": handle if each is Handle else each for k, each in enumerate(program.tuples)}
    for kind in ("int64", "uint64", "float64"):
        names[kind] = host_array(kind, address, (program.words,)).tolist()
        names[f"array_{kind}"] = functools.partial(host_array, kind)
    return eval(program.expression, names)


class MockedDriver:
    """The functions of `cuda.bindings.driver` that we call, on a device with a `capacity` in bytes.

    `launches` has the kernel's name, the blocks, the members and the jobs of each.
    """

    CUresult = CUresult

    def __init__(self, capacity: float) -> None:
        self.counts, self.capacity = collections.Counter[str](), capacity
        self.launches: list[tuple[str, int, int, int]] = []
        self._held: dict[int, np.ndarray] = {}

    def __getattr__(self, name: str) -> Any:
        return {
            "cuMemGetInfo": lambda: (_DONE, self._free_bytes(), self.capacity),
            "cuMemAlloc": self._allocate,
            "cuMemFree": lambda address: (_DONE, self._held.pop(address)),
            "cuMemcpyHtoD": functools.partial(self._copy, "uploads"),
            "cuMemcpyDtoH": functools.partial(self._copy, "downloads"),
            "cuMemcpyDtoD": functools.partial(self._copy, "copies within"),
            "cuModuleLoadData": lambda program: (_DONE, program),
            "cuModuleGetFunction": lambda program, name: (_DONE, program),
            "cuLaunchKernel": self._launch,
            "cuCtxSynchronize": lambda: (_DONE,),
        }[name]

    def _free_bytes(self) -> float:
        return self.capacity - sum(each.nbytes for each in self._held.values())

    def _allocate(self, size: int) -> tuple[Any, int]:
        if size > self._free_bytes():
            return CUresult.CUDA_ERROR_OUT_OF_MEMORY, 0
        self.counts["allocations"] += 1
        held = np.full(size, 255, np.uint8)  # NaN, since a GPU's new memory is not cleared either.
        self._held[held.ctypes.data] = held
        return _DONE, held.ctypes.data

    def _copy(self, kind: str, target: int, source: int, size: int) -> tuple[Any]:
        self.counts.update({kind: 1, f"bytes of {kind}": size})
        ctypes.memmove(target, source, size)
        return (_DONE,)

    def _launch(self, program: GpuProgram, blocks: int, members: int, *others: Any) -> tuple[Any]:
        """A member's first block takes all its jobs."""
        table, begin, end = others[-2][0]
        self.counts["launches"] += 1
        self.launches.append((program.kernel.__name__, blocks, members, end - begin))
        for member in range(members):
            arguments, first, sums, space, reports = _row(program, table + 8 * program.words * member)
            if program.kernel is primitives.fold:
                sums[0] = arguments[0].sum(axis=0)
                continue
            if begin == 0:
                sums[:], space[:], reports[:] = 0.0, 0.0, 0.0
                reports[:, 0] = -1.0
            program.kernel(*arguments, first + begin, first + end, sums, space, reports)
        return (_DONE,)


@contextlib.contextmanager
def mocked_driver(capacity: float = 16e9) -> Iterator[MockedDriver]:
    """Within, `device = "cuda"` runs on a new mocked driver, in float64. Nothing is compiled for a GPU."""
    mocked, numba_cuda = MockedDriver(capacity), mock.MagicMock()
    with (
        mock.patch.multiple(driver, api=mocked, cuda=numba_cuda),
        mock.patch.object(driver.binaries, "cubin", lambda program, capability: program),
        mock.patch.object(gpu, "_device", functools.cache(gpu._device.__wrapped__)),
    ):
        yield mocked

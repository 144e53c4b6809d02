"""The GPU's memory: buffers that are used again, and copies of the host's arrays that last as long as those do.

The caller holds one lock. Only finalisers run without it, and they only add to a queue or drop an entry.
"""

from __future__ import annotations

import collections
import math
import weakref
from typing import Any

import numpy as np

from fdbsde.errors import UnsupportedError

from .driver import CudaDriver
from .programs import GpuArray

# The driver's own alignment.
_SMALLEST = 256
# Buffers up to the first size are cut from slabs of the second, which is the driver's own granularity.
_SMALL, _SLAB = 2**16, 2**21
# Unused buffers beyond this many bytes go back to the driver.
_MOST_SPARE = 2**28


class GpuFullError(UnsupportedError):
    """The GPU's memory is full."""


class Buffer:
    """An array on the GPU. Its memory is used again once nothing refers to it."""

    def __init__(self, placed: GpuArray) -> None:
        self.placed = placed

    def __len__(self) -> int:
        return self.placed.shape[0]


def _rounded(size: int) -> int:
    """Round a size up to one of few, so that buffers can be reused. A large one grows by at most an eighth."""
    power = max(1 << max(size - 1, 0).bit_length(), _SMALLEST)
    unit = power if power <= _SMALL else power // 16
    return max(-(-size // unit), 1) * unit


class Memory:
    """A pool of GPU memory. `_spare` has the unused addresses by size, `_returned` the buffers dropped since it was
    last updated, and `_slab` the addresses that are left in the current slab."""

    def __init__(self, driver: CudaDriver) -> None:
        self._driver = driver
        self._spare: dict[int, list[int]] = collections.defaultdict(list)
        self._returned: collections.deque[tuple[int, int]] = collections.deque()
        self._slab = range(0)
        # By the `id` of a host's array: its buffer, and the bytes that are there.
        self._resident: dict[int, tuple[Buffer, bytearray]] = {}

    def _spare_bytes(self) -> int:
        """Collect the buffers that were dropped, and count the unused bytes that could go back to the driver."""
        while self._returned:
            size, address = self._returned.popleft()
            self._spare[size].append(address)
        return sum(size * len(addresses) for size, addresses in self._spare.items() if size > _SMALL)

    def _release(self) -> None:
        """Give all large spare buffers back to the driver. Small ones are parts of slabs, and stay."""
        for size in [size for size in self._spare if size > _SMALL]:
            for address in self._spare.pop(size):
                self._driver.free(address)

    def available(self) -> float:
        return self._driver.free_bytes() + self._spare_bytes()

    def _allocate(self, size: int) -> int:
        if (address := self._driver.allocate(size)) is None:
            self._release()
            address = self._driver.allocate(size)
        if address is None:
            raise GpuFullError(f"the GPU has no room for {size / 1e6:.3g} MB; use fewer paths, in more replications")
        return address

    def _take(self, size: int) -> int:
        """The address of a buffer of this rounded size: a spare one, else a new one if large, else part of a slab."""
        spare_bytes = self._spare_bytes()
        if self._spare[size]:
            return self._spare[size].pop()
        if size > _SMALL:
            if spare_bytes > _MOST_SPARE:
                self._release()
            return self._allocate(size)
        if len(self._slab) < size:
            start = self._allocate(_SLAB)
            self._slab = range(start, start + _SLAB)
        address, self._slab = self._slab.start, self._slab[size:]
        return address

    def empty(self, shape: tuple[int, ...], dtype: Any = np.float64) -> Buffer:
        size = _rounded(math.prod(shape) * np.dtype(dtype).itemsize)
        buffer = Buffer(GpuArray(self._take(size), shape, np.dtype(dtype)))
        weakref.finalize(buffer, self._returned.append, (size, buffer.placed.address))
        return buffer

    def holding(self, array: np.ndarray) -> Buffer:
        """A new buffer with a copy of the array."""
        buffer = self.empty(array.shape, array.dtype)
        if array.size:
            self._driver.upload(buffer.placed.address, np.ascontiguousarray(array))
        return buffer

    def place(self, array: np.ndarray | Buffer) -> GpuArray:
        """Put an array where kernels can read it. Only what has changed since the last time is sent."""
        if isinstance(array, Buffer):
            return array.placed
        entries = array.ravel()
        if id(array) not in self._resident:
            self._resident[id(array)] = self.holding(array), bytearray(entries.data)
            weakref.finalize(array, self._resident.pop, id(array))
        buffer, gpu_bytes = self._resident[id(array)]
        address, _, dtype = buffer.placed
        if gpu_bytes != entries.data:  # A bytearray compares bytes, so an unchanged NaN is equal.
            new, old = (np.frombuffer(each, f"u{dtype.itemsize}") for each in (entries.data, gpu_bytes))
            differs = new != old
            changed = slice(int(differs.argmax()), len(new) - int(differs[::-1].argmax()))
            self._driver.upload(address + changed.start * dtype.itemsize, new[changed])
            old[changed] = new[changed]
        return GpuArray(address, array.shape, dtype)

"""Running kernels on a GPU: a block of threads for each job, as many at once as the free memory holds.

Launches of one shape, from the replications of `lockstep.py`, are the members of a single CUDA launch. Each member has
a row of arguments in a table, as in `programs.py`. Blocks keep their own partial sums, which `primitives.fold` adds.
"""

from __future__ import annotations

import collections
import functools
import threading
import time
import traceback
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from fdbsde.formulas import Array
from fdbsde.runtime import checkpoint

from ..devices import Item, Launch, Processor, Result
from ..lanes import BLOCK
from . import lockstep, primitives
from .driver import CudaDriver, new_driver
from .memory import Buffer, GpuFullError, Memory
from .programs import GpuArray, GpuProgram, packed

# More blocks than any GPU runs at once; each then takes several jobs.
_MOST_BLOCKS = 4096
# The replications that are launched together. Each holds a thread and its training paths.
_MOST_IN_LOCKSTEP = 32
# The share of the free memory that launches may take. The rest is for arguments, rounded sizes and the driver.
_MEMORY_SHARE = 0.8
# The aim for one launch. Ctrl-C waits for its end, and Windows resets a display's GPU after 2 s.
_LAUNCH_SECONDS = 0.25
# One launch at a time, so that each can count on the memory that it saw free.
_launching = threading.Lock()


class GridShape(NamedTuple):
    """The blocks of threads for a launch, and how many such launches can be made as one."""

    blocks: int
    most_members: int


@functools.cache
def _device() -> tuple[CudaDriver, Memory]:
    driver = new_driver()
    return driver, Memory(driver)


def _attached() -> tuple[CudaDriver, Memory]:
    driver, memory = _device()
    driver.attach()
    return driver, memory


def _part(buffer: Buffer, offset: int, shape: tuple[int, int]) -> GpuArray:
    """A view of a buffer with this shape, starting `offset` elements in."""
    address, _, dtype = buffer.placed
    return GpuArray(address + offset * dtype.itemsize, shape, dtype)


def _run_in_parts(
    driver: CudaDriver, memory: Memory, program: GpuProgram, rows: list[bytes], jobs: int, blocks: int
) -> None:
    """Run the jobs in launches of about `_LAUNCH_SECONDS` each. The first has one job for each block, and is timed.

    A block takes the same jobs in the same order however they are cut, so the clock changes no result.
    """
    driver.load(program)
    table, begin, rounds = memory.holding(np.frombuffer(b"".join(rows), np.int64)), 0, 1
    while begin < jobs:
        checkpoint()
        end, started = min(begin + rounds * blocks, jobs), time.perf_counter()
        driver.launch(program, blocks, len(rows), (table.placed.address, begin, end))
        seconds = max(time.perf_counter() - started, 1e-6)
        begin, rounds = end, max(int(rounds * _LAUNCH_SECONDS / seconds), 1)


@dataclass(frozen=True)
class Gpu(Processor):
    """The processor that runs kernels on a GPU. Paths and work space have its `precision`, and sums are float64."""

    # Empirical: a launch of this size takes far longer to run than to prepare.
    batch_size: ClassVar[int] = 2**25
    precision: str = "float64"

    def repeated(self, block: Array, count: int) -> Any:
        """Send one block, and double it on the device until there are `count`."""
        block = np.ascontiguousarray(block, self.precision)
        with _launching:
            driver, memory = _attached()
            whole = memory.empty((count, *block.shape), block.dtype)
            start, filled, size = whole.placed.address, block.nbytes, count * block.nbytes
            driver.upload(start, block)
            while filled < size:
                driver.copy(start + filled, start, min(filled, size - filled))
                filled *= 2
            return whole

    def copy(self, kept: Any) -> Any:
        with _launching:
            (driver, memory), (source, shape, dtype) = _attached(), kept.placed
            duplicate = memory.empty(shape, dtype)
            driver.copy(duplicate.placed.address, source, int(np.prod(shape)) * dtype.itemsize)
            return duplicate

    def replicate(self, function: Callable[[Item], Result], jobs: Iterable[Item]) -> Iterator[Result]:
        """Run the jobs in groups whose launches are made together, and yield their results in order."""
        jobs = list(jobs)
        if len(jobs) == 1 or lockstep.in_replication():
            yield from map(function, jobs)
            return
        for first in range(0, len(jobs), _MOST_IN_LOCKSTEP):
            group = jobs[first : first + _MOST_IN_LOCKSTEP]
            results = lockstep.run(function, group, self._answers)
            for error in (result.exception() for result in results):
                if isinstance(error, GpuFullError):
                    traceback.clear_frames(error.__traceback__)  # They hold its paths.
            for job, result in zip(group, results, strict=True):
                # What did not fit beside the others may fit alone.
                yield function(job) if isinstance(result.exception(), GpuFullError) else result.result()

    def execute(self, launch: Launch, d: int) -> tuple[Array, Array]:
        """A launch's sums and reports. Within a replication, it waits to be made together with the others' launches."""
        answer = lockstep.ask((launch, d)) if lockstep.in_replication() else self._answers([(launch, d)])[0]
        if isinstance(answer, GpuFullError):
            raise GpuFullError(*answer.args)
        return answer

    def shape(self, launch: Launch, d: int, free: float) -> GridShape:
        """How to spread a launch over the GPU, within so many free bytes."""
        # Each block needs its work space, a report of 2 d + 2 doubles, and its partial sums. The totals are shared.
        segments, row_bytes = max(launch.segments, 1), 8 * launch.width
        block_bytes = launch.rows * BLOCK * np.dtype(self.precision).itemsize + 8 * (2 * d + 2) + row_bytes
        total_bytes = segments * row_bytes
        if (blocks_that_fit := (_MEMORY_SHARE * free - total_bytes) / block_bytes) < 1:
            megabytes = (block_bytes + total_bytes) / 1e6
            raise GpuFullError(f"one block of paths needs {megabytes:.3g} MB, more than the GPU has free")
        blocks = int(min(len(launch.jobs), _MOST_BLOCKS, blocks_that_fit))
        # No two blocks may add to one row. So they share the segments equally, unless each is a single job.
        if blocks >= segments:
            blocks -= blocks % segments
        elif segments < len(launch.jobs):
            counts = np.arange(1, int(min(segments, blocks_that_fit)) + 1)
            blocks = int(min(counts[segments % counts == 0], key=lambda count: max(count / blocks, blocks / count)))
        launches_that_fit = _MEMORY_SHARE * free / (total_bytes + blocks * block_bytes)
        return GridShape(blocks, max(int(min(_MOST_BLOCKS // blocks, launches_that_fit)), 1))

    def _answers(self, requests: list[tuple[Launch, int]]) -> list[Any]:
        """Make these launches, those of one shape together. Each gives its sums and reports, or a `GpuFullError`."""
        alike, answers = collections.defaultdict(list), dict[int, Any]()
        for k, (launch, d) in enumerate(requests):
            alike[launch.kernel, len(launch.jobs), launch.rows, launch.width, launch.segments, d].append(k)
        with _launching:
            driver, memory = _attached()
            for waiting in alike.values():
                launch, d = requests[waiting[0]]
                try:
                    blocks, most_members = self.shape(launch, d, memory.available())
                    for first in range(0, len(waiting), most_members):
                        members = waiting[first : first + most_members]
                        results = self._launch(driver, memory, [requests[k][0] for k in members], d, blocks)
                        answers.update(zip(members, results, strict=True))
                except GpuFullError as error:
                    answers = dict.fromkeys(waiting, GpuFullError(*error.args)) | answers
        return [answers[k] for k in range(len(requests))]

    def _launch(
        self, driver: CudaDriver, memory: Memory, launches: list[Launch], d: int, blocks: int
    ) -> list[tuple[Array, Array]]:
        """Make launches of one shape as one, and return the sums and the reports of each.

        Each launch has one row of `results`: its totals, then a report for each block. If a segment has several
        blocks, each adds to its own row of `partial`, and a second kernel, `fold`, sums those rows into the totals.
        `tables` and `folds` collect the two kernels' rows of arguments, by program.
        """
        launch, members = launches[0], len(launches)
        segments, width, space_size = max(launch.segments, 1), max(launch.width, 1), launch.rows * BLOCK
        totals_size, reports_shape, folded = segments * width, (blocks, 2 * d + 2), blocks > segments
        fetched = np.empty((members, totals_size + blocks * reports_shape[1]))
        results, space = memory.empty(fetched.shape), memory.empty((members, blocks, space_size), self.precision)
        partial = memory.empty((members if folded else 0, blocks, width))
        tables, folds = collections.defaultdict(list), collections.defaultdict(list)
        for k, each in enumerate(launches):
            totals = _part(results, k * fetched.shape[1], (segments, width))
            reports = _part(results, k * fetched.shape[1] + totals_size, reports_shape)
            sums = _part(partial, k * blocks * width, (blocks, width)) if folded else totals
            outputs = (sums, _part(space, k * blocks * space_size, (blocks, space_size)), reports)
            program, row = packed(each, outputs, memory.place)
            tables[program].append(row)
            if folded and launch.width:
                terms, total = sums._replace(shape=(blocks // segments, totals_size)), (1, totals_size)
                # `fold` uses no work space or reports, so the totals stand in for both.
                outputs = (totals._replace(shape=total),) * 3
                program, row = packed(Launch(primitives.fold, (terms,), range(0), 0, 0), outputs, memory.place)
                folds[program].append(row)
        for program, rows in tables.items():
            _run_in_parts(driver, memory, program, rows, len(launch.jobs), blocks)
        for program, rows in folds.items():
            columns = -(-totals_size // BLOCK)
            _run_in_parts(driver, memory, program, rows, columns, columns)
        driver.download(fetched, results.placed.address)
        shape = (segments, launch.width) if launch.segments else (launch.width,)
        size = segments * launch.width
        return [(row[:size].reshape(shape), row[totals_size:].reshape(reports_shape)) for row in fetched]
